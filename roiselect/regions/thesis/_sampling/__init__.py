"""Monte-Carlo estimates of the regions' Bayes factors."""

from roiselect.regions.thesis._sampling._estimates import check_problem, weigh_regions

__all__ = ["check_problem", "weigh_regions"]
