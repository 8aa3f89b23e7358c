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
# Smooth maps reward any fine atlas, so ask what each gains over random regions of the same sizes.
figure, ax = plt.subplots(figsize=(7, 2.5), layout="constrained")
ax.errorbar(ranking["gain_over_random"], ranking.index, xerr=ranking["gain_error"], fmt="o")
ax.set(xlabel="Held-out gain over random partitions", ymargin=0.3)
