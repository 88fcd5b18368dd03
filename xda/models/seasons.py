"""Which entries of a record are of the same time of year as a date."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import Clock, Duration, is_dated, seconds
from xda.keywords import is_number

_DAY, _YEAR = 86400.0, 365.25
#: A normal is the mean of the entries within this many days of its time of year.
_NORMAL_DAYS = 15


class Seasons:
    """A record's times of year. Monthly entries go by month, and sub-daily ones by hour too.

    A record with plain numbers for times, or with one entry a year, has a single season.
    """

    def __init__(self, times: np.ndarray, window: Duration) -> None:
        if is_number(window) or not seconds(window, "window") >= 0:
            raise ValueError(f"window={window!r} is not a length of time. Give one such as '45D'.")
        if pd.isna(times).any() or len(set(times)) < len(times):
            raise ValueError("Some of the record's times are missing or repeat. Drop those.")
        self._window, self._first = seconds(window, "window") / _DAY, times[0]
        steps = np.diff(np.sort(Clock("time", times).values)) / _DAY
        # The shortest steps tell how often it is sampled, however many entries are absent.
        self._step = np.quantile(steps, 0.1) if is_dated(times) and len(steps) else np.inf
        self._day, self._hour = self._phase(times)

    def _phase(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The day of the year, and the hour of the day."""
        if self._step > 300:
            return np.zeros(len(times)), np.zeros(len(times))
        parts = xr.DataArray(times).dt
        day = (parts.month.values - 1) * _YEAR / 12 + (parts.day.values - 1) * (self._step < 27)
        return day, parts.hour.values * float(self._step < 0.9)

    def _within(self, day: np.ndarray, days: float) -> np.ndarray:
        return _apart(self._day, day[:, None], _YEAR) <= days

    @property
    def fewest(self) -> int:
        """The fewest entries that lie within the window of any entry's time of year."""
        return int(self._within(np.unique(self._day), self._window).sum(axis=1).min())

    def stamp(self, time: object) -> np.ndarray | None:
        """A user's date, as a scalar in the record's calendar."""
        if time is None and self._step <= 300:
            raise TypeError("The record has seasons, so the ensemble needs a date. Give one.")
        if time is None:
            return None
        stamp = np.asarray(time)
        if stamp.size != 1:
            raise ValueError(
                "An ensemble is for one time. For many, cycle with xda.models.Climatology(record)."
            )
        stamp = stamp.reshape(())
        if not is_dated(np.asarray(self._first)) or (stamp.dtype.kind == "O" and is_dated(stamp)):
            return stamp
        if stamp.dtype.kind in "fiub":
            raise TypeError(f"The time {time!r} is no date. Give one such as '2024-07-15'.")
        if stamp.dtype.kind == "U" and (calendar := getattr(self._first, "calendar", None)):
            dates = xr.date_range(str(stamp), periods=1, calendar=calendar, use_cftime=True)
            return np.asarray(dates[0])
        date = pd.Timestamp(stamp[()] if stamp.dtype.kind == "M" else stamp.item())
        return np.asarray(date.asm8.astype("M8[us]"))

    def _own(self, stamp: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        day, hour = self._phase(np.zeros(1) if stamp is None else stamp.reshape(1))
        return day, self._hour[[_apart(self._hour, hour, 24).argmin()]]

    def choose(self, stamp: np.ndarray | None, count: int) -> np.ndarray:
        """The indices of `count` entries near a date's time of year, spread over the record."""
        near = np.flatnonzero(self._within(self._own(stamp)[0], self._window)[0])
        if len(near) < count:
            raise ValueError(
                f"The record has {len(near)} entries near the time of year of {stamp}, too few for "
                f"{count} members. Give a record that covers that season, or a longer window."
            )
        return near[((np.arange(count) + 0.5) * len(near) / count).astype(int)]

    def normals(
        self, stamp: np.ndarray | None, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Plan the climatological means, or normals, of a date and of the `chosen` entries.

        Returns the entries that are needed, which of them each distinct normal averages, and the
        number of the normal for the date and then for each chosen entry.
        """
        own = np.column_stack(self._own(stamp))
        phases = np.vstack([own, np.column_stack([self._day, self._hour])[chosen]])
        distinct, number = np.unique(phases, axis=0, return_inverse=True)
        marks = self._within(distinct[:, 0], _NORMAL_DAYS) & (self._hour == distinct[:, 1:])
        if not marks[number[0]].any():
            raise ValueError(
                f"The record has no entry within {_NORMAL_DAYS} days of the time of year of "
                f"{stamp}, and so no normal. Give a record that covers that season."
            )
        used = np.flatnonzero(marks.any(axis=0))
        return used, marks[:, used].astype(float), number.ravel()


def _apart(one: np.ndarray, other: np.ndarray, period: float) -> np.ndarray:
    return abs((one - other + period / 2) % period - period / 2)
