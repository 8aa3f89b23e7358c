"""Time MixedEffectsGroupModel against PyMARE and nilearn: 40 subjects, 3 mm MNI mask, one core.

Our times are whole fits, input checks, images and tables included, over the number of permutations.
"""

import time
import warnings

import numpy as np
from nilearn.datasets import load_mni152_brain_mask
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from pymare.estimators import VarianceBasedLikelihoodEstimator
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

from roiselect import MixedEffectsGroupModel

warnings.simplefilter("ignore")
threadpool_limits(1)
rng = np.random.default_rng(0)
mask = load_mni152_brain_mask(resolution=3)
inside = mask.get_fdata() > 0
masker = NiftiMasker(mask, standardize=None, reports=False).fit()
noise = np.array([gaussian_filter(rng.normal(size=inside.shape), 1)[inside] for _ in range(40)])
variances = np.exp(rng.normal(size=(40, 1)) + 0.3 * rng.normal(size=noise.shape))
effects = noise / noise.std() * np.sqrt(0.5 + variances)
ones, groups = np.ones((40, 1)), np.arange(40) % 2


def seconds(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def ours(correction, n_perm, variances=None, y=None):
    model = MixedEffectsGroupModel(
        mask=mask, correction=correction, contrast=None if y is None else "y"
    )
    model.set_params(n_perm=19).fit(effects, y, variances=variances)  # compiles
    return seconds(model.set_params(n_perm=n_perm).fit, effects, y, variances=variances) / n_perm


def nilearn(n_perm, tested=ones, **settings):
    return seconds(permuted_ols, tested, effects, n_perm=n_perm, verbose=0, **settings) / n_perm


def report(name, our_time, peer_time):
    times = f"{1000 * our_time:9.2f} ms, peer {1000 * peer_time:9.2f} ms"
    print(f"{name:36} {times}: {peer_time / our_time:6.1f} times as fast", flush=True)


pymare = VarianceBasedLikelihoodEstimator(method="reml", small_sample_correction="wald")
report("REML fit", ours("fdr", 1, variances), seconds(pymare.fit, effects, variances, ones))
plain = nilearn(500)
report("max-T", ours("max_t", 1000), plain)
report("mixed-effects max-T", ours("max_t", 1000, variances), plain)
report("cluster mass", ours("cluster_mass", 1000), nilearn(100, masker=masker, threshold=0.001))
# nilearn enhances the observed map too.
report("TFCE", ours("tfce", 200), nilearn(3, masker=masker, tfce=True) * 3 / 4)
plain = nilearn(500, groups[:, None] * 1.0)
report("max-T, two groups", ours("max_t", 1000, y=groups), plain)
report("mixed-effects max-T, two groups", ours("max_t", 500, variances, groups), plain)
