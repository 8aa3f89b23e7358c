"""A moderated t or F for each region, and its p-values under flips or permutations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from roiselect.inference import (
    LinearModel,
    Rearrangements,
    Sandwich,
    count_step_down,
    fit_sandwich,
    step_down_p,
)
from roiselect.regions.means._moderation import moderate

_VALUES_AT_ONCE = 2**20  # draws times subjects, which bounds the memory
_TIE = 1e-7  # relative; a draw that repeats the study must not lose to it by rounding


class RegionalFit(NamedTuple):
    """The study's own estimates, a row for each region; NaN where there are none."""

    scores: np.ndarray  # (n_regions, n_tested), in standard errors
    standard_error: np.ndarray  # in the units of the effect
    dof: np.ndarray
    spread: np.ndarray  # the standard deviation of a typical subject's mean
    residuals: np.ndarray  # (n_subjects, n_regions), weighted; 0 where missing
    null_heights: np.ndarray  # (n_draws, n_regions), as from `to_heights`

    @property
    def f(self) -> np.ndarray:
        return np.mean(self.scores**2, axis=1)


def fit_regions(
    means: np.ndarray,
    weights: np.ndarray,
    predictors: np.ndarray,
    model: LinearModel,
    draws: Rearrangements,
) -> RegionalFit:
    """Fit every region in every draw. `predictors` are those of `moderate`."""
    draws = replace(draws, signs=draws.signs.astype(float))  # once, and not for each region
    fits = [fit_region(*region, model, draws) for region in zip(means.T, weights.T, strict=True)]
    scores, variances, dof, norms = (
        np.stack(part, axis=1) for part in zip(*(fit for fit, _ in fits), strict=True)
    )
    residuals = np.column_stack([own for _, own in fits])
    variances, dof = moderate(variances, dof, predictors)
    roots = np.sqrt(variances)
    scores = scores / np.where(roots == 0, np.inf, roots)[..., None]
    counts = np.count_nonzero(~np.isnan(means), axis=0)
    total = np.sum(weights, axis=0, where=~np.isnan(means))
    # Several columns have no one coefficient: their effect is the root mean square of their fit.
    norm = norms[0] if model.n_tested == 1 else np.sqrt(total)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors, spread = roots[0] / norm, roots[0] * np.sqrt(counts / total)
    heights = to_heights(np.mean(scores**2, axis=2), model.n_tested, dof)
    return RegionalFit(scores[0], errors, dof[0], spread, residuals, np.nan_to_num(heights))


def fit_region(
    means: np.ndarray, weights: np.ndarray, model: LinearModel, draws: Rearrangements
) -> tuple[Sandwich, np.ndarray]:
    """Return the Freedman-Lane fits of one region, and the study's weighted residuals."""
    weights = np.where(np.isnan(means), 0, weights)
    roots, basis = np.sqrt(weights), model.orthonormal(weights)
    nuisance, values = basis[:, : -model.n_tested], roots * np.nan_to_num(means)
    rounding = 1e-28 * (values @ values)
    values = values - nuisance @ (values @ nuisance)
    size, parts = max(_VALUES_AT_ONCE // len(model), 1), []
    for batch in (slice(first, first + size) for first in range(0, len(draws), size)):
        if draws.permutes:
            columns = roots * np.moveaxis(draws.apply(model.matrix, batch), 2, 0)
            parts.append(fit_sandwich(values[None], columns, model.n_tested))
        else:
            columns = (roots * model.matrix.T)[:, None]
            parts.append(fit_sandwich(values[None], columns, model.n_tested, draws.signs[batch]))
    fit = Sandwich(*map(np.concatenate, zip(*parts, strict=True)))
    fit = fit._replace(variance=np.maximum(fit.variance, rounding))
    return fit, values - basis @ (values @ basis)


def to_heights(f: np.ndarray, n_tested: int, dof: np.ndarray) -> np.ndarray:
    """Put F statistics of any degrees of freedom on one scale: about that of |z|."""
    return np.sqrt((dof + n_tested / 2 - 1) * np.log1p(n_tested * f / dof))


def find_p_values(
    fit: RegionalFit, n_people: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the uncorrected and the family-wise p-values; NaN where there is no estimate.

    `n_people` cover each region. Where they are too few to reach `alpha`, many draws tie with the
    study and would hide other regions, so the region stays out of the family, as Tarone proposed.
    """
    n_tested, least = fit.scores.shape[1], 2.0 ** (1 - n_people)
    p_values = np.maximum(special.fdtrc(n_tested, fit.dof, fit.f), least)
    p_fwe = np.where(np.isnan(p_values), np.nan, 1.0)
    family = ~np.isnan(p_values) & (least <= alpha)
    if family.any():
        null = fit.null_heights[:, family]
        observed = to_heights(fit.f, n_tested, fit.dof)[family] * (1 - _TIE)
        pooled = 1 - np.searchsorted(np.sort(null, axis=None), observed) / null.size
        p_values[family] = np.maximum(p_values[family], pooled)
        p_fwe[family] = step_down_p(observed, count_step_down(observed, null), len(null))
    return p_values, np.maximum(p_fwe, p_values)
