"""How the region estimators use a spatial model to place each subject on the template."""

from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone

from roiselect._caching import cache_key, remember
from roiselect._types import Auto
from roiselect.geometry import is_surface, volume_grid
from roiselect.inputs import Study, read_mask
from roiselect.regions._landings import find_landings
from roiselect.spatial import SpatialUncertaintyTemplate

SpatialSetting: TypeAlias = Auto | bool | SpatialUncertaintyTemplate


def make_spatial_model(
    setting: SpatialSetting, masker: Any, **shared: Any
) -> SpatialUncertaintyTemplate | None:
    """Turn `spatial_uncertainty` into an unfitted model, which takes the `shared` parameters."""
    on_surface = masker is not None and is_surface(masker)
    if isinstance(setting, str):
        setting = masker is not None and not on_surface
    if not setting:
        return None
    if on_surface:
        raise ValueError(
            "Displacements cannot be estimated on a surface; set spatial_uncertainty=False."
        )
    if isinstance(setting, SpatialUncertaintyTemplate):
        model = clone(setting)
        _check_own_inputs(model, masker)
    elif masker is None:
        raise ValueError(
            "spatial_uncertainty=True needs to know where the columns of X lie: give a mask. If "
            "they really form a line, pass a SpatialUncertaintyTemplate instead of True."
        )
    else:
        model = SpatialUncertaintyTemplate()
    defaults = SpatialUncertaintyTemplate().get_params()
    unset = {name: shared[name] for name in shared if getattr(model, name) == defaults[name]}
    return model.set_params(**unset).set_params(mask=model.mask if masker is None else masker)


def fit_spatial_model(model: Any, study: Study, memory: Any) -> Any:
    if model is None:
        return None
    key = cache_key(memory, "displacements", model, study.effects, study.variances)
    return remember(memory, key, lambda: model.fit(study.effects, variances=study.variances))


def training_landings(model: Any) -> np.ndarray | None:
    """The template voxel of each training value; None where nothing is displaced."""
    return None if model is None else _landings(model, model.displacements_)


def new_landings(model: Any, study: Study) -> np.ndarray | None:
    """The template voxel of each value of subjects that the model may not have seen."""
    if model is None:
        return None
    return _landings(model, model.estimate_displacements(study.effects, variances=study.variances))


def _landings(model: Any, displacements: np.ndarray) -> np.ndarray | None:
    if not displacements.any():
        return None
    mask, affine = volume_grid(model.masker_, displacements.shape[1])
    return find_landings(displacements, mask, affine, model.n_jobs)


def _check_own_inputs(model: SpatialUncertaintyTemplate, masker: Any) -> None:
    if model.first_level_contrast is not None or model.variance_kind != "variance":
        raise ValueError(
            "The template in spatial_uncertainty gets its data from the selector: set "
            "first_level_contrast and variance_kind on the selector, not on the template."
        )
    if model.mask is None or masker is None:
        return
    (own, own_affine), (used, affine) = (
        volume_grid(read_mask(model.mask), 0),
        volume_grid(masker, 0),
    )
    if not (np.array_equal(own, used) and np.allclose(own_affine, affine, atol=1e-3)):
        raise ValueError(
            "The template in spatial_uncertainty has a mask other than the voxels analysed. Set "
            "the mask on the selector; the template needs none."
        )
