"""The density of a new subject's map, with each voxel hidden from the field that predicts it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from roiselect.spatial._grid import Grid
from roiselect.spatial._matching import place_subjects
from roiselect.spatial._warps import read_at

SLAB, GUARD = 9.0, 4.0  # mm
N_PASSES = 3


def predict_held_out(
    effects: np.ndarray,
    variances: np.ndarray | None,
    template: np.ndarray,
    grid: Grid,
    model: dict[str, Any],
    n_jobs: int | None,
) -> np.ndarray:
    """Warp the template to each subject, slab by slab, by fields fitted outside the slab."""
    if not model["std"]:
        return np.broadcast_to(template, effects.shape)
    predictions = np.empty_like(effects)
    for tested, hidden in _slabs(grid):
        places = place_subjects(np.where(hidden, np.nan, effects), variances, grid, model, n_jobs)
        for prediction, subject in zip(predictions, places, strict=True):
            prediction[tested] = read_at(grid, template, subject[tested])
    # The same voxels must count under every setting.
    predictions = np.where(np.isnan(predictions), template, predictions)
    return np.where(np.isnan(template), np.nan, predictions)


def _slabs(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the voxels to predict, and those with a guard against their smooth noise."""
    axis = np.argmax(grid.extent)
    thickness, guard = (max(round(size / grid.spacing[axis]), 1) for size in (SLAB, GUARD))
    for first in range(0, N_PASSES * thickness, thickness):
        phase = (grid.voxels[:, axis] - first + guard) % (N_PASSES * thickness)
        yield (phase >= guard) & (phase < guard + thickness), phase < thickness + 2 * guard


def mean_log_density(residuals: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
    """Each subject's Gaussian log density, averaged over the voxels that are not NaN."""
    return -0.5 * np.nanmean(np.log(2 * np.pi * variances) + residuals**2 / variances, axis=1)
