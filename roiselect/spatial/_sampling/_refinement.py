"""Stochastic EM that sharpens the pilot template, before the peaks' prior is centred on it.

The most probable fields leave soft edges. Fields that had to squeeze those to fit the subjects'
sharper ones would be too large.
"""

from typing import Any

import numpy as np

from roiselect.spatial._sampling._chain import Chain
from roiselect.spatial._sampling._frame import remove_shift, restore_volumes
from roiselect.spatial._sampling._peaks import PeakPrior, estimate_roughness, squared_slopes

N_ROUNDS, N_AVERAGED = 56, 12
SEARCHES = {7: 2, 15: 4, 23: 8, 31: 8}  # by round, the tries for each subject that is searched
METRIC_EVERY = 6
TUNING = 0.3
N_PEAK_DRAWS = 4


def refine(chain: Chain, least_roughness: float) -> PeakPrior:
    """Run the `chain`, with its peaks at their conditional mean; return a prior about those."""
    state, geometry, support = chain.state, chain.geometry, chain.posterior.peak_prior.support
    roughness = estimate_roughness(squared_slopes(state.peaks), least_roughness)
    flat, drawn = np.zeros_like(state.peaks), state.peaks.copy()
    equations: Any = (0, 0)
    curvature = chain.likelihood.curvature(state.weights)
    for done in range(N_ROUNDS):
        n_averaged = done + 1 + N_AVERAGED - N_ROUNDS
        if done % METRIC_EVERY == 0:
            chain.set_metric(curvature)
            curvature[:] = 0
        if done in SEARCHES:
            chain.search(SEARCHES[done])
        chain.move_fields(TUNING, chain.posterior.std_scale, n_trajectories=1)
        if state.displacement_std:
            if n_averaged < 0:
                remove_shift(state.weights)
            restore_volumes(geometry, state.weights)
        pairs = zip(equations, chain.likelihood.normal_equations(state.weights), strict=True)
        equations = tuple(old + (new - old) / max(n_averaged, 1) for old, new in pairs)

        # The roughness is learnt from draws, since their mean would look smoother than it is.
        prior, slopes = PeakPrior(support, flat, roughness), np.zeros_like(roughness)
        for _ in range(N_PEAK_DRAWS):
            prior.draw(drawn, equations, geometry, chain.rng, n_sweeps=4)
            slopes += squared_slopes(drawn) / N_PEAK_DRAWS
        roughness = estimate_roughness(slopes, least_roughness)
        prior.settle(state.peaks, equations, geometry)
        chain.draw_rest()
        curvature += chain.likelihood.curvature(state.weights) / METRIC_EVERY
    return PeakPrior(support, state.peaks, roughness)
