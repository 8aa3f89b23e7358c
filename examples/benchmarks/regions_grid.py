"""A grid search over 20 values of c beside one value: whole brain, with displacements."""

import time
from tempfile import TemporaryDirectory

import numpy as np
from sklearn.model_selection import GridSearchCV

from roiselect import BayesianRegionSelector
from roiselect.simulation import make_phantom, make_sphere

small = make_sphere(random_state=0)
BayesianRegionSelector(small.atlas, mask=small.mask).fit(small.effects)  # compiles the kernels

study = make_phantom(random_state=0)
pairs = list(zip(study.effects, study.variances, strict=True))
seconds = {}
for n_values in (1, 20):
    with TemporaryDirectory() as cache:
        selector = BayesianRegionSelector(study.atlas, mask=study.mask, memory=cache, n_jobs=2)
        start = time.perf_counter()
        GridSearchCV(selector, {"c": np.geomspace(0.01, 1, n_values)}, cv=2).fit(pairs)
        seconds[n_values] = time.perf_counter() - start
print(f"1 value {seconds[1]:.1f} s, 20 {seconds[20]:.1f} s, ratio {seconds[20] / seconds[1]:.2f}")
