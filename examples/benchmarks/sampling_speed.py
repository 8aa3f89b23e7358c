"""Effective samples per CPU second of the displacements near the two spheres, by proposal.

Both chains go on from the same warmed-up state, so the random walk is spared its long warm-up.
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


def measure(name, chain, voxels, n_draws):
    seconds, draws = 0.0, []
    for _ in range(n_draws):
        start = time.process_time()
        chain.advance()
        seconds += time.process_time() - start
        draws.append([chain.geometry.places(own)[voxels] for own in chain.state.weights])
    size = np.median([effective_size(one[None]) for one in np.reshape(draws, (n_draws, -1)).T])
    print(
        f"{name}: {n_draws} draws in {seconds:.0f} s, median effective size {size:.1f}", flush=True
    )
    return size / seconds


if __name__ == "__main__":
    setup, voxels = prepare(make_two_spheres(random_state=0))
    hamiltonian = start_chain(setup, "hamiltonian", 160, seed=0)
    walk = Chain(setup.posterior, deepcopy(hamiltonian.state), "random_walk", hamiltonian.rng)
    walk.set_metric(walk.likelihood.curvature(walk.state.weights))
    for done in range(20):
        walk.advance(tuning=0.5 / (1 + done / 5) ** 0.5)
    ratio = measure("Hamiltonian", hamiltonian, voxels, 150) / measure("Walk", walk, voxels, 150)
    print(f"The Hamiltonian proposal gives {ratio:.0f} times the effective samples per second.")
