"""How many null studies does each correction of MixedEffectsGroupModel reject?"""

import argparse
import warnings
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
from common import flipped_null, load_study, paired_null
from voxelwise_data import MASK, load_pain, unequal_null

from roiselect import MixedEffectsGroupModel

CORRECTIONS = ["max_t", "cluster_size", "cluster_mass", "tfce", "bonferroni", "fdr", "rft"]
load_study, load_pain = cache(load_study), cache(load_pain)


def groups_and_age(n_subjects, in_first_group, rng):
    age = rng.normal(size=n_subjects) + in_first_group
    return pd.DataFrame({"intercept": 1.0, "group": 1.0 * in_first_group, "age": age})


def hcp_pairs(rng):
    maps, mask = load_study("hcp_emotion", 8)
    return {"mask": mask}, {"X": paired_null(maps, rng)}


def hcp_groups(rng):
    maps, mask = load_study("hcp_emotion", 8)
    design = groups_and_age(len(maps), rng.permutation(len(maps)) < 15, rng)
    return {"mask": mask, "contrast": "group"}, {"X": maps, "design_matrix": design}


def pain_flips(rng):
    effects, variances, mask = load_pain(8)
    return {"mask": mask}, {"X": flipped_null(effects, rng), "variances": variances}


def simulated(rng):
    effects, variances = unequal_null(20, 1000, rng)
    return {"mask": MASK}, {"X": effects, "variances": variances}


def simulated_ratio(rng):
    settings, data = simulated(rng)
    return settings | {"statistic": "likelihood_ratio"}, data


def simulated_groups(rng):
    """The smaller group tends to be the noisier one, and the older; age has an effect."""
    effects, variances = unequal_null(24, 1000, rng)
    noisier = np.argsort(np.argsort(np.arange(24) + rng.normal(scale=10, size=24))) >= 16
    design = groups_and_age(24, noisier, rng)
    effects += 3 + design[["age"]].to_numpy()
    data = {"X": effects, "variances": variances, "design_matrix": design}
    return {"mask": MASK, "contrast": "group"}, data


NULLS = [hcp_pairs, hcp_groups, pain_flips, simulated, simulated_ratio, simulated_groups]


def count_rejections(make_null, n_nulls, n_perm, corrections):
    counts = Counter(dict.fromkeys(corrections, 0))
    for seed in range(n_nulls):
        rng = np.random.default_rng(seed)
        settings, data = make_null(rng)
        settings |= {"n_perm": n_perm, "random_state": int(rng.integers(2**31))}
        for correction in corrections:
            model = MixedEffectsGroupModel(correction=correction, **settings).fit(**data)
            counts[correction] += int(model.support_.any())
            if correction == "fdr":
                counts["fdr, warned"] += any("most of the weight" in w for w in model.warnings_)
    return dict(counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nulls", type=int, default=200)
    parser.add_argument("--n-perm", type=int, default=99)
    parser.add_argument("--only", nargs="+", choices=[null.__name__ for null in NULLS])
    parser.add_argument("--corrections", nargs="+", choices=CORRECTIONS, default=CORRECTIONS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for null in NULLS:
        if not options.only or null.__name__ in options.only:
            counts = count_rejections(null, options.nulls, options.n_perm, options.corrections)
            print(null.__name__, counts, flush=True)
