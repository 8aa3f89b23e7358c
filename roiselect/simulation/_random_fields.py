"""Smooth Gaussian random fields on a grid, and the warps that they define."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


class FieldSampler:
    """Draw stationary fields of unit variance: white noise under a Gaussian kernel.

    `width` is the kernel's standard deviation in voxels; 0 gives white noise.
    """

    def __init__(self, shape: tuple[int, ...], width: float) -> None:
        self.shape = shape
        self.roots = [_correlation_root(size, width) for size in shape] if width else []

    def draw(self, rng: np.random.RandomState) -> NDArray:
        field = rng.standard_normal([len(root) for root in self.roots] or self.shape)
        for root in self.roots:
            field = np.tensordot(field, root, axes=(0, 0))
        return field


def _correlation_root(size: int, width: float) -> NDArray:
    """Return R such that RᵀR is the correlation along one axis."""
    if width >= 2:
        # Kernels one width apart give that correlation to 1e-4, from far fewer draws.
        centres = np.arange(-3 * width, size + 4 * width, width)
        kernels = np.exp(-(np.subtract.outer(centres, np.arange(size)) ** 2) / (2 * width**2))
        return kernels / np.linalg.norm(kernels, axis=0)
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    values, vectors = np.linalg.eigh(np.exp(-(lags**2) / (4 * width**2)))
    # The symmetric root is unique, so a seed gives the same field with every LAPACK.
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def draw_warped(
    template: NDArray,
    mask: NDArray,
    n_subjects: int,
    std: float,
    width: float,
    rng: np.random.RandomState,
) -> tuple[NDArray, NDArray]:
    """Return each subject's warped template and displacements in the mask. Units are voxels."""
    sampler = FieldSampler(mask.shape, width)
    voxels = np.argwhere(mask)
    signals = np.empty((n_subjects, len(voxels)))
    fields = np.zeros((n_subjects, len(voxels), 3), dtype=np.float32)
    for signal, field in zip(signals, fields, strict=True):
        for axis in np.flatnonzero(np.array(mask.shape) > 1):
            field[:, axis] = std * sampler.draw(rng)[mask]
        signal[:] = ndimage.map_coordinates(template, (voxels + field).T, order=1, mode="nearest")
    return signals, fields
