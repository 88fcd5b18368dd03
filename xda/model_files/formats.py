"""Editing the files that the netCDF library cannot write: plain HDF5, and plug-ins' formats.

Each gives variables that offer what `Stored` uses of a netCDF variable.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda import plugins
from xda.files import first_bytes, is_netcdf, open_labelled
from xda.files.mitgcm import binary_pair
from xda.messages import listing
from xda.model_files.profiles.plain_hdf5 import dimensions_of, halo_of
from xda.model_files.profiles.schema import PlainHdf5


def state_writer_of(path: Path) -> Any:
    """The plug-in that writes copies of a file, or None."""
    writers = plugins.load_all(plugins.STATE_WRITERS, "can_write", "write")
    if len(able := [name for name, writer in writers.items() if writer.can_write(path)]) > 1:
        raise ValueError(f"The plug-ins {listing(able)} all write {path}. Uninstall all but one.")
    return writers[able[0]] if able else None


def can_copy(files: list[Path]) -> bool:
    """Whether all files can be copied with new values: netCDF, MITgcm's, or a plug-in's."""
    return all(
        is_netcdf(first_bytes(path)) or binary_pair(path) or state_writer_of(path) is not None
        for path in files
    )


class ArrayVariable:
    """The decoded values of a variable, in memory."""

    def __init__(self, name: str, variable: xr.Variable) -> None:
        self.name, self.dimensions, self.values = name, variable.dims, variable.values.copy()
        self.dtype, self.shape = variable.dtype, variable.shape

    def ncattrs(self) -> list[str]:
        """No attributes, since the values are already decoded."""
        return []

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self.values[index])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self.values[index] = values


@contextlib.contextmanager
def plugin_variables(
    source: Path, target: Path, group: str | None
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield a file's variables, as they are and to edit. Its plug-in then writes the changes."""
    with open_labelled(source, **({"group": group} if group else {})) as data:
        floats = data[[name for name, v in data.data_vars.items() if v.dtype.kind == "f"]].load()
    old, new = (
        {str(n): ArrayVariable(str(n), floats.variables[n]) for n in floats.data_vars} for _ in "12"
    )
    yield old, new
    changed = [n for n in new if not np.array_equal(new[n].values, old[n].values, equal_nan=True)]
    target.parent.mkdir(parents=True, exist_ok=True)
    writer = state_writer_of(source)
    writer.write(source, target, floats[changed].copy(data={n: new[n].values for n in changed}))
    if not target.exists():
        raise OSError(f"The plug-in {type(writer).__name__} wrote no copy of {source}. Mend it.")


class PlainHdf5Variable:
    """An array of a plain HDF5 file, within its ghost cells."""

    def __init__(self, name: str, array: Any, dimensions: tuple[str, ...], bare: PlainHdf5) -> None:
        self.name, self.dimensions, self.dtype, self._array = name, dimensions, array.dtype, array
        self._halos = [halo_of(dim, bare) for dim in dimensions]
        self.shape = tuple(n - 2 * halo for n, halo in zip(array.shape, self._halos, strict=True))
        self._periodic: list[int] | None = None

    def ncattrs(self) -> list[str]:
        """No attributes, since a profile supplies the labels."""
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
        """Have the ghost cells that repeated the other end of an axis go on doing so."""
        for axis in self._periodic or ():
            for ghosts, cells in self._seams(axis):
                self._array[ghosts] = self._array[cells]


@contextlib.contextmanager
def plain_hdf5_variables(
    path: Path, mode: str, group: str | None, bare: PlainHdf5
) -> Iterator[dict[str, PlainHdf5Variable]]:
    """Open a plain HDF5 file, and yield the arrays that a profile names."""
    import h5py

    with h5py.File(path, mode) as file:
        arrays = file[group or bare.group or "/"]
        named = {name: dimensions_of(name, bare) for name in arrays}
        found = {
            n: PlainHdf5Variable(n, arrays[n], dims, bare) for n, dims in named.items() if dims
        }
        yield found
        for variable in found.values():
            variable.fill_ghosts()
