"""The template and the between-subject variance, given where every value lands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from roiselect._parallel import parallel_map
from roiselect.spatial._features import sample_voxels
from roiselect.spatial._grid import Grid
from roiselect.spatial._interpolation import compiled, interpolate, locate, spread
from roiselect.spatial._registration import split_subjects
from roiselect.spatial._separable import blur

NEIGHBOURHOOD = 1.0  # voxels


class Template(NamedTuple):
    """The posterior mean (n_voxels,), NaN where nothing was observed, and two variances."""

    mean: np.ndarray
    between_variance: float
    error_variance: float


def estimate_template(
    effects: np.ndarray,
    variances: np.ndarray | None,
    places: np.ndarray | None,
    grid: Grid,
    n_jobs: int | None,
) -> Template:
    """Average the subjects at their `places` (n_subjects, n_voxels, 3); None moves nothing.

    The prior of each voxel has the mean and the variance of its neighbourhood, so the template is
    smooth where the maps hold only noise, and sharp at true edges.
    """
    columns = sample_voxels(effects.shape)
    sample = effects[:, columns]
    known = np.zeros_like(sample) if variances is None else variances[:, columns]
    between = _unaligned_variance(sample, known)
    # The weights depend on the between-subject variance, which alignment lowers.
    for _ in range(1 if places is None or variances is None else 2):
        sums = _sum_subjects(effects, variances, places, between, grid, n_jobs)
        if places is not None:
            between = _aligned_variance(sample, known, places[:, columns], sums)
    if variances is None:
        sums[2] *= between
    mean, error = _shrink(*sums)
    mean, error, weight = (grid.to_voxels(volume) for volume in (mean, error, sums[0]))
    seen = (weight > 0) | ~np.isnan(effects).all(axis=0)
    return Template(np.where(seen, mean, np.nan), between, float(error[seen].mean()))


def _sum_subjects(
    effects: np.ndarray,
    variances: np.ndarray | None,
    places: np.ndarray | None,
    between: float,
    grid: Grid,
    n_jobs: int | None,
) -> np.ndarray:
    """Return, in the box: the sums of weights and of weighted values, and the latter's variance."""
    tasks = [
        (*(None if a is None else a[part] for a in (effects, variances, places)), between, grid)
        for part in split_subjects(len(effects))
    ]
    return sum(parallel_map(_sum_fold, tasks, n_jobs=n_jobs), start=np.zeros(1))


def _sum_fold(
    effects: np.ndarray,
    variances: np.ndarray | None,
    places: np.ndarray | None,
    between: float,
    grid: Grid,
) -> np.ndarray:
    sums = np.zeros((3, *grid.shape))
    in_place = np.zeros((2, effects.shape[1]))
    for i, effect in enumerate(effects):
        seen = ~np.isnan(effect)
        weights = np.where(seen, 1.0 if variances is None else 1 / (between + variances[i]), 0)
        weighted = np.where(seen, weights * effect, 0)
        if places is None:
            in_place += weights, weighted
        else:
            _add_subject(sums.reshape(-1), grid.shape, places[i], weights, weighted)
    return grid.to_volume(in_place[[0, 1, 0]]) if places is None else sums


@compiled
def _add_subject(
    flat: np.ndarray, shape: tuple, places: np.ndarray, weights: np.ndarray, weighted: np.ndarray
) -> None:
    size = len(flat) // 3
    for v in range(len(places)):
        cell = locate(places[v, 0], places[v, 1], places[v, 2], shape)
        # Sharing a value among eight voxels leaves each with less than its share of the noise.
        kept = 1.0
        for fraction in cell[4:]:
            kept *= 1 - 2 * fraction * (1 - fraction)
        spread(flat, 0, cell, weights[v])
        spread(flat, size, cell, weighted[v])
        spread(flat, 2 * size, cell, kept * weights[v])


def _shrink(
    weight: np.ndarray, weighted: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance under the locally adaptive prior."""
    local_weight, local_sum = blur(np.stack([weight, weighted]), NEIGHBOURHOOD)
    local_mean = _ratio(local_sum, local_weight)
    detail, noise = _ratio(weighted - weight * local_mean, weight), _ratio(noise, weight**2)
    power, noise_power = blur(weight * np.stack([detail**2, noise]), NEIGHBOURHOOD)
    prior = _ratio(np.maximum(power - noise_power, 0), local_weight)
    gain = _ratio(prior, prior + noise)
    return local_mean + gain * detail, gain * noise


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _unaligned_variance(effects: np.ndarray, known: np.ndarray) -> float:
    seen = ~np.isnan(effects)
    freedom = seen.sum() - seen.any(axis=0).sum()
    effects, known = np.nan_to_num(effects), np.nan_to_num(known)

    def scatter(between: float) -> float:
        weights = seen / (between + known)
        mean = _ratio((weights * effects).sum(axis=0), weights.sum(axis=0))
        return float(np.sum(weights * (effects - mean) ** 2))

    return _paule_mandel(scatter, freedom, np.mean(effects**2))


def _aligned_variance(
    effects: np.ndarray, known: np.ndarray, places: np.ndarray, sums: np.ndarray
) -> float:
    seen = ~np.isnan(effects)
    weight, weighted, noise = sums
    fitted = interpolate(_ratio(weighted, weight)[None], places[seen])[0]
    squares, known = (effects[seen] - fitted) ** 2, known[seen]
    # Each value has drawn the template towards itself by about this much.
    leverage = noise.sum() / weight.sum() / len(effects)
    freedom = len(squares) * (1 - leverage)
    return _paule_mandel(lambda b: np.sum(squares / (b + known)), freedom, np.mean(squares))


def _paule_mandel(scatter: Callable[[float], float], freedom: float, scale: float) -> float:
    """The variance at which the weighted sum of squares equals its degrees of freedom."""
    low, high = 1e-12 * (scale or 1.0), 1e6 * (scale or 1.0)
    if freedom <= 0 or scatter(low) <= freedom:
        return low
    if scatter(high) >= freedom:
        return high
    log_ratio = brentq(
        lambda log: np.log(scatter(low * np.exp(log)) / freedom), 0, np.log(high / low), xtol=1e-9
    )
    return float(low * np.exp(log_ratio))
