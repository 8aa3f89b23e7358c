"""What share of the active voxels do mixed effects and least squares find, at one error rate?"""

import numpy as np
import pandas as pd
from voxelwise_data import MASK, SHAPE, unequal_null

from roiselect import MixedEffectsGroupModel

N_STUDIES, N_SUBJECTS, EFFECT = 30, 30, 1.0
MODELS = {
    "ols": {"method": "ols"},
    "reml, t": {},
    "reml, likelihood ratio": {"statistic": "likelihood_ratio"},
}
active = (np.linalg.norm(np.indices(SHAPE) - 6.5, axis=0) < 3.5).ravel()

rows = []
for ratio in (1, 10, 100, 1000):
    for seed in range(N_STUDIES):
        noise, variances = unequal_null(N_SUBJECTS, ratio, np.random.default_rng(seed))
        for name, settings in MODELS.items():
            model = MixedEffectsGroupModel(
                mask=MASK, correction="max_t", n_perm=199, random_state=seed, **settings
            ).fit(noise + EFFECT * active, variances=variances)
            found, erred = model.support_[active].mean(), model.support_[~active].any()
            rows.append({"variance ratio": ratio, "model": name, "found": found, "erred": erred})

summary = pd.DataFrame(rows).groupby(["variance ratio", "model"])
print(summary.agg(share_found=("found", "mean"), studies_with_an_error=("erred", "sum")).round(3))
