"""Bayesian region selection and mixed-effects group analysis for fMRI."""

from roiselect._version import __version__
from roiselect.geometry import GrayordinateMasker
from roiselect.inputs import load_first_level
from roiselect.regions import (
    BayesianRegionSelector,
    BayesianRegionSelectorCV,
    calibrate_penalty,
    compare_atlases,
    reproducibility_scorer,
)
from roiselect.spatial import SpatialUncertaintyTemplate
from roiselect.thresholding import GammaGaussianThreshold, RandomThreshold
from roiselect.voxelwise import MixedEffectsGroupModel

__all__ = [
    "BayesianRegionSelector",
    "BayesianRegionSelectorCV",
    "GammaGaussianThreshold",
    "GrayordinateMasker",
    "MixedEffectsGroupModel",
    "RandomThreshold",
    "SpatialUncertaintyTemplate",
    "__version__",
    "calibrate_penalty",
    "compare_atlases",
    "load_first_level",
    "reproducibility_scorer",
]

# A pickle names the module of its class. Naming this one lets the private modules move.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
