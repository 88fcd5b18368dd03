"""Free forecasts from each of a run's analyses, as an archive along the start and the lead."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.forecasting.forecaster import ModelFunction
from xda.forecasting.timeline import Timeline
from xda.grids.detect.forecasts import PERIOD, REFERENCE, VALID
from xda.grids.detect.spreads import SPREAD_OF, with_spreads, without_spreads
from xda.grids.moments import moments
from xda.grids.state import Labelled, State, as_given
from xda.grids.times import Clock, is_dated
from xda.kernels.random import Streams
from xda.messages import warn
from xda.models.base import run_freely
from xda.perturbing.model_error import ModelError
from xda.progress import progress_bar

LEAD = "prediction_timedelta"


@dataclass(frozen=True, eq=False)
class Launcher:
    """How forecasts are made. `.da.forecast` explains the first five.

    Attributes
    ----------
    takes_array
        Whether the model takes a DataArray, and not a Dataset.
    cycles
        The number of each start's cycle in its run, by the start's time. It keys the random draws.
    stops, leads
        The lengths of time after which the model stops, and those of them that are kept.
    """

    model: ModelFunction
    model_error: ModelError | None
    streams: Streams
    forcing: Labelled | None
    keeps_members: bool
    takes_array: bool
    cycles: pd.Series = field(default_factory=pd.Series)
    stops: np.ndarray = field(default_factory=lambda: np.zeros(1))
    leads: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @property
    def time(self) -> str:
        """The dimension that the starts lie along."""
        return str(self.cycles.index.name)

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
        own = replace(self.streams, cycle=int(self.cycles[start[()]])).generator("forecast")
        given, times = as_given(analysis, self.takes_array, False), _after(start, self.stops)
        noise = self.model_error, Streams.from_rng(own)
        states = State(run_freely(self.model, given, times, *noise, self.forcing)).dataset
        states = states.isel({self.time: self.stops.searchsorted(self.leads)}).drop_vars(self.time)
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
    launch: Launcher,
    leads: ArrayLike,
    cycles: np.ndarray | None,
    progress: bool | None,
) -> xr.Dataset:
    """See `.da.forecast`. `cycles` numbers the analyses, if they are only some of a run's."""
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
    cycles = np.arange(len(starts)) if cycles is None else cycles
    spans = _parse_leads(leads, starts, getattr(launch.model, "dt", None))
    stops = np.union1d(0.0, spans)
    if launch.model_error is not None and not launch.model_error.every_step:
        stops = _whole_cycles(spans, np.diff(Clock(time, starts).values) / np.diff(cycles))
    ahead, stops = (_as_lengths(one, starts) for one in (spans, stops))
    numbered = pd.Series(cycles, analyses.indexes[time])
    launch = replace(launch, cycles=numbered, stops=stops, leads=ahead)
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
    """The leads as rising numbers on the clock, which must be whole steps of the model."""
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
    return spans


def _whole_cycles(leads: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The end of each cycle up to the last lead, for model error that is added once in each."""
    counts = (
        leads / cycles[0] if len(cycles) and np.allclose(cycles, cycles[0]) else np.array([0.5])
    )
    if (abs(counts - np.rint(counts)) > 1e-6).any():
        raise ValueError(
            "model_error is added once in each cycle, but the starts tell no one length of a "
            "cycle, or the leads are not whole cycles. Give xda.ModelError(..., every_step=True), "
            "with the variance of one step of the model."
        )
    stops = np.arange(round(counts[-1]) + 1) * cycles[0]
    stops[np.rint(counts).astype(int)] = leads
    return stops


def _as_lengths(spans: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Lengths of time on a clock, as durations if the starts are dates."""
    return np.rint(spans * 1e6).astype("m8[us]").astype("m8[ns]") if is_dated(starts) else spans
