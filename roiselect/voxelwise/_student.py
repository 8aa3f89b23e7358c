"""Student's t: p-values, z scores, and one scale for voxels of different degrees of freedom."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

_N_KNOTS = 2048


def tail_and_z(t: np.ndarray, dof: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return P(T > |t|), and the signed normal score with that tail, finite however large."""
    tail = special.stdtr(dof, -np.abs(t))
    z = -special.ndtri(tail)
    far = tail < 1e-300
    if far.any():
        height, far_dof = np.abs(t[far]), dof[far]
        log_tail = stats.t.logpdf(height, far_dof) + np.log(1 / height + height / far_dof)
        z[far] = -special.ndtri_exp(log_tail)
    return tail, np.sign(t) * np.abs(z)


def height_of(p_value: float, dof: int, two_sided: bool) -> float:
    """Return the t that has this uncorrected p-value."""
    return float(-special.stdtrit(dof, p_value / (1 + two_sided)))


def squash(heights: np.ndarray) -> np.ndarray:
    """Map magnitudes onto [0, 1), finely where t statistics usually are."""
    return np.minimum(heights / (heights + 4), 1 - 1e-12)


def unsquash(shares: np.ndarray) -> np.ndarray:
    """Invert `squash`."""
    return 4 * shares / (1 - shares)


class CommonScale(NamedTuple):
    """Turns each voxel's t into its *height*: the t of equal p-value in the best-covered voxels.

    Otherwise the heavy tails of voxels with few subjects would set every maximum.
    """

    dof: int
    voxels: np.ndarray  # those with fewer degrees of freedom
    rows: np.ndarray  # their rows of `ratios`
    ratios: np.ndarray  # squashed height over squashed t, on a regular grid of the latter

    @classmethod
    def of(cls, dof: np.ndarray) -> "CommonScale":
        """Tabulate the conversion for these voxels' degrees of freedom."""
        most = int(dof.max(initial=1))
        voxels = np.flatnonzero(dof < most)
        fewer, rows = np.unique(dof[voxels], return_inverse=True)
        knots = np.clip(np.linspace(0, 1, _N_KNOTS + 1), 1e-4, 1 - 1e-6)
        tails = np.maximum(special.stdtr(fewer[:, None], -unsquash(knots)), 1e-100)
        return cls(most, voxels, rows, squash(-special.stdtrit(most, tails)) / knots)

    def convert(self, t: np.ndarray) -> np.ndarray:
        """Convert one map in place, and return it."""
        if len(self.voxels):
            values = t[self.voxels]
            shares = squash(np.abs(values))
            knots = (shares * _N_KNOTS).astype(int)
            below, above = self.ratios[self.rows, knots], self.ratios[self.rows, knots + 1]
            ratios = below + (shares * _N_KNOTS - knots) * (above - below)
            t[self.voxels] = np.copysign(unsquash(shares * ratios), values)
        return t
