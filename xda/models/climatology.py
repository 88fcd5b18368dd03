"""An ensemble made of a record of the past, which serves as a model that remembers nothing."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.periods import has_lost_bounds, stamped_at_edges
from xda.grids.state import Labelled, State, as_given
from xda.grids.times import Clock, Duration, is_dated, seconds
from xda.grids.values import check_decoded, name_cells, stated_bounds
from xda.keywords import is_number, whole_number
from xda.memory import chunk_bytes
from xda.messages import listing, warn
from xda.models.base import Model

#: The most members that are taken by default.
_USUAL_MOST = 200
#: A cell needs values in this share of the members, and in three at least.
_ENOUGH = 0.5
#: The dimension of the normals, under a name that no record has.
_SEASON = "xda season"


class Climatology(Model):
    """A prior for any date: the season's normal, plus past anomalies from that time of year.

    `ensemble` gives that prior. As a model it forecasts the same whatever the analysis was, so
    ``.enkf.cycle`` makes independent analyses of many dates, and a smoother gives the same as the
    filter. ``record.enkf.reconstruct`` does that job faster, lazily and by calendar periods.

    Parameters
    ----------
    record : xarray.Dataset or xarray.DataArray
        A Dataset or DataArray along time. NaN is a gap.
    window : float, str or timedelta, optional
        How far from the date's time of year a member may come. The default takes three months.
    members : int, optional
        How many, evenly spread over the record. By default all, up to 200.

    Raises
    ------
    ValueError
        If the record is not one state along time, or has too few times in some season.
    TypeError
        If no floating-point variable runs along time.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xarray as xr, xda
    >>> months = pd.date_range("2000", periods=120, freq="MS")
    >>> record = xr.DataArray(months.month + np.arange(120) // 12 % 2, {"time": months}, name="t")
    >>> prior = xda.models.Climatology(record.astype(float)).ensemble("2024-07")
    >>> prior.sizes["member"], float(prior.mean().round(6))
    (30, 7.5)
    """

    def __init__(
        self, record: Labelled, *, window: Duration = "45D", members: int | None = None
    ) -> None:
        self._state = state = State(record)
        geometry = state.geometry
        if geometry.member is not None or geometry.time_dim is None:
            raise ValueError(
                f"A record is one state along time, but this has the dimensions "
                f"{listing(record.dims)}. Select one member, or name the time dimension 'time'."
            )
        self._time = time = geometry.time_dim
        bounds = None if geometry.periods is None else geometry.periods.name
        self._names = [
            n for n in geometry.fields if time in geometry.variables[n].dims and n != bounds
        ]
        if not self._names:
            raise TypeError(f"No floating-point variable runs along {time!r}. Use .astype(float).")
        for name in self._names:
            check_decoded(name, geometry.variables[name])
        times = geometry.labels(time) if geometry.times is None else geometry.times
        if geometry.clock is not None:
            geometry.clock.require_line("record")
        self._seasons, self.window = Seasons(self._dates(np.asarray(times.values)), window), window
        fewest = self._seasons.fewest
        self.members = min(fewest, _USUAL_MOST) if members is None else members
        whole_number("members", self.members, 2 if members is not None else 0)
        if not 2 <= self.members <= fewest:
            raise ValueError(
                f"Some seasons have only {fewest} of the record's times within the window "
                f"{window!r}, too few for {max(self.members, 2)} members. Give a longer record or "
                "window, or fewer members."
            )

    def _dates(self, stamps: np.ndarray) -> np.ndarray:
        """The dates that tell each entry's season. Those of means are their periods' middles."""
        geometry = self._state.geometry
        instants = [name for name in self._names if geometry.periods_of(name) is None]
        if (periods := geometry.periods) is not None and instants != self._names:
            if instants:
                warn(
                    f"The record has instants of {listing(instants)} beside means, and all go by "
                    f"the middles of {periods.name!r}. Make a prior of each kind by itself."
                )
            return periods.middles
        means = any(geometry.method_in_time(name) != "point" for name in self._names)
        lost = has_lost_bounds(geometry.time_name, geometry.variables)
        if means and lost and stamped_at_edges(stamps):
            warn(
                "The record has lost the bounds of its time, so each stamp is taken to start its "
                "period, though some models stamp the end. Give it as a Dataset with its bounds."
            )
        return stamps

    def __repr__(self) -> str:
        return f"Climatology(window={self.window!r}, members={self.members})"

    def __call__(self, state: Any, start: Any, stop: Any) -> Any:
        """The members of `state`, as `ensemble` has them at `stop`.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataArray
            Only its members' labels count.
        start, stop : float or date
            The times to run from and to. Only `stop` counts.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            Those members.

        Raises
        ------
        ValueError
            If they are not members of `ensemble`.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xda
        >>> model = xda.models.Climatology(xr.DataArray([1.0, 2.0, 6.0], {"time": np.arange(3)}))
        >>> model(model.ensemble(10) + 100, 10, 11).values.round(6)
        array([1., 2., 6.])
        """
        if "member" not in state.coords or not state["member"].isin(range(self.members)).all():
            raise ValueError("A Climatology has its own members. Start from its .ensemble(time).")
        return self._ensemble(self._at_hand, stop, False).sel(member=state["member"].values)

    @cached_property
    def _at_hand(self) -> State:
        """The record, loaded if it is small, since a run reads it at every date."""
        record = self._state.dataset
        return State(record.compute()) if record.nbytes <= chunk_bytes() else self._state

    def ensemble(self, time: object = None) -> Labelled:
        """The prior for a date.

        Parameters
        ----------
        time : str or date, optional
            It need not lie in the record. A record without seasons needs none.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            An ensemble along ``member``. It is lazy if the record is.

        Raises
        ------
        ValueError
            If a variable never departs from its seasonal cycle.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xda
        >>> model = xda.models.Climatology(xr.DataArray([1.0, 2.0, 6.0], {"time": np.arange(3)}))
        >>> model.ensemble().values.round(6)
        array([1., 2., 6.])
        """
        return self._ensemble(self._state, time, True)

    def _ensemble(self, state: State, time: object, warns: bool) -> Labelled:
        seasons, dim = self._seasons, self._time
        stamp = seasons.stamp(time)
        chosen = seasons.choose(stamp, self.members)
        used, weights, of_entry = seasons.normals(stamp, chosen)
        timed = [name for name, v in state.dataset.variables.items() if dim in v.dims]
        result = state.dataset.drop_vars(timed).assign_coords(member=np.arange(self.members))
        geometry = state.geometry
        for name in (n for n in timed if geometry.roles.get(n) not in (None, "time")):
            result.coords[name] = geometry.variables[name].isel({dim: 0})
        for name in self._names:
            variable = geometry.variables[name]
            normals = _normals(_gathered(variable.isel({dim: used}), dim), dim, weights)
            past = _gathered(variable.isel({dim: xr.Variable("member", chosen)}), "member")
            anomalies = past - _gathered(
                normals.isel({_SEASON: xr.Variable("member", of_entry[1:])}), "member"
            )
            normal = normals.isel({_SEASON: of_entry[0]})
            members = normal + _filled(anomalies)
            if (limits := stated_bounds(name, geometry.variables)) is not None:
                members = _within(members, normal, *limits)
            if warns and members.chunks is None:
                self._tell_of_gaps(name, members, anomalies)
            result[name] = members.transpose("member", ...).astype(variable.dtype)
            result[name].attrs = dict(variable.attrs)
            kept = variable.encoding.keys() & {"coordinates", "grid_mapping"}
            result[name].encoding = {key: variable.encoding[key] for key in kept}
        if stamp is not None:
            result.coords["time"] = stamp
        return as_given(result, self._state.is_array, self._state.anonymous)

    def _tell_of_gaps(self, name: Hashable, members: xr.Variable, anomalies: xr.Variable) -> None:
        known = anomalies.notnull().any("member")
        if (lost := known & members.isnull().all("member")).any():
            warn(
                f"{name!r} has gaps in over half of the members, or in its normal, at "
                f"{name_cells(lost, self._state.geometry.variables)}. Those are NaN in the "
                "ensemble, like land."
            )
        if known.any() and not (abs(anomalies) > 1e-9 * abs(members)).any():
            raise ValueError(
                f"{name!r} never departs from its seasonal cycle, so the ensemble would have no "
                "spread. Give a record with several times in each season, or drop that variable."
            )


def _gathered(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Rechunk a lazy variable into few chunks along `dim`, since a run calls the model for each."""
    return variable if variable.chunks is None else variable.chunk({dim: "auto"})


def _normals(record: xr.Variable, dim: Hashable, weights: np.ndarray) -> xr.Variable:
    """The mean of the entries that each row of `weights` marks, passing over gaps."""
    marks, values = xr.DataArray(weights, dims=(_SEASON, dim)), xr.DataArray(record)
    total, count = (
        xr.dot(marks, one.astype(float), dim=[dim], optimize=True)
        for one in (values.fillna(0), values.notnull())
    )
    return (total / count.where(count > 0)).variable


def _filled(anomalies: xr.Variable) -> xr.Variable:
    """Centre the anomalies, set missing ones to zero, and scale the rest to keep the variance."""
    size, count = anomalies.sizes["member"], anomalies.notnull().sum("member")
    count = count.where(count >= min(max(_ENOUGH * size, 3), size))
    centred = (anomalies - anomalies.sum("member") / count).fillna(0)
    return centred * ((size - 1) / (count - 1)) ** 0.5


def _within(members: xr.Variable, normal: xr.Variable, lower: float, upper: float) -> xr.Variable:
    """Clip the members, and then draw them towards that bound until their mean is the normal."""
    clipped, normal = members.clip(lower, upper), normal.clip(lower, upper)
    mean, result = clipped.mean("member", skipna=False), clipped
    for bound, moved in ((lower, mean > normal), (upper, mean < normal)):
        if np.isfinite(bound):
            scale = (normal - bound) / (mean - bound).where(moved)
            result = result.where(~moved, bound + (clipped - bound) * scale)
    return result.clip(lower, upper)


_DAY, _YEAR = 86400.0, 365.25
#: A normal is the mean of the entries within this many days of its time of year.
_NORMAL_DAYS = 15
#: The fewest and most days in a step of the calendar, and the parts of a date that name one.
_CALENDAR_STEPS = (
    (0.99, 1.01, ("year", "month", "day")),
    (27, 32, ("year", "month")),
    (359, 367, ("year",)),
)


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
        #: The time from one entry to the next, on a `Clock`.
        self.spacing = float(np.quantile(steps, 0.1) * _DAY) if len(steps) else np.inf

    @property
    def is_dated(self) -> bool:
        """Whether the record's times are dates, and not plain numbers."""
        return is_dated(np.asarray(self._first))

    @property
    def are_several(self) -> bool:
        """Whether the record has more than one season."""
        return bool(self._step <= 300)

    def numbers(self, times: np.ndarray) -> np.ndarray:
        """A number for each of some dates, which is the same for those that have the same prior."""
        day, hour = self._phase(times)
        return np.asarray(pd.factorize(day + 1j * hour)[0])

    def same_entry(self, times: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Which pairs of times lie in one step of the record: in one month, if it is monthly."""
        for low, high, parts in _CALENDAR_STEPS:
            if low <= self._step <= high:
                one, other = (xr.DataArray(dates).dt for dates in (times, others))
                return np.all([getattr(one, p) == getattr(other, p) for p in parts], axis=0)
        clock = Clock("time", others)
        return abs(clock.measure(times) - clock.values) <= self.spacing / 2

    def _phase(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The day of the year, and the hour of the day."""
        if not self.are_several:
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
        if time is None and self.are_several:
            raise TypeError("The record has seasons, so the ensemble needs a date. Give one.")
        if time is None:
            return None
        stamp = np.asarray(time)
        if stamp.size != 1:
            raise ValueError(
                "An ensemble is for one time. For many, cycle with xda.models.Climatology(record)."
            )
        stamp = stamp.reshape(())
        if not self.is_dated or (stamp.dtype.kind == "O" and is_dated(stamp)):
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
