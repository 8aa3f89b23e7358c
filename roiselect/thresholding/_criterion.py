"""How far the values left by a cut are from ordered noise (the thesis's eta_k)."""

import numpy as np

from roiselect.thresholding._noise import Noise, gaussian_scores

_N_BLOCKS = 256  # enough to find the exact criterion's valleys
_PIECE = 2**14  # values whose temporaries stay in the processor's cache


def harmonic_numbers(n: int) -> np.ndarray:
    """Return H_0 to H_n."""
    return np.r_[0.0, np.cumsum(1 / np.arange(1, n + 1))]


def centre_sums(
    sums: np.ndarray, ranks: np.ndarray, n_left: int | np.ndarray, harmonic: np.ndarray
) -> np.ndarray:
    """Subtract from partial sums of ordered Exp(1) values their expectation given the last sum.

    ``sums[..., i]`` adds up the ``ranks[..., i]`` largest of ``n_left`` values.
    """
    expected = _expected_sums(ranks, n_left, harmonic)
    return sums - expected * (sums[..., -1:] / expected[..., -1:])


def _expected_sums(ranks: np.ndarray, n_left: int | np.ndarray, harmonic: np.ndarray) -> np.ndarray:
    return ranks * (1 + harmonic[n_left] - harmonic[ranks])


class Criterion:
    """The criterion of one map, as a function of the number of values selected.

    Parameters
    ----------
    magnitudes : ndarray of shape (n_values,)
        Largest first.
    noise : Noise
    window : int or None
        How many values after the cut are looked at. None takes them all.
    norm : float
        The order p. The p-th root of the thesis's sum is returned: it has the same minimum.
    """

    def __init__(
        self, magnitudes: np.ndarray, noise: Noise, window: int | None, norm: float
    ) -> None:
        self.n_values = len(magnitudes)
        self._window = window
        self._norm = norm
        self._harmonic = harmonic_numbers(self.n_values)
        self._estimated = noise.is_estimated
        if self._estimated:
            self._terms = magnitudes / magnitudes[self.n_values // 2]
            n_left = np.arange(self.n_values, 0, -1)
            self._std = np.sqrt(_sums_to_end(self._terms**2)[:-1] / n_left)
        else:
            self._terms = noise.scores(magnitudes)
        self._sums_to_end = _sums_to_end(self._terms)

    def exact(self, cut: int) -> float:
        """Evaluate one cut, in time proportional to the number of values."""
        n_left = self.n_values - cut
        width = self._window or n_left
        gaps = self._terms[cut : cut + width].copy()
        pieces = {at: gaps[at : at + _PIECE] for at in range(0, width, _PIECE)}
        if self._estimated:
            for piece in pieces.values():
                piece[:] = gaussian_scores(piece / self._std[cut])
        np.cumsum(gaps, out=gaps)
        scale = gaps[-1] / _expected_sums(np.array(width), n_left, self._harmonic)
        for at, piece in pieces.items():
            ranks = np.arange(at + 1, at + 1 + len(piece))
            piece -= scale * _expected_sums(ranks, n_left, self._harmonic)
        return float(self._size(gaps, 1.0, n_left))

    def approximate(self, cuts: np.ndarray) -> np.ndarray:
        """Evaluate many cuts, each in constant time, from the means of blocks of values."""
        starts = cuts[:, np.newaxis]
        n_left = self.n_values - starts
        ranks = _block_ends(np.full_like(n_left, self._window) if self._window else n_left)
        counts = np.diff(ranks, prepend=0)
        totals = self._sums_to_end[starts + ranks - counts] - self._sums_to_end[starts + ranks]
        if self._estimated:
            totals = counts * gaussian_scores(totals / np.maximum(counts, 1) / self._std[starts])
        gaps = centre_sums(np.cumsum(totals, axis=1), ranks, n_left, self._harmonic)
        trapezium = (counts + np.diff(ranks, append=ranks[:, -1:])) / 2
        return self._size(gaps, trapezium, n_left[:, 0])

    def _size(
        self, gaps: np.ndarray, weights: float | np.ndarray, n_left: int | np.ndarray
    ) -> np.ndarray:
        count = self.n_values if self._window else n_left
        gaps = np.abs(gaps)
        largest = gaps.max(axis=-1)
        if np.isinf(self._norm):
            return largest / np.sqrt(count)
        relative = gaps / np.where(largest > 0, largest, 1)[..., np.newaxis]
        mean_power = np.sum(weights * relative**self._norm, axis=-1) / count
        return largest * mean_power ** (1 / self._norm) / np.sqrt(count)


def _sums_to_end(ordered: np.ndarray) -> np.ndarray:
    # Adding from the small end keeps huge values from swamping the sums that exclude them.
    return np.r_[np.cumsum(ordered[::-1])[::-1], 0.0]


def _block_ends(widths: np.ndarray) -> np.ndarray:
    """Split each window into blocks: single values at the top, where they are far apart."""
    index = np.arange(1, _N_BLOCKS + 1)
    ends = index + np.maximum(widths - _N_BLOCKS, 0) * (index / _N_BLOCKS) ** 3
    return np.minimum(ends.astype(np.intp), widths)
