"""The thesis's reproducibility study: thresholds of the z maps of 100 subgroups of 15 subjects."""

import numpy as np
import pandas as pd
from common import load_study
from scipy import special

from roiselect import GammaGaussianThreshold, RandomThreshold

N_GROUPS = 100
GROUP_SIZE = 15
# The thesis's fixed window, as a share of its mask.
WINDOW_SHARE = 15_000 / 43_367


def z_map(maps):
    """Turn the one-sample t statistic of each column into a z score."""
    t = maps.mean(axis=0) / maps.std(axis=0, ddof=1) * np.sqrt(len(maps))
    # Interpolating is far quicker than a tail probability for each voxel.
    grid = np.linspace(0, np.abs(t).max(), 2000)
    z = -special.ndtri(special.stdtr(len(maps) - 1, -grid))
    return np.sign(t) * np.interp(np.abs(t), grid, z)


def main():
    maps, mask = load_study("hcp_emotion")
    window = round(WINDOW_SHARE * maps.shape[1])
    # As in the thesis, every map is thresholded, whatever the global test says.
    always = {"alpha": 1, "dependence": 1}
    methods = {
        "mixture": GammaGaussianThreshold(**always),
        "K=15000": RandomThreshold(window=15_000, **always),
        f"K={window}": RandomThreshold(window=window, **always),
        "varying": RandomThreshold(**always),
        "varying, noise_std=1": RandomThreshold(noise_std=1, **always),
        "varying, after the global test": RandomThreshold(mask=mask),
    }
    rng = np.random.default_rng(2024)
    rows = []
    for _ in range(N_GROUPS):
        z = z_map(maps[rng.choice(len(maps), GROUP_SIZE, replace=False)])
        rows.append({name: model.fit(z).threshold_ for name, model in methods.items()})
    thresholds = pd.DataFrame(rows).replace(np.inf, np.nan)
    print(f"{maps.shape[1]} voxels; count is the number of subgroups in which anything is selected")
    print(thresholds.agg(["count", "mean", "var"]).T.round(3).to_string())


if __name__ == "__main__":
    main()
