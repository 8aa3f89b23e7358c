"""Displacement fields as sums of Gaussian kernels on a regular grid of control points."""

import numpy as np

from roiselect.spatial._grid import Grid
from roiselect.spatial._separable import apply_separable, gaussian_matrix

CONTROL_SPACING = 1.5  # in kernel widths; closer points cost more, and match no better


class FieldBasis:
    """The linear map from weights at the control points to values in a grid's box.

    The kernels' squares sum to 1 in every voxel, so independent weights of standard deviation σ_S
    give a field of standard deviation σ_S. A grid and those pooled from it share control points.

    Parameters
    ----------
    grid : Grid
    smoothness : float
        Width of the kernels in mm (ω).
    dtype : numpy dtype, default=float32

    Attributes
    ----------
    shape : tuple of 3 int
        Number of control points along each axis.
    kernels : list of 3 ndarray
        Along each axis, of shape (n_voxels_on_axis, n_control_points_on_axis).
    """

    def __init__(self, grid: Grid, smoothness: float, dtype: type = np.float32) -> None:
        axes = zip(grid.positions(), grid.extent, strict=True)
        kernels = [_axis_kernels(*axis, smoothness) for axis in axes]
        self.kernels: list[np.ndarray] = [kernel.astype(dtype) for kernel in kernels]
        self.shape = tuple(kernel.shape[1] for kernel in self.kernels)
        self._transposed = [np.ascontiguousarray(kernel.T) for kernel in self.kernels]

    def forward(self, weights: np.ndarray) -> np.ndarray:
        """Map (..., *self.shape) to (..., *grid.shape)."""
        return apply_separable(self.kernels, weights)

    def adjoint(self, volumes: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        return apply_separable(self._transposed, volumes)

    def variance(self, variances: np.ndarray) -> np.ndarray:
        """Return the variance of `forward`, for independent weights with these `variances`."""
        return apply_separable([kernel**2 for kernel in self.kernels], variances)

    def diagonal(self, volumes: np.ndarray) -> np.ndarray:
        """Return the diagonal of the map ``w -> adjoint(volumes * forward(w))``."""
        return apply_separable([kernel**2 for kernel in self._transposed], volumes)


def _axis_kernels(positions: np.ndarray, extent: float, smoothness: float) -> np.ndarray:
    step = CONTROL_SPACING * smoothness
    count = int(np.ceil(extent / step - 1e-6)) + 1
    centres = step * (np.arange(count) - (count - 1) / 2)
    # Far out in the margin every kernel is 0, and the field stays as it last was.
    positions = positions.clip(centres[0] - 2 * smoothness, centres[-1] + 2 * smoothness)
    kernels = gaussian_matrix(positions, centres, smoothness)
    return kernels / np.linalg.norm(kernels, axis=1, keepdims=True)
