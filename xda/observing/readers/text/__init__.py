"""Reading delimited text: CSV and its relatives, and the data centres' text formats."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from xda.accounting.contents import is_absent
from xda.messages import listing, warn
from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.numbers import reads_as_number
from xda.observing.readers.records import Column, Records, Request
from xda.observing.readers.text.bulk import read_in_bulk
from xda.observing.readers.text.dialects import refine
from xda.observing.readers.text.header import (
    Header,
    find_header,
    is_comment,
    is_units_row,
    name_columns,
    split_heading,
    split_rows,
)
from xda.observing.readers.text.preamble import (
    NCCSV_END,
    NCCSV_START,
    notes_in,
    with_nccsv_attributes,
    with_noted_attributes,
)
from xda.observing.readers.unpack import Source

#: The number of first lines that are read cell by cell, to learn what the rest should be like.
SAMPLE = 300


def read_text(source: Source, request: Request) -> Records:
    """The columns of a delimited text file, under the names in its header."""
    raw = as_utf8(source, request.encoding)
    if is_nccsv := raw.startswith(NCCSV_START):
        raw = _up_to(NCCSV_END, raw, source.name)
        header = _nccsv_header(raw, source.name)
    else:
        header = find_header(raw, request)
    if header.dialect and header.dialect.last_line:
        raw = _up_to(header.dialect.last_line, raw, source.name)
    file = io.BytesIO(raw)
    above = tuple(line.decode().strip() for line in islice(file, header.line + 1))
    lines = (line.decode() for line in file)
    first = list(islice(lines, SAMPLE))
    whole, records = file.tell() == len(raw), None
    # An odd number of quotes may mean that the sample ends within a cell.
    if not whole and not "".join(first).count('"') % 2:
        records = read_in_bulk(raw, header, _tabulate(source.name, first, header, request), request)
    if records is None:
        records = _tabulate(source.name, [*first, *lines], header, request, remark=True)
    if not header.dialect:
        records = with_noted_attributes(replace(records, notes=notes_in(above)), above)
    return refine(with_nccsv_attributes(records, above) if is_nccsv else records, request, above)


def _nccsv_header(raw: bytes, name: str) -> Header:
    if (end := re.search(rb"\*END_METADATA\*[^\n]*\n([^\n]+)", raw)) is None:
        raise ValueError(f"{name} is NCCSV, but has no rows after its metadata. Fetch it again.")
    return Header(raw.count(b"\n", 0, end.start(1)), ",", split_heading(end[1].decode(), ","))


def _up_to(last: bytes, raw: bytes, name: str) -> bytes:
    if (end := re.search(rb'\n[ "]*' + last, raw)) is not None:
        return raw[: end.start() + 1]
    if raw.startswith((b"BOTTLE", b"CTD,")):
        warn(f"{name} does not end in {last.decode()}, so it may be cut short. Fetch it again.")
    return raw


def _without_comments(name: str, lines: list[str], header: Header, remark: bool) -> list[str]:
    """Blank the comments. That comes before parsing, as a comment may leave a quote open."""
    body, width = lines.copy(), len(header.cells)
    for index in [i for i, line in enumerate(body) if line[0] in "#%/ \t" and is_comment(line)]:
        cells = split_heading(body[index], header.delimiter)
        cells += [""] * (width - len(cells))
        fits = len(cells) == width and body[index][0] != "/"
        if index == 0 and fits and is_units_row(cells, header.cells):
            continue
        marked = remark and fits and re.match(r"[#%]\w", body[index])
        if marked and any(map(reads_as_number, cells[1:])):
            line = header.line + 2 + index
            warn(f"{name}, line {line} looks like data, but was skipped as a comment.")
        body[index] = "\n"
    return body


def _split_body(
    name: str, body: Iterable[str], header: Header
) -> tuple[list[tuple[str, ...]], list[int]]:
    """The rows under the header, and the line that each begins on."""
    width, first, numbers = len(header.cells), header.line + 2, []
    rows: list[tuple[str, ...]] = []
    reader, end = split_rows(body, header.delimiter), 0
    try:
        for row in reader:
            number, end = first + end, reader.line_num  # type: ignore[attr-defined]
            plain = len(row) == width and row[0][-1:].isdigit() and row[0] != header.cells[0]
            if not plain and (all(map(is_absent, row)) or row[:width] == header.cells):
                continue
            if header.dialect and (
                header.dialect.ragged or (header.dialect.units_row and not rows)
            ):
                row += [""] * (width - len(row))
            if not plain and (len(row) < width or "".join(row[width:]).strip()):
                raise ValueError(
                    f"{name}, line {number}: there are {len(row)} cells, but the header has "
                    f"{width}: {listing(header.cells, 8)}. Correct the line, or put # and a space "
                    "before it. A cell that holds the delimiter needs quotes."
                )
            # Tuples of strings, which the garbage collector does not walk again and again.
            rows.append(tuple(row[:width]))
            numbers.append(number)
    except csv.Error as error:
        raise ValueError(f"{name}, line {first + end}: {error}. Check its quotes.") from None
    return rows, numbers


def _tabulate(
    name: str, lines: list[str], header: Header, request: Request, remark: bool = False
) -> Records:
    """The lines under a header as columns of text."""
    rows, numbers = _split_body(name, _without_comments(name, lines, header, remark), header)
    named = name_columns(header.cells, f"{name}, line {header.line + 1}", request)
    expected = header.dialect and header.dialect.units_row
    if rows and (
        sum(map(reads_as_number, rows[0])) < 2 if expected else is_units_row(rows[0], header.cells)
    ):
        stated = (cell.strip().lstrip("#").strip("()[]") for cell in rows.pop(0))
        named = [
            (key, new if new.strip("-") else old)
            for (key, old), new in zip(named, stated, strict=True)
        ]
        numbers.pop(0)
    cells = np.array(rows, object).reshape(len(rows), len(named))
    columns = {
        key: Column(cells[:, index], {"units": units} if units else {})
        for index, (key, units) in enumerate(named)
        if key
    }
    return Records(name, columns, lines=np.array(numbers, int), tabular=True)
