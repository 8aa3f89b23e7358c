"""A region's likelihood with the template integrated out, and the prior of its parameters.

The parameters are the regional mean (η), the variance of the template within the region (ν²)
and the variance between subjects (σ²).
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numba import njit

from roiselect.regions.thesis._observations import Observations

MEAN_PRIOR_WEIGHT = 1e-3  # λ: the prior of η counts for this many voxels
_LOG_2PI = math.log(2 * math.pi)
_RANK_TOLERANCE = 1e-10


class VariancePrior(NamedTuple):
    """The inverse-gamma prior of both variances."""

    shape: float
    scale: float

    def log_density(self, variance: np.ndarray) -> np.ndarray:
        constant = self.shape * math.log(self.scale) - math.lgamma(self.shape)
        return constant - (self.shape + 1) * np.log(variance) - self.scale / variance


class VoxelTerms(NamedTuple):
    """The log likelihood of a template μ: ``offset + Σ (score μ - precision μ² / 2)``.

    Rows are values of σ².
    """

    offset: np.ndarray  # (n_rows,)
    score: np.ndarray  # (n_rows, n_voxels)
    precision: np.ndarray  # (n_rows, n_voxels)


class MeanTerms(NamedTuple):
    """The log likelihood of η: ``offset + score η - precision η² / 2``, over (..., σ², ν²)."""

    offset: np.ndarray
    score: np.ndarray
    precision: np.ndarray


class Surfaces(NamedTuple):
    """One hypothesis about a region, over a grid of (..., σ², ν²)."""

    mean: np.ndarray  # the most probable η
    log_likelihood: np.ndarray  # at that η
    log_joint: np.ndarray  # with the prior of (η, ν², σ²); its peak is the posterior mode
    log_integrand: np.ndarray  # of the evidence, over log σ² and log ν²


class RegionLikelihood:
    """Reduces a region's values to `VoxelTerms`, for any between-subject variance."""

    def __init__(self, region: Observations) -> None:
        self._region = region
        self._starts = region.starts.astype(np.uint64)
        columns = list(region.design.T[:, region.subjects])
        self._pairs = column_pairs(len(columns))
        self._products = np.array(
            [column * region.effects for column in columns]
            + [columns[a] * columns[b] for a, b in self._pairs]
        )
        self._squares = region.effects**2
        self._largest_variance = region.variances.max()
        self._last: tuple[np.ndarray, VoxelTerms] | None = None

    def voxel_terms(self, between_variances: np.ndarray) -> VoxelTerms:
        # Refining the grid of ν² alone asks for the same rows again.
        if self._last is None or not np.array_equal(self._last[0], between_variances):
            self._last = between_variances, self._compute(between_variances)
        return self._last[1]

    def _compute(self, between: np.ndarray) -> VoxelTerms:
        if self._largest_variance > 0:
            sums, squares, log_variances = self._weighted_sums(between)
        else:
            sums, squares, _ = self._weighted_sums(np.ones(1))
            sums, squares = sums / between[:, None], squares / between
            log_variances = len(self._squares) * np.log(between)
        n_columns = self._region.design.shape[1]
        gram = dict(zip(self._pairs, sums[n_columns:], strict=True))
        terms = eliminate_nuisance(list(sums[:n_columns]), gram)
        at_zero = -(len(self._squares) * _LOG_2PI + log_variances + squares) / 2
        return terms._replace(offset=terms.offset + at_zero)

    def _weighted_sums(self, between: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        batch = _safe_product_length(between.min(), between.max() + self._largest_variance)
        variances = self._region.variances
        return _sum_values(self._products, self._squares, variances, self._starts, between, batch)


def column_pairs(n_columns: int) -> list[tuple[int, int]]:
    """The upper triangle of a symmetric matrix."""
    return list(combinations_with_replacement(range(n_columns), 2))


def eliminate_nuisance(
    scores: list[np.ndarray], gram: dict[tuple[int, int], np.ndarray]
) -> VoxelTerms:
    """Integrate out every column's coefficient but the last, under flat priors.

    `scores` holds X'Wy and `gram` the upper triangle of X'WX, as (n_rows, n_voxels) entries.
    A column that the subjects seen in a voxel cannot tell from the earlier ones is skipped.
    """
    last = len(scores) - 1
    offset = np.zeros(len(scores[last]))
    if not last:
        return VoxelTerms(offset, scores[0], gram[0, 0])
    scores, left = list(scores), dict(gram)
    for pivot in range(last):
        usable = left[pivot, pivot] > _RANK_TOLERANCE * gram[pivot, pivot]
        diagonal = np.where(usable, left[pivot, pivot], 2 * math.pi)
        inverse = usable / diagonal
        offset += (scores[pivot] ** 2 * inverse).sum(axis=1) / 2
        offset -= np.log(diagonal / (2 * math.pi)).sum(axis=1) / 2
        for a in range(pivot + 1, last + 1):
            factor = left[pivot, a] * inverse
            scores[a] = scores[a] - factor * scores[pivot]
            for b in range(a, last + 1):
                left[a, b] = left[a, b] - factor * left[pivot, b]
    usable = left[last, last] > _RANK_TOLERANCE * gram[last, last]
    return VoxelTerms(offset, scores[last] * usable, left[last, last] * usable)


def integrate_template(terms: VoxelTerms, within_variances: np.ndarray) -> MeanTerms:
    """Integrate each voxel's μ ~ N(η, ν²) out, for each row and each ν²."""
    batch = _safe_product_length(1, 1 + within_variances.max() * terms.precision.max())
    offset, score, precision = _sum_voxels(terms.score, terms.precision, within_variances, batch)
    return MeanTerms(offset + terms.offset[:, None], score, precision)


def compute_surfaces(
    terms: MeanTerms, between: np.ndarray, within: np.ndarray, prior: VariancePrior, involved: bool
) -> Surfaces:
    """Combine likelihood and prior, for a region that is `involved` or has a mean of 0."""
    log_prior = prior.log_density(between)[:, None] + prior.log_density(within)
    log_jacobian = np.log(between)[:, None] + np.log(within)
    if not involved:
        joint = terms.offset + log_prior
        return Surfaces(np.zeros(joint.shape), terms.offset, joint, joint + log_jacobian)
    prior_precision = MEAN_PRIOR_WEIGHT / within
    precision = terms.precision + prior_precision
    mean = terms.score / precision
    peak = terms.offset + mean * terms.score / 2
    joint = peak + (log_prior + (np.log(prior_precision) - _LOG_2PI) / 2)
    integrand = joint + (log_jacobian + (_LOG_2PI - np.log(precision)) / 2)
    return Surfaces(mean, peak + prior_precision / 2 * mean**2, joint, integrand)


def _safe_product_length(smallest: float, largest: float) -> int:
    """How many factors can be multiplied without overflow, to take one logarithm for all."""
    return max(1, int(600 / max(abs(math.log(smallest)), abs(math.log(largest)), 1)))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _sum_values(
    products: np.ndarray,
    squares: np.ndarray,
    variances: np.ndarray,
    starts: np.ndarray,
    between: np.ndarray,
    batch: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sums = np.empty((len(products), len(between), len(starts) - 1))
    weighted_squares, log_variances = np.empty(len(between)), np.zeros(len(between))
    weights = np.empty(len(variances))
    for row in range(len(between)):
        total, variance = 0.0, between[row]
        for value in range(len(weights)):
            weights[value] = 1 / (variance + variances[value])
            total += weights[value] * squares[value]
        weighted_squares[row] = total
        for first in range(0, len(weights), batch):
            factors, product = weights[first : first + batch], 1.0
            for value in range(len(factors)):
                product *= factors[value]
            log_variances[row] -= math.log(product)
        for channel in range(len(products)):
            terms = products[channel]
            for voxel in range(len(starts) - 1):
                total = 0.0
                for place in range(starts[voxel], starts[voxel + 1]):
                    total += weights[place] * terms[place]
                sums[channel, row, voxel] = total
    return sums, weighted_squares, log_variances


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _sum_voxels(
    scores: np.ndarray, precisions: np.ndarray, within: np.ndarray, batch: int
) -> np.ndarray:
    sums = np.empty((3, len(scores), len(within)))
    for row in range(len(scores)):
        for node in range(len(within)):
            variance = within[node]
            squares = score = precision = log_inflation = 0.0
            for first in range(0, scores.shape[1], batch):
                b = scores[row, first : first + batch]
                a = precisions[row, first : first + batch]
                product = 1.0
                for voxel in range(len(a)):
                    inflation = 1 + variance * a[voxel]
                    shrinkage = 1 / inflation
                    product *= inflation
                    squares += shrinkage * b[voxel] * b[voxel]
                    score += shrinkage * b[voxel]
                    precision += shrinkage * a[voxel]
                log_inflation += math.log(product)
            sums[0, row, node] = (variance * squares - log_inflation) / 2
            sums[1, row, node] = score
            sums[2, row, node] = precision
    return sums
