"""Comparing an estimate with a table of observations, and grouping those by their columns."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics import observed
from xda.diagnostics.consistency import checked_table
from xda.diagnostics.grouping import Key, key_of
from xda.grids.detect.forecasts import VALID
from xda.grids.state import Labelled, State
from xda.messages import listing, silenced
from xda.obs_tools.quality.places import SITE_COLUMNS, columns_by_role, horizontal, place_numbers
from xda.obs_tools.withheld import compare, scored
from xda.observing.network import place
from xda.observing.table import RESULTS, Table
from xda.verifying.leads import innovations_at_leads
from xda.verifying.normals import SEASONAL, part_of_dates, seasons_of
from xda.verifying.request import Compared, Request

_LEVELS = ("depth", "height", "altitude", "pressure", "layer", "level")


def compared(
    data: Labelled, obs: xr.Dataset | xr.DataTree | None, request: Request, state: Labelled | None
) -> Iterator[Compared]:
    """Each field of a table beside what `data` predicts for it. Without `obs`, that is `data`.

    The groups may be labels on the grid of `data`, or of the `state` behind a table.
    """
    seen = data if obs is None else scored(data, obs, innovations_at_leads, **request.seeing)
    seen = checked_table(seen, None).compute()
    table, state = Table(seen), data if state is None and obs is not None else state
    if not table.fields:
        raise ValueError("There are no observations to verify against.")
    lookup, known = partial(labels_of, table, state), [n for n in table.columns if n not in RESULTS]
    keys = [key_of(*entry, lookup, known=known, taken=request.taken) for entry in request.by]
    keys = [_with_positions(key, table) for key in keys]
    cases, weights = observed.cases_of(seen), _weights(request.weights, table)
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
        if source.dims != ("obs",):
            return _at_nearest_cells(source, table)
        if source.size != table.count:
            raise ValueError(
                f"An array in by= has {source.size} labels, for {table.count} comparisons. Make "
                "it a column of the table, and give its name."
            )
        return source.variable
    if (name := table.find(source)) is not None:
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


def _weights(weights: xr.DataArray | None, table: Table) -> xr.Variable | None:
    if weights is None:
        return None
    if not isinstance(weights, xr.DataArray) or dict(weights.sizes) != {"obs": table.count}:
        raise ValueError(
            f"Against a table, weights must be a DataArray along 'obs', with one weight for each "
            f"of the {table.count} comparisons. It has {listing(getattr(weights, 'dims', ()))}."
        )
    return weights.fillna(0).variable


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
