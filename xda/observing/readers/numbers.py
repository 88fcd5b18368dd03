"""Reading numbers as people and spreadsheets write them, and codes for missing values."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda.accounting.contents import ABSENT, is_absent, spelled
from xda.accounting.topics import is_plainly_id
from xda.messages import by_front_end, keyword
from xda.observing.readers.records import Records, Request
from xda.observing.repeats import factorize

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_THOUSANDS = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
_GROUPED = {mark: re.compile(_THOUSANDS.format(*map(re.escape, mark))) for mark in (".,", ",.")}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_IDENTIFIER = re.compile(r"0\d\w*|\d{16,}")
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "．": ".", "d": "e"} | dict.fromkeys("\u00a0\u202f\u2009'’")
)
_COMPASS = re.compile(r"([\d.,]+)\s*[°º]?\s*([nsew])")
_SEXAGESIMAL = re.compile(
    r"([-nsew]?) ?(\d{1,3})( ?[°º] ?|[ :])(\d\d?(?:[.,]\d+)?)"
    r"(?:(?:['′’] ?|[ :])(\d\d?(?:[.,]\d+)?)(?:[\"″”]|'')?|['′’])? ?([nsew]?)"
)
_LONGEST = 400
_NINES = [99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0]
_CODES = np.array([*_NINES, 32767.0, 32768.0, 888888.0, 9999999.0])


class _Cell(NamedTuple):
    """A cell's number if the decimal mark is a point, and if it is a comma, or None for none."""

    with_point: float | None
    with_comma: float | None


def _sexagesimal(text: str, role: str) -> float | None:
    """Degrees from 60°15.5'N or 60 15 30 N. A sign of degrees or a hemisphere must mark them."""
    if (match := _SEXAGESIMAL.fullmatch(text)) is None:
        return None
    before, degrees, mark, minutes, seconds, after = match.groups("")
    side, (ahead, behind) = before + after, "ew" if role == "lon" else "ns"
    parts = [float(part.replace(",", ".") or 0) for part in (minutes, seconds)]
    if side not in (ahead, behind, *(("", "-") if mark.strip(" :") else ())) or max(parts) >= 60:
        return None
    return (-1 if side in (behind, "-") else 1) * (int(degrees) + parts[0] / 60 + parts[1] / 3600)


def _read_cell(text: str, role: str | None) -> _Cell:
    text, sign = text.strip().lower(), 1
    if len(text) > _LONGEST:
        return _Cell(None, None)
    if role in ("lon", "lat"):
        if (angle := _sexagesimal(text, role)) is not None:
            return _Cell(angle, angle)
        match = _COMPASS.fullmatch(text)
        if match and match[2] in ("ew" if role == "lon" else "ns"):
            text, sign = match[1], -1 if match[2] in "sw" else 1
        text = text.rstrip("°º")
    text = re.sub(r"(?<=\d) (?=\d{3}(\D|$))", "", text.translate(_TIDY))

    def read(decimal: str, thousands: str) -> float | None:
        grouped = role not in ("lon", "lat") and _GROUPED[thousands + decimal].fullmatch(text)
        if thousands in text and not grouped:
            return None
        spelling = text.replace(thousands, "").replace(decimal, ".")
        return sign * float(spelling) if _PLAIN.fullmatch(spelling) else None

    return _Cell(read(".", ","), read(",", "."))


def reads_as_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return _read_cell(text, None) != (None, None)


def are_identifiers(name: str, cells: list[str]) -> bool:
    """Whether a column's cells would lose their meaning as numbers, as 007 or the gauge 2.10 do."""
    dotted = is_plainly_id(name) and any(re.fullmatch(r"\d+(\.(?!0$)|[eEdD])\d+", c) for c in cells)
    return dotted or any(map(_IDENTIFIER.fullmatch, cells))


def holds_numbers(values: np.ndarray) -> bool:
    """Whether a column is mostly numbers, to judge by its start."""
    if values.dtype.kind != "O":
        return values.dtype.kind in "fiu"
    cells = [str(cell) for cell in values[:100] if not is_absent(cell)]
    return 2 * sum(map(reads_as_number, cells)) >= len(cells)


