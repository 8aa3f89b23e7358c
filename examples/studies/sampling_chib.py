"""Compare Chib's log Bayes factors with those of the quadrature."""

import time

import numpy as np
import pandas as pd

from roiselect import BayesianRegionSelector
from roiselect.simulation import make_disc, make_sphere


def uneven_study(noise, with_design=False):
    """Thirty regions of 1 to 300 voxels; half are involved, and a tenth of values is missing."""
    rng = np.random.default_rng(0)
    atlas = np.repeat(np.arange(1, 31), np.geomspace(1, 300, 30).astype(int))
    template = (rng.normal(0, 2, 31) * (np.arange(31) % 2))[atlas] + rng.normal(0, 1, len(atlas))
    variances = noise**2 * rng.chisquare(1, (20, len(atlas)))
    design = pd.DataFrame({"mean": 1.0, "age": rng.normal(size=20), "score": rng.normal(size=20)})
    tested = design[["score" if with_design else "mean"]].to_numpy()
    effects = rng.normal(tested * template, np.sqrt(1 + variances))
    effects[rng.random(effects.shape) < 0.1] = np.nan
    settings = {"atlas": atlas, "contrast": "score" if with_design else None}
    data = {"variances": variances if noise else None}
    return settings, effects, data | {"design_matrix": design if with_design else None}


def thesis_study(make):
    study = make(random_state=0)
    settings = {"atlas": study.atlas, "mask": study.mask}
    return settings, study.effects, {"variances": study.variances}


def compare(settings, effects, data, n_seeds):
    exact = BayesianRegionSelector(c=1, **settings).fit(effects, **data).regions_
    start, differences, errors = time.process_time(), [], []
    for seed in range(n_seeds):
        selector = BayesianRegionSelector(c=1, evidence="chib", random_state=seed, **settings)
        table = selector.fit(effects, **data).regions_
        differences.extend(table["log_bayes_factor"] - exact["log_bayes_factor"])
        errors.extend(table["log_bayes_factor_error"])
    ratios = np.abs(differences) / errors
    return {
        "estimates": len(errors),
        "largest difference": np.abs(differences).max(),
        "largest error": max(errors),
        "beyond 3 errors": np.count_nonzero(ratios > 3),
        "rms difference / error": np.sqrt(np.mean(ratios**2)),
        "CPU s per fit": (time.process_time() - start) / n_seeds,
    }


if __name__ == "__main__":
    rows = {
        "disc": compare(*thesis_study(make_disc), n_seeds=10),
        "sphere": compare(*thesis_study(make_sphere), n_seeds=1),
        "no first-level variances": compare(*uneven_study(0), n_seeds=2),
        "large first-level variances": compare(*uneven_study(4), n_seeds=2),
        "covariate, with nuisance": compare(*uneven_study(1, with_design=True), n_seeds=2),
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
