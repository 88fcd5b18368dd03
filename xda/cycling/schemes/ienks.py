"""The iterative ensemble Kalman smoother, and its Gauss-Newton steps in one cycle."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.inflation import RTPP
from xda.analysis.settings import Settings
from xda.analysis.sites import update_at
from xda.analysis.solution import Solution
from xda.analysis.update import edits
from xda.cycling.carried import model_bias
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.es import (
    refuse_extra_members,
    refuse_forecast_inflation,
    warn_beyond_time_radius,
)
from xda.cycling.schemes.filter import Smoother, conclude
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.kernels.ensemble.transforms import centring_matrix
from xda.kernels.interpolation.sampling import centre_rows
from xda.messages import warn
from xda.observing.network import Prediction
from xda.observing.status import Status


@dataclass(frozen=True)
class IterativeEnKS(Smoother):
    """The iterative EnKS of Bocquet and Sakov (2014), in its transform variant.

    Each cycle's observations update the *anchor*, the ensemble `lag` cycles before them, by
    Gauss-Newton steps. Every step is an ordinary analysis of that same prior, with the model
    linearised by the last estimate's own members.
    """

    lag: int | None = 1
    iterations: int = 10

    name = "ienks"
    one_pass = survives_redraws = False

    @property
    def repeats(self) -> bool:
        return True

    def check(self, settings: Settings) -> None:
        refuse_forecast_inflation(self, settings)
        refuse_extra_members(self, settings)
        local = settings.localization
        if (
            settings.ranks
            or not settings.algorithm.traits.is_gaussian
            or (local and local.correlation)
        ):
            raise ValueError(
                "'ienks' linearises the model by undoing the weights that the members got, so they "
                "must be a Kalman filter's, and the same for all values at a place. Probits, "
                "likelihood weights and a taper by correlation are not. Use 'es-mda'."
            )

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        (cycle,), legs = cycles, _legs(restart)
        step, when = run.batch.step(cycle.rows), legs[0].start if legs else cycle.start
        anchor = Prior(restart.states.get("anchor", restart.states["ensemble"]), when)
        (forecast,), prediction = run.forecast(restart.states["ensemble"], cycles)
        warn_beyond_time_radius(run, cycles, when)
        first = run.solve(step, anchor, run.request(cycle.number), prediction)
        solution = GaussNewton(run, cycle, anchor, legs).iterate(first, self.iterations - 1)
        updated = step.restored(step.apply(run.backend, anchor, solution), anchor.arrays)
        states = run.rerun(updated, legs)
        (analysis,), prediction = run.forecast(states[-1], cycles, inflated=False, recorded=True)

        run.record("forecast", cycle.stop, forecast.arrays)
        run.record("analysis", cycle.stop, analysis.arrays)
        shift = prediction.values.mean(axis=1) - first.screened.mean
        run.observed(cycles, first.screened, shift)
        states.append(analysis.arrays)
        legs.append(Leg(cycle.start, cycle.stop, cycle.number, cycle.start, run.drift))
        conclude(run, cycles, forecast.arrays, analysis.arrays)
        if self.lag is not None and len(legs) >= self.lag:
            if legs[0].cycle > 0:
                run.record("smoothed", when, states[0])
            del states[0], legs[0]
        kept = {"ensemble": states[-1]} | ({"anchor": states[0]} if legs else {})
        restart = Restart(kept, {"legs": [leg[:3] for leg in legs], "last": cycle.stop})
        for number, leg in enumerate(legs):
            restart.extras |= model_bias.as_extras(leg.drift or {}, f"leg {number} ")
        return restart

    def finish(self, run: Run, restart: Restart) -> None:
        legs = _legs(restart)
        states = run.rerun(restart.states.get("anchor", restart.states["ensemble"]), legs)
        times = [*(leg.start for leg in legs), Instant(*restart.notes["last"])]
        # The start of the run is no analysis, and has no entry.
        first = bool(legs) and legs[0].cycle == 0
        for when, state in zip(times[first:], states[first:], strict=True):
            run.record("smoothed", when, state)


def _legs(restart: Restart) -> list[Leg]:
    """The forecasts from the anchor up to the last analysis."""
    legs = []
    for number, (start, stop, cycle) in enumerate(restart.notes.get("legs", [])):
        drift = model_bias.drift_in(restart.extras, f"leg {number} ") or None
        legs.append(Leg(Instant(*start), Instant(*stop), cycle, Instant(*start), drift))
    return legs


#: The iterations stop when the mean moves by less than this many prior standard deviations.
_CONVERGED = 1e-3
#: The width of a bundle, as a share of the prior's: linear enough, yet safe in float32.
_BUNDLE = 0.01
#: A mean square of misfit / error_std above this is no fit to the observations.
_POOR_FIT = 9.0


class SiteWeights(NamedTuple):
    """For some `rows`, members become their mean + (`move` + `contraction`) @ their anomalies.

    The two are (rows, N) and (rows, N, N) or, in a global analysis, (N,) and (N, N).
    """

    rows: np.ndarray
    move: np.ndarray
    contraction: np.ndarray


def global_weights(solution: Solution) -> Iterator[SiteWeights]:
    """Yield the weights of any variables that are not localized, for the used observations."""
    if (transform := solution.transform) is not None:
        centring = centring_matrix(len(transform.basis))
        change = centring.dot(transform.spread.dot(transform.basis.T)).dot(centring)
        yield SiteWeights(
            _used(solution), centring.dot(transform.mean_weights()), centring + change
        )


def _used(solution: Solution) -> np.ndarray:
    return (solution.screened.status == Status.USED.value).nonzero()[0]


def weights_at_sites(solution: Solution, time: float | None) -> Iterator[SiteWeights]:
    """Yield the weights at the used observations' places, in batches, for a state at `time`."""
    whitened, footprints = solution.whitened, solution.footprints
    if footprints is None or whitened is None:
        yield from global_weights(solution)
        return
    rows, centring = _used(solution), centring_matrix(solution.screened.anomalies.shape[1])

    def anomalies(own: np.ndarray) -> np.ndarray:
        return np.repeat(centring[:, :, None], len(own), axis=2)

    order = footprints.metric.tree(footprints.points).indices
    for own, tile in update_at(
        order, anomalies, solution.algorithm, whitened, footprints, time=time
    ):
        weights = tile.transpose(2, 1, 0)
        yield SiteWeights(rows[own], weights.mean(axis=1), centring @ weights)


