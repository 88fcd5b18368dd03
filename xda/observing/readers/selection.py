"""Selecting observations by time and region, and joining the tables of several files."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import Clock, is_dated
from xda.grids.units import conversion
from xda.messages import by_front_end, keyword
from xda.observing.readers.numbers import as_text
from xda.observing.table import column_keyword


@dataclass(frozen=True)
class TimeAndRegion:
    """A time `window` and a `box` (west, east, south, north). Their edges count as inside."""

    window: tuple[Any, Any] | None
    box: tuple[float, ...] | None

    def apply(self, table: xr.Dataset, source: str) -> xr.Dataset:
        """The observations of a table that are known to be within the window and the box."""
        needed = ["time"] * (self.window is not None) + ["lon", "lat"] * (self.box is not None)
        if not needed or not table.sizes["obs"]:
            return table
        for name in needed:
            if name not in table:
                raise ValueError(
                    f"{source} has no {name} to select by. Name that column with "
                    f"{column_keyword(name)}, or leave out "
                    f"{keyword('time_window' if name == 'time' else 'region')}."
                )
        keep = np.ones(table.sizes["obs"], bool)
        if self.box is not None:
            west, east, south, north = self.box
            lon, lat = (table[name].values.astype(float) for name in ("lon", "lat"))
            span, slack = 360 if east - west >= 360 else (east - west) % 360, 1e-9
            with np.errstate(invalid="ignore"):
                keep &= (lon - west + slack) % 360 <= span + 2 * slack
            keep &= (lat >= south - slack) & (lat <= north + slack)
        if self.window is not None:
            keep &= self._within(np.atleast_1d(table["time"].values), source)
        return table if keep.all() else table.isel(obs=np.flatnonzero(keep))

    def _within(self, times: np.ndarray, source: str) -> np.ndarray:
        keep = pd.notna(times)
        if self.window is None or not keep.any():
            return keep
        clock = Clock(f"time of {source}", times[keep][:1])
        since = clock.measure(times)
        for edge, sign in zip(self.window, (1, -1), strict=True):
            if edge is not None:
                if is_dated(np.array([edge])) != is_dated(times[keep][:1]):
                    raise ValueError(
                        f"{keyword('time_window')} has {edge}, but {source} has times such as "
                        f"{times[pd.notna(times)][0]}. Give both as dates, or both as numbers."
                    )
                keep = keep & (sign * (since - clock.measure(np.array([edge]), "time_window")) >= 0)
                if not keep.any():
                    break
        return keep


def is_box(region: object) -> bool:
    """Whether `region` gives the edges of a box. If not, it adds a column called region."""
    if not isinstance(region, tuple | list | np.ndarray):
        return False
    numeric = np.ndim(region) == 1 and all(isinstance(edge, numbers.Real) for edge in region)
    return numeric and (isinstance(region, tuple) or len(region) == 4)


def select(window: Any, region: Any) -> TimeAndRegion:
    """Check the keywords `time_window` and `region`, and return the selection that they make."""
    if region is not None:
        region = tuple(map(float, region))
        if len(region) != 4 or not (
            np.isfinite(region).all() and -90 <= region[2] <= region[3] <= 90
        ):
            raise ValueError(
                f"{keyword('region', region)} is not on the globe. Give (west, east, south, north) "
                "in degrees. Across the date line, that is as in (170, -170, -10, 10)."
            )
    if window is None:
        return TimeAndRegion(None, region)
    remedy = by_front_end(
        python="time_window=(start, stop), of which one may be None",
        command=f"{keyword('time_window', 'START,STOP')}, of which one may be empty",
    )
    edges = (window.start, window.stop) if isinstance(window, slice) else window
    if isinstance(edges, str) or not np.iterable(edges) or len(edges := tuple(edges)) != 2:
        raise ValueError(f"{keyword('time_window', window)} is not two times. Give {remedy}.")
    start, stop = map(_instant, edges)
    if start is not None and type(start) is type(stop) and start > stop:
        raise ValueError(
            f"{keyword('time_window')} ends at {stop}, before it starts. Give {remedy}."
        )
    return TimeAndRegion((start, stop), region)


def _instant(edge: Any) -> Any:
    edge = edge.values[()] if isinstance(edge, xr.DataArray) else edge
    if edge is None or hasattr(edge, "calendar") or isinstance(edge, np.timedelta64):
        return edge
    if isinstance(edge, numbers.Real):
        return float(edge)
    try:
        return pd.to_datetime(edge, utc=True, format="ISO8601").tz_localize(None).to_datetime64()
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            f"{keyword('time_window')} has {edge!r}, which is no time. Write it as in "
            "'2020-04-03T12:00'."
        ) from None


def join(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join tables into one. An extra column may differ in type or units from table to table."""
    tables = [table for table in tables if table.sizes["obs"]] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    tables = [table.copy() for table in tables]
    holders: dict[Hashable, list[xr.Dataset]] = {}
    for table in tables:
        for name in table.data_vars:
            holders.setdefault(name, []).append(table)
    for name, some in holders.items():
        _reconcile(name, some)
    return xr.concat(tables, "obs", data_vars="all", combine_attrs="drop_conflicts")


def _reconcile(name: Hashable, tables: list[xr.Dataset]) -> None:
    columns = [table.variables[name] for table in tables]
    kinds = {"f" if c.dtype.kind in "iub" else c.dtype.kind for c in columns}
    if len(kinds) > 1 and name == "time":
        raise ValueError(
            "Some of the files have dates as their time, and others plain numbers or another "
            f"calendar. Say how to read those with {keyword('date_format')}, or read them apart."
        )
    units = next((str(c.attrs["units"]) for c in columns if "units" in c.attrs), "")
    for table, column in zip(tables, columns, strict=True):
        own = str(column.attrs.get("units", units))
        if len(kinds) > 1:
            table[name] = column.dims, as_text(column.values.ravel()).reshape(column.shape)
        elif own != units and kinds == {"f"} and (rule := conversion(own, units)):
            table[name] = column.dims, column.values * rule[0] + rule[1], {"units": units}
