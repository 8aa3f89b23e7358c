"""
Choose the penalty by cross-validation
======================================

Cross-validation picks the ``c`` that best predicts new subjects. That suits features; it gives no
control of false selections, which only ``c="auto"`` does.
"""

from tempfile import TemporaryDirectory

from sklearn.model_selection import GridSearchCV

from roiselect import BayesianRegionSelector, BayesianRegionSelectorCV
from roiselect.reporting import plot_cv_scores
from roiselect.simulation import make_phantom

study = make_phantom(voxel_size=8, n_subjects=24, n_regions=30, n_active=4, random_state=0)
settings = {"mask": study.mask, "spatial_uncertainty": False}
# In pairs, each variance map follows its effect map through the splits.
pairs = list(zip(study.effects, study.variances, strict=True))

# %%
# With a ``memory``, a grid search computes once all that does not depend on ``c``.
with TemporaryDirectory() as cache:
    selector = BayesianRegionSelector(study.atlas, memory=cache, **settings)
    search = GridSearchCV(selector, {"c": [0.01, 0.03, 0.1, 0.3, 1]}, cv=3).fit(pairs)
print(search.best_params_)

# %%
# ``BayesianRegionSelectorCV`` does the same on a finer grid, with no cache to set up.
selector = BayesianRegionSelectorCV(study.atlas, cv=3, **settings).fit(pairs)
print("Truly active:", study.active)
print(f"Selected at c = {selector.c_:.2g}:", selector.regions_.query("selected").index.tolist())
plot_cv_scores(selector)
