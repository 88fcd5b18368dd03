"""The steps that every ensemble scheme is made of."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xda.analysis.inflation import Inflation
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.obs_space.screening import Screened
from xda.analysis.solution import ObservationPass, Solution
from xda.analysis.update import edits
from xda.cycling.backends.memory import InMemory
from xda.cycling.batches import Batch
from xda.cycling.output.recorder import Recorder
from xda.cycling.output.tuning import Tuning
from xda.cycling.schedule import Cycle, Schedule
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.observing.network import Prediction


class Forecast(NamedTuple):
    """The ensemble at the end of each of some windows, and what it predicted on the way."""

    states: list[Arrays]
    prediction: Prediction


def rows_of(windows: list[Cycle]) -> range:
    """The rows of consecutive windows."""
    return range(windows[0].rows.start, windows[-1].rows.stop)


class Run:
    """Forecasts and analyses on one backend. `batch` holds the observations now in use."""

    batch: Batch

    def __init__(
        self,
        backend: InMemory,
        recorder: Recorder,
        schedule: Schedule,
        plan: Callable[[range], Batch],
        every: int | None,
        bias: float | None,
        analyst: Any,
    ) -> None:
        """`every` is the number of model steps between those that are recorded, if any are.

        `plan` makes the batch for some rows, `bias` is the keyword, and `analyst` is whatever the
        scheme analyses with, if not the plan.
        """
        self.backend, self.recorder, self.every = backend, recorder, every
        self.schedule, self._plan = schedule, plan
        self.bias, self.analyst, self.timeline = bias, analyst, backend.forecaster.timeline
        #: What forecasts gain in each unit of time, to make up for the model's bias.
        self.drift: Arrays | None = None
        #: The ticks over which a `ForecastInflation` comes to its whole factor.
        self.interval = 0.0
        self.tuning: Tuning | None = None

    def use(self, batch: Batch) -> None:
        """Take the observations from `batch` from now on."""
        self.batch = batch
        self.recorder.use(batch)

    def cover(self, rows: range) -> None:
        """Have the batch hold `rows`, which may be earlier than its own."""
        if rows.start < self.batch.rows.start or rows.stop > self.batch.rows.stop:
            self.use(self._plan(range(rows.start, max(rows.stop, self.batch.rows.stop))))

    def run(self, arrays: Arrays, leg: Leg) -> Arrays:
        """Advance the ensemble, with any inflation that follows the model's steps."""
        growing = self.batch.growing
        if not growing or leg.stop.tick == leg.start.tick or not self.interval:
            return self.backend.forecast(arrays, leg)
        start = leg.start
        while start is not leg.stop:
            last = self.timeline.dt is None or start.tick + 1 >= leg.stop.tick
            stop = leg.stop if last else self.timeline.at(start.tick + 1)
            since = leg.since if last else None
            arrays = self.backend.forecast(arrays, Leg(start, stop, leg.cycle, since, leg.drift))
            for factor, updaters in growing:
                widen = partial(edits.widen, factor ** ((stop.tick - start.tick) / self.interval))
                arrays = self.backend.edit(widen, updaters, arrays)
            start = stop
        return arrays

    def edit(self, change: Callable[..., Any], arrays: Arrays, *others: Arrays) -> Arrays:
        """`arrays`, with one of `edits` made to the variables that an analysis changes."""
        return self.backend.edit(change, self.batch.plan.updaters, arrays, *others)

    def predictor(self, rows: range, inflate: bool) -> Predictor:
        """Predicts `rows`. An operator sees inflated members only if `inflate`."""
        predictor = self.batch.predictor(rows)
        if inflate or predictor.call is None:
            return predictor
        return replace(predictor, call=replace(predictor.call, factor=1.0, inflated=[]))

    def forecast(
        self, arrays: Arrays, windows: list[Cycle], inflate: bool = True, trial: bool = False
    ) -> Forecast:
        """Run through `windows`, comparing each observation with the ensemble at its own time.

        A `trial` is only a part of a cycle. It is not recorded, and gets no cycle's noise.
        """
        states, parts = [], []
        for window in windows:
            if not trial:
                self.interval = window.stop.tick - window.start.tick
            arrays, prediction = self._through(arrays, window, inflate, trial)
            states.append(arrays)
            parts.append(prediction)
        if len(parts) == 1:
            return Forecast(states, parts[0])
        return Forecast(states, Prediction(*map(np.concatenate, zip(*parts, strict=True))))

    def _through(
        self, arrays: Arrays, window: Cycle, inflate: bool, trial: bool
    ) -> tuple[Arrays, Prediction]:
        cycle, start, stop, rows = window
        backend, ticks = self.backend, self.batch.ticks[rows.start : rows.stop]
        every, since = (None, None) if trial else (self.every, start)
        if trial:
            ticks = np.maximum(ticks, start.tick)
        if len(ticks) and ticks[0] == stop.tick and every is None:
            arrays = self.run(arrays, Leg(start, stop, cycle, since, self.drift))
            return arrays, backend.predict(arrays, self.predictor(rows, inflate), stop)
        # An observation between two steps is predicted from both, in proportion.
        lower, upper = (
            (ticks, ticks) if self.timeline.dt is None else (np.floor(ticks), np.ceil(ticks))
        )
        kept = (
            range(0)
            if every is None
            else range((int(start.tick) // every + 1) * every, int(stop.tick), every)
        )
        values = np.zeros((len(rows), len(backend.frame.members)))
        status, now = np.zeros(len(rows), np.int8), start
        for tick in np.unique(np.concatenate([lower, upper, kept, [stop.tick]])).tolist():
            then = stop if tick == stop.tick else self.timeline.at(tick)
            if tick > now.tick:
                arrays = self.run(
                    arrays, Leg(now, then, cycle, since if then is stop else None, self.drift)
                )
                now = then
            if tick == int(tick) and int(tick) in kept:
                self.record("trajectory", now, arrays)
            part = slice(np.searchsorted(upper, tick), np.searchsorted(lower, tick, "right"))
            if len(rows[part]):
                found = backend.predict(arrays, self.predictor(rows[part], inflate), now)
                values[part] += (1 - abs(ticks[part, None] - tick)) * found.values
                status[part] = np.maximum(status[part], found.status)
        return arrays, Prediction(values, status)

    def solve(self, first_pass: ObservationPass, screened: Screened, arrays: Arrays) -> Solution:
        """What the observations say. `arrays` gives the depths for a vertical radius."""
        means = self.backend.means(arrays, first_pass.averaged) if first_pass.depth_fields else {}
        if self.tuning is None:
            return first_pass.solve(screened, means)
        first_pass = replace(first_pass, tuner=self.tuning.tuner, memory=self.tuning.memory)
        space = first_pass.solve(screened, means)
        assert space.tuned is not None
        self.tuning.memory = space.tuned.memory
        return space

    def update(
        self,
        arrays: Arrays,
        space: Solution,
        when: Instant,
        *,
        before: bool = True,
        after: bool = True,
        inflation: Inflation | None = None,
    ) -> Arrays:
        """Analyse the ensemble at `when`, with the inflation `before` and `after` it, or not.

        `inflation` takes the place of the run's.
        """
        if space.transform is None and space.whitened is None:
            return arrays
        updaters = self.batch.plan.updaters
        if not (before and after):
            whole = updaters[0].inflation
            inflation = Inflation(whole.factor if before else 1.0, whole.steps if after else ())
        if inflation is not None and inflation is not updaters[0].inflation:
            updaters = [replace(updater, inflation=inflation) for updater in updaters]
        return self.backend.update(arrays, updaters, self.at(space, when))

    def at(self, space: Solution, when: Instant) -> Solution:
        """`space`, with its time radius measured from `when`."""
        return space.later_by(self.timeline.elapsed(when.tick))

    def record(self, group: str, when: Instant, arrays: Arrays) -> None:
        """Add an entry to a group of the run."""
        if self.recorder.moments:
            means, spreads = self.backend.moments(arrays)
            self.recorder.state(group, when, means, spreads)
        else:
            values = self.backend.values(arrays, whole=True)
            self.recorder.state(group, when, {name: v[None] for name, v in values.items()})

    def shift(
        self,
        windows: list[Cycle],
        forecast: Forecast,
        analyses: list[Arrays],
        screened: Screened,
        space: Solution,
    ) -> np.ndarray:
        """How far an analysis moved the mean prediction of each observation.

        A global one is known in observation space. A local one is predicted again, and for an
        observation within a window, the increment at the window's end stands in for its own.
        """
        if space.whitened is None:
            if space.transform is None:
                return np.zeros(len(screened.mean))
            return screened.anomalies @ space.transform.mean_weights()
        shifts, first = [np.zeros(0)], windows[0].rows.start
        for window, before, after in zip(windows, forecast.states, analyses, strict=True):
            if not len(rows := window.rows):
                continue
            predictor = self.predictor(rows, inflate=False)
            if self.batch.ticks[rows.start] == window.stop.tick:
                old = screened.mean[rows.start - first : rows.stop - first]
            else:
                old = self.backend.predict(before, predictor, window.stop).values.mean(axis=1)
            shifts.append(
                self.backend.predict(after, predictor, window.stop).values.mean(axis=1) - old
            )
        return np.concatenate(shifts)
