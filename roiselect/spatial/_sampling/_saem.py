"""The thesis's route to the mode: MCMC-SAEM for the parameters, then annealing of the fields."""

import numpy as np

from roiselect.spatial._sampling._background import VAGUE
from roiselect.spatial._sampling._chain import SHAPE, Chain

COLDEST = 0.01  # the last temperature of the annealing
N_AVERAGED = 20  # draws behind a conditional mean of the template


def estimate_parameters(chain: Chain, n_rounds: int) -> None:
    """Alternate draws of the hidden variables with maximisation of averaged statistics."""
    averages = np.zeros(4)
    for done in range(n_rounds):
        chain.move_fields()
        residuals = _draw_template(chain)
        # The first half only explores; the second forgets ever less.
        gain = 1 / max(done + 1 - n_rounds // 2, 1)
        averages += gain * (_statistics(chain, residuals) - averages)
        _maximise(chain, averages)
        chain.refresh()


def anneal(chain: Chain, n_rounds: int) -> None:
    """Cool the fields towards their mode; leave the template at its mean given them."""
    for stage in np.array_split(np.geomspace(1, COLDEST, n_rounds), 4):
        average_template(chain)
        for temperature in stage:
            chain.move_fields(tuning=0.3, temperature=temperature)
    average_template(chain)


def average_template(chain: Chain) -> None:
    state = chain.state
    peaks, background = np.zeros_like(state.peaks), np.zeros_like(state.background)
    for _ in range(N_AVERAGED):
        terms = chain.background_terms(_draw_template(chain))
        peaks += state.peaks / N_AVERAGED
        background += terms.mean(state.background_mean, state.background_variance) / N_AVERAGED
        chain.refresh()
    state.peaks, state.background = peaks, background
    chain.refresh()


def _draw_template(chain: Chain) -> np.ndarray:
    """Draw the template given the parameters; return `Chain.residuals`."""
    chain.draw_peaks()
    state, residuals = chain.state, chain.residuals()
    terms = chain.background_terms(residuals)
    state.background = terms.draw(state.background_mean, state.background_variance, chain.rng)
    return residuals


def _statistics(chain: Chain, residuals: np.ndarray) -> np.ndarray:
    state, (squares, known) = chain.state, chain.noise(residuals)
    shares = state.between_variance / (state.between_variance + known)
    between = np.sum(shares**2 * squares + shares * known)
    background = state.background
    return np.array([np.sum(state.weights**2), between, background.sum(), np.sum(background**2)])


def _maximise(chain: Chain, statistics: np.ndarray) -> None:
    state, posterior = chain.state, chain.posterior
    weights, between, total, squares = statistics
    if posterior.std_scale is not None:
        variance = _mode(state.weights.size, weights, posterior.std_scale**2)
        state.displacement_std = variance**0.5
    rate, count = (SHAPE - 1) * posterior.scale, np.count_nonzero(posterior.observed)
    state.between_variance = (rate + between / 2) / (SHAPE + 1 + count / 2)
    n_voxels = len(state.background)
    mean = total / (n_voxels + state.background_variance / (VAGUE * posterior.scale))
    scatter = max(squares - 2 * mean * total + n_voxels * mean**2, 1e-12 * posterior.scale)
    state.background_mean = mean
    state.background_variance = _mode(n_voxels, scatter, posterior.scale)


def _mode(count: int, squares: float, prior_square: float) -> float:
    """The square of the most probable half-normal standard deviation of `count` values."""
    return float(2 * squares / (count + np.sqrt(count**2 + 4 * squares / prior_square)))
