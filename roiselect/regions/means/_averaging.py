"""Each subject's mean in each region, wherever its values land."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from roiselect.regions.means._soft_labels import average_softly
from roiselect.regions.means._summaries import RegionalMeans, average_by_region


class Averager(NamedTuple):
    """An atlas on the template. With a `label_prior`, its probabilities weigh the voxels."""

    region_of_voxel: np.ndarray  # counts from 0; -1 outside all regions
    n_regions: int
    label_prior: sparse.csr_array | None = None

    def average(
        self, effects: np.ndarray, variances: np.ndarray | None, landings: np.ndarray | None
    ) -> RegionalMeans:
        regions = self.region_of_voxel if landings is None else self.region_of_voxel[landings]

        def means_of(values: np.ndarray) -> np.ndarray:
            if self.label_prior is None:
                return average_by_region(values, regions, self.n_regions)
            return average_softly(values, self.label_prior, landings)

        return RegionalMeans(means_of(effects), None if variances is None else means_of(variances))
