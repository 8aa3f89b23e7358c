"""The selector's default rule, beside a max-T test on regional means."""

from functools import cache
from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd
from common import (
    AAL,
    PATTERNS,
    THREE_STUDIES,
    blur,
    dice,
    figure,
    flipped_null,
    load_study,
    load_variances,
    paired_null,
    real_noise,
    repeat,
    study_files,
    tabulate,
)
from nilearn.mass_univariate import permuted_ols

from roiselect import BayesianRegionSelector, BayesianRegionSelectorCV, MixedEffectsGroupModel
from roiselect.simulation import make_phantom, make_sphere

EXPECTED = {
    "hcp_emotion": [f"{r}_{s}" for r in ("Amygdala", "Fusiform", "Occipital_Inf") for s in "LR"],
    "reappraisal": [f"{r}_{s}" for r in ("Supp_Motor_Area", "Frontal_Sup_Medial") for s in "LR"]
    + ["Frontal_Mid_2_R"],
    "faces": ["Occipital_Inf_R"],
    "pain": [],
}


@cache
def describe(name, voxel_size):
    """Return AAL on a study's voxels, its names, and the spread of each region's mean."""
    maps, mask = load_study(name, voxel_size)
    selector = BayesianRegionSelector(**AAL, mask=mask, spatial_uncertainty=False, n_perm=19)
    selector.fit(maps)
    return selector.atlas_, selector.regions_["name"], selector.subject_means_.std()


def select(rng, maps, mask, atlas, y=None, variances=None, **settings):
    contrast = None if y is None else "y"
    selector = BayesianRegionSelector(
        atlas, mask=mask, contrast=contrast, random_state=rng.integers(2**31), **settings
    )
    return selector.fit(maps, y, variances=variances)


def chosen(selector):
    return set(selector.regions_.query("selected").index)


def plain_means(maps, atlas):
    return pd.DataFrame(maps.T).groupby(atlas).mean().drop(0, errors="ignore").dropna().T


def max_t(means, y=None):
    tested = np.ones(len(means)) if y is None else y
    test = permuted_ols(
        tested[:, None].astype(float),
        means.to_numpy(),
        model_intercept=y is not None,
        n_perm=1000,
        random_state=0,
    )
    return set(means.columns[10 ** -test["logp_max_t"][0] <= 0.05])


@figure
def regions_real():
    """What the defaults find in the real studies, on their own grids."""
    rows = {}
    for name in PATTERNS:
        data = {"X": study_files(name)}
        data["variances"] = study_files(name, "var_*.nii.gz") if name == "pain" else None
        selector = BayesianRegionSelector(**AAL, n_jobs=-1).fit(**data)
        rigid = BayesianRegionSelector(**AAL, spatial_uncertainty=False).fit(**data)
        table = selector.regions_
        found = table.query("selected and effect > 0")["name"].isin(EXPECTED[name]).sum()
        rows[name] = {
            "Selected": table["selected"].sum(),
            "Max-T on means": len(max_t(rigid.subject_means_.dropna(axis=1))),
            "Expected found": f"{found} of {len(EXPECTED[name])}",
            "Spill-over": table["spill_over"].sum(),
            "Negligible": (table["verdict"] == "negligible").sum(),
            "Displacements, mm": selector.spatial_model_.displacement_std_,
        }
    return tabulate(rows, "Study", 1)


def _subsample(rng, name, n_subjects):
    (maps, mask), (atlas, names, _) = load_study(name, 4), describe(name, 4)
    maps = rng.permutation(maps)[:n_subjects]
    ids = chosen(select(rng, maps, mask, atlas))
    peer, amygdalae = max_t(plain_means(maps, atlas)), set(names.index[names.str.match("Amyg")])
    return {
        "Selector": len(ids),
        "Max-T on means": len(peer),
        "Both amygdalae, selector": amygdalae <= ids,
        "Both amygdalae, max-T": amygdalae <= peer,
    }


