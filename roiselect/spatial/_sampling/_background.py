"""The part of the template that stays in place, given the peaks and the fields."""

from typing import NamedTuple

import numpy as np

VAGUE = 1e3  # prior variance of the background's mean, in noise variances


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
