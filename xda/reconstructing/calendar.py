"""Cutting time into periods: by a frequency, or around given times."""

import datetime
import re
from typing import Any

import numpy as np
import xarray as xr

from xda.grids.periods import Periods
from xda.grids.times import Clock, is_dated
from xda.keywords import is_number
from xda.messages import keyword

DAY = 86400.0
#: The fewest and the most days in each step of the calendar, with its frequency.
_CALENDAR_STEPS = ((0.99, 1.01, "D"), (27, 32, "MS"), (359, 367, "YS"))
_MOST_PERIODS = 10**6
#: A calendar frequency such as "MS" for dates, or a length of time for times that are numbers.
Frequency = str | float


def check_frequency(freq: object, times: np.ndarray) -> None:
    """Refuse a frequency that does not fit the kind of `times`, or stamps periods at their end."""
    given = keyword("freq", freq)
    if not is_dated(times):
        if not (is_number(freq) and 0 < freq < np.inf):
            raise ValueError(
                f"The observations' times are plain numbers, so {given} must be a number above "
                f"zero too. If they are years, {keyword('freq', 10)} gives decades."
            )
        return
    if not isinstance(freq, str):
        raise TypeError(f"The observations have dates, so {given} must be a text such as 'MS'.")
    if match := re.fullmatch(r"(\d*)[BS]?([MQYA])E?(-\w+)?", freq.strip()):
        meant = f"{match[1]}{match[2].replace('A', 'Y')}S"
        raise ValueError(
            f"{given} names the ends of periods, and a product is stamped at their starts. Give "
            f"{keyword('freq', meant)}."
        )
    try:
        is_forward = np.diff(_dates(times.flat[0], freq, periods=2))[0] > datetime.timedelta(0)
    except (ValueError, ZeroDivisionError):
        is_forward = False
    if not is_forward:
        raise ValueError(
            f"{given} is not a frequency. Give one such as 'D' for days, 'MS' for months, "
            "'QS-DEC' for seasons, 'YS' for years or '10YS' for decades."
        )


def _dates(start: Any, freq: str, **extent: Any) -> np.ndarray:
    if calendar := getattr(start, "calendar", None):
        return xr.date_range(start, freq=freq, calendar=calendar, use_cftime=True, **extent).values
    return xr.date_range(start, freq=freq, unit="us", use_cftime=False, **extent).values


def later(times: np.ndarray, by: np.ndarray | float) -> np.ndarray:
    """`times` moved on by so many seconds or, if they are plain numbers, by so much."""
    if not is_dated(times):
        return times + by
    lengths = np.rint(np.asarray(by) * 1e6).astype("m8[us]")
    return (
        times.astype("M8[us]") + lengths if times.dtype.kind == "M" else times + lengths.astype("O")
    )


def periods_of(edges: np.ndarray, clock: Clock) -> Periods:
    """The periods that have the `edges` (periods, 2), measured on `clock`."""
    return Periods("time_bounds", edges, *clock.measure(edges.ravel()).reshape(-1, 2).T)


def periods_between(ends: np.ndarray, freq: Frequency, clock: Clock) -> Periods:
    """Every period of a frequency, from that which holds ``ends[0]`` to that with ``ends[1]``."""
    if isinstance(freq, str):
        first = xr.DataArray([0], {"time": ends[:1]}).resample(
            time=freq, label="left", closed="left"
        )
        start = first.sum()["time"].values[0]
        _require_few(
            np.ptp(clock.measure(ends)) / np.ptp(clock.measure(_dates(start, freq, periods=2)))
        )
        edges = _dates(start, freq, end=ends[1])
        edges = np.append(edges, _dates(edges[-1], freq, periods=2)[1:])
    else:
        low, high = np.floor(ends / freq + 1e-9).astype(int)
        _require_few(high - low)
        edges = np.arange(low, high + 2) * freq
    return periods_of(np.column_stack([edges[:-1], edges[1:]]), clock)


def _require_few(periods: float) -> None:
    if periods > _MOST_PERIODS:
        raise ValueError(
            f"{keyword('freq')} cuts the time into {periods:,.0f} periods, and the limit is "
            f"{_MOST_PERIODS:,}. Check the frequency, and the first and last times."
        )


def periods_around(times: np.ndarray, length: float, clock: Clock) -> Periods:
    """The period of a `length` that each of some ascending `times` stands for.

    For a day, a month or a year, that is the calendar's. Any other is centred on its time.
    """
    for fewest, most, freq in _CALENDAR_STEPS if is_dated(times) else ():
        if fewest <= length / DAY <= most:
            every = periods_between(times[[0, -1]], freq, clock)
            holding = every.start.searchsorted(clock.measure(times), side="right") - 1
            return periods_of(every.edges[holding], clock)
    return periods_of(np.column_stack([later(times, way * length / 2) for way in (-1, 1)]), clock)
