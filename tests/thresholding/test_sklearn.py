import pickle

import numpy as np
import pytest
from sklearn import config_context
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from roiselect import GammaGaussianThreshold, RandomThreshold

EXCEPTIONS = {
    "check_fit1d": "A 1-D array is one map, so fit accepts it.",
    "check_fit2d_predict1d": "A 1-D array is one map, so predict and transform accept it.",
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [RandomThreshold(), GammaGaussianThreshold()], expected_failed_checks=lambda _: EXCEPTIONS
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture
def maps():
    maps = np.random.default_rng(0).standard_normal((6, 1000))
    maps[:, :100] += 6
    return maps


@pytest.mark.parametrize("kind", [RandomThreshold, GammaGaussianThreshold])
def test_grid_search_finds_the_noise_level(kind, maps):
    search = GridSearchCV(kind(), {"noise_std": [0.7, 1.0, 1.5]}, cv=3).fit(maps)
    assert search.best_params_ == {"noise_std": 1.0}


@pytest.mark.parametrize("routing", [False, True])
def test_pipeline(maps, routing):
    with config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(FunctionTransformer(np.negative), RandomThreshold()).fit(maps)
        alone = RandomThreshold().fit(-maps)
        np.testing.assert_array_equal(pipeline.predict(maps), alone.predict(-maps))
        assert pipeline.score(maps) == alone.score(-maps)


@pytest.mark.parametrize("kind", [RandomThreshold, GammaGaussianThreshold])
def test_fitted_state_holds_no_class_of_ours(kind, maps):
    assert b"roiselect" not in pickle.dumps(vars(kind().fit(maps)))
