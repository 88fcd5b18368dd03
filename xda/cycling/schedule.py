"""When the analyses are, and which observations each takes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.forecasting.timeline import Instant, Timeline
from xda.grids.detect.forecasts import VALID
from xda.messages import listing, warn
from xda.observing.table import along_obs


class Cycle(NamedTuple):
    """The forecast to `stop`, and the schedule's `rows` on the way."""

    number: int
    start: Instant
    stop: Instant
    rows: range


def rows_of(cycles: Sequence[Cycle]) -> range:
    """The rows of consecutive cycles."""
    return range(cycles[0].rows.start, cycles[-1].rows.stop)


class Schedule:
    """The observations in order of time, cut into cycles.

    Attributes
    ----------
    order, ticks
        Each scheduled row's place in the user's table, and its time.
    stops, codes, ends
        For each analysis, its time, and the number of rows up to it.
    """

    def __init__(self, obs: xr.Dataset, timeline: Timeline, times: ArrayLike | None) -> None:
        self.obs, self.timeline = along_obs(obs), timeline
        names = (VALID, timeline.name, "time")
        self.column = next((name for name in names if name in self.obs.variables), None)
        count = self.obs.sizes["obs"]
        if self.column is None and (count or times is None):
            raise ValueError(
                f"A run needs the time of each observation, but the table has only "
                f"{listing(self.obs.variables)}. Add the column time=."
            )
        labels = np.broadcast_to(self.obs[self.column].values if count else timeline.origin, count)
        ticks = timeline.ticks(labels, "the observations")
        if (timeless := np.isnan(ticks)).any():
            values = self.obs["value"].values if "value" in self.obs else 0.0
            if (lost := np.flatnonzero(timeless & pd.notna(values))).size:
                raise ValueError(
                    f"{len(lost)} observations have a value but no time; the first is observation "
                    f"{lost[0]}. Give them one, or drop them."
                )
        order = np.argsort(ticks, kind="stable")[: count - timeless.sum()]
        ticks = ticks[order]
        early = int(np.searchsorted(ticks, timeline.start.tick))
        order, ticks = order[early:], ticks[early:]
        if times is None:
            self._stop_at_observations(ticks, labels, order)
        else:
            self.stops, self.codes = np.array(timeline.instants(times)).T
        if timeline.dt is None and len(self.stops):
            ticks = _snapped(ticks, self.stops)
        self.ends: np.ndarray = np.asarray(np.searchsorted(ticks, self.stops, side="right"))
        if not len(self.ends):
            raise ValueError(
                f"There are no observations from the state's {timeline.name!r} on, which is "
                f"{timeline.origin[0]}. Check both, or give times= to run without any."
            )
        self.order, self.ticks = order[: self.ends[-1]], ticks[: self.ends[-1]]
        self._beyond = {
            "before the start": early,
            "after the last time": len(order) - len(self.order),
        }
        #: The number of the first cycle, when it starts, and its first row.
        self.first, self.start, self._first_row = 0, timeline.start, 0

    def _stop_at_observations(
        self, ticks: np.ndarray, labels: np.ndarray, order: np.ndarray
    ) -> None:
        """One analysis for each time or, where that is between two steps, at the later one."""
        timeline = self.timeline
        stops = ticks if timeline.dt is None else np.ceil(ticks)
        last = np.flatnonzero(np.diff(stops, append=np.inf) > _round_off(stops))
        self.stops, self.codes = stops[last], timeline.codes(labels[order[last]])
        for index in np.flatnonzero(ticks[last] != self.stops):
            self.codes[index] = timeline.at(self.stops[index]).code

    def warn_of_unused(self) -> None:
        """Tell of observations that are outside the run."""
        if parts := [f"{count} {when}" for when, count in self._beyond.items() if count]:
            text = f"Observations outside the run were left out: {', '.join(parts)}."
            at_start = (self.ticks == self.timeline.start.tick).sum()
            if self._beyond["before the start"] and at_start:
                text += (
                    f" The {at_start} at the start are used, so drop them if it is their analysis."
                )
            warn(text)

    def skip_to(self, cycles: int, instant: Instant) -> tuple[int, int]:
        """Go on after `cycles`, which ended at `instant`. Returns the analyses and rows passed."""
        passed = int(np.searchsorted(self.stops, instant.tick + _round_off(instant.tick), "right"))
        rows = int(np.searchsorted(self.ticks, instant.tick + _round_off(instant.tick), "right"))
        self.stops, self.codes, self.ends = (
            a[passed:] for a in (self.stops, self.codes, self.ends)
        )
        self.first, self.start, self._first_row = cycles, instant, rows
        return passed, rows

    def __len__(self) -> int:
        return len(self.stops)

    def __iter__(self) -> Iterator[Cycle]:
        start, first = self.start, self._first_row
        for index, (tick, code, end) in enumerate(
            zip(self.stops, self.codes, self.ends, strict=True)
        ):
            stop = Instant(float(tick), float(code))
            yield Cycle(self.first + index, start, stop, range(first, end))
            start, first = stop, int(end)

    def after(self, cycle: Cycle, count: int) -> list[Cycle]:
        """The cycles that follow one, up to `count` of them."""
        found = [cycle]
        first = cycle.number - self.first + 1
        for index in range(first, min(first + count, len(self))):
            stop = Instant(float(self.stops[index]), float(self.codes[index]))
            rows = range(found[-1].rows.stop, self.ends[index])
            found.append(Cycle(self.first + index, found[-1].stop, stop, rows))
        return found[1:]

    def table(self, rows: range) -> xr.Dataset:
        """Some of the scheduled rows."""
        return self.obs.isel(obs=self.order[rows.start : rows.stop])


def _round_off(ticks: np.ndarray | float) -> np.ndarray:
    return 1e-12 * np.abs(ticks)


def _snapped(ticks: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """`ticks`, with those within round-off of a stop put on it."""
    nearest = stops[np.searchsorted((stops[1:] + stops[:-1]) / 2, ticks)]
    return np.where(abs(ticks - nearest) <= _round_off(nearest), nearest, ticks)
