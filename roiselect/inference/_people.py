"""Reduce each person's several maps to what they say of the tested effect.

A person's maps share whatever is peculiar to that person. One combination of them for each tested
column leaves rows that are independent between people, with no model of that covariance.
"""

from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from roiselect.inference._linear import independent_columns

Reduction: TypeAlias = Literal["within", "mean", "part"]

_LEAST_INFORMATION = 0.5  # the share of it that plain means must keep, or they are not used
_PEOPLE_AT_ONCE = 16  # whose maps are read together, for they may be on disk
_NOTHING = 1e-8  # rounding, in columns that are scaled to 1


def choose_reduction(regressors: np.ndarray, n_tested: int, people: np.ndarray) -> Reduction:
    """`regressors` has the tested columns first, and `people` counts from 0.

    An effect is taken "within" people if it can be, and else from each one's "mean". Where that
    would mix conditions, as for a difference at baseline, the "part" that bears on it is taken.
    """
    scaled = _scale(regressors)
    means = _average(scaled, people)[people]
    if np.linalg.matrix_rank(_partial(scaled - means, n_tested), tol=_NOTHING) == n_tested:
        return "within"
    kept, whole = (
        np.linalg.svd(_partial(m, n_tested), compute_uv=False)[-1] for m in (means, scaled)
    )
    return "mean" if kept**2 >= _LEAST_INFORMATION * whole**2 else "part"


def reduce_people(
    regressors: np.ndarray, n_tested: int, people: np.ndarray, reduction: Reduction
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the weights (n_rows, n_maps) that combine the maps, and each row's person."""
    scaled = _scale(regressors)
    # Maps that repeat a condition are averaged first, so that every person counts alike.
    keys = np.column_stack([people, scaled.round(12) + 0.0])
    _, first, cell_of_map, sizes = np.unique(keys, True, True, True, axis=0)
    cells, owners, cell_of_map = scaled[first], people[first], cell_of_map.ravel()
    if reduction == "within":
        cells = cells - _average(cells, owners)[owners]
    bearing = _partial(cells, n_tested)
    blocks = []
    for own in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(owners)) + 1):
        if reduction == "mean":
            blocks.append(np.full((1, len(own)), 1 / len(own)))
        else:
            blocks.append(_directions(cells[own], bearing[own], reduction))
    averaging = sparse.csr_array((1 / sizes[cell_of_map], (cell_of_map, np.arange(len(people)))))
    weights = sparse.csr_array(sparse.block_diag(blocks, format="csr") @ averaging)
    weights.eliminate_zeros()
    return weights, np.repeat(np.unique(owners), [len(block) for block in blocks])


def decorrelate_rows(
    weights: sparse.csr_array, row_people: np.ndarray, effects: np.ndarray
) -> sparse.csr_array:
    """Rotate the weights so that each person's rows of ``weights @ effects`` are uncorrelated.

    No F changes by that. What was a departure from sphericity becomes unequal variances of rows,
    which the degrees of freedom allow for.
    """
    if len(np.unique(row_people)) == len(row_people):
        return weights
    bounds, turns = np.flatnonzero(np.diff(row_people, prepend=-1, append=-1)), []
    for first in range(0, len(bounds) - 1, _PEOPLE_AT_ONCE):
        own = bounds[first : first + _PEOPLE_AT_ONCE + 1]
        part = weights[own[0] : own[-1]]
        used = np.unique(part.indices)
        people = np.split(np.nan_to_num(part[:, used] @ effects[used]), own[1:-1] - own[0])
        turns += [np.linalg.eigh(rows @ rows.T)[1].T for rows in people]
    return sparse.csr_array(sparse.block_diag(turns, format="csr") @ weights)


def _scale(regressors: np.ndarray) -> np.ndarray:
    return regressors / np.maximum(np.abs(regressors).max(axis=0), np.finfo(float).tiny)


def _average(values: np.ndarray, people: np.ndarray) -> np.ndarray:
    sums = np.column_stack([np.bincount(people, column) for column in values.T])
    return sums / np.bincount(people)[:, None]


def _partial(columns: np.ndarray, n_tested: int) -> np.ndarray:
    """Take the fit of the other columns off the tested ones."""
    tested, others = np.hsplit(columns, [n_tested])
    basis = np.linalg.qr(others[:, independent_columns(others, np.ones(others.shape[1]))])[0]
    return tested - basis @ (basis.T @ tested)


def _directions(cells: np.ndarray, bearing: np.ndarray, reduction: Reduction) -> np.ndarray:
    """Orthonormal combinations of one person's conditions, at most one for each tested column."""
    n_tested = bearing.shape[1]
    takes_all = reduction == "within" and np.linalg.matrix_rank(cells, tol=_NOTHING) <= n_tested
    vectors, sizes, _ = np.linalg.svd(cells if takes_all else bearing, full_matrices=False)
    rows = vectors[:, sizes > _NOTHING].T
    rows = np.where(np.abs(rows) > _NOTHING, rows, 0)
    # The same sign for all people, so that a nuisance column such as time becomes their mean.
    for row in rows:
        along = np.roll(row @ cells, -n_tested)
        row *= np.sign(along[np.abs(along) > _NOTHING][:1].sum()) or 1
    return rows