@figure
def regions_found():
    """Regions found in subsamples of the real studies."""
    rows = {}
    for name in THREE_STUDIES:
        total = len(study_files(name))
        for size in [size for size in (12, 20) if size < total] + [total]:
            runs = repeat(_subsample, 2 if size == total else 20, name, size)
            rows[f"{name}, n = {size}"] = runs.mean()
    rows["Sum"] = pd.DataFrame(rows).loc[["Selector", "Max-T on means"]].sum(axis=1)
    return tabulate(rows, "Sample")


@figure
def regions_stability():
    """The selection in hcp_emotion on another grid, and after more smoothing."""
    rng, found = np.random.default_rng(0), {}
    for label, size, fwhm in ("2 mm", 2, 0), ("4 mm", 4, 0), ("4 mm, smoothed by 8 mm", 4, 8):
        maps, mask = load_study("hcp_emotion", size)
        atlas, names, _ = describe("hcp_emotion", size)
        maps = np.array([blur(row, mask, fwhm) for row in maps])
        selector = select(rng, maps, mask, atlas, n_jobs=-1)
        found[label] = chosen(selector), max_t(plain_means(maps, atlas))
    rows = {
        label: {
            "Selected": len(ids),
            "Fusiform gyri": names[list(ids)].str.match("Fusiform").sum(),
            "Dice with 2 mm": dice(ids, found["2 mm"][0]),
            "The same, max-T": dice(peer, found["2 mm"][1]),
        }
        for label, (ids, peer) in found.items()
    }
    return tabulate(rows, "Maps")


def _halves(rng, name):
    (maps, mask), (atlas, _, _) = load_study(name, 4), describe(name, 4)
    found = []
    for half in np.split(rng.permutation(maps), 2):
        voxelwise = MixedEffectsGroupModel(method="ols", correction="cluster_size", mask=mask)
        voxelwise.set_params(n_perm=499, random_state=0).fit(half)
        clusters = np.where(voxelwise.support_ & (atlas > 0), voxelwise.cluster_labels_, 0)
        voxels = pd.DataFrame({"cluster": clusters, "height": abs(voxelwise.stat_)})[clusters > 0]
        peaks = voxels.groupby("cluster")["height"].idxmax().to_numpy(dtype=int)
        found.append(
            {
                "Selector": chosen(select(rng, half, mask, atlas)),
                "No displacements": chosen(
                    select(rng, half, mask, atlas, spatial_uncertainty=False)
                ),
                "Max-T on means": max_t(plain_means(half, atlas)),
                "Clusters, by peak": set(atlas[peaks]),
                "Clusters, all touched": set(atlas[clusters > 0]),
            }
        )
    return {method: dice(ids, found[1][method]) for method, ids in found[0].items()}


@figure
def regions_halves():
    """Agreement between the regions of two halves of a study."""
    return tabulate({name: repeat(_halves, 10, name).mean() for name in THREE_STUDIES}, "Study")


def _plant(rng, shape, size, displacements):
    """Plant five regions; a size under 1 is in SDs of the regional mean, others of a voxel."""
    is_difference = shape == "two groups"
    maps, mask = real_noise("hcp_emotion", 4, 40 if is_difference else 30, rng)
    atlas, _, spreads = describe("hcp_emotion", 4)
    ids, counts = np.unique(atlas[atlas > 0], return_counts=True)
    active, signal = rng.choice(ids[counts >= 20], 5, replace=False), np.zeros(len(atlas))
    places = nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata()))
    for region in active:
        where = atlas == region
        if shape == "foci":
            where &= np.linalg.norm(places - rng.choice(places[where]), axis=1) <= 10
        blurred = blur(where, mask, 8)
        if size < 1:
            signal += size * spreads[region] * blurred / blurred[atlas == region].mean()
        else:
            signal += size * np.median(maps.std(axis=0)) * blurred
    y = np.arange(40) % 2 if is_difference else None
    maps += signal if y is None else np.outer(2 * y - 1, signal)
    ours = chosen(select(rng, maps, mask, atlas, y, spatial_uncertainty=displacements))
    peer = max_t(plain_means(maps, atlas), y)
    neighbours = set(atlas[signal > 0.05 * signal.max()]) - set(active)
    return {
        "Found": np.isin(active, list(ours)).mean(),
        "Found, max-T": np.isin(active, list(peer)).mean(),
        "False neighbours": len(ours & neighbours),
        "False neighbours, max-T": len(peer & neighbours),
    }


