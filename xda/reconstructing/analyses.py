"""The analyses of a stretch of a product's times, in memory.

The stretch is planned once. Times that share their prior and their observing network also share
the gain and the posterior's anomalies, so only the first of them is analysed in full. The others
differ from it by the gain times the difference of their innovations.
"""

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda.analysis import gain
from xda.analysis.backend import Prior
from xda.analysis.inflation import AdditiveInflation, inflate
from xda.analysis.methods.algorithm import Idle
from xda.analysis.request import AnalysisRequest
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.tuning.tuner import Tuner
from xda.execution.memory import InMemory
from xda.forecasting.frame import Arrays
from xda.grids.state import State, as_given
from xda.grids.values import naming_gaps
from xda.messages import silenced, tell_left_out
from xda.observing.network import Prediction
from xda.observing.status import Status
from xda.observing.table import Table
from xda.reconstructing.priors import StaticPrior
from xda.reconstructing.times import AnalysisTimes

#: With fewer times than this, sharing a gain costs more than it saves.
_WORTH_SHARING = 4


class Case(NamedTuple):
    """The analysis of one time, ready to be solved.

    Attributes
    ----------
    state, target
        The prior, and the ensemble to update: the prior again, or its mean over a window.
    rows, windows
        The numbers of its observations in the table, and of their windows.
    elapsed
        The time from the product's first stamp to the middle of this period.
    """

    time: int
    state: State
    target: State
    step: Step
    request: AnalysisRequest
    prediction: Prediction
    rows: np.ndarray
    windows: np.ndarray
    elapsed: float

    def solved(self, weigh_only: bool = False) -> Solution:
        """The solution or, with `weigh_only`, no more than the screened, whitened observations."""
        request = self.request._replace(algorithm=Idle()) if weigh_only else self.request
        solution = self.step.solve(InMemory(self.state), Prior({}), request, self.prediction)
        return solution.later_by(self.elapsed)

    def updated(self, solution: Solution) -> Arrays:
        """The members of every variable of the target, after a solution is applied."""
        data, member = self.target.dataset, self.target.geometry.member
        with naming_gaps(data, member):
            arrays = self.step.apply(InMemory(self.target), Prior({}), solution)
        return {name: data.variables[name].values for name in varying(self.target)} | arrays


class Posterior(NamedTuple):
    """The members of a `case`: those in `members`, plus each variable's `shift` if it has one."""

    case: Case
    members: Arrays
    shift: Arrays

    def whole(self) -> Arrays:
        """The members, with the shift added."""
        return self.members | {n: self.members[n] + shift for n, shift in self.shift.items()}


class _Weighed(NamedTuple):
    """A case with its whitened `innovation`, which `order` sorts as those of all its group."""

    case: Case
    innovation: np.ndarray = np.empty(0)
    order: np.ndarray = np.empty(0, int)
    outliers: int = 0


def varying(state: State) -> list[Hashable]:
    """The variables of a prior that a product has for each time."""
    geometry = state.geometry
    return [name for name in geometry.fields if geometry.member in geometry.variables[name].dims]


def for_observations(settings: Settings, rows: np.ndarray, time: np.ndarray) -> Settings:
    """The settings for some of a table's observations, each for the analysis of a `time`."""
    if (matrix := settings.error_covariance) is not None:
        matrix = matrix[np.ix_(rows, rows)] * (time[:, None] == time)
    predicted = None if settings.predicted is None else settings.predicted.isel(obs=rows)
    return replace(settings, error_covariance=matrix, predicted=predicted)


