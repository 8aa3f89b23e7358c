"""From the command line's files to the arguments of ``fit``."""

import glob
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from roiselect._cli._arguments import UsageError
from roiselect._parameters import warn
from roiselect.inputs import load_first_level, read_table
from roiselect.inputs._covariates import has_subject_column
from roiselect.inputs._naming import list_some, name_subjects, natural_order

_TABLE_SUFFIXES = (".tsv", ".csv", ".txt")
_IMAGE_SUFFIXES = (".nii", ".nii.gz", ".img", ".hdr")
_SUBJECT_COLUMNS = ("subject", "participant_id", "subject_id", "subject_label", "participant")


def read_fit_arguments(options: Namespace) -> dict[str, Any]:
    """Return ``X``, ``y``, ``variances`` and ``design_matrix``. No image is read yet."""
    maps = _find_maps(options)
    if options.design is not None and isinstance(maps, list):
        _warn_of_shell_order(maps, options.design)
    return {
        "X": maps,
        "y": None if options.y is None else _tested_column(maps, options.y),
        "variances": None if options.variances is None else find_images(options.variances),
        "design_matrix": options.design,
    }


def find_images(patterns: list[str]) -> str | list[str]:
    """Expand what the shell has not. A single file is given alone, as it may be 4-D."""
    files = []
    for pattern in patterns:
        matches = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)
        if not matches:
            raise FileNotFoundError(f"There is no file {pattern}.")
        files += sorted(matches, key=natural_order)
    return files[0] if len(files) == 1 else files


def _find_maps(options: Namespace) -> Any:
    maps = find_images(options.maps)
    if isinstance(maps, str) and Path(maps).is_dir():
        if options.folder_contrast is None:
            raise UsageError(
                f"{maps} is a folder: name a contrast with --first-level-contrast, or give its "
                f"maps, as in {Path(maps, '*_effect.nii.gz')}."
            )
        return load_first_level(maps, options.folder_contrast)
    if options.folder_contrast is not None:
        raise UsageError("--first-level-contrast needs one folder as MAPS.")
    if isinstance(maps, str) and Path(maps).suffix.lower() in _TABLE_SUFFIXES:
        return _read_table_of_maps(Path(maps))
    return maps


def _read_table_of_maps(path: Path) -> pd.DataFrame:
    table = read_table(path).rename(columns=lambda name: str(name).lower())
    if "effect" not in table or table.columns.has_duplicates:
        raise ValueError(
            f"{path} needs a column 'effect' of file names, and no heading twice; it has "
            f"{list(table.columns)}."
        )
    for column in table.columns.intersection(["effect", "variance"]):
        table[column] = [
            _locate(cell, path, f"The {column} map in row {row} of {path}")
            for row, cell in enumerate(table[column], start=1)
        ]
    _refuse_unnamed_variances(table, path)
    naming = [column for column in _SUBJECT_COLUMNS if column in table]
    if not naming:
        return table.set_axis(name_subjects(table["effect"].tolist()))
    subjects = table.pop(naming[0])
    faulty = subjects.isna() | subjects.duplicated()
    if faulty.any():
        raise ValueError(
            f"Row {faulty.argmax() + 1} of {path} has no subject, or one named before. Give one "
            "row per subject: combine a subject's runs first."
        )
    return table.set_axis(subjects.astype(str).tolist())


def _refuse_unnamed_variances(table: pd.DataFrame, path: Path) -> None:
    for column in [] if "variance" in table else table.columns.drop("effect"):
        if table[column].astype(str).str.lower().str.endswith(_IMAGE_SUFFIXES).all():
            raise ValueError(
                f"The images in column {column!r} of {path} would be ignored. Name the column "
                "'variance' if they are variances (see --variance-kind), or else remove it."
            )


def _locate(cell: Any, table: Path, what: str) -> str:
    if pd.isna(cell):
        raise ValueError(f"{what} is missing.")
    file = table.parent / Path(str(cell)).expanduser()
    if not file.is_file():
        raise FileNotFoundError(
            f"{what} does not exist: {file}. Relative paths start from the table's folder."
        )
    return str(file)


def _warn_of_shell_order(files: list[str], design: str) -> None:
    """A shell lists sub-10 before sub-2, where a table of subjects seldom does."""
    if files != sorted(files, key=natural_order) and not has_subject_column(read_table(design)):
        warn(
            f"The maps are not in the order of their numbers ({list_some(name_subjects(files))}), "
            f"and {design} has no column 'subject': check that its rows follow the maps."
        )


def _tested_column(maps: Any, name: str) -> pd.Series:
    if not isinstance(maps, pd.DataFrame) or name.lower() not in maps:
        raise UsageError(f"--y {name} needs MAPS to be a table with a column {name!r}.")
    return maps[name.lower()]
