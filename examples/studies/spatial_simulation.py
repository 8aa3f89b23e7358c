"""The template on the thesis's simulations.

``template``: the two-sphere and 1-D studies. ``auto``: the choice of σ_S and ω, and the score.
``regions``: misclassified regions in the sphere study.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import find_peaks

from roiselect import BayesianRegionSelector, SpatialUncertaintyTemplate
from roiselect.simulation import make_bumps, make_phantom, make_sphere, make_two_spheres

SEEDS = range(100, 110)


def fit(study, rows=slice(None), **settings):
    model = SpatialUncertaintyTemplate(mask=study.mask, **settings)
    return model.fit(study.effects[rows], variances=study.variances[rows])


def summarise(study):
    model = fit(study)
    return model, {
        "error": np.mean((model.template_ - study.template) ** 2),
        "unaligned": np.mean((model.unaligned_template_ - study.template) ** 2),
        "displacement_std": model.displacement_std_,
        "between_subject_std": model.between_subject_std_,
    }


def has_three_bumps(template):
    peaks = find_peaks(template, prominence=4)[0]
    return len(peaks) == 3 and np.abs(peaks - [14, 27, 34]).max() <= 2


def template():
    rows = [summarise(make_two_spheres(random_state=seed))[1] for seed in SEEDS]
    print("Two spheres", pd.DataFrame(rows).agg(["mean", "min", "max"]).round(3), sep="\n")
    rows = []
    for seed in range(100, 150):
        model, row = summarise(make_bumps(random_state=seed))
        row["three bumps"] = has_three_bumps(model.template_)
        rows.append(row | {"three, unaligned": has_three_bumps(model.unaligned_template_)})
    print("1-D, mean of 50", pd.DataFrame(rows).mean().round(2), sep="\n")


def auto():
    for true in (0, 1.5, 3, 6):
        studies = (make_sphere(displacement_std=true, random_state=seed) for seed in SEEDS[:5])
        print(f"Sphere, σ_S = {true}:", np.round([fit(s).displacement_std_ for s in studies], 1))
    for true, fwhm in product((0, 3), (6, 12)):
        settings = {"voxel_size": 4, "n_subjects": 20, "displacement_std": true, "noise_fwhm": fwhm}
        found = [fit(make_phantom(random_state=s, **settings)).displacement_std_ for s in SEEDS[:5]]
        print(f"Phantom, σ_S = {true}, noise of {fwhm} mm:", np.round(found, 1), flush=True)
    for true in (7, 12, 21):
        settings = {"smoothness": true, "displacement_std": 3}
        studies = (make_two_spheres(random_state=seed, **settings) for seed in SEEDS[:3])
        print(f"Two spheres, ω = {true}:", [fit(s, smoothness="auto").smoothness_ for s in studies])
    for true in (0, 6):
        settings = {"voxel_size": 4, "n_subjects": 25, "noise_fwhm": 8, "amplitude": 5}
        study = make_phantom(displacement_std=true, random_state=100, **settings)
        held_out = {"X": study.effects[20:], "variances": study.variances[20:]}
        scores = {
            s: fit(study, slice(20), displacement_std=s).score(**held_out) for s in (0, 6, 18)
        }
        print(f"Phantom, σ_S = {true}, score by σ_S:", {s: round(v, 4) for s, v in scores.items()})


def regions():
    warnings.filterwarnings("ignore", message="Nothing is selected")
    for std in (3, 6):
        rows = []
        for seed, (width, noise, _) in enumerate(product((9, 12, 15), (1, 2, 3, 4), range(10))):
            settings = {"displacement_std": std, "smoothness": width, "noise": noise}
            study = make_sphere(random_state=1000 * std + seed, **settings)
            for spatial in (True, False):
                selector = BayesianRegionSelector(
                    study.atlas, mask=study.mask, spatial_uncertainty=spatial, random_state=seed
                )
                background, sphere = selector.fit(
                    study.effects, variances=study.variances
                ).get_support()
                rows.append((spatial, background, not sphere))
        table = pd.DataFrame(rows, columns=["displacements", "background taken", "sphere missed"])
        print(f"σ_S = {std} mm, of 240", table.groupby("displacements").sum(), sep="\n", flush=True)


{"template": template, "auto": auto, "regions": regions}[sys.argv[1]]()
