"""How a calibration gets from one iteration's parameters and predictions to the next parameters.

A scheme needs nothing but the iterations so far. A resumed calibration replays the stored ones, and
so comes to the same state without a checkpoint.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.calibrating.linearise import linearised
from xda.calibrating.problem import Problem
from xda.cycling.schemes.es import refuse_relaxed_probits
from xda.kernels.random import Streams
from xda.keywords import choose, is_auto, is_number, whole_number
from xda.messages import keyword
from xda.observing.network import Prediction
from xda.observing.status import Status

#: A number of iterations, "auto", or the factor on the error variances in each.
Iterations = int | str | Sequence[float]
#: The most iterations that "auto" takes.
MOST_ADAPTIVE = 20
#: Gauss-Newton has converged when the linear model was right to this share of the errors.
_CONVERGED = 0.01


class Iterate(NamedTuple):
    """The members of the iteration `number`, what they predict, and each one's misfit."""

    number: int
    ensemble: xr.Dataset
    prediction: Prediction
    misfit: np.ndarray


class Update(NamedTuple):
    """The next members are `solution` applied to `base`. It gives the observations `weight`."""

    base: xr.Dataset
    solution: Solution
    weight: float
    reference: xr.Dataset | None = None


class Scheme(Protocol):
    """A method of calibration, for one use."""

    #: The most iterations that it will take.
    most: int

    def after(self, problem: Problem, last: Iterate) -> Update | None:
        """The update that follows an iteration, or None if the calibration has ended."""


def parse_scheme(smoother: str, iterations: Iterations, settings: Settings) -> Scheme:
    """Check the keywords `smoother` and `iterations`, also against those of the analysis."""
    if choose("smoother", smoother, ("es-mda", "ies")) == "ies":
        _check_for_gauss_newton(settings)
        return GaussNewton(whole_number(f"With 'ies', {keyword('iterations')}", iterations, 1))
    refuse_relaxed_probits(settings)
    if is_auto(iterations):
        return Tempering(None)
    if isinstance(iterations, str) or not isinstance(iterations, Iterable):
        count = whole_number("iterations", iterations, 1)
        return Tempering([1 / count] * count)
    factors = list(iterations)
    is_sound = all(is_number(factor) and 1 <= factor < math.inf for factor in factors)
    if not is_sound or abs((total := sum(1 / factor for factor in factors)) - 1) > 0.01:
        raise ValueError(
            f"iterations is {factors}. As a list, it gives each iteration's factor on the error "
            "variances, and their reciprocals must add up to 1, as in [8, 8, 4, 2]."
        )
    return Tempering([1 / (factor * total) for factor in factors])


def _check_for_gauss_newton(settings: Settings) -> None:
    if settings.ranks or not settings.algorithm.traits.is_gaussian:
        raise ValueError(
            "'ies' seeks the parameters by a linear model and a Gaussian prior, and ranks and "
            f"likelihood weights have neither. Use 'es-mda', or {keyword('transform')}."
        )
    if settings.inflation.parts != [1]:
        raise ValueError(
            "Each iteration of 'ies' starts again from the prior, so nothing shrinks that needs "
            f"{keyword('inflation')}. Widen the prior itself, or use 'es-mda'."
        )


def adaptive_weight(last: Iterate) -> float:
    """The share of the observations' weight that the members can take in one step.

    This is the data misfit controller of Iglesias and Yang (2021): the larger of M / (2 mean Φ)
    and √(M / (2 var Φ)), for M observations and half the sum of squared misfits Φ.
    """
    count = np.count_nonzero(last.prediction.status == Status.USED)
    mean, variance = last.misfit.mean(), last.misfit.var(ddof=1)
    with np.errstate(divide="ignore"):
        return float(max(1 / mean, np.sqrt(2 / (count * variance))))


class Tempering:
    """ES-MDA (Emerick and Reynolds 2013): analyses whose `weights` add up to 1, or None to adapt.

    Together they are one analysis. So any prior inflation goes with the first, and what follows an
    analysis goes with the last.

    Repeated deterministic analyses of a nonlinear model leave most members in a clump, and the
    variance to a few. When that begins, a rotation that keeps the mean and the covariance mixes
    the members.
    """

    def __init__(self, weights: list[float] | None) -> None:
        self._weights, self._left = weights, 1.0
        self.most = MOST_ADAPTIVE if weights is None else len(weights)
        self._prior: xr.Dataset | None = None

    def after(self, problem: Problem, last: Iterate) -> Update | None:
        if last.number == self.most or not self._left:
            return None
        if self._weights is None:
            # No less than the first of steps that double, and end in time.
            least = self._left / (2 ** (self.most - last.number) - 1)
            weight = min(max(adaptive_weight(last), least), self._left)
        else:
            weight = self._weights[last.number]
        self._left -= weight
        request = problem.repeated(weight)
        request = request._replace(streams=replace(request.streams, sweep=last.number))
        if last.number == 0:
            request = request._replace(inflation=problem.step.whole.inflation, tuned=None)
            self._prior = last.ensemble if request.inflation.relaxations else None
        solution = problem.solve(last.ensemble, last.prediction, request)
        is_last = not self._left or last.number + 1 == self.most
        solution = solution if is_last else solution.unfinished()
        if last.number and _may_mix(problem) and problem.is_clumped(last.prediction):
            # Any rotation serves, so a deterministic method stays deterministic.
            rotation = Streams(0, sweep=last.number).rotation(len(problem.labels))
            solution = replace(solution, rotation=rotation)
        return Update(last.ensemble, solution, weight, self._prior if is_last else None)


def _may_mix(problem: Problem) -> bool:
    """Whether the members can be rotated, since one linear transform updates all of each."""
    settings, traits = problem.settings, problem.settings.algorithm.traits
    is_whole = settings.localization is None and set(problem.evolving) <= set(problem.step.updated)
    is_linear = traits.is_gaussian and not (settings.ranks or settings.skip_gaps)
    return is_whole and is_linear and not traits.is_random


class GaussNewton:
    """The iterative ensemble smoother (Chen and Oliver 2013).

    Every iteration analyses the prior, with the model linearised about the last members. Far from
    the answer that linear model is poor, so the observations gain their whole weight only over the
    first half of the iterations. A step that made the misfit worse damps those that follow.
    """

    _solution: Solution

    def __init__(self, most: int) -> None:
        self.most, self._damping, self._weight, self._misfit = most, 1.0, 0.0, math.inf

    def after(self, problem: Problem, last: Iterate) -> Update | None:
        if last.number == self.most:
            return None
        misfit = float(np.median(last.misfit))
        if last.number == 0:
            self._prior, self._linear = last.ensemble, last.prediction.values
            self._first_weight = min(adaptive_weight(last), 1.0)
        else:
            found = linearised(problem, self._prior, last.ensemble, last.prediction, self._solution)
            change = np.where(np.isnan(found), 0, found - self._linear)
            error = abs(change / problem.screen.error_std[:, None])[
                last.prediction.status == Status.USED
            ]
            if self._weight == 1 and error.max(initial=0) < _CONVERGED:
                return None
            self._damping /= 2 if misfit > self._misfit else 1
            self._linear = self._linear + self._damping * change
        self._misfit = misfit
        self._weight = (
            self._first_weight ** max(1 - last.number / (self.most // 2), 0)
            if self.most > 1
            else 1.0
        )
        prediction = last.prediction._replace(values=self._linear)
        solution = problem.solve(self._prior, prediction, problem.repeated(self._weight))
        self._solution = solution.unfinished()
        return Update(self._prior, self._solution, self._weight)
