"""The posterior of each region's effect, under a prior that is learnt from all regions.

An effect is 0, or else drawn from a mixture of centred normal laws, in units of its standard
error. Noise that regions share makes all the scores of one study too wide or too narrow, which
would pass for widespread signal. So that width is unknown too, with the law that it has in the
draws. It, the share of involved regions and the mixture's scale and tails are integrated on a grid.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_SHARES = np.linspace(0.02, 0.98, 17)
_SPARSITY = 3.0  # the share has the prior Beta(1, this): a task engages a part of the brain
_SMALLEST_SCALE = 1.0  # no data could tell smaller effects from none
_TAILS = (0.25, 0.8)  # standard deviations of the log scale: nearly normal, and heavy-tailed
_OUTLIERS = 0.01  # the share that is spread over all scales, so that no effect is out of reach
_N_BISECTIONS = 24  # seven digits of the bracket
_NOISE_BINS = np.array([0, 0.5, 0.75, 0.9, 0.97, 1])  # quantiles; finer in the long upper tail


class Posterior(NamedTuple):
    """Arrays over regions; effects are in standard errors."""

    probability: np.ndarray
    log_bayes_factor: np.ndarray
    mean: np.ndarray  # given that the region is involved, as is the credible interval
    low: np.ndarray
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


class SharedNoise(NamedTuple):
    """What the correlation between regions does to the scores of one study."""

    variances: np.ndarray  # values that their common variance may have, one for each bin
    n_independent: float  # given that, how many independent regions would say as much


def describe_shared_noise(residuals: np.ndarray, dof: float, null: np.ndarray) -> SharedNoise:
    """`residuals` are (n_subjects, n_regions), and `null` the draws' heights."""
    norms = np.linalg.norm(residuals, axis=0)
    unit = residuals[:, norms > 0] / norms[norms > 0]
    n_regions, levels = unit.shape[1], np.mean(null**2, axis=1)
    if n_regions < 3 or dof <= 2 or not np.ptp(levels):
        return SharedNoise(np.ones(len(_NOISE_BINS) - 1), 1.0)
    # The common variance stands for the first component. Squared scores, from which the prior is
    # learnt, have the square of the correlation that is left.
    _, sizes, loadings = np.linalg.svd(unit, full_matrices=False)
    left = sizes[1:, None] * loadings[1:]
    left /= np.maximum(np.linalg.norm(left, axis=0), 1e-12)
    square = (np.sum((left @ left.T) ** 2) - n_regions) / (n_regions * (n_regions - 1))
    beyond_chance = max(((dof - 1) * square - 1) / (dof - 2), 0)
    n_independent = n_regions / (1 + (n_regions - 1) * beyond_chance)
    # Independent regions would make the draws' levels vary too.
    levels /= levels.mean()
    shared = np.sqrt(max(1 - 2 / n_independent / levels.var(), 0))
    typical = np.quantile(levels, (_NOISE_BINS[1:] + _NOISE_BINS[:-1]) / 2)
    return SharedNoise(1 + shared * (typical - 1), n_independent)


def find_posterior(
    scores: np.ndarray,
    dof: np.ndarray,
    noise: SharedNoise,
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
    # The axes are the noise's variance, the region and the scale; a scale of 0 comes first.
    variances = noise.variances[:, None, None]
    inflation = variances + np.append(0, scales) ** 2
    log_densities = -(dof + n_tested) * np.log1p(squares / inflation / dof) / 2
    log_densities -= n_tested * np.log(inflation) / 2
    log_odds, joint, share = _average_over_priors(log_densities, scales, noise.n_independent)

    kept = 1 - variances / inflation[..., 1:]
    centres = np.sqrt(kept**2 * squares + (n_tested - 1) * kept * variances)
    spreads = kept * variances * (dof + squares / inflation[..., 1:]) / (dof + n_tested)
    # One law for each scale, with the mean and variance of those that it replaces.
    weights, given = joint.sum(axis=0), (joint + 1e-300) / (joint + 1e-300).sum(axis=0)
    lengths = np.sum(given * centres, axis=0)
    widths = np.sqrt(np.sum(given * (spreads + (centres - lengths) ** 2), axis=0))
    signs = np.sign(scores) if n_tested == 1 else 1
    involved = _Mixture(weights, signs * lengths, widths, dof + n_tested)
    probability = special.expit(log_odds + special.logit(prior_probability))
    mean = np.vecdot(weights, involved.centres)
    small = involved.cdf(negligible) - involved.cdf(-negligible)
    low = np.clip(involved.quantile(alpha / 2), -np.inf if n_tested == 1 else 0, mean)
    high = np.maximum(involved.quantile(1 - alpha / 2), mean)
    log_factor = log_odds - special.logit(share)
    return Posterior(probability, log_factor, mean, low, high, 1 - probability * (1 - small), share)


def _average_over_priors(
    log_densities: np.ndarray, scales: np.ndarray, n_independent: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the log odds of being involved, the grid's weights if so, and the share involved."""
    distances = np.log(scales / scales[:, None])
    slabs = special.softmax([-((distances / tail) ** 2) / 2 for tail in _TAILS], axis=2)
    slabs = (1 - _OUTLIERS) * slabs.reshape(-1, len(scales)) + _OUTLIERS / len(scales)
    peaks = log_densities.max(axis=(0, 2))
    densities = np.exp(log_densities - peaks[:, None]) + 1e-300
    null, given_scale = densities[:, None, :, 0], densities[..., 1:]
    shares = _SHARES[:, None, None, None]
    # (shares, variances, slabs, regions)
    marginals = (1 - shares) * null + shares * (slabs @ given_scale.swapaxes(1, 2))
    log_prior = (_SPARSITY - 1) * np.log1p(-shares[..., 0]) + np.log(np.diff(_NOISE_BINS))[:, None]
    priors = special.softmax(log_prior + n_independent * np.log(marginals).mean(axis=3))
    terms = priors[..., None] / marginals
    joint = np.sum(shares * terms, axis=0).swapaxes(1, 2) @ slabs * given_scale
    involved = joint.sum(axis=(0, 2))
    log_null = log_densities[..., 0] - peaks + np.log(np.sum((1 - shares) * terms, (0, 2)) + 1e-300)
    log_odds = np.log(involved) - special.logsumexp(log_null, axis=0)
    return log_odds, joint / involved[:, None], float(_SHARES @ priors.sum(axis=(1, 2)))
