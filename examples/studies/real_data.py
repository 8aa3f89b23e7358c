"""The real studies that the scripts of this folder run on, and nulls made from them."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.image import resample_img

FOLDER = Path(os.environ.get("ROISELECT_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
AAL = {"atlas": FOLDER / "atlases" / "aal.nii.gz", "labels": FOLDER / "atlases" / "aal.csv"}
PATTERNS = {
    "hcp_emotion": "sub-*.nii.gz",
    "reappraisal": "con_*.img",
    "faces": "sub-*.img",
    "pain": "contrast_*.nii.gz",
}


def study_files(name, pattern=None):
    files = sorted((FOLDER / name).glob(pattern or PATTERNS[name]))
    if not files:
        raise SystemExit(f"No maps in {FOLDER / name}; set ROISELECT_TEST_DATA to the data folder.")
    return files


def load_study(name, voxel_size=None, pattern=None):
    """Return the maps as (n_subjects, n_voxels), on the voxels that all cover, and the mask."""
    volumes = []
    for path in study_files(name, pattern):
        image = nib.squeeze_image(nib.load(path))
        image = nib.Nifti1Image(np.nan_to_num(image.get_fdata()), image.affine)
        if voxel_size:
            # Nearest neighbour leaves the noise as smooth as it was, and the background at 0.
            image = resample_img(image, np.eye(3) * voxel_size, interpolation="nearest")
        volumes.append(image.get_fdata(dtype=np.float32))
    covered = np.logical_and.reduce([volume != 0 for volume in volumes])
    maps = np.array([volume[covered] for volume in volumes], dtype=float)
    return maps, nib.Nifti1Image(covered.astype(np.uint8), image.affine)


def flipped_null(maps, rng):
    """Flip each subject's sign at random."""
    return maps * rng.choice([-1.0, 1.0], size=(len(maps), 1))


def paired_null(maps, rng):
    """Take the differences of random pairs of subjects: half as many maps."""
    order = rng.permutation(len(maps))[: len(maps) // 2 * 2]
    return (maps[order[::2]] - maps[order[1::2]]) / np.sqrt(2)
