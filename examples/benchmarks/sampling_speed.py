"""Effective samples per CPU second of the displacements near the two spheres, by proposal.

Each random walk goes on from a warmed-up Hamiltonian chain, so it is spared its own long warm-up.
The sizes are ArviZ's, over all chains. Those of a chain on its own are given too; they flatter a
chain that has not crossed the posterior, since it takes the part that it has seen for the whole.
"""

import time
from copy import deepcopy

import numpy as np

from roiselect import SpatialUncertaintyTemplate
from roiselect._markov import effective_size
from roiselect.geometry import volume_grid
from roiselect.simulation import make_two_spheres
from roiselect.spatial._grid import make_layout
from roiselect.spatial._sampling import Geometry, Pilot
from roiselect.spatial._sampling._chain import Chain
from roiselect.spatial._sampling._fit import start_chain
from roiselect.spatial._sampling._start import Setup

N_CHAINS, N_DRAWS = 3, 100


def prepare(study):
    fast = SpatialUncertaintyTemplate(mask=study.mask).fit(study.effects, variances=study.variances)
    layout = make_layout(*volume_grid(fast.masker_, fast.n_features_in_))
    shifts = fast.displacements_[:, layout.columns] @ np.linalg.inv(layout.steps)
    scales = fast.smoothness_, fast.displacement_std_, fast.between_subject_std_**2
    pilot = Pilot(layout.to_grid(fast.template_), layout.grid.voxels + shifts, *scales)
    data = layout.to_grid(study.effects), layout.to_grid(study.variances)
    geometry = Geometry(layout.grid, fast.smoothness_)
    setup = Setup(*data, geometry, pilot, None, np.random.default_rng(N_CHAINS))
    return setup, np.flatnonzero(layout.to_grid(study.template) > 0.5)[::60]


def as_random_walk(chain):
    walk = Chain(chain.posterior, deepcopy(chain.state), "random_walk", chain.rng)
    walk.set_metric(walk.likelihood.curvature(walk.state.weights))
    for done in range(15):
        walk.advance(tuning=0.5 / (1 + done / 5) ** 0.5)
    return walk


def run(chain, voxels):
    """Return the draws (N_DRAWS, n_displacements) and the CPU seconds that they took."""
    seconds, draws = 0.0, []
    for _ in range(N_DRAWS):
        start = time.process_time()
        chain.advance()
        seconds += time.process_time() - start
        draws.append([chain.geometry.places(own)[voxels] for own in chain.state.weights])
    return np.reshape(draws, (N_DRAWS, -1)), seconds


def measure(name, chains, voxels):
    """Return the median effective size per second: over all chains, and chain by chain."""
    draws, seconds = zip(*(run(chain, voxels) for chain in chains), strict=True)
    by_displacement = np.moveaxis(np.array(draws), 2, 0)
    pooled = np.median([effective_size(one) for one in by_displacement])
    alone = np.median([sum(effective_size(c[None]) for c in one) for one in by_displacement])
    print(f"{name}: {sum(seconds):.0f} s, worth {pooled:.1f} (chain by chain: {alone:.1f})")
    return np.array([pooled, alone]) / sum(seconds)


if __name__ == "__main__":
    setup, voxels = prepare(make_two_spheres(random_state=0))
    chains = [start_chain(setup, "hamiltonian", N_DRAWS, seed) for seed in range(N_CHAINS)]
    fast = measure("hamiltonian", chains, voxels)
    slow = measure("random_walk", [as_random_walk(chain) for chain in chains], voxels)
    print("Ratio of effective samples per second: {:.0f} ({:.0f})".format(*fast / slow))
