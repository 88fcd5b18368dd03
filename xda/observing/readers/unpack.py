"""Unpacking compressed files and archives, within limits on their size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from xda.messages import listing, tell_left_out

LARGEST, DEEPEST, MOST_MEMBERS = 4 * 2**30, 4, 100_000
#: Beyond the first size, a file may unpack to only so many times its own. Tables reach about 30.
ANY_RATIO_UP_TO, HIGHEST_RATIO = 256 * 2**20, 200

_STREAMS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh\d1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\0": lzma.LZMAFile,
}
_DAMAGE = (
    EOFError,
    OSError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    UnicodeError,
)
_NOTES = re.compile(r"(readme|license|citation).*|.*\.(pdf|html?|xml|json|md|docx?)", re.IGNORECASE)


class Source(NamedTuple):
    """A file's `name` for messages, and its bytes."""

    name: str
    raw: bytes


def is_workbook(raw: bytes) -> bool:
    """Whether a file is xlsx, which is a zip archive too."""
    if not raw.startswith(b"PK\x03\x04"):
        return False
    return "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist()


def allowance(packed: int) -> int:
    """The most bytes that a file of `packed` bytes may unpack to."""
    return min(max(ANY_RATIO_UP_TO, HIGHEST_RATIO * packed), LARGEST)


def too_large(name: str, limit: int) -> ValueError:
    """The error for a file that would unpack to more than `limit` bytes."""
    return ValueError(
        f"{name} holds more than {limit / 2**20:,.0f} MiB when unpacked. The limit is "
        f"{LARGEST // 2**30} GiB, and beyond {ANY_RATIO_UP_TO // 2**20} MiB it is {HIGHEST_RATIO} "
        "times the file's own size. Unpack it, or split it into several files."
    )


def unpack(path: Path) -> Iterator[Source]:
    """The contents of a plain or compressed file, or of each file in an archive in turn."""
    size = path.stat().st_size
    if size > LARGEST:
        raise too_large(str(path), LARGEST)
    yield from _Unpacker(str(path), allowance(size)).open(Source(str(path), path.read_bytes()), 0)


class _Unpacker:
    """Unpacks one file. All that it contains counts against one limit on the size."""

    def __init__(self, name: str, limit: int) -> None:
        self.name, self.limit, self.left, self.members = name, limit, limit, 0

    def open(self, source: Source, depth: int) -> Iterator[Source]:
        stream = next((s for magic, s in _STREAMS.items() if re.match(magic, source.raw)), None)
        tar = source.raw[257:265] in (b"ustar\x0000", b"ustar  \0")
        if not (stream or tar or source.raw.startswith((b"PK\x03\x04", b"PK\x05\x06"))):
            yield source
            return
        if depth == DEEPEST:
            raise ValueError(
                f"{self.name} has archives nested more than {DEEPEST} deep, which is the limit. "
                "Unpack it first."
            )
        try:
            if tar:
                yield from self._tar(source, depth)
            elif stream is None:
                yield from self._zip(source, depth)
            else:
                raw = self._drain(stream(io.BytesIO(source.raw)))
                yield from self.open(Source(source.name, raw), depth + 1)
        except _DAMAGE:
            kind = "gzip" if source.raw[:1] == b"\x1f" else "compressed binary"
            raise ValueError(f"{source.name} is a damaged {kind} file. Fetch it again.") from None
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise ValueError(f"{source.name} cannot be unpacked ({error}). Do so first.") from None

    def _drain(self, stream: io.BufferedIOBase | IO[bytes]) -> bytes:
        whole = io.BytesIO()
        while piece := stream.read(2**22):
            self.left -= whole.write(piece)
            if self.left < 0:
                raise too_large(self.name, self.limit)
        return whole.getvalue()

    def _count(self, sizes: list[int]) -> None:
        self.members += len(sizes)
        if self.members > MOST_MEMBERS:
            raise ValueError(f"{self.name} holds over {MOST_MEMBERS:,} files, the limit. Split it.")
        if sum(sizes) > self.left:
            raise too_large(self.name, self.limit)

    def _zip(self, source: Source, depth: int) -> Iterator[Source]:
        archive = zipfile.ZipFile(io.BytesIO(source.raw))
        files = [member for member in archive.infolist() if member.filename[-1:] not in "/"]
        self._count([member.file_size for member in files])
        if is_workbook(source.raw):
            yield source
            return
        if "mimetype" in archive.namelist() or "[Content_Types].xml" in archive.namelist():
            raise ValueError(f"{source.name} is an office document. Save it as xlsx or CSV.")
        for name in _tables([member.filename for member in files], source.name):
            raw = self._drain(archive.open(name))
            yield from self.open(Source(f"{source.name}:{name}", raw), depth + 1)

    def _tar(self, source: Source, depth: int) -> Iterator[Source]:
        with tarfile.open(fileobj=io.BytesIO(source.raw), mode="r:") as archive:
            files = {one.name: one for one in archive if one.isfile()}
            # Its members are as large as it is, and take its place in the allowance.
            self.left = min(self.left + len(source.raw), self.limit)
            self._count([member.size for member in files.values()])
            # Without a word, tarfile stops at a header that is lost.
            if not source.raw.endswith(bytes(1024)):
                raise EOFError
            for name in _tables(list(files), source.name):
                raw = self._drain(archive.extractfile(files[name]) or io.BytesIO())
                yield from self.open(Source(f"{source.name}:{name}", raw), depth + 1)


def _tables(names: list[str], archive: str) -> list[str]:
    """The files of an archive that may hold observations, without notes and hidden files."""
    names = [name for name in names if not re.search(r"(^|/)(\.\w|__MACOSX)", name)]
    casts = [name for name in names if name.lower().endswith("_ct1.csv")]
    tables = casts or [name for name in names if not _NOTES.fullmatch(PurePosixPath(name).name)]
    if not tables:
        raise ValueError(f"{archive} holds no file of observations. Check the archive.")
    if others := sorted(set(names) - set(tables)):
        tell_left_out(f"{listing(others, 5)} in {archive} were passed over, as not observations.")
    return list(dict.fromkeys(tables))
