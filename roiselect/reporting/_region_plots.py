"""Charts of a region selector: effects, subjects, and what the penalty changes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import logit
from sklearn.base import BaseEstimator

from roiselect.reporting._style import (
    ACCENT,
    BLUE,
    CHART_SIZE,
    GREEN,
    GREY,
    PALE,
    axes_or_new,
    finish,
    label_rows,
    legend_above,
    require,
    shorten,
    size_for_rows,
)

_FEWEST_ROWS, _MOST_ROWS = 10, 40


def plot_effects(
    selector: BaseEstimator, *, regions: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a forest plot: each region's effect and interval, over its subjects' means.

    With a design, the means are adjusted for the other regressors. Two groups are shifted so that
    the first is centred on 0. A slope has other units than the means, so it is drawn without
    them: see :func:`plot_subject_means`.

    Parameters
    ----------
    selector : BayesianRegionSelector or BayesianRegionSelectorCV
    regions : list of ids or names, optional
        By default the selected regions and the next few, up to 40 in all.
    ax : matplotlib Axes, optional

    Returns
    -------
    ax : matplotlib Axes
    """
    table = choose_regions(selector, regions)
    ax = axes_or_new(ax, size_for_rows(len(table)))
    ax.axvline(0, color="black", linewidth=0.6)
    _draw_subjects(ax, selector, table.index)
    for selected, colour, label in (True, ACCENT, "selected"), (False, "#333333", "not selected"):
        rows = np.flatnonzero(table["selected"] == selected)
        if len(rows):
            part = table.iloc[rows]
            ax.hlines(rows, part["effect_low"], part["effect_high"], color=colour, linewidth=2)
            face = colour if selected else "white"
            ax.plot(part["effect"], rows, "D", color=colour, mfc=face, markersize=5, label=label)
    label_rows(ax, table["name"])
    legend_above(ax)
    return finish(ax, xlabel=f"Effect, with its {100 * (1 - selector.alpha):g}% interval")


def plot_subject_means(
    selector: BaseEstimator, region: int | str, *, ax: Axes | None = None
) -> Axes:
    """Plot the subjects' means in one region against the tested regressor.

    The means are adjusted for the other regressors, and centred. The line has the region's
    ``effect`` as its slope.

    Parameters
    ----------
    selector : BayesianRegionSelector or BayesianRegionSelectorCV
        Fitted with two groups or a covariate.
    region : id or name
    ax : matplotlib Axes, optional

    Returns
    -------
    ax : matplotlib Axes
    """
    table = choose_regions(selector, [region])
    tested = selector._regressors_[:, 0]
    if len(tested_values(selector)) < 2:
        raise ValueError(
            "This selector tests a mean or several effects, not a regressor: use plot_effects."
        )
    if table["effect"].isna().any():
        raise ValueError(f"The region {region!r} has no effect to plot: too few subjects cover it.")
    means = _adjusted_means(selector, table.index[0])
    ax = axes_or_new(ax, (4, 3.2))
    ax.plot(tested, means - np.nanmean(means), "o", color=BLUE, alpha=0.6, markersize=4, mew=0)
    ends = np.array([tested.min(), tested.max()])
    centre = tested[~np.isnan(means)].mean()
    colour = ACCENT if table["selected"].iloc[0] else "#333333"
    ax.plot(ends, table["effect"].iloc[0] * (ends - centre), color=colour)
    ax.set_title(shorten(table["name"].iloc[0]), parse_math=False, usetex=False, size="medium")
    return finish(ax, xlabel="Tested regressor", ylabel="Adjusted mean")


