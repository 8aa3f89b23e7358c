"""The report of the two thresholds."""

from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from roiselect.reporting._map_plots import plot_thresholded
from roiselect.reporting._maps import describe_view
from roiselect.reporting._report import Page, Picture, Section
from roiselect.reporting._style import MAP_SIZE
from roiselect.reporting._value_plots import plot_criterion, plot_histogram
from roiselect.reporting._wording import count, describe_value, software

_MOST_MAPS = 4
_NO_CONTROL = "No error rate over the selected values is controlled."


def threshold_page(model: BaseEstimator) -> Page:
    is_mixture = hasattr(model, "components_")
    facts = {
        "Values": f"{_n_values(model):,}",
        "Threshold": f"{model.threshold_:.4g}" if model.n_selected_ else "none",
        "Noise SD": f"{model.noise_std_:.3g}",
        "Global test": f"p = {model.global_p_:.3g}",
        "Dependence": f"{model.dependence_:.3g}",
    }
    criterion = "The threshold lies at the minimum. A sharp valley marks a well-defined one."
    if model.global_p_ > model.alpha:
        criterion = "The global test found no signal, so the minimum was not used."
    charts = [
        Picture(partial(plot_histogram, model), "The curve should follow the grey values."),
        Picture(partial(plot_criterion, model), criterion),
    ]
    sections = [_maps(model), Section("How the threshold was set", pictures=charts)]
    if is_mixture:
        table = model.components_.rename_axis("component").reset_index()
        sections.append(Section("The mixture", table=table))
    title = "Gamma-Gaussian threshold" if is_mixture else "Random threshold"
    methods = [
        f"{_data(model)} thresholded with {software(model)}.",
        _global_test(model),
        _mixture(model) if is_mixture else _random_threshold(model),
        _outcome(model),
    ]
    return Page(title, _outcome(model), facts, sections, " ".join(methods))


def _maps(model: BaseEstimator) -> Section:
    n_maps = len(np.atleast_2d(model.stat_))
    caption = "Nothing was selected."
    if model.n_selected_:
        caption = f"The selected values. {describe_view(model.masker_, model.n_features_in_)}"
    pictures = [
        Picture(
            partial(plot_thresholded, model, index=index),
            caption if n_maps == 1 else f"Map {index + 1} of {n_maps}. {caption}",
            MAP_SIZE,
        )
        for index in range(min(n_maps, _MOST_MAPS))
    ]
    return Section("Thresholded map", pictures=pictures)


def _n_values(model: BaseEstimator) -> int:
    return int(np.count_nonzero(~np.isnan(model.stat_)))


def _data(model: BaseEstimator) -> str:
    n_maps, size = len(np.atleast_2d(model.stat_)), count(_n_values(model), "value")
    if n_maps == 1:
        return f"A statistic map of {size} was"
    return f"The {size} of {n_maps} statistic maps were pooled and"


def _outcome(model: BaseEstimator) -> str:
    size = count(_n_values(model), "value")
    if model.global_p_ > model.alpha:
        return f"Selected: none of {size}, as the global test found no signal."
    if not model.n_selected_:
        return f"Selected: none of {size}."
    what = "magnitude" if model.two_sided else "height"
    return (
        f"Selected: {model.n_selected_:,} of {size}, those with a {what} of at least "
        f"{model.threshold_:.4g}. {_NO_CONTROL}"
    )


def _global_test(model: BaseEstimator) -> str:
    if model.alpha == 1:
        return "The global test for any signal was skipped."
    smoothness = "taking the values as independent"
    if model.dependence_ > 1:
        smoothness = f"counting {model.dependence_:.3g} values as one independent value"
    return (
        f"A global test for any signal, {smoothness}, gave p = {model.global_p_:.3g} "
        f"(level {model.alpha:g})."
    )


def _gaussian(model: BaseEstimator) -> str:
    origin = "estimated" if model.noise_std is None else "fixed"
    return f"Gaussian noise (standard deviation {model.noise_std_:.3g}, {origin})"


def _random_threshold(model: BaseEstimator) -> str:
    noise = _gaussian(model)
    if model.null_distribution is not None:
        noise = f"noise distributed as {describe_value(model.null_distribution)}"
    window = f"a varying window, at least {100 * model.min_null_fraction:g}% of the map being noise"
    if model.window is not None:
        window = f"a fixed window of {model.window:,} values"
    norm = "maximum norm" if np.isinf(model.norm) else f"ℓ{model.norm:g} norm"
    return (
        f"The criterion was the departure of the ordered {_sides(model)} below a cut from {noise}, "
        f"in the {norm}, with {window}."
    )


def _mixture(model: BaseEstimator) -> str:
    return (
        f"The criterion was the expected number of errors of a cut on the {_sides(model)}, under "
        f"a mixture of {_gaussian(model)} and Gamma-distributed signal."
    )


def _sides(model: BaseEstimator) -> str:
    return "magnitudes" if model.two_sided else "positive values"
