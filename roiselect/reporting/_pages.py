"""From a fitted estimator to its report."""

from collections.abc import Callable
from copy import copy

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from roiselect.reporting._region_page import region_page
from roiselect.reporting._report import Page, Report, render_page
from roiselect.reporting._spatial_page import spatial_page
from roiselect.reporting._threshold_page import threshold_page
from roiselect.reporting._voxel_page import voxel_page
from roiselect.reporting._wording import describe_settings

# By the estimator's ``_report_page``.
_PAGES: dict[str, Callable[[BaseEstimator], Page]] = {
    "regions": region_page,
    "template": spatial_page,
    "voxels": voxel_page,
    "threshold": threshold_page,
}


def make_report(estimator: BaseEstimator, *, title: str | None = None) -> Report:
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


def describe_fit(estimator: BaseEstimator) -> Page:
    """Return the page's contents; nothing is drawn yet."""
    if hasattr(estimator, "_report_page"):
        check_is_fitted(estimator)
        return _PAGES[estimator._report_page](estimator)
    raise TypeError(
        f"There is no report for a {type(estimator).__name__}. Of a search, give its "
        "best_estimator_; of a pipeline, one step."
    )
