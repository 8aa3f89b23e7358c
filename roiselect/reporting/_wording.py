"""Phrases that several reports share."""

import os
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from roiselect.geometry import is_surface

_LONGEST_LIST = 100
_PLURALS = {"vertex": "vertices"}


def count(number: Any, noun: str) -> str:
    return f"{number:,} {noun if number == 1 else _PLURALS.get(noun, noun + 's')}"


def element(estimator: Any) -> str:
    """Name what a map has one value for."""
    if estimator.masker_ is None:
        return "column"
    return "vertex" if is_surface(estimator.masker_) else "voxel"


def elements(estimator: Any) -> str:
    return _PLURALS.get(element(estimator), element(estimator) + "s")


def software(estimator: Any) -> str:
    return f"{type(estimator).__name__} of roiselect {estimator._release_}"


def study_facts(estimator: Any) -> dict[str, str]:
    return {
        "Subjects": f"{len(estimator.subjects_):,}",
        elements(estimator).capitalize(): f"{estimator.n_features_in_:,}",
        "First-level variances": "given" if estimator.has_variances_ else "not given",
    }


def study_sentence(estimator: Any) -> str:
    maps = "effect maps and first-level variances" if estimator.has_variances_ else "effect maps"
    size = count(estimator.n_features_in_, element(estimator))
    return (
        f"The {maps} of {count(len(estimator.subjects_), 'subject')} ({size}) were analysed with "
        f"{software(estimator)}."
    )


def tested_effect(contrast: Any, coding: dict[str, Any]) -> str:
    """Name the contrast, with the direction of a difference."""
    columns, levels = coding["columns"], coding["levels"]
    if coding["kind"] == "mean":
        return "the group mean"
    if coding["kind"] == "matrix":
        shown = contrast if isinstance(contrast, str) else np.ravel(contrast).tolist()
        return f"the contrast “{shown}” of a design with the columns {', '.join(columns)}"
    effect = f"the difference “{levels[1]}” minus “{levels[0]}”" if levels else "the slope on y"
    return effect + (f", adjusted for {', '.join(columns[2:])}" if columns[2:] else "")


def draws_phrase(n_draws: int, exhaustive: bool, kind: str) -> str:
    """`n_draws` includes the study as it was observed."""
    return f"all {n_draws:,} {kind}" if exhaustive else f"{n_draws - 1:,} random {kind}"


def describe_settings(estimator: Any) -> dict[str, Any]:
    """Return the parameters as values that JSON can hold; data in memory are only named."""
    return {name: _plain(value) for name, value in estimator.get_params(deep=False).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.size <= _LONGEST_LIST:
        value = value.tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict | pd.Series) and "maps" not in value:
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        return [_plain(item) for item in value]
    if isinstance(value, BaseEstimator) and type(value).__module__ == "roiselect":
        return describe_settings(value)
    if hasattr(value, "dist"):
        arguments = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    if hasattr(value, "get_filename") and value.get_filename():
        return value.get_filename()
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def describe_value(value: Any) -> str:
    """Put one parameter's value in words."""
    return str(_plain(value))
