"""How much of each region is active: lower bounds that hold for all regions at once.

This is all-resolutions inference with an envelope that is learnt from the draws. If no more than
``envelope[k]`` inactive voxels of the whole map pass the k-th threshold, then all but that many of
those that pass it in a region are active.
"""

import numpy as np
from numba import njit
from scipy import special, stats

from roiselect.inference import Rearrangements

# Low thresholds count wide, weak effects in large regions; high ones, foci and small regions.
_NOMINAL_P = np.geomspace(0.05, 1e-8, 24)
_VOXELS_AT_ONCE = 256


def count_exceedances(
    residuals: np.ndarray, tested: np.ndarray, nuisance: np.ndarray, draws: Rearrangements
) -> tuple[np.ndarray, np.ndarray]:
    """Count the voxels above each threshold in each draw, and the thresholds that each one passes.

    `residuals` are those of the null model, and the regressors are orthonormal. The statistic is
    a score over its own spread, which holds for unequal variances.
    """
    columns = np.moveaxis(draws.apply(tested), 2, 0)
    # What the nuisance fit has taken from the residuals is missing from a draw's score too.
    left = 1 - np.sum((columns @ nuisance) ** 2, axis=2, keepdims=True)
    squares = (columns if draws.permutes else columns[:, :1]) ** 2
    squares = (squares * np.maximum(left, 1e-6) if draws.permutes else squares).astype(np.float32)
    if not draws.permutes:
        columns = columns / np.sqrt(np.maximum(left, 1e-6))
    columns = np.ascontiguousarray(columns, dtype=np.float32)
    thresholds = find_thresholds(*tested.shape)
    counts = np.zeros((len(draws), len(thresholds) + 1), dtype=np.int64)
    passed = np.empty(residuals.shape[1], dtype=np.int64)
    for first in range(0, residuals.shape[1], _VOXELS_AT_ONCE):
        tile = np.nan_to_num(residuals[:, first : first + _VOXELS_AT_ONCE])
        tile = (tile / np.maximum(np.abs(tile).max(axis=0), 1e-300)).astype(np.float32)
        _tally(columns @ tile, squares @ tile**2, thresholds, counts, passed[first:])
    return np.cumsum(counts[:, :0:-1], axis=1)[:, ::-1], passed


def find_thresholds(n_subjects: int, n_tested: int) -> np.ndarray:
    shape = n_tested / 2, max(n_subjects - n_tested, 1) / 2
    return (n_subjects * special.betainccinv(*shape, _NOMINAL_P)).astype(np.float32)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _tally(
    scores: np.ndarray,
    spreads: np.ndarray,
    thresholds: np.ndarray,
    counts: np.ndarray,
    passed: np.ndarray,
) -> None:
    n_tested, n_draws, n_voxels = scores.shape
    heights = np.empty(n_voxels, dtype=np.float32)
    for draw in range(n_draws):
        heights[:] = 0
        for k in range(n_tested):
            score, spread = scores[k, draw], spreads[k, draw % spreads.shape[1]]
            for voxel in range(n_voxels):
                heights[voxel] += score[voxel] * score[voxel] / (spread[voxel] + np.float32(1e-30))
        for voxel in range(n_voxels):
            level = 0
            while level < len(thresholds) and heights[voxel] > thresholds[level]:
                level += 1
            if level:
                counts[draw, level] += 1
            if not draw:
                passed[voxel] = level


def bound_active_voxels(
    counts: np.ndarray, passed: np.ndarray, regions: np.ndarray, n_regions: int, alpha: float
) -> np.ndarray:
    """Return the fewest active voxels in each region, from the results of `count_exceedances`."""
    # How many draws reach each draw's count, at the threshold where it is most extreme.
    rarity = stats.rankdata(-counts, method="max", axis=0).min(axis=1)
    envelope = counts[rarity >= np.sort(rarity)[int(alpha * len(counts))]].max(axis=0)
    found = np.zeros((n_regions + 1, counts.shape[1] + 1), dtype=np.int64)
    np.add.at(found, (regions + 1, passed), 1)
    above = np.cumsum(found[1:, :0:-1], axis=1)[:, ::-1]
    return np.maximum(above - envelope, 0).max(axis=1)
