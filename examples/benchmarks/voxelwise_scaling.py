"""How MixedEffectsGroupModel's time and peak memory grow with subjects and with permutations."""

import time
import tracemalloc

import numpy as np

from roiselect import MixedEffectsGroupModel

N_VOXELS = 20_000


def measure(n_subjects, **settings):
    rng = np.random.default_rng(0)
    variances = np.exp(rng.normal(size=(n_subjects, N_VOXELS)))
    effects = rng.normal(size=variances.shape) * np.sqrt(0.5 + variances)
    model = MixedEffectsGroupModel(**settings)
    model.fit(effects[:, :200], variances=variances[:, :200])  # compiles
    start = time.perf_counter()
    model.fit(effects, variances=variances)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    model.fit(effects, variances=variances)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def report(name, small, large):
    time_ratio, memory_ratio = large / small
    print(
        f"{name:34} {small[0]:.2f} to {large[0]:.2f} s ({time_ratio:.1f} times); "
        f"{small[1]:.0f} to {large[1]:.0f} MB ({memory_ratio:.2f} times)"
    )


report("40 to 400 subjects, FDR", measure(40), measure(400))
max_t = {"correction": "max_t", "n_perm": 200}
few = measure(40, **max_t)
report("40 to 400 subjects, max-T", few, measure(400, **max_t))
report("200 to 4000 permutations, max-T", few, measure(40, correction="max_t", n_perm=4000))
