"""Maps that are kept on disk, for studies that would not fit in memory."""

import shutil
import tempfile
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

ROWS_AT_ONCE = 32  # subjects in one task, and in one piece of the file
_VALUES_AT_ONCE = 2**21  # in a block of voxels, so that thousands of subjects need little memory


class DiskMaps:
    """A (n_subjects, n_voxels) array in a temporary file, which goes when the last view does.

    It is read by slices of rows or of columns, as doubles. Each piece of `ROWS_AT_ONCE` rows is
    stored voxel by voxel, so that both take few reads. A memory map would count as memory in use.
    """

    def __init__(self, n_rows: int, n_columns: int, dtype: np.dtype) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = tempfile.TemporaryDirectory(
            prefix="roiselect-"
        )
        self._path, self._dtype = Path(self._folder.name, "maps"), np.dtype(dtype)
        self._n_rows, self._n_stored = n_rows, n_columns
        self._columns = np.arange(n_columns)
        self._is_blank = np.zeros(n_columns, dtype=bool)

    @staticmethod
    def check_room(n_bytes: int) -> None:
        free = shutil.disk_usage(tempfile.gettempdir()).free
        if n_bytes > free:
            raise OSError(
                f"This study is analysed from a cache of {n_bytes / 1e9:.3g} GB, but "
                f"{tempfile.gettempdir()} has {free / 1e9:.3g} GB free. Set TMPDIR to more room."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self._n_rows, len(self._columns)

    def __len__(self) -> int:
        return self._n_rows

    def append(self, rows: np.ndarray) -> None:
        """Add the next `ROWS_AT_ONCE` rows, or the last ones."""
        with self._path.open("ab") as file:
            file.write(np.ascontiguousarray(rows.T, dtype=self._dtype).data)

    def blank(self, where: np.ndarray) -> None:
        """Read these columns as NaN from now on."""
        self._is_blank[self._columns[where]] = True

    def take(self, columns: np.ndarray, axis: int = 1) -> Self:
        """Return a view of some columns; it is read fastest if they are in order."""
        view = copy(self)
        view._folder, view._columns = self._folder, self._columns[columns]
        return view

    def __getitem__(self, key: slice | np.ndarray | tuple[slice, slice | np.ndarray]) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        wanted, stored = np.arange(self._n_rows)[rows], self._columns[columns]
        first, last = (stored.min(), stored.max() + 1) if len(stored) else (0, 0)
        values, pieces = np.empty((len(wanted), len(stored))), wanted // ROWS_AT_ONCE
        is_run = np.array_equal(stored, np.arange(first, last))
        with self._path.open("rb", buffering=0) as file:
            for piece in np.unique(pieces):
                start = piece * ROWS_AT_ONCE
                height = min(ROWS_AT_ONCE, self._n_rows - start)
                file.seek((start * self._n_stored + first * height) * self._dtype.itemsize)
                block = np.empty((last - first, height), dtype=self._dtype)
                if file.readinto(block.data) != block.nbytes:
                    raise OSError(f"The cache {self._path} was changed during the fit.")
                block, own = (
                    block if is_run else block[stored - first],
                    np.flatnonzero(pieces == piece),
                )
                if np.array_equal(wanted[own], start + np.arange(height)) and np.ptp(own) < height:
                    values[own[0] : own[-1] + 1] = block.T
                else:
                    values[own] = block.T[wanted[own] - start]
        values[:, self._is_blank[stored]] = np.nan
        return values

    def __iter__(self) -> Iterator[np.ndarray]:
        for rows in row_slices(self._n_rows):
            yield from self[rows]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return self[:]

    def __getstate__(self) -> dict[str, object]:
        # A worker's copy must not remove the file.
        return vars(self) | {"_folder": None}


Rows: TypeAlias = np.ndarray | DiskMaps


def row_slices(n_rows: int) -> list[slice]:
    return [slice(first, first + ROWS_AT_ONCE) for first in range(0, n_rows, ROWS_AT_ONCE)]


def column_slices(shape: tuple[int, ...], widest: int = 4096) -> list[slice]:
    width = int(np.clip(_VALUES_AT_ONCE // shape[0], 64, widest))
    return [slice(first, first + width) for first in range(0, shape[1], width)]
