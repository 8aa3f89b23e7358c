"""Look for the mistakes that leave a study readable but wrong."""

import zlib

import numpy as np

from roiselect._parameters import warn
from roiselect.inputs._missing import zeros_are_data
from roiselect.inputs._naming import list_some

# With fewer values than this, equal maps and odd scales happen by chance.
_MIN_VALUES = 10
# Subjects of one study differ in scale by a factor of a few; a change of units, by 100 or more.
_MAX_SCALE_RATIO = 20
_SCALE_SAMPLE = 5000
# An array this wide holds voxels rather than regional means.
_MIN_MAP_WIDTH = 1000


def check_coverage(effects: np.ndarray, names: list[str], *, has_geometry: bool) -> None:
    """Refuse empty maps. A bare array may have empty rows, as any table with gaps may."""
    empty = [name for name, row in zip(names, effects, strict=True) if np.isnan(row).all()]
    if not empty:
        return
    if has_geometry:
        raise ValueError(
            f"No value is observed in {list_some(empty)}: all inside the mask are 0 or NaN. "
            "Check that the maps and the mask overlap, or leave the empty maps out."
        )
    warn(f"No value is observed in {list_some(empty)}: all are NaN.")


def check_mask_use(effects: np.ndarray, min_subjects: int) -> None:
    """Compare the voxels that the subjects cover with those that were asked for."""
    counts = np.count_nonzero(~np.isnan(effects), axis=0)
    covered = np.count_nonzero(counts >= min_subjects)
    if not covered:
        raise ValueError(f"No voxel is observed in at least {min_subjects} subjects.")
    if covered < counts.size / 2:
        warn(
            f"Only {covered} of {counts.size} voxels are observed in at least {min_subjects} "
            "subjects. With images or a mask, an exact 0 is a missing value; check also that "
            "the mask overlaps the maps."
        )


def warn_of_background(effects: np.ndarray) -> None:
    """Warn if a bare array, whose zeros are data, looks like maps with uncovered voxels."""
    n_zeros = np.count_nonzero(effects == 0, axis=1)
    row = effects[n_zeros.argmax()]
    if row.size >= _MIN_MAP_WIDTH and n_zeros.max() > row.size / 100 and not zeros_are_data(row):
        warn(
            f"X is an array with {n_zeros.sum()} exact zeros, which count as measurements. If "
            "they mark uncovered voxels, as after a NiftiMasker, give the mask or make them NaN."
        )


def warn_of_duplicates(effects: np.ndarray, names: list[str]) -> None:
    """Warn if two subjects have the same map."""
    first_with: dict[int, int] = {}
    pairs = []
    for i, row in enumerate(effects):
        values = row[~np.isnan(row)]
        if values.size < _MIN_VALUES:
            continue
        first = first_with.setdefault(zlib.crc32(values.tobytes()), i)
        if first != i and np.array_equal(row, effects[first], equal_nan=True):
            pairs.append(f"{names[i]} is identical to {names[first]}")
    if pairs:
        warn(
            f"The same map is given twice: {list_some(pairs)}. Duplicates count as independent "
            "subjects and overstate the evidence."
        )


def warn_of_units(effects: np.ndarray, names: list[str]) -> None:
    """Warn if some subjects are on another scale than the rest."""
    scales = np.array([_typical_size(row) for row in effects])
    if np.count_nonzero(scales > 0) < 2:
        return
    ratios = scales / np.nanquantile(scales, 0.5, method="lower")
    odd = np.flatnonzero((ratios > _MAX_SCALE_RATIO) | (ratios < 1 / _MAX_SCALE_RATIO))
    if odd.size:
        culprits = list_some([f"{names[i]} ({ratios[i]:.3g} times)" for i in odd])
        warn(
            f"Some effects are on another scale than those of the median subject: {culprits}. "
            "Check that all are in the same units."
        )


def _typical_size(row: np.ndarray) -> float:
    sizes = np.abs(row[:: max(1, row.size // _SCALE_SAMPLE)])
    sizes = sizes[sizes > 0]
    return float(np.median(sizes)) if sizes.size >= _MIN_VALUES else np.nan
