"""Editing a plain HDF5 file, which the netCDF library can read but not write."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from xda.model_files.profiles.plain_hdf5 import dimensions_of, halo_of
from xda.model_files.profiles.schema import PlainHdf5


class PlainHdf5Variable:
    """An array within its ghost cells, which offers what `Stored` uses of a netCDF variable."""

    def __init__(self, name: str, array: Any, dimensions: tuple[str, ...], bare: PlainHdf5) -> None:
        self.name, self.dimensions, self.dtype, self._array = name, dimensions, array.dtype, array
        self._halos = [halo_of(dim, bare) for dim in dimensions]
        self.shape = tuple(n - 2 * halo for n, halo in zip(array.shape, self._halos, strict=True))
        self._periodic: list[int] | None = None

    def ncattrs(self) -> list[str]:
        """It is taken to have no attributes."""
        return []

    def _within(self, index: Any) -> tuple[slice, ...]:
        parts = [slice(None)] * len(self.shape) if index is ... else index
        ends = (part.indices(size)[:2] for part, size in zip(parts, self.shape, strict=True))
        return tuple(slice(a + n, b + n) for (a, b), n in zip(ends, self._halos, strict=True))

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._array[self._within(index)])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        if self._periodic is None:
            self._periodic = [axis for axis, n in enumerate(self._halos) if n and self._wraps(axis)]
        self._array[self._within(index)] = values

    def _seams(self, axis: int) -> list[tuple[tuple[slice, ...], ...]]:
        """The ghost cells at each end of an axis, each with those that they would repeat."""
        n, size, before = self._halos[axis], self.shape[axis], [slice(None)] * axis
        starts = (0, size), (size + n, n)
        return [tuple((*before, slice(first, first + n)) for first in pair) for pair in starts]

    def _wraps(self, axis: int) -> bool:
        pairs = [(self._array[ghosts], self._array[cells]) for ghosts, cells in self._seams(axis)]
        return all(np.array_equal(*pair) for pair in pairs) and any(p[0].any() for p in pairs)

    def fill_ghosts(self) -> None:
        """Those that repeated the other end go on doing so."""
        for axis in self._periodic or ():
            for ghosts, cells in self._seams(axis):
                self._array[ghosts] = self._array[cells]


@contextlib.contextmanager
def plain_hdf5_variables(
    path: Path, mode: str, group: str | None, bare: PlainHdf5
) -> Iterator[dict[str, PlainHdf5Variable]]:
    """The arrays that a profile names."""
    try:
        import h5py
    except ImportError:
        raise ImportError(f"{path} is plain HDF5, which needs h5py: pip install h5py.") from None
    with h5py.File(path, mode) as file:
        arrays = file[group or bare.group or "/"]
        named = {name: dimensions_of(name, bare) for name in arrays}
        found = {
            n: PlainHdf5Variable(n, arrays[n], dims, bare) for n, dims in named.items() if dims
        }
        yield found
        for variable in found.values():
            variable.fill_ghosts()
