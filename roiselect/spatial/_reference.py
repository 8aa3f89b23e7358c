"""The templates that subjects are matched to: without their own fold, and flat where only noise is.

A slope that noise alone has made would pull subjects about, and make σ_S look small.
"""

from functools import lru_cache

import numpy as np

from roiselect.spatial._features import Features
from roiselect.spatial._interpolation import compiled, locate, spread
from roiselect.spatial._separable import apply_separable, blur, gaussian_matrix

N_BANDS = 4
THRESHOLD = 2.0  # a band is dropped where its power is below this many times its noise
WINDOW = 1.5  # over which power is measured, in voxels of the band


def add_subject(sums: np.ndarray, places: np.ndarray, features: Features) -> None:
    """Add to `sums` (4, x, y, z) a subject's precisions w, w·value, w·value² and count."""
    _add_subject(sums.reshape(-1), sums.shape[1:], places, *features)


@compiled
def _add_subject(
    flat: np.ndarray, shape: tuple, places: np.ndarray, values: np.ndarray, precisions: np.ndarray
) -> None:
    size = len(flat) // 4
    for v in range(len(places)):
        if precisions[v] > 0:
            cell = locate(places[v, 0], places[v, 1], places[v, 2], shape)
            weighted = precisions[v] * values[v]
            spread(flat, 0, cell, precisions[v])
            spread(flat, size, cell, weighted)
            spread(flat, 2 * size, cell, weighted * values[v])
            spread(flat, 3 * size, cell, np.float32(1))


def make_references(fold_sums: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each fold's template (n_folds, x, y, z), and the local factor on the precisions."""
    weight, weighted, squares, count = sum(fold_sums[1:], start=fold_sums[0])
    typical = np.float32(np.vdot(weight, weight) / weight.sum())
    scatter = np.maximum(squares - weighted**2 / (weight + 1e-3 * typical), 0)
    scatter, freedom = blur(np.stack([scatter, np.maximum(count - 0.5, 0)]), 1.0)
    # The mean scatter stands in where no subject lands, and bounds the factor for noiseless maps.
    usual = np.float32(scatter.sum() / (freedom.sum() + 1) + 1e-8)
    factor = (1.05 * freedom + 0.01) / (scatter + usual * (0.01 + 0.05 * freedom))

    others = np.empty((2, len(fold_sums), *weight.shape), dtype=np.float32)
    for fold, sums in enumerate(fold_sums):
        np.subtract(weight, sums[0], out=others[0, fold])
        np.subtract(weighted, sums[1], out=others[1, fold])
    return _denoise(*others, 0.02 * typical, N_BANDS)[0], factor


def _denoise(
    weight: np.ndarray, weighted: np.ndarray, prior_weight: float, n_bands: int
) -> tuple[np.ndarray, np.ndarray]:
    """Shrink each band of a Laplacian pyramid; return the shrunken and the plain means."""
    if n_bands == 0:
        axes = (1, 2, 3)
        level = weighted.sum(axes, keepdims=True) / (weight.sum(axes, keepdims=True) + prior_weight)
        return (np.broadcast_to(level, weight.shape),) * 2
    down, up = zip(*map(_halving_matrices, weight.shape[1:]), strict=True)
    halved = apply_separable(down, weight), apply_separable(down, weighted)
    coarse = _denoise(*halved, prior_weight, n_bands - 1)
    shrunken, plain = (apply_separable(up, means) for means in coarse)

    band = (weighted - weight * plain) / (weight + prior_weight)
    mean = band.mean(axis=0)
    # The jackknife over folds measures the noise in the band, however smooth that is.
    spread_of_folds = np.einsum("k...,k...", band, band) / len(band) - mean**2
    noise = (len(band) - 1) * np.maximum(spread_of_folds, 0)
    noise, power = blur(weight.sum(axis=0) * np.stack([noise, mean**2]), WINDOW)
    gain = np.maximum(power - THRESHOLD * noise, 0) / np.maximum(power, 1e-20)
    plain += band
    band *= gain
    shrunken += band
    return shrunken, plain


@lru_cache(maxsize=64)
def _halving_matrices(size: int) -> tuple[np.ndarray, np.ndarray]:
    count = size // 2 + 1
    kernel = gaussian_matrix((size - 1) / 2 + 2 * np.arange(count) - count + 1, np.arange(size), 1)
    down, up = (k / k.sum(axis=1, keepdims=True) for k in (kernel, kernel.T))
    return down.astype(np.float32), up.astype(np.float32)