@dataclass(frozen=True, eq=False)
class Analyses:
    """The independent analyses of all times. `tuner` has settled whatever is ``"auto"``."""

    priors: StaticPrior
    table: Table
    times: AnalysisTimes
    settings: Settings
    #: The first observation of each kind, and each observation's kind, from `kinds_of`.
    kinds: tuple[np.ndarray, np.ndarray]
    tuner: Tuner | None = None

    def plan(self, rows: np.ndarray, time: np.ndarray) -> Step:
        """Plan the step for some observations, each of which is for the analysis of a `time`."""
        settings, state = for_observations(self.settings, rows, time), self.priors.at(0)
        if settings.localization is not None and settings.localization.time is not None:
            dated = state.dataset.assign_coords(time=self.times.stamps[0])
            state = State(as_given(dated, state.is_array, state.anonymous), state.geometry.planar)
        return Step.plan(state, self.table.part(rows), settings)

    def cases(
        self, times: np.ndarray, given: np.ndarray | None = None, draw: int = 0
    ) -> list[Case]:
        """Prepare some `times`, with all their observations or with those that are `given`."""
        plan, periods = self.times, self.times.periods
        pairs = [np.arange(*plan.first[time : time + 2]) for time in times]
        pairs = [own if given is None else own[given[plan.rows[own]]] for own in pairs]
        time = np.repeat(times, list(map(len, pairs)))
        rows, windows = (array[np.concatenate(pairs)] for array in (plan.rows, plan.window))
        with silenced():
            step = self.plan(rows, time)
            prediction = self._predict(step, time, windows, self.kinds[1][rows])
        step.observation_pass.tuner = self.tuner
        middles = (periods.start + periods.end)[times] / 2 - plan.clock.measure(plan.stamps[:1])
        ends = itertools.pairwise(itertools.accumulate(map(len, pairs), initial=0))
        cases = []
        for number, middle, part in zip(
            times.tolist(), middles, itertools.starmap(slice, ends), strict=True
        ):
            own, state = step.take(part), self.priors.at(number)
            seen = Prediction(prediction.values[part], prediction.status[part])
            if not self.priors.has_windows and windows[part].any():
                seen = _as_one_of_several(seen, own, plan.windows[windows[part]])
            streams = replace(step.whole.streams, cycle=number, sweep=draw)
            request = step.whole._replace(streams=streams)
            cases.append(
                Case(number, state, state, own, request, seen, rows[part], windows[part], middle)
            )
        return cases

    def _predict(
        self, step: Step, time: np.ndarray, windows: np.ndarray, kind: np.ndarray
    ) -> Prediction:
        """Predict the observations, with one call for each stretch of them that shares a prior."""
        factor, priors = step.whole.inflation.before, self.priors
        windows = windows if priors.has_windows else np.zeros_like(windows)
        season = priors.season[time]
        starts = np.flatnonzero(np.diff(season, prepend=-1) | np.diff(windows, prepend=-1))
        values = np.empty((len(time), len(step.predictor.network.members)))
        status = np.empty(len(time), np.int8)
        for first, stop in itertools.pairwise([*starts, len(time)]):
            state, part = priors.at(time[first], windows[first]), slice(first, stop)
            predictor, which = step.predictor.take(part), np.arange(stop - first)
            # An operator may read the time, and a direction is predicted near the observed one.
            is_interpolated = not predictor.calls and predictor.supplied is None
            if is_interpolated and predictor.network.bearings is None:
                which = pd.factorize(kind[part])[0]
                predictor = predictor.without_calls(np.unique(which, return_index=True)[1])
            with naming_gaps(state.dataset, state.geometry.member):
                found = InMemory(state).predict(Prior({}), predictor, factor)
            inflated = inflate(found.values, found.values.mean(axis=1, keepdims=True), found.factor)
            values[part], status[part] = inflated[which], found.status[which]
        return Prediction(values, status)

    def posteriors(self, cases: list[Case]) -> Iterator[Posterior]:
        """Analyse some cases, in any order, and tell of the outliers among them."""
        outliers = 0
        for group in self._sharing_a_gain(cases):
            first = group[0].case
            solution = first.solved()
            members = first.updated(solution)
            outliers += _count_outliers(solution)
            outliers += sum(one.outliers for one in group[1:])
            yield Posterior(first, members, {})
            for case, shift in _shifts(solution, group):
                yield Posterior(case, members, shift)
        if outliers:
            first_time, last_time = self.times.stamps[[cases[0].time, cases[-1].time]]
            tell_left_out(
                f"{outliers} observations from {first_time} to {last_time} were left out as "
                "outliers."
            )

    def _sharing_a_gain(self, cases: list[Case]) -> list[list[_Weighed]]:
        """The cases in groups that share their gain. Most groups of a changing network are one."""
        if not (len(cases) >= _WORTH_SHARING and shares_gains(self.settings, cases[0].step)):
            return [[_Weighed(case)] for case in cases]
        groups: dict[Hashable, list[_Weighed]] = {}
        for case in cases:
            solution = case.solved(weigh_only=True)
            if (whitened := solution.whitened) is None:
                groups[case.time] = [_Weighed(case)]
                continue
            # A table may list the same sites in another order at each time.
            order, footprints = (
                np.argsort(whitened.predicted[:, 0], kind="stable"),
                solution.footprints,
            )
            places = None if footprints is None else footprints.description[order].tobytes()
            outliers = _count_outliers(solution)
            key = id(case.target), whitened.predicted[order].tobytes(), places
            groups.setdefault(key, []).append(_Weighed(case, whitened.innovation, order, outliers))
        few = [[one] for group in groups.values() if len(group) < _WORTH_SHARING for one in group]
        return few + [group for group in groups.values() if len(group) >= _WORTH_SHARING]