class GaussNewton:
    """Analyses the `anchor`, which `legs` lead on from, with a cycle's observations.

    The steps can stall far from very accurate observations. If they do, the trials' members are
    made `narrow`, as in the bundle variant of Bocquet and Sakov (2014).
    """

    def __init__(self, run: Run, cycle: Cycle, anchor: Prior, legs: list[Leg]) -> None:
        self.run, self.cycle, self.anchor, self.legs = run, cycle, anchor, legs
        self.step, self.narrow = run.batch.step(cycle.rows), False
        self._time = run.timeline.zero + run.timeline.elapsed(
            (legs[0] if legs else cycle).start.tick
        )

    def iterate(self, solution: Solution, most: int) -> Solution:
        """Take up to `most` more Gauss-Newton steps from `solution`, and return the last."""
        run, screen, misfit, length = self.run, self.step.observation_pass.screen, math.inf, None
        request = run.request(self.cycle.number)._replace(judged=True, tuned=solution.tuned)
        request = request._replace(errors=solution.screened.errors)
        value = screen.value - (solution.screened.expected - solution.screened.mean)
        error_std = screen.error_std if request.errors is None else request.errors
        for _ in range(most):
            if solution.is_empty or (trial := self._trial(solution)) is None:
                break
            linear, mean, before = self._linearised(trial, solution)
            last, solution = solution, run.solve(self.step, self.anchor, request, linear)
            if solution.is_empty:
                break
            scaled = ((value - mean) / error_std)[linear.status == Status.USED.value]
            earlier, misfit = misfit, scaled.dot(scaled) / len(scaled)
            found = weights_at_sites(solution, self._time)
            previous = _longest(before) if length is None else length
            length = max(_longest(before[rows] - move) for rows, move, _ in found)
            settled = length * math.sqrt(linear.values.shape[1] - 1) < _CONVERGED
            if not self.narrow and misfit > _POOR_FIT and (settled or misfit > earlier / 2):
                self.narrow, length = True, math.inf
            elif settled:
                break
            elif solution.footprints is not None and length > previous:
                # A local step is only nearly Gauss-Newton's, and one that grows has gone astray.
                return last
        return solution

    def _trial(self, solution: Solution) -> Arrays | None:
        """The anchor as a solution leaves it, or None if bounds would cut it."""
        run, step, free = self.run, self.step, self.step.unbounded()
        trial = free.apply(run.backend, self.anchor, solution.unfinished())
        if free is not step:
            bounded = step.apply(run.backend, self.anchor, solution.unfinished())
            cuts = run.mean_increments(bounded, trial).values()
            if any(np.nan_to_num(cut).any() for cut in cuts):
                warn(
                    "The iterations of 'ienks' end early in cycles where the analysis meets a "
                    "bound, since clipped members do not tell how the model responds. 'es-mda' "
                    "keeps to bounds in all its iterations."
                )
                return None
        if not self.narrow:
            return trial
        trial = free.apply(run.backend, self.anchor, solution.unfinished(RTPP(1.0)))
        return run.backend.edit(partial(edits.widen, _BUNDLE), step.updaters, trial)

    def _predict(self, trial: Arrays) -> Prediction:
        return self.run.forecast(
            self.run.rerun(trial, self.legs)[-1], [self.cycle], inflated=False
        )[1]

    def _linearised(
        self, trial: Arrays, solution: Solution
    ) -> tuple[Prediction, np.ndarray, np.ndarray]:
        """What the prior would predict in a linear model; and each row's mean, and its w.

        The members were x̄ + (w + T) X, so they predict the mean ȳ + w Y and the anomalies T Y. In
        a local analysis, w and T are taken to be those at the observation's place.
        """
        values, status, _ = self._predict(trial)
        mean, anomalies = centre_rows(values, 1.0)
        status, rest = np.maximum(status, solution.screened.status), np.zeros(1)
        if solution.footprints is not None and solution.transform is not None:
            # Parameters had the global weights. A run without their spread tells their part of Y.
            parameters = [updater for updater in self.step.updaters if not updater.group.local]
            alike = self.run.backend.edit(partial(edits.widen, 0.0), parameters, trial)
            own = centre_rows(self._predict(alike).values, 1.0)[1]
            rest, anomalies = undone(anomalies - own, global_weights(solution), self.narrow)[0], own
        linear, moves = undone(anomalies, weights_at_sites(solution, self._time), self.narrow)
        # These are the inflated prior's predictions, which the screen must not inflate again.
        factor = 1 / solution.inflation.factor if self.step.predictor.defers else 1.0
        return Prediction(mean[:, None] + linear + rest, status, factor), mean, moves


def undone(
    anomalies: np.ndarray, weights: Iterable[SiteWeights], narrow: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Undo the weights: from the anomalies T Y, return Y − w Y and w."""
    moves = np.zeros(anomalies.shape)
    for rows, move, contraction in weights:
        # The constant makes it regular, and does nothing to anomalies.
        moves[rows], regular = move, contraction + 1 / anomalies.shape[1]
        if narrow:
            anomalies[rows] /= _BUNDLE
        elif regular.ndim == 2:
            anomalies[rows] = anomalies[rows].dot(np.linalg.inv(regular).T)
        else:
            anomalies[rows] = np.linalg.solve(regular, anomalies[rows, :, None])[..., 0]
    return anomalies - np.vecdot(anomalies, moves)[:, None], moves


def _longest(moves: np.ndarray) -> float:
    return math.sqrt(np.vecdot(moves, moves).max())
