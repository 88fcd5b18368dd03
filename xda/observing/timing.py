"""Finding observations among a state's times, and warning of those that do not fit them."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from xda.grids.axis import Axis, Bracket
from xda.grids.detect.layout import Geometry
from xda.grids.periods import NOT_MEANS, Overlap, bounds_name, stamped_at_edges
from xda.grids.times import is_dated
from xda.grids.units import conversion
from xda.messages import warn
from xda.observing.positions import Positions
from xda.observing.table import TIME_SPAN, Table, time_spans

#: Dates may differ by this many days, since a monthly mean may be dated by any of its days.
_LONGEST_DAYS = 31


_WEEK_S = 7 * 86400
#: Plain times that are all between these are taken for years.
_YEARS = (800, 2300)


def weighs_periods(geometry: Geometry, name: Hashable) -> bool:
    """Whether a variable is compared by the periods that it is a mean over."""
    periods = geometry.periods_of(name)
    return periods is not None and not periods.overlap


def locate_in_time(positions: Positions, name: Hashable) -> tuple[Bracket | Overlap, np.ndarray]:
    """The records of the variable `name` that each observation sees, and which are outside."""
    geometry, table, times = positions.geometry, positions.table, positions.times()
    clock, periods = geometry.clock, geometry.periods_of(name)
    assert clock is not None
    spans = np.zeros(len(times))
    if TIME_SPAN in table.columns:
        spans = time_spans(table.column(TIME_SPAN)[positions.rows], clock)
    _doubt_long_totals(positions, name)
    if periods is None or periods.overlap:
        # What is summed from one start, as a forecast's rain is, belongs to the end of its period.
        centred = periods is not None and geometry.method_in_time(name) != "sum"
        when = (Axis(clock.name, geometry.moments_of(name)) if centred else clock.axis).bracket(
            times
        )
        between = positions.present & (when.side == 0) & (when.fraction > 0)
        _doubt_unknown_periods(geometry, name, bool(between.any()), bool(spans.any()))
        return when, when.side != 0
    overlap, method = periods.weigh(times, spans), geometry.method_in_time(name)
    if method in NOT_MEANS and (overlap.weight[positions.present].max(axis=1) < 0.95).any():
        warn(
            f"By its cell_methods, {name!r} is a {method} over each period, but observations with "
            f"a {TIME_SPAN} are compared with the mean of several periods. If they are a {method} "
            "too, resample the state to their periods first."
        )
    return overlap, ~overlap.covered


def _doubt_long_totals(positions: Positions, name: Hashable) -> None:
    """Warn if observations are sums or extremes over more than one of the state's records."""
    table, clock = positions.table, positions.geometry.clock
    assert clock is not None
    for method in (method for method in NOT_MEANS if f"{method}_over" in table.columns):
        spans = time_spans(table.column(f"{method}_over")[positions.rows], clock)
        if len(clock.values) > 1 and (spans > 1.5 * abs(np.diff(clock.values)).max()).any():
            warn(
                f"Each observation of {name!r} is a {method} over several of the state's times, "
                "but is compared with the one at its middle. Resample the state to their periods."
            )


def _doubt_unknown_periods(geometry: Geometry, name: Hashable, between: bool, spans: bool) -> None:
    """Warn if a variable seems to be a mean, and it matters that its periods are not known."""
    time, variables, method = geometry.time_name, geometry.variables, geometry.method_in_time(name)
    if time not in variables or method == "point":
        return
    if (periods := geometry.periods) is not None:
        if between and not method and (periods.end - periods.start).min() > _WEEK_S:
            warn(
                f"{name!r} has no cell_methods, as the means beside it have, so it was taken as of "
                f"its stamps, and not of the periods {periods.name!r}. Set that attribute to "
                "'time: mean' or 'time: point'."
            )
        return
    if (bounds := bounds_name(time, variables)) in variables:
        if _are_periods(variables[bounds].values):
            warn(
                f"{bounds!r} does not enclose the times {time!r}, so it was not used as their "
                "bounds. Correct one of the two, or drop the bounds."
            )
    elif (bounds or method) and (
        spans or ((bounds or between) and stamped_at_edges(variables[time].values))
    ):
        lost = f"its bounds {bounds!r} are absent" if bounds else "it has no bounds"
        warn(
            f"{name!r} seems to be a {method or 'mean'} over periods, but {time!r} does not say "
            f"which: {lost}. Its values were taken as of their stamps. Give the Dataset with its "
            "time bounds, which a DataArray drops, or stamp each mean at the middle of its period."
        )


