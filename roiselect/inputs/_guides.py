"""Read ``align_on``: other maps of the same subjects, by which they are aligned."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from roiselect._types import Guides, Maps
from roiselect.inputs._covariates import index_by_subject
from roiselect.inputs._images import is_image
from roiselect.inputs._matching import order_variances
from roiselect.inputs._study import Study, read_new_study

_SAME_MAP = 0.95  # the correlation of two maps' departures from their groups' means


def add_guides(study: Study, align_on: Guides | None) -> Study:
    """Return the study with its ``guides``, matched to its subjects by name."""
    if align_on is None:
        return study
    stacks = [_read_stack(maps, study) for maps in _split_kinds(align_on, len(study.subjects))]
    return replace(study, guides=np.stack(stacks, axis=1))


def _split_kinds(align_on: Guides, n_subjects: int) -> list[Maps]:
    """List each kind of map, with one map for each subject."""
    if isinstance(align_on, Mapping) and set(align_on) != {"left", "right"}:
        return list(align_on.values())
    if isinstance(align_on, pd.DataFrame) and "effect" not in align_on:
        table = index_by_subject(align_on)
        columns = [column for _, column in table.items() if is_image(column.iloc[0])]
        return columns or [align_on]
    if isinstance(align_on, np.ndarray) and align_on.ndim == 3:
        return list(align_on.swapaxes(0, 1) if len(align_on) == n_subjects else align_on)
    if not isinstance(align_on, Sequence) or is_image(align_on) or not len(align_on):
        return [align_on]
    first = align_on[0]
    if len(align_on) != n_subjects:
        are_stacks = np.ndim(first) == 2 if isinstance(first, np.ndarray) else not is_image(first)
        return list(align_on) if are_stacks else [align_on]  # type: ignore[arg-type]
    if isinstance(first, list) and not np.isscalar(first[0]) or _is_list_of_images(first):
        return [list(kind) for kind in zip(*align_on, strict=True)]
    return [align_on]


def _is_list_of_images(item: object) -> bool:
    return isinstance(item, list) and is_image(item[0])


def _read_stack(maps: Maps, study: Study) -> np.ndarray:
    try:
        other = read_new_study(maps, None, study.masker, study.effects.shape[1], name="X")
        if len(other.subjects) != len(study.subjects):
            raise ValueError(
                f"it has {len(other.subjects)} maps for {len(study.subjects)} subjects."
            )
        values = other.effects[order_variances(study.names, other.names, "align_on")]
    except ValueError as error:
        raise ValueError(f"Cannot use align_on: {error}") from error
    if len(values) > 2:
        ours, theirs = (
            np.nan_to_num(x) - np.nan_to_num(x).mean(axis=0) for x in (study.effects, values)
        )
        norms = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        if np.mean(np.abs(np.vecdot(ours, theirs)) > _SAME_MAP * norms) > 0.5:
            raise ValueError(
                "align_on holds the tested maps, or their t maps. Aligning those by their signs "
                "lines up their noise: give independent maps, or leave align_on out."
            )
    return values
