import numpy as np
import pytest

from roiselect.inference import (
    LinearModel,
    check_alpha_is_reachable,
    count_step_down,
    draw_rearrangements,
    rank_subjects,
    step_down_p,
)


def one_sample(n):
    return LinearModel(np.ones((n, 1)), np.empty((n, 0)))


def two_groups(labels):
    return LinearModel(np.array(labels, dtype=float)[:, None], np.ones((len(labels), 1)))


@pytest.mark.parametrize(
    ("design", "n_distinct"), [(one_sample(6), 64), (two_groups([1, 0, 0, 1, 0, 1, 0]), 35)]
)
def test_few_draws_are_enumerated_once_each_with_the_identity_first(design, n_distinct):
    draws = draw_rearrangements(design, 100, np.random.default_rng(0))
    tested = draws.apply(design.tested[:, 0])
    assert draws.exhaustive
    assert len(tested) == len(np.unique(tested, axis=0)) == n_distinct
    np.testing.assert_array_equal(tested[0], design.tested[:, 0])


@pytest.mark.parametrize("design", [one_sample(20), two_groups([0, 1] * 10)])
def test_random_draws_follow_the_subjects_when_they_are_reordered(design):
    effects = np.random.default_rng(0).normal(size=(20, 5))

    def sums(order):
        tested, nuisance, maps = design.tested[order], design.nuisance[order], effects[order]
        rng = np.random.default_rng(1)
        draws = draw_rearrangements(LinearModel(tested, nuisance), 50, rng, rank_subjects(maps))
        return draws.apply(tested[:, 0]) @ maps

    assert len(sums(np.arange(20))) == 51
    np.testing.assert_allclose(sums(np.arange(20)), sums(np.roll(np.arange(20), 7)))


@pytest.mark.parametrize(
    ("design", "n_perm", "message"),
    [
        (one_sample(5), 1000, "At least 6 subjects"),
        (two_groups([0, 0, 0, 1, 1, 1]), 1000, "two groups of 4"),
        (one_sample(20), 10, "at least 19"),
    ],
)
def test_a_test_that_cannot_reject_is_refused(design, n_perm, message):
    with pytest.raises(ValueError, match=message):
        check_alpha_is_reachable(design, alpha=0.05, n_perm=n_perm, two_sided=True)


def test_step_down_matches_removing_one_test_at_a_time():
    null = np.random.default_rng(0).normal(size=(200, 6))
    null[0] += [3, 0, 2, 1, 0, 2.5]
    observed, left, expected, floor = null[0], list(range(6)), np.empty(6), 0
    while left:
        best = max(left, key=lambda test: observed[test])
        floor = expected[best] = max(floor, np.mean(null[:, left].max(axis=1) >= observed[best]))
        left.remove(best)
    counts = count_step_down(observed, null[:80]) + count_step_down(observed, null[80:])
    np.testing.assert_allclose(step_down_p(observed, counts, 200), expected)
