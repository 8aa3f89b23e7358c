"""Regions misclassified on sparse phantoms with smooth noise, by way of choosing c."""

import pandas as pd

from roiselect import BayesianRegionSelector, BayesianRegionSelectorCV
from roiselect.simulation import make_phantom

rows = []
for seed in range(10):
    study = make_phantom(
        voxel_size=5,
        n_regions=60,
        amplitude=1,
        noise_fwhm=12,
        displacement_std=0,
        random_state=seed,
    )
    shared = {"atlas": study.atlas, "mask": study.mask, "spatial_uncertainty": False}
    selectors = {
        "c=0": BayesianRegionSelector(c=0, **shared),
        "c=1": BayesianRegionSelector(c=1, **shared),
        "auto": BayesianRegionSelector(**shared),
        "prediction": BayesianRegionSelectorCV(**shared),
        "reproducibility": BayesianRegionSelectorCV(scoring="reproducibility", **shared),
    }
    for name, selector in selectors.items():
        table = selector.fit(study.effects, variances=study.variances).regions_
        errors = (table.selected != table.index.isin(study.active)).sum()
        rows.append({"choice": name, "c": selector.c_, "errors": errors})
summary = pd.DataFrame(rows).groupby("choice", sort=False)
print(summary.agg({"c": "median", "errors": ["sum", "min", "max"]}))
