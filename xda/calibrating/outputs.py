"""Finding the prediction of each observation in a program's netCDF or CSV output."""

import dataclasses
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from xda.accounting.contents import spelled
from xda.accounting.topics import Topic, heading_words, is_plainly_id, topic_of
from xda.analysis.settings import Settings
from xda.calibrating.forward import as_predictions, converted
from xda.files import first_bytes, is_netcdf, open_labelled, without_default_fill
from xda.grids.times import Clock
from xda.messages import Spelling, listing, silenced, spelled_by, suggestion, tell_left_out
from xda.models.process import NETCDF
from xda.obs_tools.innovations import innovations
from xda.observing.ids import index_of
from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.headings import with_heading_units
from xda.observing.readers.interpret import interpret
from xda.observing.readers.numbers import Numbers, reads_as_number
from xda.observing.readers.records import Records, Request, find_name
from xda.observing.readers.text import read_text
from xda.observing.readers.text.header import is_comment, split_heading
from xda.observing.readers.unpack import Source
from xda.observing.table import REQUIRED, Table

#: Models write this or more for a value that they lack, as MODFLOW does for a dry cell.
_NO_VALUE = 1e30
#: Fortran writes asterisks for a number that is too large for its format.
_OVERFLOW = re.compile(rb"\*{3,}")
#: What models call their clock, besides the names that observations have for it.
_MODEL_TIME = r"totim|t|(\w+ )*(\w*time|(time)?steps?|elapsed|days?|hours?|seconds?)( \w+)?"


@dataclass(frozen=True, eq=False)
class Output:
    """The file `name` of a run, which predicts the observations in `table`.

    Attributes
    ----------
    names
        The file's name for any field that it calls otherwise.
    reading
        How to read the file, as the fields of a `Request`.
    renamed
        The columns that were named for the observations' files. They count where this has them too.
    spelling
        How messages name the keys of `reading`.
    """

    name: str
    table: Table
    names: Mapping[str, str]
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    renamed: Mapping[str, object] = dataclasses.field(default_factory=dict)
    spelling: Spelling = lambda name, value: None

    def predictions(self, folder: Path) -> np.ndarray:
        """What the run in `folder` predicts for each observation, in the table's units."""
        read: Callable[[str, Table], np.ndarray]
        path, values = folder / self.name, np.full(self.table.count, np.nan)
        # One at a time, since neither the netCDF library nor warnings' filters are safe in threads.
        with NETCDF, spelled_by(self.spelling):
            if is_netcdf(first_bytes(path)):
                read = _Gridded(self.name, _loaded(path, self.request()))
            else:
                read = _Tabular(self, path)
            for field, rows in self.table.fields.items():
                if len(rows := rows[self.table.present[rows]]):
                    values[rows] = read(self.names.get(field, field), self.table.part(rows))
        return values

    def request(self) -> Request:
        """What the reader of text is asked for, but for the column of values."""
        blank: dict[str, Any] = dict.fromkeys(field.name for field in dataclasses.fields(Request))
        del blank["dropped"]
        blank |= {"source": self.name, "field": "predicted", "error_std": 1.0, "columns": {}}
        return Request(**blank | dict(self.reading))


def _labels(table: Table) -> list[Hashable]:
    """The columns that may tell where and when an observation is."""
    return [name for name in table.columns if name not in (*REQUIRED, "units", "obs")]


def _with_gaps(values: np.ndarray) -> np.ndarray:
    """`values` with NaN for the huge numbers that stand for no value."""
    return np.where(np.isinf(values) | (abs(values) < 0.999 * _NO_VALUE), values, np.nan)


def _loaded(path: Path, request: Request) -> xr.Dataset:
    with open_labelled(path) as file:
        data = without_default_fill(file.load())
    floats = {name: one for name, one in data.data_vars.items() if one.dtype.kind == "f"}
    for code in Numbers(Records(request.source, {}), request, {}).codes:
        floats = {n: one.where(~np.isclose(one, code, 1e-7, 0)) for n, one in floats.items()}
    return data.assign({n: data[n].copy(data=_with_gaps(one.values)) for n, one in floats.items()})


