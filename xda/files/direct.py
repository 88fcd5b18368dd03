"""Reading and writing a netCDF file's uncompressed values at the places of their bytes.

A band of the grid is thousands of short stretches of each member's file. Through the netCDF
library each costs several times its bytes, and only one thread at a time may ask for one.
"""

import contextlib
import ctypes
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np

from xda.files import first_bytes, is_netcdf
from xda.files.classic import ClassicHeader
from xda.netcdf import HDF5_MAGIC, NETCDF_LOCK

Shape = tuple[int, ...]
Stamp = tuple[int, int, int]
#: A box of an array, with a slice of adjacent elements for each axis.
Box = tuple[slice, ...]


class FileChanged(OSError):
    """A file is no longer the one whose layout was read."""


def stamp_of(file: Path | int) -> Stamp:
    """What tells a file from another in its place, and from itself after a change."""
    status = os.stat(file)  # noqa: PTH116  (it may be a descriptor)
    return status.st_ino, status.st_size, status.st_mtime_ns


class _Stretches(NamedTuple):
    """Equally long stretches of a file, which together make an array of some `shape`.

    Each starts `within` its one of the `chunks`, counted in elements. The part `kept` of that array
    is the part `place` of the box that was asked for. The rest pads a chunk at the edge.
    """

    chunks: np.ndarray
    within: np.ndarray
    shape: Shape
    kept: tuple[slice | EllipsisType, ...]
    place: tuple[slice | EllipsisType, ...]


