"""What every scheme is made of: forecasts, calls of the analysis step, and entries."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.inflation import inflate
from xda.analysis.obs_bias import BiasModel
from xda.analysis.request import AnalysisRequest
from xda.analysis.screened import Screened
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.tuning.tuner import Memory, Tuner
from xda.analysis.update import edits
from xda.cycling.batches import Batch
from xda.cycling.carried import Carried
from xda.cycling.carried.model_bias import ModelBias
from xda.cycling.carried.obs_bias import CarriedBias
from xda.cycling.carried.redraws import Redraw, Redraws, mixed
from xda.cycling.carried.tuning import Tuning
from xda.cycling.options import RunOptions
from xda.cycling.output.recorder import Recorder
from xda.cycling.schedule import Cycle, Schedule, rows_of
from xda.execution.memory import RunInMemory
from xda.forecasting.frame import Arrays
from xda.forecasting.outside import OutsideModel
from xda.forecasting.timeline import Instant, Leg
from xda.kernels.random import Streams
from xda.observing.network import Prediction
from xda.run_names import TRAJECTORY


class CycleForecast(NamedTuple):
    """The ensemble at the end of each of some cycles, and what it predicted on the way."""

    priors: list[Prior]
    prediction: Prediction


class Run:
    """One run on one back end.

    Attributes
    ----------
    batch
        Holds the observations now in use. `plan` makes one for any rows.
    every
        The number of model steps between those that are recorded, if any are.
    interval
        The ticks over which a `ForecastInflation` comes to its whole factor.
    """

    #: The context for each call of the model.
    while_forecasting: Callable[[], AbstractContextManager[None]] = staticmethod(nullcontext)

    batch: Batch
    tuning: Tuning | None = None
    bias: ModelBias | None = None
    obs_bias: CarriedBias | None = None
    redraws: Redraws | None = None

    def __init__(
        self,
        backend: RunInMemory,
        recorder: Recorder,
        schedule: Schedule,
        plan: Callable[[range], Batch],
        every: int | None,
    ) -> None:
        self.backend, self.recorder, self.schedule, self.plan = backend, recorder, schedule, plan
        self.every, self.timeline, self.interval = every, schedule.timeline, 0.0

    def start_carrying(
        self, options: RunOptions, tuner: Tuner | None, bias: BiasModel | None, extras: Memory
    ) -> list[Carried]:
        """Set up all that the run is to learn, from the `extras` of the state that it starts at."""
        sink = self.recorder.sink
        if tuner is not None:
            self.tuning = Tuning(tuner, extras, self.backend.frame, self.schedule, sink)
        if options.bias is not None:
            self.bias = ModelBias(options.bias, extras)
        if options.failures is not None:
            self.redraws = Redraws(options.failures, self.backend, sink)
        if bias is not None:
            self.obs_bias = CarriedBias(bias, extras, self.timeline, sink)
        return [one for one in (self.redraws, self.tuning, self.bias, self.obs_bias) if one]

    def use(self, batch: Batch) -> None:
        """Take the observations from `batch` from now on."""
        self.batch = batch
        self.recorder.use(batch)
        if self.tuning is not None:
            batch.planned.observation_pass.tuner = self.tuning.tuner

    def cover(self, rows: range) -> None:
        """Make sure that the batch holds `rows`, which may be earlier than its own."""
        if rows.start < self.batch.rows.start or rows.stop > self.batch.rows.stop:
            self.use(self.plan(range(rows.start, max(rows.stop, self.batch.rows.stop))))

    @property
    def drift(self) -> Arrays | None:
        """What forecasts gain in each unit of time, if a bias has been found."""
        return None if self.bias is None else self.bias.drift or None

    def advance(self, arrays: Arrays, leg: Leg, recorded: bool = False) -> Arrays:
        """Run the model. If `recorded`, the steps strictly within the leg are kept as asked."""
        if self.bias is not None:
            leg = leg._replace(drift=self.drift)
        if recorded and (every := self.every) is not None:
            # A stop must not change the run. Where it would, each step is reached by a side run.
            aside = not self.batch.growing and self.backend.forecaster.stops_matter(leg)
            for tick in range(
                (int(leg.start.tick) // every + 1) * every, int(leg.stop.tick), every
            ):
                when = self.timeline.at(float(tick))
                reached = self._grow(arrays, leg._replace(stop=when, since=None))
                self.record(TRAJECTORY, when, reached)
                if not aside:
                    arrays, leg = reached, leg._replace(start=when)
        return self._grow(arrays, leg)

    def _grow(self, arrays: Arrays, leg: Leg) -> Arrays:
        """Run the model, with any inflation that follows its steps."""
        growing, start = self.batch.growing, leg.start
        if not growing or leg.stop.tick == start.tick or not self.interval:
            return self._forecast(arrays, leg)
        while start is not leg.stop:
            last = self.timeline.dt is None or start.tick + 1 >= leg.stop.tick
            stop = leg.stop if last else self.timeline.at(start.tick + 1)
            since = leg.since if last else None
            arrays = self._forecast(arrays, Leg(start, stop, leg.cycle, since, leg.drift))
            for factor, updaters in growing:
                widen = partial(edits.widen, factor ** ((stop.tick - start.tick) / self.interval))
                arrays = self.backend.edit(widen, updaters, arrays)
            start = stop
        return arrays

    def _forecast(self, arrays: Arrays, leg: Leg) -> Arrays:
        backend = self.backend
        if (outside := backend.forecaster.outside) is not None and leg.stop.tick > leg.start.tick:
            backend.incidents += outside.launch(backend.values(arrays), leg)
        with self.while_forecasting():
            arrays = backend.forecast(arrays, leg)
        return arrays if self.redraws is None else self.redraws.mend(arrays, leg)

    @property
    def redrawn(self) -> list[Redraw]:
        """The members that have been redrawn in this block of cycles."""
        return [] if self.redraws is None else self.redraws.made

    def with_redraws(self, arrays: Arrays, since: int = 0) -> Arrays:
        """An earlier state, with the members that have been `redrawn` from number `since` on."""
        return (
            arrays if self.redraws is None else self.redraws.applied(arrays, self.redrawn[since:])
        )

    def _as_redrawn(self, values: np.ndarray, factor: float, since: int) -> np.ndarray:
        """Make the redraws in predictions, which were inflated about their mean before them."""
        if since == len(self.redrawn):
            return values
        new: np.ndarray = mixed(values, 1, self.redrawn[since:])
        gain = 1.0 if self.batch.planned.predictor.defers else factor
        return new - (1 - 1 / gain) * (new - values).mean(axis=1, keepdims=True)

    def rerun(self, arrays: Arrays, legs: Sequence[Leg]) -> list[Arrays]:
        """`arrays`, and then the ensemble after each of some legs that have been run before."""
        return list(accumulate(legs, self._forecast, initial=arrays))

    def forecast(
        self,
        arrays: Arrays,
        cycles: Sequence[Cycle],
        *,
        inflated: bool = True,
        recorded: bool = False,
        trial: bool = False,
    ) -> CycleForecast:
        """Run through `cycles`, comparing each observation with the ensemble at its own time.

        The predictions are those of `inflated` members, or not. If `recorded`, the steps before
        the last are kept as asked. A `trial` is only a part of a cycle, and gets no cycle's noise.
        """
        factor = self.batch.planned.whole.inflation.factor if inflated else 1.0
        priors, parts, marks = [], [], []
        for cycle in cycles:
            if not trial:
                self.interval = cycle.stop.tick - cycle.start.tick
            arrays, prediction = self._through(arrays, cycle, factor, recorded, trial)
            priors.append(Prior(arrays, cycle.stop))
            parts.append(prediction)
            marks.append(len(self.redrawn))
            if recorded and cycle is not cycles[-1]:
                self.record_step(cycle.stop, arrays)
        if len(parts) == 1:
            return CycleForecast(priors, parts[0])
        priors = [
            prior._replace(arrays=self.with_redraws(prior.arrays, mark))
            for prior, mark in zip(priors, marks, strict=True)
        ]
        pairs = zip(parts, marks, strict=True)
        values = np.concatenate([self._as_redrawn(_inflated(p), factor, mark) for p, mark in pairs])
        return CycleForecast(
            priors, Prediction(values, np.concatenate([part.status for part in parts]))
        )

    def _through(
        self, arrays: Arrays, cycle: Cycle, factor: float, recorded: bool, trial: bool
    ) -> tuple[Arrays, Prediction]:
        number, start, stop, rows = cycle
        since = None if trial else start
        if len(rows) and not np.count_nonzero(self.schedule.early(cycle)):
            arrays = self.advance(arrays, Leg(start, stop, number, since), recorded)
            return arrays, self.predict(Prior(arrays, stop), rows, factor)
        if (outside := self.backend.forecaster.outside) is not None:
            leg = Leg(start, stop, number, since)
            arrays, prediction = self._by_output_records(outside, arrays, cycle, leg, factor)
        else:
            arrays, prediction = self._by_stops(arrays, cycle, since, factor, recorded)
        # A mean over time is one of the values themselves, so any transform comes after it.
        if len(rows) and self.batch.planned.predictor.transforms is not None:
            prediction = self.batch.step(rows).predictor.transformed(prediction)
        return arrays, prediction

    def _by_stops(
        self, arrays: Arrays, cycle: Cycle, since: Instant | None, factor: float, recorded: bool
    ) -> tuple[Arrays, Prediction]:
        """Forecast with a stop wherever there are observations, and predict them there."""
        number, start, stop, rows = cycle
        values = np.zeros((len(rows), len(self.backend.frame.members)))
        status, now = np.zeros(len(rows), np.int8), start
        for tick, part, shares in self.schedule.samples(cycle):
            if tick > now.tick:
                then = stop if tick == stop.tick else self.timeline.at(tick)
                leg = Leg(now, then, number, since if then is stop else None)
                mark = len(self.redrawn)
                arrays, now = self.advance(arrays, leg, recorded), then
                values = self._as_redrawn(values, factor, mark)
                if recorded and self.every and then is not stop and tick % self.every == 0:
                    self.record(TRAJECTORY, now, arrays)
            if len(rows[part]):
                found = self._untransformed(Prior(arrays, now), rows[part], factor)
                values[part] += shares[:, None] * _inflated(found)
                status[part] = np.maximum(status[part], found.status)
        return arrays, Prediction(values, status)

    def _by_output_records(
        self, outside: OutsideModel, arrays: Arrays, cycle: Cycle, leg: Leg, factor: float
    ) -> tuple[Arrays, Prediction]:
        """Forecast without a stop, and then predict the observations from the output records."""
        from xda.cycling.output_records import predict_from_records

        mark, after = len(self.redrawn), self.advance(arrays, leg)
        if not len(cycle.rows):
            return after, Prediction(
                np.zeros((0, len(self.backend.frame.members))), np.zeros(0, np.int8)
            )
        first, last = (
            self._untransformed(prior, cycle.rows)
            for prior in (Prior(arrays, leg.start), Prior(after, leg.stop))
        )
        state = self.backend.labelled(Prior(after, leg.stop))
        with ExitStack() as files:
            found = predict_from_records(
                outside,
                self.batch,
                self.schedule,
                cycle,
                ends=(first, last),
                state=state,
                stack=files,
            )
        gain = 1.0 if self.batch.planned.predictor.defers else factor
        return after, Prediction(mixed(found.values, 1, self.redrawn[mark:]), found.status, gain)

    def predict(self, prior: Prior, rows: range, factor: float = 1.0) -> Prediction:
        """What members predict for some rows, with their anomalies multiplied by `factor`."""
        return self.backend.predict(prior, self.batch.step(rows).predictor, factor)

    def _untransformed(self, prior: Prior, rows: range, factor: float = 1.0) -> Prediction:
        """Like `predict`, but without the transforms of observed fields."""
        predictor = replace(self.batch.step(rows).predictor, transforms=None)
        return self.backend.predict(prior, predictor, factor)

    def request(self, cycle: int, sweep: int = 0) -> AnalysisRequest:
        """The whole analysis, with the random streams of a cycle."""
        algorithm, inflation, streams = self.batch.planned.whole[:3]
        memory = None if self.tuning is None else self.tuning.memory
        streams = Streams(streams.seed, cycle, sweep)
        known = None if self.obs_bias is None else self.obs_bias.known
        return AnalysisRequest(algorithm, inflation, streams, memory=memory, bias=known)

    def solve(
        self, step: Step, prior: Prior, request: AnalysisRequest, prediction: Prediction
    ) -> Solution:
        """Solve in observation space, and keep what ``"auto"`` has learnt."""
        solution = step.solve(self.backend, prior, request, prediction)
        if self.tuning is not None and solution.tuned is not None:
            self.tuning.memory = solution.tuned.memory
        return solution

    def analyse(
        self, cycles: Sequence[Cycle], forecast: CycleForecast
    ) -> tuple[list[Arrays], Solution]:
        """One analysis of the ensemble at the end of each cycle. Its observations are recorded."""
        step, (priors, prediction) = self.batch.step(rows_of(cycles)), forecast
        solution = self.solve(step, priors[-1], self.request(cycles[0].number), prediction)
        analyses = [step.apply(self.backend, prior, solution) for prior in priors]
        shift = self._shift(cycles, priors, analyses, solution)
        self.observed(cycles, solution.screened, shift)
        return analyses, solution

    def observed(self, cycles: Sequence[Cycle], screened: Screened, shift: np.ndarray) -> None:
        """Record the rows of `cycles`, whose predictions moved by `shift`, and learn their bias."""
        if (carried := self.obs_bias) is not None and screened.bias is not None:
            seen = self.batch.step(rows_of(cycles)).observation_pass
            carried.update(seen.learn_bias(screened, shift, carried.known), cycles[-1].stop)
            assert seen.screen.bias is not None
            shift = shift + seen.screen.bias.predict(carried.known)[0] - screened.bias[0]
        self.recorder.observations(cycles, screened, shift)

    def _shift(
        self,
        cycles: Sequence[Cycle],
        priors: list[Prior],
        analyses: list[Arrays],
        solution: Solution,
    ) -> np.ndarray:
        """How far an analysis moved the mean prediction of each observation.

        Unless that follows from a global analysis's weights, it is predicted again. For an
        observation within a cycle, the increment at the cycle's end then stands in for its own.
        """
        mean, anomalies = solution.screened[:2]
        if solution.is_empty:
            return np.zeros(len(mean))
        if solution.footprints is None and solution.transform and self.batch.follows_weights:
            return anomalies @ solution.transform.mean_weights()
        shifts, first = [np.zeros(0)], cycles[0].rows.start
        for cycle, prior, after in zip(cycles, priors, analyses, strict=True):
            if not len(rows := cycle.rows):
                continue
            old = mean[rows.start - first : rows.stop - first]
            if np.count_nonzero(early := self.schedule.early(cycle)):
                old = np.where(
                    early,
                    self.predict(prior, rows, solution.inflation.factor).values.mean(axis=1),
                    old,
                )
            shifts.append(self.predict(Prior(after, cycle.stop), rows).values.mean(axis=1) - old)
        return np.concatenate(shifts)

    def edit(self, change: edits.Edit, arrays: Arrays, *others: Arrays) -> Arrays:
        """`arrays`, with one of `edits` made to the variables that an analysis changes."""
        return self.backend.edit(
            change, self.batch.only(self.batch.updated).updaters, arrays, *others
        )

    def record(self, group: str, when: Instant, arrays: Arrays) -> None:
        """Add an entry to a group of the run."""
        if self.recorder.moments:
            self.recorder.state(group, when, *self.backend.moments(arrays))
        else:
            values = self.backend.values(arrays, whole=True)
            self.recorder.state(group, when, {name: v[None] for name, v in values.items()})

    def record_step(self, when: Instant, arrays: Arrays) -> None:
        """Add the state that the run goes on from to its trajectory, if it keeps one."""
        if self.every is not None:
            self.record(TRAJECTORY, when, arrays)

    def mean_increments(self, after: Arrays, before: Arrays | None = None) -> Arrays:
        """The ensemble mean of what an analysis added. It is NaN on land, masked or not."""
        names, frame = self.batch.updated, self.backend.frame
        with np.errstate(invalid="ignore"):
            new = self.backend.means(Prior(after), names)
            old = {} if before is None else self.backend.means(Prior(before), names)
            increments = {name: new[name] - old.get(name, 0) for name in names}
        for name in frame.real.keys() & names:
            dims = [dim for dim in frame.variables[name].dims if dim != frame.member]
            real = frame.real[name].set_dims(dims).values
            increments[name] = np.where(real, increments[name], np.nan)
        return increments

    def learn_bias(
        self, cycles: Sequence[Cycle], increments: Mapping[Hashable, np.ndarray]
    ) -> None:
        """Learn the model's bias from the increments that ended `cycles`, and record it."""
        assert self.bias is not None
        elapsed = self.timeline.elapsed
        durations = [elapsed(cycle.stop.tick) - elapsed(cycle.start.tick) for cycle in cycles]
        self.bias.learn(increments, sum(durations))
        rates = self.backend.by_variable(self.bias.drift)
        for cycle, duration in zip(cycles, durations, strict=True):
            gains = {name: np.asarray(-duration * rate)[None] for name, rate in rates.items()}
            self.recorder.bias(cycle.stop, gains)


def _inflated(prediction: Prediction) -> np.ndarray:
    """A prediction's values, inflated by the factor that it still lacks."""
    values, _, factor = prediction
    return values if factor == 1 else inflate(values, values.mean(axis=1, keepdims=True), factor)
