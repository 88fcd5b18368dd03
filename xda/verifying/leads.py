"""Comparing observations with a forecast archive, lead by lead."""

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.grids.detect.forecasts import VALID
from xda.grids.detect.layout import Geometry
from xda.grids.state import Labelled, State
from xda.grids.times import is_dated
from xda.messages import tell_left_out
from xda.obs_tools.archives import (
    OBSERVATION,
    Index,
    forecast_at,
    innovations_by_forecast,
    issue_columns,
    joined,
    times_of,
)
from xda.obs_tools.innovations import innovations
from xda.observing.table import TIME_SPAN, Table


def innovations_at_leads(data: Labelled, obs: xr.Dataset, settings: Settings) -> xr.Dataset:
    """The innovations, with a row for each start and lead that is valid at an observation's time.

    If most of the valid times have no observation, as with drifting floats, the forecasts are
    interpolated in time instead, and each observation counts for the nearest lead.
    """
    geometry = State(data).geometry
    if geometry.forecast.valid is None or not geometry.forecast.issue:
        return innovations_by_forecast(data, obs, settings)
    assert geometry.clock is not None
    table, has_leads = Table(obs), _has_leads(geometry)
    if not has_leads and table.find("time") is None and table.find(VALID) is None:
        return innovations_by_forecast(data, obs, settings)
    shape, dims = geometry.clock.shape, geometry.time_dims
    of_starts = slice(len(dims) - has_leads)
    times = times_of(table, geometry)
    valid = geometry.clock.values.reshape(-1, shape[-1] if has_leads else 1)
    slack = 1e-6 * np.ptp(valid) / valid.size + 1e-12 * abs(valid).max()
    starts = [_matching(times, lead, slack) for lead in valid.T]
    has_spans = TIME_SPAN in table.columns and table.column(TIME_SPAN).any()
    if has_spans or geometry.periods is not None or not _mostly_observed(valid, times, slack):
        return innovations_by_forecast(data, table.dataset, settings, always=has_leads)
    parts = []
    for lead, start in enumerate(starts):
        if len(rows := np.flatnonzero(start >= 0)):
            index: Index = {dims[-1]: lead} if has_leads else {}
            own = forecast_at(data, geometry, index)
            seen = innovations(own, table.dataset.isel(obs=rows), settings)
            where = np.unravel_index(start[rows], shape[of_starts]) if dims[of_starts] else ()
            index |= zip(dims[of_starts], where, strict=True)
            labels = issue_columns(geometry, index, len(rows))
            parts.append(seen.assign(labels | {OBSERVATION: xr.Variable("obs", rows)}))
    if unmatched := np.count_nonzero(table.present & (np.max(starts, axis=0) < 0)):
        tell_left_out(
            f"{unmatched} of {table.count} observations are left out of the score, since no "
            "forecast is valid at their time."
        )
    return joined(parts)


def _has_leads(geometry: Geometry) -> bool:
    """Whether the last dimension of a state's time is a forecast's lead."""
    if len(geometry.time_dims) != 1:
        return len(geometry.time_dims) > 1
    (dim,), valid = geometry.time_dims, geometry.forecast.valid
    labels = geometry.labels(dim)
    is_start = is_dated(labels.values) or dim in ("time", "init")
    return valid is not None and dim in geometry.forecast.issue and not is_start


def _matching(times: np.ndarray, offered: np.ndarray, slack: float) -> np.ndarray:
    """For each of some `times`, its index among those `offered`, or −1."""
    order = np.argsort(offered)
    found = order[offered.searchsorted(times - slack, sorter=order).clip(0, len(order) - 1)]
    return np.where(abs(offered[found] - times) <= slack, found, -1)


def _mostly_observed(valid: np.ndarray, times: np.ndarray, slack: float) -> bool:
    """Whether observations fall on half of the `valid` times, or half of them on such times."""
    known = np.unique(times[np.isfinite(times)])
    if not len(known):
        return False
    distinct = np.unique(valid)
    within = distinct[(known[0] - slack <= distinct) & (distinct <= known[-1] + slack)]
    inside = known[(distinct[0] - slack <= known) & (known <= distinct[-1] + slack)]
    return 0 < min(len(within), len(inside)) <= 2 * (_matching(within, known, slack) >= 0).sum()
