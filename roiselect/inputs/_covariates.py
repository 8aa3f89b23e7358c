"""Read ``y`` and ``design_matrix`` as numbers, with one row per subject in the order of ``X``."""

import re
from typing import Any

import numpy as np
import pandas as pd

from roiselect._parameters import warn
from roiselect.inputs._images import is_path
from roiselect.inputs._naming import list_some, natural_order, subject_key
from roiselect.inputs._tables import read_table
from roiselect.inputs._text import is_number

_SUBJECT_HEADER = re.compile(r"((participant|subject|subj|sub)[ _-]?(id|label)?|id|)", re.I)


def read_covariates(design_matrix: Any, subjects: list[str]) -> pd.DataFrame:
    """Give a design as a frame of finite floats with text column names."""
    source = f"design_matrix ({design_matrix})" if is_path(design_matrix) else "design_matrix"
    table = _as_frame(design_matrix)
    table = table.set_axis([f"x{c}" if isinstance(c, int) else str(c) for c in table], axis=1)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{source} has two columns named {repeated!r}.")
    naming = [column for column in table if _SUBJECT_HEADER.fullmatch(column)]
    if naming:
        table = table.set_index(naming[0])
        if table.index.has_duplicates:
            raise ValueError(
                f"Column {naming[0]!r} of {source} names some subjects twice. For repeated "
                "measures, give each subject's difference map, or one 0/1 column per subject."
            )
    if naming or isinstance(design_matrix, pd.DataFrame | pd.Series):
        table = _in_subject_order(table, subjects, source)
    _check_length(table, subjects, source)
    if not table.shape[1]:
        raise ValueError(f"{source} has no columns.")
    return pd.DataFrame(
        {name: _numbers(table[name], subjects, f"Column {name!r} of {source}") for name in table}
    )


def has_subject_column(table: pd.DataFrame) -> bool:
    """Tell whether `read_covariates` takes a column of `table` for the subjects' names."""
    return any(_SUBJECT_HEADER.fullmatch(str(column)) for column in table)


def read_y(y: Any, subjects: list[str], levels: list | None = None) -> tuple[np.ndarray, Any]:
    """Give ``y`` as floats and, where it names two groups, those coded 0 and 1."""
    if y is None:
        raise ValueError("contrast='y' requires y to be passed, but the target y is None.")
    # As objects, so that a NaN among names does not become a group called "nan".
    is_pandas = isinstance(y, pd.Series | pd.DataFrame | pd.Categorical)
    column = y if is_pandas else np.asarray(y, dtype=object)
    if column.ndim == 0 or column.shape[1:] not in ((), (1,)):
        raise ValueError(f"y must have one value per subject, got shape {column.shape}.")
    table = pd.DataFrame(column)
    if isinstance(y, pd.Series | pd.DataFrame):
        table = _in_subject_order(table, subjects, "y")
    _check_length(table, subjects, "y")
    column = table.iloc[:, 0].infer_objects()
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


def _check_length(table: pd.DataFrame, subjects: list[str], source: str) -> None:
    if len(table) != len(subjects):
        raise ValueError(f"{source} has {len(table)} rows, but there are {len(subjects)} subjects.")


def _in_subject_order(table: pd.DataFrame, subjects: list[str], source: str) -> pd.DataFrame:
    """Match rows to subjects by name where both are named, and else by position."""
    is_labelled = bool(table.index.name and _SUBJECT_HEADER.fullmatch(str(table.index.name)))
    is_fresh = not is_labelled and table.index.equals(pd.RangeIndex(len(table)))
    labels = [str(label) for label in table.index]
    rows, wanted = labels, list(subjects)
    if not is_fresh and not set(wanted) <= set(rows):
        rows, wanted = ([subject_key(name) for name in names] for names in (rows, wanted))
    if rows == wanted:
        return table
    # Bare integers in an index may be names, or the row numbers left by sorting or splitting.
    rows_may_count = table.index.dtype.kind in "iu" and not is_labelled
    subjects_may_count = all(re.fullmatch(r"(subject )?(0|[1-9]\d*)", name) for name in subjects)
    if set(rows) & set(wanted) and not (rows_may_count or subjects_may_count):
        return table.iloc[_positions(rows, wanted, subjects, source)]
    _check_length(table, subjects, source)
    # Subjects known only by their position have no names that an index could contradict.
    if sorted(rows) == sorted(wanted) and not subjects[0].startswith("subject "):
        raise ValueError(
            f"{source} and X index the same subjects in different orders. Select its rows with "
            ".loc[X.index], or give both a fresh index if the rows already correspond."
        )
    if is_labelled and not _are_sorted_alike(labels, subjects):
        warn(
            f"{source} names its subjects ({list_some(labels)}), but X does not name them alike "
            f"({list_some(subjects)}), so its rows are taken in the order of X. Use the same names "
            "in both to have them matched."
        )
    return table


def _are_sorted_alike(labels: list[str], subjects: list[str]) -> bool:
    """Tell whether both lists follow their numbers, or both put 10 before 2 as a shell does."""
    if labels == sorted(labels, key=natural_order):
        return subjects == sorted(subjects, key=natural_order)
    return labels == sorted(labels) and subjects == sorted(subjects)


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
        # One stray word leaves a column of a file as text, its decimal commas included.
        faults = np.flatnonzero(~np.isfinite(values))
        i = min(faults, key=lambda row: is_number(str(column.iloc[row])))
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
