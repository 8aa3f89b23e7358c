"""From displacement fields to the template voxel on which each value lands."""

import numpy as np
from scipy.spatial import KDTree

from roiselect._parallel import parallel_map

_N_TASKS = 4


def find_landings(
    displacements: np.ndarray, mask: np.ndarray, affine: np.ndarray, n_jobs: int | None
) -> np.ndarray:
    """Return the (n_subjects, n_voxels) voxel of the mask nearest to each displaced voxel."""
    parts = np.array_split(displacements, min(len(displacements), _N_TASKS))
    tasks = [(part, mask, affine) for part in parts]
    return np.concatenate(parallel_map(_land, tasks, n_jobs=n_jobs))


def _land(displacements: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    to_world, voxels = affine[:3, :3], np.argwhere(mask)
    to_grid = np.linalg.inv(to_world)
    # A rim of one voxel catches whatever leaves the grid.
    index = np.full(np.add(mask.shape, 2), -1, dtype=np.int32)
    index[np.pad(mask, 1)] = np.arange(len(voxels))
    tree = KDTree(voxels @ to_world.T, balanced_tree=False)
    landings = np.empty(displacements.shape[:2], dtype=np.int32)
    for landing, field in zip(landings, displacements, strict=True):
        places = voxels.T + to_grid @ field.T
        nearest = np.rint(places).astype(np.intp) + 1
        landing[:] = index.flat[np.ravel_multi_index(tuple(nearest), index.shape, mode="clip")]
        outside = landing < 0
        landing[outside] = tree.query((to_world @ places[:, outside]).T)[1]
    return landings
