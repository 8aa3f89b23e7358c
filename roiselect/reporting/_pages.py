"""From a fitted estimator to its report."""

from collections.abc import Callable
from copy import copy
from typing import Any

from sklearn.utils.validation import check_is_fitted

from roiselect.regions import BayesianRegionSelector, BayesianRegionSelectorCV
from roiselect.reporting._region_page import region_page
from roiselect.reporting._report import Page, Report, render_page
from roiselect.reporting._spatial_page import spatial_page
from roiselect.reporting._threshold_page import threshold_page
from roiselect.reporting._voxel_page import voxel_page
from roiselect.reporting._wording import describe_settings
from roiselect.spatial import SpatialUncertaintyTemplate
from roiselect.thresholding import GammaGaussianThreshold, RandomThreshold
from roiselect.voxelwise import MixedEffectsGroupModel

_PAGES: dict[type, Callable[[Any], Page]] = {
    BayesianRegionSelector: region_page,
    BayesianRegionSelectorCV: region_page,
    SpatialUncertaintyTemplate: spatial_page,
    MixedEffectsGroupModel: voxel_page,
    RandomThreshold: threshold_page,
    GammaGaussianThreshold: threshold_page,
}


def make_report(estimator: Any, *, title: str | None = None) -> Report:
    """Describe a fit in one self-contained HTML page, as ``estimator.generate_report()`` does.

    Parameters
    ----------
    estimator : a fitted estimator of this package
        The page states the parameters that it was fitted with.
    title : str, optional
        The page's heading.

    Returns
    -------
    report : Report
    """
    estimator = copy(estimator)
    if hasattr(estimator, "_fit_parameters_"):
        estimator.set_params(**estimator._fit_parameters_)
    page = describe_fit(estimator)
    if title is not None:
        page = page._replace(title=str(title))
    settings = {name: str(value) for name, value in describe_settings(estimator).items()}
    return render_page(page, estimator.warnings_, settings)


def describe_fit(estimator: Any) -> Page:
    """Return the page's contents; nothing is drawn yet."""
    for kind, describe in _PAGES.items():
        if isinstance(estimator, kind):
            check_is_fitted(estimator)
            return describe(estimator)
    raise TypeError(
        f"There is no report for a {type(estimator).__name__}. Of a search, give its "
        "best_estimator_; of a pipeline, one step."
    )
