"""Turning what a scheme produces into the rows of a run's groups."""

import time
from collections.abc import Hashable, Mapping
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xda.analysis.screening import Screened
from xda.cycling.health import Health
from xda.cycling.network import Batch
from xda.cycling.schedule import Window
from xda.grids.layout import SPREAD_OF
from xda.models.frame import Arrays, Frame
from xda.models.timeline import Instant, Timeline
from xda.observing.status import status_names

OBSERVATIONS = "observations"
#: Rows of observations wait for at most this many analyses, or seconds.
_TOGETHER, _PAUSE = 32, 0.05


class Sink(Protocol):
    """Where the rows go. A group grows along its first dimension."""

    def declare(self, group: str, dim: Hashable, empty: xr.Dataset, rows: int) -> None:
        """Describe a group by a Dataset with no rows. It will get at most `rows`."""

    def append(self, group: str, columns: Mapping[Hashable, Any]) -> None:
        """Add rows. Times in the group's own time coordinate come as codes."""


class Recorder:
    """Keeps every member or, if `moments`, the mean and the spread."""

    def __init__(self, frame: Frame, timeline: Timeline, sink: Sink, moments: bool) -> None:
        self.frame, self.timeline, self.sink, self.moments = frame, timeline, sink, moments
        self.health = Health()
        self._names = frame.floats if moments else list(frame.variables)
        self._as_row, self._member_axis = {}, {}
        for name, variable in frame.variables.items():
            cut = (0 if dim == frame.time_dim else slice(None) for dim in variable.dims)
            dims = [dim for dim in variable.dims if dim != frame.time_dim]
            self._as_row[name] = (None, *cut, ...)
            self._member_axis[name] = 1 + dims.index(frame.member) if frame.member in dims else 0
        self._waiting: list[tuple[list[Window], Screened, np.ndarray]] = []
        self._flushed = time.monotonic()
        taken = [name for name in self._names if f"{name}_spread" in frame.order]
        if moments and taken:
            raise ValueError(
                f"keep='moments' stores the spread of {taken[0]!r} as '{taken[0]}_spread', which "
                "the state already has. Rename that."
            )

    def declare(self, groups: dict[str, int]) -> None:
        """Describe the groups of states, each with the most entries that it will get."""
        frame = self.frame
        rows = {name: np.empty((0, *v.shape), v.dtype) for name, v in frame.variables.items()}
        empty = frame.along_time(rows, self.timeline.labels([]))
        if self.moments:
            for name in frame.variables:
                one = empty[name].variable
                if frame.member is not None:
                    one = one.isel({frame.member: 0})
                empty = empty.drop_vars([name])
                if name in self._names:
                    units = {"units": one.attrs["units"]} if "units" in one.attrs else {}
                    attrs = units | {"long_name": f"spread of {name}", SPREAD_OF: str(name)}
                    empty[name], empty[f"{name}_spread"] = one, (one.dims, one.values, attrs)
            empty = empty.drop_dims([frame.member], errors="ignore")
        for group, count in groups.items():
            self.sink.declare(group, frame.time, empty, count)

    def state(self, group: str, when: Instant, arrays: Arrays) -> None:
        """Add one entry."""
        columns: dict[Hashable, Any] = {self.frame.time: np.array([when.code])}
        for name in self._names:
            values = arrays[name][self._as_row[name]]
            if self.moments:
                columns[name], columns[f"{name}_spread"] = _moments(values, self._member_axis[name])
            else:
                columns[name] = values
        self.sink.append(group, columns)

    def use(self, batch: Batch) -> None:
        """Take the table's columns from `batch` from now on."""
        self.flush()
        columns, self._screen = batch.columns(), batch.plan.predictor.screen
        self._first, self._table = batch.rows.start, {n: c.values for n, c in columns.items()}
        empty = xr.Dataset(
            {name: column[:0].to_base_variable() for name, column in columns.items()}
        )
        empty = empty.drop_encoding()
        for name, dtype in (
            ("analysis_cycle", int),
            ("innovation", float),
            ("predicted_spread", float),
            ("residual", float),
            ("status", object),
        ):
            empty[name] = ("obs", np.empty(0, dtype))
        if not self.moments:
            member = self.frame.member
            empty["predicted"] = (("obs", member), np.empty((0, len(self.frame.members))))
            if member in self.frame.fixed.coords:
                empty.coords[member] = self.frame.fixed[member].variable
        self.sink.declare(OBSERVATIONS, "obs", empty, len(batch.ticks))

    def observations(self, windows: list[Window], screened: Screened, shift: np.ndarray) -> None:
        """Add the rows of `windows`. The analysis moved their mean predictions by `shift`."""
        if len(shift):
            self._waiting.append((windows, screened, shift))
            if len(self._waiting) >= _TOGETHER or time.monotonic() > self._flushed + _PAUSE:
                self.flush()

    def flush(self) -> None:
        """Work out the rows that wait. For a small model, that is quick only many at a time."""
        waiting, self._waiting, self._flushed = self._waiting, [], time.monotonic()
        if not waiting:
            return
        blocks, screenings, shifts = zip(*waiting, strict=True)
        mean, anomalies, status = map(np.concatenate, zip(*screenings, strict=True))
        windows = [window for block in blocks for window in block]
        part = slice(windows[0].rows.start - self._first, windows[-1].rows.stop - self._first)
        innovation = self._screen.value[part] - mean
        variance = np.einsum("om,om->o", anomalies, anomalies) / (anomalies.shape[1] - 1)
        columns = {name: values[part] for name, values in self._table.items()}
        columns |= {
            "analysis_cycle": np.repeat([w.cycle for w in windows], [len(w.rows) for w in windows]),
            "innovation": innovation,
            "predicted_spread": np.sqrt(variance),
            "residual": innovation - np.concatenate(shifts),
            "status": status_names(status),
        }
        if not self.moments:
            anomalies += mean[:, None]
            columns["predicted"] = anomalies
        self.sink.append(OBSERVATIONS, columns)
        scaled = innovation**2 / (variance + self._screen.error_std[part] ** 2)
        analysis = np.repeat(np.arange(len(blocks)), list(map(len, shifts)))
        if (diverged := self.health.note(status, scaled, variance, analysis)) is not None:
            self.health.warn_of_divergence(self.timeline.label(blocks[diverged][-1].stop))


def _moments(values: Any, axis: int) -> tuple[Any, Any]:
    count = values.shape[axis]
    mean = (values.sum(axis, float, keepdims=True) / count).astype(values.dtype)
    anomalies = values - mean
    variance = (anomalies * anomalies).sum(axis, float) / (count - 1)
    return mean.squeeze(axis), (variance**0.5).astype(values.dtype)
