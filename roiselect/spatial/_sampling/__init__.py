"""Samplers of the joint posterior of the template and the displacements."""

from roiselect.spatial._sampling._fit import PROPOSALS, Settings, check_size, recall_places, sample
from roiselect.spatial._sampling._start import Pilot

__all__ = ["PROPOSALS", "Pilot", "Settings", "check_size", "recall_places", "sample"]
