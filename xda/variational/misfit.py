"""The observations' term of the cost."""

from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from xda.analysis.backend import Prior
from xda.analysis.obs_space.errors import decorrelate
from xda.analysis.screened import Screened
from xda.analysis.settings import Settings
from xda.cycling.batches import Batch
from xda.execution.memory import RunInMemory
from xda.forecasting.forecaster import Forecaster
from xda.kernels.covariance.differences import jacobians
from xda.kernels.random import Streams
from xda.observing.network import Prediction
from xda.observing.operators import warn_of_idle
from xda.observing.status import Status, status_names
from xda.variational.terms import Linear
from xda.variational.window import TimeWindow


class Misfit:
    """The observations' residual r = R^−½ (h(ψ) − y), interpolated between the window's times."""

    def __init__(self, window: TimeWindow, settings: Settings, interpolate: bool) -> None:
        """With `interpolate`, the two times around an observation may be several steps apart."""
        self.window, schedule, size = window, window.schedule, len(window.cells)
        if schedule.has_spans:
            raise ValueError(".variational takes no means over time. Drop time_span, or use .enkf.")
        ensemble = window.flat.widened(2 * size)
        self._batch = Batch(ensemble, schedule, range(len(schedule.ticks)), settings)
        self._backend = RunInMemory(
            Forecaster(window.model, ensemble, settings.mask, None, Streams(0)), ensemble
        )
        self._place = np.interp(schedule.ticks, window.ticks, np.arange(len(window.ticks)))
        self._lower, self._upper = np.floor(self._place), np.ceil(self._place)
        gaps = window.ticks[self._upper.astype(int)] - window.ticks[self._lower.astype(int)]
        if not interpolate and (far := gaps > (window.timeline.dt is not None)).any():
            raise ValueError(
                f"{far.sum()} observations lie between two of times=, where the estimate has no "
                "state. Add their times, or leave out times=."
            )
        warn_of_idle(settings.operator, schedule.obs)
        step, start = self._batch.planned, window.flat.values[window.cells]
        linear, screen = step.predictor.linear is None, step.observation_pass.screen
        self._value = screen.value
        still = np.tile(start, (len(window.ticks), 1))
        if linear:
            first, status, _ = self._predict(self._batch.rows, 0, start[None])
        else:
            first, status, _ = self._predictions(still)
        Screened(first[:, 0], np.ones((len(status), 1)), status).tally().report()
        self.status, self._used = status, np.flatnonzero(status == Status.USED)
        self._whiten = self._whitener(screen.error_std[self._used])
        self._linear = None
        if linear:
            derivative = self._derivative(still, exact=True)
            offset = (self._value - first[:, 0])[self._used] + derivative @ still.ravel()
            self._linear = Linear(self._whiten @ derivative, self._whiten @ offset)
            self._departure = Linear(derivative, offset)

    def _whitener(self, error_std: np.ndarray) -> sparse.sparray:
        whiten = sparse.diags_array(1 / error_std, shape=(len(error_std),) * 2)
        if (errors := self._batch.planned.observation_pass.errors_of(self._used)) is None:
            return whiten
        return sparse.csr_array(np.tril(decorrelate(np.eye(len(error_std)), errors))) @ whiten

    def _predict(self, rows: range, time: int, states: np.ndarray) -> Prediction:
        """Predict some observations from one state, or from 2n states for finite differences."""
        members = np.broadcast_to(states, (2 * states.shape[1], states.shape[1]))
        arrays, when = self.window.arrays(members.copy()), self.window.instants[time]
        return self._backend.predict(Prior(arrays, when), self._batch.step(rows).predictor, 1.0)

    def _around(self) -> list[tuple[int, range, np.ndarray]]:
        """For each time of the window that is needed: its observations, and its weight in them."""
        found = []
        for time in np.unique(np.append(self._lower, self._upper)).astype(int).tolist():
            rows = range(self._upper.searchsorted(time), self._lower.searchsorted(time, "right"))
            found.append((time, rows, 1 - abs(self._place[rows] - time)))
        return found

    def _predictions(self, path: np.ndarray) -> Prediction:
        values, status = np.zeros((len(self._place), 1)), np.zeros(len(self._place), np.int8)
        for time, rows, share in self._around():
            found = self._predict(rows, time, path[time, None])
            values[rows, 0] += share * found.values[:, 0]
            status[rows] = np.maximum(status[rows], found.status)
        return Prediction(values, status)

    def _derivative(self, path: np.ndarray, exact: bool = False) -> sparse.sparray:
        """The Jacobian ∂h/∂ψ of the used observations. Unit steps are `exact` for a linear h."""
        size = path.shape[1]
        linearise = partial(jacobians, steps=np.ones((1, size))) if exact else self.window.linearise

        def predict(rows: range, time: int, states: np.ndarray) -> np.ndarray:
            return self._predict(rows, time, states[0]).values.T[None]

        entries: list[tuple[np.ndarray, ...]] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for time, rows, share in self._around():
            block = np.nan_to_num(linearise(partial(predict, rows, time), path[time, None])[0])
            row, column = np.nonzero(block)
            entries.append(
                (block[row, column] * share[row], row + rows.start, column + time * size)
            )
        values, *where = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(where)), (len(self._place), path.size))[self._used]

    def departures(self, path: np.ndarray) -> np.ndarray:
        """The departures h(ψ) − y of the observations that are used."""
        if self._linear is not None:
            return self._departure.residual(path)
        return (self._predictions(path).values[:, 0] - self._value)[self._used]

    def residual(self, path: np.ndarray) -> np.ndarray:
        return self._whiten @ self.departures(path)

    def jacobian(self, path: np.ndarray) -> sparse.sparray:
        return self._linear.matrix if self._linear else self._whiten @ self._derivative(path)

    def gradient(self, path: np.ndarray) -> np.ndarray:
        if self._linear is not None:
            return self._linear.gradient(path)
        return self.jacobian(path).T @ self.residual(path)

    @property
    def count(self) -> int:
        """The number of observations that are used."""
        return len(self._used)

    @property
    def interval(self) -> float:
        """The usual time from one observation to the next."""
        times = np.interp(self._place, np.arange(len(self.window.ticks)), self.window.elapsed)
        gaps = np.diff(np.unique(np.append(times, 0.0)))
        return float(np.median(gaps)) if len(gaps) else float(self.window.elapsed[-1] or 1)

    def table(self, path: np.ndarray) -> xr.Dataset:
        """The observations in order of time, with their status and residual."""
        residual = np.full(len(self.status), np.nan)
        residual[self._used] = -self.departures(path)
        return self._batch.table.assign(
            residual=("obs", residual), status=("obs", status_names(self.status))
        )
