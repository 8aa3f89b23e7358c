"""How tightly the data hold each direction of the fields: a guide for proposals, never a target."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from roiselect.spatial._sampling._kernels import AXIS_PAIRS
from roiselect.spatial._sampling._likelihood import Geometry
from roiselect.spatial._separable import apply_separable

WEAK = 0.1  # directions with less than this share of the prior's precision are left to the prior
LARGEST = 1e5  # a greater share could not be inverted in single precision
ISOTROPY = 0.02  # an edge turns as it moves, so it also resists a little along itself


class Metric(NamedTuple):
    """The eigenvectors of each subject's Gauss-Newton matrix, in a basis that all share."""

    shared: np.ndarray  # (n_weights, n_shared), orthonormal
    own: np.ndarray  # (n_subjects, rank, n_shared), orthonormal
    stiffness: np.ndarray  # (n_subjects, rank): the eigenvalues
    held: np.ndarray  # (n_subjects, rank): the data's share of the precision
    rows: np.ndarray | None  # (n_subjects, *bounds[:2]): the rows of voxels that come near a peak

    def scale(self, vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply each subject's vector by `factors` along its eigenvectors, and 1 elsewhere."""
        parts = self.own @ (vectors.astype(np.float32) @ self.shared)[..., None]
        changes = parts.swapaxes(1, 2) * (factors[:, None] - 1).astype(np.float32)
        return vectors + (changes @ self.own)[:, 0] @ self.shared.T


def make_metric(geometry: Geometry, curvature: np.ndarray, std: float) -> Metric:
    """Build the metric from `FieldLikelihood.curvature`, averaged over some draws."""
    stiffness, shared = np.linalg.eigh(_gauss_newton(geometry, curvature.mean(axis=0)))
    shared = shared[:, -_rank(stiffness, std) :].copy()
    blocks = [shared.T @ _gauss_newton(geometry, subject) @ shared for subject in curvature]
    stiffness, own = np.linalg.eigh(blocks)
    rank = _rank(np.median(stiffness, axis=0), std)
    stiffness, own = stiffness[:, -rank:].clip(0, LARGEST / std**2), own[..., -rank:].swapaxes(1, 2)
    # Halved, since an average over draws counts directions that no single draw holds at once.
    held = 1 - 1 / (1 + std**2 * stiffness.astype(float) / 2)
    near = ndimage.maximum_filter(curvature[:, :3].any(axis=(1, 4)), size=(1, 3, 3))
    return Metric(shared, own.copy(), stiffness, held, near)


def _rank(stiffness: np.ndarray, std: float) -> int:
    return max(1, int(np.sum(stiffness * std**2 > WEAK)))


def _gauss_newton(geometry: Geometry, curvature: np.ndarray) -> np.ndarray:
    products = [(k[:, :, None] * k[:, None]).reshape(len(k), -1).T for k in geometry.kernels]
    # Products of the kernels' tails would be subnormal, which is very slow.
    parts = apply_separable([np.where(p > 1e-6, p, 0) for p in products], curvature)
    parts[:3] += ISOTROPY * parts[:3].sum(axis=0)
    size = int(np.prod(geometry.basis.shape))
    parts = parts.reshape(6, *np.repeat(geometry.basis.shape, 2)).transpose(0, 1, 3, 5, 2, 4, 6)
    matrix = np.empty((3, size, 3, size), dtype=np.float32)
    for (a, b), part in zip(AXIS_PAIRS, parts.reshape(6, size, size), strict=True):
        matrix[a, :, b] = matrix[b, :, a] = part
    moving = slice(3 - geometry.n_axes, 3)
    return matrix[moving, :, moving].reshape(geometry.n_weights, -1)
