"""What a fitted region model offers: its table and maps, features, predictions and a score."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from roiselect._base import GroupEstimator
from roiselect._caching import cache_key, remember
from roiselect._parameters import warn
from roiselect.inputs import Study, design_rows
from roiselect.regions._alignment import new_landings
from roiselect.regions._penalty import penalize
from roiselect.regions._subjects import average_by_region, predictive_log_density

Measurements = tuple[np.ndarray, np.ndarray, list[str]]


class RegionModel(SelectorMixin, GroupEstimator):
    """The part of the region selectors that comes after the evidence."""

    contrast: Any
    memory: Any
    regions_: pd.DataFrame
    prior_probability_: pd.Series
    subject_means_: pd.DataFrame
    spatial_model_: Any
    _model_: dict[str, Any]
    _cache_key_: str | None

    __metadata_request__fit = {"variances": True, "design_matrix": True}
    __metadata_request__predict = {"variances": True, "design_matrix": True}
    __metadata_request__score = {"variances": True, "design_matrix": True}

    def probability_path(self, cs: Any) -> pd.DataFrame:
        """Return the probabilities that other penalties would give, without fitting again.

        Parameters
        ----------
        cs : array-like of shape (n_penalties,)
            Values of ``c``.

        Returns
        -------
        path : DataFrame of shape (n_regions, n_penalties)
            Indexed like ``regions_``, with a column for each value.
        """
        check_is_fitted(self)
        cs = check_array(np.atleast_1d(cs), ensure_2d=False, ensure_non_negative=True)
        log_ratio = self.regions_["log_likelihood_ratio"].to_numpy()
        log_odds = self.regions_["log_bayes_factor"] + logit(self.prior_probability_)
        path = expit(penalize(log_ratio[:, None], log_odds.to_numpy()[:, None], cs))
        return pd.DataFrame(path, index=self.regions_.index, columns=pd.Index(cs, name="c"))

    def transform(self, X: Any, *, variances: Any = None) -> np.ndarray:
        """Return each subject's mean in each selected region, after its displacement.

        Parameters
        ----------
        X, variances
            Subjects' maps, in any form that `fit` takes.

        Returns
        -------
        means : ndarray of shape (n_subjects, n_selected)
            NaN where a subject does not cover a region.
        """
        means, _, _ = self._measure(X, variances, scoring=False)
        if not self.get_support().any():
            warn("No region was selected, so there are no features.")
        return means[:, self.get_support()]

    def fit_transform(
        self, X: Any, y: Any = None, *, variances: Any = None, design_matrix: Any = None
    ) -> np.ndarray:
        """Fit, then transform the same subjects. The parameters are those of `fit`."""
        self.fit(X, y, variances=variances, design_matrix=design_matrix)
        return self.transform(X, variances=variances)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Paint values onto the selected regions.

        Parameters
        ----------
        X : array-like of shape (n_subjects, n_selected)
            A value for each selected region, as from `transform`.

        Returns
        -------
        maps : ndarray of shape (n_subjects, n_voxels)
            0 outside the selected regions. ``masker_.inverse_transform`` makes images of it.
        """
        selected = self.get_support()
        X = check_array(np.asarray(X), ensure_all_finite="allow-nan", ensure_min_features=0)
        if X.shape[1] != selected.sum():
            raise ValueError(f"X has {X.shape[1]} columns for {selected.sum()} selected regions.")
        values = np.zeros((len(X), len(selected)), dtype=X.dtype)
        values[:, selected] = X
        return self._paint(values)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the selected regions' names; a name that regions share gets the id appended.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names of the voxels. They are only checked against those seen in `fit`.

        Returns
        -------
        names : ndarray of shape (n_selected,)
        """
        selected = self.get_support()
        if input_features is not None:
            known = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(input_features, known):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to the number of voxels, "
                    f"{self.n_features_in_}; got {len(input_features)}."
                )
        names = self.regions_["name"]
        with_id = [f"{name} ({label})" for label, name in names.items()]
        return np.where(names.duplicated(keep=False), with_id, names).astype(object)[selected]

    def predict(
        self, X: Any, y: Any = None, *, variances: Any = None, design_matrix: Any = None
    ) -> np.ndarray:
        """Return each subject's expected map: the template, seen through its displacement.

        Parameters
        ----------
        X, y, variances, design_matrix
            As in `fit`. `y` or `design_matrix` is needed if the model was fitted with it.

        Returns
        -------
        maps : ndarray of shape (n_subjects, n_voxels)
            0 where a voxel lands outside all regions.
        """
        study = self._read_new(X, variances)
        maps = self._design_rows(y, design_matrix, study.subjects) @ self._averaged_maps().T
        landings = new_landings(self.spatial_model_, study)
        return maps if landings is None else np.take_along_axis(maps, landings, axis=1)

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        variances: Any = None,
        design_matrix: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the mean log predictive density of new subjects' regional means.

        Each region's mean is predicted by its effect times its probability, so the score depends
        on ``c``. Log densities are summed over regions and averaged over subjects.

        Parameters
        ----------
        X, y, variances, design_matrix
            Held-out subjects, as in `fit`.
        sample_weight : array-like of shape (n_subjects,), optional
            Weights of the subjects in the average.

        Returns
        -------
        score : float
        """
        means, mean_variances, subjects = self._measure(X, variances, scoring=True)
        rows = self._design_rows(y, design_matrix, subjects)
        probability = self.regions_["probability"].to_numpy()
        densities = self._densities(means, mean_variances, rows, probability)
        return float(np.average(densities, weights=sample_weight))

    def _set_penalty(self, c: float) -> None:
        self.c_ = float(c)
        probability = self.probability_path([c]).iloc[:, 0]
        self.regions_["probability"] = probability
        self.regions_["selected"] = probability > 0.5

    def _set_maps(self) -> None:
        probability = self.regions_["probability"].fillna(0)
        effect = (probability * self.regions_["effect"]).fillna(0)
        self._set_map("probability", self._paint(probability.to_numpy()))
        self._set_map("effect", self._paint(effect.to_numpy()))
        self._set_map("template", self._averaged_maps() @ self._model_["standardizer"][0])

    def _averaged_maps(self) -> np.ndarray:
        null, involved = self._model_["coefficients"]
        probability = self._paint(self.regions_["probability"].fillna(0).to_numpy())
        return null + probability[:, None] * (involved - null)

    def _paint(self, values: np.ndarray) -> np.ndarray:
        region_of_voxel = self._model_["region_of_voxel"]
        return np.where(region_of_voxel >= 0, values[..., region_of_voxel], 0)

    def _design_rows(self, y: Any, design_matrix: Any, subjects: list[str]) -> np.ndarray:
        rows = design_rows(self.contrast, y, design_matrix, subjects, self._model_["coding"])
        return rows @ self._model_["standardizer"]

    def _measure(self, X: Any, variances: Any, scoring: bool) -> Measurements:
        def compute() -> Measurements:
            study = self._read_new(X, variances, scoring)
            return *self._average_new(study), study.subjects

        check_is_fitted(self)
        memory = None if self._cache_key_ is None else self.memory
        return remember(memory, cache_key(memory, self._cache_key_, X, variances, scoring), compute)

    def _average_new(self, study: Study) -> tuple[np.ndarray, np.ndarray]:
        return self._average(study, new_landings(self.spatial_model_, study))

    def _average(self, study: Study, landings: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Regional means of the effects and of the first-level variances."""
        regions = self._model_["region_of_voxel"]
        regions = regions if landings is None else regions[landings]
        means = average_by_region(study.effects, regions, len(self.regions_))
        if study.variances is None:
            return means, np.zeros(means.shape)
        return means, average_by_region(study.variances, regions, len(self.regions_))

    def _densities(
        self,
        means: np.ndarray,
        mean_variances: np.ndarray,
        rows: np.ndarray,
        probability: np.ndarray,
    ) -> np.ndarray:
        model, estimates = self._model_, self._model_["estimates"]
        between = estimates["between_variance"].fillna(1).to_numpy()
        averaged = estimates["effect"].to_numpy() * probability
        training = self.subject_means_.to_numpy(), between + model["mean_variances"], model["rows"]
        densities = predictive_log_density(
            training, (means, between + mean_variances, rows), averaged
        )
        if np.isnan(densities).all():
            raise ValueError(
                "Nothing can be scored: these subjects cover no region whose means differ among "
                "the training subjects."
            )
        return np.nansum(densities, axis=1)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.regions_["selected"].to_numpy(copy=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = isinstance(self.contrast, str) and self.contrast == "y"
        return tags
