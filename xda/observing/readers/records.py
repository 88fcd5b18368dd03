"""What a reader is asked for, and what it hands back."""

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
    """A file lacks what is to be read, which among many files need be no error."""


class Column(NamedTuple):
    """One column as the file has it: numbers, dates, or text that may yet be either.

    Besides CF's, the attributes may say that it is `text` already trimmed, that it is `complete`
    with no codes for missing values left in it, what its `decimal` mark was, that its times are in
    `utc` already, or a `label` to keep.
    """

    values: np.ndarray
    attrs: Mapping[str, object] = {}

    @property
    def units(self) -> str:
        """The stated units, or an empty string."""
        return str(self.attrs.get("units", "")).strip()[:300]

    def described(self, **attrs: object) -> "Column":
        """The same with more attributes."""
        return self._replace(attrs={**self.attrs, **attrs})


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords of `xda.read_observations`, and the `source`'s name for messages.

    Attributes
    ----------
    several
        Whether other files are read too.
    dropped
        How many values each column of flags has ruled out, in all files so far.
    """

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
    several: bool = False
    dropped: Counter[tuple[str, str]] = dataclasses.field(default_factory=Counter)

    def require(self, role: str, wanted: str, names: Iterable[str]) -> str:
        """The column that a keyword names."""
        names = list(names)
        if (found := find_name(wanted, names)) is None:
            raise (NotInFile if role in ("value", "field") else ValueError)(
                f"{column_keyword(role, wanted)} is not in {self.source}, which has "
                f"{listing(names, 60)}.{suggestion(wanted, names)}"
            )
        return found

    def choose_value(self, names: Iterable[str], candidates: list[str]) -> str:
        """The column of values: the one named, or called like the field, or the only candidate."""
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
    """The one of `names` that is `wanted`, if need be ignoring case, spaces and units."""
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
    return "_".join(name.lower().replace("-", " ").split())


@dataclass(frozen=True)
class Records:
    """The rows of a file.

    Attributes
    ----------
    value
        The column of observed values, if the reader had to choose it.
    lines
        Each row's line in a text file.
    roles
        The columns that the format says are ``lon``, ``time`` and so on.
    tabular
        Whether only headings tell what the columns are, as in text.
    """

    source: str
    columns: dict[str, Column]
    value: str | None = None
    lines: np.ndarray | None = None
    roles: dict[str, str] = field(default_factory=dict)
    tabular: bool = False

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows."""
        return replace(
            self,
            columns={name: c._replace(values=c.values[rows]) for name, c in self.columns.items()},
            lines=None if self.lines is None else self.lines[rows],
        )

    def with_values(self) -> Self:
        """The rows in which the chosen value was measured at all."""
        cells = pd.Series(self.columns[str(self.value)].values)
        return self.take((cells.notna() & (cells.astype(str).str.strip() != "")).to_numpy(bool))

    def refuse(self, bad: np.ndarray, name: str, problem: str) -> NoReturn:
        """Raise the error for the rows `bad` of a column. `problem` ends the sentence."""
        row, count = int(bad.argmax()), int(bad.sum())
        place = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        cell = self.columns[name].values[row]
        more = f" ({count} such rows in all)" if count > 1 else ""
        raise ValueError(f"{self.source}, {place}{more}: {name!r} is {listing([cell])}, {problem}")
