"""Bayesian region selection and mixed-effects group analysis for fMRI."""

from roiselect.inputs import load_first_level
from roiselect.spatial import SpatialUncertaintyTemplate
from roiselect.thresholding import GammaGaussianThreshold, RandomThreshold
from roiselect.voxelwise import MixedEffectsGroupModel

__all__ = [
    "GammaGaussianThreshold",
    "MixedEffectsGroupModel",
    "RandomThreshold",
    "SpatialUncertaintyTemplate",
    "load_first_level",
]
