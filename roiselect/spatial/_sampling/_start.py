"""From the most probable fields and their template to a posterior, and a chain's first state."""

from typing import NamedTuple

import numpy as np

from roiselect.spatial._sampling._chain import Posterior, State
from roiselect.spatial._sampling._likelihood import Geometry
from roiselect.spatial._sampling._template import make_peak_prior

STD_SCALE = 0.5  # of the half-normal prior of σ_S, in kernel widths
SCATTER = 0.15  # of the chains' first log σ_S, so that R-hat can tell if they stay apart
LARGEST_VARIANCE = 1e10  # in noise variances; a value with more has no weight anyway


class Pilot(NamedTuple):
    """What ``method="map"`` found."""

    template: np.ndarray  # (n_voxels,), NaN where nothing was observed
    places: np.ndarray | None  # (n_subjects, n_voxels, 3); None if nothing moves
    smoothness: float
    displacement_std: float
    between_variance: float


class Setup:
    """The posterior of the maps less `offset`, in a `unit` that makes their noise about 1.

    `std` is σ_S, or None to infer it.
    """

    def __init__(
        self,
        effects: np.ndarray,
        variances: np.ndarray | None,
        geometry: Geometry,
        pilot: Pilot,
        std: float | None,
    ) -> None:
        observed = ~np.isnan(effects)
        known = np.zeros_like(effects) if variances is None else np.where(observed, variances, 0)
        noise = pilot.between_variance + np.median(known[observed])
        self.offset, self.unit = float(np.nanmedian(pilot.template)), float(noise**0.5)
        self._pilot, self._std = pilot, std
        self._between = max(pilot.between_variance / noise, 0.01)
        known = np.minimum(known / noise, LARGEST_VARIANCE)
        effects, template = ((a - self.offset) / self.unit for a in (effects, pilot.template))
        precision = np.sum(observed / (self._between + known), axis=0)
        self.posterior = Posterior(
            geometry,
            effects=geometry.to_bounds(np.nan_to_num(effects)),
            variances=geometry.to_bounds(known),
            observed=geometry.to_bounds(observed),
            peak_prior=make_peak_prior(geometry, np.nan_to_num(template), precision),
            scale=1.0,
            std_scale=STD_SCALE * pilot.smoothness if std is None else None,
        )

    def first_state(self, rng: np.random.Generator) -> State:
        geometry, prior, pilot = self.posterior.geometry, self.posterior.peak_prior, self._pilot
        weights = np.zeros((len(self.posterior.effects), geometry.n_weights))
        if pilot.places is not None:
            weights[:] = [geometry.project(places) for places in pilot.places]
        peaks = np.zeros(geometry.grid.shape)
        peaks[prior.support] = prior.mean
        std = self._std
        if std is None:
            std = (pilot.displacement_std or 0.05 * pilot.smoothness) * rng.lognormal(0, SCATTER)
        background = np.zeros(len(pilot.template))
        return State(weights, peaks, background, std, self._between, 0.0, 0.01)
