"""The Kalman filter, and the smoothers on it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from xda.cycling import bias
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.filter import Filter, Restart, Smoother
from xda.forecasting.timeline import Instant
from xda.kalman.analysis import CONVERGED, Analyst, Estimate
from xda.kalman.backend import MATRIX, as_moments
from xda.kalman.methods import IteratedKF
from xda.kalman.vector import BASE, OFFSET
from xda.kernels.covariance.roots import Link, smooth_backwards
from xda.observing.network import Prediction

#: What a smoother keeps of each cycle that later ones may still change.
_KEPT = ("means", "roots", "offsets", "slopes", "scatters")


def _moments(mean: np.ndarray, root: np.ndarray, given: Any = None) -> Any:
    """An estimate to record or, `given` the mean and covariance of its ξ, the smoothed one."""
    if given is None:
        return as_moments(mean, np.einsum("ij,ij->i", root, root))
    return as_moments(mean + root @ given[0], np.einsum("ij,ij->i", root @ given[1], root))


@dataclass(frozen=True)
class Passes:
    """Filters through some windows, and again about the smoothed path, `repeats` times at most."""

    analyst: Analyst
    repeats: int
    linked: bool

    def __call__(
        self, steps: Run, restart: Restart, windows: list[Cycle]
    ) -> tuple[list[Estimate], dict[str, Any]]:
        """The last pass's estimates, which it records, and what the next block starts from."""
        start = restart.extras["mean"], restart.extras["root"]
        steps.drift = bias.drift_of(restart.extras, [MATRIX])
        forecasts, estimates = self._forwards(steps, start, windows, [None] * len(windows))
        first = estimates
        path: Any = None
        every, steps.every = steps.every, None  # the first pass has recorded the steps
        for _ in range(self.repeats):
            before, path = path, smooth_backwards([e.link for e in estimates], len(start[1].T))  # type: ignore[misc]
            origins = [start, *(estimate[:2] for estimate in estimates[:-1])]
            bases = [
                mean + root @ given[0] for (mean, root), given in zip(origins, path, strict=False)
            ]
            if (
                before is not None
                and len(windows) == 1
                and np.linalg.norm(path[0][0] - before[0][0]) < CONVERGED
            ):
                break
            estimates = self._forwards(steps, start, windows, bases)[1]
        steps.every = every
        for window, forecast, initial, final in zip(
            windows, forecasts, first, estimates, strict=True
        ):
            analysis = _moments(final.mean, final.root)
            steps.record("forecast", window.stop, forecast)
            steps.record("analysis", window.stop, analysis)
            if every is not None:
                steps.record("trajectory", window.stop, analysis)
            shift = final.screened.mean + final.shift - initial.screened.mean
            steps.recorder.observations([window], initial.screened, shift)
        extras = {
            "mean": estimates[-1].mean,
            "root": start[1] if self.analyst.method._fixed else estimates[-1].root,
        }
        if steps.bias is not None:
            matrix, vector = forecasts[0][MATRIX], self.analyst.vector
            increment = np.nan_to_num(estimates[0].mean - matrix[:, BASE] - matrix[:, OFFSET])
            drift = bias.learn_drift(steps, {MATRIX: increment}, windows[0])
            bias.record_bias(
                steps, windows[0], {n: a[0] for n, a in vector.split(drift[MATRIX][None]).items()}
            )
            extras |= bias.as_extras(drift)
        return estimates, extras

    def _forwards(
        self, steps: Run, start: Any, windows: list[Cycle], bases: list[Any]
    ) -> tuple[list[Any], list[Estimate]]:
        (mean, root), vector = start, self.analyst.vector
        forecasts, estimates = [], []
        for window, base in zip(windows, bases, strict=True):
            (forecast,), prediction = steps.forecast(
                {MATRIX: vector.matrix(mean, root, base)}, [window]
            )
            first_pass = steps.batch.observation_pass(window.rows, window.cycle)
            at_end = len(window.rows) and steps.batch.ticks[window.rows.start] == window.stop.tick
            observe = partial(_observe, steps, window) if at_end else None
            estimate = self.analyst(
                forecast[MATRIX],
                prediction,
                first_pass,
                steps.batch.plan,
                observe,
                self.linked or self.repeats > 0,
            )
            forecasts.append(forecast)
            estimates.append(estimate)
            mean, root = estimate.mean, estimate.root
        return forecasts, estimates


def _observe(steps: Run, window: Cycle, matrix: np.ndarray) -> Prediction:
    return steps.backend.predict({MATRIX: matrix}, steps.batch.predictor(window.rows), window.stop)


def _repeats(steps: Run) -> int:
    method = steps.analyst.method
    return method.iterations if isinstance(method, IteratedKF) else 0


@dataclass(frozen=True)
class KalmanFilter(Filter):
    """Forecast the state and its covariance, and analyse."""

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        return Restart(
            {}, {}, Passes(steps.analyst, _repeats(steps), False)(steps, restart, windows)[1]
        )


@dataclass(frozen=True)
class RauchTungStriebel(Smoother):
    """The filter, and a pass backwards over the `lag` cycles after each."""

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        (estimate,), extras = Passes(steps.analyst, _repeats(steps), True)(steps, restart, windows)
        assert estimate.link is not None
        latest = estimate.mean, estimate.root, *estimate.link
        kept = {
            key: [*restart.extras.get(key, ()), new] for key, new in zip(_KEPT, latest, strict=True)
        }
        times = [*restart.notes.get("pending", ()), windows[0].stop]
        if self.lag is not None and len(times) > self.lag:
            _record_smoothed(steps, kept, times[:1])
            kept, times = {key: items[1:] for key, items in kept.items()}, times[1:]
        return Restart({}, {"pending": times}, extras | (kept if times else {}))

    def finish(self, steps: Run, restart: Restart) -> None:
        if times := restart.notes["pending"]:
            _record_smoothed(steps, restart.extras, times)


def _record_smoothed(steps: Run, kept: dict[str, Any], times: list[Any]) -> None:
    """Record the first of the cycles that are `kept`, as many as there are `times`."""
    means, roots, *parts = (kept[key] for key in _KEPT)
    path = smooth_backwards(list(map(Link, *parts))[1:], roots[0].shape[1])
    for when, mean, root, given in zip(times, means, roots, path, strict=False):
        steps.record("smoothed", Instant(*when), _moments(mean, root, given))


@dataclass(frozen=True)
class IteratedSmoother(Smoother):
    """Gauss-Newton over each `lag` cycles: passes forwards and backwards in turn."""

    iterations: int = 1

    one_pass: ClassVar[bool] = False

    def block(self, cycles: int) -> int:
        return max(self.lag or cycles, 1)

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        estimates, extras = Passes(steps.analyst, self.iterations, True)(steps, restart, windows)
        path = smooth_backwards([e.link for e in estimates[1:]], estimates[0].root.shape[1])  # type: ignore[misc]
        for window, estimate, given in zip(windows, estimates, path, strict=True):
            steps.record("smoothed", window.stop, _moments(estimate.mean, estimate.root, given))
        return Restart({}, {}, extras)


SMOOTHERS: dict[str, Any] = {"rts": RauchTungStriebel, "iterated": IteratedSmoother}