def _count_outliers(solution: Solution) -> int:
    return int(np.count_nonzero(solution.screened.status == Status.OUTLIER))


def shares_gains(settings: Settings, step: Step) -> bool:
    """Whether analyses of one prior and one network differ only in their mean, and linearly."""
    noisy = any(isinstance(after, AdditiveInflation) for after in settings.inflation.steps)
    traits = settings.algorithm.traits
    return (
        not (noisy or traits.is_random or settings.method.rotate or traits.is_serial)
        and not settings.skip_gaps
        and gain.why_not_linear(settings) is None
        and gain.products_per_pass(step) > 1
        and all(map(gain.is_linear, step.updaters))
    )


def _shifts(solution: Solution, group: list[_Weighed]) -> Iterator[tuple[Case, Arrays]]:
    """How far the mean of each further case lies from that of the first, whose is `solution`."""
    if len(group) == 1:
        return
    first, cases = group[0].case, [one.case for one in group[1:]]
    innovations = np.column_stack([one.innovation[one.order] for one in group])
    differences = (innovations[:, 1:] - innovations[:, :1])[np.argsort(group[0].order)]
    geometry, is_global = first.target.geometry, first.step.observation_pass.needs_transform

    def moved_by(columns: np.ndarray) -> Arrays:
        return first.updated(gain.for_innovations(solution, columns, is_global))

    before = {name: geometry.variables[name].values for name in first.step.updated}
    before = moved_by(0 * differences[:, :1]) if gain.inflates(solution) else before
    width = gain.products_per_pass(first.step)
    for start in range(0, len(cases), width):
        after = moved_by(differences[:, start : start + width])
        for member, case in enumerate(cases[start : start + width]):
            shift = {}
            for name in first.step.updated:
                axis = geometry.variables[name].dims.index(geometry.member)
                shift[name] = after[name].take([member], axis) - before[name].take([member], axis)
            yield case, shift


def share_within(windows: np.ndarray) -> np.ndarray:
    """The share of each window (any, 2) that lies within its period."""
    return np.diff(windows.clip(0, 1))[:, 0] / np.diff(windows)[:, 0]


def _as_one_of_several(prediction: Prediction, step: Step, windows: np.ndarray) -> Prediction:
    """Predict means over several periods from a static prior, and widen their errors in `step`.

    The other periods are independent draws from the same prior. So only this period's share of
    the anomalies is predicted, and the variance of the rest adds to the observation's error.
    Observations that vary together share that rest, so each gets it times the sum of its squared
    correlations with them all. That is exact for those that are independent, or alike.
    """
    share, spans = share_within(windows), np.diff(windows)[:, 0]
    rows = np.flatnonzero((share < 1) & (spans > 1 / 1.5) & (prediction.status == Status.USED))
    values, share, rest = prediction.values.copy(), share[rows], (spans * (1 - share))[rows]
    mean, members = values[rows].mean(axis=1, keepdims=True), values.shape[1]
    anomalies = values[rows] - mean
    values[rows] = mean + share[:, None] * anomalies
    norms = np.linalg.norm(anomalies, axis=1)
    unit = anomalies / np.maximum(norms, 1e-300)[:, None]
    by_chance = (len(rows) - 1) / max(members - 1, 1)
    crowd = np.maximum(np.vecdot(unit @ (unit.T @ unit), unit) - by_chance, 1)
    variance = crowd * norms**2 / max(members - 1, 1) * rest * rest.clip(0, 1) / spans[rows] ** 2
    screen = step.observation_pass.screen
    screen.error_std = screen.error_std.copy()
    screen.error_std[rows] = np.hypot(screen.error_std[rows], variance**0.5)
    return prediction._replace(values=values)
