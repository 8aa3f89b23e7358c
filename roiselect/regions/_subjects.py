"""What rests on the spread between subjects: intervals, and the density of new subjects."""

import numpy as np
from scipy import stats


def average_by_region(
    values: np.ndarray, region_of_value: np.ndarray, n_regions: int
) -> np.ndarray:
    """Each subject's mean in each region, (n_subjects, n_regions); NaN where it has no value.

    `region_of_value` is (n_subjects, n_voxels), or one row for all, and -1 outside all regions.
    """
    means = np.full((len(values), n_regions), np.nan)
    regions = np.broadcast_to(region_of_value, values.shape)
    for mean, row, region in zip(means, values, regions, strict=True):
        counted = (region >= 0) & ~np.isnan(row)
        counts = np.bincount(region[counted], minlength=n_regions)
        sums = np.bincount(region[counted], row[counted], n_regions)
        np.divide(sums, counts, out=mean, where=counts > 0)
    return means


def robust_standard_error(
    means: np.ndarray, weights: np.ndarray, design: np.ndarray
) -> tuple[float, float]:
    """The HC2 standard error of the last coefficient, and Bell and McCaffrey's degrees of freedom.

    For one sample with equal weights, these are the ones of the usual t interval.
    """
    seen = weights > 0
    root = np.sqrt(weights[seen] / weights.max())
    rows = design[seen] * root[:, None]
    inverse = np.linalg.pinv(rows)
    leverage = np.einsum("ia,ai->i", rows, inverse)
    residuals = root * means[seen] - rows @ (inverse @ (root * means[seen]))
    alone = leverage > 1 - 1e-9
    if np.any(alone & (np.abs(inverse[-1]) > 1e-6 * np.abs(inverse[-1]).max())):
        return np.nan, np.nan  # the estimate rests on a subject whom no other can check
    gains = inverse[-1] ** 2 / np.where(alone, np.inf, 1 - leverage)
    # With G = diag(gains) and the hat matrix H, this is the trace of (G (I - H))².
    projected = inverse * gains @ rows
    spread = gains**2 @ (1 - 2 * leverage) + np.sum(projected * projected.T)
    return float(np.sqrt(gains @ residuals**2)), float((gains @ (1 - leverage)) ** 2 / spread)


def predictive_log_density(
    training: tuple[np.ndarray, np.ndarray, np.ndarray],
    new: tuple[np.ndarray, np.ndarray, np.ndarray],
    effects: np.ndarray,
) -> np.ndarray:
    """The log density of new subjects' regional means, (n_new, n_regions), given the `effects`.

    Each group is (means, variances, design): regional means, the variance of one voxel of that
    subject and region, and design rows. Smooth noise makes the variance of a mean an unknown
    share of a voxel's; the share is estimated from the training subjects around `effects`,
    which gives a Student t. NaN where a mean is missing or the region has too few subjects.
    """
    means, variances, design = training
    seen = ~np.isnan(means.T)
    root = np.where(seen, variances.T**-0.5, 0)
    left = root * np.where(seen, means.T - np.outer(effects, design[:, -1]), 0)
    rows = root[:, :, None] * design[:, :-1]
    nuisance = np.einsum("jai,ji->ja", np.linalg.pinv(rows), left)
    squares = np.sum((left - np.einsum("jia,ja->ji", rows, nuisance)) ** 2, axis=1)
    freedom = seen.sum(axis=1) - float(design.shape[1])
    freedom[(freedom < 1) | ~(squares > 0)] = np.nan

    means, variances, design = new
    expected = design @ np.column_stack([nuisance, effects]).T
    return stats.t.logpdf(means, freedom, expected, np.sqrt(variances * squares / freedom))
