"""
Threshold a map with no error level
===================================

Both thresholds estimate where the noise of a z map ends.
"""

import matplotlib.pyplot as plt

from roiselect import GammaGaussianThreshold, MixedEffectsGroupModel, RandomThreshold
from roiselect.reporting import plot_criterion, plot_histogram, plot_thresholded
from roiselect.simulation import make_phantom

study = make_phantom(voxel_size=5, n_subjects=20, random_state=0)
z_map = MixedEffectsGroupModel(mask=study.mask).fit(study.effects).z_img_

plot_thresholded(RandomThreshold().fit(z_map))

# %%
# The random threshold cuts where the values left look most like noise. The mixture also models
# the signal, and cuts where it expects the fewest mistakes.
figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
for (top, bottom), model in zip(axes.T, [RandomThreshold(), GammaGaussianThreshold()], strict=True):
    model.fit(z_map)
    plot_histogram(model, ax=top)
    plot_criterion(model, ax=bottom)
    top.set_title(f"{type(model).__name__}: {model.threshold_:.2f}", pad=28)
