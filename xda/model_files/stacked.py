"""One variable of all members' files, as an array that can be read in any chunks."""

import contextlib
import math
import uuid
import weakref
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.files import with_gaps
from xda.files.direct import Box, FileChanged
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import HORIZONTAL, looks_horizontal
from xda.memory import Buffers
from xda.model_files.direct import DirectField
from xda.model_files.members import Member
from xda.model_files.profiles.times import Present

#: The library is the faster reader only of a box in many stretches, of few bytes each.
_FEW, _LONG = 256, 1024
#: The opened variables, by the names of their dask arrays, which change with any operation on the
#: values.
_OPENED: weakref.WeakValueDictionary[str, "Stacked"] = weakref.WeakValueDictionary()


class Stacked:
    """An array (member, ...) whose slices are read from each member straight to their place."""

    def __init__(
        self, name: Hashable, members: Sequence[Member], indices: Sequence[Present]
    ) -> None:
        """Stack a variable of `members`, whose files hold it at their one of `indices`."""
        like = members[0].data.variables[name]
        self._name, self._dims, self._indices = name, like.dims, indices
        self._finders = [member.direct for member in members]
        self._parts = [
            member.data.variables[name].to_base_variable().transpose(*like.dims)
            for member in members
        ]
        self.shape, self.ndim = (len(members), *like.shape), like.ndim + 1
        self.dtype, self.nbytes = like.dtype.newbyteorder("="), len(members) * like.nbytes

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

    def __getstate__(self) -> dict[str, object]:
        """Workers read through the library, and so need not be sent every variable's files."""
        return self.__dict__ | {"_finders": [], "_direct": []}

    @cached_property
    def _direct(self) -> list[tuple[DirectField, Present]]:
        """Each member's variable in its files, or none unless all can be read directly."""
        found = []
        for finder, index in zip(self._finders, self._indices, strict=True):
            if not (fields := finder.of(self._name)):
                return []
            sizes = [
                (dim, 1 if dim in index else size)
                for dim, size in fields[0].described.sizes.items()
                if not isinstance(index.get(dim), int)
            ]
            if sizes != list(zip(self._dims, self.shape[1:], strict=True)):
                return []
            found.append((fields[0], index))
        return found

    def stretch_bytes(self, bands: Mapping[Hashable, int]) -> int:
        """The length of the stretches of a file that hold a band of some height.

        It is zero if the values must be read through the library.
        """
        block = {dim: bands.get(dim, n) for dim, n in zip(self._dims, self.shape[1:], strict=True)}
        return self._direct[0][0].stretch_bytes(block) if self._direct else 0

    def read_band(self, buffers: Buffers, box: Box) -> np.ndarray:
        """A block of all members, in one of the `buffers`, which the caller may overwrite."""
        values = buffers.empty([part.stop - part.start for part in box], self.dtype)
        if not self._read_directly(box, values):
            values[...] = self[box]
        return values

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        if (box := self._direct_box(key)) is not None:
            values = np.empty([part.stop - part.start for part in box], self.dtype)
            if self._read_directly(box, values):
                return values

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

    def _direct_box(self, key: tuple[int | slice, ...]) -> Box | None:
        """The `key` as a box, if the files' layouts are known and it has few or long stretches."""
        if not vars(self).get("_direct") or not all(isinstance(part, slice) for part in key):
            return None
        parts = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        ranges = [part for part in parts if isinstance(part, range) and part.step == 1 and part]
        if len(ranges) < self.ndim:
            return None
        sizes = dict(zip(self._dims, map(len, ranges[1:]), strict=True))
        stretch, size = self.stretch_bytes(sizes), math.prod(sizes.values()) * self.dtype.itemsize
        is_cheap = stretch >= _LONG or size <= _FEW * stretch
        return tuple(slice(part.start, part.stop) for part in ranges) if is_cheap else None

    def _read_directly(self, box: Box, values: np.ndarray) -> bool:
        """Fill `values` without the library, and say whether that could be done."""
        wanted = dict(zip(self._dims, box[1:], strict=True))
        # Files that were replaced since they were opened may still be open in the library.
        with contextlib.suppress(FileChanged, FileNotFoundError):
            for number, (field, index) in enumerate(self._direct[box[0]]):
                own = [_within(index.get(dim), wanted.get(dim)) for dim in field.described.dims]
                out = values[number, ...].reshape([part.stop - part.start for part in own])
                field.read_into(tuple(own), out)
            return bool(self._direct)
        return False


def _within(present: int | slice | None, wanted: slice | None) -> slice:
    """Where a file has the `wanted` part of an axis, of which the ensemble has the `present`."""
    first = present.start if isinstance(present, slice) else present or 0
    wanted = wanted or slice(0, 1)
    return slice(first + wanted.start, first + wanted.stop)


def opened_name(name: Hashable) -> str:
    """A new name for the dask array of a variable that xda opens."""
    return f"xda-open-{name}-{uuid.uuid4().hex}"


def is_from_opened_files(array: Any) -> bool:
    """Whether a dask array is computed from files that xda opened."""
    return any("xda-open-" in str(layer) for layer in array.dask.layers)


def ground_dims(geometry: Geometry) -> set[Hashable]:
    """The dimensions that seem to be horizontal, even before a profile has labelled them."""
    data = geometry.data
    placed = (v for n, v in data.variables.items() if geometry.roles.get(n) in HORIZONTAL)
    return {dim for v in placed for dim in v.dims} | set(filter(looks_horizontal, data.dims))
