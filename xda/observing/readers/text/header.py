"""Finding the header of a text table, and naming the columns from it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from xda.accounting.contents import is_absent, looks_like_time
from xda.accounting.topics import topic_of
from xda.messages import by_front_end, keyword
from xda.observing.readers.names import is_units, role_by_name, split_units
from xda.observing.readers.numbers import reads_as_number
from xda.observing.readers.records import Request, find_name
from xda.observing.readers.text.dialects import Dialect, dialect_of
from xda.observing.table import column_keyword

MOST_COLUMNS = 20_000
#: The header is looked for among this many lines before the first comments end, and as many after.
_SEARCHED_LINES = 500
_DELIMITERS = (",", ";", "\t", "|", " ")
_LABEL = re.compile(r"[#%!\s]+[\w ]{0,20}(column|field|heading|variable)[\w ]{0,20}[:=]", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
#: Headings, such as QC, that may recur because each describes the column before it.
_FOLLOWERS = re.compile(r"q[vf]:.*|q[cfv]?|(qc|quality)?[ _]?flags?|quality|standard_dev|infos")


class Header(NamedTuple):
    """The `cells` that name the columns, and the index of the last `line` before the rows."""

    line: int
    delimiter: str
    cells: list[str]
    dialect: Dialect | None = None


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines into the cells of each row. A space as `delimiter` means any white space."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_heading(line: str, delimiter: str) -> list[str]:
    """The cells of a header line, which may be marked as a comment."""
    try:
        cells = [cell.strip() for cell in next(split_rows([line.lstrip("#%! ")], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(line: str) -> bool:
    """Whether a line begins with the mark of a comment."""
    return line.lstrip().startswith(("#", "%", "//", '"//')) and not _SPREADSHEET_ERROR.match(line)


def require_few_columns(count: int, source: str) -> None:
    """Refuse a table that has more than `MOST_COLUMNS` columns."""
    if count > MOST_COLUMNS:
        raise ValueError(
            f"{source} has {count:,} columns, and the limit is {MOST_COLUMNS:,}. Save only those "
            "that are needed, with one row for each observation."
        )


def _first_lines(raw: bytes) -> list[tuple[int, str]]:
    """The lines that may be the header, each with its index in the file."""
    lines = ((n, line.decode()) for n, line in enumerate(io.BytesIO(raw)) if not line.isspace())
    leading: list[tuple[int, str]] = []
    for number, line in lines:
        leading.append((number, line))
        if number > 0 and not is_comment(line):
            break
    found = leading[:1] + leading[1:][-_SEARCHED_LINES:] + list(islice(lines, _SEARCHED_LINES))
    return [(n, line) for n, line in found if not line.lstrip('"').startswith("//")]


def _is_datum(cell: str) -> bool:
    return reads_as_number(cell) or looks_like_time(cell)


def _is_data(cells: list[str]) -> bool:
    some = cells[:100]
    return 2 * sum(map(_is_datum, some)) >= len(some) > 1


def find_header(raw: bytes, request: Request) -> Header:
    """Find a text table's header and delimiter, or fit the caller's names to its rows."""
    start = _first_lines(raw)
    plain = [(number, line) for number, line in start if not is_comment(line)]
    for _, line in plain[:50]:
        if len(line) > MOST_COLUMNS:
            marks = [len(line.split()), *(line.count(mark) + 1 for mark in _DELIMITERS[:-1])]
            require_few_columns(max(marks[1:]) if max(marks[1:]) > 1 else marks[0], request.source)
    if request.header is not None:
        return _supplied(plain, list(request.header), request.source)
    for number, line in plain[:50]:
        delimiter = max(_DELIMITERS[:3], key=line.count)
        if dialect := dialect_of(cells := split_heading(line, delimiter)):
            return Header(number, delimiter, cells, dialect)
    if (best := _announced(start, plain) or _most_meaningful(start, request)) is not None:
        return best
    if not start:
        raise ValueError(f"{request.source} has no header line, and no rows. It is empty.")
    first, names = (plain or start)[0][1].strip(), ["lon", "lat", "temp"]
    example = by_front_end(python=f"header={names}", command=keyword("header", ",".join(names)))
    delimited = (split_heading(first, delimiter)[1:] for delimiter in _DELIMITERS[:-1])
    if _is_data(first.split()) or any(reads_as_number(c) for cells in delimited for c in cells):
        raise ValueError(
            f"{request.source} has no header line: it begins with data, {first[:80]!r}. Name its "
            f"columns in their order, as in {example}, or add such a line."
        )
    raise ValueError(
        f"{request.source} has no header line with names such as lon, lat and value. It begins "
        f"{first[:80]!r}. If that is its header, name the columns with {keyword('value')}, "
        f"{column_keyword('lon')} and {column_keyword('lat')}. If it has none, list them all, as "
        f"in {example}."
    )


def _announced(start: list[tuple[int, str]], plain: list[tuple[int, str]]) -> Header | None:
    """The header in a comment such as "# Columns: lon lat temp", if the first row is as wide."""
    for number, line in start if plain else ():
        if number < plain[0][0] and (label := _LABEL.match(line)):
            for delimiter in _DELIMITERS:
                cells, row = (
                    split_heading(text, delimiter) for text in (line[label.end() :], plain[0][1])
                )
                if len(cells) == len(row) and _is_data(row) and not _is_data(cells):
                    return Header(plain[0][0] - 1, delimiter, cells)
    return None


def _most_meaningful(start: list[tuple[int, str]], request: Request) -> Header | None:
    """The likeliest header: the line with most known names, best if as wide as the rows below."""
    asked = request.asked
    best, highest = None, (0, False)
    for delimiter in _DELIMITERS:
        rows = [(n, cells) for n, line in start if (cells := split_heading(line, delimiter))]
        data = 0
        for position, (number, cells) in enumerate(rows):
            if _is_data(cells):
                data += 1
                if best is not None and data > 20:
                    start = [line for line in start if line[0] <= number]
                    break
                continue
            names = [re.split(r"[(\[]", cell)[0].strip() for cell in cells if len(cell) < 200]
            known = {role_by_name(name) for name in names if name[:1].isalpha()} - {""}
            known |= {find_name(name, names) or "" for name in asked} - {""} - known
            after = rows[position + 1 : position + 4]
            fits = not after or any(len(row) == len(cells) for _, row in after)
            score = (len(known) if fits else min(len(known), 2), fits)
            # One word that recurs down a column, as a field's name does, is not a heading.
            recurs = len(known) == 1 and any(map(reads_as_number, cells)) and len(cells) > 1
            if recurs and any(set(row) & set(asked) for _, row in after):
                continue
            if known and score > highest:
                best, highest = Header(number, delimiter, cells), score
    return best


def _supplied(lines: list[tuple[int, str]], names: list[str], source: str) -> Header:
    """A header from the caller's `names`, placed above the first row that holds numbers."""

    def fits(line: str, delimiter: str) -> bool:
        cells = split_heading(line, delimiter)
        if delimiter == " ":
            return len(cells) == len(names) and 3 * sum(map(_is_datum, cells)) >= len(cells)
        return len(cells) <= len(names) <= line.count(delimiter) + 1 and any(map(_is_datum, cells))

    for number, line in lines:
        # Semicolons first, since decimal commas can make a row seem to fit commas too.
        for delimiter in (";", "\t", "|", ",", " "):
            if fits(line, delimiter):
                # An earlier row of another width is to be refused, and not passed over.
                earlier = (n for n, text in lines if _is_data(split_heading(text, delimiter)))
                return Header(min(number, next(earlier, number)) - 1, delimiter, names)
    first = lines[0][1].strip()[:80] if lines else ""
    raise ValueError(
        f"{keyword('header')} has {len(names)} names, but no row of {source} has as many cells. It "
        f"begins {first!r}. Name every column, in order."
    )


