"""The penalty c on the likelihood ratio: its effect, and its calibration on null draws."""

import numpy as np

from roiselect._resampling import count_step_down, step_down_p
from roiselect.regions._likelihood import MEAN_PRIOR_WEIGHT

_LEAST_SHARE_OF_BEST_RATIO = 0.75
_LOWEST_HURDLE = -np.log(MEAN_PRIOR_WEIGHT) / 2  # what a free mean costs a region of one voxel
_SURE_HURDLE = 0.5


def penalize(log_ratio: np.ndarray, log_odds: np.ndarray, c: float | np.ndarray) -> np.ndarray:
    """Take a share 1 - c of the log likelihood ratio off the posterior log odds."""
    return c * log_ratio + (log_odds - log_ratio)


def critical_penalties(log_ratio: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """The c above which a region is selected; huge where the likelihood ratio is no help."""
    return (log_ratio - log_odds) / np.maximum(log_ratio, 1e-12)


def insert_observed(null: np.ndarray, observed: np.ndarray, is_identity: np.ndarray) -> np.ndarray:
    """Give the study's exact values, which select its regions, to the draws that tie with it.

    `null` holds approximate log ratios and log odds, (2, n_draws, n_regions), the study first.
    Many draws tie in a region that few subjects cover, and the error of the approximation must
    not break those ties: a draw within that error of the study counts as one.
    """
    critical, exact = critical_penalties(*null), critical_penalties(*observed)
    margin = np.abs(critical[0] - exact) + 1e-4 * np.abs(exact)
    # A huge effect spoils the study's own approximation, and the margin would take in every draw.
    alike = np.isclose(null[0], null[0, 0], rtol=0.02, atol=1.0)
    ties = is_identity[:, None] | (alike & (np.abs(critical - exact) <= margin))
    return np.where(ties, observed[:, None], null)


def calibrate(
    log_ratio: np.ndarray, log_odds: np.ndarray, extreme: np.ndarray, alpha: float
) -> tuple[float, np.ndarray]:
    """Return the largest c that holds the family-wise error at `alpha`, and the p-values.

    The ratios and odds are (n_draws, n_regions), the observed study first. `extreme` marks the
    regions with a huge effect in some draw, or with a raised prior probability.
    """
    critical = critical_penalties(log_ratio, log_odds)
    family = np.where(extreme, _make_monotonic(critical, log_ratio, log_odds), critical)
    # Where the data say next to nothing, the critical c is a ratio of two rounding errors.
    family = np.maximum(family, critical_penalties(log_ratio, log_ratio - _SURE_HURDLE))
    p_values = step_down_p(-family[0], count_step_down(-family[0], -family), len(family))
    retained = p_values > alpha
    last_step = retained if retained.any() else family[0] == family[0].max()
    n_allowed = np.count_nonzero(np.arange(1, len(family) + 1) / len(family) <= alpha)
    limit = np.sort(family[:, last_step].min(axis=1))[n_allowed]
    limit = critical[0].min(
        initial=limit, where=retained & (log_ratio - log_odds > _SURE_HURDLE)[0]
    )
    # The limit may be a retained region's own critical value: stay below it despite rounding.
    return float(limit) * (1 - 1e-9), p_values


def find_blockers(
    log_ratio: np.ndarray,
    log_odds: np.ndarray,
    extreme: np.ndarray,
    alpha: float,
    p_values: np.ndarray,
) -> np.ndarray:
    """Mark the regions with too many ties to reach `alpha`, if they keep others from reaching it.

    The arguments are those of `calibrate`, and the `p_values` that it returned.
    """
    tied = (log_ratio == log_ratio[0]).mean(axis=0) > alpha
    if tied.all() or not tied.any():
        return np.zeros_like(tied)
    without = calibrate(log_ratio[:, ~tied], log_odds[:, ~tied], extreme[~tied], alpha)[1]
    hidden = p_values[~tied][without <= alpha]
    # A region with no effect at all has many ties too, but comes last in the step-down.
    return tied & (p_values <= hidden.max(initial=0, where=hidden > alpha))


def _make_monotonic(
    critical: np.ndarray, log_ratio: np.ndarray, log_odds: np.ndarray
) -> np.ndarray:
    """Rank a region's draws by likelihood ratio where the critical c would mislead.

    Flips turn a very strong effect into variance, which moves the prior's part of the remainder
    D so much that a half-flipped study outranks the real one. A high prior probability
    likewise favours draws with no effect. Such a region gets one D for all draws, its lowest.
    The rule treats all draws alike, so the test stays exact.
    """
    first_selected = np.take_along_axis(log_ratio, critical.argmin(axis=0)[None], axis=0)[0]
    misleads = first_selected < _LEAST_SHARE_OF_BEST_RATIO * log_ratio.max(axis=0)
    hurdle = (log_ratio - log_odds).max(axis=0)
    # No c holds back a region that its prior selects: it should not set c for the others.
    hurdle[hurdle < _LOWEST_HURDLE] = hurdle.max(initial=_LOWEST_HURDLE)
    return np.where(misleads, critical_penalties(log_ratio, log_ratio - hurdle), critical)
