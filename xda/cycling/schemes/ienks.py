"""The iterative ensemble Kalman smoother."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from xda.analysis.backends.protocol import Prior
from xda.analysis.inflation import RTPP
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.update import edits
from xda.analysis.weights import SiteWeights, weights_at_sites
from xda.cycling import bias
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.es import refuse_forecast_inflation
from xda.cycling.schemes.filter import Smoother, conclude
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.kernels.interpolation.sampling import centre_rows
from xda.observing.network import Prediction
from xda.observing.status import Status

#: The iterations stop when the mean moves by less than this many prior standard deviations.
_CONVERGED = 1e-3
#: The width of a bundle, as a share of the prior's: linear enough, yet safe in float32.
_BUNDLE = 0.01
#: A mean square of misfit / error_std above this is no fit to the observations.
_POOR_FIT = 9.0


@dataclass(frozen=True)
class IterativeEnKS(Smoother):
    """The iterative EnKS of Bocquet and Sakov (2014), in its transform variant.

    Each cycle's observations update the *anchor*, the ensemble `lag` cycles before them, by
    Gauss-Newton steps. Every step is an ordinary analysis of that same prior, with the model
    linearised by the last estimate's own members. That can stall far from very accurate
    observations. If it does, the members are narrowed, as in their bundle variant.
    """

    lag: int | None = 1
    iterations: int = 10

    name = "ienks"
    one_pass = False

    @property
    def repeats(self) -> bool:
        return True

    def check(self, settings: Settings) -> None:
        refuse_forecast_inflation(self, settings)

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        (cycle,), legs = cycles, _legs(restart)
        step, when = run.batch.step(cycle.rows), legs[0].start if legs else cycle.start
        anchor = Prior(restart.states.get("anchor", restart.states["ensemble"]), when)
        (forecast,), prediction = run.forecast(restart.states["ensemble"], cycles)
        first = run.solve(step, anchor, run.portion(cycle.number), prediction)
        solution = self._iterate(run, cycle, anchor, legs, first)
        updated = step.restored(step.apply(run.backend, anchor, solution), anchor.arrays)
        states = _rerun(run, updated, legs)
        (analysis,), prediction = run.forecast(states[-1], cycles, inflated=False, recorded=True)

        run.record("forecast", cycle.stop, forecast.arrays)
        run.record("analysis", cycle.stop, analysis.arrays)
        shift = prediction.values.mean(axis=1) - first.screened.mean
        run.recorder.observations(cycles, first.screened, shift)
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
            restart.extras |= bias.as_extras(leg.drift or {}, f"leg {number} ")
        return restart

    def _iterate(
        self, run: Run, cycle: Cycle, anchor: Prior, legs: list[Leg], solution: Solution
    ) -> Solution:
        """The last Gauss-Newton step, from the first."""
        step, misfit, narrow = run.batch.step(cycle.rows), math.inf, False
        portion = run.portion(cycle.number)._replace(judged=True, tuned=solution.tuned)
        screen = step.observation_pass.screen
        time = run.timeline.zero + run.timeline.elapsed((legs[0] if legs else cycle).start.tick)
        for _ in range(self.iterations - 1):
            if solution.is_empty:
                break
            trial = step.apply(run.backend, anchor, solution.unfinished(*[RTPP(1.0)] * narrow))
            if narrow:
                trial = run.backend.edit(partial(edits.widen, _BUNDLE), step.updaters, trial)
            trial = _rerun(run, trial, legs)[-1]
            values, status, _ = run.forecast(trial, [cycle], inflated=False).prediction
            status = np.maximum(status, solution.screened.status)
            linear, mean, before = _linearised(values, weights_at_sites(solution, time), narrow)
            solution = run.solve(step, anchor, portion, Prediction(linear, status))
            if solution.is_empty:
                break
            scaled = ((screen.value - mean) / screen.error_std)[status == Status.USED.value]
            last, misfit = misfit, scaled.dot(scaled) / len(scaled)
            steps = (before[rows] - move for rows, move, _ in weights_at_sites(solution, time))
            longest = max(np.vecdot(one, one).max() for one in steps)
            settled = longest * (values.shape[1] - 1) < _CONVERGED**2
            if not narrow and misfit > _POOR_FIT and (settled or misfit > last / 2):
                narrow = True
            elif settled:
                break
        return solution

    def finish(self, run: Run, restart: Restart) -> None:
        legs = _legs(restart)
        states = _rerun(run, restart.states.get("anchor", restart.states["ensemble"]), legs)
        times = [*(leg.start for leg in legs), Instant(*restart.notes["last"])]
        # The start of the run is no analysis, and has no entry.
        first = bool(legs) and legs[0].cycle == 0
        for when, state in zip(times[first:], states[first:], strict=True):
            run.record("smoothed", when, state)


def _legs(restart: Restart) -> list[Leg]:
    """The forecasts from the anchor up to the last analysis."""
    legs = []
    for number, (start, stop, cycle) in enumerate(restart.notes.get("legs", [])):
        drift = bias.drift_in(restart.extras, f"leg {number} ") or None
        legs.append(Leg(Instant(*start), Instant(*stop), cycle, Instant(*start), drift))
    return legs


def _rerun(run: Run, arrays: Arrays, legs: list[Leg]) -> list[Arrays]:
    """`arrays`, and then the ensemble after each leg."""
    states = [arrays]
    for leg in legs:
        states.append(run.backend.forecast(states[-1], leg))
    return states


def _linearised(
    values: np.ndarray, weights: Iterator[SiteWeights], narrow: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the prior would predict in a linear model; and each row's mean, and its w.

    The members were x̄ + (w + T) X, so they predicted `values` with the mean ȳ + w Y and the
    anomalies T Y. In a local analysis, w and T are taken to be those at the observation's place.
    """
    (mean, anomalies), moves = centre_rows(values, 1.0), np.zeros(values.shape)
    for rows, move, contraction in weights:
        # The constant makes it regular, and does nothing to anomalies.
        moves[rows], regular = move, contraction + 1 / values.shape[1]
        if narrow:
            anomalies[rows] /= _BUNDLE
        elif regular.ndim == 2:
            anomalies[rows] = anomalies[rows].dot(np.linalg.inv(regular).T)
        else:
            anomalies[rows] = np.linalg.solve(regular, anomalies[rows, :, None])[..., 0]
    return (mean - np.vecdot(anomalies, moves))[:, None] + anomalies, mean, moves
