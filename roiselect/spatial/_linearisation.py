"""One subject's likelihood as a quadratic in the field, summed over small cells of voxels."""

import numpy as np

from roiselect.spatial._basis import FieldBasis
from roiselect.spatial._features import Features
from roiselect.spatial._grid import Grid
from roiselect.spatial._interpolation import compiled, displace, locate, read

CELL_SIZE = 0.75  # in kernel widths
N_LAGS = 4
N_PAIRS = 6000  # voxels at which correlations are measured

# The rows of a linearisation: the force, the same for pure noise, and xx, yy, zz, xy, xz, yz.
FORCE, PROBE, CURVATURE = slice(0, 3), slice(3, 6), slice(6, 12)


class Level:
    """A grid with all that is needed to match maps on it at one smoothness."""

    def __init__(self, grid: Grid, smoothness: float) -> None:
        self.grid = grid
        self.basis = FieldBasis(grid, smoothness)
        factors = np.floor(CELL_SIZE * smoothness / grid.spacing + 0.501).clip(1).astype(int)
        self.cell_grid, blocks = grid.pooled(np.where(grid.extent > 0, factors, 1))
        self.cell_basis = FieldBasis(self.cell_grid, smoothness)
        self.cells = self.cell_grid.flat[blocks].astype(np.uint32)
        self.pairs = _neighbours(grid)

    def places(self, weights: np.ndarray) -> np.ndarray:
        """Where a subject's voxels land, given its field's `weights` (3, *basis.shape) in mm."""
        return displace(self.grid, self.basis.forward(weights))

    def tabulate(self, template: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Stack a template, its slopes per mm and the precision factor, for `linearise`."""
        table = np.zeros((5, *template.shape), dtype=np.float32)
        table[0], table[4] = template, factor
        # Central differences: the slope of the trilinear surface jumps at every voxel.
        for axis in np.flatnonzero(self.grid.extent):
            rows, slopes = (np.moveaxis(volume, axis, 0) for volume in (template, table[1 + axis]))
            np.subtract(rows[2:], rows[:-2], out=slopes[1:-1])
            slopes *= np.float32(0.5 / self.grid.spacing[axis])
        return table

    def linearise(
        self, table: np.ndarray, weights: np.ndarray, features: Features, seed: int
    ) -> np.ndarray:
        """Return the 12 rows of a linearisation on the cells, tempered for correlated noise."""
        n_voxels = len(self.cells)
        coins = np.frombuffer(np.random.default_rng(seed).bytes(n_voxels), dtype=np.int8)
        sums = np.zeros((self.cell_grid.mask.size, 12), dtype=np.float32)
        scores = _accumulate(table, self.places(weights), *features, coins, self.cells, sums)
        redundancy = _redundancy(scores, self.pairs)
        scales = np.full((12, 1), 1 / redundancy, dtype=np.float32)
        scales[PROBE] = redundancy**-0.5
        return np.multiply(sums.T, scales, order="C").reshape(12, *self.cell_grid.shape)


@compiled
def _accumulate(
    table: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    precisions: np.ndarray,
    coins: np.ndarray,
    cells: np.ndarray,
    sums: np.ndarray,
) -> np.ndarray:
    """Fill `sums`; return each voxel's standardised residual and slopes, and a row of zeros."""
    flat, shape, size = table.reshape(-1), table.shape[1:], table[0].size
    scores = np.zeros((len(places) + 1, 4), dtype=np.float32)
    for v in range(len(places)):
        at = locate(places[v, 0], places[v, 1], places[v, 2], shape)
        root = np.sqrt(precisions[v] * read(flat, 4 * size, at))
        residual = root * (values[v] - read(flat, 0, at))
        x = root * read(flat, size, at)
        y = root * read(flat, 2 * size, at)
        z = root * read(flat, 3 * size, at)
        scores[v, 0], scores[v, 1], scores[v, 2], scores[v, 3] = residual, x, y, z
        sign, cell = np.float32(2 * (coins[v] & 1) - 1), cells[v]
        terms = (residual * x, residual * y, residual * z, sign * x, sign * y, sign * z)
        products = (x * x, y * y, z * z, x * y, x * z, y * z)
        for k in range(6):
            sums[cell, k] += terms[k]
            sums[cell, 6 + k] += products[k]
    return scores


@compiled
def _redundancy(scores: np.ndarray, pairs: np.ndarray) -> float:
    """How many times more the force varies than it would with independent voxels.

    That is the sum over lags of the residuals' correlation times the slopes', axis by axis.
    """
    moments = np.zeros((2, pairs.shape[1]))
    for v in range(len(pairs)):
        a = pairs[v, 0]
        for lag in range(pairs.shape[1]):
            b = pairs[v, lag]
            moments[0, lag] += scores[a, 0] * scores[b, 0]
            moments[1, lag] += (
                scores[a, 1] * scores[b, 1]
                + scores[a, 2] * scores[b, 2]
                + scores[a, 3] * scores[b, 3]
            )
    redundancy, scale = 1.0, max(moments[0, 0] * moments[1, 0], 1e-30)
    for axis in range(3):
        along = 1.0
        for lag in range(1 + axis * N_LAGS, 1 + (axis + 1) * N_LAGS):
            along += 2 * moments[0, lag] * moments[1, lag] / scale
        redundancy *= max(along, 1.0)
    return redundancy


def _neighbours(grid: Grid) -> np.ndarray:
    """For a sample of voxels: their number, then their neighbours' (n_voxels where none is)."""
    n_voxels = len(grid.flat)
    chosen = np.sort(np.random.default_rng(0).permutation(n_voxels)[:N_PAIRS])
    numbers = np.full(np.add(grid.shape, N_LAGS), n_voxels, dtype=np.uint32)
    numbers[tuple(grid.voxels.T)] = np.arange(n_voxels)
    steps = [lag * step for step in np.eye(3, dtype=int) for lag in range(1, N_LAGS + 1)]
    return np.column_stack([numbers[tuple((grid.voxels[chosen] + s).T)] for s in [0, *steps]])
