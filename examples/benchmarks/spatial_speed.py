"""The selector with displacements beside nilearn's cluster test, on a whole brain."""

import resource
import time

import numpy as np
from nilearn.mass_univariate import permuted_ols
from threadpoolctl import threadpool_limits

from roiselect import BayesianRegionSelector, SpatialUncertaintyTemplate
from roiselect.simulation import make_phantom, make_sphere


def seconds(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def best_of_two(estimator, n_jobs):
    fit = estimator.set_params(n_jobs=n_jobs).fit
    return min(seconds(fit, study.effects, variances=study.variances) for _ in range(2))


small = make_sphere(n_subjects=10, random_state=0)  # compiles the kernels
BayesianRegionSelector(small.atlas, mask=small.mask).fit(small.effects, variances=small.variances)

study = make_phantom(random_state=0)
template = SpatialUncertaintyTemplate(mask=study.mask)
selector = BayesianRegionSelector(study.atlas, mask=study.mask, random_state=0)
for estimator in (template, selector):
    ours = {n_jobs: best_of_two(estimator, n_jobs) for n_jobs in (1, 2)}
    print(
        f"{type(estimator).__name__}: {ours[1]:.1f} s on one core, {ours[2]:.1f} s on two, "
        f"{ours[1] / ours[2]:.2f} times as fast",
        flush=True,
    )
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{study.effects.shape}: peak memory of the whole process {peak:.2f} GB", flush=True)

design = np.ones((len(study.effects), 1))
settings = {"model_intercept": False, "n_perm": 1000, "masker": template.masker_, "threshold": 1e-3}
for n_jobs, own in ours.items():
    with threadpool_limits(n_jobs):
        peer = seconds(permuted_ols, design, study.effects, n_jobs=n_jobs, **settings)
    print(f"{n_jobs} core(s): permuted_ols {peer:.1f} s, selector / permuted_ols {own / peer:.2f}")
