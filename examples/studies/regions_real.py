"""What the selector finds in the real studies, with default settings and AAL."""

from real_data import AAL, PATTERNS, study_files

from roiselect import BayesianRegionSelector

EXPECTED = {
    "hcp_emotion": [f"{r}_{s}" for r in ("Amygdala", "Fusiform", "Occipital_Inf") for s in "LR"],
    "reappraisal": [f"{r}_{s}" for r in ("Supp_Motor_Area", "Frontal_Sup_Medial") for s in "LR"]
    + ["Frontal_Mid_2_R"],
    "faces": ["Occipital_Inf_R"],
    "pain": [],
}

for name in PATTERNS:
    variances = study_files(name, "var_*.nii.gz") if name == "pain" else None
    selector = BayesianRegionSelector(**AAL).fit(study_files(name), variances=variances)
    selected = selector.regions_.query("selected")
    found = selected.query("effect > 0").name.isin(EXPECTED[name]).sum()
    print(
        f"{name}: {len(selected)} selected, {found} of {len(EXPECTED[name])} expected; "
        f"c = {selector.c_:.3f}, displacements {selector.spatial_model_.displacement_std_:.1f} mm"
    )
    print("   ", ", ".join(selected.name), flush=True)
