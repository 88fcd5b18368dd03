"""The steps that every ensemble scheme is made of."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xda.analysis.inflation import Inflation
from xda.analysis.predict import Predictor
from xda.analysis.screening import Screened
from xda.analysis.space import ObservationPass, ObservationSpace
from xda.cycling.backends import InMemory
from xda.cycling.network import Batch
from xda.cycling.recorder import Recorder
from xda.cycling.schedule import Window
from xda.models.forecast import Leg
from xda.models.frame import Arrays
from xda.models.timeline import Instant
from xda.observing.network import Prediction


class Forecast(NamedTuple):
    """The ensemble at the end of each of some windows, and what it predicted on the way."""

    states: list[Arrays]
    prediction: Prediction


def rows_of(windows: list[Window]) -> range:
    """The rows of consecutive windows."""
    return range(windows[0].rows.start, windows[-1].rows.stop)


class Steps:
    """Forecasts and analyses on one backend. `batch` holds the observations now in use."""

    batch: Batch

    def __init__(
        self,
        backend: InMemory,
        recorder: Recorder,
        every: int | None,
        bias: float | None,
        analyst: Any,
    ) -> None:
        """`every` is the number of model steps between those that are recorded, if any are.

        `bias` is the keyword, and `analyst` whatever the scheme analyses with, if not the plan.
        """
        self.backend, self.recorder, self.every = backend, recorder, every
        self.bias, self.analyst, self.timeline = bias, analyst, backend.forecaster.timeline
        #: What forecasts gain in each unit of time, to make up for the model's bias.
        self.drift: Arrays | None = None

    def predictor(self, rows: range, inflate: bool) -> Predictor:
        """Predicts `rows`. An operator sees inflated members only if `inflate`."""
        predictor = self.batch.predictor(rows)
        if inflate or predictor.call is None:
            return predictor
        return replace(predictor, call=replace(predictor.call, factor=1.0, inflated=[]))

    def forecast(self, arrays: Arrays, windows: list[Window], inflate: bool = True) -> Forecast:
        """Run through `windows`, comparing each observation with the ensemble at its own time."""
        states, parts = [], []
        for window in windows:
            arrays, prediction = self._through(arrays, window, inflate)
            states.append(arrays)
            parts.append(prediction)
        if len(parts) == 1:
            return Forecast(states, parts[0])
        return Forecast(states, Prediction(*map(np.concatenate, zip(*parts, strict=True))))

    def _through(self, arrays: Arrays, window: Window, inflate: bool) -> tuple[Arrays, Prediction]:
        cycle, start, stop, rows = window
        backend, ticks = self.backend, self.batch.ticks[rows.start : rows.stop]
        if len(ticks) and ticks[0] == stop.tick and self.every is None:
            arrays = backend.forecast(arrays, Leg(start, stop, cycle, start, self.drift))
            return arrays, backend.predict(arrays, self.predictor(rows, inflate), stop)
        # An observation between two steps is predicted from both, in proportion.
        lower, upper = (
            (ticks, ticks) if self.timeline.dt is None else (np.floor(ticks), np.ceil(ticks))
        )
        kept = (
            range(0)
            if self.every is None
            else range((int(start.tick) // self.every + 1) * self.every, int(stop.tick), self.every)
        )
        values = np.zeros((len(rows), len(backend.frame.members)))
        status, now = np.zeros(len(rows), np.int8), start
        for tick in np.unique(np.concatenate([lower, upper, kept, [stop.tick]])).tolist():
            then = stop if tick == stop.tick else self.timeline.at(tick)
            if tick > now.tick:
                arrays = backend.forecast(
                    arrays, Leg(now, then, cycle, start if then is stop else None, self.drift)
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

    def solve(
        self, first_pass: ObservationPass, screened: Screened, arrays: Arrays
    ) -> ObservationSpace:
        """What the observations say. `arrays` gives the depths for a vertical radius."""
        means = self.backend.means(arrays, first_pass.averaged) if first_pass.depth_fields else {}
        return first_pass.solve(screened, means)

    def update(
        self,
        arrays: Arrays,
        space: ObservationSpace,
        when: Instant,
        *,
        before: bool = True,
        after: bool = True,
    ) -> Arrays:
        """Analyse the ensemble at `when`, with the inflation `before` and `after` it, or not."""
        if space.transform is None and space.evidence is None:
            return arrays
        updaters = self.batch.plan.updaters
        if not (before and after):
            factor, steps = updaters[0].inflation
            inflation = Inflation(factor if before else 1.0, steps if after else ())
            updaters = [replace(updater, inflation=inflation) for updater in updaters]
        return self.backend.update(
            arrays, updaters, space.later_by(self.timeline.elapsed(when.tick))
        )

    def record(self, group: str, when: Instant, arrays: Arrays) -> None:
        """Add an entry to a group of the run."""
        if self.recorder.moments:
            means, spreads = self.backend.moments(arrays)
            self.recorder.state(group, when, means, spreads)
        else:
            values = self.backend.values(arrays, whole=True)
            self.recorder.state(group, when, {name: v[None] for name, v in values.items()})

    def drift_of(self, carry: Any, names: list[Hashable]) -> Arrays | None:
        """The drift that the last cycle left, if the bias is being estimated and there was one."""
        keys = {name: f"drift of {name}" for name in names if f"drift of {name}" in carry.extras}
        return {name: carry.extras[key] for name, key in keys.items()} or None

    def as_extras(self, drift: Arrays) -> dict[str, Any]:
        """The reverse of `drift_of`."""
        return {f"drift of {name}": values for name, values in drift.items()}

    def learn_drift(self, increments: Arrays, window: Window) -> Arrays:
        """The drift after an analysis, by Dee and da Silva (1998).

        If the bias has γ times the forecast's covariance, and inflation has made room for it,
        their two stages come to this: it takes the share γ / (1 + γ) of the increment.
        """
        assert self.bias is not None
        span = self.backend.forecaster.duration(window)
        old = self.drift or dict.fromkeys(increments, 0.0)
        return {
            n: old[n] + np.asarray(step * (self.bias / span if span else 0.0))
            for n, step in increments.items()
        }

    def record_bias(self, window: Window, drift: Arrays) -> None:
        """Add what the model is thought to gain wrongly in a cycle as long as `window`."""
        span = self.backend.forecaster.duration(window)
        self.recorder.bias(
            window.stop, {name: np.asarray(-span * rate)[None] for name, rate in drift.items()}
        )

    def shift(
        self,
        windows: list[Window],
        forecast: Forecast,
        analyses: list[Arrays],
        screened: Screened,
        space: ObservationSpace,
    ) -> np.ndarray:
        """How far an analysis moved the mean prediction of each observation.

        A global one is known in observation space. A local one is predicted again, and for an
        observation within a window, the increment at the window's end stands in for its own.
        """
        if space.evidence is None:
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