def is_units_row(row: Sequence[str], header: list[str]) -> bool:
    """Whether a row holds units and no data. Some units are numbers, but never a position's."""
    cells = [cell.strip().lstrip("#").strip("()[]") for cell in row]
    numeric = {
        i
        for i, cell in enumerate(cells)
        if reads_as_number(cell) or re.match(r"\d+[-/:](?![A-Za-z]{1,2}\b)", cell)
    }
    roles = [role_by_name(split_units(name)[0]) for name in header]
    if any(
        cells[i] not in ("1", "1e-3", "0.001", "1e-6", "1e-9") or roles[i] not in ("", "value")
        for i in numeric
    ):
        return False
    return any(
        i not in numeric and roles[i] != "units" and not is_absent(cell) and is_units(cell)
        for i, cell in enumerate(cells)
    )


def name_columns(headings: list[str], where: str, request: Request) -> list[tuple[str, str]]:
    """A unique name for each column, and its units. A column with no heading gets ""."""
    headings = [re.sub(r"^'([^']+)'$", r"\1", heading) for heading in headings]
    split = [split_units(heading) for heading in headings]
    count, found, owner = Counter(name for name, _ in split), dict[str, None](), ""
    named: list[tuple[str, str]] = []
    for heading, (name, units) in zip(headings, split, strict=True):
        if not _FOLLOWERS.fullmatch(name.lower()):
            owner = name = heading if count[name] > 1 else name
        elif count[name] > 1 and owner:
            name = f"{owner} {name}"
        if name.upper() == "MM" and name in found:
            name = "minute"
        if name and name in found:
            wanted = request.value is None or any(find_name(one, [name]) for one in request.asked)
            if wanted or topic_of(name, {}) or role_by_name(name):
                raise ValueError(f"{where}: {name!r} heads two columns. Rename one.")
            name = f"{name} (column {len(named) + 1})"
        found[name] = None
        named.append((name, units))
    return named