@dataclass(frozen=True)
class _Gridded:
    """A netCDF file, which is interpolated to the observations as a state would be."""

    name: str
    data: xr.Dataset

    def __call__(self, variable: str, table: Table) -> np.ndarray:
        if variable in self.data.data_vars and self.data[variable].dims == ("obs",):
            return as_predictions(self.data[variable], table)
        obs = table.dataset.assign(field=variable)
        seen = innovations(self.data, obs, Settings.parse(rng=0))
        values, status = seen["predicted"].values.astype(float).ravel(), seen["status"].values
        if len(lost := status[status != "used"]):
            reasons = ", ".join(f"{n} {why}" for why, n in pd.Series(lost).value_counts().items())
            tell_left_out(f"{self.name} has no {variable!r} for some observations: {reasons}.")
        for units, rows in Table(seen).group("units", np.arange(table.count)).items():
            values[rows] = converted(values[rows], units, table.part(rows))
        return values


def _read_table(output: Output, path: Path) -> Records:
    """The columns of a text file, whose header is known by the name of a field or of a site."""
    table, request = output.table, output.request()
    raw = _OVERFLOW.sub(
        b" 1e999 ", as_utf8(Source(output.name, path.read_bytes()), request.encoding)
    )
    expected = [output.names.get(field, field) for field in table.fields]
    expected += [str(table.column(name)[0]) for name in _labels(table)]
    expected += [name for name in output.renamed.values() if isinstance(name, str)]
    attempts = [replace(request, value=value) for value in expected]
    if request.header is None and (header := _header_of_ids(raw, table)):
        attempts.append(replace(request, header=header))
    faults = []
    for attempt in attempts:
        try:
            records = read_text(Source(output.name, raw), replace(attempt, encoding=None))
        except ValueError as fault:
            faults.append(fault)
        else:
            return with_heading_units(records)
    raise faults[-1 if attempts[-1].header else 0]


def _header_of_ids(raw: bytes, table: Table) -> tuple[str, ...]:
    """The first line, if it names sites by their numbers, which makes it look like data."""
    lines = (line.decode() for line in raw.splitlines() if line.strip())
    first = next((line for line in lines if not is_comment(line)), "")
    cells = split_heading(first, next((mark for mark in ";\t|," if mark in first), " "))
    if not cells or len(set(cells)) < len(cells):
        return ()
    is_number = np.array([reads_as_number(cell) for cell in cells])
    is_whole = np.array([cell.isdigit() for cell in cells])
    for name in (name for name in _labels(table) if name != "time"):
        is_site = np.isin(cells, list(_site_columns(table.column(name), cells).values()))
        if is_site.all() or (
            is_site.any() and not (is_site | is_number)[0] and (is_site | is_whole)[is_number].all()
        ):
            return tuple(cells)
    return ()


def _site_columns(sites: np.ndarray, headings: list[str]) -> dict[Any, str]:
    """The heading of each of the `sites` that has one. 0101 and 101 are one id."""
    distinct = pd.unique(sites)
    places = index_of("the header", distinct.astype(object), np.array(headings, object))
    found = (
        headings[place] if place >= 0 else find_name(str(site), headings)
        for site, place in zip(distinct, places, strict=True)
    )
    return {site: name for site, name in zip(distinct, found, strict=True) if name}


