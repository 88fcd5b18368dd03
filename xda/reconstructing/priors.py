"""The prior of each time of a product: one static ensemble, or that of a record for the date."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.hybrid.static import with_members
from xda.analysis.options.static import Static
from xda.grids.detect.layout import Geometry
from xda.grids.periods import NOT_MEANS, Periods, bounds_name
from xda.grids.state import Labelled, State, as_given
from xda.grids.times import is_dated
from xda.memory import chunk_bytes
from xda.messages import keyword, listing, silenced, warn
from xda.models.climatology import Climatology
from xda.observing.table import TIME_SPAN
from xda.reconstructing.calendar import DAY, Frequency, periods_around, periods_between
from xda.reconstructing.times import AnalysisTimes

#: A mean over a window is missing if the record has gaps in over this share of it.
_GAPS = 0.04


def is_record(data: Labelled) -> bool:
    """Whether `data` is one state at several times, and not an ensemble."""
    geometry = State(data).geometry
    return geometry.member is None and data.sizes.get(geometry.time_dim, 1) > 1


def record_step(record: Labelled, times: np.ndarray) -> float | None:
    """The time between a record's entries, in the units of the observations' `times`, if known."""
    seasons = Climatology(record, window="366D")._seasons
    if is_dated(times) == seasons.is_dated:
        return seasons.spacing
    if seasons.is_dated and seasons.spacing < 300 * DAY:
        raise ValueError(
            "The record has seasons, but the observations' times are plain numbers. Give them "
            "dates or, if they are years, give a record of annual means."
        )
    # Plain numbers beside a record of years are years. A record of plain numbers tells nothing.
    return round(seasons.spacing / (365 * DAY)) if seasons.is_dated else None


class StaticPrior:
    """One ensemble for all times. It knows nothing of how one time goes with another."""

    #: Whether `at` gives means over the observations' own windows.
    has_windows = False

    def __init__(
        self, data: Labelled, times: AnalysisTimes, *, planar: bool, static: Static | None
    ) -> None:
        self._planar, self._static, self._times = planar, static, times
        self._state = self._ready(data)
        #: A number for each time, which is the same for those that have the same prior.
        self.season = np.zeros(len(times), int)
        self._doubt_seasons(resolved=np.inf)

    def at(self, time: int, window: int = 0) -> State:
        """The prior of a time or, if it `has_windows`, of the mean over a window around it."""
        return self._state

    def _ready(self, data: Labelled) -> State:
        return with_members(_timeless(data), self._planar, self._static)

    def _doubt_seasons(self, resolved: float) -> None:
        """Warn of means over a season, unless the prior resolves times of that length."""
        spans = np.diff(self._times.windows)[:, 0] * self._times.length
        seasonal = (spans < min(self._times.length, resolved) / 1.5) & is_dated(self._times.stamps)
        if (seasonal & (spans >= 27 * DAY)).any():
            warn(
                f"Some observations have a {TIME_SPAN} of {spans[seasonal].max() / DAY:.0f} days, "
                "but the prior has no seasons within a period, so they are compared with its mean. "
                "Give a monthly record as the prior, or let them observe a variable of their own, "
                "such as a summer mean."
            )


class RecordPrior(StaticPrior):
    """The prior of a record for each date: the season's normal, plus past anomalies.

    The record is first averaged over periods like the product's. Member j of a window's prior is
    the same stretch of the record as member j of the period's, so the two vary together as a summer
    and its year did, or a decade and one of its years.
    """

    has_windows = True

    def __init__(
        self,
        record: Labelled,
        times: AnalysisTimes,
        freq: Frequency | None,
        sampling: Mapping[str, Any],
        *,
        planar: bool,
        static: Static | None,
    ) -> None:
        self._planar, self._static, self._times = planar, static, times
        self._record, self._sampling = State(record), sampling
        self._step = step = record_step(record, times.stamps) or times.length
        self._freq = freq if times.length > 1.5 * step else None
        self._by_window = {} if self._freq is not None else {0: Climatology(record, **sampling)}
        self._kept: dict[Hashable, State] = {}
        self.season = self._climatology(0)._seasons.numbers(times.stamps)
        self._doubt_seasons(resolved=step)
        if times.length < step / 1.5:
            warn(
                f"{keyword('freq', freq)} is shorter than a step of the record, whose means vary "
                "less than those of such short periods. The spread will be too small."
            )

    def at(self, time: int, window: int = 0) -> State:
        key = self.season[time], window
        if (state := self._kept.get(key)) is None:
            with silenced(bool(window)):
                state = self._ready(self._climatology(window).ensemble(self._date(time)))
            if len(self._kept) * state.dataset.nbytes > 2 * chunk_bytes():
                self._kept = {}
            self._kept[key] = state
        return state

    def _date(self, time: int) -> object:
        return self._times.stamps[time] if self._climatology(0)._seasons.are_several else None

    def _climatology(self, window: int) -> Climatology:
        if (found := self._by_window.get(window)) is None:
            found = Climatology(self._means_over(self._times.windows[window]), **self._sampling)
            is_large = len(self._by_window) * self._record.dataset.nbytes > 8 * chunk_bytes()
            self._by_window = {0: self._by_window[0]} if window and is_large else self._by_window
            self._by_window[window] = found
        return found

    def _means_over(self, window: np.ndarray) -> Labelled:
        """The record's mean over a window around each of its periods, or NaN where it ends."""
        geometry, data = self._record.geometry, self._record.dataset
        entries, dim = _entries(geometry), geometry.time_dim
        periods = entries if self._freq is None else self._periods_of_record(entries)
        lengths = periods.end - periods.start
        found = entries.weigh(periods.start + lengths * window.mean(), lengths * np.ptp(window))
        timed = [name for name, variable in data.variables.items() if dim in variable.dims]
        # A longer period's season goes by its start, at which the product's periods are stamped.
        stamps = periods.middles if self._freq is None else periods.edges[:, 0]
        means = data.drop_vars(timed).assign_coords({dim: stamps})
        for name in (name for name in geometry.fields if name in timed and name != entries.name):
            if (method := geometry.method_in_time(name)) in NOT_MEANS:
                raise ValueError(
                    f"By its cell_methods, {name!r} is a {method} over each step of the record, "
                    "and such values have no plain mean. Resample the record to the periods of the "
                    "product and its observations first."
                )
            mean = _weighted_mean(geometry.variables[name], dim, found.records, found.weight)
            means[name] = mean.where(xr.Variable([dim], found.covered)).astype(data[name].dtype)
            means[name].attrs, means[name].encoding = data[name].attrs, data[name].encoding
        return as_given(means, self._record.is_array, self._record.anonymous)

    def _periods_of_record(self, entries: Periods) -> Periods:
        """The periods of the product's frequency that the record covers."""
        assert self._freq is not None
        clock, first = self._record.geometry.clock, self._times.stamps[0]
        assert clock is not None
        ends = entries.edges[[entries.start.argmin(), entries.end.argmax()], [0, 1]]
        if isinstance(self._freq, str) and is_dated(ends):
            periods = periods_between(_in_phase(ends, first), self._freq, clock)
        else:
            order, count = np.argsort(entries.start), round(self._times.length / self._step)
            low, high = order[: len(order) - count + 1 : count], order[count - 1 :: count]
            edges = np.column_stack([entries.edges[low, 0], entries.edges[high, 1]])
            periods = Periods(entries.name, edges, entries.start[low], entries.end[high])
        covered = entries.weigh((periods.start + periods.end) / 2, periods.end - periods.start)[2]
        if covered.sum() < 3:
            raise ValueError(
                f"The record covers {covered.sum()} periods of {keyword('freq', self._freq)}, too "
                "few for an ensemble. Give a longer record, or shorter periods."
            )
        edges, start, end = (one[covered] for one in (periods.edges, periods.start, periods.end))
        return replace(periods, edges=edges, start=start, end=end)


