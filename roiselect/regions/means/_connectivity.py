"""How the regions' effects vary together between subjects."""

import numpy as np
from sklearn.covariance import ledoit_wolf

from roiselect.inference import LinearModel, fit_columns

_LEAST_SHARE = 0.25  # of a mean's variance that is between subjects: its noise is known roughly
_LEAST_EIGENVALUE = 0.05  # of the correlations, which keeps their inverse finite


def estimate_connectivity(
    means: np.ndarray, noise: np.ndarray, model: LinearModel
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance and the partial correlations of what the design leaves of `means`.

    `noise` is the first-level variance of each region's mean. Regions without spread get NaN.
    """
    basis = model.orthonormal()
    residuals = np.nan_to_num(means - basis @ fit_columns(means, basis))
    freedom = np.count_nonzero(~np.isnan(means), axis=0) - basis.shape[1]
    variances = np.sum(residuals**2, axis=0) / np.maximum(freedom, 1)
    known = (freedom > 0) & (variances > 0)
    covariance, partial = np.full((2, len(known), len(known)), np.nan)
    if not known.any():
        return covariance, partial
    scaled = residuals[:, known] / np.sqrt(np.mean(residuals[:, known] ** 2, axis=0))
    shares = np.maximum(1 - np.nan_to_num(noise[known]) / variances[known], _LEAST_SHARE)
    correlation = ledoit_wolf(scaled, assume_centered=True)[0] / np.sqrt(np.outer(shares, shares))
    np.fill_diagonal(correlation, 1)
    sizes, axes = np.linalg.eigh(correlation)
    sizes = np.maximum(sizes, _LEAST_EIGENVALUE)
    spreads = np.sqrt(shares * variances[known])
    covariance[np.ix_(known, known)] = _unit_diagonal(axes * sizes @ axes.T) * np.outer(
        spreads, spreads
    )
    partial[np.ix_(known, known)] = 2 * np.eye(len(sizes)) - _unit_diagonal(axes / sizes @ axes.T)
    return covariance, partial


def _unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
