"""How often the selector errs on real nulls, without displacements.

``one-sample``: sign flips and paired differences of four studies.
``groups``: random groups of one study, a planted difference, and a real covariate.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from real_data import AAL, FOLDER, flipped_null, load_study, paired_null, study_files

from roiselect import BayesianRegionSelector

VOXEL_SIZE = 4
rng = np.random.default_rng(0)


def make_selector(mask, **settings):
    return BayesianRegionSelector(
        **AAL, mask=mask, spatial_uncertainty=False, random_state=rng.integers(2**31), **settings
    )


def one_sample():
    rows = []
    for name, make_null in [
        ("hcp_emotion", flipped_null),
        ("hcp_emotion", paired_null),
        ("reappraisal", paired_null),
        ("faces", flipped_null),
        ("pain", flipped_null),
    ]:
        maps, mask = load_study(name, VOXEL_SIZE)
        variances = None
        if name == "pain":
            variances, _ = load_study(name, VOXEL_SIZE, "var_*.nii.gz")
        for _ in range(40):
            selector = make_selector(mask).fit(make_null(maps, rng), variances=variances)
            unpenalised = (selector.probability_path([1]) > 0.5).sum().item()
            rows.append((name, make_null.__name__, selector.get_support().any(), unpenalised))
    table = pd.DataFrame(rows, columns=["study", "null", "selects", "regions at c=1"])
    print(table.groupby(["study", "null"]).agg({"selects": "sum", "regions at c=1": "mean"}))
    print(f"{table.selects.sum()} of {len(table)} nulls select a region")


def groups():
    maps, mask = load_study("hcp_emotion", 6)
    # On this coarse grid the default limit on c would hide most errors.
    selector = make_selector(mask, contrast="y", n_perm=199, max_c=1)
    # A nuisance that truly explains the maps: each subject's mean over the brain.
    for label, covariate in [("no covariate", None), ("a covariate", maps.mean(axis=1))]:
        errors = 0
        for draw in range(200):
            y = rng.permutation(len(maps)) % 2
            selector.set_params(random_state=draw).fit(maps, y, design_matrix=covariate)
            errors += selector.get_support().any()
        print(f"Random groups, {label}: {errors} of 200 differ", flush=True)

    maps, mask = load_study("hcp_emotion", 3)
    selector = make_selector(mask, contrast="y", n_perm=199).fit(maps, y)
    region = selector.regions_.index[selector.regions_.name == "Insula_L"].item()
    step = 1.5 * selector.subject_means_[region].std() * (selector.atlas_ == region)
    found = []
    for _ in range(10):
        y = rng.permutation(len(maps)) % 2
        table = selector.fit(maps + np.outer(y, step), y).regions_
        found.append((table.selected[region], table.selected.drop(region).any()))
    hits, others = np.sum(found, axis=0)
    print(f"A difference of 1.5 SD in Insula_L: found in {hits} of 10, others in {others}")

    covariates = pd.read_csv(FOLDER / "reappraisal" / "covariates.txt", sep="\t")
    selector = BayesianRegionSelector(**AAL, contrast="y")
    selector.fit(study_files("reappraisal"), covariates["Y_Reappraisal_Success"])
    print(f"Reappraisal success: {selector.get_support().sum()} selected, c = {selector.c_:.3f}")
    print(selector.regions_.nsmallest(5, "p_fwe").to_string())


warnings.filterwarnings("ignore", message=".*units")  # the pain studies differ in them
{"one-sample": one_sample, "groups": groups}[sys.argv[1]]()
