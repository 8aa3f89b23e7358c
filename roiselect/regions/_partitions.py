"""What an atlas gains over random partitions of its voxels into regions of the same sizes."""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

_N_PARTITIONS = 8  # their mean then adds only an eighth to the variance of the gain
_N_ROUNDS = 25  # of growing the regions that are too small, and shrinking the others
_N_CANDIDATES = 12  # the nearest centres, among which a voxel finds its region

Splits = list[tuple[np.ndarray, np.ndarray]]


def gain_over_random(
    effects: np.ndarray,
    labels: np.ndarray,
    positions: np.ndarray,
    splits: Splits,
    rng: np.random.RandomState,
) -> tuple[float, float]:
    """Return the mean gain in held-out log density, and its error over subjects and partitions."""
    labelled, regions = labels != 0, np.unique(labels, return_inverse=True)[1]
    sizes = np.unique(labels[labelled], return_counts=True)[1]
    others = []
    for _ in range(_N_PARTITIONS):
        random = np.zeros(len(labels), dtype=int)
        random[labelled] = 1 + draw_partition(positions[labelled], sizes, rng)
        others.append(_held_out(effects, random, splits))
    gains = _held_out(effects, regions, splits) - np.array(others)
    # The atlas would be one more draw from the partitions, if it were no better than they.
    of_partitions = np.var(gains.mean(axis=1), ddof=1) * (1 + 1 / _N_PARTITIONS)
    return float(gains.mean()), float(np.sqrt(stats.sem(gains.mean(axis=0)) ** 2 + of_partitions))


def draw_partition(
    positions: np.ndarray, sizes: np.ndarray, rng: np.random.RandomState
) -> np.ndarray:
    """Grow compact regions of about these `sizes` around random voxels."""
    centres = positions[rng.choice(len(positions), len(sizes), replace=False)]
    ranks = np.arange(1, min(_N_CANDIDATES, len(sizes)) + 1)
    distances, candidates = KDTree(centres).query(positions, ranks)
    reaches, rows = np.cbrt(sizes), np.arange(len(positions))
    for _ in range(_N_ROUNDS):
        regions = candidates[rows, np.argmin(distances / reaches[candidates], axis=1)]
        reaches *= (sizes / np.bincount(regions, minlength=len(sizes))) ** 0.15
    return regions


def _held_out(effects: np.ndarray, regions: np.ndarray, splits: Splits) -> np.ndarray:
    """The log density of each held-out map under the regions' means and one variance."""
    densities = []
    for train, test in splits:
        counts = np.bincount(regions, np.sum(~np.isnan(effects[train]), axis=0))
        means = (np.bincount(regions, np.nansum(effects[train], axis=0)) / np.maximum(counts, 1))[
            regions
        ]
        variance = np.nanmean((effects[train] - means) ** 2)
        terms = (effects[test] - means) ** 2 / variance + np.log(variance)
        densities.append(-np.nansum(terms, axis=1) / 2)
    return np.concatenate(densities)
