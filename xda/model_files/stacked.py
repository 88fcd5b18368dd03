"""One variable of all members' files, as an array that can be read in any chunks."""

import uuid
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.files import first_bytes, is_netcdf, with_gaps
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import HORIZONTAL, looks_horizontal
from xda.model_files.members import Member

#: xarray keeps 128 files open, and the members' must all stay among those.
_MOST_FILES = 120
_FILTERS = ("zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32")
#: The opened variables, by the names of their dask arrays, which change with any operation on the
#: values.
_OPENED: weakref.WeakValueDictionary[str, "Stacked"] = weakref.WeakValueDictionary()


class Stacked:
    """An array (member, ...) whose slices are read from each member straight to their place."""

    def __init__(self, name: Hashable, members: Sequence[Member]) -> None:
        like = members[0].data.variables[name]
        self._name, self.is_patchable = name, is_patchable(members, name)
        self._parts = [
            member.data.variables[name].to_base_variable().transpose(*like.dims)
            for member in members
        ]
        self.shape, self.ndim = (len(members), *like.shape), like.ndim + 1
        self.dtype = like.dtype.newbyteorder("=")

    @staticmethod
    def suits(name: Hashable, members: Sequence[Member], dim: Hashable) -> bool:
        """Whether each member has the variable once, in the same floating-point type."""
        like = members[0].data.variables[name]
        alike = all(member.data.variables[name].dtype == like.dtype for member in members)
        return alike and like.dtype.kind == "f" and dim not in like.dims

    @staticmethod
    def behind(array: object) -> "Stacked | None":
        """The files of a dask array that `in_chunks` gave, unless it has been changed since."""
        return _OPENED.get(getattr(array, "name", ""))

    def in_chunks(self, chunks: Any) -> Any:
        """The variable of all members as a dask array with these `chunks`."""
        import dask.array as da

        _OPENED[name := opened_name(self._name)] = self
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, chunks, name=name, fancy=False, meta=meta)

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        def read(part: xr.Variable) -> np.ndarray:
            return with_gaps(part[key[1:]].load()).values.astype(self.dtype, copy=False)

        if not isinstance(key[0], slice):
            return read(self._parts[key[0]])
        if len(parts := self._parts[key[0]]) == 1:
            return read(parts[0])[None]
        values = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        for number, part in enumerate(parts):
            values[number] = read(part)
        return values


def opened_name(name: Hashable) -> str:
    """A new name for the dask array of a variable that xda opens."""
    return f"xda-open-{name}-{uuid.uuid4().hex}"


def is_from_opened_files(array: Any) -> bool:
    """Whether a dask array is computed from files that xda opened."""
    return any("xda-open-" in str(layer) for layer in array.dask.layers)


def is_patchable(members: Sequence[Member], name: Hashable) -> bool:
    """Whether any part of a variable is cheap to read or write in all members' files at once.

    That takes netCDF files, few enough to stay open, in which the variable is not compressed.
    """
    files = [path for member in members for path in member.files]
    encodings = (member.data.variables[name].encoding for member in members)
    filtered = any(encoding.get(key) for encoding in encodings for key in _FILTERS)
    return len(files) <= _MOST_FILES and not filtered and is_netcdf(first_bytes(files[0]))


def ground_dims(geometry: Geometry) -> set[Hashable]:
    """The dimensions that seem to be horizontal, even before a profile has labelled them."""
    data = geometry.data
    placed = (v for n, v in data.variables.items() if geometry.roles.get(n) in HORIZONTAL)
    return {dim for v in placed for dim in v.dims} | set(filter(looks_horizontal, data.dims))
