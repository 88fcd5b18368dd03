"""The times of a run, as numbers to count with and as labels to show."""

import datetime
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.forecasting.frame import Arrays
from xda.grids.times import Clock, Duration
from xda.keywords import is_number

#: A time within this share of a step is on it.
_ON_STEP = 1e-6


class Instant(NamedTuple):
    """A time in a run, in the two forms that it is counted in.

    Attributes
    ----------
    tick
        Model steps since the start or, for a model with no step, the time on the `Clock`.
    code
        The label as a number: a plain time itself, or else microseconds since the start.
    """

    tick: float
    code: float


class Leg(NamedTuple):
    """A stretch of a forecast. If it ends cycle number `cycle`, `since` is when that began.

    `drift` is added to the forecast for each unit of time.
    """

    start: Instant
    stop: Instant
    cycle: int
    since: Instant | None = None
    drift: Arrays | None = None


class Days(float):
    """A model's time step in days, which serves whether times are dates or counts of days."""


class Timeline:
    """A run's times from `origin`, for a model that stops every `dt`, or anywhere if None."""

    def __init__(self, name: Hashable, origin: np.ndarray, dt: Duration | None) -> None:
        self.name, self.origin = name, origin.reshape(1)
        self.clock = Clock(name, self.origin)
        self.plain = origin.dtype.kind in "fiu"
        self.zero = float(self.clock.values[0])
        if not np.isfinite(self.zero):
            raise ValueError(f"The state's {name!r} is missing. Assign the time it is valid at.")
        if isinstance(dt, Days) and not self.plain:
            dt = datetime.timedelta(days=dt)
        self.dt = None if dt is None else self.clock.span(dt, "model's dt")
        if self.dt is not None and not self.dt > 0:
            raise ValueError(f"The model's dt is {dt}. Give it a time step above zero.")

    def ticks(self, times: np.ndarray, owner: str) -> np.ndarray:
        """Convert times to ticks. One within round-off of a step, or of the start, is put on it."""
        measured = self.clock.measure(times, owner)
        slack = 1e-12 * abs(measured) + 1e-6 * (not self.plain)
        for labels in (times, self.origin):
            if labels.dtype.kind == "f":
                slack = slack + np.spacing(abs(labels))
        if self.dt is None:
            return np.where(abs(measured - self.zero) <= slack, self.zero, measured)
        steps = (measured - self.zero) / self.dt
        return np.where(
            abs(steps - np.rint(steps)) <= _ON_STEP + slack / self.dt, np.rint(steps), steps
        )

    def instants(self, times: ArrayLike, owner: str = "times=") -> list[Instant]:
        """Convert a user's times to instants. They must rise, and fall on whole steps."""
        labels = _as_times(times, self.plain)
        ticks = self.ticks(labels, owner)
        if not len(ticks) or not (np.diff(ticks) > 0).all() or np.isnan(ticks).any():
            raise ValueError(f"The times of {owner} must rise, and be at least one. Sort them.")
        if ticks[0] < self.start.tick:
            raise ValueError(
                f"The times of {owner} begin at {labels[0]}, before the state's {self.name!r}, "
                f"which is {self.origin[0]}. Leave out the earlier ones."
            )
        if self.dt is not None and (off := np.flatnonzero(ticks % 1)).size:
            raise ValueError(
                f"The time {labels[off[0]]} is not a whole number of the model's steps of "
                f"{self.dt:g}{'' if self.plain else ' s'} after {self.origin[0]}. Choose times "
                "on its steps, or another dt."
            )
        return list(map(Instant, ticks.tolist(), self.codes(labels).tolist()))

    def codes(self, times: np.ndarray) -> np.ndarray:
        """Convert times to codes, as `Instant` defines them."""
        if times.dtype == np.float32:
            times = times.astype(str).astype(float)  # 2.1 as it was meant, and not 2.0999999
        measured = self.clock.measure(times)
        return measured if self.plain else np.rint(measured * 1e6)

    @property
    def start(self) -> Instant:
        """The instant at which the run starts."""
        return self.at(self.zero if self.dt is None else 0.0)

    def elapsed(self, tick: float) -> float:
        """The time since the start, on the clock."""
        return tick - self.zero if self.dt is None else tick * self.dt

    def at(self, tick: float) -> Instant:
        """The instant of a tick."""
        if not self.plain:
            return Instant(tick, float(round(self.elapsed(tick) * 1e6)))
        return Instant(tick, tick if self.dt is None else self.zero + tick * self.dt)

    def labels(self, codes: ArrayLike) -> np.ndarray:
        """Convert codes back to times, of the kind that the state has."""
        codes = np.asarray(codes, float)
        if self.plain:
            return codes
        if self.origin.dtype.kind != "O":
            return self.origin[0] + codes.astype("m8[us]")
        dates = [
            self.origin[0] + datetime.timedelta(microseconds=c) for c in codes.ravel().tolist()
        ]
        return np.array(dates, object).reshape(codes.shape)

    def label(self, instant: Instant) -> object:
        """An instant as the number or date that a model is called with."""
        return instant.code if self.plain else self.labels([instant.code])[0]

    def encoding(self) -> tuple[np.dtype, dict[str, str]]:
        """The dtype and the CF attributes under which codes are stored."""
        if self.plain:
            return np.dtype(float), {}
        if self.origin.dtype.kind == "m":
            raise TypeError(
                f"A run whose {self.name!r} holds durations cannot be stored. Add a start date."
            )
        origin = self.origin[0]
        calendar = getattr(origin, "calendar", "proleptic_gregorian")
        text = origin.isoformat() if self.origin.dtype.kind == "O" else origin.astype("M8[us]")
        return np.dtype(np.int64), {"units": f"microseconds since {text}", "calendar": calendar}


def _as_times(times: ArrayLike, plain: bool) -> np.ndarray:
    labels = np.atleast_1d(times.values if isinstance(times, xr.DataArray) else np.asarray(times))
    if labels.ndim > 1:
        raise ValueError(f"The times have the shape {labels.shape}. Give a list of them.")
    if not plain and labels.dtype.kind in "UT":
        try:
            return labels.astype("M8[us]")
        except ValueError:
            raise ValueError(
                f"{times!r} does not read as dates. Give the times themselves, as from "
                "xr.date_range(start, end, freq='1D')."
            ) from None
    if labels.dtype.kind == "O" and all(map(is_number, labels)):
        return labels.astype(float)
    return labels
