from dataclasses import replace

import numpy as np
import pytest

from roiselect._resampling import draw_rearrangements
from roiselect.regions._evidence import fit_hypotheses
from roiselect.regions._likelihood import VariancePrior
from roiselect.regions._null import compute_null_ratios
from roiselect.regions._observations import split_by_region, standardize_design
from roiselect.regions._penalty import calibrate, critical_penalties, insert_observed


@pytest.mark.parametrize(
    ("n_subjects", "n_voxels", "signal", "first_level", "n_columns"),
    [
        (20, 300, 0, 1, 1),
        (20, 300, 5, 0, 1),
        (8, 100, 30, 1, 1),
        (20, 1, 1, 0, 1),
        (20, 5, 1, 30, 1),
        (16, 80, 1, 0, 2),
        (16, 80, 1, 1, 3),
    ],
)
def test_null_draws_agree_with_a_full_refit(n_subjects, n_voxels, signal, first_level, n_columns):
    rng = np.random.default_rng(0)
    shape = n_subjects, n_voxels
    variances = first_level * rng.chisquare(1, shape) * rng.lognormal(size=(n_subjects, 1))
    columns = np.column_stack(
        [np.arange(n_subjects) % 2, np.ones(n_subjects), rng.random(shape[0])]
    )
    columns = columns[:, 1:2] if n_columns == 1 else columns[:, :n_columns]
    effects = signal * columns[:, :1] + rng.normal(0, np.sqrt(1 + variances))
    effects += rng.normal(size=(n_subjects, 1))
    design = columns @ standardize_design(columns)
    (region,) = split_by_region(effects, variances, None, design, np.zeros(n_voxels, dtype=int), 1)
    prior = VariancePrior(3, 4 + 2 * first_level)
    between = fit_hypotheses(region, prior)[1].between_variance
    draws = draw_rearrangements(design[:, -1], design[:, :-1], 300, rng)
    critical = critical_penalties(*compute_null_ratios(region, prior, between, draws))

    residuals = region.fit_nuisance(region.effects, 1 / (between + region.variances))[1]
    for draw in np.argsort(critical)[[0, 3, 15, 60]]:
        drawn = replace(region, effects=residuals, design=draws.apply(design)[draw])
        null, involved = fit_hypotheses(drawn, prior)
        ratio = involved.log_likelihood - null.log_likelihood
        exact = critical_penalties(ratio, involved.log_evidence - null.log_evidence)
        assert critical[draw] == pytest.approx(exact, rel=0.005, abs=0.001)


@pytest.mark.parametrize("seed", range(10))
def test_c_selects_exactly_the_regions_with_small_p_and_no_larger_c_would_be_safe(seed):
    critical = np.random.default_rng(seed).random((200, 8))
    critical[0, :4] *= 0.01
    c, p_values = calibrate(10 / critical, 10 / critical - 10, np.zeros(8, dtype=bool), 0.05)
    np.testing.assert_array_equal(critical[0] < c, p_values <= 0.05)
    first_selection = critical[:, p_values > 0.05].min(axis=1)
    assert np.mean(first_selection < c) <= 0.05 < np.mean(first_selection < c * 1.000001)


def test_a_region_that_its_prior_selects_does_not_block_the_others():
    log_ratio = 50 * np.random.default_rng(0).random((200, 3))
    log_ratio[0] = 1, 500, 1
    c, p_values = calibrate(log_ratio, log_ratio + [5, -10, -10], np.arange(3) == 0, 0.05)
    assert c > 0.05
    assert p_values[0] > 0.5
    assert p_values[1] == 1 / 200


def test_a_poor_approximation_of_the_study_ties_only_the_draws_that_are_like_it():
    log_ratio = np.array([1200.0, 1200.01, 90, 250])[:, None]
    null = np.array([log_ratio, log_ratio - [[6], [6], [3], [7]]])
    observed = np.array([[1270.0], [1238.0]])
    inserted = insert_observed(null, observed, np.arange(4) == 0)
    np.testing.assert_array_equal(inserted[0, :, 0], [1270, 1270, 90, 250])
