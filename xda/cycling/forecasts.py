"""Free forecasts from each of a run's analyses, as an archive along the start and the lead."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.forecasting.forecaster import ModelFunction
from xda.forecasting.timeline import Timeline
from xda.grids.detect.forecasts import PERIOD, REFERENCE, VALID
from xda.grids.detect.spreads import SPREAD_OF, with_spreads, without_spreads
from xda.grids.moments import moments
from xda.grids.state import State, as_given
from xda.grids.times import Clock, is_dated
from xda.kernels.random import Streams
from xda.messages import warn
from xda.models.base import Model
from xda.perturbing.model_error import ModelError
from xda.progress import progress_bar

LEAD = "prediction_timedelta"


@dataclass(frozen=True, eq=False)
class _Launcher:
    """Runs a model from analyses along the dimension `time`, whose labels are among `starts`."""

    model: ModelFunction
    time: str
    starts: pd.Index
    leads: np.ndarray
    model_error: ModelError | None
    streams: Streams
    keeps_members: bool
    takes_array: bool

    def __call__(self, analyses: xr.Dataset, shows: bool | None = False) -> xr.Dataset:
        """The forecasts from some of the analyses."""
        forecasts, count = [], analyses.sizes[self.time]
        with progress_bar("Forecasting", count, "forecast", shows) as advance:
            for number in range(count):
                forecasts.append(self.kept(self._from(analyses.isel({self.time: number}))))
                advance(1)
        along = [name for name, one in forecasts[0].data_vars.items() if LEAD in one.dims]
        return xr.concat(forecasts, self.time, along, "minimal", "override")

    def _from(self, analysis: xr.Dataset) -> xr.Dataset:
        start = analysis[self.time].values
        times = np.append(start, _after(start, self.leads[self.leads.astype(float) > 0]))
        rng = replace(self.streams, cycle=self.starts.get_loc(start[()])).generator("forecast")
        # A model need not be a `Model`, whose free run asks nothing more of it.
        run = partial(Model.run, cast(Model, self.model), model_error=self.model_error, rng=rng)
        states = State(run(as_given(analysis, self.takes_array, False), times)).dataset
        states = states.isel({self.time: slice(-len(self.leads), None)}).drop_vars(self.time)
        return states.rename_dims({self.time: LEAD}).assign_coords({self.time: analysis[self.time]})

    def kept(self, states: xr.Dataset) -> xr.Dataset:
        """Forecasts with their members, or with only the mean and the spread of those."""
        geometry = State(states).geometry
        if self.keeps_members or (member := geometry.member) is None:
            return states
        names = [name for name in geometry.fields if member in states[name].dims]
        others = [n for n, v in states.variables.items() if member in v.dims and n not in names]
        means, spreads = states.drop_vars(others).isel({member: 0}), {}
        for name in names:
            mean, spreads[name] = moments(states[name].data, states[name].dims.index(member))
            means[name] = means[name].copy(data=mean)
        return with_spreads(means, spreads)


def forecasts(
    analyses: xr.Dataset,
    model: ModelFunction,
    leads: ArrayLike,
    *,
    model_error: ModelError | None,
    streams: Streams,
    keeps_members: bool,
    takes_array: bool,
    progress: bool | None,
) -> xr.Dataset:
    """See `.da.forecast`. The model gets a Dataset, unless it `takes_array`."""
    geometry = State(analyses).geometry
    if (
        (time := geometry.time_dim) is None
        or time not in analyses.indexes
        or geometry.forecast.issue
    ):
        raise ValueError(
            "Forecasts start from a run, or from analyses along time. For one start, keep its "
            "dimension, as in run.isel(time=[-1])."
        )
    if any(SPREAD_OF in variable.attrs for variable in analyses.variables.values()):
        warn(
            "The run has kept a mean and a spread, and no members, so each forecast is of the mean "
            "alone. For an ensemble of forecasts, cycle with keep='members'."
        )
    analyses, starts = without_spreads(analyses), analyses[time].values
    ahead = _parse_leads(leads, starts, getattr(model, "dt", None))
    launch = _Launcher(
        model,
        str(time),
        analyses.indexes[time],
        ahead,
        model_error,
        streams,
        keeps_members,
        takes_array,
    )
    if State(analyses).is_lazy:
        analyses = analyses.drop_encoding().chunk(dict.fromkeys(analyses.dims, -1) | {time: 1})
        archive = xr.map_blocks(
            launch, analyses, template=launch.kept(_shaped(analyses, time, len(ahead)))
        )
    else:
        archive = launch(analyses, progress)
    return archive.assign_coords(
        {
            time: archive[time].assign_attrs(standard_name=REFERENCE),
            LEAD: (LEAD, ahead, {"standard_name": PERIOD}),
            VALID: ((time, LEAD), _after(starts[:, None], ahead), {"standard_name": "time"}),
        }
    )


def _after(starts: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """The times at which forecasts are valid."""
    if starts.dtype.kind == "O":
        return starts + leads.astype("m8[us]").astype(object)
    return starts + (leads.astype("m8[us]") if starts.dtype.kind == "M" else leads)


def _shaped(analyses: xr.Dataset, time: object, leads: int) -> xr.Dataset:
    """Lazy data with the labels and the chunks of the forecasts from some analyses."""
    evolving = {n: one for n, one in analyses.data_vars.items() if time in one.dims}
    ahead = {n: one.expand_dims({LEAD: leads}).transpose(time, ...) for n, one in evolving.items()}
    return analyses.assign(ahead)


def _parse_leads(leads: ArrayLike, starts: np.ndarray, dt: object) -> np.ndarray:
    """The leads as rising numbers or durations, which must be whole steps of the model."""
    clock = Clock("time", starts)
    spans = np.array(
        [
            clock.span(lead, "lead")
            for lead in np.atleast_1d(
                np.asarray(leads, object if isinstance(leads, list | tuple) else None)
            )
        ]
    )
    if not len(spans) or not (spans[0] >= 0 and (np.diff(spans) > 0).all()):
        raise ValueError(f"leads={leads!r} must be lengths of time that rise, from zero up.")
    step = Timeline("time", starts[:1], dt).dt  # type: ignore[arg-type]
    if step is not None and (abs(spans / step - np.rint(spans / step)) > 1e-6).any():
        raise ValueError(f"leads={leads!r} must be whole numbers of the model's step, {dt}.")
    return np.rint(spans * 1e6).astype("m8[us]").astype("m8[ns]") if is_dated(starts) else spans
