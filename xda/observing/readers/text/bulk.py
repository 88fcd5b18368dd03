"""Reading long, regular text quickly with pandas. Irregular text is read cell by cell instead."""

import io
import re
import warnings
from collections import deque
from dataclasses import replace
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd

from xda.observing.readers.names import role_by_name
from xda.observing.readers.numbers import Numbers, are_identifiers, as_text, reads_as_number
from xda.observing.readers.records import Column, Records, Request, find_name
from xda.observing.readers.text.header import Header
from xda.observing.repeats import factorize

#: Before 3.1, pandas rounds long numbers correctly only when asked. Later ones object to that.
EXACT = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)
_STAMP = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?)(Z|\+00:00| UTC)?")
_REAL, _WHOLE, _TEXT = "real", "whole", "text"


def read_in_bulk(raw: bytes, header: Header, sample: Records, request: Request) -> Records | None:
    """All the rows of a file, or None if they are not all like the `sample` of the first ones."""
    assert sample.lines is not None
    if header.dialect or len(sample.lines) < 100 or len(sample.columns) != len(header.cells):
        return None
    file, first = io.BytesIO(raw), int(sample.lines[0])
    deque(islice(file, first - 1), 0)
    start, numbers = file.tell(), Numbers(sample, request, {})
    if len(numbers.marks) > 1 or _has_comments(raw, start):
        return None
    mark = "," if numbers.marks == {","} else "."
    kinds = _kinds(sample, request, numbers.absent, mark)
    if _WHOLE in kinds.values() and _has_leading_zeros(raw, start, header.delimiter):
        kinds = {name: _TEXT if kind == _WHOLE else kind for name, kind in kinds.items()}
    if not {_REAL, _WHOLE} & set(kinds.values()) or mark == header.delimiter:
        return None
    try:
        frame = _parse(file, raw, header.delimiter, kinds, numbers.absent, mark)
        columns = {
            name: _column(frame[name], kind, sample.columns[name], numbers.absent, mark)
            for name, kind in kinds.items()
        }
    except (ValueError, TypeError, OverflowError):
        return None
    records = replace(sample, columns=columns, lines=np.arange(first, first + len(frame)))
    empty = _empty_rows(records, kinds, numbers.absent)
    if not _is_regular(raw, start, header.delimiter, frame, kinds, empty):
        return None
    return records.take(~empty) if empty.any() else records


def _parse(
    file: IO[bytes], raw: bytes, sep: str, kinds: dict[str, str], absent: frozenset[str], mark: str
) -> pd.DataFrame:
    """The rest of `file`, whose bytes are `raw`, as a frame with the `kinds` of column."""
    types = {_REAL: "float64", _WHOLE: "float64", _TEXT: "object"}
    words = {word for word in absent if not reads_as_number(word)}
    spellings = [*words, *map(str.upper, words), "NaN", "None"]
    frame = pd.read_csv(
        file,
        sep=r"\s+" if sep == " " else sep,
        names=list(kinds),
        dtype={name: types.get(kind) or f"S{len(kind) + 1}" for name, kind in kinds.items()},
        decimal=mark,
        na_values={name: spellings if kinds[name] in (_REAL, _WHOLE) else [] for name in kinds},
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=raw.find(b'"', file.tell()) >= 0,
        **EXACT,
    )
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError("The rows have more cells than the header.")
    return frame


def _has_comments(raw: bytes, start: int) -> bool:
    marked = any(raw.find(mark, start) >= 0 for mark in (b"#", b"%", b"/"))
    return marked and bool(re.compile(rb"\n[ \t]*(?:[#%]|//)").search(raw, start))


def _has_leading_zeros(raw: bytes, start: int, delimiter: str) -> bool:
    """Whether some cell is like 007, which is a name and not a number."""
    text = np.frombuffer(raw, np.uint8, offset=start - 1) if start else np.frombuffer(raw, np.uint8)
    for block in range(0, len(text), 2**18):
        part = text[block : block + 2**18 + 4]
        before = part[:-3]
        opens = (before == ord(delimiter)) | (before <= ord('"'))
        # The hour in 2020-01-01 06:00 is no cell.
        if (opens & (part[1:-2] == 48) & (part[2:-1] - 48 < 10) & (part[3:] != ord(":"))).any():
            return True
    return False


