"""Read ``y`` and ``design_matrix`` as numbers, with one row per subject in the order of ``X``."""

import re
from typing import Any

import numpy as np
import pandas as pd

from roiselect.inputs._images import is_path
from roiselect.inputs._missing import list_some
from roiselect.inputs._tables import read_table

_SUBJECT_HEADER = re.compile(r"((participant|subject|subj|sub)[ _-]?(id|label)?|id|)", re.I)


def read_covariates(design_matrix: Any, subjects: list[str]) -> pd.DataFrame:
    """Give a design as a frame of finite floats with text column names."""
    source = f"design_matrix ({design_matrix})" if is_path(design_matrix) else "design_matrix"
    table = _as_frame(design_matrix)
    table = table.set_axis([f"x{c}" if isinstance(c, int) else str(c) for c in table], axis=1)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{source} has two columns named {repeated!r}.")
    # One row per subject makes a column of names; with repeats it is a regressor or a mistake.
    naming = [c for c in table if _SUBJECT_HEADER.fullmatch(c) and table[c].is_unique]
    if naming:
        table = table.set_index(naming[0])
    table = _in_subject_order(table, subjects, source, is_labelled=bool(naming) and naming[0] != "")
    if not table.shape[1]:
        raise ValueError(f"{source} has no columns.")
    return pd.DataFrame(
        {name: _numbers(table[name], subjects, f"Column {name!r} of {source}") for name in table}
    )


def read_y(y: Any, subjects: list[str], levels: list | None = None) -> tuple[np.ndarray, Any]:
    """Give ``y`` as floats and, where it names two groups, those coded 0 and 1."""
    if y is None:
        raise ValueError("contrast='y' requires y to be passed, but the target y is None.")
    column = y if isinstance(y, pd.Series | pd.DataFrame | pd.Categorical) else np.asarray(y)
    if column.ndim == 0 or column.shape[1:] not in ((), (1,)):
        raise ValueError(f"y must have one value per subject, got shape {column.shape}.")
    column = _in_subject_order(pd.DataFrame(column), subjects, "y").iloc[:, 0].infer_objects()
    _refuse_gaps(column.isna().to_numpy(), subjects, "y")
    if levels is None:
        if pd.api.types.is_numeric_dtype(column):
            return _numbers(column, subjects, "y"), None
        levels = pd.Categorical(column).remove_unused_categories().categories.tolist()
        if len(levels) != 2:
            raise ValueError(
                f"y must be numbers or name two groups, but it names {len(levels)}: "
                f"{list_some([repr(level) for level in levels])}. For more, use design_matrix."
            )
    unknown = [value for value in column if value not in levels]
    if unknown:
        raise ValueError(f"y has the group {unknown[0]!r}, but the fitted groups are {levels}.")
    return np.array([value == levels[1] for value in column], dtype=float), levels


def _as_frame(design_matrix: Any) -> pd.DataFrame:
    if is_path(design_matrix):
        return read_table(design_matrix)
    if isinstance(design_matrix, pd.DataFrame | pd.Series | dict):
        return pd.DataFrame(design_matrix)
    values = np.asarray(design_matrix)
    if values.ndim not in (1, 2):
        raise ValueError(
            "design_matrix must be a DataFrame, a path or an array with one row per subject, got "
            f"shape {values.shape}."
        )
    return pd.DataFrame(values)


def _subject_key(name: Any) -> str:
    """Make 'sub-01', '01', 1 and 'sub-01_stat-effect' one subject."""
    match = re.search(r"(?<![A-Za-z0-9])sub-([A-Za-z0-9]+)", str(name))
    key = match[1] if match else str(name)
    return key.lstrip("0") or "0"


def _in_subject_order(
    table: pd.DataFrame, subjects: list[str], source: str, is_labelled: bool = False
) -> pd.DataFrame:
    """Match rows to subjects by name where both are named, and else by position."""
    rows, wanted = [str(label) for label in table.index], list(subjects)
    # Bare integers in an index may be names, or the row numbers left by sorting or splitting.
    rows_may_count = table.index.dtype.kind in "iu" and not is_labelled
    subjects_may_count = all(re.fullmatch(r"0|[1-9]\d*", subject) for subject in wanted)
    if rows_may_count or (subjects_may_count and not set(wanted) <= set(rows)):
        if rows != wanted and sorted(rows) == sorted(wanted):
            raise ValueError(
                f"{source} and X index the same subjects in different orders. Select its rows "
                "with .loc[X.index], or give both a fresh index if the rows already correspond."
            )
    else:
        if not set(wanted) <= set(rows):
            rows, wanted = ([_subject_key(name) for name in names] for names in (rows, wanted))
        if rows != wanted and set(rows) & set(wanted):
            return table.iloc[_positions(rows, wanted, subjects, source)]
    if len(table) != len(subjects):
        raise ValueError(f"{source} has {len(table)} rows, but there are {len(subjects)} subjects.")
    return table


def _positions(rows: list[str], wanted: list[str], subjects: list[str], source: str) -> list[int]:
    position = {name: i for i, name in enumerate(rows)}
    absent = [subject for subject, key in zip(subjects, wanted, strict=True) if key not in position]
    if absent:
        raise ValueError(f"{source} names its subjects, but has no row for {list_some(absent)}.")
    if len(position) < len(rows):
        raise ValueError(
            f"{source} names some subjects twice, and not in the order of X. Reorder its rows."
        )
    return [position[key] for key in wanted]


def _numbers(column: pd.Series, subjects: list[str], source: str) -> np.ndarray:
    if column.dtype.kind in "mMc":
        raise ValueError(f"{source} holds {column.dtype} values: turn them into real numbers.")
    _refuse_gaps(column.isna().to_numpy(), subjects, source)
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(values).all():
        i = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"{source} must hold finite numbers, but has {column.tolist()[i]!r} for {subjects[i]}. "
            "Code categories as numbers, for instance with pandas.get_dummies."
        )
    return values


def _refuse_gaps(is_missing: np.ndarray, subjects: list[str], source: str) -> None:
    if is_missing.any():
        culprits = list_some([subjects[i] for i in np.flatnonzero(is_missing)])
        raise ValueError(
            f"{source} is missing (NaN) for {culprits}. Fill it in, or leave those subjects out."
        )
