"""The test of no signal at all (the thesis's D_n, in the direction that signal takes)."""

from functools import lru_cache

import numpy as np
from scipy import special

from roiselect.thresholding._criterion import centre_sums, harmonic_numbers
from roiselect.thresholding._noise import Noise, gaussian_scores

_N_DRAWS = 3999  # a p-value of 0.05 is then right to 0.003
SMALLEST_P = 1 / (_N_DRAWS + 1)
# The statistic's null distribution barely changes once a map is this large.
_LARGEST_SIMULATED = 200
_SMALLEST_SIMULATED = 10
# Signal in over a third of a map does not look like a heavy tail until part of it is set aside.
_SHARES_SET_ASIDE = (0, 1 / 6, 1 / 3, 1 / 2, 2 / 3)
_NARROWEST_Z_MAP = 0.35  # real null z maps spread from about 0.5 up; far less is another unit
_LEAST_SMOOTH = 1.5  # a dependence below this is that of independent values


def global_test(magnitudes: np.ndarray, noise: Noise, dependence: float) -> float:
    """Return the Monte Carlo p-value of the hypothesis that ordered magnitudes are all noise.

    ``dependence`` values count as one independent value.
    """
    estimated = noise.is_estimated
    terms = magnitudes / magnitudes[len(magnitudes) // 2] if estimated else noise.scores(magnitudes)
    statistic = tail_excess(terms, estimated) / np.sqrt(dependence)
    size = np.clip(round(len(magnitudes) / dependence), _SMALLEST_SIMULATED, _LARGEST_SIMULATED)
    null = _null_statistics(int(size), estimated)
    return float((1 + np.sum(null >= statistic)) / (_N_DRAWS + 1))


def narrow_map_p(values: np.ndarray, largest: float, dependence: float, two_sided: bool) -> float:
    """The chance that unit noise reaches `largest`, for a smooth map narrower than such noise.

    Slow noise often leaves a null z map so, with tails that are heavy only beside its own
    spread. Other maps get 0.
    """
    if dependence < _LEAST_SMOOTH or not _NARROWEST_Z_MAP < np.sqrt(np.mean(values**2)) < 1:
        return 0.0
    return float(-np.expm1(-(1 + two_sided) * special.ndtr(-largest) * len(values) / dependence))


def tail_excess(terms: np.ndarray, estimated: bool) -> np.ndarray:
    """Measure by how much the largest values outweigh those of noise, along the last axis.

    ``terms`` are ordered magnitudes if the noise is ``estimated``, else their exponential scores.
    A tail that is too light does not count: a whole-brain offset gives one to most real nulls.
    """
    n_values = terms.shape[-1]
    harmonic = harmonic_numbers(n_values)
    excess = np.zeros(terms.shape[:-1])
    for share in _SHARES_SET_ASIDE:
        left = terms[..., int(share * n_values) :]
        if estimated:
            left = gaussian_scores(left / np.sqrt(np.mean(left**2, axis=-1, keepdims=True)))
        n_left = left.shape[-1]
        gaps = centre_sums(np.cumsum(left, axis=-1), np.arange(1, n_left + 1), n_left, harmonic)
        excess = np.maximum(excess, gaps.max(axis=-1) / np.sqrt(n_values))
    return excess


@lru_cache(maxsize=64)
def _null_statistics(size: int, estimated: bool) -> np.ndarray:
    """Simulate the statistic. With known noise it is the same for every continuous distribution."""
    # The draws are a table of the distribution, not part of a fit: they never change.
    rng = np.random.default_rng(0)
    draw = rng.standard_normal if estimated else rng.standard_exponential
    batches = np.array_split(np.abs(draw((_N_DRAWS, size))), 32)
    return np.concatenate([tail_excess(np.sort(batch)[:, ::-1], estimated) for batch in batches])
