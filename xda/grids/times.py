"""Times as plain numbers, whether they are floats, datetime64 or cftime dates."""

import datetime
import numbers
from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from xda.grids.axis import Axis
from xda.keywords import is_number
from xda.messages import warn

Duration = float | str | datetime.timedelta | np.timedelta64


#: The calendars that people have lived by, whose dates are instants of one time line.
_REAL = ("standard", "gregorian", "proleptic_gregorian", "julian")
_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
#: The seconds from 1970 to 1980 and to 2100. Numbers between them are taken for such a count.
EPOCH_SECONDS = (315_532_800, 4_102_444_800)


def _is_cftime(value: object) -> bool:
    return hasattr(value, "calendar")


def is_dated(values: np.ndarray) -> bool:
    """Whether `values` holds dates."""
    return values.dtype.kind == "M" or (
        values.dtype.kind == "O" and values.size > 0 and _is_cftime(values.flat[0])
    )


def in_calendar_of(like: Any, date: Any) -> Any:
    """A date in the calendar of the date `like`. Raises ValueError if that has no such date.

    Between real calendars it is the same instant. A model's calendar, such as one of 360 days, has
    no instants, so there it has the same year, month, day and time of day.
    """
    own, theirs = (getattr(one, "calendar", "proleptic_gregorian") for one in (like, date))
    parts = {part: getattr(date, part) for part in _PARTS}
    if own != theirs and own in _REAL and theirs in _REAL:
        import cftime

        given = date if _is_cftime(date) else cftime.DatetimeProlepticGregorian(*parts.values())
        moved = given.change_calendar(own, has_year_zero=getattr(like, "has_year_zero", True))
        parts = {part: getattr(moved, part) for part in _PARTS}
        if own == "julian":
            warn(
                "The state's calendar is 'julian', so other dates were converted to it, which "
                "moves them by about 13 days. If the model means ordinary dates, as one on FMS "
                "may, call .convert_calendar('standard') on the state."
            )
    return like.replace(**parts)


def _calendar(value: object) -> str:
    if _is_cftime(value):
        return f"dates in the {value.calendar!r} calendar"  # type: ignore[attr-defined]
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return "durations"
    if isinstance(value, np.datetime64 | datetime.date):
        return "dates in the 'standard' calendar (datetime64)"
    return "plain numbers" if isinstance(value, numbers.Real) else f"of type {type(value).__name__}"


class Clock:
    """The times of a state, and the scale on which other times are compared with them.

    Dates count in seconds from the state's first. Dates of another calendar are matched as
    `in_calendar_of` does.
    """

    def __init__(self, name: Hashable, times: np.ndarray) -> None:
        self.name, self.shape = name, times.shape
        self._origin = times.flat[0]
        self._plain = times.dtype.kind in "fiu"
        self.values = self.measure(times.ravel())
        self._coordinate = times.ravel() if self._plain else self.values

    @property
    def axis(self) -> Axis:
        """The times as an `Axis`, with some slack because sums of float time steps drift."""
        if len(self.shape) > 1 and len(np.unique(self.values)) < len(self.values):
            self._refuse_forecasts("several of them are valid at the same time")
        return Axis(self.name, self._coordinate, slack=1e-6 if self._plain else 0)

    def _refuse_forecasts(self, reason: str) -> NoReturn:
        raise ValueError(
            f"{self.name!r} runs over both forecasts and their steps, and {reason}. Select one "
            "forecast or one step, as in .isel(time=0) or .isel(step=0)."
        )

    def require_line(self, what: str) -> None:
        """Refuse times that run along two dimensions."""
        if len(self.shape) > 1:
            self._refuse_forecasts(f"the {what} needs times along one dimension")

    def measure(self, times: np.ndarray, owner: str = "the observations") -> np.ndarray:
        """Convert times (1-D) to numbers on this clock, with NaN for missing ones."""
        origin, kind = self._origin, times.dtype.kind
        if self._plain and kind in "fiu":
            return times.astype(float)
        if self._plain and kind == "M" and EPOCH_SECONDS[0] <= origin <= EPOCH_SECONDS[1]:
            return (times.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        if kind in "Mm" and kind == np.asarray(origin).dtype.kind:
            # Microseconds, because nanoseconds overflow across 292 years.
            unit = f"{kind}8[us]"
            return (times.astype(unit) - origin.astype(unit)) / np.timedelta64(1, "s")
        codes, distinct = pd.factorize(times.astype("M8[us]") if kind == "M" else times)
        return np.array([*(self._measure_one(time, owner) for time in distinct), np.nan])[codes]

    def _measure_one(self, time: object, owner: str) -> float:
        origin, given = self._origin, time
        if isinstance(time, np.datetime64):
            time = time.item()
        if self._plain and isinstance(time, numbers.Real):
            return float(time)
        clash = (
            f"The times of {owner} are {_calendar(given)}, but the state's {self.name!r} holds "
            f"{_calendar(origin)}"
        )
        if not hasattr(time, "hour") or not is_dated(np.asarray(origin)):
            raise TypeError(f"{clash}. Convert one to the other's kind.")
        start = origin if _is_cftime(origin) else origin.astype("M8[us]").item()
        try:
            return (in_calendar_of(start, time) - start).total_seconds()
        except ValueError:
            raise ValueError(
                f"{clash}, which has no {time}. Drop that date, or move it to one that exists."
            ) from None

    def span(self, duration: Duration, what: str = "time radius") -> float:
        """A length of time as a number on this clock."""
        self.require_line(what)
        if self._plain != is_number(duration):
            wanted = "a number" if self._plain else "a duration, such as '6h' or a timedelta"
            raise TypeError(
                f"The {what} is {duration!r}, but {self.name!r} holds "
                f"{_calendar(self._origin)}. Give it as {wanted}."
            )
        return seconds(duration, what)


def seconds(duration: Duration, what: str) -> float:
    """A duration in seconds, or a plain number as it is."""
    try:
        return float(duration) if is_number(duration) else pd.Timedelta(duration).total_seconds()
    except ValueError:
        raise ValueError(
            f"The {what} {duration!r} is not a length of time. Give a number, a timedelta, or a "
            "string such as '6h'."
        ) from None
