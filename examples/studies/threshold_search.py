"""How far the fast search's threshold is from the exhaustive one's."""

import itertools
import warnings

import numpy as np
import pandas as pd
from common import load_study
from threshold_reproducibility import z_map

from roiselect import RandomThreshold


def simulated(size, share, low, rng):
    values = rng.standard_normal(size)
    n_signal = round(share * size)
    values[:n_signal] += rng.uniform(low, low + 4, n_signal) * rng.choice([1, 1, -1], n_signal)
    return values


def cases(rng):
    """Yield a kind of map, one such map, and the estimator's settings."""
    maps, _ = load_study("hcp_emotion")
    settings = [{}, {"noise_std": 1.0}, {"norm": 1}, {"norm": 2}, {"two_sided": False}]
    settings += [{"window": 900}, {"window": 2100}, {"window": 2100, "norm": 2}]
    for setting, share, low in itertools.product(settings, (0.005, 0.05, 0.2, 0.4), range(5)):
        yield "3,000 simulated", simulated(3000, share, low, rng), setting
    for setting in settings * 5:
        voxels = maps[:, rng.choice(maps.shape[1], 3000, replace=False)]
        yield "3,000 real", z_map(rng.permutation(voxels)[: rng.integers(15, 41)]), setting
    for share, low, setting in ((0.2, 0, {}), (0.01, 3, {}), (0.2, 4, {"window": 35_000})):
        yield "50,000 simulated", simulated(50_000, share, low, rng), setting


def main():
    warnings.simplefilter("ignore")
    rows = []
    for kind, values, setting in cases(np.random.default_rng(2024)):
        fast, slow = (
            RandomThreshold(alpha=1, dependence=1, search=search, **setting).fit(values).threshold_
            for search in ("fast", "exhaustive")
        )
        rows.append((kind, fast == slow, 0 if fast == slow else abs(fast / slow - 1)))
    groups = pd.DataFrame(rows, columns=["maps", "same", "gap"]).groupby("maps", sort=False)
    print(groups.agg(count=("same", "size"), same=("same", "sum"), largest_gap=("gap", "max")))


if __name__ == "__main__":
    main()
