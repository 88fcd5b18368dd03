"""The observations' errors: checking their covariance, and dividing by its root."""

from collections.abc import Hashable

import numpy as np

from xda import kernels
from xda.analysis.correlation import Correlation
from xda.analysis.localization.reach import find_points
from xda.analysis.obs_bias import labels_of
from xda.analysis.options.errors import CorrelatedErrors
from xda.grids.horizontal.metric import Metric
from xda.grids.state import State
from xda.kernels.ensemble.transforms import Whitened
from xda.messages import keyword, listing, suggestion
from xda.observing.table import Table


def standardise(
    anomalies: np.ndarray, mean: np.ndarray, value: np.ndarray, error_std: np.ndarray
) -> Whitened:
    """Divide anomalies and innovations by `error_std`, as if the errors were independent."""
    kernel = kernels.interpolation.sampling.standardise
    anomalies, innovation, finite = kernel(anomalies, mean, value, error_std)
    if not finite:
        raise ValueError(
            "The spread or the innovations overflow when divided by error_std, which is as "
            f"small as {error_std.min():g}. Give realistic errors."
        )
    return Whitened(anomalies, innovation, anomalies[:, :0])


def decorrelate(
    values: np.ndarray, errors: np.ndarray | Correlation | None, noise: np.ndarray | None = None
) -> np.ndarray:
    """Divide `values` (obs, any) by the root of the errors' correlations. It may overwrite them.

    Any `noise` is added to the diagonal of the correlations first.
    """
    if isinstance(errors, np.ndarray):
        from scipy.linalg import solve_triangular

        root = correlation_root(errors)
        if noise is not None:
            root = np.linalg.cholesky(root @ root.T + np.diag(noise))
        return solve_triangular(root, values, lower=True)
    if errors is not None:
        errors.whiten(values, noise)
    elif noise is not None:
        values /= np.sqrt(1 + noise)[:, None]
    return values


def plan_correlation(
    options: CorrelatedErrors, state: State, table: Table, names: list[Hashable], used: np.ndarray
) -> Correlation:
    """Sort the `used` rows of a table into blocks whose errors are correlated."""
    block, linked = np.zeros(table.count, np.int64), used & (options.fraction > 0)
    for name in (*options.columns, *["depth"] * (options.vertical is not None)):
        if name not in table.columns:
            raise ValueError(
                f"CorrelatedErrors needs the column {name!r}, but the observations have "
                f"{listing(table.columns)}.{suggestion(name, table.columns)}"
            )
    for name in options.columns:
        codes, texts = labels_of(table.column(name))
        block = np.unique(block * len(texts) + codes, return_inverse=True)[1]
        linked &= texts[codes] != ""
    metric, points, depth = Metric(()), np.zeros((table.count, 3)), np.zeros(table.count)
    if options.length is not None:
        try:
            metric, points = find_points(state, names, table)
        except ValueError as error:
            raise ValueError(
                f"The length of CorrelatedErrors is measured like a radius. {error}"
            ) from None
    if options.vertical is not None:
        depth = table.numbers("depth")
    if (odd := np.flatnonzero(linked & np.isnan(points.sum(axis=1) + depth))).size:
        raise ValueError(
            f"CorrelatedErrors measures distances, but observation {table.ids[odd[0]]} has no "
            f"position or depth ({len(odd)} such in all). Give it one, or nothing in "
            f"{keyword('within')}."
        )
    return Correlation(options, metric, np.where(linked, block, -1), points, depth)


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
