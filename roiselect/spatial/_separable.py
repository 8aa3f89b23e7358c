"""Linear maps of volumes that act on each axis in turn: three small matrix products."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np


def apply_separable(matrices: Sequence[np.ndarray], volumes: np.ndarray) -> np.ndarray:
    """Multiply the last three axes of `volumes` by one matrix each."""
    along_x, along_y, along_z = matrices
    batch = volumes.shape[:-3]
    if along_z.shape == (1, 1):  # A plane, such as a flattened cortex.
        return ((along_z[0, 0] * along_x) @ volumes[..., 0] @ along_y.T)[..., None]
    # The last axis makes the slowest product, so it is done while the array is smallest.
    grows = along_z.shape[0] > along_z.shape[1]
    if grows:
        volumes = along_y @ _along_last(along_z, volumes)
    rows = along_x @ volumes.reshape(*batch, volumes.shape[-3], -1)
    volumes = rows.reshape(*batch, -1, *volumes.shape[-2:])
    return volumes if grows else _along_last(along_z, along_y @ volumes)


def _along_last(matrix: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    rows = volumes.reshape(-1, volumes.shape[-1]) @ matrix.T
    return rows.reshape(*volumes.shape[:-1], -1)


def gaussian_matrix(targets: np.ndarray, sources: np.ndarray, width: float) -> np.ndarray:
    """Return the unscaled Gaussian kernel between two sets of positions on an axis."""
    kernel = np.exp(-0.5 * (np.subtract.outer(targets, sources) / width) ** 2)
    # Products of the far tails would be subnormal in float32, which is very slow.
    return np.where(kernel > 1e-5, kernel, 0)


def blur(volumes: np.ndarray, width: float) -> np.ndarray:
    """Smooth by a Gaussian of standard deviation `width` voxels; beyond the edges is 0."""
    return apply_separable([_blur_matrix(size, width) for size in volumes.shape[-3:]], volumes)


@lru_cache(maxsize=64)
def _blur_matrix(size: int, width: float) -> np.ndarray:
    kernel = gaussian_matrix(np.arange(size), np.arange(size), width)
    return (kernel / kernel.sum(axis=1).max()).astype(np.float32)
