"""The Gaussian posterior of the fields' weights in the linearised model, and what it says of σ_S.

With A the curvature and z the force at zero weights, z ~ N(0, A + σ_S² A²). The probe is a draw
from N(0, A): solving for it too gives every trace that the evidence needs.
"""

import numpy as np
from numpy.typing import ArrayLike

from roiselect.spatial._basis import FieldBasis
from roiselect.spatial._interpolation import compiled
from roiselect.spatial._linearisation import CURVATURE, FORCE, PROBE

N_STEPS = 6  # of conjugate gradients; the next round carries on from there
TEMPERING_ERROR = 0.15  # how far the noise's share of the force may be misjudged


class Quadratic:
    """Several subjects' linearisations, projected on a basis of fields.

    Parameters
    ----------
    rows : ndarray of shape (n_subjects, 12, *cells)
        From `Level.linearise`, then `move_to_zero`.
    basis : FieldBasis
        On the cells.
    """

    def __init__(self, rows: np.ndarray, basis: FieldBasis) -> None:
        self.basis = basis
        self.curvature = np.ascontiguousarray(rows[:, CURVATURE])
        self.targets = basis.adjoint(np.stack([rows[:, FORCE], rows[:, PROBE]], axis=1))
        self.diagonal = basis.diagonal(self.curvature[:, None, :3])

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self.basis.adjoint(_times(self.curvature, self.basis.forward(weights)))

    def solve(self, std: ArrayLike, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Improve `start` (n_subjects, 2, 3, *basis.shape), the means for the force and the probe.

        Also return, for each subject: the squared norms of both means, the number of weights that
        the data determine, and by how much the first norm grows with σ_S².
        """
        prior = np.asarray(std, dtype=np.float32).reshape(-1, 1, 1, 1, 1, 1) ** -2
        means, scaling = start.copy(), 1 / (self.diagonal + prior)
        residual = self.targets - self.times(means) - prior * means
        direction = scaling * residual
        progress = _dot(residual, direction)
        for _ in range(N_STEPS):
            change = self.times(direction) + prior * direction
            length = progress / (_dot(direction, change) + 1e-30)
            means += length * direction
            residual -= length * change
            scaled = scaling * residual
            progress, previous = _dot(residual, scaled), progress
            direction = scaled + progress / (previous + 1e-30) * direction
        norms = _dot(means, means).reshape(-1, 2)
        determined = _dot(means, self.targets + residual).reshape(-1, 2)[:, 1]
        growth = _dot(means, self.targets - residual - prior * means).reshape(-1, 2)[:, 1]
        return means, np.column_stack([norms, determined, growth]).astype(float)

    def gain(self, std: float, means: np.ndarray) -> float:
        """By how much the log posterior at `means` exceeds that at zero, over all subjects."""
        slope = self.targets - 0.5 * (self.times(means) + means / np.float32(std**2))
        return float(_dot(means, slope)[:, 0].sum(dtype=float))


def move_to_zero(rows: np.ndarray, basis: FieldBasis, weights: np.ndarray) -> None:
    """Turn the force at `weights` into the force that the same quadratic has at zero weights."""
    curvature = np.ascontiguousarray(rows[:, CURVATURE])
    rows[:, FORCE] += _times(curvature, basis.forward(weights)[:, None])[:, 0]


def estimate_std(summaries: np.ndarray) -> float:
    """One step of Fisher scoring for σ_S from `Quadratic.solve`; 0 without clear evidence."""
    signal, noise, determined, growth = summaries.sum(axis=0)
    # Without displacements both norms are sums of at least `determined` squared normals.
    error = noise * np.sqrt(4 / max(determined, 1) + TEMPERING_ERROR**2)
    if signal - noise <= 2 * error or growth <= 0:
        return 0.0
    return float(np.sqrt((signal - noise) / growth))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows = (*first.shape[:2], -1)
    return np.vecdot(first.reshape(rows), second.reshape(rows))[..., None, None, None, None]


def _times(curvature: np.ndarray, fields: np.ndarray) -> np.ndarray:
    rows = curvature.reshape(len(curvature), 6, -1), fields.reshape(*fields.shape[:3], -1)
    return _symmetric_product(*rows).reshape(fields.shape)


@compiled
def _symmetric_product(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    products = np.empty_like(vectors)
    for i in range(vectors.shape[0]):
        for k in range(vectors.shape[1]):
            x, y, z = vectors[i, k, 0], vectors[i, k, 1], vectors[i, k, 2]
            for axis, (with_x, with_y, with_z) in enumerate(((0, 3, 4), (3, 1, 5), (4, 5, 2))):
                a, b, c = matrices[i, with_x], matrices[i, with_y], matrices[i, with_z]
                out = products[i, k, axis]
                for cell in range(len(out)):
                    out[cell] = a[cell] * x[cell] + b[cell] * y[cell] + c[cell] * z[cell]
    return products