@lru_cache(maxsize=256)
def _stretches(shape: Shape, chunk: Shape, box: tuple[range, ...]) -> list[_Stretches]:
    """Where a box lies among the chunks of an array. All members share the answer."""
    if not shape:
        return [_Stretches(np.zeros(1, int), np.zeros(1, int), (), (...,), (...,))]
    cut = max((axis for axis, part in enumerate(box) if len(part) < shape[axis]), default=0)
    counts = [-(-size // length) for size, length in zip(shape, chunk, strict=True)]
    # Each element of the axes before the last one that is cut begins a stretch.
    outer = [np.divmod(own, chunk[axis]) for axis, own in enumerate(np.ix_(*box[:cut]))]
    met = (range(p[0] // n, p[-1] // n + 1) for p, n in zip(box[cut:], chunk[cut:], strict=True))
    found = []
    for numbers in itertools.product(*met):
        ends = [
            (max(part.start, number * length), min(part.stop, (number + 1) * length))
            for part, number, length in zip(box[cut:], numbers, chunk[cut:], strict=True)
        ]
        first = [start % length for (start, _), length in zip(ends, chunk[cut:], strict=True)]
        chunks = np.ravel_multi_index((*(own[0] for own in outer), *numbers), counts)
        within = np.ravel_multi_index((*(own[1] for own in outer), *first), chunk)
        sizes = (*map(len, box[:cut]), *(stop - start for start, stop in ends))
        kept = tuple(slice(0, size) for size in sizes)
        pairs = zip(ends, box[cut:], strict=True)
        place = (*kept[:cut], *(slice(a - part.start, b - part.start) for (a, b), part in pairs))
        padded = (*sizes[: cut + 1], *chunk[cut + 1 :])
        found.append(_Stretches(np.ravel(chunks), np.ravel(within), padded, kept, place))
    return found


@dataclass(frozen=True, eq=False)
class DirectArray:
    """A variable of the file at `path`, in chunks of the shape `chunk` that begin at `offsets`.

    A contiguous variable is one chunk, and each record of a netCDF-3 variable is one.
    """

    path: Path
    stamp: Stamp
    dtype: np.dtype
    shape: Shape
    chunk: Shape
    offsets: np.ndarray

    def _located(self, box: Box) -> Iterator[tuple[_Stretches, np.ndarray]]:
        ranges = tuple(range(size)[part] for part, size in zip(box, self.shape, strict=True))
        for found in _stretches(self.shape, self.chunk, ranges) if all(ranges) else ():
            yield found, self.offsets.take(found.chunks) + found.within * self.dtype.itemsize

    def stretch_bytes(self, sizes: Shape) -> int:
        """The length of the stretches of the file that hold a box with these `sizes`."""
        cut = max((axis for axis, n in enumerate(sizes) if n < self.shape[axis]), default=0)
        along = min(sizes[cut], self.chunk[cut]) if sizes else 1
        return along * math.prod(self.chunk[cut + 1 :]) * self.dtype.itemsize

    @contextlib.contextmanager
    def _opened(self) -> Iterator[int]:
        with _descriptor(self.path, os.O_RDONLY) as descriptor:
            self.require_unchanged(descriptor)
            yield descriptor

    def require_unchanged(self, descriptor: int | None = None) -> None:
        """Refuse a file whose values may no longer be at the `offsets`."""
        if stamp_of(self.path if descriptor is None else descriptor) != self.stamp:
            raise FileChanged(f"{self.path} has changed since it was opened. Open it again.")

    def read_into(self, box: Box, out: np.ndarray) -> None:
        """Fill `out` with the stored values of a box."""
        with self._opened() as descriptor:
            for found, offsets in self._located(box):
                part = out[found.place]
                if self._is_as_stored(part, found):
                    _transfer(os.preadv, descriptor, part, offsets)
                else:
                    stored = np.empty(found.shape, self.dtype)
                    _transfer(os.preadv, descriptor, stored, offsets)
                    part[...] = stored[found.kept]

    def __getitem__(self, box: Box) -> np.ndarray:
        sizes = [len(range(size)[part]) for part, size in zip(box, self.shape, strict=True)]
        self.read_into(box, values := np.empty(sizes, self.dtype.newbyteorder("=")))
        return values

    def write(self, box: Box, values: np.ndarray, copy: Path, shift: int) -> None:
        """Write a box into a `copy` of the file, in which all values lie `shift` bytes later."""
        with _descriptor(copy, os.O_WRONLY) as descriptor:
            for found, offsets in self._located(box):
                if not self._is_as_stored(stored := values[found.place], found):
                    part, stored = stored, np.empty(found.shape, self.dtype)
                    if part.shape != found.shape:
                        with self._opened() as source:
                            _transfer(os.preadv, source, stored, offsets)
                    stored[found.kept] = part
                _transfer(os.pwritev, descriptor, stored, offsets + shift)

    def _is_as_stored(self, part: np.ndarray, found: _Stretches) -> bool:
        return part.shape == found.shape and part.dtype == self.dtype and part.flags.c_contiguous

    @property
    def extents(self) -> list[range]:
        """The bytes of the chunks that hold nothing but values: all that are not padded."""
        whole = tuple(slice(size // n) for size, n in zip(self.shape, self.chunk, strict=True))
        size = math.prod(self.chunk) * self.dtype.itemsize
        return [range(start, start + size) for start in np.ravel(self.offsets[whole]).tolist()]


@contextlib.contextmanager
def _descriptor(path: Path, flags: int) -> Iterator[int]:
    """Open a file for a moment, so that any number of members can be read."""
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _transfer(
    call: Callable[..., int], descriptor: int, values: np.ndarray, offsets: np.ndarray
) -> None:
    """Read or write contiguous `values`, in equal parts, at the `offsets` of a file."""
    parts = values.reshape(len(offsets), -1).view(np.uint8)
    for part, offset in zip(parts, offsets.tolist(), strict=True):
        while (done := call(descriptor, [part], offset)) < len(part):
            if not done:
                raise OSError("A member's file is cut short. Fetch or write it again.")
            part, offset = part[done:], offset + done


def direct_arrays(path: Path, group: str | None, stamp: Stamp) -> dict[str, DirectArray]:
    """The floating-point variables that are stored in full and uncompressed, by their names.

    Nothing is read or written unless the file still has this `stamp`.
    """
    if not (hasattr(os, "preadv") and path.is_file() and stamp_of(path) == stamp):
        return {}
    if not is_netcdf(start := first_bytes(path)):
        return {}
    found = _hdf5_layouts(path, group) if start.startswith(HDF5_MAGIC) else _classic_layouts(path)
    return {
        name: DirectArray(path, stamp, dtype, shape, chunk, offsets)
        for name, (dtype, shape, chunk, offsets) in found
        if dtype.kind == "f" and all(shape)
    }


_Layouts = Iterator[tuple[str, tuple[np.dtype, Shape, Shape, np.ndarray]]]


def _classic_layouts(path: Path) -> _Layouts:
    header = ClassicHeader(path)
    for name, (dtype, shape, has_records, begin, _) in header.variables.items():
        offsets, chunk = np.full([1] * len(shape), begin), shape
        if has_records:
            offsets = np.add.outer(header.record_bytes * np.arange(header.records), offsets)
            shape, chunk = (header.records, *shape), (1, *shape)
        yield name, (dtype, shape, chunk, offsets)


def _hdf5_layouts(path: Path, group: str | None) -> _Layouts:
    import h5py

    # Given Python's file, h5py takes no lock on it. It may share its HDF5 with the netCDF library.
    with NETCDF_LOCK, path.open("rb") as raw, h5py.File(raw, "r") as file:
        arrays = file[group or "/"]
        for name in arrays:
            # Any other link may lead to another file.
            if isinstance(arrays.get(name, getlink=True), h5py.HardLink):
                array = arrays[name]
                if (
                    isinstance(array, h5py.Dataset)
                    and (offsets := _chunk_offsets(array)) is not None
                ):
                    yield name, (array.dtype, array.shape, array.chunks or array.shape, offsets)


def _chunk_offsets(array: Any) -> np.ndarray | None:
    """Where each chunk of an HDF5 array begins, or None if any is filtered or was never written."""
    if array.dtype.kind != "f" or array.shape is None or array.id.get_create_plist().get_nfilters():
        return None
    if (chunk := array.chunks) is None:
        offset = array.id.get_offset()
        return None if offset is None else np.full([1] * array.ndim, offset)
    if not hasattr(array.id, "chunk_iter"):  # as with HDF5 before 1.12.3
        return None
    written: list[Any] = []
    array.id.chunk_iter(written.append)
    offsets = np.full([-(-size // n) for size, n in zip(array.shape, chunk, strict=True)], -1)
    if not written or len(written) != offsets.size:
        return None
    numbers = np.array([one.chunk_offset for one in written]) // chunk
    offsets[tuple(numbers.T)] = [one.byte_offset for one in written]
    return offsets


def copy_around(
    source: Path, target: Path, holes: Iterable[range], header: bytes = b"", replaced: int = 0
) -> None:
    """Copy a file but for some `holes`, and with a `header` in place of its first bytes."""
    size, start = source.stat().st_size, replaced
    target.parent.mkdir(parents=True, exist_ok=True)
    with source.open("rb") as old, target.open("wb") as new:
        new.write(header)
        for hole in [*sorted(holes, key=lambda hole: hole.start), range(size, size)]:
            old.seek(start)
            new.seek(start + len(header) - replaced)
            for first in range(start, hole.start, 2**20):
                new.write(old.read(min(2**20, hole.start - first)))
            start = hole.stop
        new.truncate(length := size + len(header) - replaced)
        _reserve(new.fileno(), length)


def _reserve(descriptor: int, length: int) -> None:
    """Have a file's holes allotted in one piece, where Linux and the file system can do so.

    `os.posix_fallocate` would elsewhere write to every block.
    """
    if sys.platform == "linux" and (call := getattr(ctypes.CDLL(None), "fallocate64", None)):
        call(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(length))
