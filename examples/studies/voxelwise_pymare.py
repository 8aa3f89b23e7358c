"""Compare the restricted likelihood with PyMARE's, where all pain studies cover the voxel."""

import numpy as np
from pymare.estimators import VarianceBasedLikelihoodEstimator
from voxelwise_data import load_pain

from roiselect import MixedEffectsGroupModel

effects, variances, _ = load_pain()
covered = ~np.isnan(effects).any(axis=0)
effects, variances = effects[:, covered], variances[:, covered]


def restricted_log_likelihood(between_variance):
    weights = 1 / (variances + between_variance)
    residuals = effects - np.average(effects, axis=0, weights=weights)
    return (np.sum(np.log(weights) - weights * residuals**2, axis=0) - np.log(weights.sum(0))) / 2


ours = MixedEffectsGroupModel().fit(effects, variances=variances).between_variance_
peer = VarianceBasedLikelihoodEstimator(method="reml", small_sample_correction="wald")
theirs = peer.fit(effects, variances, np.ones((len(effects), 1))).params_["tau2"].ravel()
gain = restricted_log_likelihood(ours) - restricted_log_likelihood(theirs)
print(f"{covered.sum()} voxels; log likelihood less PyMARE's: {gain.min():.2g} to {gain.max():.2g}")
print(f"lower by more than 1e-6 in {np.sum(gain < -1e-6)}, higher in {np.sum(gain > 1e-6)}")
