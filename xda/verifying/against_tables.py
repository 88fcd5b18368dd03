"""Comparing an estimate with a table of observations, and grouping those by their columns."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics import observed
from xda.diagnostics.consistency import checked_table, is_checked_table
from xda.diagnostics.grouping import Key, key_of
from xda.grids.detect.forecasts import VALID
from xda.grids.state import Labelled, State
from xda.messages import silenced
from xda.obs_tools.quality.places import SITE_COLUMNS, columns_by_role, horizontal, place_numbers
from xda.obs_tools.withheld import compare, scored
from xda.observing.network import place
from xda.observing.table import RESULTS, Table, along_obs
from xda.verifying.leads import innovations_at_leads
from xda.verifying.normals import SEASONAL, part_of_dates, seasons_of
from xda.verifying.request import Compared, Request

T = TypeVar("T")
#: The column that numbers the observations, each of which an archive may meet several times.
_NUMBER = "xda_number"
_LEVELS = ("depth", "height", "altitude", "pressure", "layer", "level")


def compared(
    data: Labelled, obs: xr.Dataset | xr.DataTree | None, request: Request, state: Labelled | None
) -> Iterator[Compared]:
    """Each field of a table beside what `data` predicts for it. Without `obs`, that is `data`.

    The groups may be labels on the grid of `data`, or of the `state` behind a table.
    """
    if obs is not None and is_checked_table(data):
        data, obs = scored(data, obs), None
    given = along_obs(data if obs is None else obs)
    seen = given.assign({_NUMBER: ("obs", np.arange(given.sizes["obs"]))})
    has_no_error = np.zeros(given.sizes["obs"], bool)
    if obs is not None:
        # Most metrics need no error, but an observation that has none would count as missing.
        has_no_error |= seen["error_std"].isnull().values
        seen["error_std"] = seen["error_std"].fillna(1.0)
        seen = scored(data, seen, innovations_at_leads, **request.seeing)
    seen = checked_table(seen, None).compute()
    number, table = seen[_NUMBER].values, Table(seen.drop_vars(_NUMBER))
    if not table.fields:
        raise ValueError("There are no observations to verify against.")
    state = data if state is None and obs is not None else state
    lookup, known = partial(labels_of, table, state), [n for n in table.columns if n not in RESULTS]
    by = [(_for_each(source, number, given), edges) for source, edges in request.by]
    keys = [key_of(*entry, lookup, known=known, taken=request.taken) for entry in by]
    keys = [_with_positions(key, table) for key in keys]
    cases, weights = observed.cases_of(seen), _weights(request.weights, number, given)
    if cases.noise is not None and has_no_error.any():
        cases = cases._replace(noise=cases.noise.where(xr.Variable("obs", ~has_no_error[number])))
    if request.anomalies:
        anomaly = cases.truth - xr.Variable("obs", _normals(table, cases.error, request))
        cases = cases._replace(anomaly=anomaly, error=cases.error.where(anomaly.notnull()))
    for field, rows in table.fields.items():
        own = cases.take(rows)
        units = list(table.group("units", rows))
        own_keys = [key._replace(number=key.number[rows]) for key in keys]
        own_weights = None if weights is None else weights[rows]
        yield Compared(field, units[0] if len(units) == 1 else "", own, own_keys, own_weights)


def labels_of(
    table: Table, state: Labelled | None, source: Hashable | xr.DataArray
) -> xr.Variable | None:
    """Each observation's label for an entry of ``by``: a column, its place, or its cell's label."""
    if isinstance(source, xr.DataArray):
        is_column = dict(source.sizes) == {"obs": table.count}
        return source.variable if is_column else _at_nearest_cells(source, table)
    if name := table.find(source) or (source == VALID and table.find("time")):
        return xr.Variable("obs", table.column(name), table.columns[name].attrs)
    if source in SITE_COLUMNS and horizontal(table):
        number = pd.Series(place_numbers(table)[0], dtype=object)
        return xr.Variable("obs", number.where(number >= 0, None).to_numpy())
    if state is not None and source in (data := State(state).dataset).variables:
        return _at_nearest_cells(data[source], table)
    return None


def _at_nearest_cells(labels: xr.DataArray, table: Table) -> xr.Variable:
    """The labels on a grid, such as regions, at the cell that is nearest to each observation."""
    grid = labels.drop_vars([n for n, c in labels.coords.items() if not c.ndim])
    geometry = State(xr.zeros_like(grid, float).drop_attrs(deep=False).rename("cell")).geometry
    bare = table.dataset.drop_vars([*RESULTS, "units", "standard_name"], errors="ignore")
    points = Table(bare.assign(field="cell", value=xr.zeros_like(bare["value"]), error_std=1.0))
    with silenced():
        network = place(points, geometry, None, anonymous=False)
    found = pd.Series(np.full(table.count, None))
    for stencil in network.stencils:
        inside = network.status[stencil.rows] == 0
        found.iloc[stencil.rows[inside]] = labels.values.ravel()[stencil.nearest_cells()[inside]]
    return xr.Variable("obs", found.infer_objects().to_numpy())


def _with_positions(key: Key, table: Table) -> Key:
    """Give a key the positions of its groups if each has one, so that it can be drawn as a map."""
    columns, coords = columns_by_role(table), dict(key.coords)
    position = pd.DataFrame({columns[role][0]: v for role, v in horizontal(table).items()})
    if position.empty or key.name in position:
        return key
    by_group = position[key.number.values >= 0].groupby(key.number.values[key.number.values >= 0])
    if (by_group.nunique() <= 1).all(axis=None) and len(by_group.first().drop_duplicates()) > 1:
        first = by_group.first().reindex(range(key.size))
        coords |= {
            n: xr.Variable([key.name], first[n].to_numpy(), table.columns[n].attrs) for n in first
        }
    return key._replace(coords=coords)


def _for_each(source: T, number: np.ndarray, given: xr.Dataset) -> T:
    """An array along the `given` table, for comparisons with its observations of each `number`."""
    if not isinstance(source, xr.DataArray) or source.dims != ("obs",):
        return source
    if source.size != given.sizes["obs"]:
        raise ValueError(
            f"An array along 'obs' has {source.size} entries, but the table has "
            f"{given.sizes['obs']}. Give one for each observation."
        )
    return cast(T, source.isel(obs=number))


def _weights(
    weights: xr.DataArray | None, number: np.ndarray, given: xr.Dataset
) -> xr.Variable | None:
    if weights is None:
        return None
    if getattr(weights, "dims", None) != ("obs",):
        raise ValueError("Against a table, weights must be a DataArray along 'obs'.")
    return _for_each(weights, number, given).fillna(0).variable


def _normals(table: Table, error: xr.Variable, request: Request) -> np.ndarray:
    """Each observation's normal: a climatology's value, or else the mean of those of its place."""
    time = table.find(VALID) or table.find("time")
    times = np.full(table.count, np.nan) if time is None else table.column(time)
    if (climatology := request.climatology) is not None:
        parts = {p: ("obs", part_of_dates(times, p)) for p in SEASONAL if p in climatology.dims}
        with silenced():
            normal = compare(climatology, table.dataset.assign(parts), **request.seeing)
        # The innovation is in the climatology's units, and its ratio to the error in none.
        return table.value - (normal["innovation"] / normal["error_std"]).values * table.error_std
    site = next(filter(None, map(table.find, SITE_COLUMNS)), None)
    alike = [table.column(name) for name in map(table.find, ("field", site, *_LEVELS)) if name]
    alike += [seasons_of(times)] + [place_numbers(table)[0]] * (site is None)
    values = pd.Series(table.value).where(error.notnull().values)
    return values.groupby(alike, dropna=False).transform("mean").to_numpy()
