"""Everything that is estimated for one region, and the prior that all regions share."""

from typing import NamedTuple

import numpy as np

from roiselect.inference import fit_sandwich
from roiselect.regions.thesis._evidence import Posterior, fit_hypotheses
from roiselect.regions.thesis._likelihood import VariancePrior
from roiselect.regions.thesis._observations import Observations

_SCALED_SHAPE = 3.0  # the thesis's


class RegionFit(NamedTuple):
    """Effects are in the units of `Observations.design`; estimates assume an involved region."""

    null_log_evidence: float
    log_bayes_factor: float
    log_likelihood_ratio: float
    effect: float
    standard_error: float
    degrees_of_freedom: float
    between_variance: float
    within_variance: float
    coefficients: np.ndarray  # (2, n_voxels, n_columns): not involved, involved


def scale_prior(regions: list[Observations]) -> VariancePrior:
    """The prior whose mean is the median, over regions, of the mean square of the data."""
    typical = float(np.median([region.mean_square for region in regions]))
    if typical <= 1e-24 * np.median([np.mean(region.effects**2) for region in regions]):
        raise ValueError(
            "The maps are 0, or wholly explained by the nuisance regressors, in most regions, so "
            "the variance prior has no scale. Check the maps and the mask."
        )
    return VariancePrior(_SCALED_SHAPE, (_SCALED_SHAPE - 1) * typical)


def fit_region(region: Observations, prior: VariancePrior) -> RegionFit:
    """Fit both hypotheses. The effect is NaN if the subjects seen say nothing about it."""
    null, involved = fit_hypotheses(region, prior)
    informative = region.design.shape[1] == 1 or involved.shrinkage.min() < 1
    return RegionFit(
        null.log_evidence,
        involved.log_evidence - null.log_evidence,
        involved.log_likelihood - null.log_likelihood,
        involved.mean if informative else np.nan,
        *(_standard_error(region, involved) if informative else (np.nan, np.nan)),
        involved.between_variance,
        involved.within_variance,
        np.array([_coefficients(region, null), _coefficients(region, involved)]),
    )


def _standard_error(region: Observations, posterior: Posterior) -> tuple[float, float]:
    """Average each subject's residuals with the weights that the effect gives them."""
    weights = 1 / (posterior.between_variance + region.variances)
    left = region.effects - posterior.mean * region.design[region.subjects, -1]
    residuals = region.fit_nuisance(left, weights)[1]
    weights *= posterior.shrinkage[region.landings]
    totals = np.bincount(region.subjects, weights, len(region.design))
    sums = np.bincount(region.subjects, weights * residuals, len(region.design))
    roots = np.sqrt(totals / totals.max())
    means = sums / np.where(totals > 0, totals, 1)
    fit = fit_sandwich((roots * means)[None], (roots * region.design.T)[:, None], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(fit.variance[0]) / fit.norm[0]), float(fit.dof[0])


def _coefficients(region: Observations, posterior: Posterior) -> np.ndarray:
    if region.design.shape[1] == 1:
        return posterior.template[:, None]
    tested = posterior.template[region.landings] * region.design[region.subjects, -1]
    weights = 1 / (posterior.between_variance + region.variances)
    nuisance, _ = region.fit_nuisance(region.effects - tested, weights)
    return np.column_stack([nuisance, posterior.template])
