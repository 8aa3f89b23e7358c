"""The default rule: regions judged by how their means vary between subjects."""

from roiselect.regions.means._averaging import Averager
from roiselect.regions.means._connectivity import estimate_connectivity
from roiselect.regions.means._rule import Findings, Settings, judge_regions
from roiselect.regions.means._soft_labels import find_label_posterior
from roiselect.regions.means._spill_over import Anatomy
from roiselect.regions.means._summaries import (
    Moments,
    RegionalMeans,
    average_by_region,
    describe_by_region,
    weigh_subjects,
)
from roiselect.regions.means._voxels import VoxelSummary, summarise_voxels

__all__ = [
    "estimate_connectivity",
    "find_label_posterior",
    "Moments",
    "describe_by_region",
    "weigh_subjects",
    "Anatomy",
    "Averager",
    "Findings",
    "RegionalMeans",
    "Settings",
    "average_by_region",
    "judge_regions",
    "VoxelSummary",
    "summarise_voxels",
]
