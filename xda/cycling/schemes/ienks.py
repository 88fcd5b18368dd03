"""Smoothers that update the start of a window, and run the model from there again."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda.analysis.obs_space.screening import Screened
from xda.analysis.solution import Solution
from xda.cycling.run import Run, rows_of
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.filter import EnsembleSmoother, Restart, Smoother
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.kernels.ensemble.transforms import Transform
from xda.kernels.interpolation.sampling import centre_rows

#: The iterations stop when the mean moves by less than this many prior standard deviations.
_CONVERGED = 1e-3
#: The width of a bundle, as a share of the prior's: linear enough, yet safe in float32.
_BUNDLE = 0.01
#: A mean square of misfit / error_std above this is no fit to the observations.
_POOR_FIT = 9.0


@dataclass(frozen=True)
class MultipleDataAssimilation(EnsembleSmoother):
    """ES-MDA: `iterations` analyses, each with the error variances multiplied by their number."""

    iterations: int = 4

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        start, rows = restart.states["ensemble"], rows_of(windows)
        forecast = steps.forecast(start, windows)
        for window, state in zip(windows, forecast.states, strict=True):
            steps.record("forecast", window.stop, state)
        screen = steps.batch.observation_pass(rows, windows[0].cycle).screen
        prior = screened = screen(forecast.prediction)
        weaker = replace(
            screen,
            error_std=screen.error_std * math.sqrt(self.iterations),
            factor=1.0,
            outliers=None,
        )
        for sweep in range(self.iterations):
            first_pass = replace(
                steps.batch.observation_pass(rows, windows[0].cycle, sweep), screen=weaker
            )
            space, last = steps.solve(first_pass, screened, start), sweep == self.iterations - 1
            space = space if last else replace(space, rotation=None)
            start = steps.update(start, space, windows[0].start, before=sweep == 0, after=last)
            forecast = steps.forecast(start, windows, inflate=False)
            screened = weaker(forecast.prediction)
            screened = screened._replace(status=np.maximum(screened.status, prior.status))
        for window, state in zip(windows, forecast.states, strict=True):
            steps.record("analysis", window.stop, state)
            steps.record("smoothed", window.stop, state)
        steps.recorder.observations(windows, prior, screened.mean - prior.mean)
        return Restart({"ensemble": forecast.states[-1]})


@dataclass(frozen=True)
class IterativeEnKS(Smoother):
    """The iterative EnKS of Bocquet and Sakov (2014), in its transform variant.

    Each cycle's observations update the ensemble `lag` cycles before them, by Gauss-Newton steps
    in ensemble space. Every step is an ordinary ETKF analysis of that same prior, with the model
    linearised by the last estimate's own members. That can stall far from very accurate
    observations. If it does, the members are narrowed, as in their bundle variant.
    """

    lag: int | None = 1
    iterations: int = 10

    one_pass: ClassVar[bool] = False

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        (window,) = windows
        prior = restart.states.get("anchor", restart.states["ensemble"])
        earlier = _legs(restart)
        when = earlier[0].start if earlier else window.start
        forecast = steps.forecast(restart.states["ensemble"], windows)
        steps.record("forecast", window.stop, forecast.states[0])
        first_pass = steps.batch.observation_pass(window.rows, window.cycle)
        first = first_pass.screen(forecast.prediction)
        space, misfit, narrow = steps.solve(first_pass, first, prior), math.inf, False
        for _ in range(self.iterations - 1):
            if space.transform is None:
                break
            transform = _bundle(space.transform) if narrow else space.transform
            trial = steps.update(prior, Solution(transform), when, after=False)
            values, status = steps.forecast(
                _run(steps, trial, earlier)[-1], windows, False
            ).prediction
            status = np.maximum(status, first.status)
            space = steps.solve(
                first_pass, Screened(*_linearised(values, transform), status), prior
            )
            if space.transform is None:
                break
            scaled = (first_pass.screen.value - values.mean(axis=1)) / first_pass.screen.error_std
            before, misfit = misfit, np.mean(scaled[status == 0] ** 2)
            step = space.transform.mean_weights() - transform.mean_weights()
            settled = np.linalg.norm(step) * math.sqrt(len(step) - 1) < _CONVERGED
            if not narrow and misfit > _POOR_FIT and (settled or misfit > before / 2):
                narrow = True
            elif settled:
                break
        states = _run(steps, steps.update(prior, space, when), earlier)
        analysis = steps.forecast(states[-1], windows, inflate=False)
        steps.record("analysis", window.stop, analysis.states[0])
        shift = analysis.prediction.values.mean(axis=1) - first.mean
        steps.recorder.observations(windows, first, shift)

        states.append(analysis.states[0])
        earlier.append(Leg(window.start, window.stop, window.cycle, window.start))
        if self.lag is not None and len(earlier) >= self.lag:
            if earlier[0].cycle > 0:
                steps.record("smoothed", when, states[0])
            del states[0], earlier[0]
        kept = {"ensemble": states[-1]} | ({"anchor": states[0]} if earlier else {})
        return Restart(kept, {"legs": [leg[:3] for leg in earlier], "last": window.stop})

    def finish(self, steps: Run, restart: Restart) -> None:
        legs = _legs(restart)
        states = _run(steps, restart.states.get("anchor", restart.states["ensemble"]), legs)
        times = [*(leg.start for leg in legs), Instant(*restart.notes["last"])]
        # The start of the run is no analysis, and has no entry.
        for when, state in list(zip(times, states, strict=True))[
            bool(legs) and legs[0].cycle == 0 :
        ]:
            steps.record("smoothed", when, state)


def _legs(restart: Restart) -> list[Leg]:
    """The forecasts from the anchor up to the last analysis."""
    notes = restart.notes.get("legs", [])
    return [
        Leg(Instant(*start), Instant(*stop), cycle, Instant(*start)) for start, stop, cycle in notes
    ]


def _run(steps: Run, arrays: Arrays, legs: list[Leg]) -> list[Arrays]:
    """`arrays`, and then the ensemble after each leg."""
    states = [arrays]
    for leg in legs:
        states.append(steps.backend.forecast(states[-1], leg))
    return states


def _bundle(transform: Transform) -> Transform:
    """The same move of the mean, with all anomalies shrunk alike."""
    identity = np.eye(len(transform.basis))
    return Transform(identity, (_BUNDLE - 1) * identity + transform.mean_weights())


def _linearised(predicted: np.ndarray, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
    """The prior's mean and anomalies that would give `predicted` if the model were linear.

    The members were x̄ + X (w + T), so their predictions have the mean ȳ + Y w and anomalies Y T.
    """
    weights = transform.mean_weights()
    contraction = np.eye(len(weights)) + transform.spread @ transform.basis.T - weights
    mean, anomalies = centre_rows(predicted, 1.0)
    anomalies = anomalies @ np.linalg.inv(contraction)
    return mean - anomalies @ weights, anomalies
