"""The steps that lead from what `fit` was given to a summary that no longer holds the maps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import check_random_state

from roiselect._base import StudyOutline
from roiselect._caching import cache_key, remember
from roiselect._parameters import warn
from roiselect._types import Memory, Seed, VariancePriorLike
from roiselect.geometry import NEEDS_MESH, coordinates_apart, lacks_mesh, neighbour_edges
from roiselect.inference import Rearrangements, draw_rearrangements, rank_subjects
from roiselect.inputs import Design, Parcellation, Study
from roiselect.regions._alignment import fit_spatial_model, training_landings
from roiselect.regions.means import (
    Anatomy,
    RegionalMeans,
    VoxelSummary,
    average_by_region,
    summarise_voxels,
)
from roiselect.regions.thesis import Analysis, Evidence, weigh_regions
from roiselect.spatial import SpatialUncertaintyTemplate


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


def summarise(problem: Problem, plan: Plan, key: str | None = None) -> Summary:
    """Align the subjects and reduce their maps. `key` names the problem in the plan's memory."""
    study, design, parcellation, prior = problem[:4]
    n_regions = len(parcellation.names)
    regions = index_regions(parcellation.labels, parcellation.names.index, study.effects)
    spatial_model = fit_spatial_model(problem.spatial_model, study, plan.memory)
    landings = training_landings(spatial_model)
    means = average_study(study, regions, n_regions, landings)
    analysis = Analysis(
        study,
        design.regressors,
        regions,
        n_regions,
        landings,
        plan.variance_prior,
        plan.n_jobs,
        plan.verbose,
    )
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
        draws = draw_rearrangements(
            model, plan.n_perm, rng, rank_subjects(study.effects), flips=model.needs_flips
        )
        anatomy = _anatomy(study)
        voxels = summarise_voxels(study.effects, means, regions, anatomy, model, draws, plan.alpha)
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
    )


def index_regions(labels: np.ndarray, ids: pd.Index, effects: np.ndarray) -> np.ndarray:
    """Each voxel's place in `ids`; -1 if it has no label or no subject covers it."""
    region_of_voxel = np.where(np.isnan(effects).all(axis=0), -1, ids.get_indexer(labels))
    if region_of_voxel.max() < 0:
        raise ValueError("No region of the atlas holds any data. Check the atlas and the mask.")
    return region_of_voxel


def average_study(
    study: Study, region_of_voxel: np.ndarray, n_regions: int, landings: np.ndarray | None
) -> RegionalMeans:
    """Average the values that land in each region."""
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
