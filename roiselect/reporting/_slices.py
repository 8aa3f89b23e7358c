"""Draw a volume on one pair of axes: projections and axial slices, or a single plane."""

from functools import cache
from typing import NamedTuple

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from nibabel.processing import resample_to_output
from nilearn.datasets import load_mni152_template
from scipy import ndimage

_N_SLICES = 10
_SILHOUETTE = 0.88  # the grey of the mask where no anatomy is drawn


class Volume(NamedTuple):
    """Column numbers on a grid whose axes run to the right, front and top."""

    columns: np.ndarray  # -1 outside the mask
    origin: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, affine: np.ndarray) -> "Volume":
        numbers = np.zeros(mask.shape, dtype=np.int32)
        numbers[mask] = np.arange(1, mask.sum() + 1)
        image = nib.as_closest_canonical(nib.Nifti1Image(numbers, affine))
        if min(mask.shape) > 1 and nib.affines.obliquity(image.affine).max() > 0.01:
            # Finer than the voxels, down to 1 mm, so that turning the grid loses none of them.
            size = min(image.header.get_zooms())
            image = resample_to_output(image, max(size / 2, min(size, 1)), order=0)
        numbers, steps = np.asarray(image.dataobj), nib.affines.voxel_sizes(image.affine)
        (box,) = ndimage.find_objects((numbers > 0).astype(np.int8))
        corner = nib.affines.apply_affine(image.affine, [side.start for side in box])
        return cls(numbers[box] - 1, corner, steps)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.columns.shape) if size > 1]

    def positions(self, axis: int) -> np.ndarray:
        return self.origin[axis] + self.steps[axis] * np.arange(self.columns.shape[axis])

    def edges(self, axis: int) -> np.ndarray:
        return self.positions(axis)[[0, -1]] + self.steps[axis] * np.array([-0.5, 0.5])

    def paint(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        return np.where(self.columns >= 0, values[self.columns], fill)


def fits_mni(volume: Volume) -> bool:
    """Tell whether the mask has about the place and size of the MNI152 brain."""
    voxels = np.argwhere(volume.columns >= 0)
    centre = volume.origin + volume.steps * voxels.mean(axis=0)
    litres = len(voxels) * volume.steps.prod() / 1e6
    near = np.abs(centre - [0, -21, 9]) < [5, 10, 13]
    return bool(len(volume.long_axes) == 3 and near.all() and 0.9 < litres < 4.5)


def draw_plane(ax: Axes, volume: Volume, values: np.ndarray, colours: ScalarMappable) -> None:
    across, up = volume.long_axes
    extent = [*volume.edges(across), *volume.edges(up)]
    _show(ax, _silhouette(volume.columns.squeeze() >= 0), extent)
    _show(ax, volume.paint(values).squeeze(), extent, colours)
    ax.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)")


def draw_mosaic(
    ax: Axes,
    volume: Volume,
    values: np.ndarray,
    findings: np.ndarray | None,
    colours: ScalarMappable,
    anatomy: bool,
) -> None:
    """Draw slices in two rows. `findings` numbers what they should cut through, from 1."""
    painted, inside = volume.paint(values), volume.columns >= 0
    behind = _anatomy(volume) if anatomy else _silhouette(inside)
    outline = ~np.isnan(behind)
    width, depth, height = np.array(inside.shape) * volume.steps
    gap = 0.04 * max(width, depth)
    row_height = 5 * gap + (depth if findings is None else max(depth, height))
    left = 0.0
    if findings is not None:
        for axis, (span, view) in enumerate([(depth, "from the right"), (width, "from behind")]):
            box = _box((max(width, depth) - span) / 2, -axis * row_height, span, height)
            _show(ax, _silhouette(outline.max(axis=axis)), box)
            _show(ax, _project(painted, axis), box, colours)
            _caption(ax, box, view)
        left = max(width, depth) + 3 * gap
    cuts = _choose_cuts(outline, None if findings is None else volume.paint(findings, 0))
    per_row = (len(cuts) + 1) // 2
    for place, cut in enumerate(cuts):
        row, column = divmod(place, per_row)
        box = _box(left + column * (width + gap), -row * row_height, width, depth)
        z = volume.positions(2)[cut]
        _show(ax, behind[:, :, cut], box)
        _show(ax, painted[:, :, cut], box, colours)
        _caption(ax, box, f"z = {round(z, 1) + 0.0:g}".replace("-", "−"))
        if column == 0:
            ax.text(box[0], box[3], "L", va="center", ha="left", size="small")
            ax.text(box[1], box[3], "R", va="center", ha="right", size="small")
    ax.set_xlim(-gap, left + per_row * (width + gap))
    ax.set_ylim(-1.5 * row_height, 0.45 * row_height)
    ax.set_axis_off()


