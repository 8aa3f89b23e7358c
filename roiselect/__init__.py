"""Bayesian region selection and mixed-effects group analysis for fMRI."""

from roiselect.thresholding import GammaGaussianThreshold, RandomThreshold

__all__ = ["GammaGaussianThreshold", "RandomThreshold"]
