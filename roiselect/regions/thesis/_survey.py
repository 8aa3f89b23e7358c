"""The first pass over a region's values, which for a large region is usually the only one."""

from typing import NamedTuple

import numpy as np

from roiselect.regions.thesis._likelihood import VariancePrior, join_terms, voxel_terms
from roiselect.regions.thesis._observations import Observations, Region
from roiselect.regions.thesis._panels import Panel, guess_log_variance, nodes_around
from roiselect.regions.thesis._sums import subtract_nuisance, sum_values

_MANY_VALUES = 4000  # with fewer, σ² is too uncertain for interpolation to save work


class Survey(NamedTuple):
    n_values: int
    largest_square: float
    squares: float
    residual_squares: float  # less the nuisance fit, which no flip or permutation changes
    panel: Panel | None  # of a large region


def survey_region(region: Region) -> Survey:
    n_values, largest, squares, residual_squares = 0, 0.0, 0.0, 0.0
    centre, terms = None, []
    for index, block in enumerate(region):
        effects, residuals = block.effects, _less_nuisance(block)
        n_values += len(effects)
        largest = max(largest, effects.max(initial=0) ** 2, effects.min(initial=0) ** 2)
        squares += effects @ effects
        residual_squares += residuals @ residuals
        if index == 0 and n_values >= _MANY_VALUES and residual_squares > 0:
            centre = guess_log_variance(block, residual_squares / n_values)
        if centre is not None:
            terms.append(voxel_terms([block], nodes_around(centre)))
    panel = None if centre is None else Panel(centre, join_terms(terms))
    return Survey(n_values, largest, squares, residual_squares, panel)


def _less_nuisance(block: Observations) -> np.ndarray:
    if block.design.shape[1] == 1:
        return block.effects
    coefficients = sum_values(block, np.ones(1), weighted=False).fit_nuisance(0, [0.0])[0]
    return subtract_nuisance(block, block.effects, coefficients)


def scale_prior(surveys: list[Survey]) -> VariancePrior:
    """The prior whose mean is the median, over regions, of the mean square of the data."""
    typical = float(np.median([own.residual_squares / own.n_values for own in surveys]))
    if typical <= 1e-24 * np.median([own.squares / own.n_values for own in surveys]):
        raise ValueError(
            "The maps are 0, or wholly explained by the nuisance regressors, in most regions, so "
            "the variance prior has no scale. Check the maps and the mask."
        )
    return VariancePrior.around(typical)
