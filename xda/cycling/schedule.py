"""When the analyses are, and which observations each takes."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.forecasting.timeline import Instant, Timeline
from xda.grids.detect.forecasts import VALID
from xda.messages import listing, tell_left_out, warn
from xda.observing.table import IMPLIED, TIME_SPAN, along_obs, time_spans

#: A model with no step of its own is stopped this many times in an observation's time span.
_SPAN_PARTS = 8


class Cycle(NamedTuple):
    """One cycle: the forecast from `start` to `stop`, and the schedule's `rows` on the way."""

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
        Each scheduled row's place in the user's table, and its time or the end of its span.
    begins
        The start of that span, or else the same.
    stops, codes, ends
        For each analysis, its time, and the number of rows up to it.
    """

    def __init__(
        self, obs: xr.Dataset, timeline: Timeline, times: ArrayLike | None, spans: bool = True
    ) -> None:
        """Without `spans`, the model's state is a mean already, and meets each row at its time."""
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
        ticks, half = timeline.ticks(labels, "the observations"), np.zeros(count)
        if spans and TIME_SPAN in self.obs.variables:
            column = np.broadcast_to(self.obs[TIME_SPAN].values, count)
            half = time_spans(column, timeline.clock) / 2 / (timeline.dt or 1)
        begins, ticks = (_on_steps(ticks + sign * half, half, timeline) for sign in (-1, 1))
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
            self._stop_at_observations(ticks, labels[order], half[order] > 0)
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
        self.begins = np.where(half[self.order] > 0, begins[self.order], self.ticks)
        self._require_whole_spans()
        self._beyond = {
            "before the start": early,
            "after the last time": len(order) - len(self.order),
        }
        #: The number of the first cycle, when it starts, and its first row.
        self.first, self.start, self._first_row = 0, timeline.start, 0

    def _stop_at_observations(
        self, ticks: np.ndarray, labels: np.ndarray, spanned: np.ndarray
    ) -> None:
        """One analysis for each time or, where that is between two steps, at the later one."""
        timeline = self.timeline
        stops = ticks if timeline.dt is None else np.ceil(ticks)
        last = np.flatnonzero(np.diff(stops, append=np.inf) > _round_off(stops))
        self.stops, self.codes = stops[last], timeline.codes(labels[last])
        for index in np.flatnonzero((ticks[last] != self.stops) | spanned[last]):
            self.codes[index] = timeline.at(self.stops[index]).code

    @property
    def has_spans(self) -> bool:
        """Whether any row is a mean over time."""
        return bool((self.begins < self.ticks).any())

    def _require_whole_spans(self) -> None:
        if not self.has_spans:
            return
        starts = np.append(self.timeline.start.tick, self.stops)[
            self.stops.searchsorted(self.ticks)
        ]
        if (cut := np.flatnonzero(self.begins < starts - _round_off(starts))).size:
            raise _CutSpan(
                f"The {TIME_SPAN} of observation {self.order[cut[0]]} ({len(cut)} in all) reaches "
                "back past the run's start or an analysis, so no one forecast covers it. Give "
                "times= at the ends of the spans, or leave those rows out."
            )

    def warn_of_unused(self) -> None:
        """Tell of observations that are outside the run."""
        if parts := [f"{count} {when}" for when, count in self._beyond.items() if count]:
            text = f"Observations outside the run were left out: {', '.join(parts)}."
            at_start = (self.ticks == self.timeline.start.tick).sum()
            if self._beyond["before the start"] and at_start:
                text += (
                    f" The {at_start} at the start are used, so drop them if it is their analysis."
                )
            tell_left_out(text)

    def skip_to(self, cycles: int, instant: Instant) -> tuple[int, int]:
        """Go on after `cycles`, which ended at `instant`. Returns the analyses and rows passed."""
        passed = int(np.searchsorted(self.stops, instant.tick + _round_off(instant.tick), "right"))
        rows = int(np.searchsorted(self.ticks, instant.tick + _round_off(instant.tick), "right"))
        self.stops, self.codes, self.ends = (
            a[passed:] for a in (self.stops, self.codes, self.ends)
        )
        self.first, self.start, self._first_row = cycles, instant, rows
        return passed, rows

    @property
    def end(self) -> Instant:
        """The time of the last analysis."""
        return Instant(float(self.stops[-1]), float(self.codes[-1])) if len(self) else self.start

    def __len__(self) -> int:
        return len(self.stops)

    def __iter__(self) -> Iterator[Cycle]:
        return self._cycles_from(0, self.start, self._first_row)

    def _cycles_from(self, first: int, start: Instant, row: int) -> Iterator[Cycle]:
        for index in range(first, len(self)):
            stop = Instant(float(self.stops[index]), float(self.codes[index]))
            yield Cycle(self.first + index, start, stop, rows := range(row, self.ends[index]))
            start, row = stop, rows.stop

    def early(self, cycle: Cycle) -> np.ndarray:
        """Which of a cycle's rows see the model before its end."""
        return self.begins[cycle.rows.start : cycle.rows.stop] < cycle.stop.tick

    def samples(self, cycle: Cycle) -> Iterator[tuple[float, slice, np.ndarray]]:
        """Each tick at which the model stops in a cycle, the rows that it serves, and their shares.

        The state is linear between two steps, and a row is its value, or its mean over a span.
        """
        rows, first = slice(cycle.rows.start, cycle.rows.stop), cycle.start.tick
        begins, ends = np.maximum(self.begins[rows], first), np.maximum(self.ticks[rows], first)
        stepped, spans = self.timeline.dt is not None, np.flatnonzero(begins < ends)
        lower, upper = (np.floor(begins), np.ceil(ends)) if stepped else (begins, ends)
        within = [
            np.arange(a, b) if stepped else np.linspace(a, b, _SPAN_PARTS + 1)
            for a, b in set(zip(lower[spans], upper[spans], strict=True))
        ]
        nodes = np.unique(np.concatenate([lower, upper, *within, [cycle.stop.tick]])).tolist()
        for tick, before, after in zip(
            nodes, [nodes[0], *nodes], [*nodes[1:], nodes[-1]], strict=False
        ):
            served = np.flatnonzero((lower <= tick) & (tick <= upper)) if len(spans) else None
            part = slice(np.searchsorted(upper, tick), np.searchsorted(lower, tick, "right"))
            if served is not None:
                part = slice(served[0], served[-1] + 1) if len(served) else slice(0)
            a, b = begins[part], ends[part]
            shares = np.maximum(1 - abs(b - tick), 0) if stepped else 1.0 * (b == tick)
            if (long := a < b).any():
                hat = (tick - 1, tick, tick + 1) if stepped else (before, tick, after)
                shares[long] = (_area(b[long], *hat) - _area(a[long], *hat)) / (b - a)[long]
            yield tick, part, shares

    def after(self, cycle: Cycle, count: int) -> list[Cycle]:
        """The cycles that follow one, up to `count` of them."""
        later = self._cycles_from(cycle.number - self.first + 1, cycle.stop, cycle.rows.stop)
        return list(islice(later, count))

    def table(self, rows: range) -> xr.Dataset:
        """The table of some of the scheduled observations."""
        return self.obs.isel(obs=self.order[rows.start : rows.stop])


