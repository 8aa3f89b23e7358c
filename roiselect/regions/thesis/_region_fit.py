"""Everything that is estimated for one region."""

from typing import NamedTuple

import numpy as np

from roiselect.inference import fit_sandwich
from roiselect.regions.thesis._evidence import Posterior, fit_hypotheses
from roiselect.regions.thesis._likelihood import VariancePrior
from roiselect.regions.thesis._observations import Observations, Region
from roiselect.regions.thesis._sums import subtract_nuisance, sum_values
from roiselect.regions.thesis._survey import Survey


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


def fit_region(
    region: Region, survey: Survey, prior: VariancePrior, design: np.ndarray, with_error: bool
) -> RegionFit:
    """Fit both hypotheses. The effect is NaN if the subjects seen say nothing about it."""
    posteriors = null, involved = fit_hypotheses(region, prior, survey)
    has_nuisance = design.shape[1] > 1
    informative = not has_nuisance or involved.shrinkage.min() < 1
    with_error = with_error and informative
    coefficients = np.zeros((2, len(null.template), design.shape[1]))
    coefficients[..., -1] = null.template, involved.template
    sums, first = np.zeros((2, len(design))), 0
    for block in region if has_nuisance or with_error else []:
        own = slice(first, first + len(block.voxels))
        first = own.stop
        nuisance = _fit_nuisance(block, posteriors, own) if has_nuisance else None
        if nuisance is not None:
            coefficients[:, own, :-1] = nuisance[:2]
        if with_error:
            sums += _sum_residuals(block, involved, own, None if nuisance is None else nuisance[2])
    return RegionFit(
        null.log_evidence,
        involved.log_evidence - null.log_evidence,
        involved.log_likelihood - null.log_likelihood,
        involved.mean if informative else np.nan,
        *(_standard_error(sums, design) if with_error else (np.nan, np.nan)),
        involved.between_variance,
        involved.within_variance,
        coefficients,
    )


def _fit_nuisance(
    block: Observations, posteriors: tuple[Posterior, Posterior], own: slice
) -> np.ndarray:
    """The coefficients given each hypothesis's template, and then given the regional mean."""
    null, involved = posteriors
    sums = sum_values(block, np.array([null.between_variance, involved.between_variance]))
    return np.concatenate(
        [
            sums.fit_nuisance(0, [null.template[own]]),
            sums.fit_nuisance(1, [involved.template[own], involved.mean]),
        ]
    )


def _sum_residuals(
    block: Observations, posterior: Posterior, own: slice, nuisance: np.ndarray | None
) -> np.ndarray:
    """Sum each subject's weights in the effect, and its residuals times them."""
    residuals = block.effects - posterior.mean * block.design[:, -1][block.subjects]
    if nuisance is not None:
        residuals = subtract_nuisance(block, residuals, nuisance)
    weights = np.repeat(posterior.shrinkage[own], np.diff(block.starts))
    weights /= posterior.between_variance + block.variances
    terms = weights, weights * residuals
    return np.array([np.bincount(block.subjects, term, len(block.design)) for term in terms])


def _standard_error(sums: np.ndarray, design: np.ndarray) -> tuple[float, float]:
    """From the subjects' mean residuals; `sums` are those of `_sum_residuals`."""
    totals, residuals = sums
    roots = np.sqrt(totals / totals.max())
    means = residuals / np.where(totals > 0, totals, 1)
    fit = fit_sandwich((roots * means)[None], (roots * design.T)[:, None], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(fit.variance[0]) / fit.norm[0]), float(fit.dof[0])
