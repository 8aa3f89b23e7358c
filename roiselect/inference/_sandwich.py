"""Weighted least squares with standard errors that hold whatever the rows' true variances."""

from typing import NamedTuple

import numpy as np

from roiselect.inference._linear import orthonormalise

_ALONE = 1e-9  # a row this close to a leverage of 1 has no residual
_ROUNDING = 1e-14  # of a difference between two sums of squares


class Sandwich(NamedTuple):
    """One fit for each draw. ``scores / sqrt(variance)`` is t; its mean square over columns, F."""

    scores: np.ndarray  # (n_draws, n_tested): the coefficients of orthonormal tested columns
    variance: np.ndarray  # of a score, by HC2; NaN where it cannot be estimated
    dof: np.ndarray  # Bell and McCaffrey's
    norm: np.ndarray  # the last score over the last coefficient


def fit_sandwich(
    values: np.ndarray, columns: np.ndarray, n_tested: int, signs: np.ndarray | None = None
) -> Sandwich:
    """Fit `values` (n_draws, n_rows) by `columns` (n_columns, n_draws, n_rows), the tested last.

    Both are already multiplied by the roots of the weights; either may have one draw for all.
    If both have, `signs` (n_draws, n_rows) may make the draws by flipping the values.
    For one sample with equal weights this is the t test, and for two the statistic is Welch's.
    """
    basis, norms = orthonormalise(columns)
    basis = np.ascontiguousarray(basis.swapaxes(0, 1))
    squares = basis**2
    leverage, influence = squares.sum(axis=1), squares[:, -n_tested:].mean(axis=1)
    alone = leverage > 1 - _ALONE
    gains = influence / np.where(alone, np.inf, 1 - leverage)
    # With G = diag(gains) and the hat matrix H, this is the trace of (G (I - H))².
    projected = (basis * gains[:, None]) @ basis.swapaxes(1, 2)
    spread = np.vecdot(gains**2, 1 - 2 * leverage) + np.sum(projected**2, axis=(1, 2))
    usable = (norms[-n_tested:] > 0).all(axis=0) & ~(alone & (influence > _ALONE)).any(axis=1)
    if signs is None:
        scores = np.vecdot(basis, values[:, None])
        variance = np.vecdot(gains, (values - (scores[:, None] @ basis)[:, 0]) ** 2)
    else:
        # Every sum that depends on the signs is linear in them.
        rows = np.vstack([basis[0], 2 * gains * basis[0] - projected[0] @ basis[0]])
        scores, others = np.hsplit(signs @ (rows * values).T, 2)
        total = np.vecdot(gains, values**2)
        variance = np.maximum(total - np.vecdot(scores, others), _ROUNDING * total)
    variance = np.where(usable, variance, np.nan)
    dof = np.maximum(1 / np.where(usable & (spread > 0), spread, np.nan), 1)
    dof, norm = np.broadcast_arrays(dof, norms[-1], variance)[:2]
    return Sandwich(scores[:, -n_tested:], variance, dof, norm)
