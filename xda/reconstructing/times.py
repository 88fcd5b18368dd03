"""The times of a product, and the observations that the analysis of each takes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.detect.forecasts import VALID
from xda.grids.periods import Periods
from xda.grids.times import Clock, is_dated
from xda.messages import keyword, listing, warn
from xda.observing.table import TIME_SPAN, Table, add_column, time_spans
from xda.reconstructing.calendar import (
    Frequency,
    check_frequency,
    later,
    periods_around,
    periods_between,
)

#: Spans and periods are the same if they differ by less than this share, since months differ.
_SLACK = 0.15
#: Spans whose ends differ by less than this share of a period, or of the record's step if that is
#: shorter, share one window.
_RESOLUTION = 1 / 8


@dataclass(frozen=True, eq=False)
class AnalysisTimes:
    """Each time of a product, the period that it stands for, and its observations.

    An observation with a ``time_span`` may be a mean over a part of a period, or over several
    periods. It then goes to each that it overlaps, with a *window*: the begin and the end of its
    span, on a scale on which that period runs from 0 to 1.

    Attributes
    ----------
    stamps
        The product's time coordinate.
    bounded
        Whether the product states its periods, as the bounds of its time.
    rows, first
        Time t takes the observations ``rows[first[t]:first[t + 1]]``, ordered by their windows.
    window, windows
        For each of `rows`, the number of its window, and those as (any, 2). Number 0 is the period.
    """

    stamps: np.ndarray
    periods: Periods
    clock: Clock
    bounded: bool
    rows: np.ndarray
    first: np.ndarray
    window: np.ndarray
    windows: np.ndarray

    def __len__(self) -> int:
        return len(self.stamps)

    @classmethod
    def plan(cls, table: Table, freq: Frequency | None, record_step: float | None = None) -> Self:
        """Sort a table into the periods of `freq` or, without one, into its own times.

        `record_step` is the time between the entries of a record that gives the prior.
        """
        code, times = distinct_times(table)
        clock = Clock("time", times)
        spans = np.broadcast_to(0.0, table.count)
        if TIME_SPAN in table.columns:
            spans = time_spans(table.column(TIME_SPAN), clock)
        rows = np.flatnonzero(table.present)
        if freq is None:
            length = record_step or _usual_length(clock.values, code[rows], spans[rows])
            stamps, periods = times, periods_around(times, length, clock)
            own = code[rows]
        else:
            check_frequency(freq, times)
            extent = times[[0, -1]]
            if spans.any():
                # A span may miss its periods by a little, without adding one at either end.
                spare = spans / 30 if isinstance(freq, str) else _SLACK * np.minimum(spans, freq)
                extent = _extent(times, clock, code[rows], (spans / 2 - spare)[rows])
            periods = periods_between(extent, freq, clock)
            stamps, slack = periods.edges[:, 0], 0 if is_dated(times) else 1e-9 * _length(periods)
            own = (periods.start.searchsorted(clock.values + slack, "right") - 1)[code[rows]]
            _doubt_instants(periods, record_step, own, code[rows], spans[rows])
        window, windows = np.zeros(len(rows), np.int32), np.array([[0.0, 1.0]])
        if spans.any():
            centres = clock.values[code[rows]]
            taken, own, ends = _overlaps(periods, own, centres, spans[rows], freq is None)
            rows, finest = rows[taken], min((record_step or np.inf) / _length(periods), 1)
            window, windows = _windows(ends, _RESOLUTION * finest)
        order = np.lexsort((window, own))
        first = np.append(0, np.bincount(own, minlength=len(stamps)).cumsum())
        bounded = freq is not None or bool(spans.any())
        return cls(stamps, periods, clock, bounded, rows[order], first, window[order], windows)

    @property
    def length(self) -> float:
        """The usual length of a period, on the clock."""
        return _length(self.periods)

    def rows_of(self, time: int) -> np.ndarray:
        """The observations of one time."""
        return self.rows[self.first[time] : self.first[time + 1]]

    def coordinates(self) -> dict[str, xr.Variable]:
        """The product's time, and the bounds of that if it is `bounded`."""
        if not self.bounded:
            return {"time": xr.Variable("time", self.stamps)}
        name, encoding = str(self.periods.name), {}
        if is_dated(self.stamps):
            # CF wants a time and its bounds in the same units, which xarray leaves to its caller.
            encoding = {"units": "seconds since 2000-01-01"}
        time = xr.Variable("time", self.stamps, {"bounds": name}, encoding)
        return {"time": time, name: xr.Variable(("time", "bounds"), self.periods.edges)}