def _timeless(data: Labelled) -> Labelled:
    """An ensemble without its one time, since it is to hold for every time."""
    geometry = State(data).geometry
    if data.sizes.get(geometry.time_dim, 1) > 1:
        raise ValueError(
            f"The prior has both members and times, on {listing(data.dims)}. A reconstruction "
            "takes one ensemble for all times, or a record with no members. Select one time or one "
            "member or, to update each of these times, use .enkf.analyze."
        )
    names = [geometry.time_name, *geometry.forecast.issue]
    if geometry.time_name in geometry.variables:
        names.append(bounds_name(geometry.time_name, geometry.variables))
    data = data.isel({geometry.time_dim: 0}, missing_dims="ignore")
    return data.drop_vars([name for name in names if name is not None], errors="ignore")


def _entries(geometry: Geometry) -> Periods:
    """The period that each entry of a record stands for, by its bounds or else by its step."""
    if geometry.periods is not None and not geometry.periods.overlap:
        return geometry.periods
    clock = geometry.clock
    assert clock is not None
    times = (
        geometry.labels(geometry.time_dim) if geometry.times is None else geometry.times
    ).values
    order = np.argsort(clock.values)
    step = float(np.quantile(np.diff(clock.values[order]), 0.1))
    found, back = periods_around(times[order], step, clock), np.argsort(order)
    name = None if geometry.periods is None else geometry.periods.name
    return Periods(name, found.edges[back], found.start[back], found.end[back])


def as_means(record: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    """A record of months or years, read as a reconstruction reads it beside observations' `times`.

    Each entry is the mean of its month or year. Beside plain numbers, years go by their number.
    """
    geometry = Geometry(record)
    entries, dim = _entries(geometry), geometry.time_dim
    if not is_dated(entries.edges) or np.median(entries.end - entries.start) < 27 * DAY:
        return record
    labels = [n for n, v in record.variables.items() if dim in v.dims and n not in geometry.fields]
    bare = record.drop_vars([*labels, *geometry.forecast.issue, entries.name], errors="ignore")
    if record_step(record, times) is not None and not is_dated(times):
        return bare.assign_coords({dim: xr.DataArray(entries.middles).dt.year.values})
    time = xr.Variable([dim], entries.middles, {"bounds": "time_bounds"})
    return bare.assign_coords({dim: time, "time_bounds": ((dim, "bounds"), entries.edges)})


def _in_phase(ends: np.ndarray, stamp: object) -> np.ndarray:
    """A record's `ends`, with the first moved to the month in which a product's periods begin."""
    month = int(xr.DataArray([stamp]).dt.month[0])
    first = ends[0].astype("M8[us]").item() if ends.dtype.kind == "M" else ends[0]
    moved = first.replace(year=first.year - (month > first.month), month=month, day=1)
    return np.array([moved, ends[1]], ends.dtype)


def _weighted_mean(
    variable: xr.Variable, dim: Hashable, records: np.ndarray, weight: np.ndarray
) -> xr.Variable:
    """Means of the entries `records` (means, terms) along `dim`, or NaN where many are missing."""
    total: xr.Variable | float = 0.0
    share: xr.Variable | float = 0.0
    for index, own in zip(records.T, weight.T, strict=True):
        values, weights = variable.to_base_variable().isel({dim: index}), xr.Variable([dim], own)
        total, share = total + values.fillna(0) * weights, share + values.notnull() * weights
    assert isinstance(share, xr.Variable)
    return total / share.where(share >= 1 - _GAPS)
