"""Running all members of an iteration, and replacing those that fail."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.calibrating.forward import ForwardFunction, MemberRun, Outcome, Stoppable, takes_rng
from xda.calibrating.problem import Problem, with_values
from xda.calibrating.workers import Workers
from xda.cycling.carried.redraws import SHARE, Redraw, mixed
from xda.forecasting.failures import Incident, ModelFailure, Replace
from xda.grids.state import as_given
from xda.messages import by_front_end, listing

#: A member is redrawn at most so often in one iteration.
_MOST_REDRAWS = 5


class Evaluation(NamedTuple):
    """The members that ran in the end, their predictions (obs, members), and every failure."""

    ensemble: xr.Dataset
    values: np.ndarray
    incidents: list[Incident]


class Evaluator:
    """Runs the forward model for each member of an ensemble."""

    def __init__(
        self,
        problem: Problem,
        forward: ForwardFunction | Stoppable,
        failures: Replace | None,
        workers: Workers,
    ) -> None:
        if failures is not None and failures.ranges:
            raise ValueError(
                "The ranges of xda.Replace are for a model's state, which a calibration does not "
                "see. Have the forward function raise an error when its result is not credible."
            )
        self._problem, self._workers = problem, workers
        streams = problem.settings.streams if takes_rng(forward) else None
        self._run = MemberRun(forward, problem.table, problem.labels, failures, streams)
        self._allowed = 0 if failures is None else failures._allowed(len(problem.labels))

    def __call__(
        self,
        ensemble: xr.Dataset,
        iteration: int,
        needed: np.ndarray | None,
        done: Callable[[int], object],
    ) -> Evaluation:
        """Run an iteration, in which each member must predict the observations that are `needed`.

        For the prior that is None, and stands for all that any member predicts.
        """
        problem, waiting = self._problem, list(range(len(self._problem.labels)))
        values = np.full((problem.table.count, len(waiting)), np.nan)
        self._run, incidents = replace(self._run, iteration=iteration), list[Incident]()
        for attempt in range(_MOST_REDRAWS + 1):
            for number, (found, incident) in self._outcomes(ensemble, waiting, done).items():
                values[:, number] = np.nan if found is None else found
                incidents += [incident] if incident else []
            if needed is None:
                needed = problem.table.present & ~np.isnan(values).all(axis=1)
            incidents += self._with_gaps(values, needed, waiting)
            waiting = [n for n in waiting if self._is_lost(values[:, n], needed)]
            if not waiting:
                break
            self._require_few(incidents, attempt == _MOST_REDRAWS)
            ensemble, done = self._redrawn(ensemble, waiting, attempt), lambda _: None
        return Evaluation(ensemble, values, incidents)

    def _is_lost(self, values: np.ndarray, needed: np.ndarray) -> bool:
        has_gaps = not self._problem.settings.skip_gaps and np.isnan(values[needed]).any()
        return bool(has_gaps or np.isnan(values).all())

    def _outcomes(
        self, ensemble: xr.Dataset, numbers: Sequence[int], done: Callable[[int], object]
    ) -> dict[int, Outcome]:
        """Run some members. Until one has worked they run singly, so a mistake costs one run."""
        problem, waiting, outcomes = self._problem, list(numbers), dict[int, Outcome]()
        if problem.member not in ensemble.coords:
            ensemble = ensemble.assign_coords({problem.member: problem.labels})
        given = as_given(ensemble, problem.state.is_array, problem.state.anonymous)
        while waiting and (spare := self._allowed - (lost := _count_lost(outcomes))) >= 0:
            some, waiting = (waiting, []) if self._run.proven else (waiting[:1], waiting[1:])
            members = {number: given.isel({problem.member: number}) for number in some}
            outcomes |= self._workers.run(self._run, members, spare, done)
            if _count_lost(outcomes) == lost:
                self._run = replace(self._run, proven=True)
        return outcomes

    def _with_gaps(
        self, values: np.ndarray, needed: np.ndarray, numbers: Sequence[int]
    ) -> list[Incident]:
        """The failures of members that ran, but lack some of the predictions."""
        found, problem = [], self._problem
        for number in numbers:
            if self._is_lost(own := values[:, number], needed) and not np.isnan(own).all():
                rows = problem.table.ids[needed & np.isnan(own)].tolist()
                reason = (
                    f"Member {problem.labels[number]} predicts NaN for the observations "
                    f"{listing(rows, 5)}, which other members can predict."
                )
                found.append(Incident(number, 1, True, reason))
        return found

    def _require_few(self, incidents: list[Incident], is_last: bool) -> None:
        lost, labels = [one for one in incidents if one.lost], self._problem.labels
        if self._run.failures is None:
            python = "Give failures='replace' to redraw such members from the others."
            command = 'Give failures = "replace" to redraw such members from the others.'
            raise ModelFailure(f"{lost[0].reason} {by_front_end(python=python, command=command)}")
        members = sorted({one.member for one in lost})
        if is_last or len(members) > self._allowed:
            limit = by_front_end(python="the limit of xda.Replace", command="failures.limit")
            cause = (
                f"a member still failed after {_MOST_REDRAWS} redraws. Mend the cause"
                if is_last
                else f"only {self._allowed} of {len(labels)} may be redrawn. Mend the cause, "
                f"narrow the prior, or raise {limit}"
            )
            raise ModelFailure(
                f"Too many members failed in iteration {self._run.iteration}: "
                f"{listing(labels[members].tolist(), 8)}, and {cause}. {lost[0].reason}"
            )

    def _redrawn(self, ensemble: xr.Dataset, lost: list[int], attempt: int) -> xr.Dataset:
        """The ensemble with new members in the place of the `lost`, each mixed from two others."""
        problem = self._problem
        streams = replace(problem.settings.streams, cycle=attempt, sweep=self._run.iteration)
        others = [number for number in range(len(problem.labels)) if number not in lost]
        redraws = [
            Redraw(n, *streams.generator("redraw", n).choice(others, 2, replace=False).tolist())
            for n in lost
        ]
        new = {}
        for name in problem.evolving:
            variable = ensemble.variables[name]
            # Whole numbers cannot be mixed, nor can values that only one of the two may have.
            share = SHARE * (variable.dtype.kind == "f" and not problem.settings.skip_gaps)
            new[name] = mixed(variable.data, variable.dims.index(problem.member), redraws, share)
        return with_values(ensemble, new)


def _count_lost(outcomes: dict[int, Outcome]) -> int:
    return sum(values is None for values, _ in outcomes.values())
