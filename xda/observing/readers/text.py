"""Delimited text: CSV and its relatives, ERDDAP downloads and NDBC tables."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xda.messages import listing, warn
from xda.observing.readers.names import is_units, role_of_column, split_units
from xda.observing.readers.numbers import is_absent, reads_as_number
from xda.observing.readers.records import Column, Records, Request, find_name

#: The header is looked for among this many lines.
_SEARCH = 500
_DELIMITERS = (",", ";", "\t", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def unpack(path: Path, count: int = -1) -> bytes:
    """A file's bytes, or the first `count`, uncompressed if it is gzipped."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return file.read(count)
        try:
            return gzip.GzipFile(fileobj=file).read(count)
        except (EOFError, OSError, zlib.error):
            raise ValueError(f"{path} is a damaged gzip file. Fetch it again.") from None


def marked_encoding(raw: bytes) -> str:
    """The encoding that a byte-order mark or the pattern of zero bytes gives away, or UTF-8."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_lines(path: Path, request: Request) -> list[str]:
    """A text file's lines, each ending in a newline."""
    raw = unpack(path)
    encoding = request.encoding or marked_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        if encoding != "utf-8" or request.encoding:
            raise ValueError(f"{path} is not in {encoding}. Name its encoding=.") from None
        text = raw.decode("cp1252", errors="replace")
        # Numbers and these signs are the same in all Windows code pages, but letters are not.
        if "\0" not in text and (word := re.search(r"\w*[^\0-\x7f°µ±\xa0]\w*", text)):
            warn(
                f"{path} is not UTF-8, so it was read as Windows-1252, which gives {word[0]!r}. "
                "If that is wrong, name the file's encoding=."
            )
    if "\0" in text.rstrip("\0"):
        raise ValueError(
            f"{path} is a binary file in no format that is known here. Give delimited text, "
            "netCDF, zarr, or a DART obs_seq in ASCII. Save a spreadsheet as CSV first."
        )
    text = re.sub(r"\r+\n", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))
    return list(io.StringIO(text, newline=None))


class _Header(NamedTuple):
    score: tuple[int, bool, int]
    line: int
    delimiter: str
    cells: list[str]


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    """The cells of a heading, which may be marked as a comment."""
    cells = [cell.strip() for cell in next(_rows([line.lstrip("#%! ")[:100_000]], delimiter), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(lines: list[str], request: Request) -> _Header:
    """The line with the most names that mean something, best if it is as wide as the next."""
    given = [request.value, request.field, request.error_std, *request.columns.values()]
    asked = [name for name in given if isinstance(name, str)]
    start = [(number, line) for number, line in enumerate(lines[:_SEARCH]) if line.strip()]
    best = None
    for delimiter in _DELIMITERS:
        rows = [(n, cells) for n, line in start if (cells := _cells(line, delimiter))]
        data = 0
        for position, (number, cells) in enumerate(rows):
            if 2 * sum(map(reads_as_number, cells)) >= len(cells) > 1:
                data += 1
                if best is not None and data > 20:
                    break
                continue
            names = [re.split(r"\s*[(\[]", cell)[0] for cell in cells]
            known = {found[0] for name in names if (found := role_of_column(name, {}))}
            known |= {find_name(name, names) or "" for name in asked} - {""} - known
            after = rows[position + 1 : position + 4]
            fits = not after or any(len(row) == len(cells) for _, row in after)
            score = (len(known) if fits else min(len(known), 2), fits, number)
            if known and (best is None or score[:2] > best.score[:2]):
                best = _Header(score, number, delimiter, cells)
    if best is None:
        first = f"It begins {start[0][1].strip()[:80]!r}" if start else "It is empty"
        raise ValueError(
            f"{request.source} has no header line with names such as lon, lat and value. {first}. "
            "Add a header, or name its columns with value=, lon= and lat=."
        )
    return best


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line)


def _read_body(
    path: Path, lines: list[str], header: _Header
) -> tuple[list[tuple[str, ...]], list[int]]:
    """The rows under the header, and the line that each begins on."""
    width, first, rows, numbers = len(header.cells), header.line + 2, [], []
    body = lines[first - 1 :]
    # Comments go before the quotes are read, since a comment's own need not be closed.
    for index in [i for i, line in enumerate(body) if line[0] in "#% \t" and _is_comment(line)]:
        cells = _cells(body[index], header.delimiter)
        cells += [""] * (width - len(cells))
        if index == 0 and len(cells) == width and _is_units_row(cells, header.cells):
            continue
        if (
            re.match(r"[#%]\w", body[index])
            and len(cells) == width
            and any(map(reads_as_number, cells[1:]))
        ):
            warn(f"{path}, line {first + index} looks like data, but was skipped as a comment.")
        body[index] = "\n"
    reader, end = _rows(body, header.delimiter), 0
    try:
        for row in reader:
            number, end = first + end, reader.line_num  # type: ignore[attr-defined]
            plain = len(row) == width and row[0][-1:].isdigit() and row[0] != header.cells[0]
            if not plain and (all(map(is_absent, row)) or row[:width] == header.cells):
                continue
            if not plain and (len(row) < width or "".join(row[width:]).strip()):
                raise ValueError(
                    f"{path}, line {number}: there are {len(row)} cells, but the header in line "
                    f"{header.line + 1} has {width}: {listing(header.cells, 8)}. Correct the "
                    "line, or put # and a space before it. A cell that holds the delimiter "
                    "needs quotes."
                )
            # Tuples of strings, which the garbage collector does not walk again and again.
            rows.append(tuple(row[:width]))
            numbers.append(number)
    except csv.Error as error:
        raise ValueError(f"{path}, line {first + end}: {error}. Check its quotes.") from None
    return rows, numbers


def read_text(path: Path, request: Request) -> Records:
    """The cells of a table, as text."""
    lines = read_lines(path, request)
    header = _find_header(lines, request)
    rows, numbers = _read_body(path, lines, header)
    names, units = zip(*map(split_units, header.cells), strict=True)
    if rows and _is_units_row(rows[0], header.cells):
        stated = (cell.strip().lstrip("#").strip("()[]") for cell in rows.pop(0))
        units = tuple(
            new if new.strip("-") else old for new, old in zip(stated, units, strict=True)
        )
        numbers.pop(0)
    cells = np.array(rows, object).reshape(len(rows), len(names))
    columns = {}
    for index, (name, unit) in enumerate(zip(names, units, strict=True)):
        name = header.cells[index] if names.count(name) > 1 else name
        if name.upper() == "MM" and name in columns:
            name = "minute"
        if name in columns:
            raise ValueError(
                f"{path}, line {header.line + 1}: {name!r} heads two columns. Rename one."
            )
        if name:
            columns[name] = Column(cells[:, index], {"units": unit} if unit else {})
    return Records(str(path), columns, lines=np.array(numbers, int))


def _is_units_row(row: Sequence[str], header: list[str]) -> bool:
    """Whether a row holds units and no data. Some units are numbers, but never a position's."""
    cells = [cell.strip().lstrip("#").strip("()[]") for cell in row]
    numeric = [
        i for i, cell in enumerate(cells) if reads_as_number(cell) or re.match(r"\d+[-/:]", cell)
    ]
    roles = [(role_of_column(split_units(name)[0], {}) or ("",))[0] for name in header]
    if any(
        cells[i] not in ("1", "1e-3", "0.001") or roles[i] not in ("", "value") for i in numeric
    ):
        return False
    return any(
        i not in numeric and roles[i] != "units" and not is_absent(cell) and is_units(cell)
        for i, cell in enumerate(cells)
    )
