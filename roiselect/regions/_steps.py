"""The steps that lead from what `fit` was given to a summary that no longer holds the maps."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import check_random_state

from roiselect._caching import cache_key, remember
from roiselect._mixins import StudyOutline
from roiselect._parallel import parallel_map
from roiselect._parameters import warn
from roiselect._storage import DiskMaps, Rows, row_slices
from roiselect._types import Memory, Seed, VariancePriorLike
from roiselect.geometry import NEEDS_MESH, coordinates_apart, lacks_mesh, neighbour_edges
from roiselect.inference import Rearrangements, draw_rearrangements, measure_maps
from roiselect.inputs import Design, Parcellation, Study
from roiselect.regions._alignment import fit_spatial_model, new_landings, training_landings
from roiselect.regions.means import (
    Anatomy,
    Moments,
    RegionalMeans,
    VoxelSummary,
    average_by_region,
    average_softly,
    describe_by_region,
    summarise_voxels,
    weigh_subjects,
)
from roiselect.regions.thesis import Analysis, Evidence, plain_evidence, weigh_regions
from roiselect.spatial import SpatialUncertaintyTemplate

_N_FOR_TEMPLATE = 100  # subjects of a streamed study; more would cost memory, and add little


class Problem(NamedTuple):
    """All that was given to `fit`, read and checked."""

    study: Study
    design: Design
    parcellation: Parcellation
    prior_probability: pd.Series
    spatial_model: SpatialUncertaintyTemplate | None  # not yet fitted
    outline: StudyOutline  # of the maps, before each person's were combined
    people: list[str]

    def subset(self, subjects: np.ndarray) -> "Problem":
        columns = self.design.regressors
        if np.linalg.matrix_rank(columns[subjects]) < columns.shape[1]:
            raise ValueError(
                "The design cannot be estimated from the subjects of one fold: a group or a "
                "regressor is absent there. Use a cv that shuffles or stratifies."
            )
        tested, nuisance = self.design.tested[subjects], self.design.nuisance[subjects]
        return self._replace(
            study=self.study.take(subjects),
            design=replace(self.design, tested=tested, nuisance=nuisance),
            spatial_model=clone(self.spatial_model, safe=False),
        )


class Plan(NamedTuple):
    """How to summarise a problem; the fields are the selector's parameters."""

    variance_prior: VariancePriorLike
    random_state: Seed
    memory: Memory
    n_jobs: int | None
    verbose: int
    evidence: str = "quadrature"
    alpha: float = 0.05
    n_perm: int | None = None  # None for a numeric c, which draws nothing


class Summary(NamedTuple):
    """What either rule needs of a problem, whatever the penalty."""

    study: StudyOutline
    people: list[str]
    rows: list[str]  # the subjects, or with repeated measures the people
    design: Design
    names: pd.Series
    prior_probability: pd.Series
    spatial_model: SpatialUncertaintyTemplate | None
    region_of_voxel: np.ndarray  # counts from 0; -1 outside all regions
    means: RegionalMeans
    evidence: Evidence
    draws: Rearrangements | None
    voxels: VoxelSummary | None
    label_prior: sparse.csr_array | None


def summarise(problem: Problem, plan: Plan, key: str | None = None) -> Summary:
    """Align the subjects and reduce their maps. `key` names the problem in the plan's memory."""
    study, design, parcellation, prior = problem[:4]
    n_regions, is_streamed = len(parcellation.names), isinstance(study.effects, DiskMaps)
    regions = parcellation.names.index.get_indexer(parcellation.labels)
    moments, sizes, is_covered = _survey(study.effects, regions, n_regions, plan)
    regions = index_regions(parcellation.labels, parcellation.names.index, is_covered)
    ranking = np.argsort(sizes, kind="stable")
    if is_streamed:
        spatial_model, means = _align_streamed(problem, ranking, regions, plan)
    else:
        spatial_model = fit_spatial_model(problem.spatial_model, study, plan.memory)
        landings = training_landings(spatial_model)
        means = average_study(study, regions, n_regions, landings, parcellation.probabilities)
        settings = plan.variance_prior, plan.n_jobs, plan.verbose
        analysis = Analysis(study, design.regressors, regions, n_regions, landings, *settings)
        evidence = remember(
            plan.memory,
            key and cache_key(plan.memory, "evidence", key),
            lambda: weigh_regions(
                plan.evidence, analysis, spatial_model, prior.to_numpy(), plan.random_state
            ),
        )
    draws = voxels = None
    if plan.n_perm is not None:
        model, rng = design.model, check_random_state(plan.random_state)
        draws = draw_rearrangements(model, plan.n_perm, rng, ranking, flips=model.needs_flips)
        weights = weigh_subjects(moments, means.variances)
        voxels = summarise_voxels(
            study.effects, weights, regions, _anatomy(study), model, draws, plan.alpha, plan.n_jobs
        )
        if is_streamed:
            coefficients = np.roll(voxels.coefficients, model.n_tested, axis=0)
            spreads = voxels.within_variance / weights.mean(axis=0)
            evidence = plain_evidence(design.regressors, coefficients, spreads)
    return Summary(
        problem.outline,
        problem.people,
        study.subjects,
        design,
        parcellation.names,
        prior,
        spatial_model,
        regions,
        means,
        evidence,
        draws,
        voxels,
        parcellation.probabilities,
    )


