"""Updates that work out their increments anew at each time, from the ensemble as it is then."""

from functools import partial

import numpy as np

from xda.analysis.backends.protocol import Prior
from xda.analysis.step import Step
from xda.analysis.update import edits
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.gradual.windows import GradualUpdate, Window
from xda.forecasting.frame import Arrays
from xda.observing.network import Prediction
from xda.observing.status import Status, flag


class Forcing(GradualUpdate):
    """Each observation acts around its own time. What it predicted there is recorded.

    Where they are needed, the earliest open window sums up the increments until it ends.
    """

    def analysed(
        self, step: Step, prior: Prior, shares: list[np.ndarray], outliers: np.ndarray | None
    ) -> Arrays:
        """The members after one portion. Each window of the step's rows has `shares` for them."""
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

    def visit(self, active: list[Window], stop: float) -> None:
        run, tick = self.run, self.now.tick
        spanned = self.open[self.open.index(active[0]) : self.open.index(active[-1]) + 1]
        rows = range(spanned[0].rows.start, spanned[-1].rows.stop)
        shares = [
            w.extras["shares"][w.nodes[tick]][w.extras["which"]]
            if w in active
            else np.zeros(len(w.rows))
            for w in spanned
        ]
        due = [(w, w.extras["nearest"] == w.nodes[tick]) for w in active]
        due = [(window, chosen) for window, chosen in due if np.count_nonzero(chosen)]
        acts = any(map(np.count_nonzero, shares))
        if not (acts or due):
            return
        step, sums = self.step(rows), self.open[0].increments
        before = self.arrays
        if step.held and sums:
            held = run.batch.only(step.held).updaters
            before = run.backend.edit(partial(edits.combine, 1.0), held, before, sums)
        prior = Prior(before, self.now)
        outliers = self._outliers(step, prior, spanned, shares)
        for window, chosen in due:
            values, status, _ = unless(outliers, run.backend.predict(prior, step.predictor, 1.0))
            at = np.flatnonzero(chosen) + window.rows.start - rows.start
            window.extras["predicted"][chosen] = values[at]
            window.extras["status"][chosen] = status[at]
        if not acts or (after := self.analysed(step, prior, shares, outliers)) is before:
            return
        # Added before the model's step, the increments would set off far larger waves.
        self.move(stop)
        if stop == tick:
            self.arrays = step.restored(after, self.arrays)
        else:
            self.arrays = run.edit(partial(edits.add, 1.0, True), self.arrays, after, before)
        if step.held or step.whole.inflation.relaxations or run.bias is not None:
            self._sum_up(after, before)

    def _sum_up(self, after: Arrays, before: Arrays) -> None:
        run, sums = self.run, self.open[0].increments
        step, edit = run.batch.planned, run.backend.edit
        added = edit(partial(edits.combine, -1.0), step.updaters, after, before)
        if sums:
            added = edit(partial(edits.combine, 1.0), step.updaters, added, sums)
        self.open[0].increments = {name: added[name] for name in step.updated + step.held}

    def _outliers(
        self, step: Step, prior: Prior, spanned: list[Window], shares: list[np.ndarray]
    ) -> np.ndarray | None:
        """Each observation is judged once, since its own portions would sway a later verdict."""
        if (screen := step.observation_pass.screen).outliers is None:
            return None
        verdicts = np.concatenate([window.extras["outlier"] for window in spanned])
        if (new := (verdicts < 0) & (np.concatenate(shares) > 0)).any():
            seen = self.run.backend.predict(prior, step.predictor, step.whole.inflation.factor)
            verdicts[new] = screen(seen).status[new] == Status.OUTLIER
            parts = np.split(verdicts, np.cumsum(list(map(len, shares)))[:-1])
            for window, part in zip(spanned, parts, strict=True):
                window.extras["outlier"] = part
        return verdicts > 0

    def end(self, window: Window) -> None:
        if len(window.rows):
            seen = Prediction(window.extras["predicted"], window.extras["status"])
            screened = self.step(window.rows).observation_pass.screen(seen, judged=True)
            cycle = Cycle(window.span.cycle, self.now, self.now, window.rows)
            self.run.recorder.observations([cycle], screened, np.full(len(window.rows), np.nan))


def unless(outliers: np.ndarray | None, prediction: Prediction) -> Prediction:
    """With those rows flagged."""
    if outliers is None:
        return prediction
    flag(status := prediction.status.copy(), outliers, Status.OUTLIER)
    return prediction._replace(status=status)
