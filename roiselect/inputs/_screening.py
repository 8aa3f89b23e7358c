"""Look for the mistakes that leave a study readable but wrong."""

import hashlib

import numpy as np

from roiselect._parameters import warn
from roiselect.inputs._missing import zeros_are_data
from roiselect.inputs._naming import list_some

# With fewer values than this, equal maps and odd scales happen by chance.
_MIN_VALUES = 10
# Subjects of one study differ in scale by a factor of a few; a change of units, by 100 or more.
_MAX_SCALE_RATIO = 20
_SCALE_SAMPLE = 5000  # values; their median is then right to a few per cent
# An array this wide holds voxels rather than regional means.
_MIN_MAP_WIDTH = 1000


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


def fingerprint(row: np.ndarray) -> bytes | None:
    """Digest a map, unless it is so small that another may equal it by chance."""
    missing = np.isnan(row)
    if row.size - np.count_nonzero(missing) < _MIN_VALUES:
        return None
    return hashlib.sha256(np.where(missing, np.nan, row).data).digest()


def report_duplicates(prints: list[bytes | None], names: list[str]) -> None:
    """Warn if two subjects have the same map."""
    first_with: dict[bytes | None, int] = {}
    pairs = [
        f"{names[i]} is identical to {names[first_with[own]]}"
        for i, own in enumerate(prints)
        if own and first_with.setdefault(own, i) != i
    ]
    if pairs:
        warn(
            f"The same map is given twice: {list_some(pairs)}. Duplicates count as independent "
            "subjects and overstate the evidence."
        )


def report_units(scales: np.ndarray, names: list[str]) -> None:
    """Warn if some subjects are on another scale than the rest."""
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


def typical_size(row: np.ndarray) -> float:
    sizes = np.abs(row[:: max(1, row.size // _SCALE_SAMPLE)])
    sizes = sizes[sizes > 0]
    return float(np.median(sizes)) if sizes.size >= _MIN_VALUES else np.nan
