"""Reading xlsx workbooks. A sheet is turned into delimited text, and read as that."""

import csv
import datetime
import io
import warnings
from collections.abc import Iterable
from dataclasses import replace

from xda.messages import keyword, listing, suggestion
from xda.observing.readers.names import split_units
from xda.observing.readers.records import Records, Request, find_name
from xda.observing.readers.text import read_text
from xda.observing.readers.text.header import find_header
from xda.observing.readers.unpack import Source, allowance, too_large


def read_workbook(source: Source, request: Request) -> Records:
    """Read the sheet that the caller named, or else the only one with a table of observations."""
    sheets = _sheets(source, request.sheet)
    request = replace(request, encoding=None)
    if len(sheets) > 1:
        tables = [name for name, text in sheets.items() if _has_table(text, request)]
        if len(tables) != 1:
            raise ValueError(
                f"It is not clear which sheet of {source.name} to read. Name it with "
                f"{keyword('sheet')}, from {listing(tables or sheets)}."
            )
        sheets = {tables[0]: sheets[tables[0]]}
    name, text = next(iter(sheets.items()), ("", b""))
    request = replace(request, source=f"{source.name}, sheet {name!r}")
    return read_text(Source(request.source, text), request)


def _has_table(text: bytes, request: Request) -> bool:
    try:
        names = [split_units(cell)[0] for cell in find_header(text, request).cells]
    except ValueError:
        return False
    return len(names) > 1 and (request.value is None or bool(find_name(request.value, names)))


def _sheets(source: Source, wanted: str | int | None) -> dict[str, bytes]:
    """The `wanted` sheet, or else all sheets that are not empty, as delimited text by name."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError(
            f"{source.name} is an xlsx workbook, which needs openpyxl. Install that, or xda's "
            "extra 'xlsx', or save the sheet as CSV."
        ) from None
    texts, limit = {}, allowance(len(source.raw))
    with warnings.catch_warnings():
        # It warns of styles and extensions that it does not know.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = openpyxl.load_workbook(io.BytesIO(source.raw), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            chosen = [
                name
                for index, name in enumerate(names)
                if wanted is None
                or str(wanted) == name
                or (wanted == index and str(wanted) not in names)
            ]
            for name in chosen:
                # Some programs state a smaller extent than they write.
                book[name].reset_dimensions()
                texts[name] = _as_text(book[name].values, limit)
        except MemoryError:
            raise too_large(source.name, limit) from None
        except Exception as error:  # the parsers of zip, XML and cells each raise their own kinds
            raise ValueError(f"{source.name} is damaged ({error}). Save it again.") from None
    if not chosen:
        raise ValueError(
            f"{keyword('sheet', wanted)} is not in {source.name}, which has "
            f"{listing(names)}.{suggestion(wanted, names)}"
        )
    return {name: text for name, text in texts.items() if text.strip(b'\t\n"')}


def _as_text(rows: Iterable[tuple[object, ...]], limit: int) -> bytes:
    lines: list[list[str]] = []
    width = 0
    for row in rows:
        cells = [_cell(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        lines.append(cells)
        # Each cell takes eight bytes at least, though it be empty.
        if 8 * (width := max(width, len(row))) * len(lines) > limit:
            raise MemoryError
    width, text = max(map(len, lines), default=0), io.StringIO()
    # A CSV file that was pasted into one column is split as that file would be.
    if width == 1:
        return "\n".join("".join(cells) for cells in lines).encode()
    padded = (cells + [""] * (width - len(cells)) for cells in lines)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return text.getvalue().encode()


def _cell(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    # Three decimals would look like a thousand, if some cell of text has a decimal comma.
    if isinstance(cell, float) and len(repr(cell).partition(".")[2]) == 3:
        return f"{cell!r}0" if "e" not in repr(cell) else repr(cell)
    return "" if cell is None else " ".join(str(cell).split())
