"""Find the cut at which the criterion is least."""

from collections.abc import Callable
from functools import cache

import numpy as np

from roiselect.thresholding._criterion import Criterion

_GRID_SIZE = 128
_ZOOM_SIZE = 17
_MAX_VALLEYS = 6
# The approximation is far better than this, so no valley that could win is passed over.
_RIVAL_RATIO = 1.05
# In a huge selection, a smaller share of values does not show in the threshold.
_RESOLUTION = 1e-4


def exhaustive_search(criterion: Criterion, cuts: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Try every cut. Return the best, and the curve as cuts and values."""
    curve = np.array([criterion.exact(cut) for cut in cuts])
    return int(cuts[np.argmin(curve)]), cuts, curve


def fast_search(criterion: Criterion, cuts: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Map the valleys with the approximate criterion, then descend the exact one in the deepest.

    Returns the same as `exhaustive_search`, with the curve on a few hundred cuts.
    """
    grid = _grid(len(cuts))
    curve = criterion.approximate(cuts[grid])
    floors = [
        _zoom(criterion, cuts, grid[max(valley - 1, 0)], grid[min(valley + 1, len(grid) - 1)])
        for valley in _valleys(curve)
    ]
    deepest = min(depth for depth, _ in floors)
    exact = cache(lambda position: criterion.exact(cuts[position]))
    rivals = [position for depth, position in floors if depth <= _RIVAL_RATIO * deepest]
    best = min((_descend(exact, start, len(cuts)) for start in sorted(rivals)), key=exact)
    others = grid != best
    at = int(np.searchsorted(grid[others], best))
    positions = np.insert(grid[others], at, best)
    return int(cuts[best]), cuts[positions], np.insert(curve[others], at, exact(best))


def _grid(n_cuts: int) -> np.ndarray:
    """Return positions that are even in both the count and its logarithm."""
    even = np.linspace(0, n_cuts - 1, _GRID_SIZE)
    geometric = np.geomspace(1, n_cuts, _GRID_SIZE) - 1
    return np.unique(np.r_[even, geometric].round().astype(np.intp))


def _valleys(curve: np.ndarray) -> np.ndarray:
    padded = np.r_[np.inf, curve, np.inf]
    minima = np.flatnonzero((curve <= padded[:-2]) & (curve <= padded[2:]))
    return minima[np.argsort(curve[minima], kind="stable")[:_MAX_VALLEYS]]


def _zoom(criterion: Criterion, cuts: np.ndarray, low: int, high: int) -> tuple[float, int]:
    """Narrow a bracket to one position. Return the approximate criterion there, and it."""
    while True:
        grid = np.unique(np.linspace(low, high, _ZOOM_SIZE).round().astype(np.intp))
        curve = criterion.approximate(cuts[grid])
        best = int(np.argmin(curve))
        if high - low < _ZOOM_SIZE:
            return float(curve[best]), int(grid[best])
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]


def _descend(function: Callable[[int], float], position: int, size: int) -> int:
    """Walk downhill to a local minimum, with a stride that doubles while it pays."""
    stride = finest = 1 + int(position * _RESOLUTION)
    while stride >= finest:
        around = (position, max(position - stride, 0), min(position + stride, size - 1))
        best = min(around, key=function)
        stride = stride // 2 if best == position else stride * 2
        position = best
    return position
