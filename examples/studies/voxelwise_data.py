"""Simulated studies with smooth noise and unequal first-level variances, and the pain studies."""

import nibabel as nib
import numpy as np
from common import FOLDER, study_files
from nilearn.image import resample_img
from scipy.ndimage import gaussian_filter

SHAPE = (14, 14, 14)
MASK = nib.Nifti1Image(np.ones(SHAPE, dtype=np.uint8), np.diag([3.0, 3.0, 3.0, 1.0]))


def smooth_noise(n_maps, rng):
    """Return maps of unit variance, with a FWHM of 2.8 voxels."""
    noise = gaussian_filter(rng.normal(size=(n_maps, *SHAPE)), (0, 1.2, 1.2, 1.2), mode="wrap")
    return noise.reshape(n_maps, -1) / noise.std()


def unequal_null(n_subjects, ratio, rng, between_variance=0.25):
    """Return effects and variances. Subjects' typical variances rise by `ratio` around 1."""
    typical = np.geomspace(ratio**-0.5, ratio**0.5, n_subjects)[:, None]
    variances = typical * np.exp(0.3 * smooth_noise(n_subjects, rng))
    return smooth_noise(n_subjects, rng) * np.sqrt(between_variance + variances), variances


def load_pain(voxel_size=None):
    """Return effects and variances, NaN where a study has no data, and the mask."""

    def read(path):
        image = nib.squeeze_image(nib.load(path))
        if voxel_size:
            image = resample_img(image, np.eye(3) * voxel_size, interpolation="nearest")
        return image

    mask = read(next((FOLDER / "pain").glob("mask*")))
    inside = mask.get_fdata() > 0
    effects, variances = (
        np.array([read(path).get_fdata()[inside] for path in study_files("pain", pattern)])
        for pattern in ("contrast_*", "var_*")
    )
    missing = ~(variances > 0)
    effects[missing] = variances[missing] = np.nan
    return effects, variances, mask
