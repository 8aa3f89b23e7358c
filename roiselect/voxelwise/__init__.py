"""Voxelwise mixed-effects group analysis."""

from roiselect.voxelwise._estimator import MixedEffectsGroupModel

__all__ = ["MixedEffectsGroupModel"]
