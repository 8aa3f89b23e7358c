"""Aligning by other maps, probabilistic atlases, connectivity and the comparison with chance."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from roiselect import BayesianRegionSelector, SpatialUncertaintyTemplate, compare_atlases
from roiselect.simulation import make_disc

MASK = nib.Nifti1Image(np.ones((24, 24, 1), dtype=np.uint8), np.diag([3.0, 3, 3, 1]))
POINTS = 3.0 * np.argwhere(np.ones((24, 24)))


@pytest.fixture(scope="module")
def guided():
    """A weak disc, and two clear maps that show a shift along one axis each."""
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 4, (20, 1, 2))
    places = POINTS + shifts - shifts.mean(axis=0)
    effects = rng.normal(np.linalg.norm(places - 35, axis=2) < 12)
    guides = [rng.normal(3 * np.sin(places[..., axis] / 8)) for axis in (0, 1)]
    return effects, guides, (places - POINTS)[:, 0]


def test_several_kinds_of_map_are_matched_jointly(guided):
    effects, guides, shifts = guided
    model = SpatialUncertaintyTemplate(mask=MASK).fit(effects, align_on=guides)
    found = model.displacements_.mean(axis=1)
    assert min(np.corrcoef(found[:, a], shifts[:, a])[0, 1] for a in (0, 1)) > 0.95
    assert_array_equal(
        model.estimate_displacements(-effects, align_on=guides), model.displacements_
    )
    assert np.isfinite(model.score(effects[:3], align_on=[kind[:3] for kind in guides]))
    with pytest.raises(ValueError, match="had 2 kind"):
        model.transform(effects)
    with pytest.raises(ValueError, match="holds the tested maps"):
        model.fit(effects, align_on=2 * effects)


def test_two_kinds_may_come_in_any_container(guided):
    effects, guides, _ = guided
    stacks = [nib.Nifti1Image(kind.T.reshape(24, 24, 1, -1), MASK.affine) for kind in guides]
    model = SpatialUncertaintyTemplate(mask=MASK)
    expected = model.fit(effects, align_on=guides).template_
    for form in stacks, list(zip(*guides, strict=True)), np.stack(guides, axis=1):
        assert_array_equal(model.fit(effects, align_on=form).template_, expected)
    with pytest.raises(ValueError, match="either axis"):
        model.transform(effects[:2], align_on=[kind[:2] for kind in guides])
    with pytest.raises(ValueError, match="their t maps"):
        model.fit(effects, align_on=effects * np.exp(guides[0]))


def test_displacement_errors_are_of_the_true_size():
    study = make_disc(random_state=0)
    model = SpatialUncertaintyTemplate(mask=study.mask).fit(
        study.effects, variances=study.variances
    )
    squares = (model.displacements_ - study.displacements)[..., :2] ** 2
    on_disc, errors = study.template > 0.1, model.displacement_errors_
    assert errors[:, on_disc].mean() < 0.8 * errors[:, ~on_disc].mean()
    for where in on_disc, ~on_disc:
        assert errors[:, where].mean() == pytest.approx(squares[:, where].mean() ** 0.5, rel=0.4)


def test_the_selector_matches_its_guides_by_name(guided):
    effects, guides, _ = guided
    atlas, names = 1 + (np.linalg.norm(POINTS - 35, axis=1) < 12), [f"S{i}" for i in range(20)]
    selector = BayesianRegionSelector(atlas, mask=MASK, n_perm=99)
    shuffled = {k: pd.DataFrame(kind, names)[::-1] for k, kind in zip("xy", guides, strict=True)}
    table = selector.fit(pd.DataFrame(effects, names), align_on=shuffled).regions_
    pd.testing.assert_frame_equal(table, selector.fit(effects, align_on=guides).regions_)
    selector.set_params(spatial_uncertainty=False)
    assert table.effect[2] > selector.fit(effects).regions_.effect[2] + 0.1
    with pytest.raises(ValueError, match="needs displacements"):
        selector.fit(effects, align_on=guides)


def test_soft_labels_weigh_by_the_atlas_and_find_the_true_border():
    rng, share = np.random.default_rng(0), gaussian_filter1d(1.0 * (np.arange(24) < 12), 2.5)
    prior = np.repeat([share, 1 - share], 24, axis=1)
    atlas = nib.Nifti1Image(100 * prior.T.reshape(24, 24, 1, 2), MASK.affine)
    truth = POINTS[:, 0] < 42
    effects = rng.normal(truth, 1, (20, 576))
    selector = BayesianRegionSelector(atlas, mask=MASK, soft_labels=True, spatial_uncertainty=False)
    assert_allclose(selector.fit(effects).subject_means_, effects @ prior.T / prior.sum(axis=1))
    assert selector.label_posterior_img_.shape == (24, 24, 1, 2)
    errors = [np.sum((p[0] > 0.5) != truth) for p in (selector.label_posterior_, prior)]
    assert errors[0] < 0.3 * errors[1]
    with pytest.raises(ValueError, match="probabilistic atlas"):
        selector.set_params(atlas=truth + 1).fit(effects)


def test_connectivity_finds_a_chain_and_takes_out_the_first_level():
    rng = np.random.default_rng(0)
    chain = np.cumsum(rng.normal(size=(2000, 3)), axis=1)
    found = BayesianRegionSelector(n_perm=19).fit(rng.normal(chain), variances=np.ones(chain.shape))
    assert_allclose(found.connectivity_.covariance, np.cov(chain.T), atol=0.25)
    partial = found.connectivity_.partial_correlation
    assert abs(partial.loc[1, 3]) < 0.2 < 0.3 < partial.loc[1, 2]


def test_only_a_true_atlas_gains_over_random_partitions():
    rng = np.random.default_rng(0)
    true, finer = (
        1 + np.linalg.norm(POINTS[:, None] - rng.uniform(0, 70, (size, 2)), axis=2).argmin(axis=1)
        for size in (8, 32)
    )
    noise = gaussian_filter(rng.normal(size=(20, 24, 24)), (0, 1.5, 1.5)).reshape(20, -1)
    maps = rng.normal(size=9)[true] + noise / noise.std()
    table = compare_atlases(
        maps, {"true": true, "finer": finer}, mask=MASK, spatial_uncertainty=False
    )
    errors = table.gain_over_random / table.gain_error
    assert errors["true"] > 3 > abs(errors["finer"])
