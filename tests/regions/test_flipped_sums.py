import numpy as np
import pytest

from roiselect.inference import Rearrangements
from roiselect.regions.means import _extent
from roiselect.regions.means._flipped_sums import pack_flips, sum_flipped


@pytest.mark.parametrize("shape", [(5, 1), (64, 64), (203, 150)])
def test_flipped_sums_are_a_matrix_product(shape):
    rng = np.random.default_rng(0)
    signs = rng.choice(np.int8([-1, 1]), (300, shape[0]))
    column, values = rng.normal(size=shape[0]), rng.normal(size=shape)
    sums = sum_flipped(pack_flips(signs), column, values)
    np.testing.assert_allclose(sums, (signs * column) @ values, atol=1e-4)


@pytest.mark.parametrize("n_tested", [1, 2])
def test_many_subjects_pass_the_thresholds_that_the_product_gives(n_tested, monkeypatch):
    rng = np.random.default_rng(0)
    signs = rng.choice(np.int8([-1, 1]), (100, 250))
    signs[0] = 1
    draws = Rearrangements(signs, np.tile(np.arange(250), (100, 1)), False, False)
    basis = np.linalg.qr(rng.normal(size=(250, 3)))[0]
    residuals = rng.normal(size=(250, 300)) + np.outer(basis[:, -1], np.linspace(0, 6, 300))
    tabulated = _extent.Scoring.of(basis, n_tested, draws)
    monkeypatch.setattr(_extent, "_MANY_SUBJECTS", np.inf)
    multiplied = _extent.Scoring.of(basis, n_tested, draws)
    assert tabulated.flips is not None and multiplied.flips is None
    counts, passed = tabulated.count_exceedances(residuals)
    expected = multiplied.count_exceedances(residuals)
    np.testing.assert_allclose(counts, expected[0], atol=1)
    assert np.mean(passed == expected[1]) > 0.99 and passed.max() > 10
