"""Turning what a scheme produces into the rows of a run's groups."""

from collections.abc import Hashable, Mapping
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xda.analysis.screening import Screen, Screened
from xda.cycling.health import Health
from xda.cycling.network import Batch
from xda.cycling.schedule import Window
from xda.grids.layout import SPREAD_OF
from xda.models.frame import Arrays, Frame
from xda.models.timeline import Instant, Timeline
from xda.observing.status import status_names

OBSERVATIONS = "observations"


class Sink(Protocol):
    """Where the rows go. A group grows along its first dimension."""

    def declare(self, group: str, dim: Hashable, empty: xr.Dataset) -> None:
        """Describe a group, or more columns of it, by a Dataset with no rows."""

    def append(self, group: str, columns: Mapping[Hashable, Any]) -> None:
        """Add rows. Times in the group's own time coordinate come as codes."""


class Recorder:
    """Keeps every member or, if `moments`, the mean and the spread."""

    def __init__(self, frame: Frame, timeline: Timeline, sink: Sink, moments: bool) -> None:
        self.frame, self.timeline, self.sink, self.moments = frame, timeline, sink, moments
        self.health = Health()
        self._names = frame.floats if moments else list(frame.variables)
        self._single_time = {
            name: tuple(0 if dim == frame.time_dim else slice(None) for dim in variable.dims)
            for name, variable in frame.variables.items()
            if frame.time_dim in variable.dims
        }
        taken = [name for name in self._names if f"{name}_spread" in frame.order]
        if moments and taken:
            raise ValueError(
                f"keep='moments' stores the spread of {taken[0]!r} as '{taken[0]}_spread', which "
                "the state already has. Rename that."
            )

    def declare(self, groups: tuple[str, ...]) -> None:
        """Describe the groups of states."""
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
        for group in groups:
            self.sink.declare(group, frame.time, empty)

    def state(self, group: str, when: Instant, arrays: Arrays) -> None:
        """Add one entry."""
        columns: dict[Hashable, Any] = {self.frame.time: np.array([when.code])}
        for name in self._names:
            parts = {name: arrays[name]}
            if self.moments:
                mean, spread = _moments(arrays[name], self.frame.axis(name))
                parts = {name: mean, f"{name}_spread": spread}
            columns |= self._as_rows(name, parts)
        self.sink.append(group, columns)

    def _as_rows(self, name: Hashable, parts: dict[Hashable, Any]) -> dict[Hashable, Any]:
        index = list(self._single_time.get(name, ()))
        if index and self.moments and (axis := self.frame.axis(name)) is not None:
            del index[axis]
        return {key: values[(None, *index, ...)] for key, values in parts.items()}

    def use(self, batch: Batch) -> None:
        """Take the table's columns from `batch` from now on."""
        columns = batch.columns()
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
        self.sink.declare(OBSERVATIONS, "obs", empty)

    def observations(
        self, windows: list[Window], screen: Screen, screened: Screened, shift: np.ndarray
    ) -> None:
        """Add the rows of `windows`. The analysis moved their mean predictions by `shift`."""
        mean, anomalies, status = screened
        if not len(status):
            return
        part = slice(windows[0].rows.start - self._first, windows[-1].rows.stop - self._first)
        innovation = screen.value - mean
        variance = np.einsum("om,om->o", anomalies, anomalies) / (anomalies.shape[1] - 1)
        spread, scaled = np.sqrt(variance), innovation**2 / (variance + screen.error_std**2)
        self.health.note(status, scaled, spread, lambda: self.timeline.label(windows[-1].stop))
        columns = {name: values[part] for name, values in self._table.items()}
        cycles = np.array([window.cycle for window in windows])
        columns["analysis_cycle"] = cycles.repeat([len(window.rows) for window in windows])
        columns |= {
            "innovation": innovation,
            "predicted_spread": spread,
            "residual": innovation - shift,
        }
        columns["status"] = status_names(status)
        if not self.moments:
            columns["predicted"] = mean[:, None] + anomalies
        self.sink.append(OBSERVATIONS, columns)


def _moments(values: Any, axis: int | None) -> tuple[Any, Any]:
    mean = values.mean(axis=axis, dtype=float, keepdims=True)
    anomalies = values - mean.astype(values.dtype)
    variance = (anomalies * anomalies).sum(axis=axis, dtype=float) / (values.shape[axis] - 1)
    return mean.squeeze(axis).astype(values.dtype), (variance**0.5).astype(values.dtype)
