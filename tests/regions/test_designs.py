import numpy as np
import pandas as pd
import pytest
from scipy import stats

from roiselect import BayesianRegionSelector

GROUPS = np.arange(24) % 2


@pytest.fixture
def two_groups(blocks):
    """All regions respond, and the groups differ in the second alone."""
    study = blocks([5, 5, -3, 1], n_subjects=24)
    study.effects[np.ix_(GROUPS == 1, study.columns == 20)] += 2
    return study


def test_a_group_difference_is_found_with_welchs_standard_error(two_groups):
    selector = BayesianRegionSelector(two_groups.columns, contrast="y", n_perm=200)
    table = selector.fit(two_groups.effects, np.where(GROUPS, "patient", "control")).regions_
    assert table.selected.tolist() == [False, True, False, False]
    selector.set_params(c=0.2, n_perm=1000).fit(two_groups.effects, GROUPS)
    table, means = selector.regions_, two_groups.effects.reshape(24, 4, -1).mean(axis=2)
    low, high = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    np.testing.assert_allclose(table[["effect_low", "effect_high"]].T, [low, high], atol=1e-4)


def test_a_confound_is_taken_out_whatever_its_units(two_groups):
    age = 30 + 10 * GROUPS + np.random.default_rng(0).normal(0, 5, 24)
    effects = two_groups.effects + np.outer(age / 3, two_groups.columns == 40)

    def table(design):
        selector = BayesianRegionSelector(two_groups.columns, contrast="group", n_perm=200)
        design = pd.DataFrame({"intercept": 1, **design})
        return selector.fit(effects, variances=two_groups.variances, design_matrix=design).regions_

    adjusted = table({"group": GROUPS, "age": age})
    assert adjusted.selected.tolist() == [False, True, False, False]
    assert table({"group": GROUPS}).p_fwe[40] < 0.05
    rescaled = table({"group": 1000 * GROUPS + 5, "age": 365 * age})
    np.testing.assert_allclose(rescaled.probability, adjusted.probability, atol=1e-4)
    np.testing.assert_allclose(1000 * rescaled.effect, adjusted.effect, rtol=1e-5)


def test_predictions_and_scores_follow_the_design(two_groups):
    selector = BayesianRegionSelector(two_groups.columns, contrast="y", c=0.2)
    selector.fit(two_groups.effects, GROUPS)
    expected = selector.predict(two_groups.effects, GROUPS)
    np.testing.assert_allclose(expected[1] - expected[0], selector.template_, atol=1e-10)
    np.testing.assert_allclose(expected.mean(axis=0), two_groups.effects.mean(axis=0))
    scores = [selector.score(two_groups.effects, y) for y in (GROUPS, 1 - GROUPS)]
    assert scores[0] > scores[1] + 1


def test_a_region_that_one_group_alone_covers_is_not_tested(two_groups):
    two_groups.effects[np.ix_(GROUPS == 1, two_groups.columns == 30)] = np.nan
    selector = BayesianRegionSelector(two_groups.columns, contrast="y", n_perm=100)
    with pytest.warns(UserWarning, match="cannot estimate the contrast: 30"):
        table = selector.fit(two_groups.effects, GROUPS).regions_
    assert table.selected.tolist() == [False, True, False, False]
    assert np.isnan(table.probability[30])


def test_random_groups_rarely_differ(blocks):
    selector = BayesianRegionSelector(contrast="y", n_perm=39)
    errors = 0
    for seed in range(40):
        study = blocks([4, 0, -2], 12, seed, side=4, smoothing=1.5)
        covariate = np.random.default_rng(seed).normal(size=12) + GROUPS[:12]
        selector.set_params(atlas=study.columns).fit(
            study.effects + covariate[:, None],
            GROUPS[:12],
            variances=study.variances,
            design_matrix=covariate,
        )
        errors += selector.regions_.selected.any()
    assert errors <= 6
