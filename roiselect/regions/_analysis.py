"""One study on one atlas: the costly steps, none of which depends on the penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from roiselect._parallel import parallel_map
from roiselect._resampling import Rearrangements
from roiselect.inputs import Study
from roiselect.regions._likelihood import VariancePrior
from roiselect.regions._null import compute_null_ratios
from roiselect.regions._observations import Observations, split_by_region, standardize_design
from roiselect.regions._region_fit import RegionFit, fit_region, scale_prior


@dataclass
class Analysis:
    """Each step runs when it is first asked for."""

    study: Study
    columns: np.ndarray  # (n_subjects, n_columns): the tested regressor, then the nuisance
    region_of_voxel: np.ndarray  # counts from 0; -1 outside all regions
    n_regions: int
    landings: np.ndarray | None
    variance_prior: Any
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
        return self._map(fit_region, tasks, "Evidence")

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

    def null_ratios(self, between_variances: pd.Series, draws: Rearrangements) -> np.ndarray:
        """Log likelihood ratios and Bayes factors, (2, n_draws, n_given), of the given regions."""
        tasks = [
            (self.regions[index], self.prior, variance, draws)
            for index, variance in between_variances.items()
        ]
        description = "Permutations" if draws.permutes else "Sign flips"
        return np.stack(self._map(compute_null_ratios, tasks, description), axis=-1)

    def _map(self, function: Any, tasks: list[Any], description: str) -> list[Any]:
        return parallel_map(
            function, tasks, n_jobs=self.n_jobs, verbose=self.verbose, description=description
        )


def take_subjects(study: Study, subjects: np.ndarray) -> Study:
    variances = None if study.variances is None else study.variances[subjects]
    names = [study.subjects[subject] for subject in np.arange(len(study.subjects))[subjects]]
    return Study(study.effects[subjects], variances, study.masker, names)


def index_regions(labels: np.ndarray, ids: pd.Index, effects: np.ndarray) -> np.ndarray:
    """Each voxel's place in `ids`; -1 if it has no label or no subject covers it."""
    region_of_voxel = np.where(np.isnan(effects).all(axis=0), -1, ids.get_indexer(labels))
    if region_of_voxel.max() < 0:
        raise ValueError("No region of the atlas holds any data. Check the atlas and the mask.")
    return region_of_voxel


def sum_over_networks(estimates: pd.DataFrame, prior_probability: np.ndarray | float) -> float:
    """The log evidence of an atlas: the sum over all sets of involved regions, unpenalised."""
    involved = np.log(prior_probability) + estimates["log_bayes_factor"].fillna(0)
    either = np.logaddexp(np.log1p(-prior_probability), involved)
    return float((estimates["null_log_evidence"] + either).sum(min_count=1))
