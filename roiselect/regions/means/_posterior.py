"""The posterior of each region's effect, under a prior that is learnt from all regions.

An effect is 0, or else drawn from a mixture of centred normal laws, in units of its standard
error. The share of involved regions and the mixture's scale and tails are integrated on a grid.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_SHARES = np.linspace(0.02, 0.98, 25)
_SPARSITY = 2.0  # the share has the prior Beta(1, this): a task engages a part of the brain
_SMALLEST_SCALE = 1.0  # no data could tell smaller effects from none
_SMALLEST_CENTRE = 2.0
_TAILS = (0.25, 0.8)  # standard deviations of the log scale: nearly normal, and heavy-tailed
_OUTLIERS = 0.01  # the share that is spread over all scales, so that no effect is out of reach
_N_BISECTIONS = 30


class Posterior(NamedTuple):
    """Arrays over regions; effects are in standard errors."""

    probability: np.ndarray
    log_bayes_factor: np.ndarray
    mean: np.ndarray
    low: np.ndarray  # of the credible interval, given that the region is involved
    high: np.ndarray
    probability_negligible: np.ndarray
    share_involved: float


class _Mixture(NamedTuple):
    """Student laws, (n_regions, n_scales), whose weights sum to 1 in each region."""

    weights: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    dof: np.ndarray

    def cdf(self, points: np.ndarray) -> np.ndarray:
        shares = special.stdtr(self.dof, (points[:, None] - self.centres) / self.widths)
        return np.vecdot(self.weights, shares)

    def quantile(self, level: float) -> np.ndarray:
        each = self.centres + self.widths * special.stdtrit(self.dof, level)
        matters = self.weights > 1e-12
        low = each.min(axis=1, where=matters, initial=np.inf)
        high = each.max(axis=1, where=matters, initial=-np.inf)
        for _ in range(_N_BISECTIONS):
            middle = (low + high) / 2
            below = self.cdf(middle) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2


def count_independent(residuals: np.ndarray, dof: float) -> float:
    """How many independent regions would say as much about the prior as these do.

    The prior is learnt from squared scores, whose correlation is the square of the scores' own.
    """
    norms = np.linalg.norm(residuals, axis=0)
    unit = residuals[:, norms > 0] / norms[norms > 0]
    n_regions = unit.shape[1]
    if n_regions < 2 or dof <= 1:
        return 1.0
    gram = unit.T @ unit if n_regions < len(unit) else unit @ unit.T
    square = (np.sum(gram**2) - n_regions) / (n_regions * (n_regions - 1))
    beyond_chance = max((dof * square - 1) / (dof - 1), 0)
    return n_regions / (1 + (n_regions - 1) * beyond_chance)


def find_posterior(
    scores: np.ndarray,
    dof: np.ndarray,
    n_independent: float,
    prior_probability: np.ndarray,
    negligible: np.ndarray,
    alpha: float,
) -> Posterior:
    """`scores` (n_regions, n_tested) and the `negligible` size are in standard errors.

    The odds of `prior_probability` multiply those that are learnt. With several tested columns,
    the effect is the length of their vector, and its law is approximate.
    """
    n_tested, dof = scores.shape[1], dof[:, None]
    squares = np.sum(scores**2, axis=1, keepdims=True)
    n_scales = int(np.log2(max(4 * squares.max(), 256) / _SMALLEST_SCALE**2)) + 1
    scales = _SMALLEST_SCALE * np.sqrt(2) ** np.arange(n_scales)
    inflation = 1 + scales**2
    gain = np.log1p(squares / dof) - np.log1p(squares / inflation / dof)
    log_ratios = (dof + n_tested) / 2 * gain - n_tested / 2 * np.log(inflation)
    log_odds, weights, share = _average_over_priors(log_ratios, scales, n_independent)

    kept = 1 - 1 / inflation
    lengths = np.sqrt(kept**2 * squares + (n_tested - 1) * kept)
    widths = np.sqrt(kept * (dof + squares / inflation) / (dof + n_tested))
    signs = np.sign(scores) if n_tested == 1 else 1
    involved = _Mixture(weights, signs * lengths, widths, dof + n_tested)
    probability = special.expit(log_odds + special.logit(prior_probability))
    mean = probability * np.vecdot(weights, involved.centres)
    small = involved.cdf(negligible) - involved.cdf(-negligible)
    low = np.clip(involved.quantile(alpha / 2), -np.inf if n_tested == 1 else 0, mean)
    high = np.maximum(involved.quantile(1 - alpha / 2), mean)
    log_factor = log_odds - special.logit(share)
    return Posterior(probability, log_factor, mean, low, high, 1 - probability * (1 - small), share)


def _average_over_priors(
    log_ratios: np.ndarray, scales: np.ndarray, n_independent: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the log odds of being involved, the scales' weights if so, and the share involved."""
    distances = np.log(scales / scales[scales >= 0.99 * _SMALLEST_CENTRE, None])
    slabs = special.softmax([-((distances / tail) ** 2) / 2 for tail in _TAILS], axis=2)
    slabs = (1 - _OUTLIERS) * slabs.reshape(-1, len(scales)) + _OUTLIERS / len(scales)
    peaks = np.maximum(log_ratios.max(axis=1), 0)
    ratios, null = np.exp(log_ratios - peaks[:, None]), np.exp(-peaks)
    shares = _SHARES[:, None, None]
    marginals = (1 - shares) * null + shares * (slabs @ ratios.T)  # (shares, slabs, regions)
    log_prior = (_SPARSITY - 1) * np.log1p(-_SHARES)[:, None]
    priors = special.softmax(log_prior + n_independent * np.log(marginals).mean(axis=2))
    terms = priors[..., None] / marginals
    joint = np.sum(shares * terms, axis=0).T @ slabs * ratios
    involved = joint.sum(axis=1)
    log_odds = np.log(involved) + peaks - np.log(np.sum((1 - shares) * terms, axis=(0, 1)))
    return log_odds, joint / involved[:, None], float(_SHARES @ priors.sum(axis=1))
