"""
Test each voxel with mixed effects
==================================

When first-level noise differs between subjects, weighting them finds more than least squares.
"""

from roiselect import MixedEffectsGroupModel
from roiselect.reporting import plot_clusters
from roiselect.simulation import make_phantom

study = make_phantom(voxel_size=6, n_subjects=20, n_regions=60, noise=3, random_state=0)
active = study.template > 0

for method in ("ols", "reml"):
    model = MixedEffectsGroupModel(mask=study.mask, method=method, correction="max_t")
    found = model.fit(study.effects, variances=study.variances).support_
    print(f"{method}: {found[active].sum()} active voxels, {found[~active].sum()} others")

# %%
# A cluster test finds more still, but says only that each cluster holds some effect. An atlas
# names the clusters.
model.set_params(correction="cluster_mass", atlas=study.atlas, labels=study.labels)
model.fit(study.effects, variances=study.variances)
print(model.clusters_[["x", "y", "z", "size", "p_corrected", "peak_region"]])
plot_clusters(model)