@figure
def regions_planted():
    """Blurred effects, planted on real noise."""
    rows = {}
    for shape, size, on in product(["whole regions", "foci", "two groups"], [0.8, 3], [0, 1]):
        label = f"{shape}, {size} SD, displacements {'on' if on else 'off'}"
        rows[label] = repeat(_plant, 16 if on else 40, shape, size, bool(on)).mean()
    return tabulate(rows, "Planted")


def _null(rng, name, kind, displacements):
    (maps, mask), (atlas, _, _) = load_study(name, 6), describe(name, 6)
    y, variances = None, load_variances(name, 6)
    if kind in ("flipped", "paired"):
        maps = (flipped_null if kind == "flipped" else paired_null)(maps, rng)
    else:
        y = np.arange(len(maps)) < int(kind.split()[0])
        maps = maps.mean(axis=0) + np.where(y, 2.5, 1)[:, None] * real_noise(name, 6, 40, rng)[0]
    selector = select(rng, maps, mask, atlas, y, variances, spatial_uncertainty=displacements)
    return {"ours": bool(chosen(selector)), "peer": bool(max_t(plain_means(maps, atlas), y))}


@figure
def regions_nulls():
    """Real nulls in which any region is selected."""
    rows = {}
    for name, kind in [
        ("hcp_emotion", "flipped"),
        ("hcp_emotion", "paired"),
        ("reappraisal", "paired"),
        ("faces", "flipped"),
        ("pain", "flipped"),
        ("hcp_emotion", "10 noisy against 30"),
        ("hcp_emotion", "30 noisy against 10"),
    ]:
        off, on = (repeat(_null, n, name, kind, n < 100).sum() for n in (100, 20))
        rows[f"{name}, {kind}"] = {
            "Selector, of 100": off["ours"],
            "Max-T, of 100": off["peer"],
            "With displacements, of 20": on["ours"],
        }
    rows["Sum"] = pd.DataFrame(rows).sum(axis=1)
    return tabulate(rows, "Null")


def _sphere(rng, std, displacements):
    width, noise = rng.choice([9, 12, 15]), rng.choice([1, 2, 3, 4])
    study = make_sphere(
        displacement_std=std, smoothness=width, noise=noise, random_state=rng.integers(2**31)
    )
    background, sphere = select(
        rng,
        study.effects,
        study.mask,
        study.atlas,
        variances=study.variances,
        spatial_uncertainty=displacements,
    ).get_support()
    return {"Background taken": background, "Sphere missed": not sphere}


@figure
def regions_sphere():
    """The thesis's sphere study: errors among the 240 regions of 120 data sets."""
    rows = {
        f"σ_S = {std} mm, displacements {'on' if on else 'off'}": repeat(
            _sphere, 120, std, on
        ).sum()
        for std, on in product([3, 6], [True, False])
    }
    return tabulate(rows, "Study")


def _random_effects(rng, share):
    name = rng.choice(["hcp_emotion", "reappraisal"])
    (maps, mask), (atlas, _, spreads) = real_noise(name, 6, 20, rng), describe(name, 6)
    sizes = rng.choice([0.5, 0.8, 1.2]) * rng.normal(size=len(spreads))
    truth = (spreads * sizes * (rng.random(len(spreads)) < share)).dropna()
    maps += truth.reindex(atlas, fill_value=0).to_numpy()
    selector = select(rng, maps, mask, atlas, spatial_uncertainty=False)
    table = selector.regions_.assign(truth=truth, min_effect=selector.min_effect_)
    return {"table": table.dropna(subset="effect")}


