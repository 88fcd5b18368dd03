"""Reading an obs_seq in Fortran's unformatted records, of either byte order and precision."""

import struct
from typing import NoReturn

import numpy as np

from xda.observing.readers.dart.sequence import LOCATIONS, Sequence
from xda.observing.readers.text.header import require_few_columns

_LINKS, _INTEGER, _TIME = 12, 4, 8


def is_binary(raw: bytes) -> bool:
    """Whether a file begins with the first record of a binary obs_seq."""
    return raw[4:16] == b"obs_sequence" and raw[:4] in (b"\x0c\0\0\0", b"\0\0\0\x0c")


class _FortranFile:
    """A Fortran unformatted file, whose records have their length before and after them."""

    def __init__(self, name: str, raw: bytes) -> None:
        self.name, self.raw, self.at = name, raw, 0
        self.order = "<" if raw[0] else ">"
        self._length = struct.Struct(f"{self.order}I").unpack_from

    def refuse(self, problem: str) -> NoReturn:
        raise ValueError(
            f"{self.name} is a binary obs_seq, but {problem}. Fetch or write the file again."
        )

    def skip(self) -> int:
        """Pass over a record, and give its length."""
        raw, at = self.raw, self.at
        size = self._length(raw, at)[0] if at + 4 <= len(raw) else 0
        if raw[at + 4 + size : at + 8 + size] != raw[at : at + 4] or at + 8 > len(raw):
            self.refuse(f"it is cut short or damaged at byte {at:,}")
        self.at += size + 8
        return size

    def take(self, integers: int = 0) -> tuple[tuple[int, ...], str]:
        """The next record as some integers, and then text."""
        start = self.at + 4
        if (size := self.skip()) < 4 * integers:
            self.refuse(f"its header is damaged at byte {start:,}")
        text = self.raw[start + 4 * integers : start + size].decode("latin-1").strip(" \0")
        return struct.unpack_from(f"{self.order}{integers}i", self.raw, start), text

    def values(self, starts: np.ndarray, kind: str) -> np.ndarray:
        """The numbers that begin at the byte offsets `starts`, which need not be aligned."""
        dtype = np.dtype(self.order + kind)
        every = np.ndarray(len(self.raw) - dtype.itemsize + 1, dtype, self.raw, strides=(1,))
        with np.errstate(invalid="ignore"):
            return every[starts].astype(float)

    def rest(self, count: int) -> np.ndarray:
        """The lengths of the remaining records, which hold `count` observations."""
        start, sizes = self.at, []
        each, odd = divmod(len(self.raw) - start, max(count, 1))
        while self.at < start + each:
            sizes.append(self.skip())
        if sizes and not odd and self.at == start + each:
            rows = np.frombuffer(self.raw, np.uint8, offset=start).reshape(count, each)
            ends = np.cumsum(np.array(sizes, int) + 8)
            marks = np.concatenate([ends - sizes - 8, ends - 4])[:, None] + np.arange(4)
            if (rows[:, marks.ravel()] == rows[0, marks.ravel()]).all():
                return np.tile(sizes, count)
        while self.at < len(self.raw):
            sizes.append(self.skip())
        return np.array(sizes, int)


def read_binary(name: str, raw: bytes) -> Sequence:
    """Parse the bytes of a binary obs_seq."""
    file = _FortranFile(name, raw)
    file.skip()
    file.skip()
    listed = (file.take(1) for _ in range(file.take(1)[0][0]))
    types = {code: kind for (code,), kind in listed}
    (copies, flags, claimed, _), _ = file.take(4)
    if min(copies, flags, claimed) < 0:
        file.refuse("its header has a negative count")
    require_few_columns(count := copies + flags, name)
    labels = [file.take()[1] for _ in range(count)]
    file.take(2)
    body, sizes = file.at, file.rest(claimed) if claimed else np.zeros(0, int)
    if not claimed:
        empty = [(label, np.zeros(0)) for label in labels]
        return Sequence(types, empty[:copies], empty[copies:], {}, *np.zeros((4, 0)))
    starts = body + np.cumsum(sizes + 8) - sizes - 4
    links = _links(sizes, count)
    if len(links) != claimed:
        file.refuse(f"its header claims {claimed:,} observations, and it holds {len(links):,}")
    real = int(sizes[-1])
    columns = [
        (label, file.values(starts[links - count + index], f"f{real}"))
        for index, label in enumerate(labels)
    ]
    ends = np.append(links[1:] - count, len(sizes)) - 2
    found = Sequence(
        types,
        columns[:copies],
        columns[copies:],
        _place(file, starts[links + 1], int(sizes[count + 1]), real),
        file.values(starts[links + 2], "i4"),
        file.values(starts[ends], "i4"),
        file.values(starts[ends] + 4, "i4"),
        file.values(starts[ends + 1], f"f{real}"),
    )
    if (undefined := found.undefined()).any():
        file.refuse(f"its header defines no type {found.kind[undefined][0]:g}")
    return found


def _links(sizes: np.ndarray, count: int) -> np.ndarray:
    """The index of each observation's record of links, found by the lengths of its neighbours.

    Counting would not find it, since a type may add records of its own before its time.
    """
    if len(sizes) < count + 5 or sizes[-1] not in (4, 8) or sizes[-2] != _TIME:
        return np.zeros(0, int)
    links = np.flatnonzero(sizes[:-4] == _LINKS)
    links = links[(links >= count) & (sizes[links + 1] == sizes[count + 1])]
    # Before the first, the indices wrap round to the time and the variance of the last.
    links = links[(sizes[links + 2] == _INTEGER) & (sizes[links - count - 2] == _TIME)]
    for back in range(1, count + 2):
        links = links[sizes[links - back] == sizes[-1]]
    return links if len(links) and links[0] == count else links[:0]


def _place(file: _FortranFile, starts: np.ndarray, size: int, real: int) -> dict[str, np.ndarray]:
    kind = {3 * real + 4: "loc3d", real: "loc1d", 3 * real: "loc3Dxyz"}.get(size)
    if kind is None:
        raise ValueError(
            f"{file.name} is a binary obs_seq whose locations, of {size} bytes, do not tell their "
            "kind. Convert it to ASCII with DART's obs_sequence_tool."
        )
    return {
        name: file.values(starts + index * real, "i4" if name == "code" else f"f{real}")
        for index, name in enumerate(LOCATIONS[kind])
    }
