import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from sklearn.utils import Bunch


@pytest.fixture(scope="session")
def make_study():
    """Smooth noise and unequal variances, with an effect in one block and minus it in another."""

    def make(n_subjects=16, effect=0.0, seed=0, shape=(8, 7, 6), smoothing=0.8):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(n_subjects, *shape))
        noise = gaussian_filter(noise, (0, *[smoothing] * 3), mode="wrap").reshape(n_subjects, -1)
        variances = np.exp(rng.normal(size=(n_subjects, 1)) + 0.3 * rng.normal(size=noise.shape))
        signs = np.zeros(shape)
        signs[:3, :3, :3], signs[-2:, -2:, -2:] = 1, -1
        affine = np.array([[-2.0, 0, 0, 10], [0, 3, 0, -6], [0, 0, 4, 1], [0, 0, 0, 1]])
        return Bunch(
            effects=noise / noise.std() * np.sqrt(0.5 + variances) + effect * signs.ravel(),
            variances=variances,
            signs=signs.ravel(),
            mask=nib.Nifti1Image(np.ones(shape, dtype=np.uint8), affine),
        )

    return make
