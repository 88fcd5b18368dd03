"""Checking a whole table against the prior once, so that no later chunk has anything to report."""

import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.obs_space.misfits import far_fields
from xda.analysis.screened import Tally
from xda.analysis.step import Step
from xda.execution.memory import InMemory
from xda.grids.values import naming_gaps
from xda.messages import keyword, once_each, silenced, tell_left_out, warn
from xda.observing.status import Status, count_reasons
from xda.observing.table import Table
from xda.reconstructing.analyses import Analyses

#: So many observations are located at once.
_BATCH = 50_000


def check_table(analyses: Analyses, *, values: bool, planned: bool = False) -> Step:
    """Refuse what an analysis would, and give its warnings for all times together.

    What depends on the prior's `values` is checked only if those may be read. If the table has
    been `planned` before, the warnings of that are not repeated. Returns one of the planned steps.
    """
    table, times = analyses.table, analyses.times
    time = np.zeros(table.count, np.int32)
    time[times.rows] = np.repeat(np.arange(len(times), dtype=np.int32), np.diff(times.first))
    whole = np.ones(table.count, bool)
    whole[times.rows] = (times.window == 0) | (not analyses.priors.has_windows)
    _require_independent(analyses.settings.error_covariance, time, table)
    rows, kind = analyses.kinds
    counts, tallies = np.bincount(kind), []
    with once_each():
        for first in range(0, len(rows), _BATCH):
            part = slice(first, first + _BATCH)
            with silenced(planned):
                step = analyses.plan(rows[part], time[rows[part]])
            if values:
                own = rows[part]
                tallies.append(_tally(analyses, step, time[own], whole[own], counts[part]))
    if values:
        _report(Tally.join(tallies))
    return step


def _require_independent(matrix: np.ndarray | None, time: np.ndarray, table: Table) -> None:
    if matrix is None:
        return
    if matrix.shape != (table.count,) * 2:
        raise ValueError(
            f"error_covariance has the shape {matrix.shape}. Give it for all {table.count} "
            "observations of all times, or use xda.CorrelatedErrors."
        )
    present = np.outer(table.present, table.present)
    if (present & (np.nan_to_num(matrix) != 0) & (time[:, None] != time)).any():
        raise ValueError(
            "error_covariance links observations of different times, and each time is analysed "
            "by itself. Set those entries to zero."
        )


def _tally(
    analyses: Analyses, step: Step, time: np.ndarray, whole: np.ndarray, counts: np.ndarray
) -> Tally:
    """Count the statuses of observations that each stand for so many, and warn of far fields.

    Each is of a `time`, and may be of its `whole` period.
    """
    screen, priors = step.observation_pass.screen, analyses.priors
    busiest = int(np.bincount(time).argmax())
    state = priors.at(busiest)
    with naming_gaps(state.dataset, state.geometry.member):
        prediction = InMemory(state).predict(Prior({}), step.predictor, 1.0)
    status, spread = prediction.status, prediction.values.std(axis=1)
    if step.extra_members is not None:
        return Tally(np.bincount(status, counts, len(Status)).astype(int), 0)
    # Only observations of that prior's season tell whether their units are wrong.
    alike = (priors.season[time] == priors.season[busiest]) & whole
    mean, expected = prediction.values.mean(axis=1), np.hypot(spread, screen.error_std)
    judged = np.where(alike, status, Status.MISSING)
    for text in far_fields(screen.fields, screen.value, mean, expected, judged):
        warn(text)
    flat = counts[(status == Status.USED) & (spread == 0)].sum()
    return Tally(np.bincount(status, counts, len(Status)).astype(int), int(flat))


def _report(tally: Tally) -> None:
    used, total = tally.counts[Status.USED], tally.counts.sum()
    if used < total:
        tell_left_out(
            f"{total - used} of {total} observations were left out: {count_reasons(tally.counts)}."
            + " Every time of the product is its prior." * (not used),
            doubtful=not used,
        )
    if tally.flat:
        warn(
            f"{tally.flat} observations lie where the ensemble has no spread, and have no effect. "
            f"If that is land stored as numbers, mark it with {keyword('mask')}."
        )
