"""The keyword `forcing`: each member's own rain, wind or inflow, handed to the model."""

import inspect

import numpy as np
import xarray as xr

from xda.forecasting.frame import Frame
from xda.forecasting.timeline import Instant, Timeline
from xda.grids.detect.layout import Geometry
from xda.grids.fields import align
from xda.grids.state import Labelled


class Forcing:
    """A run's forcing, with its members in the order of the ensemble's."""

    def __init__(self, forcing: object, model: object, frame: Frame) -> None:
        if not isinstance(forcing, xr.Dataset | xr.DataArray):
            raise TypeError(
                f"forcing= is a {type(forcing).__name__}. Give a DataArray or a Dataset along "
                "member and time."
            )
        if not _takes_forcing(model):
            raise TypeError(
                "forcing= is handed to the model's keyword of that name, which this model lacks. "
                "Define it as model(state, start, stop, forcing)."
            )
        as_dataset = forcing if isinstance(forcing, xr.Dataset) else forcing.to_dataset(name="_")
        is_lazy = any(variable.chunks for variable in as_dataset.variables.values())
        geometry, self._member = Geometry(as_dataset), frame.member
        self._times = None if geometry.times is None else geometry.times.values.ravel()
        if (own := geometry.member) is not None:
            forcing = forcing if own == frame.member else forcing.rename({own: frame.member})
            labels = frame.fixed[[frame.member]] if frame.member in frame.fixed.coords else None
            blank = xr.Dataset({"_": ([frame.member], frame.labels)})
            order = forcing[frame.member].copy(data=np.arange(forcing.sizes[frame.member]))
            order = align(order, blank if labels is None else labels, "The forcing")
            if not np.array_equal(order, np.arange(forcing.sizes[frame.member])):
                forcing = forcing.isel({frame.member: order.values})
        # A file that was opened without dask is read once, and not for each forecast.
        self._data: Labelled = forcing if is_lazy else forcing.compute()

    def require_cover(self, timeline: Timeline, end: Instant) -> None:
        """Refuse a forcing that begins after the run does, or ends before it.

        A value may stand for the period before or after its time, so one step may be lacking.
        """
        if self._times is None or len(self._times) < 2:
            return
        ticks = np.sort(timeline.ticks(self._times, "the forcing"))
        slack = 1.001 * np.diff(ticks).max()
        if ticks[0] - slack > timeline.start.tick or ticks[-1] + slack < end.tick:
            raise ValueError(
                f"The forcing is from {self._times.min()} to {self._times.max()}, but the run is "
                f"from {timeline.label(timeline.start)} to {timeline.label(end)}. Give a forcing "
                "for the whole run, or end the run earlier with times=."
            )

    def part(self, members: range) -> Labelled:
        """The forcing of some members, at all times. A model cannot write to it."""
        which = {self._member: slice(members.start, members.stop)}
        part = self._data.isel(which, missing_dims="ignore").copy(deep=False)
        arrays = part.data_vars.variables if isinstance(part, xr.Dataset) else {"": part.variable}
        for variable in arrays.values():
            if variable.chunks is None and isinstance(variable.data, np.ndarray):
                variable.data = variable.data.view()
                variable.data.flags.writeable = False
        return part


def _takes_forcing(model: object) -> bool:
    parameters = inspect.signature(model).parameters if callable(model) else {}
    return "forcing" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
