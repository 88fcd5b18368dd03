"""Comparing observations with an archive in which several forecasts are valid at one time."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.execution.analyze import doubt_as_one_moment
from xda.grids.detect.forecasts import PERIOD, REFERENCE
from xda.grids.detect.layout import Geometry
from xda.grids.state import Labelled, State
from xda.grids.times import is_dated
from xda.observing.positions import Positions
from xda.observing.table import Table

#: The column that numbers each row's observation in the table that was given.
OBSERVATION = "observation"
Index = dict[Hashable, Any]


def innovations_by_forecast(
    data: Labelled, obs: xr.Dataset, settings: Settings, always: bool = False
) -> xr.Dataset:
    """The innovations, with a row for each forecast that is valid at an observation's time.

    Values are interpolated between the leads of one forecast, and never between forecasts. Unless
    that is `always` wanted, forecasts that do not overlap count as one series.
    """
    from xda.obs_tools.innovations import innovations

    geometry = State(data).geometry
    clock = geometry.clock if always or len(geometry.time_dims) > 1 else None
    overlap = clock is not None and len(np.unique(clock.values)) < len(clock.values)
    table = Table(obs)
    if clock is None or not (always or (overlap and not callable(settings.operator))):
        doubt_as_one_moment(table, geometry, settings)
        return innovations(data, obs, settings)
    if not table.count:
        return innovations(forecast_at(data, geometry, {geometry.time_dims[0]: 0}), obs, settings)
    times = times_of(table, geometry)
    valid = clock.values.reshape(-1, clock.shape[-1])
    slack = 1e-6 * np.ptp(clock.values) / len(clock.values)
    covered = [
        np.flatnonzero((one.min() - slack <= times) & (times <= one.max() + slack)) for one in valid
    ]
    # The first forecast tells why an observation that none covers is left out.
    unseen = np.setdiff1d(np.arange(table.count), np.concatenate(covered))
    parts = []
    for number, rows in [*enumerate(covered), (0, unseen)]:
        if not len(rows):
            continue
        where = np.unravel_index(number, clock.shape[:-1])
        index: Index = dict(zip(geometry.time_dims[:-1], where, strict=True))
        own = settings
        if (covariance := settings.error_covariance) is not None:
            own = replace(settings, error_covariance=covariance[np.ix_(rows, rows)])
        seen = innovations(forecast_at(data, geometry, index), table.dataset.isel(obs=rows), own)
        index[geometry.time_dim] = abs(times[rows, None] - valid[number]).argmin(axis=1)
        labels = issue_columns(geometry, index, len(rows))
        if rows is unseen:
            labels = {name: column.where(False) for name, column in labels.items()}
        parts.append(seen.assign(labels | {OBSERVATION: xr.Variable("obs", rows)}))
    return joined(parts)


def times_of(table: Table, geometry: Geometry) -> np.ndarray:
    """The time of each observation, on the clock of a state."""
    times = np.full(table.count, np.nan)
    for field, rows in table.fields.items():
        times[rows] = Positions(table, field, geometry).times()
    return times


def joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """Join the innovations of several forecasts, in the order of the observations."""
    whole = xr.concat(parts, "obs", data_vars="all", coords="minimal", compat="override")
    return whole.isel(obs=np.argsort(whole[OBSERVATION].values, kind="stable"))


def forecast_at(data: Labelled, geometry: Geometry, index: Index) -> Labelled:
    """One forecast or one lead of an archive, with its valid times stated."""
    assert geometry.times is not None
    return data.isel(index).assign_coords({geometry.time_name: geometry.times.isel(index)})


def issue_columns(geometry: Geometry, index: Index, count: int) -> dict[Hashable, xr.Variable]:
    """The start and the nearest lead of each row, under names that its own time does not have."""
    at = {dim: xr.Variable("obs", np.broadcast_to(i, count)) for dim, i in index.items()}
    columns = {}
    for name in dict.fromkeys((*geometry.forecast.issue, *geometry.time_dims)):
        if name in geometry.variables and name != geometry.time_name:
            label = geometry.variables[name].to_base_variable().isel(at, missing_dims="ignore")
            if label.dims == ("obs",):
                other = REFERENCE if is_dated(label.values) else PERIOD
                columns[other if name == "time" else name] = xr.Variable("obs", label.values)
    return columns
