"""The sampler on the two-sphere study.

``convergence``: the default sampler on the thesis's data, whose fields are outside its model.
``coverage``: the 95% interval of σ_S on ten data sets whose fields come from its own prior.
"""

import sys
import time
import warnings

import numpy as np
from scipy import ndimage

from roiselect import SpatialUncertaintyTemplate
from roiselect.inputs import read_mask, volume_grid
from roiselect.simulation import make_two_spheres
from roiselect.spatial._grid import make_layout
from roiselect.spatial._sampling import Geometry

TRUE_STD, SMOOTHNESS = 6.0, 12.0


def with_own_fields(seed):
    study, rng = make_two_spheres(random_state=seed), np.random.default_rng(seed)
    layout = make_layout(*volume_grid(read_mask(study.mask), len(study.template)))
    geometry = Geometry(layout.grid, SMOOTHNESS)
    volume = layout.grid.to_volume(layout.to_grid(study.template))
    for effect, variance in zip(study.effects, study.variances, strict=True):
        places = geometry.places(rng.normal(0, TRUE_STD, geometry.n_weights))
        signal = ndimage.map_coordinates(volume, places.T, order=1, mode="nearest")
        effect[:] = rng.normal(layout.to_columns(signal), np.sqrt(1 + variance))
    return study


def report(seed, study, **settings):
    def fit(**chosen):
        model = SpatialUncertaintyTemplate(mask=study.mask, **chosen)
        return model.fit(study.effects, variances=study.variances)

    fast, start = fit(), time.process_time()
    model = fit(method="mcmc", **settings)
    row, errors = model.diagnostics_.loc["displacement_std"], model.template_ - study.template
    within = (np.abs(errors) < 1.96 * model.template_std_)[study.template > 0.1].mean()
    print(
        f"data set {seed}: σ_S {row.low:.2f} to {row.high:.2f}, R-hat {row.r_hat:.3f}, "
        f"effective size {row.effective_size:.0f}; template's mean squared error "
        f"{np.mean(errors**2):.4f} (map: {np.mean((fast.template_ - study.template) ** 2):.4f}), "
        f"{within:.0%} of the spheres' voxels covered; {time.process_time() - start:.0f} CPU s",
        flush=True,
    )
    return row.low < TRUE_STD < row.high


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["coverage"]:
        covered = [report(k, with_own_fields(k), n_chains=2, n_draws=60) for k in range(10)]
        print(f"The interval holds {TRUE_STD:g} mm in {sum(covered)} of {len(covered)} data sets.")
    else:
        report(0, make_two_spheres(random_state=0))
