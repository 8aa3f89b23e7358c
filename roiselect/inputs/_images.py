"""Open images from their headers, and read their maps one at a time."""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nilearn.surface import SurfaceImage
from scipy import ndimage

from roiselect.geometry import Mesh, Space
from roiselect.inputs._headers import check_bucket, read_grid

_READ_ERRORS = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)


@dataclass(frozen=True, eq=False)
class Map:
    """One map, not yet read.

    Attributes
    ----------
    name : str
        What messages call it.
    space : Grid or Mesh
    load : callable
        Gives the stored values, of shape ``space.shape``.
    path : str or None
        Its file, if it has one to itself.
    step : float
        The spacing of the values where a file holds scaled integers, else 0.
    """

    name: str
    space: Space
    load: Callable[[], np.ndarray]
    path: str | None = None
    step: float = 0.0

    def read(self, *, keep_lone_values: bool = False) -> np.ndarray:
        """Read the values as floats. They may be the caller's own: do not write to them.

        Integers scaled with an offset cannot hold 0, so the level nearest to it is read as 0.
        ``keep_lone_values`` spares voxels with no such neighbour: they are no background.
        """
        try:
            values = np.asarray(self.load())
        except _READ_ERRORS as error:
            raise ValueError(f"Cannot read {self.name}: {error}") from error
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
        if not self.step:
            return values
        zero = np.abs(values) < self.step / 2
        if keep_lone_values and values[zero].any():
            faces = ndimage.generate_binary_structure(3, 1)
            faces[1, 1, 1] = False
            zero &= ndimage.binary_dilation(zero, faces)
        return np.where(zero, 0, values)


def is_path(source: Any) -> bool:
    """Tell whether ``source`` names a file."""
    return isinstance(source, str | os.PathLike)


def is_image(source: Any) -> bool:
    """Tell whether ``source`` is a volume, a surface image or a path."""
    return is_path(source) or isinstance(source, SpatialImage | SurfaceImage)


def open_maps(source: Any, role: str) -> list[Map]:
    """List the maps of an image or file, reading only its header.

    Parameters
    ----------
    source : path, nibabel image or SurfaceImage
    role : str
        What messages call the image, such as ``"mask"`` or ``"X[3]"``.
    """
    if isinstance(source, SurfaceImage):
        return _surface_maps(source, role)
    if is_path(source):
        source = _load(source, role)
    if not isinstance(source, SpatialImage):
        raise TypeError(f"{role} must be an image or a path, got {type(source).__name__}.")
    return _volume_maps(source, role)


def open_map(source: Any, role: str) -> Map:
    """Open an image that must hold exactly one map."""
    maps = open_maps(source, role)
    if len(maps) != 1:
        name = f"{role} ({source})" if is_path(source) else role
        raise ValueError(f"{name} holds {len(maps)} maps, where one is expected.")
    return maps[0]


def _load(source: Any, role: str) -> Any:
    path = Path(source).expanduser()
    if path.is_dir():
        raise ValueError(
            f"{role} ({path}) is a folder, not an image. List its files, or use load_first_level."
        )
    if not path.exists():
        hint = " Expand patterns first, with sorted(glob(...))." if "*" in str(path) else ""
        raise FileNotFoundError(f"{role}: there is no file {path}.{hint}")
    try:
        image = nib.load(path)
    except _READ_ERRORS as error:
        raise ValueError(f"Cannot read {role} ({path}) as an image: {error}") from error
    if not isinstance(image, SpatialImage):
        raise ValueError(
            f"{role} ({path}) is not a volume. Give surface data, with their mesh, as a "
            "nilearn SurfaceImage."
        )
    return image


def _volume_maps(image: Any, role: str) -> list[Map]:
    path = image.get_filename()
    name = f"{role} ({path})" if path else role
    grid = read_grid(image, name)
    data = image.dataobj
    if np.dtype(data.dtype).kind not in "biuf":
        raise ValueError(f"{name} holds values of type {data.dtype}; real numbers are needed.")
    extra = image.shape[3:]
    if sum(size > 1 for size in extra) > 1 or 0 in image.shape:
        raise ValueError(f"{name} has shape {image.shape}; a 3-D or 4-D image is needed.")
    check_bucket(image, name, role)
    step = _scaling_step(data)
    if np.prod(extra) == 1:
        return [Map(name, grid, lambda: np.asarray(data).reshape(grid.shape), path, step)]
    if type(data) is ArrayProxy:
        # Reopening a compressed file for each volume would unpack it from its start each time.
        layout = (data.shape, data.dtype, data.offset, data.slope, data.inter)
        data = ArrayProxy(data.file_like, layout, order=data.order, keep_file_open=True)
    return [
        Map(f"volume {i} of {name}", grid, partial(data.__getitem__, (..., *index)), None, step)
        for i, index in enumerate(np.ndindex(extra))
    ]


def _scaling_step(data: Any) -> float:
    slope, offset = getattr(data, "slope", 1.0), getattr(data, "inter", 0.0)
    is_scaled = np.dtype(data.dtype).kind in "iu" and (slope != 1 or offset != 0)
    return abs(float(slope)) if is_scaled else 0.0


def _surface_maps(image: Any, role: str) -> list[Map]:
    mesh = Mesh(image.mesh)
    parts = [image.data.parts[part].reshape(size, -1) for part, size in mesh.sizes.items()]
    n_maps = parts[0].shape[1]

    def load(index: int) -> np.ndarray:
        return np.concatenate([part[:, index] for part in parts])

    return [
        Map(role if n_maps == 1 else f"map {i} of {role}", mesh, partial(load, i))
        for i in range(n_maps)
    ]
