"""Finding the prediction of each observation in a program's netCDF or CSV output."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.settings import Settings
from xda.calibrating.forward import as_predictions, converted
from xda.files import first_bytes, is_netcdf, open_labelled, without_default_fill
from xda.grids.times import Clock
from xda.messages import XdaWarning, listing, suggestion, tell_left_out
from xda.models.process import NETCDF
from xda.obs_tools.innovations import innovations
from xda.observing.ids import index_of
from xda.observing.readers import read_observations
from xda.observing.readers.headings import with_heading_units
from xda.observing.readers.numbers import Numbers
from xda.observing.readers.records import Request, find_name
from xda.observing.readers.text import read_text
from xda.observing.readers.unpack import Source
from xda.observing.table import REQUIRED, Table

#: Models write this or more for a value that they lack, as MODFLOW does for a dry cell.
_NO_VALUE = 1e30


@dataclass(frozen=True, eq=False)
class Output:
    """The file `name` of a run, which predicts the observations in `table`.

    `names` has the file's name for any field that it calls otherwise.
    """

    name: str
    table: Table
    names: Mapping[str, str]

    def predictions(self, folder: Path) -> np.ndarray:
        """What the run in `folder` predicts for each observation, in the table's units."""
        read: Callable[[str, Table], np.ndarray]
        path, values = folder / self.name, np.full(self.table.count, np.nan)
        # One at a time, since neither the netCDF library nor warnings' filters are safe in threads.
        with NETCDF:
            if is_netcdf(first_bytes(path)):
                read = _Gridded(self.name, _loaded(path))
            else:
                read = _Tabular(self.name, path, self._expected())
            for field, rows in self.table.fields.items():
                if len(rows := rows[self.table.present[rows]]):
                    values[rows] = read(self.names.get(field, field), self.table.part(rows))
        return values

    def _expected(self) -> list[str]:
        """Names that a table's header may have: those of the fields, or else of a site."""
        table = self.table
        sites = [table.column(name)[0] for name in table.columns if name not in REQUIRED]
        return [*(self.names.get(field, field) for field in table.fields), *map(str, sites)]


def _with_gaps(values: np.ndarray) -> np.ndarray:
    """`values` with NaN for the huge numbers that stand for no value."""
    return np.where(np.isinf(values) | (abs(values) < 0.999 * _NO_VALUE), values, np.nan)


def _loaded(path: Path) -> xr.Dataset:
    with open_labelled(path) as file:
        data = without_default_fill(file.load())
    floats = {name: one for name, one in data.data_vars.items() if one.dtype.kind == "f"}
    return data.assign({n: one.copy(data=_with_gaps(one.values)) for n, one in floats.items()})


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


class _Tabular:
    """A table of text, with a column for each field or for each site.

    An observation finds its line by the columns that both tables have, and is interpolated in time.
    """

    def __init__(self, name: str, path: Path, expected: Iterable[str]) -> None:
        """Read the file, whose header is known by any of the names that are `expected` in it."""
        self._name, self._path, source = name, path, Source(name, path.read_bytes())
        blank: dict[str, Any] = dict.fromkeys(field.name for field in dataclasses.fields(Request))
        blank |= {"source": name, "missing": (), "columns": {}}
        faults = []
        for value in expected:
            request = dataclasses.replace(Request(**blank), value=value)
            try:
                self._records = with_heading_units(read_text(source, request))
            except ValueError as fault:
                faults.append(fault)
            else:
                self._numbers = Numbers(self._records, request, {})
                return
        raise faults[0]

    def __call__(self, field: str, table: Table) -> np.ndarray:
        columns, naming = self._value_columns(field, table)
        keys, values = self._keys(columns[0], table), np.full(table.count, np.nan)
        lines = _Lines(self._name, keys.drop_vars(naming, errors="ignore"), table)
        for column in dict.fromkeys(columns):
            rows = np.flatnonzero(np.array(columns, object) == column)
            found = lines.pick(self._numbers.measured(column), rows)
            if units := self._records.columns[column].units:
                found = converted(found, units, table.part(rows))
            values[rows] = found
        return values

    def _value_columns(self, field: str, table: Table) -> tuple[list[str], list[Hashable]]:
        """Each observation's column in the file, and any column of the table that names those."""
        known = self._records.columns
        if (own := find_name(field, known)) is not None:
            return [own] * table.count, []
        for name in (name for name in table.columns if name not in REQUIRED):
            sites = {site: find_name(str(site), known) for site in pd.unique(table.column(name))}
            if all(sites.values()):
                return [str(sites[site]) for site in table.column(name)], [name]
        raise ValueError(
            f"{self._name} has no column {field!r}, nor one for each of the observations' sites. "
            f"It has {listing(known)}.{suggestion(field, known)} Name the column, as in "
            f'output_names = {{ {field} = "NAME" }}.'
        )

    def _keys(self, value: str, table: Table) -> xr.Dataset:
        """The columns that the file shares with the table, read as the observations' own were."""
        is_counted = "time" in table.columns and table.column("time").dtype.kind in "fiu"
        with warnings.catch_warnings():
            # Its doubts are about columns that an analysis would pass over, and these are matched.
            warnings.simplefilter("ignore", XdaWarning)
            found = read_observations(
                self._path,
                field="predicted",
                value=value,
                error_std=1.0,
                missing=[],
                date_format="number" if is_counted else None,
            )
        shared = {n: own for n in found if n not in (*REQUIRED, "units") and (own := table.find(n))}
        return xr.Dataset(
            {own: found.variables[name] for name, own in shared.items()}
        ).assign_coords(obs=np.arange(found.sizes["obs"]))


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
        with np.errstate(invalid="ignore"):
            return np.asarray((1 - self._share[rows]) * before + self._share[rows] * after)
