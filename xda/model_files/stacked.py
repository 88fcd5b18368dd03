"""Reading a variable of all members at once: whole, or by bands of the grid's rows.

An analysis needs all members of a column. Bands give it those with no spill.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda.files import with_gaps
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import HORIZONTAL, find_member_dim, looks_horizontal
from xda.memory import chunk_bytes, free_memory
from xda.model_files.members import Member
from xda.threads import run_each

#: The height of a band, for each dimension that is cut.
Bands = Mapping[Hashable, int]
#: Shorter stretches of a file are read and written more slowly than a spill is.
_LEAST_RUN = 2**12
#: xarray keeps 128 files open, and the members' must all stay among those.
_MOST_FILES = 120
_FILTERS = ("zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32")


class Stacked:
    """An array (member, ...) whose slices are read from each member straight to their place."""

    def __init__(self, name: Hashable, members: Sequence[xr.Dataset], threads: int = 1) -> None:
        like, self._threads = members[0].variables[name], threads
        self._parts = [m.variables[name].to_base_variable().transpose(*like.dims) for m in members]
        self._is_field = name in members[0].data_vars
        self.shape, self.ndim = (len(members), *like.shape), like.ndim + 1
        self.dtype = like.dtype.newbyteorder("=")

    @staticmethod
    def suits(name: Hashable, members: Sequence[xr.Dataset], dim: Hashable) -> bool:
        """Whether each member has the variable once, in the same floating-point type."""
        like = members[0].variables[name]
        alike = all(member.variables[name].dtype == like.dtype for member in members)
        return alike and like.dtype.kind == "f" and dim not in like.dims

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        if isinstance(key[0], int):
            return self._read(self._parts[key[0]], key[1:])
        parts = self._parts[key[0]]
        values = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)

        def place(number: int) -> None:
            values[number] = self._read(parts[number], key[1:])

        run_each(place, range(len(parts)), self._threads if values.nbytes > 2**24 else 1)
        return values

    def _read(self, part: xr.Variable, key: tuple[int | slice, ...]) -> np.ndarray:
        own = part[key].load()
        return (with_gaps(own) if self._is_field else own).values


def ground_dims(geometry: Geometry) -> set[Hashable]:
    """The dimensions that seem to be horizontal, before any profile has labelled them."""
    data = geometry.data
    placed = (v for n, v in data.variables.items() if geometry.roles.get(n) in HORIZONTAL)
    return {dim for v in placed for dim in v.dims} | set(filter(looks_horizontal, data.dims))


def is_filtered(variable: xr.Variable) -> bool:
    """Whether a part of it can be read or written only with the rest of its chunk."""
    return any(variable.encoding.get(key) for key in _FILTERS)


def choose_bands(members: Sequence[Member]) -> Bands | None:
    """Bands that are as large as a tile, if that is the cheaper way to read netCDF members.

    A band is short stretches of many files. So those must not be compressed, and the system must
    have room to cache them and their copies.
    """
    states = [member.data for member in members]
    first, size = states[0], sum(state.nbytes for state in states)
    few = 1 < len(members) <= sum(len(member.files) for member in members) <= _MOST_FILES
    if not few or find_member_dim(first) is not None or 2 * size > free_memory():
        return None
    ground, along = ground_dims(Geometry(first)), dict[Hashable, list[xr.Variable]]()
    for variable in first.data_vars.variables.values():
        if cut := [dim for dim in variable.dims if dim in ground]:
            along.setdefault(cut[0], []).append(variable)
    if not along or any(is_filtered(v) for s in states for v in s.data_vars.variables.values()):
        return None
    bands = {}
    for dim, variables in along.items():
        row = len(members) * sum(variable.nbytes for variable in variables) / first.sizes[dim]
        height = int(chunk_bytes() / 2 / max(row, 1))
        # The kernel takes columns in patches that are four rows high.
        bands[dim] = height = min(height // 4 * 4 or height, first.sizes[dim])
        largest = max(variables, key=lambda variable: variable.nbytes)
        run = (
            height * largest.dtype.itemsize * np.prod(largest.shape[largest.dims.index(dim) + 1 :])
        )
        if run < _LEAST_RUN and height < first.sizes[dim]:
            return None
    return bands


def banded(name: Hashable, members: Sequence[xr.Dataset], bands: Bands) -> object | None:
    """The variable as a dask array (member, ...), or None if it has no dimension to cut."""
    import dask.array as da

    dims = members[0].variables[name].dims
    if (cut := next((dim for dim in dims if dim in bands), None)) is None:
        return None
    stacked, chunks = Stacked(name, members), [bands[cut] if d == cut else -1 for d in dims]
    meta = np.empty((0,) * stacked.ndim, stacked.dtype)
    return da.from_array(stacked, (-1, *chunks), name=False, fancy=False, meta=meta)
