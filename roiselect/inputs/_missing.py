"""Decide which values are missing. The functions write NaN into the arrays they are given."""

import numpy as np

from roiselect._parameters import warn
from roiselect.inputs._naming import list_some

VARIANCE_KINDS = ("variance", "standard_error", "t")
# Beyond this share of impossible signs, a map is something else than it is said to be.
_WRONG_SIGN_SHARE = 0.1


def zeros_are_data(values: np.ndarray) -> bool:
    """Tell whether a map's zeros are rounded measurements rather than background.

    They are if the values are multiples of one step, and 0 is not much commoner than the
    values one step away from it.
    """
    sizes = np.abs(values[np.isfinite(values)])
    nonzero = sizes[sizes > 0]
    if nonzero.size < 2:
        return False
    steps = nonzero / nonzero.min()
    # Floats beyond this many steps are whole numbers whatever they measure.
    if np.median(steps[:1000]) > 1e5 or np.abs(steps - np.rint(steps)).max() > 0.01:
        return False
    n_neighbours = np.count_nonzero(steps < 1.5)
    return bool(sizes.size - nonzero.size <= n_neighbours + 3 * np.sqrt(n_neighbours))


def mark_missing(
    effects: np.ndarray,
    variances: np.ndarray | None,
    kind: str,
    names: list[str],
    has_geometry: bool,
) -> None:
    """Apply the checks that need one subject at a time."""
    if has_geometry:
        drop_background(effects, names)
    check_coverage(effects, names, has_geometry=has_geometry)
    if variances is not None:
        convert_variances(effects, variances, kind, names)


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


def drop_background(effects: np.ndarray, names: list[str]) -> None:
    """Mark as missing the zeros of uncovered voxels, and infinite effects."""
    infinite = np.zeros(len(effects), dtype=int)
    for i, row in enumerate(effects):
        is_infinite, is_zero = np.isinf(row), row == 0
        infinite[i] = np.count_nonzero(is_infinite)
        row[is_infinite] = np.nan
        if is_zero.any() and not zeros_are_data(row):
            row[is_zero] = np.nan
    if infinite.any():
        culprits = list_some([names[i] for i in np.flatnonzero(infinite)])
        warn(f"{infinite.sum()} infinite effects are treated as missing, in {culprits}.")


def drop_constant_voxels(effects: np.ndarray) -> None:
    """Mark as missing the voxels where all subjects have one value: a fill, not a measurement."""
    counts = len(effects) - np.count_nonzero(np.isnan(effects), axis=0)
    are_equal = np.fmax.reduce(effects) == np.fmin.reduce(effects)
    effects[:, find_constant_voxels(are_equal, counts, len(effects))] = np.nan


def find_constant_voxels(are_equal: np.ndarray, counts: np.ndarray, n_subjects: int) -> np.ndarray:
    """`counts` subjects cover each voxel, and `are_equal` tells where they have one value."""
    # A few rounded values can agree by chance.
    is_constant = are_equal & (counts >= max(3, n_subjects / 2))
    if is_constant.any() and not counts[~is_constant].any():
        raise ValueError("Every subject has the same map: each voxel is constant across them.")
    if is_constant.any():
        warn(
            f"{is_constant.sum()} voxels are constant across subjects, so their error cannot be "
            "estimated; they are treated as missing."
        )
    return is_constant


def convert_variances(
    effects: np.ndarray, variances: np.ndarray, kind: str, names: list[str]
) -> None:
    """Turn maps of the given kind into variances, and drop the values that have none."""
    if not any(np.nan_to_num(row).any() for row in variances):
        raise ValueError(
            "The variances are 0 or NaN everywhere. If first-level variances are unknown or "
            "negligible, leave them out."
        )
    _screen_signs(effects, variances, kind, names)
    unusable = np.zeros(len(effects), dtype=int)
    for i, (effect, variance) in enumerate(zip(effects, variances, strict=True)):
        with np.errstate(all="ignore"):
            if kind != "variance":
                error = effect / variance if kind == "t" else variance
                variance[:] = error * np.abs(error)
            is_usable = (variance > 0) & (variance < np.inf)
        observed = ~np.isnan(effect)
        if observed.any() and not (observed & is_usable).any():
            raise ValueError(
                f"The variance map of {names[i]} is 0, negative or not finite wherever there is "
                "an effect. Mend it, or leave this subject out."
            )
        unusable[i] = np.count_nonzero(observed & ~is_usable)
        effect[~is_usable] = np.nan
        variance[~(observed & is_usable)] = np.nan
    if unusable.any():
        culprits = list_some([names[i] for i in np.argsort(-unusable) if unusable[i]])
        warn(
            f"{unusable.sum()} values have a variance that is 0, negative or not finite, and are "
            f"treated as missing, in {culprits}."
        )


def _screen_signs(effects: np.ndarray, variances: np.ndarray, kind: str, names: list[str]) -> None:
    swapped: list[str] = []
    signed: list[str] = []
    repeated: list[str] = []
    for effect, variance, name in zip(effects, variances, names, strict=True):
        if kind != "t" and not (variance < 0).any() and np.any(np.abs(effect - variance) > 0):
            continue
        both = np.isfinite(effect) & np.isfinite(variance)
        effect, variance = effect[both], variance[both]
        wrong = variance * np.sign(effect) < 0 if kind == "t" else variance < 0
        if np.count_nonzero(wrong) > _WRONG_SIGN_SHARE * wrong.size:
            (signed if (effect < 0).any() else swapped).append(name)
        if effect.size >= 10 and np.array_equal(effect, variance):
            repeated.append(name)
    if kind == "t" and (swapped or signed):
        raise ValueError(
            f"The t map of {list_some(swapped + signed)} often differs in sign from the effect, "
            "so it is not that effect's t map. Check variance_kind, the contrast and the order "
            "of the subjects."
        )
    if swapped:
        warn(
            f"Effects and variances look swapped for {list_some(swapped)}: many variances are "
            "negative, and no effect is."
        )
    if signed:
        warn(
            f"Many variances of {list_some(signed)} are negative. If these are t maps, set "
            "variance_kind='t'; if they are effects, the maps are swapped."
        )
    if repeated:
        warn(f"The same map is given as effect and as variance for {list_some(repeated)}.")
