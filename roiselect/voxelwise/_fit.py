"""Each method's estimates and test statistic. The design's last column is the tested one."""

from typing import NamedTuple

import numpy as np

from roiselect._parallel import parallel_map
from roiselect.voxelwise._gaussian import fit_gaussian
from roiselect.voxelwise._nonparametric import fit_discrete


class Model(NamedTuple):
    """What is fitted, and how it is tested."""

    method: str
    statistic: str


class VoxelFit(NamedTuple):
    """Voxels are along the last axis. Where ``tested`` is False, the statistic is 0."""

    coefficients: np.ndarray
    standard_error: np.ndarray  # NaN where the contrast cannot be estimated
    between_variance: np.ndarray
    stat: np.ndarray
    t: np.ndarray  # the statistic on the scale of Student's t with `dof` degrees of freedom
    n_subjects: np.ndarray
    dof: np.ndarray
    estimable: np.ndarray
    tested: np.ndarray
    atoms: np.ndarray  # of the nonparametric distribution; no rows for a Gaussian one
    masses: np.ndarray


def fit_in_parallel(
    effects: np.ndarray,
    variances: np.ndarray | None,
    design: np.ndarray,
    model: Model,
    n_jobs: int | None,
    verbose: int,
) -> VoxelFit:
    """Run `fit_voxels` on blocks of voxels."""
    size = 256 if model.method == "nonparametric" else 4096
    blocks = [slice(start, start + size) for start in range(0, effects.shape[1], size)]
    tasks = [(effects[:, block], columns(variances, block), design, model) for block in blocks]
    fits = parallel_map(fit_voxels, tasks, n_jobs=n_jobs, verbose=verbose, description="Voxels")
    return VoxelFit(*(_join(parts) for parts in zip(*fits, strict=True)))


def columns(variances: np.ndarray | None, voxels: slice | np.ndarray) -> np.ndarray | None:
    """Select voxels from variances that may be absent."""
    return None if variances is None else variances[:, voxels]


def _join(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    if parts[0].ndim == 1:
        return np.concatenate(parts)
    n_rows = max(map(len, parts))
    return np.hstack([np.pad(part, ((0, n_rows - len(part)), (0, 0))) for part in parts])


def fit_voxels(
    effects: np.ndarray, variances: np.ndarray | None, design: np.ndarray, model: Model
) -> VoxelFit:
    """Fit (n_subjects, n_voxels) effects, each voxel on the subjects that it has."""
    discrete = model.method == "nonparametric"
    fit = fit_gaussian(effects, None if discrete else variances, design, model.method != "ml")
    n_subjects = len(effects) - np.count_nonzero(np.isnan(effects), axis=0)
    dof = n_subjects - fit.rank
    estimable = fit.precision != 0
    coefficients, between, precision = fit.coefficients, fit.between_variance, fit.precision
    atoms = masses = np.empty((0, effects.shape[1]))
    by_ratio = model.statistic == "likelihood_ratio"

    with np.errstate(divide="ignore", invalid="ignore"):
        if discrete and variances is not None:
            # The only regressor is a constant, or its signs flipped.
            effects, variances = effects / design, variances / design**2
            atoms, masses, gain = fit_discrete(effects, variances, by_ratio)
            coefficients = np.sum(atoms * masses, axis=0, keepdims=True)
            spread = np.sum(masses * (atoms - coefficients) ** 2, axis=0)
            between = np.where(dof > 0, spread, np.nan)
            precision = np.nansum(1 / (between + variances), axis=0) * dof / n_subjects
        standard_error = np.where(estimable & (dof > 0), 1 / np.sqrt(precision), np.nan)
        stat = coefficients[-1] / standard_error
        if by_ratio and discrete:
            stat = np.sign(stat) * np.sqrt(gain)
        elif by_ratio:
            # Restricted likelihoods of different designs cannot be compared.
            full = fit if model.method == "ml" else fit_gaussian(effects, variances, design, False)
            gain = fit_gaussian(effects, variances, design[:, :-1], False).deviance - full.deviance
            stat = np.sign(full.coefficients[-1]) * np.sqrt(np.maximum(gain, 0))
        tested = standard_error > 0
        stat = np.where(tested, stat, 0.0)
        t = np.where(tested, as_student_t(stat, n_subjects, dof, model), 0.0)
    return VoxelFit(
        coefficients,
        standard_error,
        between,
        stat,
        t,
        n_subjects,
        dof,
        estimable,
        tested,
        atoms,
        masses,
    )


def as_student_t(
    stat: np.ndarray, n_subjects: np.ndarray, dof: np.ndarray, model: Model
) -> np.ndarray:
    """Apply the increasing map that gives exactly the ordinary t when variances are absent."""
    if model.statistic == "likelihood_ratio":
        return np.sign(stat) * np.sqrt(dof * np.expm1(np.minimum(stat**2 / n_subjects, 100)))
    return stat * np.sqrt(dof / n_subjects) if model.method == "ml" else stat
