"""The last checks on observations, which need the ensemble's predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xda import kernels
from xda.analysis.augmented import AugmentedEnsemble
from xda.analysis.obs_bias import BiasModel, Coefficients
from xda.analysis.obs_space.marginals import Marginals
from xda.analysis.obs_space.misfits import Fields, far_fields
from xda.analysis.screened import STATUSES, Screened
from xda.messages import warn
from xda.observing.network import Prediction
from xda.observing.status import Status, flag


@dataclass(eq=False)
class Screen:
    """The observed values, and what they are compared with.

    Attributes
    ----------
    outliers, moderation
        The threshold for leaving a row out, and the K-factor.
    inflates
        Whether the predictor leaves the prior inflation to it.
    """

    value: np.ndarray
    error_std: np.ndarray
    outliers: float | None
    fields: Fields
    moderation: float | None = None
    augmented: AugmentedEnsemble | None = None
    bias: BiasModel | None = None
    marginals: Marginals | None = None
    inflates: bool = False

    def take(self, rows: np.ndarray | slice) -> "Screen":
        """The screen for some of the observations."""
        return Screen(
            self.value[rows],
            self.error_std[rows],
            self.outliers,
            self.fields.take(rows),
            self.moderation,
            self.augmented,
            self.bias and self.bias.take(rows),
            self.marginals and self.marginals.take(rows),
            self.inflates,
        )

    def __call__(
        self,
        prediction: Prediction,
        judged: bool = False,
        inflation: float = 1.0,
        others: Sequence[Prediction] = (),
        known: Coefficients | None = None,
    ) -> Screened:
        """Inflate the predictions and flag outliers, unless they have been `judged` before.

        `others` are the predictions of any extra members, and `known` is the bias so far. The prior
        `inflation` counts only if the predictor `defers` it.
        """
        (values, status, factor), augmented = prediction, None
        centre_rows = kernels.interpolation.sampling.centre_rows
        if self.marginals is not None and inflation != 1:
            values = self.marginals.inflate(values, np.full(len(values), inflation))
        elif self.inflates:
            factor *= inflation
        mean, anomalies = centre_rows(values, factor)
        if self.augmented is not None:
            augmented = self.augmented.join(
                anomalies, [centre_rows(p.values, p.factor)[1] for p in others]
            )
            status = np.max([status, *(other.status for other in others)], axis=0)
        bias = None if self.bias is None else self.bias.predict(known)
        screened = Screened(mean, anomalies, status, augmented, bias)
        return screened if judged else self.judge(screened)

    def judge(self, screened: Screened) -> Screened:
        """Flag the outliers among predictions that are already inflated."""
        if self.outliers is None:
            return screened
        status = screened.status.copy()
        limit = self.outliers * self.spread(screened)
        flag(status, abs(self.value - screened.expected) > limit, Status.OUTLIER)
        return screened._replace(status=status)

    def inflated(
        self, screened: Screened, factors: np.ndarray, rows: np.ndarray | None
    ) -> Screened:
        """`screened`, with the anomalies of some `rows`, or of all, multiplied by `factors`."""
        (mean, anomalies, _, augmented, *_), each = screened, np.ones(len(screened.mean))
        each[slice(None) if rows is None else rows] = factors
        if self.marginals is not None:
            values = self.marginals.inflate(mean[:, None] + anomalies, each)
            mean, anomalies = kernels.interpolation.sampling.centre_rows(values, 1.0)
            return screened._replace(mean=mean, anomalies=anomalies)
        augmented = None if augmented is None else augmented * each[:, None]
        return screened._replace(anomalies=anomalies * each[:, None], augmented=augmented)

    def moderated(self, screened: Screened, earlier: np.ndarray | None = None) -> Screened:
        """`screened`, with each error variance r widened to √((s² + r)² + s²d² / K²) − s².

        Errors that an `earlier` part of the analysis moderated are used as they are.
        """
        if self.moderation is None:
            return screened
        if earlier is not None:
            return screened._replace(errors=earlier)
        variance, stated = screened.variance, self.error_std**2
        pull = np.sqrt(variance) * abs(self.value - screened.expected) / self.moderation
        # This is that formula, in a form that does not lose an r far below s².
        more = pull * (pull / (np.hypot(variance + stated, pull) + variance + stated))
        return screened._replace(errors=np.sqrt(stated + more))

    def spread(self, screened: Screened) -> np.ndarray:
        """The standard deviation that each innovation should have."""
        return np.sqrt(screened.variance + self.error_std**2)

    def report(self, screened: Screened, statuses: str = STATUSES) -> None:
        """Warn of what an analysis leaves out, and of fields that are far from the prior."""
        screened.tally().report(statuses)
        spread = self.spread(screened)
        for text in far_fields(self.fields, self.value, screened.expected, spread, screened.status):
            warn(text)
