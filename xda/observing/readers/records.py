"""What a reader is asked for (`Request`), and the columns that it returns (`Records`)."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda.messages import keyword, listing, suggestion
from xda.observing.table import column_keyword


class NotInFile(ValueError):
    """A file lacks the requested variable. If other files have it, that is only a warning."""


class Column(NamedTuple):
    """One column as the file has it: numbers, dates, or text that is still to be parsed.

    Besides CF's attributes, it may have: `text` (trimmed, and not to be parsed), `complete` (no
    codes for missing values are left), `decimal` (its decimal mark), `utc` (its times are in UTC),
    `label` (a long name), and for flags their `scheme` and the column that it `flags`.
    """

    values: np.ndarray
    attrs: Mapping[str, object] = {}

    @property
    def units(self) -> str:
        """The stated units, or an empty string."""
        return str(self.attrs.get("units", "")).strip()[:300]

    def described(self, **attrs: object) -> "Column":
        """A copy of the column with more attributes."""
        return self._replace(attrs={**self.attrs, **attrs})


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords of `xda.read_observations`, and the name of the `source` for messages."""

    source: str = ""
    field: str | Mapping[str, str] | None
    value: str | None
    error_std: ArrayLike | None
    units: str | None
    missing: tuple[float | str, ...] | None
    qc: tuple[float | str, ...] | None
    dayfirst: bool | None
    date_format: str | None
    decimal: str | None
    encoding: str | None
    columns: dict[str, object]
    header: tuple[str, ...] | None = None
    sheet: str | int | None = None
    #: Whether other files are read too.
    several: bool = False
    #: The number of observations dropped in all files so far, by variable and column of flags.
    dropped: Counter[tuple[str, str]] = dataclasses.field(default_factory=Counter)

    @property
    def asked(self) -> list[str]:
        """The keywords' values that may name a column."""
        given = [self.value, self.field, self.error_std, *self.columns.values()]
        return [name for name in given if isinstance(name, str)]

    def require(self, role: str, wanted: str, names: Iterable[str]) -> str:
        """The column among `names` that the user gave for a `role`. An absent one is refused."""
        names = list(names)
        if (found := find_name(wanted, names)) is None:
            raise (NotInFile if role in ("value", "field") else ValueError)(
                f"{column_keyword(role, wanted)} is not in {self.source}, which has "
                f"{listing(names, 60)}.{suggestion(wanted, names)}"
            )
        return found

    def choose_value(self, names: Iterable[str], candidates: list[str]) -> str:
        """The column of observed values: the one named, the field's, or the only candidate."""
        meant = [
            name
            for name, column in (names.items() if isinstance(names, Mapping) else ())
            if column.attrs.get("standard_name") == (self.value or self.field or "?")
        ]
        names = list(names)
        if len(meant) == 1 and not find_name(str(self.value or self.field), names):
            return meant[0] if self.value or "value" not in names else "value"
        if self.value is not None:
            return self.require("value", self.value, names)
        for wanted in ("value", self.field):
            if isinstance(wanted, str) and (found := find_name(wanted, names)):
                return found
        if len(candidates) != 1:
            raise ValueError(
                f"It is not clear what to read from {self.source}. Name the observed values with "
                f"{keyword('value')}, from {listing(candidates or names, 60)}."
            )
        return candidates[0]


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """The name among `names` that matches `wanted`, if need be ignoring case, spaces and units."""
    names = list(names)
    if wanted in names:
        return wanted
    for spelling in (wanted, wanted.split("(")[0].split("[")[0]):
        close = [name for name in names if plain(name) == plain(spelling)]
        if len(close) == 1:
            return close[0]
    return None


def plain(name: str) -> str:
    """A name in lower case, with underscores between its words."""
    return "_".join(name.lower().strip("'").replace("-", " ").split())


class Note(NamedTuple):
    """A line outside a file's columns: its `kind`, such as "zone", and its `key` and `text`."""

    kind: str
    key: str
    text: str


@dataclass(frozen=True)
class Records:
    """The observations of one file, in the file's own columns, before they are interpreted."""

    source: str
    columns: dict[str, Column]
    #: The column of observed values, if the reader had to choose it.
    value: str | None = None
    #: Each observation's line number in a text file.
    lines: np.ndarray | None = None
    #: The column that the format prescribes for ``lon``, ``time`` and so on.
    roles: dict[str, str] = field(default_factory=dict)
    #: Whether only headings tell what the columns are, as in delimited text.
    tabular: bool = False
    #: What the lines above a table say that may bear on it.
    notes: tuple[Note, ...] = ()

    def take(self, rows: np.ndarray) -> Self:
        """The records of only some observations."""
        return replace(
            self,
            columns={name: c._replace(values=c.values[rows]) for name, c in self.columns.items()},
            lines=None if self.lines is None else self.lines[rows],
        )

    def with_values(self) -> Self:
        """The records of only those observations whose value is not empty."""
        cells = pd.Series(self.columns[str(self.value)].values)
        return self.take((cells.notna() & (cells.astype(str).str.strip() != "")).to_numpy(bool))

    def refuse(self, bad: np.ndarray, name: str, problem: str) -> NoReturn:
        """Raise an error about the first `bad` cell of a column. `problem` ends the sentence."""
        row, count = int(bad.argmax()), int(bad.sum())
        place = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        cell = self.columns[name].values[row]
        more = f" ({count} such rows in all)" if count > 1 else ""
        raise ValueError(f"{self.source}, {place}{more}: {name!r} is {listing([cell])}, {problem}")
