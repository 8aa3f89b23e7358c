"""The selector beside the usual cluster analysis and a max-T test on regional means.

All three get the same maps at 4 mm, AAL, two-sided tests and a family-wise error rate of 0.05.
A cluster names the region of its peak, as papers do, or else every region that it touches.
"""

import numpy as np
import pandas as pd
from nilearn.mass_univariate import permuted_ols
from real_data import AAL, load_study, paired_null

from roiselect import BayesianRegionSelector, MixedEffectsGroupModel

N_PERM = 499
rng = np.random.default_rng(0)


def analyse(maps, mask):
    """Return each method's set of region ids."""
    shared = {"mask": mask, "n_perm": N_PERM, "random_state": rng.integers(2**31)}
    selector = BayesianRegionSelector(**AAL, **shared).fit(maps)
    rigid = BayesianRegionSelector(**AAL, **shared, spatial_uncertainty=False).fit(maps)

    means = rigid.subject_means_.dropna(axis=1)
    test = permuted_ols(
        np.ones((len(maps), 1)),
        means.to_numpy(),
        model_intercept=False,
        n_perm=N_PERM,
        random_state=shared["random_state"],
    )

    voxelwise = MixedEffectsGroupModel(method="ols", correction="cluster_size", **shared).fit(maps)
    clusters = np.where(voxelwise.support_ & (rigid.atlas_ > 0), voxelwise.cluster_labels_, 0)
    voxels = pd.DataFrame({"cluster": clusters, "height": abs(voxelwise.stat_)})[clusters > 0]
    peaks = voxels.groupby("cluster").height.idxmax().to_numpy(dtype=int)
    return {
        "selector": set(selector.regions_.query("selected").index),
        "selector, no displacements": set(rigid.regions_.query("selected").index),
        "max-T on regional means": set(means.columns[10 ** -test["logp_max_t"][0] <= 0.05]),
        "clusters, by peak": set(rigid.atlas_[peaks]),
        "clusters, all touched": set(rigid.atlas_[clusters > 0]),
    }


def dice(first, second):
    return 2 * len(first & second) / (len(first) + len(second)) if first or second else np.nan


table = {}
studies = {name: load_study(name, 4) for name in ("hcp_emotion", "reappraisal", "faces")}
for name, (maps, mask) in studies.items():
    table[f"regions, {name}"] = {key: len(ids) for key, ids in analyse(maps, mask).items()}

for name in ("hcp_emotion", "reappraisal"):
    maps, mask = studies[name]
    agreements = []
    for _ in range(10):
        first, second = (analyse(half, mask) for half in np.split(rng.permutation(maps), 2))
        agreements.append({method: dice(first[method], second[method]) for method in first})
    table[f"Dice of halves, {name}"] = pd.DataFrame(agreements).mean().round(2)

nulls = [
    analyse(paired_null(maps, rng), mask) for maps, mask in studies.values() for _ in range(20)
]
table[f"errors in {len(nulls)} nulls"] = pd.DataFrame(nulls).map(bool).sum()
print(pd.DataFrame(table).T.to_string())
