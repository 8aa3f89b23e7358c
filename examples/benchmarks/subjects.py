"""How each estimator's time and peak memory grow from 40 to 400 subjects, files included."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_mni152_brain_mask
from scipy.ndimage import gaussian_filter

from roiselect import (
    BayesianRegionSelector,
    GammaGaussianThreshold,
    MixedEffectsGroupModel,
    RandomThreshold,
    SpatialUncertaintyTemplate,
)
from roiselect.inputs import read_study

VOXEL_SIZE = 6
FEW, MANY = 40, 400


def write_study(folder):
    """Write subjects whose smooth signal is shifted by about 3 mm, and give their atlas."""
    rng = np.random.default_rng(0)
    mask = load_mni152_brain_mask(VOXEL_SIZE)
    inside = mask.get_fdata() > 0
    points = nib.affines.apply_affine(mask.affine, np.argwhere(inside))
    centres = points[rng.choice(len(points), 60, replace=False)]

    def image(values):
        volume = np.zeros(inside.shape, dtype=np.float32)
        volume[inside] = values
        return nib.Nifti1Image(volume, mask.affine)

    def distances(others):
        return np.linalg.norm(points[:, None] - others, axis=2)

    pairs = []
    for i in range(MANY):
        signal = 5 * np.exp(-((distances(centres[:6] + rng.normal(0, 3, 3)) / 12) ** 2)).sum(axis=1)
        between = gaussian_filter(rng.normal(size=inside.shape), 0.7)[inside]
        variance = rng.uniform(0.2, 0.8, len(points))
        effect = signal + 0.7 * between / between.std() + rng.normal(0, np.sqrt(variance))
        pairs.append((folder / f"sub-{i}_effect.nii.gz", folder / f"sub-{i}_variance.nii.gz"))
        image(effect).to_filename(pairs[-1][0])
        image(variance).to_filename(pairs[-1][1])
    print(f"{len(points)} voxels of {VOXEL_SIZE} mm")
    return pairs, image(distances(centres).argmin(axis=1) + 1)


def measure(fit, pairs, n_repeats):
    """Give the median processor seconds and, from another run, the peak megabytes allocated."""
    times = []
    for _ in range(n_repeats):
        start = time.process_time()
        fit(pairs)
        times.append(time.process_time() - start)
    tracemalloc.start()
    fit(pairs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([np.median(times), peak / 1e6])


def on_effects(estimator):
    return lambda pairs: estimator.fit([effect for effect, _ in pairs])


def main():
    with tempfile.TemporaryDirectory() as folder:
        pairs, atlas = write_study(Path(folder))
        fits = {
            "reading alone": read_study,
            "BayesianRegionSelector": BayesianRegionSelector(atlas).fit,
            "  without displacements": BayesianRegionSelector(atlas, spatial_uncertainty=False).fit,
            "SpatialUncertaintyTemplate": SpatialUncertaintyTemplate(random_state=0).fit,
            "MixedEffectsGroupModel": MixedEffectsGroupModel().fit,
            "RandomThreshold": on_effects(RandomThreshold()),
            "GammaGaussianThreshold": on_effects(GammaGaussianThreshold()),
        }
        for name, fit in fits.items():
            fit(pairs[:10])  # Compiles.
            few, many = measure(fit, pairs[:FEW], 3), measure(fit, pairs, 1)
            time_ratio, memory_ratio = many / few
            print(
                f"{name:28} {few[0]:.2f} to {many[0]:.2f} s ({time_ratio:.1f} times); "
                f"{few[1]:.0f} to {many[1]:.0f} MB ({memory_ratio:.1f} times)",
                flush=True,
            )


if __name__ == "__main__":
    main()