class Numbers:
    """Reads the columns of one file as numbers. All of them share one decimal mark."""

    def __init__(self, records: Records, request: Request, roles: dict[str, str]) -> None:
        self.records, self.request = records, request
        self.roles = {name: role for role, name in roles.items()}
        codes = request.missing or ()
        self.absent = ABSENT | {str(code).strip().lower() for code in codes}
        self.codes = [float(code) for code in codes if _PLAIN.fullmatch(str(code).lower())]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks in use: the stated one, or those that some cell needs."""
        if self.request.decimal is not None:
            return {self.request.decimal}
        marks = set()
        for name, column in self.records.columns.items():
            if "decimal" in column.attrs:
                marks.add(str(column.attrs["decimal"]))
            if column.values.dtype.kind != "O" or column.attrs.get("text"):
                continue
            texts = [str(cell) for cell in pd.unique(column.values[:2000])]
            texts = [text for text in texts if text.strip().lower() not in self.absent]
            cells = []
            for text in texts:
                cells.append(_read_cell(text, self.roles.get(name)))
                if cells[-1] == (None, None):
                    break
            else:
                marks |= {"." for cell in cells if cell.with_comma is None}
                marks |= {"," for cell in cells if cell.with_point is None}
        return marks

    def read(self, name: str) -> np.ndarray:
        """A column that must hold numbers, as float64 with NaN for what is absent."""
        values = self.records.columns[name].values
        if values.dtype.kind in "Mm":
            self.records.refuse(pd.notna(values), name, "which is a time and not a number.")
        numbers = values.astype(float) if values.dtype.kind in "fiub" else self._parse(name)
        for code in self.codes:
            numbers[np.isclose(numbers, code, rtol=1e-7, atol=0)] = np.nan
        return numbers

    def _parse(self, name: str) -> np.ndarray:
        values, role = self.records.columns[name].values, self.roles.get(name)
        if "," not in self.marks:
            quick = pd.to_numeric(values, errors="coerce").astype(float)
            # pandas tells what is a number, but only Python rounds every one correctly.
            pending = np.isnan(quick)
            quick[~pending] = values[~pending].astype(float)
        else:
            quick, pending = np.full(len(values), np.nan), np.ones(len(values), bool)
        which, distinct = pd.factorize(values[pending])
        read = np.full(len(distinct) + 1, np.nan)
        for number, cell in enumerate(distinct):
            if not isinstance(cell, str) and isinstance(cell, int | float):
                read[number] = cell
            elif str(cell).strip().lower() not in self.absent:
                found = self._settle(str(cell), role)
                if isinstance(found, str):
                    self.records.refuse(values == cell, name, found)
                read[number] = found
        quick[pending] = read[which]
        return quick

    def _settle(self, text: str, role: str | None) -> float | str:
        """A cell's number or, if it is no number or is ambiguous, the end of an error message."""
        point, comma = _read_cell(text, role)
        if self.request.decimal is not None:
            point = comma = point if self.request.decimal == "." else comma
        if point is None or comma is None or point == comma:
            if (found := comma if point is None else point) is not None:
                return found
            remedy = keyword("missing", text[:300])
            return f"which is no number. Correct it or, if it means none, give {remedy}."
        # A point between thousands is too rare to take on trust.
        if "," in text and len(self.marks) == 1:
            return point if self.marks == {"."} else comma
        if not _EITHER.fullmatch(text.strip()):
            return point
        remedy = f"{keyword('decimal', '.')} or {keyword('decimal', ',')}"
        return f"which may be {point:g} or {comma:g}. Say which with {remedy}."

    def measured(self, name: str) -> np.ndarray:
        """A column as numbers. An undeclared code for a missing value, such as -999, is refused."""
        numbers = self.read(name)
        role, size = self.roles.get(name), abs(numbers)
        known = self.request.missing is not None or self.records.columns[name].attrs.get("complete")
        if known or not (size > 98).any():
            return numbers
        # In single precision, since that is how many files hold a code such as 999.9.
        coded = np.isin(size.clip(max=1e20).astype("f4"), np.append(_CODES, 1e20).astype("f4"))
        coded = (coded & (size < np.inf)) | (numbers == -1e10)
        if role == "lon":
            coded &= size > 360
        if not coded.any():
            return numbers
        # A pressure of 999 among others near 1000 is real, and so is a position on a long axis.
        rest = size[~coded & ~np.isnan(size)]
        suspect = coded & (size > 3 * rest.max(initial=0 if len(rest) else 1e19))
        if role not in ("x", "y") and not (len(rest) and np.nanmin(numbers[~coded]) < -300):
            suspect |= coded & (numbers <= -999)
        if suspect.any():
            code = f"{numbers[suspect][0]:g}"
            declare = by_front_end(python=f"missing={code}", command=keyword("missing", code))
            deny = by_front_end(python=keyword("missing", []), command=keyword("missing", "none"))
            remedy = f"If it is, give {declare}. If it is real, give {deny}."
            self.records.refuse(suspect, name, f"which looks like a code for no value. {remedy}")
        return numbers

    def extra(self, name: str) -> np.ndarray:
        """An extra column: as numbers if all its cells are numbers, and otherwise as text."""
        values = self.records.columns[name].values
        if values.dtype.kind != "O" or self.records.columns[name].attrs.get("text"):
            return values
        cells = [str(cell).strip() for cell in pd.unique(values)]
        typed = self.records.lines is None or are_identifiers(name, cells)
        try:
            if not typed:
                numbers = self.read(name)
                whole = all(cell.isdigit() for cell in cells) and not np.isnan(numbers).any()
                return numbers.astype(np.int64) if whole else numbers
        except ValueError:
            pass
        return as_text(values)


def as_text(values: np.ndarray, trim: bool = True) -> np.ndarray:
    """A column as strings of object dtype, with NaN for empty cells."""
    which, distinct = factorize(values.astype(object, copy=False))
    texts = map(spelled, distinct)
    kept = ((text.strip() if trim else text) or np.nan for text in texts)
    return np.array([*kept, np.nan], object)[which]


def joined(*parts: np.ndarray) -> np.ndarray:
    """Each observation's cells in some columns, joined into one label. NaN if all are empty."""
    which, texts = np.zeros(len(parts[0]), np.int64), [""]
    for part in parts:
        codes, distinct = pd.factorize(part)
        words = [*(spelled(cell).strip() for cell in np.asarray(distinct)), ""]
        which, pairs = pd.factorize(which * len(words) + codes % len(words))
        texts = [f"{texts[p // len(words)]}_{words[p % len(words)]}".strip("_") for p in pairs]
    return np.array([text or np.nan for text in texts], object)[which]