def _kinds(sample: Records, request: Request, absent: frozenset[str], mark: str) -> dict[str, str]:
    """Each column's kind: real, whole or text, or for ISO times the first time as a pattern."""
    real = re.compile(rf"[-+]?(\d++\{mark}?\d*+|\{mark}\d++)([eE][-+]?\d+)?")
    named = request.columns.get("time")
    timed = [name for name in sample.columns if role_by_name(name) in ("time", "date")]
    if named is not None or not timed:
        timed = [find_name(str(named), sample.columns) or ""]
    kinds = {}
    for name, column in sample.columns.items():
        cells = [cell.strip() for cell in pd.unique(column.values)]
        cells = [cell for cell in cells if cell.lower() not in absent]
        kinds[name] = _TEXT
        if not cells or name.lower() in ("field", "unit", "units"):
            continue
        if all(map(real.fullmatch, cells)) and not are_identifiers(name, cells):
            whole = all(cell.isdigit() for cell in cells)
            kinds[name] = _WHOLE if whole else _REAL
        elif timed == [name] and request.date_format is None and _STAMP.fullmatch(cells[0]):
            alike = set(map(len, column.values)) <= {0, len(cells[0])}
            kinds[name] = cells[0] if alike else _TEXT
    return kinds


def _column(
    series: pd.Series, kind: str, like: Column, absent: frozenset[str], mark: str
) -> Column:
    if kind == _TEXT:
        which, distinct = factorize(series.to_numpy(object))
        words = (cell for cell in distinct if cell.strip().lower() not in absent)
        if any(re.search(r"[A-CF-Za-cf-z_]{2}", cell) for cell in islice(words, 100)):
            return Column(np.append(as_text(distinct), np.nan)[which], {**like.attrs, "text": True})
        return Column(np.append(distinct, "")[which], like.attrs)
    values = series.to_numpy()
    if kind == _REAL:
        return Column(values, {**like.attrs, "decimal": mark})
    if kind != _WHOLE:
        times = _times(values.astype(f"S{len(kind) + 1}", copy=False), kind)
        return Column(times, {**like.attrs, "utc": kind.endswith(("Z", "+00:00", "UTC"))})
    if (abs(values) >= 1e15).any():
        raise ValueError("Long runs of digits are names.")
    counts = ((values >= 0) & (values == np.rint(values))).all()
    return Column(values.astype(np.int64) if counts else values, like.attrs)


def _times(cells: np.ndarray, first: str) -> np.ndarray:
    """Parse ISO times, all of which must be empty or be spelled like the `first`."""
    match = _STAMP.fullmatch(first)
    assert match is not None
    text, length = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1), match.end(1)
    alike = (text[:, 4] == ord("-")) & (text[:, length - 1] - 48 < 10)
    for place, letter in enumerate(f"{first}\0"[length:], length):
        alike &= text[:, place] == ord(letter)
    if not (alike | (text[:, 0] == 0)).all():
        raise ValueError("The times are spelled in several ways.")
    with warnings.catch_warnings():
        # NumPy warns of an offset from UTC, and applies it.
        warnings.simplefilter("ignore", UserWarning)
        return text[:, :length].view(f"S{length}")[:, 0].astype("M8[us]")


def _empty_rows(records: Records, kinds: dict[str, str], absent: frozenset[str]) -> np.ndarray:
    numeric = next(name for name, kind in kinds.items() if kind in (_REAL, _WHOLE))
    empty = np.isnan(records.columns[numeric].values)
    for column in records.columns.values():
        cells = pd.Series(column.values[empty])
        empty[empty] = cells.isna() | cells.astype(str).str.strip().str.lower().isin(absent)
    return empty


def _is_regular(
    raw: bytes, start: int, sep: str, frame: pd.DataFrame, kinds: dict[str, str], empty: np.ndarray
) -> bool:
    """Whether each row is one line with every cell. pandas pads short rows without a warning."""
    text, rows = np.frombuffer(raw, np.uint8, offset=start), len(empty)
    found = 0
    for block in range(0, len(text), 2**18):
        part = text[block : block + 2**18 + 1]
        if sep == " ":
            found += int(np.count_nonzero((part[:-1] > 32) & (part[1:] <= 32)))
        else:
            found += int(np.count_nonzero(part[: 2**18] == ord(sep)))
    if raw.find(b'"', start) >= 0:
        for name in (name for name, kind in kinds.items() if kind == _TEXT):
            uses = frame[name].value_counts(sort=False)
            if any("\n" in cell for cell in uses.index):
                return False
            found -= sum(cell.count(sep) * count for cell, count in uses.items())
    each = len(kinds) if sep == " " else len(kinds) - 1
    return found in (each * rows, each * (rows - empty.sum()))
