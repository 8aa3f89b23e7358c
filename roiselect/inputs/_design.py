"""From a contrast and a design to one tested regressor and its nuisance regressors."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from roiselect._parameters import warn
from roiselect.inference import LinearModel
from roiselect.inputs._covariates import read_covariates, read_y

# A column that the others explain to this relative precision adds nothing to them.
_RANK_TOLERANCE = 1e-7


@dataclass
class Design:
    """A design rewritten so that the contrast is the coefficient of one regressor.

    Attributes
    ----------
    tested : ndarray of shape (n_subjects,)
    nuisance : ndarray of shape (n_subjects, n_nuisance)
        Of full column rank, also with ``tested``; it may have no column.
    basis : ndarray of shape (n_columns, 1 + n_nuisance)
        ``[tested, nuisance] = matrix @ basis``.
    columns : list of str
        The columns of ``matrix``.
    levels : list or None
        Where ``y`` names two groups, the effect is ``levels[1]`` minus ``levels[0]``.
    kind : {"mean", "y", "matrix"}
        What ``matrix`` is: ones; ``y``, ones and any covariates; or the design matrix.
    """

    tested: np.ndarray
    nuisance: np.ndarray
    basis: np.ndarray
    columns: list[str]
    levels: list | None
    kind: str

    @property
    def model(self) -> LinearModel:
        return LinearModel(self.tested[:, None], self.nuisance)

    @property
    def regressors(self) -> np.ndarray:
        """The tested column, then the nuisance."""
        return np.column_stack([self.tested, self.nuisance])

    @property
    def coding(self) -> dict[str, Any]:
        """What :func:`design_rows` needs to code new subjects alike, as a plain dict."""
        return {key: getattr(self, key) for key in ("basis", "columns", "levels", "kind")}


def read_design(contrast: Any, y: Any, design_matrix: Any, subjects: list[str]) -> Design:
    """Check a design and single out the effect to test.

    Parameters
    ----------
    contrast : None, str or array-like of shape (n_columns,)
        None tests the mean. ``"y"`` tests ``y``, adjusted for an intercept and any
        ``design_matrix``. Anything else is a column, expression or weights of
        ``design_matrix``, to which nothing is added.
    y : array-like of shape (n_subjects,) or None
        Numbers, booleans or the names of two groups.
    design_matrix : DataFrame, array of shape (n_subjects, n_columns), path or None
    subjects : list of str

    Returns
    -------
    design : Design
    """
    covariates = None if design_matrix is None else read_covariates(design_matrix, subjects)
    kind = _kind_of(contrast, y, covariates)
    matrix, columns, levels = _assemble(kind, y, covariates, subjects, None)
    weights = _weights(contrast, columns) if kind == "matrix" else np.eye(len(columns))[0]
    basis = _basis(matrix, weights)
    if basis is None:
        shown = contrast if isinstance(contrast, str) else weights.tolist()
        raise ValueError(
            f"The contrast {shown!r} cannot be estimated: among the columns {columns}, what it "
            "tests is constant or a combination of the rest. Drop the redundant column, or test "
            "a difference."
        )
    if kind != "mean" and basis.shape[1] >= len(subjects):
        raise ValueError(
            f"A design of rank {basis.shape[1]} leaves no degree of freedom with "
            f"{len(subjects)} subjects."
        )
    regressors = matrix @ basis
    if kind == "matrix" and _adds_to(regressors, np.ones(len(subjects)), np.sqrt(len(subjects))):
        warn(
            f"The design's columns {columns} include no intercept, so the group mean can pass "
            "for the tested effect. Add a column of ones unless that is meant."
        )
    return Design(regressors[:, 0].copy(), regressors[:, 1:].copy(), basis, columns, levels, kind)


def design_rows(
    contrast: Any, y: Any, design_matrix: Any, subjects: list[str], coding: dict[str, Any]
) -> np.ndarray:
    """Code new subjects as the training subjects were.

    Parameters
    ----------
    contrast, y, design_matrix, subjects
        As in :func:`read_design`, for the new subjects.
    coding : dict
        The training design's ``coding``.

    Returns
    -------
    rows : ndarray of shape (n_subjects, 1 + n_nuisance)
        The tested regressor, then the nuisance regressors.
    """
    kind = coding["kind"]
    expected = coding["columns"][{"mean": 1, "y": 2, "matrix": 0}[kind] :]
    covariates = None if design_matrix is None else read_covariates(design_matrix, subjects)
    if kind == "mean":
        _kind_of(None, y, covariates)
    elif expected and covariates is None:
        raise ValueError(
            f"The contrast {contrast!r} was fitted with a design_matrix of columns {expected}: "
            "give one for these subjects too."
        )
    elif covariates is not None:
        if set(covariates) != set(expected):
            raise ValueError(
                f"design_matrix has the columns {list(covariates)}, but the fit had {expected}."
            )
        covariates = covariates[expected]
    matrix, _, levels = _assemble(kind, y, covariates, subjects, coding["levels"])
    if levels != coding["levels"]:
        raise ValueError(f"y names the groups {levels}, but in the fit it held numbers.")
    return matrix @ coding["basis"]


def _kind_of(contrast: Any, y: Any, covariates: pd.DataFrame | None) -> str:
    if contrast is None:
        if covariates is not None and (covariates.to_numpy() != 1).any():
            raise ValueError(
                "A design_matrix needs a contrast: say which of its columns "
                f"{list(covariates)} to test. For the group mean adjusted for covariates, centre "
                "them, add a column of ones and test that."
            )
        return "mean"
    if isinstance(contrast, str) and contrast == "y":
        if covariates is None or "y" not in covariates:
            return "y"
        if y is not None:
            raise ValueError("contrast='y' may mean y or design_matrix's column 'y': rename it.")
    if covariates is None:
        raise ValueError(f"contrast={contrast!r} needs a design_matrix. To test y, use 'y'.")
    return "matrix"


def _assemble(
    kind: str, y: Any, covariates: Any, subjects: list[str], levels: list | None
) -> tuple[np.ndarray, list[str], list | None]:
    ones = np.ones((len(subjects), 1))
    if kind == "mean":
        return ones, ["intercept"], None
    if kind == "matrix":
        return covariates.to_numpy(), list(covariates), None
    values, levels = read_y(y, subjects, levels)
    if covariates is None:
        return np.column_stack([values, ones]), ["y", "intercept"], levels
    return np.column_stack([values, ones, covariates]), ["y", "intercept", *covariates], levels


def _weights(contrast: Any, columns: list[str]) -> np.ndarray:
    if isinstance(contrast, str):
        weights = _parse_expression(contrast, columns)
    else:
        try:
            weights = np.atleast_1d(np.squeeze(np.asarray(contrast, dtype=float)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"contrast must be a column name, an expression or weights, got {contrast!r}."
            ) from error
        if weights.shape != (len(columns),):
            raise ValueError(
                f"contrast has shape {weights.shape}, but needs one weight for each of the "
                f"columns {columns}. Only one effect is tested at a time."
            )
    if not np.isfinite(weights).all() or not weights.any():
        raise ValueError(f"The contrast {contrast!r} must have finite weights, not all 0.")
    return weights


def _parse_expression(expression: str, columns: list[str]) -> np.ndarray:
    """Evaluate a weighted sum of columns, whatever characters and case their names have."""
    aliases = [f"column_{i}" for i in range(len(columns))]
    problem = f"The contrast {expression!r} is not a weighted sum of the columns {columns}."

    def alias(match: re.Match) -> str:
        name = match[0].strip("`")
        alike = [i for i, column in enumerate(columns) if column.lower() == name.lower()]
        if name not in columns and len(alike) != 1:
            raise ValueError(problem)
        return aliases[columns.index(name) if name in columns else alike[0]]

    names = "|".join(re.escape(name) for name in sorted(columns, key=len, reverse=True))
    formula = re.sub(rf"(?<![\w.])`?({names})`?(?![\w.])", alias, expression, flags=re.I)
    if not re.fullmatch(r"(column_\d|[\d.eE+\-*/() ])+", formula):
        raise ValueError(problem)
    # The unit rows give the weights; the last row exposes constant terms and products.
    probe = np.sqrt(np.arange(2.5, len(columns) + 2))
    points = pd.DataFrame(np.vstack([np.eye(len(columns)), probe]), columns=aliases)
    try:
        *weights, at_probe = points.eval(formula.strip(), engine="python")
    except (SyntaxError, NameError, TypeError, ValueError, ArithmeticError) as error:
        raise ValueError(problem) from error
    if not np.isfinite(weights).all() or not np.isclose(probe @ weights, at_probe, atol=1e-12):
        raise ValueError(problem)
    return np.array(weights)


def _basis(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Change coefficients so that the first is the contrast; None if it cannot be estimated."""
    pivot = int(np.abs(weights).argmax())
    identity = np.eye(len(weights))
    # These directions leave the contrast at 0. For a single column they are the other columns.
    null = identity - np.outer(identity[pivot], weights / weights[pivot])
    sizes = np.linalg.norm(matrix, axis=0)
    kept: list[int] = []
    for j, direction in enumerate(null.T):
        if _adds_to(matrix @ null[:, kept], matrix @ direction, sizes @ np.abs(direction)):
            kept.append(j)
    tested = weights / (weights @ weights)
    if not _adds_to(matrix @ null[:, kept], matrix @ tested, sizes @ np.abs(tested)):
        return None
    return np.column_stack([tested, null[:, kept]])


def _adds_to(others: np.ndarray, column: np.ndarray, size: float) -> bool:
    """Tell whether ``column`` is more than a combination of the independent ``others``."""
    span = np.linalg.qr(others)[0]
    return bool(np.linalg.norm(column - span @ (span.T @ column)) > _RANK_TOLERANCE * size)
