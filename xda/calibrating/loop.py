"""The loop of a calibration: run the members, record them, and update them."""

import contextlib
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from xda.analysis.keywords import KEYWORDS
from xda.analysis.settings import Settings
from xda.archive.format import ITERATION
from xda.calibrating import doubts
from xda.calibrating.evaluate import Evaluator
from xda.calibrating.forward import ForwardFunction, Stoppable
from xda.calibrating.history import History, StoredHistory, entries_of
from xda.calibrating.problem import Problem
from xda.calibrating.schemes import Iterate, Iterations, Update, parse_scheme
from xda.calibrating.workers import Workers
from xda.cycling.options import RunOptions
from xda.cycling.output.fingerprint import describe
from xda.grids.state import Labelled
from xda.history import history_line
from xda.kernels.random import Streams
from xda.keywords import require_known
from xda.messages import keyword, once_each
from xda.observing.status import Status
from xda.progress import progress_bar

_OF_A_RUN = ("store", "storage_options", "mode", "resume", "progress", "failures")
#: The keywords of an analysis that a calibration has no use for, and why.
REFUSED = {
    "operator": "the forward model gives the predictions",
    "predicted": "the forward model gives the predictions",
    "static": "the forward model never runs the static members",
}


@dataclass(frozen=True)
class Options:
    """The parsed keywords of `.enkf.calibrate`, which explains them."""

    smoother: str
    iterations: Iterations
    scheduler: object
    workers: int | None
    run: RunOptions
    settings: Settings

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> Self:
        """Check the keywords, and bring each to one form."""
        own = {"smoother": "es-mda", "iterations": 4, "scheduler": None, "workers": None}
        for name in (name for name in REFUSED if keywords.get(name) is not None):
            raise ValueError(
                f"{keyword(name)} has no use in a calibration: {REFUSED[name]}. Leave it out."
            )
        require_known(keywords, [*own, *_OF_A_RUN, *KEYWORDS])
        if isinstance(method := keywords.get("method"), str) and method.lower() in (
            "es-mda",
            "ies",
        ):
            raise ValueError(
                f"{keyword('method')} is each analysis's. Give {keyword('smoother', method)}."
            )
        settings = Settings.parse(**{key: keywords[key] for key in KEYWORDS if key in keywords})
        if settings.inflation.growth:
            raise ValueError("ForecastInflation acts during forecasts, and a calibration has none.")
        run = RunOptions.parse(**{key: keywords[key] for key in _OF_A_RUN if key in keywords})
        chosen: list[Any] = [keywords.get(key, usual) for key, usual in own.items()]
        return cls(chosen[0], chosen[1], chosen[2], chosen[3], run, settings)


