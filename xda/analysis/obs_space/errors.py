"""The observations' errors: checking a full covariance, and dividing by its root."""

import numpy as np

from xda import kernels
from xda.analysis.obs_space.screening import Screen
from xda.analysis.screened import Screened
from xda.kernels.ensemble.transforms import Whitened


def whiten(
    screened: Screened,
    screen: Screen,
    covariance: np.ndarray | None,
    used: np.ndarray | None,
    weight: float | np.ndarray = 1.0,
) -> Whitened:
    """The rows that are `used`, or all, with their inverse error variances times `weight`."""
    mean, anomalies, value, error_std = *screened[:2], screen.value, screen.error_std
    if used is not None:
        mean, anomalies, value, error_std = (a[used] for a in (mean, anomalies, value, error_std))
        weight = weight[used] if isinstance(weight, np.ndarray) else weight
    if isinstance(weight, np.ndarray) or weight != 1:
        error_std = error_std / weight**0.5
    standardise = kernels.interpolation.sampling.standardise
    anomalies, innovation, finite = standardise(anomalies, mean, value, error_std)
    if not finite:
        raise ValueError(
            "The spread or the innovations overflow when divided by error_std, which is as "
            f"small as {error_std.min():g}. Give realistic errors."
        )
    if covariance is not None:
        from scipy.linalg import solve_triangular

        root = correlation_root(covariance if used is None else covariance[used][:, used])
        anomalies = np.ascontiguousarray(solve_triangular(root, anomalies, lower=True))
        innovation = solve_triangular(root, innovation, lower=True)
    return Whitened(anomalies, innovation, anomalies[:, :0])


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
    return np.linalg.cholesky(covariance) / np.sqrt(np.diag(covariance))[:, None]


def require_square(covariance: np.ndarray, count: int) -> None:
    """Refuse an error covariance that is not over `count` observations."""
    if covariance.shape != (count, count):
        raise ValueError(
            f"error_covariance has the shape {covariance.shape}, but there are {count} "
            f"observations. Give a {count} × {count} matrix over the whole table, in its order."
        )
