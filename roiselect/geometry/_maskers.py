"""The geometry that a fitted masker gives to the columns of an array."""

from typing import Any, TypeAlias

import numpy as np
from nilearn.maskers import NiftiMasker, SurfaceMasker

from roiselect.geometry._grayordinates import GrayordinateMasker, Grayordinates, Surface
from roiselect.geometry._spaces import Grid, Mesh, Space, space_code

AnyMasker: TypeAlias = NiftiMasker | SurfaceMasker | GrayordinateMasker


def is_surface(masker: AnyMasker) -> bool:
    """Tell whether ``masker`` describes the vertices of a mesh."""
    return isinstance(masker, SurfaceMasker | GrayordinateMasker)


def lacks_mesh(masker: AnyMasker) -> bool:
    """Tell whether the columns are vertices whose neighbours and positions are unknown."""
    is_known = not isinstance(masker, GrayordinateMasker) or masker.mesh is not None
    return not is_known and bool(masker.brain_models.nvertices)


def surfaces(masker: AnyMasker) -> list[Surface]:
    """Give each hemisphere's mesh, with the columns of the masked array."""
    space, inside = masked_space(masker)
    columns = np.append(np.where(inside, np.cumsum(inside) - 1, -1), -1)
    parts = space.surfaces() if space.sizes else []
    return [part._replace(columns=columns[part.columns]) for part in parts]


def make_masker(space: Space, inside: np.ndarray, **settings: object) -> AnyMasker:
    """Fit a new masker on the true elements of ``inside``."""
    if isinstance(space, Grayordinates):
        return GrayordinateMasker(space.axis, inside, space.mesh, space.is_cifti)
    if isinstance(space, Mesh):
        masker = SurfaceMasker(space.image(inside), standardize=None, reports=False)
    else:
        masker = NiftiMasker(space.image(inside.astype(np.uint8)), standardize=None, reports=False)
    masker.fit()
    if isinstance(space, Grid):
        masker.mask_img_.header["sform_code"] = space.code
    return masker.set_params(**settings)


def masked_space(masker: AnyMasker) -> tuple[Any, np.ndarray]:
    """Give a fitted masker's grid or mesh, and its boolean mask there."""
    if isinstance(masker, GrayordinateMasker):
        return masker._space(), masker.inside
    image = masker.mask_img_
    if is_surface(masker):
        mesh = Mesh(image.mesh)
        return mesh, np.concatenate([image.data.parts[part].ravel() for part in mesh.sizes]) != 0
    grid = Grid(image.shape[:3], np.array(image.affine, dtype=float), space_code(image))
    return grid, np.asarray(image.dataobj).reshape(grid.shape) != 0


def volume_grid(masker: AnyMasker, n_voxels: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the grid on which the columns lie, in C order of the mask.

    Parameters
    ----------
    masker : fitted NiftiMasker or None
        None stands for a line of 1 mm voxels.
    n_voxels : int

    Returns
    -------
    mask : bool ndarray of shape (x, y, z)
    affine : ndarray of shape (4, 4)
    """
    if masker is None:
        return np.ones((n_voxels, 1, 1), dtype=bool), np.eye(4)
    if is_surface(masker):
        raise ValueError("This needs a grid of voxels, but the data lie on a surface.")
    grid, inside = masked_space(masker)
    return np.ascontiguousarray(inside), grid.affine


def axis_edges(mask: np.ndarray) -> list[np.ndarray]:
    """List, for each axis, the (n_edges, 2) pairs of masked voxels that share a face."""
    index = np.full(mask.shape, -1, dtype=np.int32)
    index[mask] = np.arange(np.count_nonzero(mask))
    edges = []
    for axis in range(mask.ndim):
        along = np.moveaxis(index, axis, 0)
        both = (along[:-1] >= 0) & (along[1:] >= 0)
        edges.append(np.column_stack([along[:-1][both], along[1:][both]]))
    return edges


def neighbour_edges(masker: AnyMasker, n_voxels: int) -> np.ndarray:
    """List the (n_edges, 2) pairs of columns that are neighbours, on any geometry."""
    if is_surface(masker):
        return mesh_edges(masker)
    return np.vstack(axis_edges(volume_grid(masker, n_voxels)[0]))


def mesh_edges(masker: AnyMasker) -> np.ndarray:
    """List the mesh's edges that join two vertices of the mask.

    Returns
    -------
    edges : int ndarray of shape (n_edges, 2)
        Column numbers, the smaller first; each edge once.
    """
    if not is_surface(masker):
        raise ValueError("Only surface data have a mesh.")
    sides = [own[faces][:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2) for _, faces, own in surfaces(masker)]
    if isinstance(masker, GrayordinateMasker):
        columns = np.where(masker.inside, np.cumsum(masker.inside) - 1, -1)
        sides.append(columns[masker._space().voxel_edges()])
    edges = np.sort(np.concatenate(sides), axis=1)
    edges = edges[(edges[:, 0] >= 0) & (edges[:, 0] < edges[:, 1])].astype(np.int64)
    return np.column_stack(np.divmod(np.unique(edges @ [2**32, 1]), 2**32))


def coordinates(masker: AnyMasker, n_voxels: int) -> np.ndarray:
    """Give each column's position in millimetres, of shape (n_voxels, 3)."""
    if isinstance(masker, GrayordinateMasker):
        return masker._space().positions()[masker.inside]
    if is_surface(masker):
        mesh, inside = masked_space(masker)
        parts = [mesh.mesh.parts[part].coordinates for part in mesh.sizes]
        return np.concatenate(parts)[inside].astype(float)
    inside, affine = volume_grid(masker, n_voxels)
    return Grid(inside.shape, affine).positions(inside)


def coordinates_apart(masker: AnyMasker, n_voxels: int) -> np.ndarray:
    """Give `coordinates` with the hemispheres of a mesh out of each other's reach."""
    positions = coordinates(masker, n_voxels)
    step = 2 * np.ptp(positions[:, 0]) + 100
    for index, part in enumerate(surfaces(masker) if is_surface(masker) else [], start=1):
        positions[part.columns[part.columns >= 0], 0] += index * step
    return positions


def to_image(values: Any, masker: AnyMasker, fill: float = 0) -> Any:
    """Put values back in their places.

    Parameters
    ----------
    values : array-like of shape (n_voxels,) or (n_maps, n_voxels)
    masker : fitted NiftiMasker or SurfaceMasker
    fill : float, default=0
        The value outside the mask.

    Returns
    -------
    image : Nifti1Image or SurfaceImage
        With the maps, if there are rows, along its last axis. Booleans become 8-bit and
        integers 32-bit integers, which every viewer reads.
    """
    if masker is None:
        raise ValueError("An array has no geometry to make an image with: give a mask.")
    space, inside = masked_space(masker)
    values = np.asarray(values)
    if values.ndim not in (1, 2) or values.shape[-1] != inside.sum():
        raise ValueError(
            f"Values of shape {values.shape} do not fit a mask of {inside.sum()} voxels."
        )
    dtype: Any = values.dtype
    if dtype.kind != "f":
        dtype = np.int8 if dtype.kind == "b" else np.int32
        dtype = dtype if float(fill).is_integer() else float
    full = np.full(space.shape + values.shape[:-1], fill, dtype=dtype)
    full[inside] = values.T
    return space.image(full)
