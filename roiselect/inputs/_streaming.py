"""Read a study that is too large for memory: each file once, in parallel, into a disk cache."""

import math
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from roiselect._caching import cache_key, remember
from roiselect._parallel import parallel_stream
from roiselect._parameters import HeldWarning, held_warnings, warn
from roiselect._storage import DiskMaps, row_slices
from roiselect._types import Memory
from roiselect.inputs._extraction import BRAIN_SHARE, extract
from roiselect.inputs._images import Map
from roiselect.inputs._masks import Selection
from roiselect.inputs._memory import available_memory, check_memory
from roiselect.inputs._missing import find_constant_voxels, mark_missing
from roiselect.inputs._screening import fingerprint, report_duplicates, report_units, typical_size

MOST_BYTES = 2**30  # of maps as doubles; a fit in memory needs about three times as much
_N_SCOUTS = 64  # a voxel that half the subjects have escapes as many with a chance of 1e-19


class Reading(NamedTuple):
    """How an estimator that can work from a disk cache wants its files read."""

    n_jobs: int | None = None
    verbose: int = 0
    memory: Memory = None
    may_stream: bool = False


class _Piece(NamedTuple):
    """Some subjects' checked rows, and what the checks across subjects need of them."""

    effects: np.ndarray
    variances: np.ndarray | None
    prints: list[bytes | None]
    sizes: list[float]
    counts: np.ndarray
    extremes: np.ndarray
    warnings: list[HeldWarning]


def is_too_large(n_maps: int, selection: Selection) -> bool:
    inside = selection.inside
    n_voxels = BRAIN_SHARE * math.prod(selection.space.shape) if inside is None else inside.sum()
    # A few maps on a huge grid are no case for a cache, but for a clear refusal.
    return n_maps > _N_SCOUTS and 8 * n_maps * n_voxels > min(MOST_BYTES, available_memory() / 4)


def stream(
    effects: list[Map],
    variances: list[Map] | None,
    selection: Selection,
    min_count: int,
    variance_kind: str,
    reading: Reading,
) -> tuple[DiskMaps, DiskMaps | None, Selection]:
    """Do what `extract` and the checks of a study do, holding a few subjects at a time."""
    check_memory(0, 0, selection.space)
    is_from_data = selection.inside is None
    if is_from_data:
        scouts = np.random.default_rng(0).permutation(len(effects))[:_N_SCOUTS]
        selection = extract([effects[i] for i in scouts], None, selection, 1)[2]
    assert selection.inside is not None
    n_voxels, kinds = int(selection.inside.sum()), [effects] + ([variances] if variances else [])
    dtype = np.result_type(*(maps[0].read().dtype for maps in kinds))
    DiskMaps.check_room(len(kinds) * len(effects) * n_voxels * dtype.itemsize)
    stores = [DiskMaps(len(effects), n_voxels, dtype) for _ in kinds]
    tasks = [
        (
            effects[rows],
            variances and variances[rows],
            selection,
            variance_kind,
            dtype,
            reading.memory,
        )
        for rows in row_slices(len(effects))
    ]
    pieces = parallel_stream(_read_piece, tasks, n_jobs=reading.n_jobs)
    counts, extremes = np.zeros(n_voxels, dtype=int), np.full((2, n_voxels), np.nan)
    prints, sizes, warnings = [], [], []
    for piece in tqdm(pieces, total=len(tasks), desc="Reading", disable=not reading.verbose):
        for store, rows in zip(stores, piece[:2], strict=False):
            store.append(rows)
        counts, extremes = counts + piece.counts, np.fmax(extremes, piece.extremes)
        prints += piece.prints
        sizes += piece.sizes
        warnings += piece.warnings
    for message, category in warnings:
        warn(message, category)
    names = [item.name for item in effects]
    report_duplicates(prints, names)
    report_units(np.array(sizes), names)
    if variances is None:
        is_constant = find_constant_voxels(extremes[0] == -extremes[1], counts, len(effects))
        stores[0].blank(is_constant)
        counts[is_constant] = 0
    if is_from_data:
        inside = np.zeros_like(selection.inside)
        inside[selection.inside] = counts >= min_count
        selection = replace(selection, inside=inside)
        stores = [store.take(np.flatnonzero(counts >= min_count)) for store in stores]
    if not (counts >= (min_count if is_from_data else 2)).any():
        raise ValueError("No voxel has a usable value in enough subjects.")
    return stores[0], stores[1] if variances else None, selection


def _read_piece(
    effects: list[Map],
    variances: list[Map] | None,
    selection: Selection,
    variance_kind: str,
    dtype: np.dtype,
    memory: Memory,
) -> _Piece:
    def read() -> _Piece:
        with held_warnings() as warnings:
            values, known, _ = extract(effects, variances, selection, 1)
            mark_missing(values, known, variance_kind, [item.name for item in effects], True)
        return _Piece(
            values.astype(dtype),
            None if known is None else known.astype(dtype),
            [fingerprint(row) for row in values],
            [typical_size(row) for row in values],
            len(values) - np.count_nonzero(np.isnan(values), axis=0),
            np.array([np.fmax.reduce(values), -np.fmin.reduce(values)]),
            warnings,
        )

    paths = [item.path for item in effects + (variances or [])]
    # A map of two hemispheres has a name, but no one file whose changes could be noticed.
    is_named = all(path and os.path.isfile(path) for path in paths)
    inputs = paths, selection.inside, str(selection.space), selection.smoothing_fwhm, variance_kind
    return remember(memory, cache_key(memory, inputs) if is_named else None, read)
