"""The default sampler on the two-sphere study.

Without an argument: its convergence on the thesis's data, whose fields are outside its model.
``coverage``: the 95% interval of σ_S on data sets whose fields come from its own prior.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import ndimage

from roiselect import SpatialUncertaintyTemplate
from roiselect.geometry import volume_grid
from roiselect.inputs import read_mask
from roiselect.simulation import make_two_spheres
from roiselect.spatial._grid import make_layout
from roiselect.spatial._sampling import Geometry

TRUE_STD, SMOOTHNESS = 6.0, 12.0
FIRST_SEED = 1000  # lower seeds served to choose the sampler's constants


def with_own_fields(study, seed, std=TRUE_STD, smoothness=SMOOTHNESS):
    """Draw the `study`'s maps again, from the sampler's model."""
    rng = np.random.default_rng(seed)
    layout = make_layout(*volume_grid(read_mask(study.mask), len(study.template)))
    geometry = Geometry(layout.grid, smoothness)
    volume = layout.grid.to_volume(layout.to_grid(study.template))
    for effect, variance in zip(study.effects, study.variances, strict=True):
        places = geometry.places(rng.normal(0, std, geometry.n_weights))
        signal = ndimage.map_coordinates(volume, places.T, order=1, mode="nearest")
        effect[:] = rng.normal(layout.to_columns(signal), np.sqrt(1 + variance))
    return study


def measure(study, std=TRUE_STD, **settings):
    def fit(**chosen):
        with warnings.catch_warnings(action="ignore"):
            model = SpatialUncertaintyTemplate(mask=study.mask, **settings, **chosen)
            return model.fit(study.effects, variances=study.variances)

    fast, start = fit(), time.process_time()
    model = fit(method="mcmc")
    row, errors = model.diagnostics_.loc["displacement_std"], model.template_ - study.template
    within = np.abs(errors) < 1.96 * model.template_std_
    return row.to_dict() | {
        "covered": float(row.low < std < row.high),
        "map_std": fast.displacement_std_,
        "squared_error": np.mean(errors**2),
        "map_squared_error": np.mean((fast.template_ - study.template) ** 2),
        "voxels_covered": within[study.template > 0.1].mean(),
        "cpu_seconds": time.process_time() - start,
    }


def measure_own_fields(seed):
    return measure(with_own_fields(make_two_spheres(random_state=seed), seed))


if __name__ == "__main__":
    if sys.argv[1:] == ["coverage"]:
        seeds = range(FIRST_SEED, FIRST_SEED + 20)
        rows = Parallel(n_jobs=-1)(delayed(measure_own_fields)(seed) for seed in seeds)
        table = pd.DataFrame(rows, index=seeds)
        print(pd.concat([table, table.agg(["mean", "std", "min", "max"])]).round(3).to_string())
    else:
        print(pd.Series(measure(make_two_spheres(random_state=0))).round(3).to_string())
