"""Scoring a reconstruction on observations that it was not given.

Each time's posterior members predict that time's observations, with the same operators and windows
as the analysis had. No product is made.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.execution.memory import InMemory
from xda.grids.state import Labelled, State, as_given
from xda.messages import once_each, silenced
from xda.obs_tools.innovations import COMPARING
from xda.obs_tools.validation import FoldTables, Validation, over_folds, require_posterior_predicts
from xda.obs_tools.withheld import compare
from xda.observing.status import Status
from xda.observing.table import Table
from xda.reconstructing.analyses import Analyses, Case, share_within
from xda.reconstructing.checks import check_table
from xda.reconstructing.job import Reconstruction, filled
from xda.threads import on_one_core


def validate(
    prior: Labelled, table: Table, folds: np.ndarray, keywords: Mapping[str, Any]
) -> Validation:
    """Reconstruct without each of the `folds`, and compare the result with that fold."""
    require_posterior_predicts(keywords)
    job = Reconstruction.parse(prior.compute(), table.dataset, **keywords)
    with once_each():
        step = check_table(job.analyses, values=False)
    length, state = job.chunk_length(step), job.analyses.priors.at(0)
    chunks = np.split(np.arange(len(job.times)), range(length, len(job.times), length))
    seeing: dict[str, Any] = {key: keywords.get(key) for key in COMPARING}
    with silenced():
        located = compare(
            as_given(state.dataset, state.is_array, state.anonymous), table.dataset, **seeing
        )
    before = _with_predictions(located, _predictions(job.analyses, chunks))

    def of_fold(given: np.ndarray, withheld: np.ndarray) -> FoldTables:
        is_given = np.isin(np.arange(table.count), given)
        analyses, draws = job.tuned(step, is_given), []
        for draw in range(job.draws or 1):
            drawn = is_given if (sites := job.drawn(draw)) is None else is_given & sites
            draws.append(_predictions(analyses, chunks, drawn, draw))
        after = _with_predictions(located, np.hstack(draws))
        used = before.assign(residual=after["innovation"])
        if job.settings.outliers is not None:
            used["status"] = used["status"].copy()
            used["status"].values[_outliers(analyses, chunks, is_given)] = "outlier"
        return before.isel(obs=withheld), after.isel(obs=withheld), used.isel(obs=given)

    return over_folds(table, folds, of_fold, keywords)


def _predictions(
    analyses: Analyses, chunks: list[np.ndarray], given: np.ndarray | None = None, draw: int = 0
) -> np.ndarray:
    """What the members predict (obs, N) after analyses of the observations `given`, or of none.

    A mean over several periods is predicted by each of them, as if their errors were independent.
    """
    count, windows = analyses.table.count, analyses.times.windows
    is_long = np.diff(windows)[:, 0] > 1.5
    from_period = is_long | (not analyses.priors.has_windows)
    total = np.zeros((count, len(analyses.priors.at(0).geometry.member_labels)))
    shares, squares, narrowed = np.zeros(count), np.zeros(count), np.zeros(count, bool)
    with on_one_core(len(chunks[0]) > 1), silenced():
        for times in chunks:
            every = {case.time: case for case in analyses.cases(times)}
            cases = every.values() if given is None else analyses.cases(times, given, draw)
            used = np.unique(np.concatenate([case.windows for case in every.values()]))
            for window in np.unique(np.where(from_period[used], 0, used)).tolist():
                served = np.where(from_period, 0, np.arange(len(windows))) == window
                own = [
                    case._replace(target=analyses.priors.at(case.time, window))
                    for case in cases
                    if served[every[case.time].windows].any()
                ]
                for time, members in _ensembles(analyses, own, analysed=given is not None):
                    for rows, number, values in _by_window(every[time], members, served):
                        share = share_within(windows[[number]])[0]
                        total[rows] += share * values
                        shares[rows], squares[rows] = shares[rows] + share, squares[rows] + share**2
                        narrowed[rows] = is_long[number]
    shares[shares == 0] = np.nan
    mean = total.mean(axis=1, keepdims=True)
    scale = np.where(narrowed, squares**0.5 / shares, 1)[:, None]
    return (mean + scale * (total - mean)) / shares[:, None]


def _ensembles(
    analyses: Analyses, cases: list[Case], analysed: bool
) -> Iterator[tuple[int, State]]:
    """The time of each case, and the members of its target before or after the analysis."""
    if not analysed:
        yield from ((case.time, case.target) for case in cases)
        return
    for posterior in analyses.posteriors(cases):
        target = posterior.case.target
        given = as_given(target.dataset, target.is_array, target.anonymous)
        yield posterior.case.time, State(filled(given, posterior.whole()))


def _by_window(
    case: Case, members: State, served: np.ndarray
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """The observations of each window that is `served`, its number, and the predictions."""
    starts = np.flatnonzero(np.diff(case.windows, prepend=-1))
    for first, stop in itertools.pairwise([*starts, len(case.rows)]):
        if served[window := case.windows[first]]:
            # Scores are in the observations' own units, whatever the analysis made of them.
            predictor = replace(case.step.predictor.take(slice(first, stop)), transforms=None)
            values = InMemory(members).predict(Prior({}), predictor, 1.0).values
            yield case.rows[first:stop], window, values


def _outliers(analyses: Analyses, chunks: list[np.ndarray], given: np.ndarray) -> np.ndarray:
    """The observations among those `given` that the analyses leave out as outliers."""
    cases = (case for times in chunks for case in analyses.cases(times, given))
    return np.concatenate(
        [one.rows[one.solved(weigh_only=True).screened.status == Status.OUTLIER] for one in cases]
    )


def _with_predictions(located: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """A table of innovations, with other predictions (obs, N) in place of its own."""
    member = next((dim for dim in located["predicted"].dims if dim != "obs"), "member")
    table, mean = located.drop_dims([member], errors="ignore"), values.mean(axis=1)
    status = np.where(located["status"].isin(["used", "land"]), "used", located["status"])
    table["predicted"] = ((member, "obs"), values.T) if values.shape[1] > 1 else ("obs", mean)
    table["innovation"] = table["value"] - mean
    table["status"] = "obs", np.where((status == "used") & np.isnan(mean), "land", status)
    return table
