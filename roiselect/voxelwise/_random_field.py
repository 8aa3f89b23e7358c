"""Peak-level family-wise p-values from the expected Euler characteristic of a smooth t field."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy import special

_ROUGHNESS = 4 * np.log(2)  # variance of the derivative of a unit field whose FWHM is 1


def estimate_fwhm(
    residuals: Iterable[np.ndarray], edges: list[np.ndarray], dof: float
) -> np.ndarray:
    """Return the FWHM along each axis, in voxels: 0 if rough, infinite if nothing varies along it.

    ``residuals`` has each subject's map, with 0 where missing; ``edges`` each axis's pairs.
    """
    squares, sums = np.zeros(1), [np.zeros(len(pairs)) for pairs in edges]
    for row in residuals:
        squares = squares + row**2
        for products, pairs in zip(sums, edges, strict=True):
            products += row[pairs[:, 0]] * row[pairs[:, 1]]
    norms = np.sqrt(squares)
    norms[norms == 0] = np.inf
    fwhm = np.full(len(edges), np.inf)
    for axis, (first, second) in enumerate(pairs.T for pairs in edges):
        if len(first):
            # Normalising by an estimated norm makes residuals rougher than the noise.
            distance = 1 - np.mean(sums[axis] / (norms[first] * norms[second]))
            correlation = np.clip(1 - distance * (dof - 2) / (dof - 1), 0, 1)
            with np.errstate(divide="ignore"):
                fwhm[axis] = np.sqrt(_ROUGHNESS / 2 / np.abs(np.log(correlation)))
    return fwhm


def count_resels(mask: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Return the mask's intrinsic volumes of dimension 0 to 3, in units of the FWHM."""
    subsets = [axes for size in range(4) for axes in combinations(range(3), size)]
    n_cells = {axes: _count_cells(mask, axes) for axes in subsets}
    resels = np.zeros(4)
    for axes in subsets:
        signed = [
            (-1) ** (len(more) - len(axes)) * n_cells[more]
            for more in subsets
            if set(axes) <= set(more)
        ]
        resels[len(axes)] += sum(signed) / np.prod(fwhm[list(axes)])
    return resels


def _count_cells(mask: np.ndarray, axes: tuple[int, ...]) -> int:
    """Count the points, edges, squares or cubes along ``axes`` with every corner in the mask."""
    for axis in axes:
        along = np.moveaxis(mask, axis, 0)
        mask = np.moveaxis(along[:-1] & along[1:], 0, axis)
    return int(np.count_nonzero(mask))


def expected_peaks(heights: np.ndarray, dof: float, resels: np.ndarray) -> np.ndarray:
    """Return the expected Euler characteristic above each height; infinite where it says nothing.

    It approximates the chance of a higher peak only in the tail, where it decreases. Holes make
    some intrinsic volumes negative; leaving those out errs on the safe side.
    """
    decay = np.exp(-(dof - 1) / 2 * np.log1p(heights**2 / dof))
    gamma_ratio = np.exp(special.gammaln((dof + 1) / 2) - special.gammaln(dof / 2))
    densities = [
        special.stdtr(dof, -heights),
        _ROUGHNESS**0.5 / (2 * np.pi) * decay,
        _ROUGHNESS / (2 * np.pi) ** 1.5 * gamma_ratio / np.sqrt(dof / 2) * heights * decay,
        _ROUGHNESS**1.5 / (2 * np.pi) ** 2 * ((dof - 1) / dof * heights**2 - 1) * decay,
    ]
    expected = np.maximum(resels, [1, 0, 0, 0]) @ np.array(densities)
    return np.where(heights > np.sqrt(3 * dof / (dof - 3)), expected, np.inf)
