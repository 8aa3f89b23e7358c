"""Align and average a study that is on disk, a few subjects in each task."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from roiselect._parallel import parallel_map
from roiselect._storage import DiskMaps, row_slices
from roiselect._types import Memory
from roiselect.inputs import Names, Study
from roiselect.regions._alignment import fit_spatial_model
from roiselect.regions.means import Averager, RegionalMeans
from roiselect.regions.thesis import DiskLandings
from roiselect.spatial import SpatialUncertaintyTemplate
from roiselect.spatial._landings import Fields, adopt_subjects, match_to_template

N_FOR_TEMPLATE = 200  # subjects; more would cost memory, and add little


class Aligned(NamedTuple):
    spatial_model: SpatialUncertaintyTemplate | None
    landings: np.ndarray | DiskLandings | None
    means: RegionalMeans


def align_on_disk(
    study: Study,
    model: SpatialUncertaintyTemplate,
    ranking: np.ndarray,
    averager: Averager,
    memory: Memory,
    n_jobs: int | None,
    verbose: int,
) -> Aligned:
    """Learn the template from a sample that no sign changes, and match everyone to it."""
    ranks = np.linspace(0, len(ranking) - 1, min(N_FOR_TEMPLATE, len(ranking)))
    sample = np.sort(ranking[ranks.round().astype(int)])
    fitted = fit_spatial_model(model, study.take(sample), memory, with_landings=False)[0]
    assert fitted is not None
    landings = None
    if fitted.displacement_std_:
        maps = [own for own in (study.effects, study.variances) if own is not None]
        landings = DiskLandings.beside(cast(list[DiskMaps], maps), averager.region_of_voxel)
    anonymous = replace(study, masker=None, names=Names([]))  # Every task would carry all names.
    tasks = [
        (anonymous, piece, rows, fitted, landings, averager)
        for piece, rows in enumerate(row_slices(len(ranking)))
    ]
    parts = parallel_map(
        _align_piece, tasks, n_jobs=n_jobs, verbose=verbose, description="Aligning"
    )
    adopt_subjects(fitted, study.subjects, sample, [own for _, own in parts if own])
    return Aligned(fitted, landings, RegionalMeans.stack([means for means, _ in parts]))


def _align_piece(
    study: Study,
    piece: int,
    rows: slice,
    model: SpatialUncertaintyTemplate,
    store: DiskLandings | None,
    averager: Averager,
) -> tuple[RegionalMeans, Fields | None]:
    part = study.take(rows)
    if store is None:
        return averager.average(part.effects, part.variances, None), None
    fields, landings = match_to_template(model, part)
    store.write(piece, [own for own in (part.effects, part.variances) if own is not None], landings)
    return averager.average(part.effects, part.variances, landings), fields
