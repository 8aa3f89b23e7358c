"""
Analyse surface maps
====================

Subjects' maps on the fsaverage5 mesh that ships with nilearn, with one active parcel.
"""

import numpy as np
from nilearn.datasets import load_fsaverage
from nilearn.surface import SurfaceImage
from scipy.spatial import KDTree

from roiselect import BayesianRegionSelector, MixedEffectsGroupModel
from roiselect.reporting import plot_clusters, plot_regions

mesh = load_fsaverage()["inflated"]
rng = np.random.default_rng(0)
parcels, maps = {}, {}
for first_id, (side, part) in zip((1, 13), mesh.parts.items(), strict=True):
    # The mesh's first twelve vertices are evenly spread, so they serve as the parcels' centres.
    parcels[side] = first_id + KDTree(part.coordinates[:12]).query(part.coordinates)[1]
    maps[side] = rng.normal(size=(part.n_vertices, 16)) + (parcels[side] == 6)[:, None]
atlas, effects = SurfaceImage(mesh, parcels), SurfaceImage(mesh, maps)

selector = BayesianRegionSelector(atlas, n_perm=199).fit(effects)
print(selector.regions_.query("selected")[["n_voxels", "effect", "p_fwe"]])
plot_regions(selector)

# %%
# Clusters and TFCE follow the edges of the mesh.
model = MixedEffectsGroupModel(correction="tfce", n_perm=199).fit(effects)
plot_clusters(model)
