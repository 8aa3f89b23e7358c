"""A region's likelihood ratio and Bayes factor under every sign flip or permutation.

Quadrature for each draw would take minutes. Instead, matrix products tabulate the likelihood of
all draws on one small grid of variances; the modes are read off its interpolant, and the
evidence follows by Laplace's method, whose error nearly cancels between the hypotheses.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from roiselect._resampling import Rearrangements
from roiselect.regions._likelihood import (
    MeanTerms,
    RegionLikelihood,
    VariancePrior,
    column_pairs,
    compute_surfaces,
    eliminate_nuisance,
    integrate_template,
)
from roiselect.regions._observations import Observations
from roiselect.regions._peaks import ChebyshevGrid

_DRAWS_AT_ONCE = 1024
_CACHED_VALUES = 2**18  # as many as stay in the processor's cache
_MOST_WIDENINGS = 6


def compute_null_ratios(
    region: Observations, prior: VariancePrior, between_variance: float, draws: Rearrangements
) -> np.ndarray:
    """Return (2, n_draws): the log likelihood ratios and the log Bayes factors.

    `between_variance` is the observed estimate: it weights the nuisance fit and places the grid.
    """
    weights = 1 / (between_variance + region.variances)
    region = replace(region, effects=region.fit_nuisance(region.effects, weights)[1])
    # The ratios have no units, and single precision has a narrow range.
    region = region.in_units_of(np.sqrt(between_variance))
    prior = prior._replace(scale=prior.scale / between_variance)
    box = _guess_box(region, prior)
    batches = np.array_split(np.arange(len(draws)), -(-len(draws) // _DRAWS_AT_ONCE))
    return np.hstack(
        [_solve(region, prior, draws.apply(region.design, batch), box) for batch in batches]
    )


def _guess_box(region: Observations, prior: VariancePrior) -> np.ndarray:
    """Ranges of log σ² and log ν² that hold the modes of most draws, if the observed σ² is 1."""
    terms = RegionLikelihood(region).voxel_terms(np.ones(1))
    seen = terms.precision > 0
    score, precision = terms.score[seen], terms.precision[seen]
    # A draw turns the template into variance between subjects.
    signal = max(0.0, np.sum(score**2 / precision - 1) / precision.sum())
    between = 1 + signal * len(region.effects) / (len(region.effects) + 8)
    precision = precision / (1 + signal * precision / len(region.design))
    # The prior holds ν² above both floors; smooth noise takes it to several times 1 / precision.
    floor = max(
        prior.scale / (prior.shape + 2 + len(precision) / 2),
        min(np.sqrt(2 * prior.scale / precision.sum()), prior.scale / (prior.shape + 2)) / 1.5,
    )
    ceiling = 3 * floor + 12 / precision.mean()
    reach = 0.25 + 6 / len(region.design)
    return np.array([np.log(between) + np.array([-reach, 0.25]), np.log([floor / 1.2, ceiling])])


def _solve(
    region: Observations, prior: VariancePrior, designs: np.ndarray, box: np.ndarray
) -> np.ndarray:
    ratios, pending = np.empty((2, len(designs))), np.arange(len(designs))
    for attempt in range(_MOST_WIDENINGS):
        grid = ChebyshevGrid(box, tolerance=3e-5)
        ratios[:, pending], places = _read_ratios(region, prior, designs[pending], grid)
        pending = pending[(np.abs(places) == 1).any(axis=(0, 2))]
        if not len(pending):
            break
        outside = np.stack([places == -1, places == 1], axis=-1).any(axis=(0, 1))
        box = box + outside * np.array([-1, 1]) * (attempt + 1)
    return ratios


def _read_ratios(
    region: Observations, prior: VariancePrior, designs: np.ndarray, grid: ChebyshevGrid
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (2, n_draws) ratios, and the (4, n_draws, 2) places of the peaks behind them."""
    between, within = np.exp(grid.axes[0]), np.exp(grid.axes[1])
    tabulate = _tabulate_flips if designs.shape[2] == 1 else _tabulate_designs
    terms = tabulate(region, designs, between, within)
    logs, places = [], []
    for involved in (False, True):
        surfaces = compute_surfaces(terms, between, within, prior, involved)
        mode, mass = grid.find_peaks(surfaces.log_joint), grid.find_peaks(surfaces.log_integrand)
        log_evidence = mass.heights - np.log(np.abs(mass.curvatures)) / 2
        logs.append([grid.interpolate(surfaces.log_likelihood, mode.places), log_evidence])
        places += [mode.places, mass.places]
    return np.subtract(logs[1], logs[0]), np.array(places)


def _tabulate_flips(
    region: Observations, designs: np.ndarray, between: np.ndarray, within: np.ndarray
) -> MeanTerms:
    """The likelihood of η over (draw, σ², ν²) for one regressor: no flip changes precision."""
    terms = RegionLikelihood(region).voxel_terms(between)
    inflation = 1 + within[:, None] * terms.precision[:, None, :]
    shrinkage = 1 / inflation
    # Single precision is ample while no nuisance fit is subtracted, and twice as fast.
    signs = np.ascontiguousarray(designs[:, :, 0].T, dtype=np.float32)
    scores, squares = np.zeros((2, len(between), len(within), len(designs)))
    for row, variance in enumerate(between):
        weighted = region.sum_by_cell(region.effects / (variance + region.variances))
        weighted, weights = weighted.astype(np.float32), shrinkage[row].astype(np.float32)
        scores[row] = weights @ weighted @ signs
        for block in _blocks(len(weighted), len(designs)):
            voxel_scores = weighted[block] @ signs
            squares[row] += weights[:, block] @ np.square(voxel_scores, out=voxel_scores)
    shared = terms.offset[:, None] - np.log(inflation).sum(axis=2) / 2
    precision = np.einsum("tuk,tk->tu", shrinkage, terms.precision)
    scores, squares = (np.moveaxis(table, 2, 0).copy() for table in (scores, squares))
    return MeanTerms(shared + within / 2 * squares, scores, precision)


def _tabulate_designs(
    region: Observations, designs: np.ndarray, between: np.ndarray, within: np.ndarray
) -> MeanTerms:
    """The same, up to a constant, for designs with nuisance regressors."""
    columns = np.ascontiguousarray(designs.transpose(2, 0, 1))
    products = {(a, b): columns[a] * columns[b] for a, b in column_pairs(len(columns))}
    tables = np.zeros((3, len(between), len(designs), len(within)))
    for row, variance in enumerate(between):
        weights = 1 / (variance + region.variances)
        tables[0, row] = (np.log(weights).sum() - weights @ region.effects**2) / 2
        weights, weighted = map(region.sum_by_cell, (weights, weights * region.effects))
        # Flips leave X'WX as it is, and so do permutations where all subjects weigh the same.
        alike = np.all(weights == weights[:, :1])
        needed = {k: v[:1] if alike or np.all(v == v[0]) else v for k, v in products.items()}
        for block in _blocks(len(weights), 4 * len(designs)):
            gram = {pair: rows @ weights[block].T for pair, rows in needed.items()}
            terms = eliminate_nuisance([column @ weighted[block].T for column in columns], gram)
            tables[:, row] += integrate_template(terms, within)
    return MeanTerms(*np.ascontiguousarray(tables.swapaxes(1, 2)))


def _blocks(n_voxels: int, values_per_voxel: int) -> Iterator[slice]:
    size = _CACHED_VALUES // values_per_voxel
    return (slice(first, first + size) for first in range(0, n_voxels, size))
