import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from sklearn.utils import Bunch


def simulate_blocks(effects_by_region, n_subjects=20, seed=0, side=6, smoothing=1.0):
    """A row of cubic regions with ids 10, 20, ..., in smooth noise of unequal variances."""
    rng = np.random.default_rng(seed)
    ids = 10 * np.arange(1, len(effects_by_region) + 1)
    volume = np.repeat(ids, side)[:, None, None] * np.ones((1, side, side), dtype=np.int32)
    noise = rng.normal(size=(n_subjects, *volume.shape))
    noise = gaussian_filter(noise, smoothing, mode="wrap", axes=(1, 2, 3)).reshape(n_subjects, -1)
    variances = rng.uniform(0.1, 1, (n_subjects, 1)) * rng.uniform(0.5, 1.5, noise.shape)
    template = np.repeat(effects_by_region, side**3).astype(float)
    affine = np.diag([3.0, 3, 3, 1])
    return Bunch(
        effects=template + noise / noise.std() * np.sqrt(0.5 + variances),
        variances=variances,
        template=template,
        columns=volume.ravel(),
        atlas=nib.Nifti1Image(volume.astype(np.int16), affine),
        mask=nib.Nifti1Image(np.ones(volume.shape, dtype=np.uint8), affine),
        active=ids[np.flatnonzero(effects_by_region)].tolist(),
    )


@pytest.fixture(scope="session")
def blocks():
    return simulate_blocks


@pytest.fixture
def study():
    return simulate_blocks([1.5, 0, 0, -1.5, 0])
