"""What the rule needs of the maps beyond their regional means."""

from typing import NamedTuple

import numpy as np

from roiselect.inference import LinearModel, Rearrangements, fit_columns
from roiselect.regions.means._extent import bound_active_voxels, count_exceedances
from roiselect.regions.means._spill_over import Anatomy, estimate_blur, find_shadows
from roiselect.regions.means._summaries import (
    RegionalMeans,
    average_by_region,
    describe_by_region,
    weigh_subjects,
)


class VoxelSummary(NamedTuple):
    """Arrays over regions, unless their shape is given."""

    weights: np.ndarray  # (n_subjects, n_regions)
    sizes: np.ndarray  # the voxels that a subject has there, on average
    within_variance: np.ndarray  # of weighted residuals about their regional mean
    is_low: np.ndarray  # whether the region lies on the slope of others' signal
    clear_means: np.ndarray  # (n_subjects, n_regions), of the voxels away from those slopes
    share_active: np.ndarray


def summarise_voxels(
    effects: np.ndarray,
    means: RegionalMeans,
    regions: np.ndarray,
    anatomy: Anatomy | None,
    model: LinearModel,
    draws: Rearrangements,
    alpha: float,
) -> VoxelSummary:
    """`effects` are the maps as they were given, and `regions` counts each voxel's from 0."""
    n_regions = means.effects.shape[1]
    weights = weigh_subjects(describe_by_region(effects, regions, n_regions), means.variances)
    own_weights = np.median(weights, axis=1)
    basis, values = model.orthonormal(own_weights), effects * np.sqrt(own_weights)[:, None]
    nuisance, tested = np.hsplit(basis, [-model.n_tested])
    coefficients = fit_columns(values, basis)
    residuals = values - basis @ coefficients
    moments = describe_by_region(residuals, regions, n_regions)
    n_seen = np.maximum(np.count_nonzero(moments.counts, axis=0), 1)

    is_low, clear = np.zeros(n_regions, dtype=bool), regions
    if anatomy is not None:
        # The mean of a few subjects is noise, and would pass for a summit.
        is_known = 2 * np.count_nonzero(~np.isnan(effects), axis=0) >= len(effects)
        effect = np.where(is_known, coefficients[-model.n_tested :], np.nan).T
        if is_known.any():
            blur = estimate_blur(residuals, anatomy)
            is_low, clear = find_shadows(effect, regions, n_regions, anatomy.positions, blur)

    if nuisance.size:
        values -= nuisance @ fit_columns(values, nuisance)
    inside = regions >= 0
    counts, passed = count_exceedances(values[:, inside], tested, nuisance, draws)
    n_active = bound_active_voxels(counts, passed, regions[inside], n_regions, alpha)
    return VoxelSummary(
        weights,
        moments.counts.sum(axis=0) / n_seen,
        np.nansum(moments.variances, axis=0) / n_seen,
        is_low,
        average_by_region(effects, clear, n_regions),
        n_active / np.maximum(np.bincount(regions[inside], minlength=n_regions), 1),
    )
