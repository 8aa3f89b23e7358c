"""
Compare atlases
===============

The activations follow an atlas of 40 regions. Do the maps show that?
"""

import matplotlib.pyplot as plt

from roiselect import compare_atlases
from roiselect.simulation import make_phantom

study = make_phantom(voxel_size=8, n_subjects=20, n_regions=40, n_active=10, random_state=0)
atlases = {
    f"{size} regions": make_phantom(voxel_size=8, n_subjects=1, n_regions=size).atlas
    for size in (15, 40, 100)
}
ranking = compare_atlases(
    study.effects, atlases, variances=study.variances, mask=study.mask, spatial_uncertainty=False
)
print(ranking.round(1).to_string())

# %%
# Smooth noise raises the evidence of a fine atlas whatever the truth, so check that the held-out
# score agrees.
behind = ranking["held_out_score"] - ranking["held_out_score"].max()
figure, ax = plt.subplots(figsize=(7, 2.5), layout="constrained")
ax.errorbar(behind, ranking.index, xerr=ranking["held_out_error"], fmt="o")
ax.set(xlabel="Held-out score, less the best", ymargin=0.3)
