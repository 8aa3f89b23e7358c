"""What the estimators share: reading a study, and keeping maps, images and warnings."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from roiselect._parameters import recorded_warnings
from roiselect._types import (
    Column,
    Contrast,
    DesignLike,
    Guides,
    Maps,
    Masker,
    MaskLike,
    MeshLike,
    PathLike,
)
from roiselect._version import __version__
from roiselect.geometry import to_image
from roiselect.inputs import (
    Coding,
    Design,
    Reading,
    Study,
    add_guides,
    combine_people,
    design_rows,
    find_people,
    read_design,
    read_new_study,
    read_study,
    reduce_study,
)

if TYPE_CHECKING:
    from roiselect.reporting import Report

Fit = TypeVar("Fit", bound=Callable[..., object])


def records_warnings(fit: Fit) -> Fit:
    """Make `fit` start afresh, keep its warnings in ``warnings_``, and lose nothing if it fails."""

    @wraps(fit)
    def wrapper(self: BaseEstimator, *args: object, **kwargs: object) -> object:
        earlier = dict(vars(self))
        for name in fitted_state(self):
            delattr(self, name)
        try:
            with recorded_warnings() as record:
                result = fit(self, *args, **kwargs)
        except BaseException:
            vars(self).clear()
            vars(self).update(earlier)
            raise
        self.warnings_ = record
        # A report must state these, whatever `set_params` does later.
        self._fit_parameters_ = self.get_params(deep=False)
        self._release_ = __version__
        return result

    return cast(Fit, wrapper)


def fitted_state(estimator: BaseEstimator) -> dict[str, Any]:
    """Return the attributes that `fit` has set, private ones (``_name_``) included."""
    items = vars(estimator).items()
    return {name: value for name, value in items if name.endswith("_") and name[:2] != "__"}


class StudyOutline(NamedTuple):
    """What an estimator keeps of the study that it was fitted on."""

    masker: Masker | None
    n_voxels: int
    subjects: list[str]
    has_variances: bool


def outline_study(study: Study) -> StudyOutline:
    n_voxels = study.effects.shape[1]
    return StudyOutline(study.masker, n_voxels, study.subjects, study.variances is not None)


class MapEstimator(BaseEstimator):
    """An estimator whose results are maps."""

    masker_: Masker | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give an estimator of an earlier release the parameters that were added since."""
        parameters = inspect.signature(type(self)).parameters.values()
        added = {p.name: p.default for p in parameters if p.default is not p.empty}
        if "_fit_parameters_" in state:
            added["_release_"] = "0.1"
        super().__setstate__(added | state)

    def _set_map(self, name: str, values: np.ndarray) -> None:
        """Keep `values` as ``name_`` and, where the geometry is known, as ``name_img_``."""
        setattr(self, f"{name}_", values)
        if self.masker_ is not None:
            setattr(self, f"{name}_img_", to_image(values, self.masker_))

    def generate_report(self, title: str | None = None) -> "Report":
        """Describe the fit in one self-contained HTML page.

        Parameters
        ----------
        title : str, optional
            The page's heading.

        Returns
        -------
        report : roiselect.reporting.Report
            Shows itself in a notebook; ``save_as_html(path)`` writes it.
        """
        # Imported late: matplotlib is slow to load.
        from roiselect.reporting import make_report

        check_is_fitted(self)
        return make_report(self, title=title)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class GroupEstimator(MapEstimator):
    """An estimator fitted to one effect map, and perhaps one variance map, per subject."""

    mask: MaskLike | None
    mesh: MeshLike | None
    first_level_contrast: Contrast | None
    variance_kind: str
    n_jobs: int | None
    verbose: int

    # With metadata routing on, these travel with the subjects without being asked for.
    __metadata_request__fit = {"variances": True}
    __metadata_request__transform = {"variances": True}
    __metadata_request__predict = {"variances": True}
    __metadata_request__score = {"variances": True}

    def _read_training(self, X: Maps, variances: Maps | None, may_stream: bool = False) -> Study:
        study = read_study(
            X,
            variances,
            mask=self.mask,
            first_level_contrast=self.first_level_contrast,
            variance_kind=self.variance_kind,
            reading=Reading(self.n_jobs, self.verbose, getattr(self, "memory", None), may_stream),
            mesh=self.mesh,
        )
        self._keep_study(X, outline_study(study))
        return study

    def _keep_study(self, X: Maps, outline: StudyOutline) -> None:
        if _is_table_of_numbers(X):
            validate_data(self, X, skip_check_array=True)
        self.masker_, self.n_features_in_, self.subjects_, self.has_variances_ = outline

    def _read_new(self, X: Maps, variances: Maps | None, scoring: bool = False) -> Study:
        check_is_fitted(self)
        if _is_table_of_numbers(X):
            validate_data(self, X, skip_check_array=True, reset=False)
        study = read_new_study(
            X,
            variances,
            self.masker_,
            self.n_features_in_,
            first_level_contrast=self.first_level_contrast,
            variance_kind=self.variance_kind,
            name=type(self).__name__,
        )
        if scoring and self.has_variances_ and study.variances is None:
            raise ValueError(
                "This model was fitted with variances, so it needs them to score. In a search or "
                "cross-validation, give X as (effect, variance) pairs or as a DataFrame, or turn "
                "on scikit-learn's metadata routing."
            )
        return study

    def _read_guided(
        self, X: Maps, variances: Maps | None, align_on: Guides | None, scoring: bool = False
    ) -> Study:
        return add_guides(self._read_new(X, variances, scoring), align_on)


class DesignEstimator(GroupEstimator):
    """An estimator that tests a contrast of a design."""

    contrast: Contrast | None
    formula: str | None
    _coding_: Coding

    __metadata_request__fit = {"design_matrix": True, "groups": True}
    __metadata_request__predict = {"design_matrix": True}
    __metadata_request__score = {"design_matrix": True, "groups": True}

    def _read_design(
        self,
        study: Study,
        y: Column | None,
        design_matrix: DesignLike | None,
        groups: Column | PathLike | None,
    ) -> tuple[Study, Design, list[str]]:
        """Return the study and design with independent people, and the person of each map."""
        design = read_design(self.contrast, y, design_matrix, study.names, self.formula)
        people = find_people(groups, study.names, design.people)
        return *reduce_study(study, design, people), people

    def _read_rows(
        self, study: Study, y: Column | None, design_matrix: DesignLike | None
    ) -> np.ndarray:
        return design_rows(self.contrast, y, design_matrix, study.names, self._coding_)

    def _read_scored(
        self,
        study: Study,
        y: Column | None,
        design_matrix: DesignLike | None,
        groups: Column | PathLike | None,
    ) -> tuple[Study, np.ndarray]:
        """Return new subjects and their design rows, combined by person as those of the fit."""
        rows = self._read_rows(study, y, design_matrix)
        if "reduction" not in self._coding_:
            return study, rows
        return combine_people(study, rows, find_people(groups, study.names), self._coding_)[:2]


def _is_table_of_numbers(X: Maps) -> bool:
    return isinstance(X, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, X.dtypes))
