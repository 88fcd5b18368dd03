"""Updates that work out their increments anew at each time, from the ensemble as it is then."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.screened import Screened
from xda.analysis.step import Step
from xda.analysis.update import edits
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.gradual.windows import GradualUpdate, Window
from xda.forecasting.frame import Arrays
from xda.observing.network import Prediction
from xda.observing.status import Status, flag


class Shares(NamedTuple):
    """What the rows of some consecutive `windows` get at one time.

    Attributes
    ----------
    each
        The share of each row, or one for all.
    total
        The sum of the windows' mean shares.
    """

    windows: list[Window]
    each: np.ndarray | float
    total: float


class Forcing(GradualUpdate):
    """Each observation acts around its own time. What it predicted there is recorded.

    Where they are needed, the earliest open window sums up the increments until it ends.
    """

    def analysed(
        self, step: Step, prior: Prior, shares: Shares, outliers: np.ndarray | None
    ) -> Arrays:
        """The members after the partial analysis at one time."""
        raise NotImplementedError

    def begin(self, window: Window, cycle: Cycle) -> None:
        ticks = self.run.schedule.ticks[window.rows.start : window.rows.stop]
        centres, which = np.unique(ticks, return_inverse=True)
        window.extras |= {
            "shares": window.span.shares(window.all_nodes, centres, self.options.shape),
            "which": which,
            "nearest": abs(np.subtract.outer(window.all_nodes, centres)).argmin(axis=0)[which],
            "predicted": np.zeros((len(ticks), len(self.run.backend.frame.members))),
            "status": np.zeros(len(ticks), np.int8),
            # Whether each is an outlier, or −1 until it first acts.
            "outlier": np.full(len(ticks), -1, np.int8),
        }

    def step(self, rows: range) -> Step:
        """The analysis of some rows. It carries along only the held variables that they see."""
        if rows.start < 0:
            raise ValueError(
                "The stored run has windows that are still open, and needs their observations. "
                "Give the whole table, and not only the new rows."
            )
        self.run.cover(rows)
        return self.run.batch.step(rows, self.run.batch.updated_or_seen)

    def _shares(self, nodes: dict[Window, int]) -> Shares:
        if len(nodes) == 1:
            ((window, node),) = nodes.items()
            if window.extras["shares"].shape[1] == 1:
                share = window.extras["shares"].item(node)
                return Shares([window], share, share)
        places = [self.open.index(window) for window in nodes]
        windows = self.open[places[0] : places[-1] + 1]
        parts = [
            w.extras["shares"][nodes[w]][w.extras["which"]] if w in nodes else np.zeros(len(w.rows))
            for w in windows
        ]
        return Shares(windows, np.concatenate(parts), sum(p.mean() for p in parts if len(p)))

    def visit(self, nodes: dict[Window, int], stop: float) -> None:
        run, tick, shares = self.run, self.now.tick, self._shares(nodes)
        due = [window for window, node in nodes.items() if node in window.observed]
        if not (shares.total or due):
            return
        rows = range(shares.windows[0].rows.start, shares.windows[-1].rows.stop)
        step, sums = self.step(rows), self.open[0].increments
        before = self.arrays
        if step.held and sums:
            held = run.batch.only(step.held).updaters
            before = run.backend.edit(partial(edits.combine, 1.0), held, before, sums)
        prior = Prior(before, self.now)
        outliers = self._outliers(step, prior, shares)
        for window in due:
            chosen = window.extras["nearest"] == nodes[window]
            values, status, _ = with_outliers(
                outliers, run.backend.predict(prior, step.predictor, 1.0)
            )
            at = np.flatnonzero(chosen) + window.rows.start - rows.start
            window.extras["predicted"][chosen] = values[at]
            window.extras["status"][chosen] = status[at]
        if not shares.total or (after := self.analysed(step, prior, shares, outliers)) is before:
            return
        # Added before the model's step, the increments would set off far larger waves.
        self.move(stop)
        if stop == tick:
            self.arrays = step.restored(after, self.arrays)
        else:
            self.arrays = run.edit(edits.add, self.arrays, after, before)
        if step.held or run.bias is not None or step.whole.inflation.relaxations:
            self._sum_up(after, before, shares.total)

    def _sum_up(self, after: Arrays, before: Arrays, share: float) -> None:
        extras = self.open[0].extras
        extras["summed"] = np.array(extras.get("summed", 0.0) + share)
        run, sums = self.run, self.open[0].increments
        step, edit = run.batch.planned, run.backend.edit
        added = edit(partial(edits.combine, -1.0), step.updaters, after, before)
        if sums:
            added = edit(partial(edits.combine, 1.0), step.updaters, added, sums)
        self.open[0].increments = {name: added[name] for name in step.updated + step.held}

    def _outliers(self, step: Step, prior: Prior, shares: Shares) -> np.ndarray | None:
        """Which rows are outliers. Each is judged once, before its own increments can sway that."""
        if step.observation_pass.screen.outliers is None:
            return None
        verdicts = np.concatenate([window.extras["outlier"] for window in shares.windows])
        if (new := (verdicts < 0) & (shares.each > 0)).any():
            verdicts[new] = self._screened(step, prior).status[new] == Status.OUTLIER
            _keep_by_window("outlier", verdicts, shares.windows)
        return verdicts > 0

    def moderated(self, step: Step, prior: Prior, shares: Shares) -> np.ndarray | None:
        """The moderated errors, if any. Like outliers, each is settled when it first acts."""
        if (screen := step.observation_pass.screen).moderation is None:
            return None
        errors = np.concatenate(
            [w.extras.get("errors", np.zeros(len(w.rows))) for w in shares.windows]
        )
        if (new := (errors == 0) & (shares.each > 0)).any():
            found = screen.moderated(self._screened(step, prior)).errors
            assert found is not None
            errors[new] = found[new]
            _keep_by_window("errors", errors, shares.windows)
        return np.where(errors > 0, errors, screen.error_std)

    def _screened(self, step: Step, prior: Prior) -> Screened:
        factor = step.whole.inflation.factor
        seen = self.run.backend.predict(prior, step.predictor, factor)
        return step.observation_pass.screen(seen, False, factor)

    def end(self, window: Window) -> None:
        if len(window.rows):
            seen = Prediction(window.extras["predicted"], window.extras["status"])
            screened = self.step(window.rows).observation_pass.screen(seen, judged=True)
            cycle = Cycle(window.span.cycle, self.now, self.now, window.rows)
            self.run.recorder.observations([cycle], screened, np.full(len(window.rows), np.nan))


def _keep_by_window(key: str, values: np.ndarray, windows: list[Window]) -> None:
    """Have each window keep the `values` of its rows."""
    parts = np.split(values, np.cumsum([len(window.rows) for window in windows])[:-1])
    for window, part in zip(windows, parts, strict=True):
        window.extras[key] = part


def with_outliers(outliers: np.ndarray | None, prediction: Prediction) -> Prediction:
    """`prediction`, with the `outliers` flagged in its status."""
    if outliers is None:
        return prediction
    flag(status := prediction.status.copy(), outliers, Status.OUTLIER)
    return prediction._replace(status=status)
