"""Sort a map's magnitudes, and find where they can be cut."""

from typing import NamedTuple

import numpy as np

# Far beyond any noise, yet its square summed over a map stays finite.
_LARGEST_RATIO = 1e100


class Magnitudes(NamedTuple):
    """A map's magnitudes, largest first.

    ``observed`` are the map's own. ``smooth`` are the same with rounding undone, for the
    statistics, and may be longer. ``cuts`` are the counts that can be selected without parting
    equal values, 0 included.
    """

    observed: np.ndarray
    smooth: np.ndarray
    cuts: np.ndarray


def sort_magnitudes(values: np.ndarray, two_sided: bool) -> Magnitudes:
    """Order the absolute values, or the positive values alone. No value may be 0 or NaN."""
    observed = np.sort(np.abs(values) if two_sided else values[values > 0])[::-1]
    cuts = np.flatnonzero(np.r_[True, observed[1:] != observed[:-1]])
    bounded = np.minimum(observed, _LARGEST_RATIO * float(observed[len(observed) // 2]))
    return Magnitudes(observed, _undo_rounding(bounded, cuts), cuts)


def cut_height(observed: np.ndarray, n_selected: np.ndarray) -> np.ndarray:
    """Return thresholds that lie between the last selected value and the first one left.

    They stay near the value that is left, so that a gap below huge values does not carry them off.
    """
    below = observed[n_selected]
    above = observed[np.maximum(n_selected - 1, 0)]
    with np.errstate(over="ignore"):
        height = np.minimum(below / 2 + above / 2, below * 1.001)
    return np.where(n_selected == 0, np.inf, np.where(height > below, height, above))


def _undo_rounding(ordered: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Spread the ties of a rounded map evenly over the interval that they were rounded from.

    With thousands of values, the steps alone would make the global test reject pure noise.
    """
    if not 2 < len(starts) < 0.9 * len(ordered):
        return ordered
    levels, counts = ordered[starts], np.diff(starts, append=len(ordered))
    step = levels[-1]
    if not np.allclose(levels[-3:] / step, [3, 2, 1], rtol=0.01):
        return ordered
    rank = np.arange(len(ordered)) - np.repeat(starts, counts)
    spread = ordered + step * (0.5 - (rank + 0.5) / np.repeat(counts, counts))
    # What was rounded to 0 is lost in the background. Its interval is half a step wide.
    n_lost = counts[-1] // 2
    lost = step / 2 * (np.arange(n_lost) + 0.5) / max(n_lost, 1)
    return np.sort(np.r_[spread, lost])[::-1]
