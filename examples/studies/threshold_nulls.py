"""How often the thresholds select anything in pure noise: independent, then real."""

import numpy as np
import pandas as pd
from common import flipped_null, load_study, paired_null
from threshold_reproducibility import z_map

from roiselect import GammaGaussianThreshold, RandomThreshold

N_INDEPENDENT = 500
N_REAL = 100
ALPHA = 0.05
SETTINGS = {"default": {}, "known noise": {"noise_std": 1.0}, "one-sided": {"two_sided": False}}


def independent_nulls(rng):
    for size in (1000, 50_000):
        for _ in range(N_INDEPENDENT):
            values = rng.standard_normal(size)
            for name, settings in SETTINGS.items():
                model = RandomThreshold(dependence=1, **settings).fit(values)
                yield {
                    "values": size,
                    "setting": name,
                    "rejects": model.global_p_ <= ALPHA,
                    "selects": model.n_selected_ > 0,
                }


def real_nulls(rng):
    for study in ("hcp_emotion", "reappraisal", "faces"):
        maps, mask = load_study(study)
        for make_null in (flipped_null, paired_null):
            for _ in range(N_REAL):
                z = z_map(make_null(maps, rng))
                model = RandomThreshold(mask=mask).fit(z)
                mixture = GammaGaussianThreshold(dependence=model.dependence_)
                rejects = model.global_p_ <= ALPHA
                yield {
                    "study": study,
                    "null": make_null.__name__,
                    "rejects": rejects,
                    "selects": model.n_selected_ > 0,
                    # The mixture has the same global test, so only these maps need its fit.
                    "mixture selects": rejects and mixture.fit(z).n_selected_ > 0,
                    "uncorrected selects": RandomThreshold(dependence=1).fit(z).n_selected_ > 0,
                }


def main():
    rng = np.random.default_rng(2024)
    for title, rows in (
        (f"Of {N_INDEPENDENT} independent Gaussian maps", independent_nulls(rng)),
        (f"Of {N_REAL} real null z maps", real_nulls(rng)),
    ):
        table = pd.DataFrame(rows)
        print(title, table.groupby(list(table)[:2], sort=False).sum().to_string(), sep="\n")


if __name__ == "__main__":
    main()
