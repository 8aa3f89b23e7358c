"""
The thesis's Localizer analysis
===============================

Chapter 6 of the thesis finds the networks of calculation and of reading in the Localizer study
(Pinel et al. 2007), with and without displacements, and sets them beside a test of cluster size.

.. note::

   This example downloads its data, so the manual does not run it. Its code is tested on small
   stand-in files; **it has not been run on the real ones**.

Do not expect the thesis's tables. Its atlas of cortical sulci is not in nilearn, so AAL stands in;
its 38 subjects are not identified, so these are the first 38; and each region gets its own ``c``,
where the thesis fixes it at 0.05. Chapter 6 does not name its contrasts; these are chapter 3's.
"""

from nilearn import datasets

from roiselect import BayesianRegionSelector, MixedEffectsGroupModel
from roiselect.reporting import plot_regions

CONTRASTS = {
    "calculation": "calculation vs sentences",
    "reading": "sentence reading vs checkerboard",
}

atlas = datasets.fetch_atlas_aal()

for name, contrast in CONTRASTS.items():
    data = datasets.fetch_localizer_contrasts([contrast], n_subjects=38, get_tmaps=True)
    # The study has no variance maps, but each is (effect / t) squared.
    settings = {"atlas": atlas, "variance_kind": "t", "n_jobs": -1}

    for displaced, model in (True, "displacements"), (False, "no_displacements"):
        selector = BayesianRegionSelector(spatial_uncertainty=displaced, **settings)
        selector.fit(data.cmaps, variances=data.tmaps)
        activated = selector.regions_.query("selected and effect > 0")
        print(f"\n{contrast}, {model}: c = {selector.c_:.3g}")
        print(activated[["name", "effect", "probability", "p_fwe"]].to_string())
        plot_regions(selector).set_title(f"{contrast}, {model}")
        selector.generate_report(contrast).save_as_html(f"{name}_{model}.html")

    clusters = MixedEffectsGroupModel(
        method="ols",
        two_sided=False,
        correction="cluster_size",
        cluster_forming="permutation",
        **settings,
    ).fit(data.cmaps, variances=data.tmaps)
    print(f"\n{contrast}, clusters")
    print(clusters.clusters_[["size", "p_corrected", "peak_region"]].to_string())
    clusters.generate_report(contrast).save_as_html(f"{name}_clusters.html")
