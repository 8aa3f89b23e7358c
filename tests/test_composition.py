"""The estimators with each other, with nilearn's objects and on a cluster."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from nilearn.datasets import load_fsaverage
from nilearn.maskers import NiftiMasker, SurfaceMasker
from nilearn.surface import SurfaceImage
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from roiselect import BayesianRegionSelector, MixedEffectsGroupModel, SpatialUncertaintyTemplate
from roiselect.simulation import make_disc


@pytest.fixture(scope="module")
def disc():
    study = make_disc(n_subjects=16, random_state=0)
    study.masker = NiftiMasker(study.mask, standardize=None).fit()
    study.images = [study.masker.inverse_transform(row) for row in study.effects]
    return study


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


def test_selector_after_a_masker(disc, routing):
    selector = BayesianRegionSelector(
        disc.atlas, mask=disc.mask, max_c=1, spatial_uncertainty=False
    )
    pipeline = make_pipeline(clone(disc.masker), clone(selector))
    name = "variances" if routing else "bayesianregionselector__variances"
    pipeline.fit(disc.images, **{name: disc.variances})
    selector.fit(disc.effects, variances=disc.variances)
    pd.testing.assert_frame_equal(pipeline[-1].regions_, selector.regions_, rtol=1e-4)
    if routing:
        expected = selector.score(disc.effects, variances=disc.variances)
        assert pipeline.score(disc.images, variances=disc.variances) == pytest.approx(
            expected, 1e-4
        )


def test_template_then_voxelwise_model(disc, routing):
    voxelwise = MixedEffectsGroupModel(mask=disc.mask)
    pipeline = make_pipeline(SpatialUncertaintyTemplate(mask=disc.mask), clone(voxelwise))
    pipeline.fit(disc.images)
    errors = [
        np.mean((model.effect_ - disc.template) ** 2)
        for model in (pipeline[-1], voxelwise.fit(disc.images))
    ]
    assert errors[0] < errors[1]
    assert np.isfinite(pipeline.score(disc.images))


def test_selector_then_classifier(disc, routing):
    y = np.arange(16) % 2
    pairs = list(zip(disc.effects + np.outer(y, disc.template), disc.variances, strict=True))
    selector = BayesianRegionSelector(
        disc.atlas, labels=disc.labels, mask=disc.mask, contrast="y", c=1, spatial_uncertainty=False
    )
    pipeline = make_pipeline(selector, LogisticRegression()).set_output(transform="pandas")
    assert disc.labels[2] in pipeline.fit(pairs, y)[-1].feature_names_in_
    assert cross_val_score(pipeline, pairs, y, cv=2, error_score="raise").mean() > 0.9


def test_selector_on_a_surface():
    mesh, rng = load_fsaverage()["pial"], np.random.default_rng(0)
    strips = {
        part: 1 + 3 * index + np.digitize(mesh.parts[part].coordinates[:, 1], [-50, 0])
        for index, part in enumerate(mesh.parts)
    }
    maps = [
        SurfaceImage(mesh, {p: (ids == 5) + rng.normal(size=len(ids)) for p, ids in strips.items()})
        for _ in range(8)
    ]
    selector = BayesianRegionSelector(SurfaceImage(mesh, strips)).fit(maps)
    assert selector.regions_.query("selected").index.tolist() == [5]
    assert isinstance(selector.masker_, SurfaceMasker)
    np.testing.assert_array_equal(
        selector.probability_img_.data.parts["right"] > 0.5, strips["right"] == 5
    )


def test_a_dask_cluster_gives_the_results_of_one_process(disc):
    distributed = pytest.importorskip("distributed")
    estimators = [
        BayesianRegionSelector(disc.atlas, mask=disc.mask, max_c=1),
        MixedEffectsGroupModel(mask=disc.mask, correction="tfce", n_perm=200, random_state=0),
    ]
    alone = [clone(each).fit(disc.effects, variances=disc.variances) for each in estimators]
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        with distributed.get_task_stream(client) as stream:
            for each in estimators:
                each.set_params(n_jobs=-1).fit(disc.effects, variances=disc.variances)
        assert stream.data
    pd.testing.assert_frame_equal(estimators[0].regions_, alone[0].regions_)
    np.testing.assert_array_equal(
        estimators[0].spatial_model_.displacements_, alone[0].spatial_model_.displacements_
    )
    np.testing.assert_array_equal(estimators[1].p_corrected_, alone[1].p_corrected_)
