"""A Gaussian for the noise and a Gamma for the signal of each sign, fitted by EM."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

# Lengths below are in first estimates of the noise's standard deviation.
_BIN_WIDTH = 0.02
# Values beyond this are signal whatever the fit, and a few of them would flatten a Gamma.
_CERTAIN = 30.0
_START_OF_SIGNAL = 2.5  # in units of the noise, which is rare beyond it
# Without floors, a component can shrink onto a few equal values, where the likelihood has no bound.
_NARROWEST_NOISE = 0.1
_NARROWEST_SIGNAL = 0.5  # in those units; a Gamma must not collapse onto tied values
# Signal is an effect plus noise, so its density must vanish at 0.
_SMALLEST_SHAPE = 2.0
_QUARTILE = special.ndtri(0.75)


class Mixture(NamedTuple):
    """Weights of noise, positive and negative signal; the Gaussian; the two Gammas."""

    weights: np.ndarray
    mean: float
    std: float
    shapes: np.ndarray
    scales: np.ndarray


def fit_mixture(
    values: np.ndarray, noise_std: float | None, max_iter: int, tol: float
) -> tuple[Mixture, np.ndarray, int]:
    """Fit the mixture to values that are neither 0 nor NaN.

    Returns it, each value's probability of being signal, and the number of iterations, which is
    ``max_iter + 1`` if the mean log likelihood was still gaining more than ``tol``.
    """
    middle = len(values) // 2
    unit = noise_std or float(np.partition(np.abs(values), middle)[middle]) / _QUARTILE
    fitted = np.abs(values) < _CERTAIN * unit
    if not fitted.any():
        raise ValueError(
            f"Every value is over {_CERTAIN:g} times noise_std={noise_std}. Give noise_std in the "
            "units of the map, or None to estimate it."
        )
    scaled = values[fitted] / unit
    mixture, n_iter = _best_model(scaled, noise_std is None, max_iter, tol)
    probability = np.ones(len(values))
    probability[fitted] = 1 - _memberships(mixture, scaled)[0][0]
    certain = [0, np.sum(values[~fitted] > 0), np.sum(values[~fitted] < 0)]
    weights = (mixture.weights * len(scaled) + certain) / len(values)
    scales = np.where(mixture.weights[1:] > 0, mixture.scales * unit, np.nan)
    in_units = Mixture(weights, mixture.mean * unit, mixture.std * unit, mixture.shapes, scales)
    return in_units, probability, n_iter


def _best_model(
    values: np.ndarray, free_std: bool, max_iter: int, tol: float
) -> tuple[Mixture, int]:
    """Keep only the Gammas that BIC supports: one with no signal to describe takes up noise."""
    points, shares = _bin(values)
    signal = special.expit(4 * (np.abs(points) - _START_OF_SIGNAL))
    fits = []
    for used in product((0, 1), repeat=2):
        gammas = signal * np.array([used[0] * (points > 0), used[1] * (points < 0)])
        start = np.vstack([1 - gammas.sum(axis=0), gammas])
        mixture, n_iter = _expectation_maximisation(points, shares, start, free_std, max_iter, tol)
        log_likelihood = len(values) * shares @ _memberships(mixture, points)[1]
        fits.append((3 * sum(used) * np.log(len(values)) - 2 * log_likelihood, mixture, n_iter))
    return min(fits, key=lambda fit: fit[0])[1:]


def _bin(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and shares of narrow bins, so that an iteration costs the same for any n."""
    index = (np.floor(values / _BIN_WIDTH) + np.ceil(_CERTAIN / _BIN_WIDTH) + 1).astype(np.intp)
    counts = np.bincount(index)
    used = counts > 0
    return np.bincount(index, values)[used] / counts[used], counts[used] / len(values)


def _expectation_maximisation(
    points: np.ndarray,
    shares: np.ndarray,
    memberships: np.ndarray,
    free_std: bool,
    max_iter: int,
    tol: float,
) -> tuple[Mixture, int]:
    previous = -np.inf
    for iteration in range(1, max_iter + 1):
        mixture = _maximise(points, memberships * shares, free_std)
        memberships, log_density = _memberships(mixture, points)
        current = shares @ log_density
        if abs(current - previous) < tol:
            return mixture, iteration
        previous = current
    return mixture, max_iter + 1


def _memberships(mixture: Mixture, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability of each component, (3, n_points), and the log density."""
    side = (points < 0).astype(np.intp)
    size = np.maximum(np.abs(points), np.finfo(float).tiny)
    with np.errstate(divide="ignore"):
        log_weights = np.log(mixture.weights)
    noise = log_weights[0] - np.log(np.sqrt(2 * np.pi) * mixture.std)
    noise = noise - ((points - mixture.mean) / mixture.std) ** 2 / 2
    shapes, scales = mixture.shapes, mixture.scales
    constants = log_weights[1:] - special.gammaln(shapes) - shapes * np.log(scales)
    signal = constants[side] + (shapes[side] - 1) * np.log(size) - size / scales[side]
    total = np.logaddexp(noise, signal)
    active = np.exp(signal - total)
    return np.array([np.exp(noise - total), active * (1 - side), active * side]), total


def _maximise(points: np.ndarray, masses: np.ndarray, free_std: bool) -> Mixture:
    weights = masses.sum(axis=1)
    within = masses / np.maximum(weights, np.finfo(float).tiny)[:, np.newaxis]
    mean = within[0] @ points
    std = max(np.sqrt(within[0] @ (points - mean) ** 2), _NARROWEST_NOISE) if free_std else 1.0
    size = np.maximum(np.abs(points), np.finfo(float).tiny)
    centres = np.where(weights[1:] > 0, within[1:] @ size, 1.0)
    shapes = _gamma_shape(np.log(centres) - within[1:] @ np.log(size))
    shapes = np.maximum(np.minimum(shapes, (centres / _NARROWEST_SIGNAL) ** 2), _SMALLEST_SHAPE)
    return Mixture(weights, float(mean), float(std), shapes, centres / shapes)


def _gamma_shape(gap: np.ndarray) -> np.ndarray:
    """Solve log(shape) - digamma(shape) = gap, the log of the mean less the mean of the logs."""
    gap = np.maximum(gap, 1e-8)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    # The start is within 1.5%, so two Newton steps are plenty.
    for _ in range(2):
        slope = 1 / shape - special.zeta(2, shape)
        shape = shape - (np.log(shape) - special.digamma(shape) - gap) / slope
    return shape
