"""The sampler's likelihood against brute force, and its moves by Geweke's test."""

import numpy as np
import pytest
from scipy import ndimage, stats

from roiselect._markov import mean_error
from roiselect.spatial._grid import make_layout
from roiselect.spatial._sampling import _chain, _fields
from roiselect.spatial._sampling._chain import Chain, Posterior, State
from roiselect.spatial._sampling._likelihood import FieldLikelihood, Geometry
from roiselect.spatial._sampling._template import PeakPrior


def make_geometry(shape, smoothness):
    mask = np.ones(shape, dtype=bool)
    mask.flat[1] = False
    grid = make_layout(mask, np.diag([2.0, 3.0, 2.5, 1.0])).grid
    return grid, Geometry(grid, smoothness)


def warp(grid, geometry, peaks, weights):
    """The displaced peaks by scipy's interpolation, on the grid's own axes."""
    volume = peaks.reshape(grid.shape)
    places = [geometry.places(own).T for own in weights]
    values = [ndimage.map_coordinates(volume, at, order=1, mode="nearest") for at in places]
    return geometry.to_bounds(np.array(values))


@pytest.mark.parametrize("shape", [(9, 1, 1), (6, 1, 7), (5, 6, 7)])
def test_likelihood_matches_brute_force(shape):
    rng = np.random.default_rng(0)
    grid, geometry = make_geometry(shape, 5.0)
    support = rng.random(geometry.grid.shape) < 0.4
    peaks = support * rng.normal(size=support.shape)
    weights = rng.normal(0, 4, (3, geometry.n_weights))  # many places leave the box
    targets, precisions = geometry.to_bounds(rng.random((2, 3, grid.mask.sum())))
    likelihood = FieldLikelihood(geometry, support)
    likelihood.set_values(targets, precisions)
    likelihood.set_peaks(peaks)

    def energies(at):
        fitted = warp(grid, geometry, peaks, at)
        return np.sum(precisions * ((targets - fitted) ** 2 - targets**2), axis=(1, 2, 3)) / 2

    np.testing.assert_allclose(likelihood.energies(weights), energies(weights), atol=1e-3)
    step = 1e-3 * rng.normal(size=weights.shape)
    slopes = np.vecdot(likelihood.gradients(weights), step)
    expected = (energies(weights + step) - energies(weights - step)) / 2
    np.testing.assert_allclose(slopes, expected, rtol=0.03, atol=3e-5)

    # One Gibbs chain over the peaks must settle on the Gaussian that dense algebra gives.
    units = np.eye(support.size)[support.ravel()]
    design = np.array([warp(grid, geometry, unit, weights).ravel() for unit in units])
    weighted = design * precisions.ravel()
    covariance = np.linalg.inv(weighted @ design.T + np.eye(len(units)) / 2)
    prior = PeakPrior(support, np.ones(len(units)), np.full(len(units), 2.0))
    equations, draws = likelihood.normal_equations(weights), []
    for _ in range(400):
        prior.draw(peaks, equations, geometry, rng)
        draws.append(peaks[support])
    scores = (draws - covariance @ (weighted @ targets.ravel() + 0.5)) / np.diag(covariance) ** 0.5
    assert np.abs(scores.mean(axis=0)).max() < 0.25
    assert scores.std() == pytest.approx(1, abs=0.06)


def test_projection_recovers_a_field():
    _, geometry = make_geometry((12, 1, 14), 6.0)
    places = geometry.places(np.random.default_rng(0).normal(0, 2, geometry.n_weights))
    assert np.abs(geometry.places(geometry.project(places)) - places).mean() < 0.01


def geweke_scores(proposal, n_rounds, seed=0):
    """Alternate new data and one round of the sampler: the state must keep its prior."""
    rng = np.random.default_rng(seed)
    grid, geometry = make_geometry((4, 3, 1), 5.0)
    n_subjects, n_voxels, std_scale = 3, grid.mask.sum(), 2.0
    support = geometry.grid.mask
    prior = PeakPrior(support, rng.normal(0, 2, n_voxels), np.full(n_voxels, 0.5))
    known = geometry.to_bounds(rng.chisquare(1, (n_subjects, n_voxels)))
    observed = geometry.to_bounds(rng.random((n_subjects, n_voxels)) < 0.9)
    weights = rng.normal(0, 1.5, (n_subjects, geometry.n_weights))
    state = State(weights, geometry.grid.to_volume(prior.mean), np.zeros(n_voxels), 1.5, 1, 0, 0.5)
    posterior = Posterior(geometry, 0 * known, known, observed, prior, 1.0, std_scale)
    chain = Chain(posterior, state, proposal, rng)
    chain.set_metric(chain.likelihood.curvature(weights))
    chain.rescaling.log_step = np.log(0.3)

    def expected():
        return warp(grid, geometry, state.peaks, weights) + geometry.to_bounds(state.background)

    rows = []
    for _ in range(n_rounds):
        effects = observed * rng.normal(expected(), np.sqrt(state.between_variance + known))
        chain.posterior = posterior._replace(effects=effects)
        chain.refresh()
        chain.advance()
        normals = [
            ((effects - expected()) / np.sqrt(state.between_variance + known))[observed],
            weights / state.displacement_std,
            (state.peaks[support] - prior.mean) / prior.variance**0.5,
            (state.background - state.background_mean) / state.background_variance**0.5,
        ]
        scales = state.displacement_std / std_scale, state.background_variance**0.5
        rows.append([*(np.mean(z**2) - 1 for z in normals), *scales, state.between_variance])
    rows = np.array(rows)
    rows[:, 4:6] = stats.halfnorm.cdf(rows[:, 4:6]) - 0.5
    rows[:, 6] = stats.invgamma.cdf(rows[:, 6], 3, scale=2) - 0.5
    return np.array([column.mean() / mean_error(column[None]) for column in rows.T])


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(_chain, "TRAJECTORIES", 1)
    monkeypatch.setattr(_fields, "N_LEAPS", 4)


@pytest.mark.parametrize("proposal", ["hamiltonian", "random_walk"])
def test_moves_keep_the_joint_distribution(proposal, short_rounds):
    assert np.abs(geweke_scores(proposal, 1000)).max() < 4


def test_geweke_notices_a_missing_metropolis_term(monkeypatch, short_rounds):
    decide = _fields.Fields.decide
    monkeypatch.setattr(_fields.Fields, "decide", lambda self, new, extra: decide(self, new))
    assert np.abs(geweke_scores("hamiltonian", 700)).max() > 4
