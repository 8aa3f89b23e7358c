"""How many values of a smooth map count as one independent value in the global test.

The test adds up a function of each value. For Gaussian values of correlation r, the terms have the
correlation sum_m w_m r^m, where w_m is the function's share of variance on the m-th Hermite
polynomial. Its sum over all offsets is the factor by which smoothness widens the variance.

r is extrapolated from first and second neighbours alone, as exp(-(distance / length)^power) with a
power between 1 and 2. At longer range, signal would pass for smoothness and hide itself.
"""

import numpy as np
from scipy import sparse, special, stats

from roiselect.thresholding._noise import Noise, gaussian_scores

_MAX_OFFSET = 40  # voxels; no usual blur reaches further
_MAX_TRIPLES = 5000
_N_ORDERS = 8  # higher ones are counted as the last
# The exponential score at which the centred partial sums vary most.
_DECISIVE_SCORE = 1.75
# The second ring of a regular triangular mesh lies at sqrt(3) and 2 edge lengths.
_SECOND_RING = (np.sqrt(3) + 2) / 2


def grid_dependence(maps: np.ndarray, mask: np.ndarray, noise: Noise) -> float:
    """Estimate it for maps (n_maps, n_voxels), NaN where missing, in the C order of a 3-D mask."""
    scores = _normal_scores(maps)
    index = np.full(mask.shape, -1)
    index[mask] = np.arange(maps.shape[1])
    decays, extents = [], []
    for axis in range(mask.ndim):
        lines = np.moveaxis(index, axis, 0)
        decay = [_decay(scores, lines[lag:], lines[:-lag]) for lag in (1, 2)]
        if np.isfinite(decay).all():
            decays.append(decay)
            extents.append(np.any(lines >= 0, axis=(1, 2)).sum())
    if not decays:
        return 1.0
    near, far = np.transpose(decays)
    power = _power(near, far, 2.0)
    squared_distance, count = np.zeros(1), np.ones(1)
    for rate, extent in zip(near ** (1 / power), extents, strict=True):
        offsets = np.arange(min(extent, _MAX_OFFSET))
        both_ways = np.where(offsets == 0, 1, 2) * (1 - offsets / extent)
        squared_distance = np.add.outer(squared_distance, (rate * offsets) ** 2)
        count = np.multiply.outer(count, both_ways)
    return _total_correlation(squared_distance, count, power, noise)


def mesh_dependence(maps: np.ndarray, edges: np.ndarray, noise: Noise) -> float:
    """Estimate it for maps (n_maps, n_vertices) on a triangular mesh with edges (n_edges, 2)."""
    scores = _normal_scores(maps)
    n_vertices = maps.shape[1]
    first = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(n_vertices, n_vertices))
    first = first + first.T
    second = sparse.triu((first @ first).astype(bool) > first.astype(bool), k=1)
    near, far = _decay(scores, *edges.T), _decay(scores, *second.nonzero())
    if not np.isfinite([near, far]).all():
        return 1.0
    power = _power(near, far, _SECOND_RING)
    i, j = np.ogrid[-_MAX_OFFSET : _MAX_OFFSET + 1, -_MAX_OFFSET : _MAX_OFFSET + 1]
    squared_distance = (i**2 + i * j + j**2) * near ** (2 / power)
    return min(_total_correlation(squared_distance, 1.0, power, noise), float(n_vertices))


def looks_smooth(maps: np.ndarray) -> bool:
    """Tell whether adjacent values are more alike than values two apart.

    Smooth noise makes them so; a run of signal in independent noise does not.
    """
    values = maps[~np.isnan(maps)]
    starts = np.arange(0, len(values) - 2, 1 + len(values) // _MAX_TRIPLES)
    triples = values[starts + np.arange(3)[:, np.newaxis]]
    first, second, third = _normal_scores(triples.reshape(1, -1)).reshape(3, -1)
    near, far = np.mean((second - first) ** 2), np.mean((third - first) ** 2)
    # The margin is over four standard errors of the ratio in independent noise.
    return bool(far > near * (1.1 + 7 / np.sqrt(len(starts))))


def _normal_scores(maps: np.ndarray) -> np.ndarray:
    """Replace each map's values by Gaussian quantiles, which bounds the weight of signal."""
    ranks = stats.rankdata(maps, axis=1, nan_policy="omit")
    n_values = np.sum(~np.isnan(maps), axis=1, keepdims=True)
    return special.ndtri((ranks - 0.5) / np.maximum(n_values, 1))


def _decay(scores: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Return minus the log correlation of pairs of columns. An index of -1 is no column."""
    inside = (first >= 0) & (second >= 0)
    first, second = first[inside], second[inside]
    total, count = 0.0, 0
    for row in scores:
        differences = row[first] - row[second]
        differences = differences[~np.isnan(differences)]
        total, count = total + np.sum(differences**2), count + len(differences)
    if not count:
        return np.nan
    return -np.log(np.clip(1 - total / count / 2, 1e-6, 1 - 1e-6))


def _power(near: float | np.ndarray, far: float | np.ndarray, distance: float) -> float:
    return float(np.clip(np.mean(np.log(far / near)) / np.log(distance), 1, 2))


def _total_correlation(
    squared_distance: np.ndarray, count: float | np.ndarray, power: float, noise: Noise
) -> float:
    correlation = np.exp(-(squared_distance ** (power / 2)))
    of_terms = np.polynomial.polynomial.polyval(correlation, _hermite_shares(noise))
    return max(float(np.sum(count * of_terms)), 1.0)


def _hermite_shares(noise: Noise) -> np.ndarray:
    """Split the variance of one value's influence on the test between orders 0 to `_N_ORDERS`."""
    value = np.linspace(-8, 8, 1600)
    weight = stats.norm.pdf(value) / stats.norm.pdf(value).sum()
    examined = np.ones_like(value) if noise.two_sided else value > 0
    score = gaussian_scores(np.abs(value))
    share_of_sum = np.exp(-_DECISIVE_SCORE) * (1 + _DECISIVE_SCORE)
    influence = np.maximum(score - _DECISIVE_SCORE, 0) - share_of_sum * score
    influence = (influence - weight @ influence) * examined
    if noise.is_estimated:
        on_scale = (value**2 - 1) * examined
        influence -= on_scale * (weight @ (influence * on_scale)) / (weight @ on_scale**2)
    orders = np.arange(_N_ORDERS + 1)
    coefficients = special.eval_hermitenorm(orders[:, np.newaxis], value) @ (weight * influence)
    shares = coefficients**2 / special.factorial(orders) / (weight @ influence**2)
    # Counting higher orders as the last one errs on the side of caution.
    shares[-1] += 1 - shares.sum()
    return shares
