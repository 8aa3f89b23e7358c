"""Small seeded versions of the studies of the default rule."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from roiselect import BayesianRegionSelector


def fit_blocks(study, **settings):
    selector = BayesianRegionSelector(
        study.atlas, mask=study.mask, spatial_uncertainty=False, **settings
    )
    return selector.fit(study.effects).regions_


def test_few_plain_columns_get_the_t_test():
    means = np.random.default_rng(0).normal(0.3, 1, (15, 4))
    table = BayesianRegionSelector().fit(means).regions_
    reference = stats.ttest_1samp(means, 0).pvalue
    assert (table.p >= reference - 1e-12).all()
    np.testing.assert_allclose(table.p, reference, atol=0.03)


def test_a_region_is_judged_by_its_spread_between_subjects(blocks):
    study = blocks([0.6, 0.6, 0, 0])
    offsets = np.random.default_rng(1).normal(0, 3, (20, 1))
    study.effects[:, study.columns == 20] += offsets - offsets.mean()
    table = fit_blocks(study)
    assert table.selected.tolist() == [True, False, False, False]
    assert table.c[20] < table.c[10] / 2


def test_a_neighbours_blur_is_not_selected_but_a_weak_neighbour_is(blocks):
    study = blocks([0] * 6, n_subjects=30, side=8)
    signal = ndimage.gaussian_filter1d(np.repeat([0, 12.0, 0, 0, 12, 0], 8), 1.2)
    study.effects += np.repeat(signal, 64) + 0.8 * (study.columns == 60)
    table = fit_blocks(study)
    assert (table.p_fwe <= 0.05).all()
    assert table.selected.tolist() == [False, True, False, False, True, True]
    assert (table.spill_over == ~table.selected).all()


def test_share_active_bounds_a_focus_from_below(blocks):
    study = blocks([0, 3, 0], n_subjects=30)
    study.effects[:, :36] += 3
    shares = fit_blocks(study).share_active
    assert 0.1 < shares[10] <= 1 / 6
    assert (shares[20], shares[30]) == (1, 0)


def test_fdr_selects_more_and_verdicts_follow_min_effect():
    means = np.random.default_rng(0).normal(size=(40, 60)) + np.repeat([0.5, 0], 30)
    fwe, fdr = (BayesianRegionSelector(error_control=kind).fit(means) for kind in ("fwe", "fdr"))
    assert fwe.get_support().sum() < fdr.get_support().sum()
    assert (fdr.regions_.selected == (fdr.regions_.p_fdr <= 0.05)).all()
    assert (fdr.regions_.query("selected").eval("effect_low * effect_high") > 0).all()
    assert fwe.min_effect_ == pytest.approx(0.2, rel=0.1)
    assert set(BayesianRegionSelector(min_effect=2).fit(means).regions_.verdict) == {"negligible"}


def test_probabilities_and_intervals_hold_under_shared_noise():
    rng, tables = np.random.default_rng(0), []
    for _ in range(25):
        truth = rng.normal(0, 0.8, 60) * (rng.random(60) < 0.3)
        noise = 0.8 * rng.normal(size=(20, 60)) + 0.6 * rng.normal(size=(20, 1))
        selector = BayesianRegionSelector(n_perm=199).fit(truth + noise)
        tables.append(selector.regions_.assign(truth=truth, plain=(truth + noise).mean(axis=0)))
    table = pd.concat(tables)
    likely = table.query("0.6 < probability < 0.97")
    assert (likely.truth != 0).mean() > likely.probability.mean() - 0.07
    assert 0.92 < table.truth.between(table.effect_low, table.effect_high).mean() < 0.99
    errors = table[["effect", "plain"]].sub(table.truth, axis=0).pow(2).mean()
    assert errors.effect < 0.9 * errors.plain


@pytest.mark.parametrize("n_noisy", [6, 24])
def test_unequal_groups_of_unequal_noise_rarely_differ(n_noisy):
    rng, y = np.random.default_rng(0), np.arange(30) < n_noisy
    selector = BayesianRegionSelector(contrast="y", n_perm=99)
    nulls = (5 + np.where(y, 3, 1)[:, None] * rng.normal(size=(30, 15)) for _ in range(120))
    assert sum(selector.fit(null, y).get_support().any() for null in nulls) <= 12
