"""A search for better matches. No local move frees a subject that is matched to the wrong peak."""

import numpy as np

from roiselect.spatial._sampling._fields import Fields, Hamiltonian
from roiselect.spatial._sampling._likelihood import FieldLikelihood
from roiselect.spatial._sampling._metric import make_metric
from roiselect.spatial._separable import blur

# How far the peaks are blurred, in units of σ_S, and the temperatures of the likelihood there.
STAGES = ((1.5, [3, 3, 3]), (1.0, [3, 3, 3]), (0, np.geomspace(30, 1, 18)))
COOLING = (1, 1, 0.3, 0.1, 0.05, 0.05, 0.05, 0.05)
FAINT = 0.05  # blurred peaks below this share of the highest are dropped
TUNING = 0.5


def worst_matched(standardised: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` subjects whose residuals (n_subjects, *bounds) look most like peaks."""
    misfits = np.sum(blur(standardised, 1.0) ** 4, axis=(1, 2, 3))
    return np.argsort(misfits)[-count:]


def rematch(
    likelihood: FieldLikelihood,
    weights: np.ndarray,
    std: float,
    subjects: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Anneal a field from the prior for each entry of `subjects`; keep each one's best in place."""
    distinct = np.unique(subjects)
    fields = np.vstack([weights[distinct], _anneal(likelihood, std, subjects, rng)])
    owners = np.concatenate([distinct, subjects])
    costs = _costs_at_modes(likelihood.select(owners), fields, std, rng)
    for subject in distinct:
        weights[subject] = fields[np.where(owners == subject, costs, np.inf).argmin()]


def _anneal(
    likelihood: FieldLikelihood, std: float, subjects: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    geometry, mover = likelihood.geometry, Hamiltonian(len(subjects))
    weights = rng.normal(0, std, (len(subjects), geometry.n_weights))
    for width, temperatures in STAGES:
        peaks = likelihood.peaks
        if width:
            peaks = blur(peaks, width * std / geometry.grid.voxel_size)
            peaks *= np.abs(peaks) > FAINT * np.abs(peaks).max()
        stage = likelihood.select(subjects, peaks)
        # The fields will move far, so they share one metric and no row is skipped.
        metric = make_metric(geometry, stage.curvature(weights).mean(axis=0, keepdims=True), std)
        for temperature in temperatures:
            # The prior is narrowed by as much as it is heated.
            fields = Fields(weights, std / temperature**0.5, stage, rng, temperature)
            mover.move(fields, metric._replace(rows=None), TUNING)
    return weights


def _costs_at_modes(
    likelihood: FieldLikelihood, weights: np.ndarray, std: float, rng: np.random.Generator
) -> np.ndarray:
    """Cool a copy of each field: the density of a draw is too noisy to rank modes by."""
    weights, mover = weights.copy(), Hamiltonian(len(weights))
    metric = make_metric(likelihood.geometry, likelihood.curvature(weights), std)
    for temperature in COOLING:
        fields = Fields(weights, std, likelihood, rng, temperature)
        mover.move(fields, metric, TUNING)
    return fields.energies + np.sum(weights**2, axis=1) / (2 * std**2)
