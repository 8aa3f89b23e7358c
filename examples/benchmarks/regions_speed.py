"""The selector without displacements beside nilearn's max-T test, on a whole brain."""

import resource
import time

import numpy as np
from nilearn.mass_univariate import permuted_ols
from threadpoolctl import threadpool_limits

from roiselect import BayesianRegionSelector
from roiselect.simulation import make_phantom

study = make_phantom(random_state=0)
selector = BayesianRegionSelector(study.atlas, mask=study.mask, spatial_uncertainty=False)
selector.fit(study.effects[:8], variances=study.variances[:8])  # compiles the kernels


def seconds(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


ours = {}
for n_jobs in (1, 2):
    selector.set_params(n_jobs=n_jobs)
    ours[n_jobs] = seconds(selector.fit, study.effects, variances=study.variances)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{study.effects.shape}: peak memory of the whole process {peak:.2f} GB")

ones = np.ones((len(study.effects), 1))
for n_jobs, own in ours.items():
    with threadpool_limits(n_jobs):
        peer = seconds(
            permuted_ols, ones, study.effects, model_intercept=False, n_perm=1000, n_jobs=n_jobs
        )
    print(f"{n_jobs} core(s): {own:.1f} s, permuted_ols {peer:.1f} s, ratio {own / peer:.2f}")
