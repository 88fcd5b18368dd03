"""The last checks on observations, which need the ensemble's predictions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xda import kernels
from xda.messages import warn
from xda.observing.network import Prediction
from xda.observing.status import Status, count_reasons, flag


class Screened(NamedTuple):
    """The inflated predictions as `mean` (obs,) and `anomalies` (obs, N), and their `status`."""

    mean: np.ndarray
    anomalies: np.ndarray
    status: np.ndarray

    def report(self) -> None:
        """Warn, once, of what an analysis leaves out or cannot use."""
        used, total = self.status == Status.USED, len(self.status)
        notes = []
        if total == 0:
            notes.append("There are no observations.")
        elif not used.all():
            notes.append(
                f"{total - used.sum()} of {total} observations were left out: "
                f"{count_reasons(np.bincount(self.status, minlength=len(Status)))}. "
                "prior.da.innovations(obs) tells which."
            )
        if not used.any():
            notes.append("The prior comes back unchanged.")
        if flat := (used & ~self.anomalies.any(axis=1)).sum():
            notes.append(
                f"{flat} observations lie where the ensemble has no spread, and have no effect. "
                "If that is land stored as numbers, mark it with mask=."
            )
        if notes:
            warn(" ".join(notes))


@dataclass(eq=False)
class Screen:
    """The observed values, and the test for outliers.

    Attributes
    ----------
    factor
        Inflation that the predictions have not had yet.
    """

    value: np.ndarray
    error_std: np.ndarray
    factor: float
    outliers: float | None

    def take(self, rows: slice) -> "Screen":
        """For some of the rows."""
        return Screen(self.value[rows], self.error_std[rows], self.factor, self.outliers)

    def __call__(self, prediction: Prediction) -> Screened:
        return self.judge(
            *kernels.interpolation.sampling.centre_rows(prediction.values, self.factor),
            prediction.status,
        )

    def judge(self, mean: np.ndarray, anomalies: np.ndarray, status: np.ndarray) -> Screened:
        """Flag the outliers among predictions that are already inflated."""
        if self.outliers is not None:
            status = status.copy()
            variance = np.einsum("om,om->o", anomalies, anomalies) / max(anomalies.shape[1] - 1, 1)
            limit = self.outliers * np.sqrt(variance + self.error_std**2)
            flag(status, abs(self.value - mean) > limit, Status.OUTLIER)
        return Screened(mean, anomalies, status)


def errors_from_covariance(covariance: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Check a full error covariance, and return the standard deviations on its diagonal."""
    require_square(covariance, len(present))
    part = covariance[np.ix_(present, present)]
    try:
        if not np.isfinite(part).all():
            raise np.linalg.LinAlgError
        np.linalg.cholesky(part)
        std = np.sqrt(np.diag(part))
        if (abs(part - part.T) > 1e-6 * np.outer(std, std)).any():
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise ValueError(
            "error_covariance is not a finite, symmetric, positive definite matrix. If it is "
            "only just singular, add a little to its diagonal."
        ) from None
    return np.sqrt(np.where(present, np.diag(covariance), np.nan))


def correlation_root(covariance: np.ndarray) -> np.ndarray:
    """Cholesky's factor of the correlations alone, since error_std is in the state's units."""
    return np.linalg.cholesky(covariance) / np.sqrt(np.diag(covariance))[:, None]  # type: ignore[no-any-return]


def require_square(covariance: np.ndarray, count: int) -> None:
    """Refuse an error covariance that is not over `count` observations."""
    if covariance.shape != (count, count):
        raise ValueError(
            f"error_covariance has the shape {covariance.shape}, but there are {count} "
            f"observations. Give a {count} × {count} matrix over the whole table, in its order."
        )
