"""The steps of the default rule: summaries, test, spill-over, posterior, extent."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from roiselect.inference import LinearModel, Rearrangements
from roiselect.regions.means._posterior import Posterior, describe_shared_noise, find_posterior
from roiselect.regions.means._summaries import (
    RegionalMeans,
)
from roiselect.regions.means._test import RegionalFit, find_p_values, fit_region, fit_regions
from roiselect.regions.means._voxels import VoxelSummary

_SMALL_EFFECT = 0.2  # Cohen's, in standard deviations between subjects
_CLEAR_P = 0.001  # one-sided; small, since a strong region has a dozen neighbours


class Settings(NamedTuple):
    """The selector's parameters of the same names; None stands for "auto"."""

    alpha: float
    error_control: str
    min_effect: float | None
    max_c: float | None
    prior_probability: np.ndarray


class Findings(NamedTuple):
    """The table, a row for each region, and what was chosen from the data."""

    table: pd.DataFrame
    min_effect: float
    share_involved: float


def judge_regions(
    means: RegionalMeans,
    voxels: VoxelSummary,
    model: LinearModel,
    draws: Rearrangements,
    settings: Settings,
) -> Findings:
    """Judge each region by its `means`, which may allow for displacements."""
    n_regions, weights = means.effects.shape[1], voxels.weights
    with np.errstate(divide="ignore"):
        predictors = np.log([voxels.sizes, voxels.within_variance]).T
    predictors = predictors[:, np.isfinite(predictors).any(axis=0)]
    fit = fit_regions(means.effects, weights, predictors, model, draws)
    fit, penalties = _penalise(fit, voxels, weights, settings.max_c)

    covered = pd.DataFrame(~np.isnan(means.effects)).groupby(model.people).any()
    p_values, p_fwe = find_p_values(fit, covered.sum().to_numpy(), settings.alpha)
    known = ~np.isnan(p_values)
    if not known.any():
        raise ValueError("In no region can the subjects who cover it estimate the contrast.")
    p_fdr = np.full(n_regions, np.nan)
    p_fdr[known] = stats.false_discovery_control(p_values[known])
    passes = (p_fwe if settings.error_control == "fwe" else p_fdr) <= settings.alpha
    spill_over = _find_spill_over(passes & voxels.is_low, voxels, means, weights, model, draws)
    selected = passes & ~spill_over

    min_effect = settings.min_effect
    if min_effect is None:
        min_effect = _SMALL_EFFECT * float(np.median(fit.spread[known])) / _unit_step(model)
    estimates, share = _estimate(fit, known, selected, min_effect, model, settings)
    table = estimates.assign(
        p=p_values,
        p_fwe=p_fwe,
        p_fdr=p_fdr,
        c=penalties,
        share_active=np.where(known, voxels.share_active, np.nan),
        spill_over=spill_over,
        selected=selected,
    )
    return Findings(table, min_effect, share)


def _penalise(
    fit: RegionalFit, voxels: VoxelSummary, weights: np.ndarray, max_c: float | None
) -> tuple[RegionalFit, np.ndarray]:
    """Find the share c of each region's voxels that are independent, and hold it to `max_c`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        within = voxels.within_variance / weights.mean(axis=0)
        penalties = np.minimum(np.nan_to_num(within / fit.spread**2) + 1, voxels.sizes)
        penalties = np.where(np.isnan(fit.spread), np.nan, penalties / voxels.sizes)
    if max_c is None:
        return fit, penalties
    widening = np.sqrt(np.maximum(penalties / max(max_c, 1e-12), 1))
    scores, errors = fit.scores / widening[:, None], fit.standard_error * widening
    return fit._replace(scores=scores, standard_error=errors), np.minimum(penalties, max_c)


def _find_spill_over(
    suspects: np.ndarray,
    voxels: VoxelSummary,
    means: RegionalMeans,
    weights: np.ndarray,
    model: LinearModel,
    draws: Rearrangements,
) -> np.ndarray:
    """Clear the suspects that show their effect away from every higher neighbour too."""
    study = replace(draws, signs=draws.signs[:1], orders=draws.orders[:1])
    spill_over = suspects.copy()
    for region in np.flatnonzero(suspects):
        whole, clear = (
            fit_region(table[:, region], weights[:, region], model, study)[0]
            for table in (means.effects, voxels.clear_means)
        )
        along = clear.scores[0] @ whole.scores[0] / np.linalg.norm(whole.scores[0])
        needed = -special.stdtrit(clear.dof[0], _CLEAR_P) * np.sqrt(clear.variance[0])
        spill_over[region] = not along > needed
    return spill_over


def _unit_step(model: LinearModel) -> float:
    """The change in the tested regressor that an effect size refers to."""
    values = np.unique(model.tested.round(9))
    if model.n_tested > 1:
        return 1.0
    if len(values) == 2:
        return float(np.ptp(values))
    if not model.holds_mean:
        return float(np.sqrt(np.mean(model.tested**2)))
    return float(np.std(model.tested))


def _estimate(
    fit: RegionalFit,
    known: np.ndarray,
    selected: np.ndarray,
    min_effect: float,
    model: LinearModel,
    settings: Settings,
) -> tuple[pd.DataFrame, float]:
    """Return the posterior's columns of the table, and the share of regions involved."""
    scores, errors, dof = fit.scores[known], fit.standard_error[known], fit.dof[known]
    noise = describe_shared_noise(
        fit.residuals[:, known], len(model) - model.matrix.shape[1], fit.null_heights[:, known]
    )
    negligible = min_effect / np.maximum(errors, 1e-150)
    prior, alpha = settings.prior_probability[known], settings.alpha
    posterior = find_posterior(scores, dof, noise, prior, negligible, alpha)
    low, high = _keep_clear_of_zero(posterior, scores, dof, selected[known], alpha)
    columns = {
        "effect": errors * posterior.mean,
        "effect_low": errors * low,
        "effect_high": errors * high,
        "log_bayes_factor": posterior.log_bayes_factor,
        "probability": posterior.probability,
        "probability_negligible": posterior.probability_negligible,
    }
    table = pd.DataFrame(columns, index=np.flatnonzero(known)).reindex(range(len(known)))
    return table, posterior.share_involved


def _keep_clear_of_zero(
    posterior: Posterior, scores: np.ndarray, dof: np.ndarray, selected: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where the prior pulls a selected region's interval over 0, end it at the confidence bound."""
    n_tested = scores.shape[1]
    bound = np.linalg.norm(scores, axis=1) - np.sqrt(n_tested * stats.f.isf(alpha, n_tested, dof))
    bound = np.minimum(bound, np.abs(posterior.mean))
    crosses = selected & (posterior.low <= 0) & (posterior.high >= 0)
    return (
        np.where(crosses & (posterior.mean > 0), bound, posterior.low),
        np.where(crosses & (posterior.mean < 0), -bound, posterior.high),
    )
