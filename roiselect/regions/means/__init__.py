"""The default rule: regions judged by how their means vary between subjects."""

from roiselect.regions.means._rule import Findings, Settings, judge_regions
from roiselect.regions.means._spill_over import Anatomy
from roiselect.regions.means._summaries import RegionalMeans, average_by_region
from roiselect.regions.means._voxels import VoxelSummary, summarise_voxels

__all__ = [
    "Anatomy",
    "Findings",
    "RegionalMeans",
    "Settings",
    "average_by_region",
    "judge_regions",
    "VoxelSummary",
    "summarise_voxels",
]
