"""The last checks on observations, which need the ensemble's predictions."""

from dataclasses import dataclass

import numpy as np

from xda import kernels
from xda.analysis.obs_space.misfits import Fields, far_fields
from xda.analysis.screened import Screened
from xda.messages import warn
from xda.observing.network import Prediction
from xda.observing.status import Status, flag


@dataclass(eq=False)
class Screen:
    """The observed values, and the test for outliers."""

    value: np.ndarray
    error_std: np.ndarray
    outliers: float | None
    fields: Fields

    def take(self, rows: slice) -> "Screen":
        """For some of the rows."""
        return Screen(self.value[rows], self.error_std[rows], self.outliers, self.fields.take(rows))

    def __call__(self, prediction: Prediction, judged: bool = False) -> Screened:
        """If the rows have been `judged` before, that verdict stands."""
        values, status, factor = prediction
        mean, anomalies = kernels.interpolation.sampling.centre_rows(values, factor)
        return Screened(mean, anomalies, status) if judged else self.judge(mean, anomalies, status)

    def judge(self, mean: np.ndarray, anomalies: np.ndarray, status: np.ndarray) -> Screened:
        """Flag the outliers among predictions that are already inflated."""
        if self.outliers is not None:
            status = status.copy()
            limit = self.outliers * np.sqrt(_variance(anomalies) + self.error_std**2)
            flag(status, abs(self.value - mean) > limit, Status.OUTLIER)
        return Screened(mean, anomalies, status)

    def report(self, screened: Screened) -> None:
        """Warn of what an analysis leaves out, and of fields that are far from the prior."""
        screened.report()
        mean, anomalies, status = screened
        expected = np.sqrt(_variance(anomalies) + self.error_std**2)
        for warning in far_fields(self.fields, self.value, mean, expected, status):
            warn(warning)


def _variance(anomalies: np.ndarray) -> np.ndarray:
    return np.einsum("om,om->o", anomalies, anomalies) / max(anomalies.shape[1] - 1, 1)
