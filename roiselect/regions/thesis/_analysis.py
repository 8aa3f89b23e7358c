"""One study on one atlas: the costly steps, none of which depends on the penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from roiselect._parallel import parallel_map
from roiselect._types import VariancePriorLike
from roiselect.inputs import Study
from roiselect.regions.thesis._likelihood import VariancePrior
from roiselect.regions.thesis._observations import Observations, split_by_region, standardize_design
from roiselect.regions.thesis._region_fit import RegionFit, fit_region, scale_prior


class Evidence(NamedTuple):
    """The results of an `Analysis`, without its data."""

    estimates: pd.DataFrame
    coefficients: np.ndarray
    standardizer: np.ndarray
    variance_prior: tuple[float, float]


@dataclass
class Analysis:
    """Each step runs when it is first asked for."""

    study: Study
    columns: np.ndarray  # (n_subjects, n_columns): the tested regressor, then the nuisance
    region_of_voxel: np.ndarray  # counts from 0; -1 outside all regions
    n_regions: int
    landings: np.ndarray | None
    variance_prior: VariancePriorLike
    n_jobs: int | None
    verbose: int

    @cached_property
    def standardizer(self) -> np.ndarray:
        return standardize_design(self.columns)

    @cached_property
    def regions(self) -> dict[int, Observations]:
        """The regions that hold any value."""
        regions = split_by_region(
            self.study.effects,
            self.study.variances,
            self.landings,
            self.columns @ self.standardizer,
            self.region_of_voxel,
            self.n_regions,
        )
        return {index: region for index, region in enumerate(regions) if len(region.effects)}

    @cached_property
    def prior(self) -> VariancePrior:
        if isinstance(self.variance_prior, str):
            return scale_prior(list(self.regions.values()))
        return VariancePrior(*map(float, self.variance_prior))

    @cached_property
    def fits(self) -> list[RegionFit]:
        tasks = [(region, self.prior) for region in self.regions.values()]
        return parallel_map(
            fit_region, tasks, n_jobs=self.n_jobs, verbose=self.verbose, description="Evidence"
        )

    def estimates(self) -> pd.DataFrame:
        """The numbers of `RegionFit`, a row for each region; NaN where it has no data."""
        rows = [fit[:-1] for fit in self.fits]
        table = pd.DataFrame(rows, index=list(self.regions), columns=RegionFit._fields[:-1])
        return table.reindex(range(self.n_regions))

    def coefficients(self) -> np.ndarray:
        """The maps of the standardised design's coefficients, (2, n_voxels, n_columns)."""
        maps = np.zeros((2, len(self.region_of_voxel), self.columns.shape[1]))
        for region, fit in zip(self.regions.values(), self.fits, strict=True):
            maps[:, region.voxels] = fit.coefficients
        return maps


def plain_evidence(columns: np.ndarray, coefficients: np.ndarray, spreads: np.ndarray) -> Evidence:
    """Stand in for an `Analysis` of maps on disk: least squares predicts, and nothing is weighed.

    `coefficients` are those of the `columns` in each voxel, and `spreads` the regions' variances.
    """
    standardizer = standardize_design(columns)
    involved = np.linalg.solve(standardizer, coefficients).T
    maps = np.array([involved * (np.arange(len(standardizer)) < len(standardizer) - 1), involved])
    estimates = pd.DataFrame({"between_variance": spreads}).reindex(columns=RegionFit._fields[:-1])
    return Evidence(estimates, maps, standardizer, (np.nan, np.nan))


def sum_over_networks(estimates: pd.DataFrame, prior_probability: np.ndarray | float) -> float:
    """The log evidence of an atlas: the sum over all sets of involved regions, unpenalised."""
    involved = np.log(prior_probability) + estimates["log_bayes_factor"].fillna(0)
    either = np.logaddexp(np.log1p(-prior_probability), involved)
    return float((estimates["null_log_evidence"] + either).sum(min_count=1))
