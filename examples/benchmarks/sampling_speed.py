"""Effective samples per CPU second of the displacements near the two spheres, by proposal.

Both chains go on from the same warmed-up state, so the random walk is spared its long warm-up.
A chain that has not yet crossed the posterior takes the part that it has seen for the whole, and
the usual effective size flatters it. So both are also held against one variance, the larger of
the two for each displacement.
"""

import time
from copy import deepcopy

import numpy as np

from roiselect import SpatialUncertaintyTemplate
from roiselect._markov import effective_size
from roiselect.inputs import volume_grid
from roiselect.simulation import make_two_spheres
from roiselect.spatial._grid import make_layout
from roiselect.spatial._sampling import Geometry, Pilot
from roiselect.spatial._sampling._chain import Chain
from roiselect.spatial._sampling._fit import start_chain
from roiselect.spatial._sampling._start import Setup


def prepare(study):
    fast = SpatialUncertaintyTemplate(mask=study.mask).fit(study.effects, variances=study.variances)
    layout = make_layout(*volume_grid(fast.masker_, fast.n_features_in_))
    shifts = fast.displacements_[:, layout.columns] @ np.linalg.inv(layout.steps)
    scales = fast.smoothness_, fast.displacement_std_, fast.between_subject_std_**2
    pilot = Pilot(layout.to_grid(fast.template_), layout.grid.voxels + shifts, *scales)
    data = layout.to_grid(study.effects), layout.to_grid(study.variances)
    setup = Setup(*data, Geometry(layout.grid, fast.smoothness_), pilot, None)
    return setup, np.flatnonzero(layout.to_grid(study.template) > 0.5)[::60]


def run(chain, voxels, n_draws):
    """Return the draws (n_draws, n_displacements) and the CPU seconds that they took."""
    seconds, draws = 0.0, []
    for _ in range(n_draws):
        start = time.process_time()
        chain.advance()
        seconds += time.process_time() - start
        draws.append([chain.geometry.places(own)[voxels] for own in chain.state.weights])
    return np.reshape(draws, (n_draws, -1)), seconds


def size_given_variances(draws, variances):
    """The effective size from the mean autocorrelation, continued geometrically past the last lag.

    That of a reversible chain falls no faster, so the size errs on the high side.
    """
    total = 0.0
    for lag in range(1, len(draws) // 2):
        correlation = 1 - np.mean((draws[lag:] - draws[:-lag]) ** 2 / variances) / 2
        total += correlation
        if correlation < 0.05:
            break
    rate = max(correlation, 0) ** (1 / lag)
    return len(draws) / (1 + 2 * (total + correlation * rate / (1 - rate)))


if __name__ == "__main__":
    setup, voxels = prepare(make_two_spheres(random_state=0))
    hamiltonian = start_chain(setup, "hamiltonian", 160, seed=0)
    walk = Chain(setup.posterior, deepcopy(hamiltonian.state), "random_walk", hamiltonian.rng)
    walk.set_metric(walk.likelihood.curvature(walk.state.weights))
    for done in range(15):
        walk.advance(tuning=0.5 / (1 + done / 5) ** 0.5)
    runs = {"hamiltonian": run(hamiltonian, voxels, 200), "random_walk": run(walk, voxels, 70)}
    variances = np.max([draws.var(axis=0) for draws, _ in runs.values()], axis=0)
    rates = []
    for name, (draws, seconds) in runs.items():
        usual = np.median([effective_size(one[None]) for one in draws.T])
        size = size_given_variances(draws, variances)
        rates.append(np.array([size, usual]) / seconds)
        print(
            f"{name}: {len(draws)} draws in {seconds:.0f} s, worth {size:.1f} (usual: {usual:.1f})"
        )
    print(
        "Ratio of effective samples per second: {:.0f} (usual: {:.0f})".format(*rates[0] / rates[1])
    )