class Calibration:
    """A calibration that is checked and ready to run. Until `stack` closes, it holds its store."""

    def __init__(
        self,
        prior: Labelled,
        forward: ForwardFunction | Stoppable,
        obs: xr.Dataset,
        options: Options,
        stack: contextlib.ExitStack,
    ) -> None:
        """Refuse all that can be found wrong without a run of the model. Nothing is written."""
        stack.enter_context(once_each())
        settings, self._progress = options.settings, options.run.progress
        self.scheme = parse_scheme(options.smoother, options.iterations, settings)
        workers = stack.enter_context(
            contextlib.closing(Workers(options.scheduler, options.workers))
        )
        self.history = (History if options.run.store is None else StoredHistory)(options.run)
        stack.callback(self.history.close)
        if not settings.seeded and "rng" in self.history.stored:
            settings = replace(settings, streams=Streams(int(self.history.stored["rng"])))
        self.problem = problem = Problem(_without_iteration(prior), obs, settings)
        self._evaluate = Evaluator(problem, forward, options.run.failures, workers)
        doubts.check_prior(problem)
        own = {"smoother": options.smoother, "iterations": options.iterations}
        told = {"forward": forward, **own, **settings.summary(options.run.failures is not None)}
        line = history_line("enkf.calibrate", told | {"failures": options.run.failures})
        self.history.begin(problem, self.scheme.most, _fingerprint(problem, own), line)

    def run(self, tell: Callable[[Iterate], object] = lambda _: None) -> xr.DataTree:
        """Go through the iterations. `tell` gets each one once it is recorded."""
        problem, history, update = self.problem, self.history, None
        for number in itertools.count():
            if number >= history.done:
                label, runs = f"Iteration {number}", len(problem.labels)
                with progress_bar(label, runs, "run", self._progress) as advance:
                    self._run_iteration(number, update, advance)
            tell(last := self._recorded(number))
            if problem.first.is_empty or not (update := self.scheme.after(problem, last)):
                break
        fit = history.result()
        doubts.warn_of_result(problem, history.iteration(0)[0], last, fit)
        return fit

    def _run_iteration(
        self, number: int, update: Update | None, done: Callable[[int], object]
    ) -> None:
        """Make the members of a new iteration, run them, and record both."""
        problem, needed, ensemble = self.problem, None, self.problem.state.dataset
        if update is not None:
            needed = problem.first.screened.status == Status.USED
            ensemble = problem.apply(update.base, update.solution, update.reference)
        found = self._evaluate(self.history.held(ensemble), number, needed, done)
        if update is None:
            problem.judge(found.ensemble, found.values)
        misfit, weight = (
            problem.misfit(problem.prediction(found.values)),
            update.weight if update else 0.0,
        )
        self.history.add(entries_of(problem, number, found, misfit, weight))

    def _recorded(self, number: int) -> Iterate:
        """An iteration as it was recorded, so that a resumed calibration goes on from the same."""
        problem, (ensemble, values) = self.problem, self.history.iteration(number)
        if number == 0:
            problem.judge(ensemble, values)
            doubts.warn_if_out_of_reach(problem, problem.prediction(values))
        prediction = problem.prediction(values)
        return Iterate(number, ensemble, prediction, problem.misfit(prediction))


def calibrate(
    prior: Labelled, forward: ForwardFunction, obs: xr.Dataset, keywords: Mapping[str, Any]
) -> xr.DataTree:
    """Fit the parameters to the observations, as `.enkf.calibrate` describes."""
    with contextlib.ExitStack() as stack:
        return Calibration(prior, forward, obs, Options.parse(keywords), stack).run()


def _without_iteration(prior: Labelled) -> Labelled:
    """The prior without the label that it has if it was selected from an earlier calibration."""
    if taken := [dim for dim in (ITERATION, "obs") if dim in prior.dims and _uses(prior, dim)]:
        raise ValueError(
            f"The parameters have the dimension {taken[0]!r}, which the result needs. Rename it "
            "or, to go on from an earlier calibration, select with .isel(iteration=-1)."
        )
    return prior.drop_vars([ITERATION, "obs"], errors="ignore")


def _uses(prior: Labelled, dim: str) -> bool:
    arrays = prior.data_vars.values() if isinstance(prior, xr.Dataset) else [prior]
    return any(dim in array.dims for array in arrays)


def _fingerprint(problem: Problem, own: Mapping[str, object]) -> dict[str, str]:
    """What a resumed calibration must share. The forward model cannot be compared, and is not."""
    data, table = problem.state.dataset, problem.table
    values = {
        **own,
        **problem.settings.for_resuming(),
        "the error matrix": problem.settings.error_covariance,
    }
    # Two members tell another draw, and spare reading a large ensemble.
    ends = data.isel({problem.member: [0, -1]}) if problem.state.is_lazy else data
    values["the prior"] = {
        name: [describe(xr.DataArray(variable.values.ravel())), str(dict(data[name].sizes))]
        for name, variable in ends.variables.items()
    }
    values["the observations"] = {name: table.column(name) for name in table.columns}
    return {key: describe(value) for key, value in values.items()}