class _Tabular:
    """A table of text, with a column for each field or for each site.

    An observation finds its line by the columns that both tables have, and is interpolated in time.
    """

    def __init__(self, output: Output, path: Path) -> None:
        self._name, self._records, request = (
            output.name,
            _read_table(output, path),
            output.request(),
        )
        known, table = self._records.columns, output.table
        for role, name in request.columns.items():
            request.require(role, str(name), known)
        inherited = {
            role: name
            for role, name in output.renamed.items()
            if isinstance(name, str) and find_name(name, known)
            # Text that names none of the observations' columns is their value, such as a site.
            if role not in table.columns or spelled(table.column(role)[0]) != name
            if role not in REQUIRED and name not in request.columns.values()
        }
        self._request = replace(request, columns=inherited | request.columns)
        self._numbers = Numbers(self._records, request, {})

    def __call__(self, field: str, table: Table) -> np.ndarray:
        columns, naming = self._value_columns(field, table)
        keys = _Keys(self._name, self._as_observations(columns, table), table, naming)
        lines, values = _Lines(self._name, keys.checked(), table), np.full(table.count, np.nan)
        for column in dict.fromkeys(columns):
            rows = np.flatnonzero(np.array(columns, object) == column)
            found = lines.pick(self._numbers.measured(column), rows)
            if units := self._records.columns[column].units:
                found = converted(found, units, table.part(rows))
            values[rows] = found
        return values

    def _value_columns(self, field: str, table: Table) -> tuple[list[str], Hashable | None]:
        """Each observation's column in the file, and any column of the table that names those."""
        known = list(self._records.columns)
        if (own := find_name(field, known)) is not None:
            return [own] * table.count, None
        labels = (name for name in _labels(table) if name != "time")
        found = {name: _site_columns(table.column(name), known) for name in labels}
        # A layer or a position may have a site's number by chance.
        found = {name: sites for name, sites in found.items() if sites and _is_site(name)} or found
        for name, sites in found.items():
            if all(site in sites for site in table.column(name)):
                return [sites[site] for site in table.column(name)], name
        for name, sites in ((name, sites) for name, sites in found.items() if sites):
            lacking = [site for site in pd.unique(table.column(name)) if site not in sites]
            raise ValueError(
                f"{self._name} has no column for the {name} {listing(lacking)}. It has "
                f"{listing(known)}. Have the model write one, or leave those observations out."
            )
        raise ValueError(
            f"{self._name} has no column {field!r}, nor one for each of the observations' sites. "
            f"It has {listing(known)}.{suggestion(field, known)} Name the column, as in "
            f'output_names = {{ {field} = "NAME" }}.'
        )

    def _as_observations(self, values: list[str], table: Table) -> xr.Dataset:
        """The file's columns other than `values`, read as the observations' own were."""
        is_counted = "time" in table.columns and table.column("time").dtype.kind in "fiu"
        spelling = self._request.date_format or ("number" if is_counted else None)
        request = replace(self._request, value=values[0], date_format=spelling)
        others = set(values) - {values[0]}
        columns = {n: one for n, one in self._records.columns.items() if n not in others}
        # Its doubts are about columns that an analysis would pass over, and these are matched.
        with silenced():
            return interpret(replace(self._records, columns=columns), request)


class _Keys:
    """Pairs the columns of the output `found` with those of the observations.

    `naming` is the observations' column that names the output's, if that has one for each site.
    """

    def __init__(self, name: str, found: xr.Dataset, table: Table, naming: Hashable | None) -> None:
        self._name, self._table, self._naming = name, table, naming
        self._count = found.sizes["obs"]
        #: The output's columns by the observations' name for them, and the rest by their own.
        self._shared: dict[Hashable, np.ndarray] = {}
        self._spare: dict[Hashable, np.ndarray] = {}
        output = Table(found)
        for column in _labels(output):
            if (own := table.find(column)) is None:
                self._spare[column] = output.column(column)
            elif own != naming:
                self._shared[own] = output.column(column)
        # A name that both columns have is no accident, as a number may be.
        for own in self._unmatched():
            for other, cells in list(self._spare.items()):
                if cells.dtype.kind in "OU" and self._holds(other, own).any():
                    self._shared[own] = self._spare.pop(other)
                    break

    def checked(self) -> xr.Dataset:
        """The shared columns. Refuses an output whose other columns might pair the lines better."""
        for own in self._unmatched():
            for other in (other for other in self._spare if self._may_be(other, own)):
                raise ValueError(
                    f"{self._name} has no column {own!r}, but its {other!r} may be that. If so, "
                    f'give output_column = {{ {own} = "{other}" }}. If not, have the model leave '
                    "it out."
                )
        is_in_order = not self._shared and self._count > 1
        if is_in_order and (self._naming or any(map(self._is_time, self._spare))):
            remedy = (
                "Have the model write each line's time"
                if "time" in self._table.columns
                else "Give the observations their times, or one time, as in column = { time = 2 }"
            )
            raise ValueError(
                f"{self._name} has {self._count} lines, and no column in common with the "
                f"observations to choose among them. {remedy}."
            )
        if not (is_in_order or self._naming or self._shared.keys() - {"time"}):
            for own in filter(_is_site, self._unmatched()):
                if len(sites := pd.unique(self._table.column(own))) > 1:
                    raise ValueError(
                        f"{self._name} does not tell the {own} {listing(sites, 5)} apart. Have the "
                        f"model write a column {own!r}, or one for each. If they share a "
                        f'prediction, give column = {{ {own} = "all" }}.'
                    )
        columns = {name: ("obs", cells) for name, cells in self._shared.items()}
        return xr.Dataset(columns, {"obs": np.arange(self._count)})

    def _unmatched(self) -> list[Hashable]:
        return [n for n in _labels(self._table) if n not in self._shared and n != self._naming]

    def _holds(self, other: Hashable, own: Hashable) -> np.ndarray:
        """Which of the observations have their value of `own` in the output's column `other`."""
        wanted, known = self._table.column(own), pd.unique(self._spare[other])
        return index_of(own, wanted, known) >= 0

    def _is_time(self, other: Hashable) -> bool:
        is_named = re.fullmatch(_MODEL_TIME, heading_words(other))
        return bool(is_named) or topic_of(other, {}, self._spare[other]) is Topic.TIME

    def _may_be(self, other: Hashable, own: Hashable) -> bool:
        """Whether the output's column `other` seems to be the observations' `own`."""
        if own == "time" and self._is_time(other):
            return True
        are_ids = topic_of(own, {}) is topic_of(other, {}) is Topic.ID
        if self._shared or self._naming:
            return are_ids and _is_site(own) and bool(self._holds(other, own).any())
        wanted = self._table.column(own)
        if np.array_equal(wanted, self._spare[other]):
            return False
        return are_ids or (len(pd.unique(wanted)) > 1 and bool(self._holds(other, own).all()))


