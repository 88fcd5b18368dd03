"""The mollified ensemble Kalman filter."""

from functools import partial

import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.methods.algorithm import Idle
from xda.analysis.request import AnalysisRequest
from xda.analysis.step import Step
from xda.analysis.update import edits
from xda.cycling.schemes.gradual.forcing import Forcing, Shares, with_outliers
from xda.cycling.schemes.gradual.windows import Window
from xda.forecasting.frame import Arrays
from xda.kernels.random import Streams


class MollifiedUpdate(Forcing):
    """At each node, an analysis whose error variances are divided by the node's share.

    Inflation is shared out likewise. With RTPS or RTPP, all that follows an analysis waits for
    the window's end.
    """

    def analysed(
        self, step: Step, prior: Prior, shares: Shares, outliers: np.ndarray | None
    ) -> Arrays:
        backend, (algorithm, inflation, streams) = self.run.backend, step.whole[:3]
        inflation, weight = inflation.for_share(shares.total), shares.each
        if inflation.relaxations:
            inflation = inflation._replace(steps=())
        local = step.observation_pass.footprints is not None
        if isinstance(weight, np.ndarray) and local and (inflation.steps or inflation.factor != 1):
            # A cell gets its share of the inflation also while the rows that reach it do not act.
            weight = np.maximum(weight, 1e-30)
        streams = Streams(streams.seed, self.number, self.visits)
        prediction = with_outliers(
            outliers, backend.predict(prior, step.predictor, inflation.factor)
        )
        errors = self.moderated(step, prior, shares)
        request = AnalysisRequest(algorithm, inflation, streams, weight, judged=True, errors=errors)
        after, solution = step(backend, prior, request, prediction)
        if self.lagged is not None:
            self.lagged.update(solution)
        return after

    def end(self, window: Window) -> None:
        super().end(window)
        run, whole = self.run, self.run.batch.planned.whole
        if not (whole.inflation.relaxations and window.increments):
            return
        # Windows that overlap this one have added to its increments.
        windows = [window, *self.open]
        rows = range(window.rows.start, windows[-1].rows.stop)
        run.cover(rows)
        step = run.batch.step(rows, run.batch.updated)
        unforced = run.edit(partial(edits.combine, -1.0), self.arrays, window.increments)
        prior = Prior(self.arrays, self.now, unforced)
        outliers = np.concatenate([one.extras["outlier"] for one in windows]) > 0
        seen = with_outliers(outliers, run.backend.predict(prior, step.predictor, 1.0))
        inflation = whole.inflation.for_share(float(window.extras["summed"]))._replace(spent=True)
        streams = Streams(whole.streams.seed, self.number, self.visits)
        self.arrays, _ = step(
            run.backend, prior, AnalysisRequest(Idle(), inflation, streams, judged=True), seen
        )
