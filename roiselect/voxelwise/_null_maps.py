"""Maps of heights under rearranged designs; the observed map is the first of them."""

from collections.abc import Iterator

import numpy as np

from roiselect.inference import Rearrangements
from roiselect.voxelwise._fit import Model, as_student_t, fit_voxels
from roiselect.voxelwise._gaussian import fit_gaussian
from roiselect.voxelwise._screening import least_squares_t, mixed_statistic, place_nodes
from roiselect.voxelwise._student import CommonScale


class NullMaps:
    """The Freedman-Lane procedure on the tested voxels.

    A mixed model is first approximated in every voxel, then fitted exactly where the height
    passes a cutoff. The observed design gets the same treatment as every other, so the
    approximation cannot affect the error rate.
    """

    def __init__(
        self,
        effects: np.ndarray,
        variances: np.ndarray | None,
        design: np.ndarray,
        dof: np.ndarray,
        model: Model,
        draws: Rearrangements,
    ) -> None:
        """Takes ownership of ``effects`` and ``variances``, and overwrites them."""
        self.model, self.draws, self.dof = model, draws, dof
        self.scale = CommonScale.of(dof)
        self.n_subjects = len(effects) - np.count_nonzero(np.isnan(effects), axis=0)
        self.design = _orthonormalise(design, draws.permutes)
        self.residuals, self.variances = effects, variances
        nuisance = self.design[:, :-1]
        if nuisance.size or variances is not None:
            null = fit_gaussian(effects, variances, nuisance, restricted=True)
            for row, regressors in zip(self.residuals, nuisance, strict=True):
                row -= regressors @ null.coefficients
        if variances is None:
            self.residuals /= np.fmax.reduce(np.abs(self.residuals))
            # Random draws blur p-values far more than single precision does.
            self.residuals = self.residuals.astype(float if draws.exhaustive else np.float32)
        else:
            nodes = place_nodes(variances, null.between_variance, dof)
            # In units of the top node, products of variances stay in range.
            self.residuals /= np.sqrt(nodes[0])
            variances /= nodes[0]
            self.nodes = nodes / nodes[0]

    def heights(self, draws: slice, cutoff: float, two_sided: bool) -> Iterator[np.ndarray]:
        """Yield each draw's map, exact beyond ``cutoff``."""
        designs = self.draws.apply(self.design, draws)
        for design, screened in zip(designs, self._screen(designs), strict=True):
            t = screened.astype(float)
            if self.variances is not None:
                # A t is never below its height, so this takes in every height past the cutoff.
                voxels = np.flatnonzero((np.abs(t) if two_sided else t) >= cutoff)
                data = self.residuals[:, voxels], self.variances[:, voxels]
                t[voxels] = fit_voxels(*data, design, self.model).t
            yield self.scale.convert(t)

    def rounding(self, heights: np.ndarray, cutoff: float) -> np.ndarray:
        """Bound the relative error of heights, for the sake of draws that should tie."""
        if self.variances is not None:
            return np.where(heights >= cutoff, 1e-7, 1e-4)
        # A large t is the ratio of a sum of squares to a small difference of two.
        error = 50 * np.finfo(self.residuals.dtype).eps * (1 + heights**2 / self.scale.dof)
        return np.clip(error, 1e-10, 0.5)

    def _screen(self, designs: np.ndarray) -> np.ndarray:
        by_column = np.ascontiguousarray(designs.transpose(2, 0, 1), dtype=self.residuals.dtype)
        n_voxels = len(self.dof)
        dtype = self.residuals.dtype if self.variances is None else np.float32
        maps = np.empty((len(designs), n_voxels), dtype=dtype)
        # Tiles keep the products of a batch of draws in the processor's cache.
        width = (131072 if self.variances is None else 65536) // max(len(designs), 32)
        for start in range(0, n_voxels, width):
            tile = slice(start, start + width)
            if self.variances is None:
                # Least squares has one t, whatever the method and the statistic.
                least_squares_t(self.residuals[:, tile], by_column, self.dof[tile], maps, start)
            else:
                maps[:, tile] = self._mixed_t(by_column, self.variances, tile)
        return maps

    def _mixed_t(self, designs: np.ndarray, variances: np.ndarray, tile: slice) -> np.ndarray:
        arrays = (self.residuals, variances, self.nodes)
        residuals, variances, nodes = (array[:, tile].copy() for array in arrays)
        restricted = self.model.method != "ml"
        by_ratio = self.model.statistic == "likelihood_ratio"
        stat = mixed_statistic(residuals, variances, nodes, designs, restricted, by_ratio)
        return as_student_t(stat, self.n_subjects[tile], self.dof[tile], self.model)


def _orthonormalise(design: np.ndarray, has_mean: bool) -> np.ndarray:
    """Change basis, keeping the test. The mean comes first, where no permutation changes it."""
    basis, triangle = np.linalg.qr(design)
    basis *= np.sign(np.diag(triangle))
    if has_mean:
        nuisance = basis[:, :-1]
        others = np.linalg.svd(nuisance - nuisance.mean(axis=0), full_matrices=False)[0][:, :-1]
        basis[:, 0], basis[:, 1:-1] = len(design) ** -0.5, others
    return basis
