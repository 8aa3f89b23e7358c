"""The methods paragraph of the region selectors."""

import numpy as np
from sklearn.base import BaseEstimator

from roiselect.reporting._spatial_page import displacement_sentences
from roiselect.reporting._wording import count, draws_phrase, study_sentence, tested_effect

_EVIDENCE = {
    "quadrature": "by adaptive quadrature",
    "chib": "by Chib’s method from a Gibbs sampler",
    "integrated": "by Monte Carlo, with the displacements integrated out rather than held at "
    "those values",
}


def effect_of(selector: BaseEstimator) -> str:
    return tested_effect(selector.contrast, selector._coding_)


def error_control(selector: BaseEstimator) -> str:
    """Say what the fit guarantees, going by its p-values rather than by its parameters."""
    table = selector.regions_
    if table["p_fwe"].isna().all():
        return "This fit does not control the rate of false selections."
    by_means = selector._rule_ == "means"
    is_fdr = by_means and selector.error_control == "fdr"
    rate = "false discovery rate" if is_fdr else "family-wise error rate"
    claim = f"The {rate} is controlled at {selector.alpha:g}"
    if _has_covariates(selector):
        claim += " (approximately, as there are nuisance covariates)"
    uncovered = table["selected"] & ~(table["p_fwe"] <= selector.alpha)
    if uncovered.any() and not by_means:
        names = ", ".join(table.loc[uncovered, "name"])
        return f"{claim}, except for regions that their prior selects even at c = 0: {names}."
    return f"{claim}."


def region_methods(selector: BaseEstimator) -> str:
    opening = [study_sentence(selector), displacement_sentences(selector.spatial_model_)]
    rule = _means_rule if selector._rule_ == "means" else _thesis_rule
    return " ".join(opening + rule(selector))


def _means_rule(selector: BaseEstimator) -> list[str]:
    table, level = selector.regions_, f"{100 * (1 - selector.alpha):g}%"
    correction = "A step-down test of the largest statistic gave family-wise p-values"
    if selector.error_control == "fdr":
        correction = "The Benjamini–Hochberg procedure corrected p-values that were checked"
    sentences = [
        f"In each of {count(table['effect'].notna().sum(), 'region')}, {effect_of(selector)} was "
        "estimated from the subjects’ regional means, with noisy subjects weighed down and a "
        "robust (HC2) variance, moderated across regions where there were enough.",
        f"{correction} on {_draws(selector)}.",
        error_control(selector),
    ]
    if n_spilt := table["spill_over"].sum():
        sentences.append(
            f"Of the significant regions, {n_spilt} lay on the slope of a stronger neighbour’s "
            "signal, with no effect away from it, and were left out as spill-over."
        )
    return sentences + [
        f"Effects, their {level} intervals and the probabilities are posterior, under a prior "
        "learnt from all regions: a point mass at 0 and a mixture of centred normal laws. An "
        f"effect was called negligible if it lay within {selector.min_effect_:.3g} of 0 with a "
        f"probability of at least {level}.",
        f"The shares of active voxels are {level} lower bounds that hold for all regions at once "
        "(all-resolutions inference, calibrated on the same draws).",
    ]


def _thesis_rule(selector: BaseEstimator) -> list[str]:
    table, (shape, scale) = selector.regions_, selector.variance_prior_
    # With no displacements to integrate out, "integrated" samples nothing.
    is_sampled = np.any(table.get("log_bayes_factor_error", 0) > 0)
    evidence = selector.evidence if is_sampled else "quadrature"
    scaled = ", set from the size of the data" if isinstance(selector.variance_prior, str) else ""
    return [
        f"In each of {count(table['effect'].notna().sum(), 'region')}, a hierarchical Gaussian "
        f"model gave the Bayes factor for a non-zero regional value of {effect_of(selector)}, "
        f"computed {_EVIDENCE[evidence]}.",
        "The variances within regions and between subjects had inverse-gamma priors (shape "
        f"{shape:g}, scale {scale:.3g}{scaled}), and {_prior(selector)}.",
        f"The log likelihood ratio in the Bayes factor was weighted by c = {selector.c_:.3g}, "
        f"{_penalty_choice(selector)}.",
        _selection_rule(selector),
        error_control(selector),
        f"The {100 * (1 - selector.alpha):g}% intervals are robust t intervals from the spread "
        "between subjects, not corrected for multiplicity or selection.",
    ]


def _prior(selector: BaseEstimator) -> str:
    low, high = selector.prior_probability_.min(), selector.prior_probability_.max()
    value = f"{low:g}" if low == high else f"between {low:g} and {high:g}"
    return f"a region’s prior probability of being involved was {value}"


def _penalty_choice(selector: BaseEstimator) -> str:
    if hasattr(selector, "cv_results_"):
        results = selector.cv_results_
        goal = "prediction" if selector.scoring in ("prediction", None) else "reproducibility"
        return (
            f"the best of {count(len(results), 'value')} for {goal} in a cross-validation with "
            f"{count(results.filter(like='split').shape[1], 'split')}"
        )
    if selector._draws_ is None:
        return "a value given to the estimator"
    # Only a selector that release 0.1 fitted has one calibrated penalty.
    return f"from a step-down calibration on {_draws(selector)}"


def _draws(selector: BaseEstimator) -> str:
    n_draws, permutes, exhaustive = selector._draws_
    flipped = "residuals" if selector._regressors_.shape[1] > 1 else "subjects"
    kind = "permutations of the subjects" if permutes else f"sign flips of the {flipped}"
    method = " (Freedman–Lane)" if _has_covariates(selector) else ""
    return draws_phrase(n_draws, exhaustive, kind) + method


def _selection_rule(selector: BaseEstimator) -> str:
    left = selector.regions_.query("not selected")
    rule = "Regions with a penalised probability above 0.5 were selected"
    if n_probable := (left["probability"] > 0.5).sum():
        rule += f", except {n_probable} with a family-wise p above {selector.alpha:g}"
    if n_significant := (left["p_fwe"] <= selector.alpha).sum():
        rule += (
            f"; the limit on c left out {count(n_significant, 'region')} with a family-wise p of "
            f"at most {selector.alpha:g}"
        )
    return rule + "."


def _has_covariates(selector: BaseEstimator) -> bool:
    """Tell whether the design has a nuisance regressor other than the intercept."""
    nuisance = selector._regressors_[:, 1:]
    return not np.allclose(nuisance, nuisance[:1])
