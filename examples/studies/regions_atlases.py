"""Does compare_atlases find the atlas that made the data, and what does it say of real maps?"""

import warnings

import nibabel as nib
import numpy as np
from common import FOLDER, load_study, study_files
from nilearn.image import resample_to_img
from scipy.ndimage import gaussian_filter

from roiselect import compare_atlases

FILES = {"AAL": "aal", "Harvard-Oxford": "harvard_oxford_cortical", "Schaefer": "schaefer100"}
atlases = {name: FOLDER / "atlases" / f"{file}.nii.gz" for name, file in FILES.items()}
warnings.filterwarnings("ignore", message=".*predicts held-out")

_, mask = load_study("hcp_emotion", 6)
inside = mask.get_fdata() > 0
labels = {
    name: resample_to_img(nib.load(path), mask, "nearest").get_fdata()[inside].astype(int)
    for name, path in atlases.items()
}
rng = np.random.default_rng(0)
for noise_std in (0, 1):
    wins = np.zeros(2, dtype=int)
    for run in range(20):
        truth = list(atlases)[run % 3]
        ids, regions = np.unique(labels[truth], return_inverse=True)
        means = rng.normal(size=len(ids)) * (rng.random(len(ids)) < 0.3) * (ids > 0)
        noise = gaussian_filter(rng.normal(size=(20, *mask.shape)), noise_std, axes=(1, 2, 3))
        maps = means[regions] + rng.normal(0, 0.3, len(regions)) + noise[:, inside] / noise.std()
        ranking = compare_atlases(maps, labels, cv=2)
        wins += [ranking.index[0] == truth, ranking.held_out_score.idxmax() == truth]
    print(f"Noise smoothed by {noise_std} voxels: the true atlas wins {wins[0]} of 20 by evidence,")
    print(f"and {wins[1]} by held-out score", flush=True)

print(compare_atlases(study_files("hcp_emotion"), atlases).round(2).to_string())
