"""The penalty c on the likelihood ratio: its effect, and its calibration on null draws."""

import numpy as np

from roiselect._resampling import count_step_down, step_down_p


def penalize(log_ratio: np.ndarray, log_odds: np.ndarray, c: float | np.ndarray) -> np.ndarray:
    """Take a share 1 - c of the log likelihood ratio off the posterior log odds."""
    return c * log_ratio + (log_odds - log_ratio)


def critical_penalties(log_ratio: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """The c above which a region is selected; huge where the likelihood ratio is no help."""
    return (log_ratio - log_odds) / np.maximum(log_ratio, 1e-12)


def calibrate(critical: np.ndarray, favoured: np.ndarray, alpha: float) -> tuple[float, np.ndarray]:
    """Return the largest c that holds the family-wise error at `alpha`, and the p-values.

    `critical` is (n_draws, n_regions), the observed study first. A region `favoured` by its prior
    may be selected even at c = 0 in many draws. No c controls that, and it would block every
    other region, so it is left out of the family, with a p-value of NaN.
    """
    forced = favoured & ((critical <= 0).mean(axis=0) * favoured.sum() > alpha)
    p_values = np.full(len(forced), np.nan)
    if forced.all():
        return 0.0, p_values
    family = critical[:, ~forced]
    counts = count_step_down(-family[0], -family)
    p_values[~forced] = step_down_p(-family[0], counts, len(family))
    retained = p_values[~forced] > alpha
    if not retained.any():
        retained = family[0] == family[0].max()
    n_allowed = np.count_nonzero(np.arange(1, len(family) + 1) / len(family) <= alpha)
    limit = np.sort(family[:, retained].min(axis=1))[n_allowed]
    # The limit may be a retained region's own critical value: stay below it despite rounding.
    return max(0.0, float(limit) * (1 - 1e-9)), p_values
