"""The periods that means over time stand for, as their CF bounds tell them."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.grids.times import Clock, is_dated

#: How files spell the bounds of a time coordinate that has no ``bounds`` attribute.
_BOUNDS = "{0}_?(bnds?|bounds?)"
#: What a variable may be over its period, such that several periods have no plain mean.
NOT_MEANS = ("sum", "maximum", "minimum", "range", "variance", "standard_deviation")
#: The edges of the periods in files from FMS, as MOM5's are, which may have no CF bounds.
_FMS_EDGES = ("average_T1", "average_T2")
#: What rounding may leave between two periods, or around a mean, as a share of its length.
_SLACK = 1e-3


class Overlap(NamedTuple):
    """The `records` and `weight` (obs, terms) of the periods that each observation lies in."""

    records: np.ndarray
    weight: np.ndarray
    covered: np.ndarray

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the weights, as a `Bracket` gives them."""
        return self.records, self.weight


@dataclass(frozen=True, eq=False)
class Periods:
    """The `edges` (times, 2) of each time's period, from the variable `name`.

    `start` and `end` are those edges as numbers on the state's clock.
    """

    name: Hashable
    edges: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        """The middle of each period, of the same type as the state's times."""
        return self.edges[:, 0] + (self.edges[:, 1] - self.edges[:, 0]) / 2

    @property
    def overlap(self) -> bool:
        """Whether any periods overlap, as those of running means and accumulations do."""
        order = np.argsort(self.start)
        start, end = self.start[order], self.end[order]
        return bool((end[:-1] - start[1:] > _SLACK * (end - start)[:-1]).any())

    def weigh(self, times: np.ndarray, spans: np.ndarray) -> Overlap:
        """Weigh the periods by their share of each span of time, which is centred on `times`.

        An instant has the span 0. One on the edge between two periods belongs to the later.
        """
        order = np.flatnonzero(self.end > self.start)
        order = order[np.argsort(self.start[order])]
        start, end, final = self.start[order], self.end[order], len(order) - 1
        early, late = times - spans / 2, times + spans / 2
        first = (np.searchsorted(start, early, side="right") - 1).clip(0, final)
        last = np.maximum(np.searchsorted(start, late, side="left") - 1, first).clip(0, final)
        last = np.where(np.isnan(times), first, last)
        index = first[:, None] + np.arange((last - first).max(initial=0) + 1)
        used, index = index <= last[:, None], np.minimum(index, last[:, None])
        shared = np.minimum(end[index], late[:, None]) - np.maximum(start[index], early[:, None])
        # A month is not always 30 days, nor a year 365: a span may miss its periods by a little.
        slack = np.where(spans > 0, spans / 30, _SLACK * (end - start)[first])
        weight = np.where(spans[:, None] > 0, shared.clip(0), 1.0) * used
        covered = np.where(spans > 0, weight.sum(axis=1) - spans, shared[:, 0]) >= -slack
        weight[~covered] = used[~covered]
        return Overlap(order[index], weight / weight.sum(axis=1, keepdims=True), covered)


def method_in_time(variable: xr.Variable, time_names: set[Hashable]) -> str:
    """What a variable's ``cell_methods`` say was last done along time, such as "mean"."""
    text = re.sub(r"\([^)]*\)", "", str(variable.attrs.get("cell_methods", "")))
    names = {"time", *map(str, time_names)}
    pairs = re.findall(r"((?:[\w-]+\s*:\s*)+)(\w+)", text)
    found = [method for keys, method in pairs if names & set(re.findall(r"[\w-]+", keys))]
    return found[-1].lower() if found else ""


def bounds_name(name: Hashable, variables: Mapping[Hashable, xr.Variable]) -> Hashable | None:
    """The name of a time coordinate's bounds, even if the data has lost that variable."""
    time = variables[name]
    if stated := time.attrs.get("bounds") or time.encoding.get("bounds"):
        return str(stated)
    if "climatology" in time.attrs or "climatology" in time.encoding:
        return None
    pattern = re.compile(_BOUNDS.format(re.escape(str(name))), re.IGNORECASE)
    return next((other for other in variables if pattern.fullmatch(str(other))), None)


def find_periods(
    name: Hashable, variables: Mapping[Hashable, xr.Variable], member: Hashable | None, clock: Clock
) -> Periods | None:
    """The periods of the time coordinate `name`, or None if it has no bounds that fit it."""
    time, stated = variables[name], bounds_name(name, variables)
    bounds = variables.get(stated)
    if bounds is None and all(edge in variables for edge in _FMS_EDGES):
        stated, bounds = _FMS_EDGES[0], xr.Variable.concat([variables[e] for e in _FMS_EDGES], "_")
    if bounds is None or time.ndim > 1:
        return None
    if member in bounds.dims:
        bounds = bounds.isel({member: 0})
    if not set(time.dims) <= set(bounds.dims) or bounds.size != 2 * time.size:
        return None
    edges = _decoded(bounds.transpose(*time.dims, ...).values.reshape(-1, 2), time)
    if is_dated(edges) != is_dated(time.values) or edges.dtype.kind not in "fiumMO":
        return None
    start, end = clock.measure(edges.ravel(), "its bounds").reshape(-1, 2).T
    edges = np.where((start <= end)[:, None], edges, edges[:, ::-1])
    start, end = np.minimum(start, end), np.maximum(start, end)
    slack = _SLACK * (end - start)
    within = (start - slack <= clock.values) & (clock.values <= end + slack)
    return Periods(stated, edges, start, end) if within.all() and (end > start).any() else None


def _decoded(edges: np.ndarray, time: xr.Variable) -> np.ndarray:
    """Bounds as dates. xarray leaves them as numbers if the time does not name them."""
    if not is_dated(time.values) or edges.dtype.kind not in "fiu" or "units" not in time.encoding:
        return edges
    attrs = {key: time.encoding[key] for key in ("units", "calendar") if key in time.encoding}
    return xr.decode_cf(xr.Dataset({"edges": (("time", "end"), edges, attrs)}))["edges"].values


def stamped_at_edges(times: np.ndarray) -> bool:
    """Whether the dates of daily or longer means fall where days, months or years begin.

    Such a stamp may be the start of its period or the end, which only the bounds tell.
    """
    if not is_dated(times) or times.size < 2:
        return False
    dates = xr.DataArray(times.ravel()).dt
    days = np.median(abs(np.diff(Clock("time", times.ravel()).values))) / 86400
    at_midnight = not (dates.hour + dates.minute + dates.second).any()
    if days >= 28:
        return at_midnight and bool((dates.day == 1).all())
    return at_midnight and days == 1


def has_lost_bounds(name: Hashable, variables: Mapping[Hashable, xr.Variable]) -> bool:
    """Whether a time coordinate names bounds that are not there, as that of a DataArray does."""
    return name in variables and bounds_name(name, variables) not in (None, *variables)
