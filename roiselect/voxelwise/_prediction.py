"""What a fitted model says of subjects: their means, their true effects, their density."""

import numpy as np
from scipy import linalg, special


def undetermined_directions(
    design: np.ndarray, effects: np.ndarray, voxels: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group ``voxels`` by their subjects, each group with the null space of those design rows."""
    if not len(voxels):
        return []
    patterns, groups = np.unique(~np.isnan(effects[:, voxels].T), axis=0, return_inverse=True)
    scale = np.linalg.norm(design, axis=0)
    by_group = np.split(voxels[np.argsort(groups)], np.cumsum(np.bincount(groups))[:-1])
    return [
        (members, linalg.null_space(design * seen[:, None] / scale, rcond=1e-9) / scale[:, None])
        for members, seen in zip(by_group, patterns, strict=True)
    ]


def fitted_means(
    rows: np.ndarray, coefficients: np.ndarray, undetermined: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return (n_subjects, n_voxels) means; NaN where, say, a subject's group never had a voxel."""
    means = rows @ coefficients
    for voxels, directions in undetermined:
        means[np.ix_(np.abs(rows @ directions).max(axis=1, initial=0) > 1e-7, voxels)] = np.nan
    return means


def gaussian_posterior_mean(
    effects: np.ndarray, variances: np.ndarray, means: np.ndarray, between_variance: np.ndarray
) -> np.ndarray:
    """Shrink effects towards their means; they stay as they are where there is no fit."""
    shrunken = effects + variances / (between_variance + variances) * (means - effects)
    return np.where(np.isnan(shrunken), effects, shrunken)


def gaussian_log_density(
    effects: np.ndarray, means: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Return each value's log density; NaN where it is missing or has no spread."""
    variance = np.where(variance > 0, variance, np.nan)
    return -0.5 * (np.log(2 * np.pi * variance) + (effects - means) ** 2 / variance)


def discrete_posterior(
    effects: np.ndarray, variances: np.ndarray, atoms: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's posterior mean and log density under a discrete distribution."""
    means, log_densities = np.empty((2, *effects.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_masses = np.log(masses)
        for i, (values, variance) in enumerate(zip(effects, variances, strict=True)):
            joint = log_masses + gaussian_log_density(values, atoms, variance)
            log_densities[i] = special.logsumexp(joint, axis=0)
            means[i] = np.sum(atoms * np.exp(joint - log_densities[i]), axis=0)
    fitted = masses.any(axis=0)
    return np.where(fitted, means, effects), np.where(fitted, log_densities, np.nan)