@figure
def regions_posterior():
    """Whether the posterior means what it says, with random effects planted on real noise."""
    columns = {}
    for share in 0.1, 0.3, 0.6:
        tables = repeat(_random_effects, 150, share)["table"].tolist()
        table = pd.concat(tables)
        involved, negligible = table["truth"] != 0, table.query("verdict == 'negligible'")
        covered = table["truth"].between(table["effect_low"], table["effect_high"])
        bands = {0.7: (0.6, 0.8), 0.9: (0.85, 0.95), 0.99: (0.98, 0.999)}
        columns[f"{share:.0%} involved"] = {
            f"Involved, of those given about {centre}": involved[
                table["probability"].between(*band)
            ].mean()
            for centre, band in bands.items()
        } | {
            "Coverage of 95% intervals": covered.mean(),
            "The same, involved regions": covered[involved].mean(),
            "Called negligible": len(negligible) / len(table),
            "Wrong, of those": negligible.eval("abs(truth) > min_effect").mean(),
            "Studies with a share_active too high": np.mean(
                [own.eval("truth == 0 and share_active > 0").any() for own in tables]
            ),
        }
    return tabulate(columns, "", 3).T.rename_axis("Share")


def _left_out(rng, name):
    (maps, mask), (atlas, _, _) = load_study(name, 4), describe(name, 4)
    fitted, rest = np.split(rng.permutation(maps), [min(12, len(maps) // 2)])
    selector = select(rng, fitted, mask, atlas, spatial_uncertainty=False)
    table, left_out = selector.regions_, plain_means(rest, atlas)
    negligible = left_out[table.query("verdict == 'negligible'").index]
    return {
        "ours": ((table["effect"] - left_out.mean()) ** 2).mean(),
        "plain": ((plain_means(fitted, atlas).mean() - left_out.mean()) ** 2).mean(),
        "negligible": negligible.shape[1],
        # Less its own squared error, a left-out mean's square is unbiased.
        "squares": np.sum(negligible.mean() ** 2 - negligible.sem() ** 2) / selector.min_effect_**2,
    }


@figure
def regions_shrinkage():
    """The effects and negligible verdicts of a few subjects, against those left out."""
    rows = {}
    for name in THREE_STUDIES:
        mean = repeat(_left_out, 40, name).mean()
        rows[name] = {
            "Error ratio": mean["ours"] / mean["plain"],
            "Called negligible": mean["negligible"],
            "Their size": np.sqrt(max(mean["squares"], 0) / mean["negligible"]),
        }
    return tabulate(rows, "Study")


def _penalties(rng):
    settings = {"voxel_size": 5, "n_regions": 60, "amplitude": 1, "noise_fwhm": 12}
    study = make_phantom(displacement_std=0, random_state=rng.integers(2**31), **settings)
    shared = {"atlas": study.atlas, "mask": study.mask, "spatial_uncertainty": False}
    selectors = {
        "c = 0": BayesianRegionSelector(c=0, **shared),
        "c = 1": BayesianRegionSelector(c=1, **shared),
        "The default": BayesianRegionSelector(**shared),
        "Best prediction": BayesianRegionSelectorCV(**shared),
        "Best reproducibility": BayesianRegionSelectorCV(scoring="reproducibility", **shared),
    }
    return {
        name: len(chosen(selector.fit(study.effects, variances=study.variances)) ^ {*study.active})
        for name, selector in selectors.items()
    }


@figure
def regions_penalty():
    """Regions misclassified on sparse phantoms with smooth noise, by way of choosing c."""
    return repeat(_penalties, 10).sum().to_frame("Misclassified, of 600").rename_axis("Choice")