def plot_penalty_path(
    selector: BaseEstimator, *, regions: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """Show at which numeric values of ``c`` each region would be selected.

    The upper axis counts the selected regions of the whole atlas.

    Parameters
    ----------
    selector, regions, ax
        As in :func:`plot_effects`.

    Returns
    -------
    ax : matplotlib Axes
    """
    table = choose_regions(selector, regions)
    low, high = (
        min(1e-3, selector.c_ / 2 or 1) if selector.c_ <= 1 else 0.1,
        1 if selector.c_ <= 1 else 2 * selector.c_,
    )
    # With c_ among the edges, no bar crosses the line unless its region is selected.
    cs = np.union1d(np.geomspace(low, high, 400), [max(selector.c_, low)])
    chosen = selector.probability_path(cs).loc[table.index].to_numpy() > 0.5
    order = np.argsort(-chosen.sum(axis=1), kind="stable") if regions is None else slice(None)
    table, chosen = table.iloc[order], chosen[order]
    ax = axes_or_new(ax, size_for_rows(len(table)))
    for row, (where, selected) in enumerate(zip(chosen, table["selected"], strict=True)):
        if where.any():
            ends = cs[where][[0, -1]]
            ax.barh(row, np.ptp(ends), 0.6, ends[0], color=ACCENT if selected else GREY, alpha=0.8)
    ax.axvline(max(selector.c_, low), color="black", linestyle="--", linewidth=1, clip_on=False)
    ax.grid(axis="y", color=PALE, linestyle=":")
    ax.set_axisbelow(True)
    ax.set(xscale="log", xlim=(low, high))
    ticks = [c for c in np.outer(10.0 ** np.arange(-6, 7), [1, 3]).ravel() if low <= c <= high]
    ax.set_xticks(ticks, [f"{c:g}" for c in ticks])
    counts = (selector.probability_path(ticks) > 0.5).sum()
    above = ax.secondary_xaxis("top", xlabel="Regions selected in the whole atlas")
    above.set_xticks(ticks, counts.astype(str).tolist())
    above.minorticks_off()
    label_rows(ax, table["name"])
    used = "the regions’ median" if selector._rule_ == "means" else "the value used"
    return finish(ax, xlabel=f"Penalty c (dashed: {used}, {selector.c_:.3g})")


def plot_cv_scores(selector: BaseEstimator, *, ax: Axes | None = None) -> Axes:
    """Plot the held-out score against the penalty, less its value at the chosen one.

    Parameters
    ----------
    selector : BayesianRegionSelectorCV
    ax : matplotlib Axes, optional

    Returns
    -------
    ax : matplotlib Axes
    """
    require(selector, "cv_results_", "BayesianRegionSelectorCV")
    results = selector.cv_results_.set_index("c")
    # Folds differ far more in their level than in the shape of their curve.
    folds = results.filter(like="split")
    folds = folds - folds.loc[selector.c_]
    ax = axes_or_new(ax, CHART_SIZE)
    ax.plot(folds.index, folds, color=GREY, linewidth=0.7)[0].set_label("each fold")
    ax.plot(folds.index, folds.mean(axis=1), ".-", color=ACCENT, label="mean")
    ax.axvline(selector.c_, color="black", linestyle="--", linewidth=1, label="chosen")
    first_decade = 10 ** np.floor(np.log10(min(folds.index[folds.index > 0], default=1)))
    ax.set_xscale("symlog", linthresh=first_decade, linscale=0.3)
    ax.set_xlim(left=0)
    ax.xaxis.set_major_formatter("{x:g}")
    legend_above(ax)
    return finish(ax, xlabel="Penalty c", ylabel="Score, less that of the chosen c")


def draw_connectivity(selector: BaseEstimator, *, ax: Axes) -> None:
    table = choose_regions(selector)
    values = selector.connectivity_.partial_correlation.loc[table.index, table.index].to_numpy()
    values = np.where(np.eye(len(table)), np.nan, values)
    limit = np.abs(np.nan_to_num(values)).max() or 1
    cells = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.figure.colorbar(cells, ax=ax, shrink=0.6, label="Partial correlation")
    style: dict = {"parse_math": False, "usetex": False, "size": "x-small"}
    names = [shorten(name) for name in table["name"]]
    ax.set_xticks(range(len(names)), names, rotation=90, **style)
    ax.set_yticks(range(len(names)), names, **style)


def rank_regions(selector: BaseEstimator) -> pd.DataFrame:
    """Return ``regions_``, strongest first and those without data last."""
    table = selector.regions_
    if selector._rule_ == "means":
        return table.iloc[np.lexsort([-table["log_bayes_factor"], ~table["selected"]])]
    # Probabilities saturate at 1, and far below 0.5 they follow a region's size, not its effect:
    # go by the penalty at which a region comes to be selected.
    log_odds = table["log_bayes_factor"] + logit(selector.prior_probability_)
    ratio = table["log_likelihood_ratio"]
    entry = (ratio - log_odds) / np.maximum(ratio, 1e-12)
    return table.iloc[np.lexsort([entry, ~table["selected"]])]


def choose_regions(
    selector: BaseEstimator, regions: Sequence[int | str] | None = None
) -> pd.DataFrame:
    require(selector, "regions_", "region selector")
    table = selector.regions_
    if regions is None:
        n_rows = np.clip(table["selected"].sum() + 3, _FEWEST_ROWS, _MOST_ROWS)
        return rank_regions(selector).dropna(subset="effect").head(n_rows)
    ids = []
    for region in [regions] if np.isscalar(regions) else regions:
        matches = table.index[(table["name"] if isinstance(region, str) else table.index) == region]
        if len(matches) != 1:
            raise ValueError(f"{region!r} is the id or name of {len(matches)} regions, not of one.")
        ids.append(matches[0])
    if not ids:
        raise ValueError("regions is empty; give None for the strongest ones.")
    return table.loc[ids]


def tested_values(selector: BaseEstimator) -> np.ndarray:
    """Return the distinct values of the tested regressor: one for a mean, two for groups.

    A joint test has no one regressor, and so none.
    """
    if selector._coding_.get("n_tested", 1) > 1:
        return np.empty(0)
    tested = selector._regressors_[:, 0]
    size = np.abs(tested).max()
    return size * np.unique(np.round(tested / size, 8)) + 0.0


def _adjusted_means(selector: BaseEstimator, region: int) -> np.ndarray:
    """Take the least-squares fit of the other regressors off the subjects' means."""
    columns, means = selector._regressors_, selector.subject_means_[region].to_numpy()
    seen = ~np.isnan(means)
    coefficients = np.linalg.lstsq(columns[seen], means[seen])[0]
    return means - columns[:, 1:] @ coefficients[1:]


def _draw_subjects(ax: Axes, selector: BaseEstimator, ids: pd.Index) -> None:
    values, tested = tested_values(selector), selector._regressors_[:, 0]
    if len(values) not in (1, 2):
        return
    means = np.array([_adjusted_means(selector, region) for region in ids])
    if len(values) == 1:
        groups = [(means / values[0], 0.0, BLUE, "subjects")]
    else:
        second = tested > values.mean()
        baseline = pd.DataFrame(means[:, ~second]).mean(axis=1).to_numpy()
        means = (means - baseline[:, None]) / np.ptp(values)
        names = selector._coding_["levels"] or [f"regressor = {v:.3g}" for v in values]
        groups = [
            (means[:, ~second], -0.2, GREEN, f"subjects: {shorten(names[0])}"),
            (means[:, second], 0.2, BLUE, f"subjects: {shorten(names[1])}"),
        ]
    style: dict = {"markersize": 3.5 if len(tested) < 100 else 2, "alpha": 0.45, "mew": 0}
    for points, shift, colour, label in groups:
        jitter = np.linspace(-0.25, 0.25, points.shape[1]) / len(groups)
        rows = np.arange(len(ids))[:, None] + shift + jitter
        ax.plot(
            points.ravel(), rows.ravel(), "o", color=colour, label=label, rasterized=True, **style
        )
