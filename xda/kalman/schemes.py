"""The Kalman filter, and the smoothers on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda.analysis.backend import Prior
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.filter import Filter, Smoother, WindowSmoother
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.kalman.analysis import CONVERGED, Analyst, Estimate
from xda.kalman.backend import MATRIX, Linearised, as_moments
from xda.kalman.methods import IteratedKF
from xda.kalman.vector import BASE, OFFSET
from xda.kernels.covariance.roots import Link, smooth_backwards
from xda.observing.network import Prediction

#: What a smoother keeps of each cycle that later ones may still change.
_KEPT = ("means", "roots", "offsets", "slopes", "scatters")
_Pair = tuple[np.ndarray, np.ndarray]


def _analyst(run: Run) -> Analyst:
    assert isinstance(run.backend, Linearised)
    return run.backend.analyst


def _moments(estimate: Estimate) -> Arrays:
    return as_moments(estimate.mean, np.einsum("ij,ij->i", estimate.root, estimate.root))


def _links(estimates: Sequence[Estimate]) -> list[Link]:
    return [estimate.link for estimate in estimates if estimate.link is not None]


def _record_smoothed(
    run: Run, when: Instant, mean: np.ndarray, root: np.ndarray, given: _Pair
) -> None:
    """Record a smoothed estimate, `given` the mean and covariance of its weights ξ."""
    if given[0].any():
        mean = _analyst(run).bounded(mean + root @ given[0], run.batch.planned)
    run.record("smoothed", when, as_moments(mean, np.einsum("ij,ij->i", root @ given[1], root)))


def _passes(
    run: Run, restart: Restart, cycles: list[Cycle], linked: bool, repeats: int | None = None
) -> tuple[list[Estimate], dict[str, np.ndarray]]:
    """Filter through some cycles, and again about the smoothed path, `repeats` times at most.

    Returns the last pass's estimates, which it records, and what the next block starts from.
    """
    method, start = _analyst(run).method, (restart.extras["mean"], restart.extras["root"])
    if repeats is None:
        repeats = method.iterations if isinstance(method, IteratedKF) else 0
    forecasts, first = _forwards(run, start, cycles, None, linked or repeats > 0)
    estimates, before = first, None
    for _ in range(repeats):
        path = smooth_backwards(_links(estimates), len(start[1].T))
        if (
            before is not None
            and len(cycles) == 1
            and np.linalg.norm(path[0][0] - before) < CONVERGED
        ):
            break
        origins, before = [start, *(estimate[:2] for estimate in estimates[:-1])], path[0][0]
        bases = [mean + root @ given[0] for (mean, root), given in zip(origins, path, strict=False)]
        estimates = _forwards(run, start, cycles, bases, True)[1]
    for cycle, forecast, initial, final in zip(cycles, forecasts, first, estimates, strict=True):
        run.record("forecast", cycle.stop, forecast)
        run.record("analysis", cycle.stop, analysis := _moments(final))
        shift = final.screened.mean + final.shift - initial.screened.mean
        run.recorder.observations([cycle], initial.screened, shift)
    run.record_step(cycles[-1].stop, analysis)
    if run.bias is not None:
        ends = zip(forecasts, (*first[:-1], estimates[-1]), strict=True)
        increments = [end.mean - f[MATRIX][:, BASE] - f[MATRIX][:, OFFSET] for f, end in ends]
        run.learn_bias(cycles, {MATRIX: np.sum(increments, axis=0)})
    root = start[1] if method._fixed else estimates[-1].root
    return estimates, {"mean": estimates[-1].mean, "root": root}


def _forwards(
    run: Run, start: _Pair, cycles: list[Cycle], bases: list[np.ndarray] | None, linked: bool
) -> tuple[list[Arrays], list[Estimate]]:
    """Run the filter once through some cycles, linearised about `bases` or about its own path."""
    (mean, root), analyst = start, _analyst(run)
    forecasts, estimates = [], []
    for number, cycle in enumerate(cycles):
        matrix = analyst.vector.matrix(mean, root, None if bases is None else bases[number])
        (prior,), prediction = run.forecast({MATRIX: matrix}, [cycle], recorded=bases is None)
        observe, step = _Observer(run, cycle, prior, prediction), run.batch.step(cycle.rows)
        estimate = analyst(prior.arrays[MATRIX], prediction, step, observe, linked)
        if bases is None and cycle is not cycles[-1]:
            run.record_step(cycle.stop, _moments(estimate))
        forecasts.append(prior.arrays)
        estimates.append(estimate)
        mean, root = estimate.mean, estimate.root
    return forecasts, estimates


@dataclass
class _Observer:
    """Predicts a cycle's observations from a new matrix, for the iterations of an analysis.

    `first` is the prediction from `forecast`. For an observation before the cycle's end, the change
    in its prediction at the end stands in for the change at its own time.
    """

    run: Run
    cycle: Cycle
    forecast: Prior
    first: Prediction

    @cached_property
    def _lead(self) -> np.ndarray | float:
        if not self.run.schedule.early(self.cycle).any():
            return 0.0
        return self.first.values - self.run.predict(self.forecast, self.cycle.rows).values

    def __call__(self, matrix: np.ndarray) -> Prediction:
        found = self.run.predict(Prior({MATRIX: matrix}, self.cycle.stop), self.cycle.rows)
        return found._replace(values=found.values + self._lead)


@dataclass(frozen=True)
class KalmanFilter(Filter):
    """The Kalman filter: forecast the state and its covariance, and then analyse."""

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        return Restart({}, {}, _passes(run, restart, cycles, linked=False)[1])


@dataclass(frozen=True)
class RauchTungStriebel(Smoother):
    """The Rauch-Tung-Striebel smoother: the filter, and a pass backwards over `lag` cycles."""

    name = "rts"

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        (estimate,), extras = _passes(run, restart, cycles, linked=True)
        assert estimate.link is not None
        latest = estimate.mean, estimate.root, *estimate.link
        kept = {
            key: [*restart.extras.get(key, ()), new] for key, new in zip(_KEPT, latest, strict=True)
        }
        times = [*restart.notes.get("pending", ()), cycles[0].stop]
        if self.lag is not None and len(times) > self.lag:
            _record_first(run, kept, times[:1])
            kept, times = {key: items[1:] for key, items in kept.items()}, times[1:]
        return Restart({}, {"pending": times}, extras | (kept if times else {}))

    def finish(self, run: Run, restart: Restart) -> None:
        if times := restart.notes["pending"]:
            _record_first(run, restart.extras, times)


def _record_first(run: Run, kept: Mapping[str, list[np.ndarray]], times: list[Instant]) -> None:
    """Smooth and record the earliest of the cycles that are `kept`, one for each of `times`."""
    means, roots, *parts = (kept[key] for key in _KEPT)
    path = smooth_backwards(list(map(Link, *parts))[1:], roots[0].shape[1])
    for when, mean, root, given in zip(times, means, roots, path, strict=False):
        _record_smoothed(run, Instant(*when), mean, root, given)


@dataclass(frozen=True)
class IteratedSmoother(WindowSmoother):
    """Gauss-Newton over each `lag` cycles: passes forwards and backwards in turn."""

    iterations: int = 1

    name = "iterated"

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        estimates, extras = _passes(run, restart, cycles, True, self.iterations)
        path = smooth_backwards(_links(estimates[1:]), estimates[0].root.shape[1])
        for cycle, estimate, given in zip(cycles, estimates, path, strict=True):
            _record_smoothed(run, cycle.stop, estimate.mean, estimate.root, given)
        return Restart({}, {}, extras)


SMOOTHERS: dict[str, type[Smoother]] = {k.name: k for k in (RauchTungStriebel, IteratedSmoother)}
