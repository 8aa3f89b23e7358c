"""The values that land in each region, grouped by template voxel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numba import njit


@dataclass(frozen=True)
class Observations:
    """One region's data. Values ``starts[k]:starts[k + 1]`` land on its voxel ``k``."""

    voxels: np.ndarray  # (n_voxels,), places in the mask
    starts: np.ndarray  # (n_voxels + 1,)
    subjects: np.ndarray  # (n_values,)
    effects: np.ndarray  # (n_values,)
    variances: np.ndarray  # (n_values,), 0 in a study without them
    design: np.ndarray  # (n_subjects, n_columns): nuisance regressors, then the tested one

    @cached_property
    def landings(self) -> np.ndarray:
        """The region's voxel on which each value lands."""
        return np.repeat(np.arange(len(self.voxels), dtype=np.int32), np.diff(self.starts))

    @cached_property
    def mean_square(self) -> float:
        """That of the values less their nuisance fit, which no flip or permutation changes."""
        return float(np.mean(self.fit_nuisance(self.effects, np.ones(len(self.effects)))[1] ** 2))

    def sum_by_voxel(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.landings, values, len(self.voxels))

    def in_units_of(self, unit: float) -> "Observations":
        return replace(self, effects=self.effects / unit, variances=self.variances / unit**2)

    def fit_nuisance(
        self, values: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Regress `values` on the nuisance columns in each voxel: coefficients, residuals."""
        if self.design.shape[1] == 1:
            return np.empty((len(self.voxels), 0)), values
        rows = self.design[self.subjects, :-1]
        weighted = rows.T * weights
        gram = np.array([[self.sum_by_voxel(a * b) for a in weighted] for b in rows.T]).T
        moments = np.array([self.sum_by_voxel(a * values) for a in weighted]).T
        coefficients = np.einsum("kab,kb->ka", np.linalg.pinv(gram, rtol=1e-12), moments)
        return coefficients, values - np.einsum("va,va->v", rows, coefficients[self.landings])


def standardize_design(columns: np.ndarray) -> np.ndarray:
    """Return the matrix that takes [tested, nuisance] rows to the rows of `Observations.design`.

    Those columns are orthogonal, with a mean square of 1, so that the prior means the same in
    any units of a covariate. Entry ``[0, -1]`` takes the tested coefficient back to its units.
    """
    reorder = np.roll(np.eye(columns.shape[1]), -1, axis=1)
    triangle = np.linalg.qr(columns @ reorder, mode="r") / np.sqrt(len(columns))
    return reorder @ np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


def split_by_region(
    effects: np.ndarray,
    variances: np.ndarray | None,
    targets: np.ndarray | None,
    design: np.ndarray,
    region_of_voxel: np.ndarray,
    n_regions: int,
) -> list[Observations]:
    """Deal the values out to regions.

    `targets` (n_subjects, n_voxels) is the template voxel on which each value lands, or None
    for its own. `region_of_voxel` counts from 0, and is -1 outside all regions.
    """
    if targets is None:
        targets = np.broadcast_to(np.arange(effects.shape[1], dtype=np.int32), effects.shape)
    by_region = np.argsort(region_of_voxel, kind="stable")
    bounds = np.searchsorted(region_of_voxel[by_region], np.arange(n_regions + 1))
    starts, sources = _sort_by_landing(~np.isnan(effects), targets, np.argsort(by_region))
    flat_effects = effects.ravel()
    flat_variances = None if variances is None else variances.ravel()
    regions = []
    for first, last in zip(bounds[:-1], bounds[1:], strict=True):
        source = sources[starts[first] : starts[last]]
        regions.append(
            Observations(
                voxels=by_region[first:last],
                starts=starts[first : last + 1] - starts[first],
                subjects=(source // effects.shape[1]).astype(np.int32),
                effects=flat_effects[source],
                variances=np.zeros(len(source))
                if flat_variances is None
                else flat_variances[source],
                design=design,
            )
        )
    return regions


@njit(cache=True, nogil=True)
def _sort_by_landing(
    observed: np.ndarray, targets: np.ndarray, rank: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Counting sort of the observed values' flat indices by the rank of their target."""
    n_subjects, n_voxels = observed.shape
    starts = np.zeros(n_voxels + 1, dtype=np.int64)
    for subject in range(n_subjects):
        for voxel in range(n_voxels):
            starts[rank[targets[subject, voxel]] + 1] += observed[subject, voxel]
    starts = np.cumsum(starts)
    free = starts.copy()
    sources = np.empty(starts[-1], dtype=np.int64)
    for subject in range(n_subjects):
        for voxel in range(n_voxels):
            if observed[subject, voxel]:
                place = rank[targets[subject, voxel]]
                sources[free[place]] = subject * n_voxels + voxel
                free[place] += 1
    return starts, sources
