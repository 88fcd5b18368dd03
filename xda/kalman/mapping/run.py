"""Cycled optimal interpolation with a covariance model."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.settings import Settings
from xda.covariances.models import Covariance, mean_of
from xda.covariances.parsing import Choices, as_text, parse_models
from xda.cycling.batches import Batch
from xda.cycling.loop import Setup, make_run
from xda.cycling.options import RunOptions
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.filter import Filter
from xda.execution.memory import RunInMemory
from xda.forecasting.forecaster import Forecaster, Leg, ModelFunction
from xda.forecasting.frame import Arrays
from xda.grids.state import Labelled, as_given
from xda.kalman.flat import Flat
from xda.kalman.mapping.analysis import FITTED, first_guess
from xda.kalman.mapping.mapper import Mapper, check_keywords, with_errors
from xda.kalman.mapping.observed import Observed
from xda.kalman.methods import KalmanMethod
from xda.messages import warn
from xda.observing.network import Prediction
from xda.observing.table import Table
from xda.run_names import TRAJECTORY

_TEXT = np.dtypes.StringDType()


def run_mapping(
    data: Labelled,
    model: ModelFunction,
    obs: xr.Dataset,
    choices: Choices,
    method: KalmanMethod,
    settings: Settings,
    options: RunOptions,
) -> xr.DataTree:
    """Run `.kalman.cycle` with covariance models."""
    check_keywords(settings)
    obs = with_errors(obs, choices)
    guess = first_guess(data, obs)
    flat = Flat(as_given(guess.dataset, guess.is_array, guess.anonymous), obs, settings, ".kalman")
    setup = Setup(
        "kalman",
        # A run places its observations on an ensemble, and so needs two members. One is advanced.
        flat.widened(2),
        settings,
        lambda forecaster, batch: _OneState(forecaster, flat, batch, choices, settings),
        lambda backend: Restart({}, {}, {"mean": flat.values}),
        {"method": method, "covariance": choices, "keep": "state"},
        noisy=False,
        dtypes={name: guess.dataset[name].dtype for name in flat.names},
    )
    return make_run(setup, model, obs, _Interpolation(), options)


class _OneState(RunInMemory):
    """The back end for one state, whose arrays each hold one member.

    `mapper` analyses every variable that has a model and is observed in the first batch.
    """

    def __init__(
        self, forecaster: Forecaster, flat: Flat, batch: Batch, choices: Choices, settings: Settings
    ) -> None:
        super().__init__(forecaster, flat.widened(2))
        self.flat, self._batch, self._observed = flat, batch, _observed(batch)
        self.mapper = Mapper.plan(flat.state, choices, settings, self._observed.variables)
        for name, one in self.mapper.variables.items():
            if isinstance(one.choice, Covariance) and (mean := mean_of(one.choice)):
                warn(
                    f"The covariance of {name!r} has mean={mean:g}, which is added in every cycle, "
                    "as if each forecast were off by that much. If it was fitted to the first "
                    "guess, the run will drift: leave it out."
                )

    def forecast(self, arrays: Arrays, leg: Leg) -> Arrays:
        return self.forecaster.advance(arrays, range(1), leg)

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> Prediction:
        return super().predict(prior, predictor, 1.0)

    def observed(self, batch: Batch, rows: range) -> Observed:
        """Some of a batch's observations."""
        if batch is not self._batch:
            self._batch, self._observed = batch, _observed(batch)
            self.mapper.require_models(self._observed.variables)
        return self._observed.take(
            slice(rows.start - batch.rows.start, rows.stop - batch.rows.start)
        )

    def plain(self, arrays: Arrays) -> Arrays:
        """The values that an analysis reads, with no axis of members."""
        names = self.mapper.reads(self._observed)
        return {n: arrays[n][0] if n in arrays else self._variables[n].values for n in names}

    def moments(self, arrays: Arrays) -> tuple[Arrays, Arrays]:
        """A forecast, with the spread that the covariance models give it."""
        return self.beside(arrays, self.mapper.prior_spreads(self.plain(arrays)))

    def beside(self, arrays: Arrays, spreads: Arrays) -> tuple[Arrays, Arrays]:
        """A state and its `spreads`, which are zero for the variables that are not analysed."""
        return arrays, {n: spreads[n][None] if n in spreads else 0 * a for n, a in arrays.items()}


def _observed(batch: Batch) -> Observed:
    step = batch.planned
    return Observed.of(
        Table(batch.table), batch.geometry, step.predictor, step.observation_pass.screen
    )


@dataclass(frozen=True)
class _Interpolation(Filter):
    """Forecast the one state, and analyse it with the covariance models."""

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        (cycle,), backend = cycles, run.backend
        assert isinstance(backend, _OneState)
        if text := restart.notes.get(FITTED):
            backend.mapper = backend.mapper.remembering(_models(text, backend.mapper))
        start = backend.flat.split(restart.extras["mean"][None])
        (prior,), prediction = run.forecast(start, cycles, recorded=True)
        observed, before = backend.observed(run.batch, cycle.rows), backend.plain(prior.arrays)
        mapped = backend.mapper(before, observed, prediction)
        backend.mapper = backend.mapper.remembering(mapped.models)

        analysis = prior.arrays | {name: values[None] for name, values in mapped.values.items()}
        moments = backend.beside(analysis, mapped.spreads)
        run.record("forecast", cycle.stop, prior.arrays)
        run.recorder.state("analysis", cycle.stop, *moments)
        if run.every is not None:
            run.recorder.state(TRAJECTORY, cycle.stop, *moments)
        # The innovations are recorded against the forecast itself, without the models' mean.
        old, new = (
            observed.predict(state).values[:, 0] for state in (before, before | mapped.values)
        )
        run.recorder.observations(
            cycles, mapped.screened._replace(mean=prediction.values[:, 0]), new - old
        )
        if run.bias is not None:
            run.learn_bias(cycles, {n: values - before[n] for n, values in mapped.values.items()})
        notes = {}
        if backend.mapper.fits:
            notes[FITTED] = as_text(mapped.models, named=True)
            _record_models(run, cycle, notes[FITTED])
        return Restart({}, notes, {"mean": backend.flat.join(analysis)[0]})


def _models(text: str, mapper: Mapper) -> dict[Hashable, Any]:
    models: Any = parse_models(text)
    return {name: models[str(name)] for name in mapper.variables}


def _record_models(run: Run, cycle: Cycle, text: str) -> None:
    """Add the text of a cycle's fitted models to the run's group of that name."""
    frame, sink = run.backend.frame, run.recorder.sink
    if cycle.number == run.schedule.first:
        time = frame.time, run.timeline.labels([]), frame.fixed[frame.time].attrs
        empty = xr.Dataset({"model": (frame.time, np.empty(0, _TEXT))}, {frame.time: time})
        sink.declare(FITTED, frame.time, empty, len(run.schedule))
    sink.append(FITTED, {frame.time: np.array([cycle.stop.code]), "model": np.array([text], _TEXT)})
