"""The density of new subjects' regional means, which scores a fit."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from roiselect.regions.means import RegionalMeans


class Sample(NamedTuple):
    """Some subjects, as the score sees them."""

    means: RegionalMeans
    rows: np.ndarray  # of the standardised design, the tested column last


def predictive_log_density(
    training: Sample, new: Sample, effects: np.ndarray, between_variance: np.ndarray
) -> np.ndarray:
    """The log density of each new subject's regional means, given the regions' `effects`.

    Smooth noise makes the variance of a mean an unknown share of a voxel's. The share is estimated
    from the training subjects around `effects`, which gives a Student t. Missing means, and
    regions with too few subjects, do not count.
    """
    means, design = training.means.effects, training.rows
    seen = ~np.isnan(means.T)
    root = np.where(seen, _voxel_variances(training, between_variance).T ** -0.5, 0)
    left = root * np.where(seen, means.T - np.outer(effects, design[:, -1]), 0)
    rows = root[:, :, None] * design[:, :-1]
    nuisance = np.einsum("jai,ji->ja", np.linalg.pinv(rows), left)
    squares = np.sum((left - np.einsum("jia,ja->ji", rows, nuisance)) ** 2, axis=1)
    freedom = seen.sum(axis=1) - float(design.shape[1])
    freedom[(freedom < 1) | ~(squares > 0)] = np.nan

    expected = new.rows @ np.column_stack([nuisance, effects]).T
    scale = np.sqrt(_voxel_variances(new, between_variance) * squares / freedom)
    densities = stats.t.logpdf(new.means.effects, freedom, expected, scale)
    if np.isnan(densities).all():
        raise ValueError(
            "Nothing can be scored: these subjects cover no region whose means differ among "
            "the training subjects."
        )
    return np.nansum(densities, axis=1)


def _voxel_variances(sample: Sample, between_variance: np.ndarray) -> np.ndarray:
    effects, first_level = sample.means
    known = np.zeros(effects.shape) if first_level is None else first_level
    return np.nan_to_num(between_variance, nan=1) + known
