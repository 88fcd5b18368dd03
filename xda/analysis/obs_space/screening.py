"""The last checks on observations, which need the ensemble's predictions."""

from dataclasses import dataclass

import numpy as np

from xda import kernels
from xda.analysis.screened import Screened
from xda.observing.network import Prediction
from xda.observing.status import Status, flag


@dataclass(eq=False)
class Screen:
    """The observed values, and the test for outliers."""

    value: np.ndarray
    error_std: np.ndarray
    outliers: float | None

    def take(self, rows: slice) -> "Screen":
        """For some of the rows."""
        return Screen(self.value[rows], self.error_std[rows], self.outliers)

    def __call__(self, prediction: Prediction, judged: bool = False) -> Screened:
        """If the rows have been `judged` before, that verdict stands."""
        values, status, factor = prediction
        mean, anomalies = kernels.interpolation.sampling.centre_rows(values, factor)
        return Screened(mean, anomalies, status) if judged else self.judge(mean, anomalies, status)

    def judge(self, mean: np.ndarray, anomalies: np.ndarray, status: np.ndarray) -> Screened:
        """Flag the outliers among predictions that are already inflated."""
        if self.outliers is not None:
            status = status.copy()
            variance = np.einsum("om,om->o", anomalies, anomalies) / max(anomalies.shape[1] - 1, 1)
            limit = self.outliers * np.sqrt(variance + self.error_std**2)
            flag(status, abs(self.value - mean) > limit, Status.OUTLIER)
        return Screened(mean, anomalies, status)