def _is_site(name: Hashable) -> bool:
    """Whether a column names a place, as well_id does, and not just a row, as id may."""
    return is_plainly_id(re.sub(r"\b(ids?|name)$", "", heading_words(name)))


class _Lines:
    """The lines of an output that each observation lies between, by the shared columns `keys`."""

    def __init__(self, name: str, keys: xr.Dataset, table: Table) -> None:
        self._name, self._keys, self._table = name, keys, table
        count = keys.sizes["obs"]
        if not keys.data_vars and count in (1, table.count):
            self._before = self._after = np.arange(table.count) % count
            self._share = np.zeros(table.count)
            return
        own, wanted = self._places()
        when, asked = np.zeros(count), np.zeros(table.count)
        if "time" in keys and count:
            clock = Clock("time", keys["time"].values)
            when, asked = clock.values, clock.measure(table.column("time"))
        self._before, self._after = np.zeros((2, table.count), int)
        self._share = np.zeros(table.count)
        for place in np.unique(wanted):
            lines, rows = np.flatnonzero(own == place), np.flatnonzero(wanted == place)
            self._between(lines[np.argsort(when[lines])], when, rows, asked[rows])

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Numbers for the lines and for the observations, which are equal where their keys are."""
        count = self._keys.sizes["obs"]
        codes = [np.zeros(count + self._table.count, int)]
        for key in (key for key in self._keys.data_vars if key != "time"):
            own, distinct = pd.factorize(self._keys[key].values, use_na_sentinel=False)
            codes.append(np.append(own, index_of(key, self._table.column(key), distinct)))
        numbers = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
        return numbers[:count], numbers[count:]

    def _between(
        self, lines: np.ndarray, when: np.ndarray, rows: np.ndarray, asked: np.ndarray
    ) -> None:
        """Place the observations `rows` among the `lines` of their site, which are in order."""
        times = when[lines]
        if (np.diff(times) == 0).any():
            self._refuse("several lines", rows[0], "Give both a column that tells them apart")
        slack = 1e-7 * abs(times).max(initial=0)
        inside = (
            (asked >= times[:1] - slack) & (asked <= times[-1:] + slack) if len(times) else None
        )
        if inside is None or not inside.all():
            row = rows[0 if inside is None else inside.argmin()]
            self._refuse("no line", row, "Have the model write it, or leave that observation out")
        position = np.interp(asked, times, np.arange(len(times)))
        self._before[rows], self._after[rows] = (
            lines[position.astype(int)],
            lines[np.ceil(position).astype(int)],
        )
        self._share[rows] = position % 1

    def _refuse(self, found: str, row: int, remedy: str) -> NoReturn:
        where = ", ".join(f"{key} = {self._table.column(key)[row]}" for key in self._keys.data_vars)
        which = (
            f"the observation with {where}"
            if where
            else "the observations, and none of their columns"
        )
        raise ValueError(f"{self._name} has {found} for {which}. {remedy}.")

    def pick(self, column: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The values of one of the file's columns at some observations."""
        if len(column) != self._keys.sizes["obs"]:
            raise ValueError(f"{self._name} has lines that are flagged or empty. Leave those out.")
        column = _with_gaps(column)
        before, after = column[self._before[rows]], column[self._after[rows]]
        if (is_infinite := np.isinf(before) | np.isinf(after)).any():
            raise OverflowError(
                f"{self._name} has asterisks or infinity for observation "
                f"{self._table.ids[rows[is_infinite][0]]}"
            )
        return np.asarray((1 - self._share[rows]) * before + self._share[rows] * after)