def _are_periods(bounds: np.ndarray) -> bool:
    return bool(bounds.ndim and (bounds[..., 0] != bounds[..., -1]).any())


def warn_of_other_dates(table: Table, geometry: Geometry, operated: Collection[str]) -> None:
    """Warn if observations far apart in time, or from the state, all count as simultaneous."""
    if (column := table.find("time")) is None:
        return
    if geometry.time_dim is not None and geometry.data.sizes[geometry.time_dim] > 1:
        return
    own = np.empty(0) if geometry.times is None else geometry.times.values.ravel()
    rows = table.present & pd.notna(table.column(column))
    for field in table.fields.keys() & operated:
        rows[table.fields[field]] = False
    if not len(times := table.column(column)[rows]):
        return
    if not is_dated(times):
        _warn_of_many_times(times, str(table.columns[column].attrs.get("units") or ""))
        return
    if is_dated(own) and _within_period(table, times, geometry):
        return
    first, last = times.min(), times.max()
    dates = f"from {_day(first)} to {_day(last)}"
    if _day_number(last) - _day_number(first) > _LONGEST_DAYS:
        warn(
            f"The observations are {dates}, but the state has no times to tell them apart, so all "
            "count as of one moment. Select those of its time, or give them to .enkf.cycle. If the "
            "state holds for all of them, drop the column: obs.drop_vars('time')."
        )
    elif is_dated(own) and pd.notna(own[0]):
        now = _day_number(own[0])
        if max(_day_number(first) - now, now - _day_number(last)) > _LONGEST_DAYS:
            warn(
                f"The observations are {dates}, but the state is of {_day(own[0])}. Select those "
                "of its time or, if its own date means nothing, use obs.drop_vars('time')."
            )


def _within_period(table: Table, times: np.ndarray, geometry: Geometry) -> bool:
    """Whether the state is a mean over a period. Warns if most observations are not within it."""
    observed = [n for n in (*table.variables.values(), *table.fields) if n in geometry.variables]
    periods = next(filter(None, map(geometry.periods_of, observed)), None)
    if periods is None or geometry.clock is None:
        return False
    try:
        since = geometry.clock.measure(times)
    except ValueError:  # a day that the model's calendar lacks
        return False
    length = periods.end[0] - periods.start[0]
    spans = time_spans(table.column(TIME_SPAN), geometry.clock) if TIME_SPAN in table.columns else 0
    if length >= _WEEK_S and np.any(spans > 1.5 * length):
        warn(
            f"By its {periods.name!r} the state is a mean over {length / 86400:.0f} days, but "
            f"observations have a longer {TIME_SPAN}. Give the state with all their periods."
        )
    # A mean over a few hours serves for the observations around it, as an instant does.
    slack = 86400 * _LONGEST_DAYS * (length < _WEEK_S)
    if ((since < periods.start[0] - slack) | (since > periods.end[0] + slack)).mean() > 0.5:
        warn(
            f"The observations are from {_day(times.min())} to {_day(times.max())}, but by its "
            f"{periods.name!r} the state is a mean from {_day(periods.edges[0, 0])} to "
            f"{_day(periods.edges[0, 1])}. Select the observations of that period."
        )
        return True
    return not slack and since.max() - since.min() <= length


def _warn_of_many_times(times: np.ndarray, units: str) -> None:
    """Warn if times that are plain numbers or durations are far apart."""
    if times.dtype.kind == "m":
        times, units = times / np.timedelta64(1, "D"), "day"
    if times.dtype.kind not in "fiu":
        return
    first, last = float(times.min()), float(times.max())
    years = not units and _YEARS[0] <= first and last <= _YEARS[1]
    days = 365.0 if years else (conversion(units or "day", "day") or (1.0,))[0]
    if (last - first) * days > (364 if years else _LONGEST_DAYS):
        warn(
            f"The observations' times run from {first:g} to {last:g}, but the state has no times "
            "to tell them apart, so all count as of one moment. Select those of its time, or give "
            "them to .enkf.cycle. If the state holds for all, drop the column: "
            "obs.drop_vars('time')."
        )


def _day(time: object) -> str:
    return str(time).replace("T", " ").split()[0]


def _day_number(time: object) -> float:
    """Days since the year 0, in any calendar, to within a day or two."""
    year, month, day = map(int, _day(time).rsplit("-", 2))
    return (year + month / 12) * 365.25 + day