def _choose_cuts(inside: np.ndarray, findings: np.ndarray | None) -> list[int]:
    """Cut through the findings, largest first, then spread the other slices among them."""
    areas = inside.sum(axis=(0, 1))
    wide = np.flatnonzero(areas >= 0.3 * areas.max())
    if findings is None or not findings.any():
        return np.unique(np.quantile(wide, np.linspace(0, 1, _N_SLICES), method="nearest")).tolist()
    planes = np.moveaxis(findings, 2, 0).reshape(len(areas), -1)
    sections = np.array([np.bincount(plane, minlength=findings.max() + 1)[1:] for plane in planes])
    cuts: list[int] = []
    while sections.any() and len(cuts) < _N_SLICES:
        cuts.append(int(sections.sum(axis=1).argmax()))
        # A finding counts as seen once a slice shows a third of its largest section.
        sections = sections[:, 3 * sections[cuts[-1]] < sections.max(axis=0)]
        sections[cuts] = 0
    for spare in np.flatnonzero(planes.any(axis=1)), wide:
        while len(cuts) < _N_SLICES and len(spare := np.setdiff1d(spare, cuts)):
            cuts.append(int(spare[np.abs(spare[:, None] - cuts).min(axis=1).argmax()]))
    return sorted(cuts)


def _project(painted: np.ndarray, axis: int) -> np.ndarray:
    """Keep the value of largest magnitude along each line of sight."""
    largest = np.nan_to_num(np.abs(painted), nan=-1).argmax(axis=axis, keepdims=True)
    return np.take_along_axis(painted, largest, axis).squeeze(axis)


def _silhouette(inside: np.ndarray) -> np.ndarray:
    return np.where(inside, _SILHOUETTE, np.nan)


@cache
def _mni_template() -> tuple[np.ndarray, np.ndarray]:
    image = load_mni152_template(resolution=1)
    return np.asarray(image.dataobj, dtype=np.float32), image.affine[:3, 3]


def _anatomy(volume: Volume) -> np.ndarray:
    """Return the template's grey levels on the volume's slices, at 1 mm within each."""
    template, origin = _mni_template()
    x, y = (np.arange(low + 0.5, high) for low, high in map(volume.edges, (0, 1)))
    places = [
        np.rint(along - start).astype(int).clip(0, size - 1)
        for along, start, size in zip(
            (x, y, volume.positions(2)), origin, template.shape, strict=True
        )
    ]
    grey = template[np.ix_(*places)]
    return np.where(grey > 0.1, 0.25 + 0.7 * grey, np.nan)


def _box(left: float, middle: float, width: float, height: float) -> list[float]:
    return [left, left + width, middle - height / 2, middle + height / 2]


def _show(
    ax: Axes, plane: np.ndarray, extent: list[float], colours: ScalarMappable | None = None
) -> None:
    style: dict = {"cmap": "gray", "vmin": 0, "vmax": 1}
    if colours is not None:
        style = {"cmap": colours.cmap, "norm": colours.norm}
    left, right, low, high = extent
    ax.imshow(
        plane.T, origin="lower", extent=(left, right, low, high), interpolation="nearest", **style
    )


def _caption(ax: Axes, box: list[float], text: str) -> None:
    place = (box[0] + box[1]) / 2, box[2]
    ax.annotate(text, place, (0, -3), textcoords="offset points", ha="center", va="top", size=8)