def schedule_of(
    obs: xr.Dataset, timeline: Timeline, times: ArrayLike | None, *, takes_spans: bool
) -> Schedule:
    """The schedule of a run. If it cannot use the time spans that a reader added, it drops them."""
    if TIME_SPAN not in (obs := along_obs(obs)).variables or IMPLIED not in obs[TIME_SPAN].attrs:
        return Schedule(obs, timeline, times)
    with contextlib.suppress(_CutSpan):
        if takes_spans:
            return Schedule(obs, timeline, times)
    warn(
        "By their file's time bounds the observations are means over periods, which this run "
        f"cannot follow, so each is compared at the middle of its period. To use the {TIME_SPAN}, "
        "give times= at the ends of the periods, in a filter with no gradual update."
    )
    return Schedule(obs.drop_vars(TIME_SPAN), timeline, times)


class _CutSpan(ValueError):
    """An observation's time span is not within one forecast."""


def _on_steps(ticks: np.ndarray, half: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The ends of spans, with those that are within round-off of a step put on it."""
    near = (half > 0) & (abs(ticks - np.rint(ticks)) < 1e-6) & (timeline.dt is not None)
    return np.where(near, np.rint(ticks), ticks)


def hat_shares(begins: np.ndarray, ends: np.ndarray, nodes: list[float], node: float) -> np.ndarray:
    """The share of one of `nodes` in each row, if the state is linear between them."""
    at = nodes.index(node)
    shares = np.interp(ends, nodes, np.arange(len(nodes)) == at)
    hat, long = (nodes[max(at - 1, 0)], node, nodes[min(at + 1, len(nodes) - 1)]), begins < ends
    shares[long] = (_area(ends[long], *hat) - _area(begins[long], *hat)) / (ends - begins)[long]
    return shares


def _area(ticks: np.ndarray, left: float, peak: float, right: float) -> np.ndarray:
    """The area under a hat function of height 1, up to each of `ticks`."""
    rising, falling = ticks.clip(left, peak) - left, right - ticks.clip(peak, right)
    width = right - peak
    return (rising**2 / (peak - left or 1) + (width**2 - falling**2) / (width or 1)) / 2


def _round_off(ticks: np.ndarray | float) -> np.ndarray:
    return 1e-12 * np.abs(ticks)


def _snapped(ticks: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """`ticks`, with those within round-off of a stop put on it."""
    nearest = stops[np.searchsorted((stops[1:] + stops[:-1]) / 2, ticks)]
    return np.where(abs(ticks - nearest) <= _round_off(nearest), nearest, ticks)
