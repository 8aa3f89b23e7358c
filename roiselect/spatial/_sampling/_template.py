"""The template's prior, and draws of its two parts given the fields."""

from itertools import product
from typing import NamedTuple

import numpy as np

from roiselect.spatial._sampling._kernels import sweep
from roiselect.spatial._sampling._likelihood import Geometry
from roiselect.spatial._separable import blur

NEIGHBOURHOOD = 1.0  # voxels
LEEWAY = 0.5  # prior standard deviation of a peak, as a share of the pilot's local spread
N_SWEEPS = 10
VAGUE = 1e3  # prior variance of the background's mean, in noise variances


class PeakPrior(NamedTuple):
    """Independent normal heights in the `support`, a boolean box, and 0 elsewhere."""

    support: np.ndarray
    mean: np.ndarray  # (n_supported,)
    variance: np.ndarray  # (n_supported,)

    def draw(
        self,
        peaks: np.ndarray,
        equations: tuple[np.ndarray, np.ndarray],
        geometry: Geometry,
        rng: np.random.Generator,
    ) -> None:
        """Update `peaks` in place by Gibbs sweeps, given their normal equations."""
        stencil, scores = equations[0].copy(), equations[1] + self.mean / self.variance
        stencil[:, 13] += 1 / self.variance
        offsets = np.array(list(product((-1, 0, 1), repeat=3))) @ geometry.strides
        noises = rng.standard_normal((N_SWEEPS, len(scores)))
        sweep(peaks.reshape(-1), np.flatnonzero(self.support), offsets, stencil, scores, noises)


def make_peak_prior(geometry: Geometry, pilot: np.ndarray, precision: np.ndarray) -> PeakPrior:
    """Centre a wide prior on a `pilot` template, wherever that stands out from the noise.

    A template and its fields can be warped together at no cost in fit. Under a prior that is the
    same everywhere, the peaks would shrink without end, since fewer voxels are cheaper to explain.
    """
    grid = geometry.grid
    errors = 1 / np.maximum(precision, 0.01 * np.median(precision[precision > 0]))
    heights, errors = pilot[grid.nearest], errors[grid.nearest]
    moments = blur(np.stack([np.ones(grid.shape), heights, heights**2]), NEIGHBOURHOOD)
    mean, square = moments[1:] / moments[0]
    kept_noise = (2 * np.sqrt(np.pi) * NEIGHBOURHOOD) ** -geometry.n_axes
    support = mean**2 > 2 * np.log(10 * len(pilot)) * kept_noise * errors
    # Values that are displaced out of the mask read the template there too.
    support &= blur(grid.mask.astype(float), NEIGHBOURHOOD) > 0.01
    variance = LEEWAY**2 * (np.maximum(square - mean**2, 0) + (mean / 4) ** 2)
    return PeakPrior(support, heights[support], variance[support])


class BackgroundTerms(NamedTuple):
    """The background's log likelihood, ``Σ score b - precision b² / 2`` over the mask's voxels."""

    score: np.ndarray
    precision: np.ndarray

    def mean_posterior(self, variance: float, scale: float) -> tuple[float, float]:
        """The score and the precision of η, with the background integrated out."""
        shrinkage = 1 / (1 + variance * self.precision)
        return shrinkage @ self.score, shrinkage @ self.precision + 1 / (VAGUE * scale)

    def log_evidence(self, variance: float, scale: float) -> float:
        """The log likelihood of the background's variance, with it and η integrated out."""
        inflation = 1 + variance * self.precision
        score, precision = self.mean_posterior(variance, scale)
        voxels = np.sum(variance * self.score**2 / inflation - np.log(inflation))
        return float(voxels + score**2 / precision - np.log(precision)) / 2

    def mean(self, mean: float, variance: float) -> np.ndarray:
        """The background's posterior mean, given that of its prior and its variance."""
        return (mean + variance * self.score) / (1 + variance * self.precision)

    def draw(self, mean: float, variance: float, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean(mean, variance), (1 / variance + self.precision) ** -0.5)