def index_regions(labels: np.ndarray, ids: pd.Index, is_covered: np.ndarray) -> np.ndarray:
    """Each voxel's place in `ids`; -1 if it has no label or no subject covers it."""
    region_of_voxel = np.where(is_covered, ids.get_indexer(labels), -1)
    if region_of_voxel.max() < 0:
        raise ValueError("No region of the atlas holds any data. Check the atlas and the mask.")
    return region_of_voxel


def _survey(
    effects: Rows, regions: np.ndarray, n_regions: int, plan: Plan
) -> tuple[Moments, np.ndarray, np.ndarray]:
    """Return the moments of the maps as given, their sizes, and which voxels any covers."""
    tasks = [(effects, rows, regions, n_regions) for rows in row_slices(len(effects))]
    moments, sizes, covered = zip(
        *parallel_map(_survey_rows, tasks, n_jobs=plan.n_jobs), strict=True
    )
    return (
        Moments(*np.concatenate(moments, axis=1)),
        np.concatenate(sizes),
        np.logical_or.reduce(covered),
    )


def _survey_rows(
    effects: Rows, rows: slice, regions: np.ndarray, n_regions: int
) -> tuple[Moments, np.ndarray, np.ndarray]:
    values = effects[rows]
    moments = describe_by_region(values, regions, n_regions)
    return moments, measure_maps(values), np.asarray(~np.isnan(values).all(axis=0))


def _align_streamed(
    problem: Problem, ranking: np.ndarray, regions: np.ndarray, plan: Plan
) -> tuple[SpatialUncertaintyTemplate | None, RegionalMeans]:
    """Learn the template from a sample that no sign changes, and match the rest to it."""
    study, model = problem.study, problem.spatial_model
    if model is not None:
        sample = np.sort(ranking[:: -(-len(ranking) // _N_FOR_TEMPLATE)])
        model = fit_spatial_model(model, study.take(sample), plan.memory)
    alone = None if model is None else copy(model).set_params(n_jobs=1)
    n_regions = len(problem.parcellation.names)
    tasks = [(study, rows, alone, regions, n_regions) for rows in row_slices(len(ranking))]
    parts = parallel_map(
        _average_rows, tasks, n_jobs=plan.n_jobs, verbose=plan.verbose, description="Subjects"
    )
    effects, variances = zip(*parts, strict=True)
    return model, RegionalMeans(
        np.vstack(effects), None if study.variances is None else np.vstack(variances)
    )


def _average_rows(
    study: Study,
    rows: slice,
    model: SpatialUncertaintyTemplate | None,
    regions: np.ndarray,
    n_regions: int,
) -> RegionalMeans:
    part = study.take(rows)
    return average_study(part, regions, n_regions, new_landings(model, part))


def average_study(
    study: Study,
    region_of_voxel: np.ndarray,
    n_regions: int,
    landings: np.ndarray | None,
    label_prior: sparse.csr_array | None = None,
) -> RegionalMeans:
    """Average the values that land in each region, or weigh them by the `label_prior`."""
    if label_prior is not None:
        known = (
            None
            if study.variances is None
            else average_softly(study.variances, label_prior, landings)
        )
        return RegionalMeans(average_softly(study.effects, label_prior, landings), known)
    regions = region_of_voxel if landings is None else region_of_voxel[landings]
    means = average_by_region(study.effects, regions, n_regions)
    if study.variances is None:
        return RegionalMeans(means, None)
    return RegionalMeans(means, average_by_region(study.variances, regions, n_regions))


def _anatomy(study: Study) -> Anatomy | None:
    if lacks_mesh(study.masker):
        warn(f"No displacements are estimated, and spill-over is not looked for, as {NEEDS_MESH}.")
    if study.masker is None or lacks_mesh(study.masker):
        return None
    n_voxels = study.effects.shape[1]
    positions = coordinates_apart(study.masker, n_voxels)
    return Anatomy(positions, neighbour_edges(study.masker, n_voxels))
