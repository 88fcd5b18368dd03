"""The header of a netCDF-3 file, which tells where its values are. The library does not.

Those offsets cannot be worked out from the sizes, since writers may leave room between parts.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

#: The type of a value, by the number that a header gives it.
_TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1)
)
_TEXT, _LIST_OF_ATTRIBUTES = 2, 12


def require_whole(path: Path) -> None:
    """Refuse a netCDF-3 file that ends early, for which the library would give zeros."""
    size = path.stat().st_size
    try:
        needed = ClassicHeader(path).end_of_data
    except (EOFError, LookupError):
        raise ValueError(
            f"{path} is cut short or damaged within its header. Fetch or write it again."
        ) from None
    if size < needed:
        raise ValueError(
            f"{path} is cut short: its header describes {needed:,} bytes, but it holds {size:,}. "
            "Fetch or write it again."
        )


class ClassicVariable(NamedTuple):
    """A variable whose values start at the byte `begin`, which the header holds at `noted_at`.

    If it `has_records`, its first axis is the unlimited one, and `shape` has only the others.
    """

    dtype: np.dtype
    shape: tuple[int, ...]
    has_records: bool
    begin: int
    noted_at: int

    @property
    def nbytes(self) -> int:
        """The size of the variable, or of one of its records."""
        return self.dtype.itemsize * math.prod(self.shape)


class _Attribute(NamedTuple):
    """An attribute's type, and where its entry and its values are in the header."""

    kind: int
    entry: slice
    values: slice


class ClassicHeader:
    """The layout of a netCDF-3 file. A damaged header raises EOFError or LookupError.

    Attributes
    ----------
    records
        How many there are. A file that is being streamed does not say, and counts as having none.
    length
        The header's own size in bytes.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._size = path, path.stat().st_size
        with path.open("rb") as file:
            version = file.read(4)[3]
            self._count_bytes, self._offset_bytes = (4, 8)[version == 5], (8, 4)[version == 1]
            self.records = self._number(file) % (256**self._count_bytes - 1)
            lengths = [(self._name(file), self._number(file))[1] for _ in self._entries(file)]
            self._attributes_at, self._attributes = file.tell(), self._read_attributes(file)
            self._attributes_end = file.tell()
            self.variables = {
                self._name(file): self._variable(file, lengths) for _ in self._entries(file)
            }
            self.length = file.tell()

    def _number(self, file: BinaryIO, width: int = 0) -> int:
        raw = file.read(width := width or self._count_bytes)
        if len(raw) < width:
            raise EOFError
        return int.from_bytes(raw)

    def _skip_values(self, file: BinaryIO, item_size: int) -> slice:
        if (length := self._number(file) * item_size) > self._size:
            raise EOFError
        start = file.seek(_padded(length), 1) - _padded(length)
        return slice(start, start + length)

    def _name(self, file: BinaryIO) -> str:
        if (length := self._number(file)) > self._size:
            raise EOFError
        return file.read(_padded(length))[:length].decode(errors="replace")

    def _entries(self, file: BinaryIO) -> range:
        self._number(file, 4)  # the list's tag
        return range(self._number(file))

    def _read_attributes(self, file: BinaryIO) -> list[tuple[str, _Attribute]]:
        found = []
        for _ in self._entries(file):
            start, name, kind = file.tell(), self._name(file), self._number(file, 4)
            values = self._skip_values(file, np.dtype(_TYPES[kind]).itemsize)
            found.append((name, _Attribute(kind, slice(start, file.tell()), values)))
        return found

    def _variable(self, file: BinaryIO, lengths: list[int]) -> ClassicVariable:
        shape = [lengths[self._number(file)] for _ in range(self._number(file))]
        self._read_attributes(file)
        dtype = np.dtype(_TYPES[self._number(file, 4)])
        self._number(file)  # the size again, which overflows for a large variable
        noted_at, begin = file.tell(), self._number(file, self._offset_bytes)
        return ClassicVariable(dtype, tuple(filter(None, shape)), 0 in shape, begin, noted_at)

    @property
    def record_bytes(self) -> int:
        """The distance from one record of a variable to its next."""
        sizes = [variable.nbytes for variable in self.variables.values() if variable.has_records]
        return sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))

    @property
    def end_of_data(self) -> int:
        """The offset just past the last value."""
        last = (self.records - 1) * self.record_bytes
        filled = (v for v in self.variables.values() if self.records or not v.has_records)
        return max((v.begin + last * v.has_records + v.nbytes for v in filled), default=0)

    def with_text(self, name: str, edit: Callable[[str], str]) -> bytes | None:
        """The header with a global attribute edited, for a copy whose other bytes follow it.

        The library would make room by moving all values. None means that only it can do the edit.
        """
        with self._path.open("rb") as file:
            header = bytearray(file.read(self.length))
        end, old = self._attributes_end, dict(self._attributes).get(name)
        if old is not None and old.kind != _TEXT:
            return None
        text = b"" if old is None else bytes(header[old.values]).replace(b"\0", b"")
        new = edit(text.decode(errors="surrogateescape")).encode(errors="surrogateescape")
        entry = self._counted(name.encode()) + _TEXT.to_bytes(4) + self._counted(new)
        place, width = slice(end, end) if old is None else old.entry, self._offset_bytes
        for variable in self.variables.values():
            if (begin := variable.begin + len(entry) - (place.stop - place.start)) >> 8 * width - 1:
                return None
            header[variable.noted_at : variable.noted_at + width] = begin.to_bytes(width)
        header[place] = entry
        count = (len(self._attributes) + (old is None)).to_bytes(self._count_bytes)
        start = self._attributes_at
        header[start : start + 4 + len(count)] = _LIST_OF_ATTRIBUTES.to_bytes(4) + count
        return bytes(header)

    def _counted(self, text: bytes) -> bytes:
        return len(text).to_bytes(self._count_bytes) + text.ljust(_padded(len(text)), b"\0")


def _padded(size: int) -> int:
    return -(-size // 4) * 4
