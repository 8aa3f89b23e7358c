"""The report of the region selectors."""

from functools import partial

from sklearn.base import BaseEstimator

from roiselect.reporting._map_plots import plot_regions
from roiselect.reporting._maps import describe_view
from roiselect.reporting._region_methods import effect_of, error_control, region_methods
from roiselect.reporting._region_plots import (
    choose_regions,
    draw_connectivity,
    plot_cv_scores,
    plot_effects,
    plot_penalty_path,
    plot_subject_means,
    rank_regions,
    tested_values,
)
from roiselect.reporting._report import Page, Picture, Section
from roiselect.reporting._spatial_page import spatial_sections
from roiselect.reporting._style import MAP_SIZE, size_for_rows
from roiselect.reporting._wording import count, study_facts

_N_SCATTER_PLOTS = 6
_GLOSSARY_OF_MEANS = {
    "verdict": "Negligible where probability_negligible is high, else engaged where selected, "
    "else undecided: the data do not say.",
    "effect": "The posterior mean if the region is involved, in the units of the maps. effect_low "
    "and effect_high bound its interval.",
    "probability": "The posterior probability that the region’s mean effect is not 0.",
    "probability_negligible": "The posterior probability that the effect is too small to matter.",
    "p_fwe": "The family-wise p-value over the atlas.",
    "p_fdr": "The p-value corrected for the false discovery rate.",
    "share_active": "At least this share of the region’s voxels is active. The bounds hold for "
    "all regions at once.",
    "spill_over": "Significant, but explained by a stronger neighbour’s blur, so not selected.",
}
_GLOSSARY_OF_THESIS = {
    "effect": "The regional estimate, in the units of the maps. effect_low and effect_high bound "
    "its interval, which is corrected neither for the number of regions nor for their selection.",
    "probability": "The score that selects a region when above 0.5. Under a penalty it is not a "
    "literal posterior probability.",
    "p_fwe": "The family-wise p-value over the atlas. Signal that spills over from a neighbour "
    "can also make it small, so claim only the regions that are selected.",
    "log_bayes_factor": "Unpenalised, as is log_likelihood_ratio. Both count every voxel as "
    "independent evidence, so on smooth maps they are far too large.",
    "log_bayes_factor_error": "The Monte-Carlo standard error of log_bayes_factor.",
}


def region_page(selector: BaseEstimator) -> Page:
    table = selector.regions_
    n_selected, n_tested = table["selected"].sum(), table["effect"].notna().sum()
    summary = (
        f"Selected: {n_selected or 'none'} of {count(n_tested, 'region')}, testing "
        f"{effect_of(selector)}. {error_control(selector)}"
    )
    spatial = selector.spatial_model_
    by_means, facts = selector._rule_ == "means", study_facts(selector)
    sections = [_map(selector), _effects(selector), _table(selector)]
    if by_means:
        n_negligible = (table["verdict"] == "negligible").sum()
        facts["Negligible"] = f"{count(n_negligible, 'region')}, within {selector.min_effect_:.2g}"
    else:
        facts["Penalty c"] = f"{selector.c_:.3g}"
        sections.append(_penalty(selector))
    facts["Displacements"] = "off" if spatial is None else f"{spatial.displacement_std_:.2g} mm"
    if getattr(selector, "connectivity_", None) is not None and n_tested > 1:
        sections.append(_connectivity(selector))
    if spatial is not None:
        sections += spatial_sections(selector)
    return Page("Region selection", summary, facts, sections, region_methods(selector))


def _map(selector: BaseEstimator) -> Section:
    caption = "No region was selected. That is not evidence that none is involved."
    if selector.regions_["selected"].any():
        view = describe_view(selector.masker_, selector.n_features_in_)
        caption = f"The effect in each selected region. {view}"
    picture = Picture(partial(plot_regions, selector), caption, MAP_SIZE)
    return Section("Selected regions", pictures=[picture])


def _effects(selector: BaseEstimator) -> Section:
    shown, n_values = choose_regions(selector), len(tested_values(selector))
    caption = f"{len(shown)} of {count(len(selector.regions_), 'region')}, strongest first. "
    if n_values == 1:
        caption += "Points are the subjects’ means, adjusted for any covariates. "
    elif n_values == 2:
        caption += (
            "Points are the subjects’ means, adjusted for any covariates and shifted so that the "
            "first group is centred on 0. "
        )
    if selector._rule_ == "means":
        caption += "The estimate weighs noisy subjects down, and the prior draws it towards 0."
    else:
        caption += "The estimate weights subjects and voxels by their precision."
    pictures = [Picture(partial(plot_effects, selector), caption, size_for_rows(len(shown)))]
    if n_values > 2:
        pictures += [
            Picture(partial(plot_subject_means, selector, region=region), "", (3.4, 2.8))
            for region in shown.index[:_N_SCATTER_PLOTS]
        ]
    return Section("Effects", pictures=pictures)


def _table(selector: BaseEstimator) -> Section:
    table = rank_regions(selector).reset_index()
    if selector._rule_ == "means":
        p_value, meanings = f"p_{selector.error_control}", _GLOSSARY_OF_MEANS
        table = table[
            ["id", "name", "n_voxels", "selected", "verdict", "effect", "effect_low", "effect_high"]
            + [p_value, "probability", "probability_negligible", "share_active", "spill_over"]
        ]
    else:
        table = table.loc[:, :"selected"].dropna(axis=1, how="all")
        meanings = _GLOSSARY_OF_THESIS
    text = "Click a heading to sort."
    if n_empty := table["effect"].isna().sum():
        text += f" {count(n_empty, 'region')} had too little data to be tested."
    glossary = {name: meaning for name, meaning in meanings.items() if name in table}
    return Section("All regions", text, table=table, glossary=glossary)


def _connectivity(selector: BaseEstimator) -> Section:
    caption = (
        "Partial correlations of the strongest regions’ effects between subjects, given all other "
        "regions, shrunk towards 0. They describe the sample, and play no part in the selection."
    )
    picture = Picture(partial(draw_connectivity, selector), caption, (7.5, 6.5))
    return Section("Regions that vary together", pictures=[picture])


def _penalty(selector: BaseEstimator) -> Section:
    caption = (
        "A bar covers the penalties at which its region is selected. The further left of the "
        "dashed line it starts, the less the finding depends on c."
    )
    size = size_for_rows(len(choose_regions(selector)) + 1)
    pictures = [Picture(partial(plot_penalty_path, selector), caption, size)]
    if hasattr(selector, "cv_results_"):
        caption = "The held-out score that chose c. Where it is flat, the choice is arbitrary."
        pictures.append(Picture(partial(plot_cv_scores, selector), caption))
    return Section("The selection as c varies", pictures=pictures)
