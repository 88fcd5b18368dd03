"""Updates that work out their increments anew at each time, from the ensemble as it is then."""

from dataclasses import replace
from functools import partial

import numpy as np

from xda.analysis.update import edits
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.gradual.walk import Open, Walk
from xda.forecasting.frame import Arrays
from xda.observing.network import Prediction
from xda.observing.status import Status, flag


class Forcing(Walk):
    """Each observation acts around its own time. What it predicted there is recorded."""

    def analysed(self, rows: range, prediction: Prediction, shares: list[np.ndarray]) -> Arrays:
        """The ensemble after one portion. Each window that `rows` span has `shares` for its own."""
        raise NotImplementedError

    def predict(self, rows: range, shares: list[np.ndarray]) -> Prediction:
        """What the ensemble predicts now."""
        return self.steps.backend.predict(self.arrays, self.steps.predictor(rows, False), self.now)

    def quick_increments(self, rows: range, shares: list[np.ndarray]) -> Arrays | None:
        """What `analysed` would add, if there is a quicker way to it that needs no bounds."""
        return None

    def _cover(self, rows: range) -> None:
        if rows.start < 0:
            raise ValueError(
                "The stored run has windows that are still open, and needs their observations. "
                "Give the whole table, and not only the new rows."
            )
        self.steps.cover(rows)

    def begin(self, found: Open, window: Cycle) -> None:
        ticks = self.steps.schedule.ticks[found.rows.start : found.rows.stop]
        centres, which = np.unique(ticks, return_inverse=True)
        shares = found.span.shares(found.all_nodes, centres, self.update.shape)
        found.extras = {
            "shares": shares,
            "which": which,
            "nearest": abs(np.subtract.outer(found.all_nodes, centres)).argmin(axis=0)[which],
            "predicted": np.zeros((len(ticks), len(self.steps.backend.frame.members))),
            "status": np.zeros(len(ticks), np.int8),
            # Whether each is an outlier, or −1 until it first acts.
            "outlier": np.full(len(ticks), -1, np.int8),
        }

    def _without_outliers(
        self, prediction: Prediction, rows: range, spanned: list[Open], shares: list[np.ndarray]
    ) -> Prediction:
        """Each observation is judged once, since its own portions would sway a later verdict."""
        screen = self.steps.batch.predictor(rows).screen
        if screen.outliers is None:
            return prediction
        judged, status, first = screen(prediction).status, prediction.status.copy(), 0
        for found, share in zip(spanned, shares, strict=True):
            part, verdict = slice(first, first := first + len(share)), found.extras["outlier"]
            new = (verdict < 0) & (share > 0)
            verdict[new] = judged[part][new] == Status.OUTLIER
            flag(status[part], verdict > 0, Status.OUTLIER)
        return Prediction(prediction.values, status)

    def visit(self, active: list[Open], stop: float) -> None:
        tick, before = self.now.tick, self.arrays
        spanned = self.open[self.open.index(active[0]) : self.open.index(active[-1]) + 1]
        rows = range(spanned[0].rows.start, spanned[-1].rows.stop)
        shares = [
            f.extras["shares"][f.nodes[tick]][f.extras["which"]]
            if f in active
            else np.zeros(len(f.rows))
            for f in spanned
        ]
        due = [(f, f.extras["nearest"] == f.nodes[tick]) for f in active]
        due = [(found, chosen) for found, chosen in due if np.count_nonzero(chosen)]
        acts = any(map(np.count_nonzero, shares))
        if not (acts or due):
            return
        self._cover(rows)
        quick = self.quick_increments(rows, shares) if acts else None
        if due or quick is None:
            prediction = self._without_outliers(self.predict(rows, shares), rows, spanned, shares)
        for found, chosen in due:
            at = np.flatnonzero(chosen) + found.rows.start - rows.start
            found.extras["predicted"][chosen] = prediction.values[at]
            found.extras["status"][chosen] = prediction.status[at]
        # Added before the model's step, the increments would set off far larger waves.
        if quick is not None:
            self.move(stop)
            self.arrays = self.arrays | {n: self.arrays[n] + more for n, more in quick.items()}
        elif acts and (after := self.analysed(rows, prediction, shares)) is not before:
            self.move(stop)
            add = partial(edits.add, 1.0)
            self.arrays = (
                after if stop == tick else self.steps.edit(add, self.arrays, after, before)
            )

    def end(self, found: Open) -> None:
        if not len(found.rows):
            return
        self._cover(found.rows)
        screen = replace(self.steps.batch.predictor(found.rows).screen, factor=1.0, outliers=None)
        screened = screen(Prediction(found.extras["predicted"], found.extras["status"]))
        window = Cycle(found.span.cycle, self.now, self.now, found.rows)
        self.steps.recorder.observations([window], screened, np.full(len(found.rows), np.nan))
