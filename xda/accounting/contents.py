"""What the cells of a column look like, whatever its heading says."""

import re

import numpy as np
import pandas as pd

from xda.grids.times import EPOCH_SECONDS

#: Text that means no value, in lower case. MM is NDBC's.
ABSENT = frozenset(["", "nan", "nat", "na", "n/a", "#n/a", "<na>", "null", "none", "mm", "-", "--"])
#: The most characters that a time is spelled with.
LONGEST_TIME = 80
CLOCK = re.compile(
    r"(?:^|[\s,t]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?"
    r"\s*(?:z|utc|gmt)?\s*([-+]\d\d(?::?\d\d)?)?$"
)
_DATE = re.compile(
    r"(\d{4}([-/._])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|(?<!\.)\d\d)|\d{4}年\d\d?月\d\d?日"
    r"|\d\d?\.?[- ]?[^\W\d]{3,9}\.?[- ]?(\d{4}|\d\d)|[^\W\d]{3,9}\.? \d\d?,? \d{4}"
    r"|(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? \w+,? \w+|(1[89]|20)\d\d-(0[1-9]|1[0-2])$"
    r"|\d\d\.(0\d|1[0-2])\.\d\d|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3})([t ,_].*\d.*)?"
)


def is_absent(cell: object) -> bool:
    """Whether a cell holds no value."""
    return cell.strip().lower() in ABSENT if isinstance(cell, str) else bool(pd.isna(cell))


def spelled(cell: object) -> str:
    """A cell as text, in which a whole number has no decimals."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return f"{cell:.0f}"
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def some_cells(values: np.ndarray) -> list[str]:
    """A sample of a column: its first cells that are not empty, as text."""
    first = values[:100]
    if all(map(is_absent, first)):
        first = pd.unique(values)[:100]
    return [spelled(cell).strip().strip("'") for cell in first if not is_absent(cell)]


def is_clock(text: str) -> bool:
    """Whether `text` tells the hour but not the day."""
    return len(text) < LONGEST_TIME and bool(CLOCK.fullmatch(text.strip().lower()))


def looks_like_date(text: str) -> bool:
    """Whether `text` has the shape of a date, in any language."""
    return len(text) < LONGEST_TIME and bool(_DATE.fullmatch(text.strip().lower()))


def looks_like_time(text: str) -> bool:
    """Whether `text` has the shape of a date or of a time of day."""
    return is_clock(text) or looks_like_date(text)


def as_numbers(cells: list[str]) -> np.ndarray:
    """Some cells as numbers, with NaN for those that are none."""
    texts = np.array([cell.replace(",", ".") for cell in cells], object)
    return np.asarray(pd.to_numeric(texts, errors="coerce"), float)


def epoch_ticks(numbers: np.ndarray) -> float | None:
    """The ticks in a second, such as 1 or 1000, if all `numbers` look like times since 1970."""
    first, last = EPOCH_SECONDS
    for ticks in (1.0, 1e3, 1e6, 1e9) if numbers.size else ():
        if first * ticks <= numbers.min() and numbers.max() <= last * ticks:
            return ticks
    return None


def kind_of_time(values: np.ndarray) -> str:
    """What a column's cells look like: "date" (maybe with the hour), "clock", "epoch" or ""."""
    if values.dtype.kind == "M" or (values.size and hasattr(values.flat[0], "calendar")):
        return "date"
    if not (cells := some_cells(values)):
        return ""
    if all(map(is_clock, cells)):
        return "clock"
    if 2 * sum(map(looks_like_date, cells)) > len(cells):
        return "date"
    return "epoch" if epoch_ticks(as_numbers(cells)) else ""
