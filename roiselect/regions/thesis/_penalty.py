"""From the evidence to a table, under a penalty c on the likelihood ratio."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

from roiselect.regions.thesis._analysis import Evidence


def penalised_probabilities(
    estimates: pd.DataFrame, prior_probability: np.ndarray, cs: np.ndarray
) -> np.ndarray:
    """Take a share 1 - c of the log likelihood ratio off the log odds: (n_regions, n_cs)."""
    log_ratio = estimates["log_likelihood_ratio"].where(estimates["effect"].notna()).to_numpy()
    log_odds = estimates["log_bayes_factor"].to_numpy() + logit(prior_probability)
    return expit(np.outer(log_ratio, cs) + (log_odds - log_ratio)[:, None])


def tabulate_evidence(
    evidence: Evidence, prior_probability: np.ndarray, c: float, alpha: float
) -> pd.DataFrame:
    """Return a row for each region, with effects in the units of the maps."""
    estimates, unit = evidence.estimates, evidence.standardizer[0, -1]
    effect = unit * estimates["effect"]
    margin = unit * estimates["standard_error"]
    margin *= stats.t.isf(alpha / 2, estimates["degrees_of_freedom"])
    ratios = ["log_likelihood_ratio", "log_bayes_factor", "log_bayes_factor_error"]
    probability = penalised_probabilities(estimates, prior_probability, np.array([c]))[:, 0]
    return pd.DataFrame(
        {
            "effect": effect,
            "effect_low": effect - margin,
            "effect_high": effect + margin,
            **estimates.filter(ratios).where(effect.notna()),
            "probability": probability,
            "selected": probability > 0.5,
            "c": np.where(effect.notna(), c, np.nan),
            "spill_over": False,
        }
    )
