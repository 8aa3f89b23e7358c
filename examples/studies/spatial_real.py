"""Displacements on real maps, at 4 mm.

``harm``: agreement between disjoint groups, and the amplitude of nulls.
``warps``: how much of the damage of known fields is won back.
``nulls`` and ``planted``: errors of the selector, displacements included.
"""

import sys

import numpy as np
import pandas as pd
from common import AAL, flipped_null, load_study, paired_null
from scipy import ndimage

from roiselect import BayesianRegionSelector, SpatialUncertaintyTemplate
from roiselect._parallel import workers
from roiselect.spatial._grid import make_layout
from roiselect.spatial._template import estimate_template

VOXEL_SIZE = 4
rng = np.random.default_rng(0)


def halves(maps):
    return np.array_split(rng.permutation(maps), 2)


def correlation(first, second):
    return np.corrcoef(first, second)[0, 1]


def draw_places(inside, std=6.0, width=16.0):
    """Where each voxel of the mask goes under a random field, in voxels."""
    noise = rng.normal(size=(3, *np.add(inside.shape, 20)))
    fields = ndimage.gaussian_filter(noise, width / VOXEL_SIZE, axes=(1, 2, 3), mode="wrap")
    fields *= std / VOXEL_SIZE / fields.std()
    voxels = np.argwhere(inside).T
    return voxels + fields[:, *voxels]


def warp(values, inside, places, order=1):
    """Read a map at `places`; outside the brain, the nearest value inside stands in."""
    volume = np.zeros(inside.shape)
    volume[inside] = values
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    return ndimage.map_coordinates(volume[*nearest], places, order=order, mode="nearest")


def template_given(maps, mask, places):
    """The estimator's own template, for known fields."""
    layout = make_layout(mask.get_fdata() > 0, mask.affine)
    shifts = np.array(places) - np.argwhere(mask.get_fdata()).T
    places = np.add(shifts.mT, layout.grid.voxels, dtype=np.float32, order="C")
    with workers(1) as run:
        return estimate_template(maps, None, places, layout.grid, run).mean


def harm():
    rows = []
    for name, repeats in [("hcp_emotion", 5), ("reappraisal", 2), ("faces", 2)]:
        maps, mask = load_study(name, VOXEL_SIZE)
        for _ in range(repeats):
            studies = *halves(maps), flipped_null(maps, rng), paired_null(maps, rng)
            first, second, *nulls = (SpatialUncertaintyTemplate(mask=mask).fit(X) for X in studies)
            before = correlation(first.unaligned_template_, second.unaligned_template_)
            change = correlation(first.template_, second.template_) - before
            amplitude = max(null.template_.std() / null.unaligned_template_.std() for null in nulls)
            std = max(model.displacement_std_ for model in (first, second, *nulls))
            rows.append((name, before, change, amplitude, std))
    table = pd.DataFrame(rows, columns=["study", "agreement", "change", "null amplitude", "σ_S"])
    print(table.groupby("study").agg(["min", "max"]).round(3).to_string())


def warps():
    maps, mask = load_study("hcp_emotion", VOXEL_SIZE)
    inside, rows = mask.get_fdata() > 0, []
    for reading, order in 5 * [("trilinear", 1), ("nearest voxel", 0)]:
        group, other = halves(maps)
        places = [draw_places(inside) for _ in group]
        warped = np.array([warp(group[i], inside, at, order) for i, at in enumerate(places)])
        model = SpatialUncertaintyTemplate(mask=mask).fit(warped)
        # The control: fields that belong to other subjects smooth the mean just as much.
        found = [np.argwhere(inside).T + field.T / VOXEL_SIZE for field in model.displacements_]
        templates = {
            "none": model.unaligned_template_,
            "estimated": model.template_,
            "true": template_given(warped, mask, places),
            "swapped": template_given(warped, mask, found[1:] + found[:1]),
            "never warped": template_given(group, mask, [np.argwhere(inside).T] * len(group)),
        }
        row = {name: correlation(values, other.mean(axis=0)) for name, values in templates.items()}
        row["won"] = (row["estimated"] - row["none"]) / (row["true"] - row["none"])
        rows.append(row | {"σ_S": model.displacement_std_, "reading": reading})
    print(pd.DataFrame(rows).groupby("reading").agg(["mean", "min", "max"]).T.round(3))


def null_studies(maps):
    for _ in range(50):
        yield flipped_null(halves(maps)[0], rng)
        yield paired_null(maps, rng)


def nulls():
    """Half the nulls are warped, or displacements would seldom be found."""
    maps, mask = load_study("hcp_emotion", VOXEL_SIZE)
    inside = mask.get_fdata() > 0
    warped = np.array([warp(values, inside, draw_places(inside)) for values in maps])
    for label, source in [("as they are", maps), ("warped", warped)]:
        rows = []
        for seed, X in zip(range(50), null_studies(source), strict=False):
            selector = BayesianRegionSelector(**AAL, mask=mask, random_state=seed).fit(X)
            rows.append(
                (selector.get_support().any(), selector.spatial_model_.displacement_std_ > 0)
            )
        errors, displaced = np.sum(rows, axis=0)
        print(f"Maps {label}: {errors} of 50 nulls select; {displaced} are displaced", flush=True)


def planted():
    maps, mask = load_study("hcp_emotion", VOXEL_SIZE)
    inside = mask.get_fdata() > 0
    selector = BayesianRegionSelector(**AAL, mask=mask, spatial_uncertainty=False, c=0.1).fit(maps)
    table, labels = selector.regions_, selector.atlas_
    target = table.index[table.name == "Frontal_Mid_2_L"].item()
    signal = 5 * maps.std() * (labels == target)
    outside = np.ones_like(inside)
    outside[inside] = labels != target
    distances = VOXEL_SIZE * ndimage.distance_transform_edt(outside)[inside]
    far = table.index.difference(labels[distances < 20])

    activations = np.array([warp(signal, inside, draw_places(inside)) for _ in range(100)])
    rows = []
    for seed, X in enumerate(null_studies(maps)):
        X = X + rng.choice(activations, len(X), replace=False)
        selector = BayesianRegionSelector(**AAL, mask=mask, random_state=seed).fit(X)
        chosen = selector.regions_.selected
        rows.append(
            (chosen[far].any(), chosen[target], selector.spatial_model_.displacement_std_ > 0)
        )
    errors, hits, displaced = np.sum(rows, axis=0)
    print(f"Of 100: {errors} select one of {len(far)} far regions, {hits} find the planted one")
    print(f"{displaced} are displaced")


{"harm": harm, "warps": warps, "nulls": nulls, "planted": planted}[sys.argv[1]]()
