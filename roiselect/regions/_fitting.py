"""The steps of a region model's fit that come before the penalty is chosen."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from roiselect._parameters import warn
from roiselect.inputs import Design, Parcellation, Study, read_atlas, read_design
from roiselect.regions._alignment import fit_spatial_model, make_spatial_model, training_landings
from roiselect.regions._analysis import Analysis, index_regions, sum_over_networks, take_subjects
from roiselect.regions._model import RegionModel
from roiselect.regions._sampling import weigh_regions
from roiselect.regions._settings import resolve_prior_probability


class Problem(NamedTuple):
    """All that was given to `fit`, read and checked."""

    study: Study
    design: Design
    parcellation: Parcellation
    spatial_model: Any

    @property
    def columns(self) -> np.ndarray:
        return np.column_stack([self.design.tested, self.design.nuisance])

    def subset(self, subjects: np.ndarray) -> "Problem":
        if np.linalg.matrix_rank(self.columns[subjects]) < self.columns.shape[1]:
            raise ValueError(
                "The design cannot be estimated from the subjects of one fold: a group or a "
                "regressor is absent there. Use a cv that shuffles or stratifies."
            )
        tested, nuisance = self.design.tested[subjects], self.design.nuisance[subjects]
        return self._replace(
            study=take_subjects(self.study, subjects),
            design=replace(self.design, tested=tested, nuisance=nuisance),
            spatial_model=clone(self.spatial_model, safe=False),
        )


class FittableRegionModel(RegionModel):
    """The part of the region selectors that leads to the evidence."""

    atlas: Any
    labels: Any
    alpha: float
    spatial_uncertainty: Any
    prior_probability: Any
    variance_prior: Any
    random_state: Any
    n_jobs: int | None
    verbose: int

    def _read_problem(self, X: Any, y: Any, variances: Any, design_matrix: Any) -> Problem:
        study = self._read_training(X, variances)
        design = read_design(self.contrast, y, design_matrix, study.subjects)
        labels = self.labels
        if self.atlas is None:
            is_array = isinstance(X, np.ndarray) and X.dtype.kind in "fiu"
            if study.masker is not None and not is_array:
                raise ValueError(
                    "Images need an atlas. With atlas=None, X is an array with a column per region."
                )
            if labels is None and hasattr(self, "feature_names_in_"):
                labels = dict(enumerate(self.feature_names_in_, start=1))
        parcellation = read_atlas(self.atlas, labels, study.masker, self.n_features_in_)
        self.prior_probability_ = resolve_prior_probability(
            self.prior_probability, parcellation.names
        )
        shared = {name: getattr(self, name) for name in ("random_state", "n_jobs", "verbose")}
        spatial_model = make_spatial_model(self.spatial_uncertainty, study.masker, **shared)
        return Problem(study, design, parcellation, spatial_model)

    def _start_analysis(self, problem: Problem) -> Analysis:
        study, _, parcellation, spatial_model = problem
        ids = parcellation.names.index
        region_of_voxel = index_regions(parcellation.labels, ids, study.effects)
        self.spatial_model_ = fit_spatial_model(spatial_model, study, self.memory)
        landings = training_landings(self.spatial_model_)
        return Analysis(
            study,
            problem.columns,
            region_of_voxel,
            len(ids),
            landings,
            self.variance_prior,
            self.n_jobs,
            self.verbose,
        )

    def _set_evidence(
        self, problem: Problem, analysis: Analysis, evidence: str = "quadrature"
    ) -> None:
        prior = self.prior_probability_.to_numpy()
        estimates = weigh_regions(evidence, analysis, self.spatial_model_, prior, self.random_state)
        names = problem.parcellation.names
        self.variance_prior_ = tuple(analysis.prior)
        self.log_evidence_ = sum_over_networks(estimates, prior)
        self.regions_ = _make_table(estimates, names, analysis, self.alpha)
        self._model_ = {
            "estimates": estimates,
            "coefficients": analysis.coefficients(),
            "region_of_voxel": analysis.region_of_voxel,
            "coding": problem.design.coding,
            "standardizer": analysis.standardizer,
            "rows": problem.columns @ analysis.standardizer,
        }
        means, self._model_["mean_variances"] = self._average(problem.study, analysis.landings)
        self.subject_means_ = pd.DataFrame(means, problem.study.subjects, self.regions_.index)
        self._set_map("atlas", self._paint(names.index.to_numpy(dtype=np.int32)))
        _warn_of_untestable_regions(self.regions_)


def _make_table(
    estimates: pd.DataFrame, names: pd.Series, analysis: Analysis, alpha: float
) -> pd.DataFrame:
    unit = analysis.standardizer[0, -1]
    effect = unit * estimates["effect"]
    margin = unit * estimates["standard_error"]
    margin *= stats.t.isf(alpha / 2, estimates["degrees_of_freedom"])
    columns = ["log_likelihood_ratio", "log_bayes_factor", "log_bayes_factor_error"]
    ratios = estimates.filter(columns).where(effect.notna())
    table = pd.DataFrame(
        {
            "name": names.to_numpy(),
            "n_voxels": np.bincount(analysis.region_of_voxel + 1, minlength=len(names) + 1)[1:],
            "effect": effect,
            "effect_low": effect - margin,
            "effect_high": effect + margin,
            **ratios,
            "probability": np.nan,
            "p_fwe": np.nan,
            "selected": False,
        }
    )
    return table.set_axis(names.index.rename("id"))


def _warn_of_untestable_regions(table: pd.DataFrame) -> None:
    untestable = table.loc[table["effect"].isna() & (table["n_voxels"] > 0), "name"]
    if len(untestable):
        message = "The subjects who cover these regions cannot estimate the contrast: "
        message += ", ".join(untestable.head(10)) + (", …" if len(untestable) > 10 else ".")
        if table["effect"].isna().all():
            raise ValueError(message)
        warn(message)