def distinct_times(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The number of each observation's time, or −1, and the table's times in ascending order."""
    if (name := table.find(VALID) or table.find("time")) is None:
        raise ValueError(
            f"A reconstruction needs the time of each observation, but the table has only "
            f"{listing(table.columns)}. {add_column('time')}, or use .enkf.analyze for one time."
        )
    try:
        code, times = pd.factorize(table.column(name), sort=True)
    except TypeError:
        code, times = np.zeros(table.count, int), np.array([None])
    if not len(times):
        raise ValueError("No observation has a time, so there is nothing to reconstruct.")
    if not (is_dated(times) or times.dtype.kind in "fiu"):
        raise TypeError(
            f"The observations' {name!r} must hold dates of one calendar or plain numbers, but has "
            f"{listing(table.column(name)[:3])}. Convert it."
        )
    if (lacking := np.flatnonzero((code < 0) & table.present)).size:
        raise ValueError(
            f"{len(lacking)} observations have a value but no time; the first is observation "
            f"{table.ids[lacking[0]]}. Give each its time, or leave it out."
        )
    if times.dtype.kind == "f" and len(times) > 1:
        # Times that differ by round-off alone are one time.
        is_new = np.append(True, np.diff(times) > 16 * np.spacing(abs(times[1:])))
        code, times = np.append(is_new.cumsum() - 1, -1)[code], times[is_new]
    return code, times


def _length(periods: Periods) -> float:
    return float(np.median(periods.end - periods.start))


def _usual_length(times: np.ndarray, code: np.ndarray, spans: np.ndarray) -> float:
    """The time that an analysis stands for: the step of the instants, or else the usual span."""
    instants = times[np.flatnonzero(np.bincount(code[spans == 0]))]
    if len(instants) > 1 or not spans.any():
        return float(np.quantile(np.diff(instants), 0.1)) if len(instants) > 1 else 1.0
    usual = float(pd.Series(spans[spans > 0]).mode().iloc[0])
    return (
        min(usual, float(np.median(np.diff(times)))) if len(instants) and len(times) > 1 else usual
    )


def _extent(times: np.ndarray, clock: Clock, code: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The first and the last moment of observations that each `reach` so far from their time."""
    centres = clock.values[code]
    before = (centres - reach).min(initial=clock.values[0]) - clock.values[0]
    after = (centres + reach).max(initial=clock.values[-1]) - clock.values[-1]
    return later(times[[0, -1]], np.array([before, after]))


def _overlaps(
    periods: Periods, own: np.ndarray, centres: np.ndarray, spans: np.ndarray, centred: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair each observation with the periods that it overlaps. It lies in the period `own`.

    Returns the observation, the period and the window of each pair. With `centred`, a span as long
    as its own period is that period.
    """
    lengths = periods.end - periods.start
    length, begin, end = lengths[own], centres - spans / 2, centres + spans / 2
    alike = abs(spans - length) <= _SLACK * length
    aligned = abs(begin - periods.start[own]) <= _SLACK * length
    whole = (spans == 0) | (alike & (aligned | centred))
    if (alike & ~whole & (abs(centres - periods.start[own]) < 0.01 * length)).any():
        warn(
            f"Some observations are stamped at the start of a period, and have its length as their "
            f"{TIME_SPAN}. A span is centred on its time, so they were shared with the period "
            "before. If they are means of their own period, stamp them at its middle."
        )
    slack = _SLACK * np.minimum(spans, length)
    first = np.where(whole, own, np.minimum(periods.end.searchsorted(begin + slack, "right"), own))
    stop = np.where(whole, own + 1, np.maximum(periods.start.searchsorted(end - slack), own + 1))
    counts = stop - first
    taken = np.repeat(np.arange(len(own)), counts)
    period = first[taken] + np.arange(len(taken)) - (counts.cumsum() - counts)[taken]
    ends = (np.column_stack([begin, end])[taken] - periods.start[period, None]) / lengths[
        period, None
    ]
    ends[whole[taken]] = 0, 1
    if len(own) and (spans > (1 + _SLACK) * length).all() and centred:
        warn(
            f"Every observation is a mean over a longer {TIME_SPAN} than a step of the record, and "
            "the product has only the steps at their middles. To reconstruct every step, or means "
            f"as long as the observations', give {keyword('freq')}."
        )
    return taken, period, ends


def _windows(ends: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """The number of each pair's window, and the windows that differ by more than `resolution`."""
    ends = np.vstack([[0.0, 1.0], ends])
    rounded = np.rint(ends / resolution)
    number, _ = pd.factorize(rounded[:, 0] + 1j * rounded[:, 1])
    return number[1:].astype(np.int32), ends[np.unique(number, return_index=True)[1]]


def _doubt_instants(
    periods: Periods,
    record_step: float | None,
    own: np.ndarray,
    code: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Warn if observations of different moments stand for a period that the record resolves."""
    if record_step is None or record_step > _length(periods) / 2:
        return
    instants = spans == 0
    if len(pd.unique(code[instants])) > len(pd.unique(own[instants])):
        warn(
            f"Observations at several times within a period have no {TIME_SPAN}, so each is "
            "compared with the mean of the whole period. To compare it with the record at its own "
            f"time, give the {TIME_SPAN} that it is a mean over, such as '1D'."
        )
