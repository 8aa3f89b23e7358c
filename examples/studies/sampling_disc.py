"""Bayes factors of the disc study with the displacements integrated out, over ten seeds."""

import time

import pandas as pd

from roiselect import BayesianRegionSelector
from roiselect.simulation import make_disc


def fit(study, **settings):
    selector = BayesianRegionSelector(study.atlas, labels=study.labels, mask=study.mask, c=1)
    selector.set_params(**settings).fit(study.effects, variances=study.variances)
    return selector.regions_.set_index("name")


if __name__ == "__main__":
    study, start = make_disc(random_state=0), time.process_time()
    tables = [fit(study, evidence="integrated", random_state=seed) for seed in range(10)]
    print(f"{(time.process_time() - start) / len(tables):.0f} CPU s per fit")
    runs = pd.concat(tables).groupby("name")
    summary = {
        "no displacements": fit(study, spatial_uncertainty=False)["log_bayes_factor"],
        "most probable fields": fit(study)["log_bayes_factor"],
        "integrated": runs["log_bayes_factor"].mean(),
        "std over seeds": runs["log_bayes_factor"].std(),
        "mean reported error": runs["log_bayes_factor_error"].mean(),
        "times selected": runs["selected"].sum(),
    }
    print(pd.DataFrame(summary).round(2).to_string())
