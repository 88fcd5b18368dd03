"""Verification metrics for groups of cases, from weighted sums that dask can add up by blocks.

A case is one estimate x beside one true value y: a cell of a grid, or an observation. With the
error e = x − y, every metric follows from the weighted means of a few terms, such as e² and e·y.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.keywords import choose


class Cases(NamedTuple):
    """The cases of one field, as arrays that broadcast together. A NaN `error` is no case.

    Attributes
    ----------
    variance, crps
        The estimate's variance, and its CRPS. None if they are not known.
    noise
        The variance of the truth's own error: an observation's, or zero.
    anomaly
        The truth less its climatology, if the anomaly correlation is wanted.
    offered
        Which cases were offered, whether or not they can be scored.
    """

    error: xr.Variable
    truth: xr.Variable
    variance: xr.Variable | None
    noise: xr.Variable | None
    crps: xr.Variable | None
    anomaly: xr.Variable | None
    offered: xr.Variable

    def take(self, rows: np.ndarray) -> "Cases":
        """Some of the cases of a table."""
        return Cases._make(None if part is None else part[rows] for part in self)


#: The means of some terms in each group, by the terms' names.
Means = Mapping[str, Any]


def _variance(mean_square: Any, mean: Any) -> Any:
    """A variance from its moments, or NaN where it is lost in their round-off."""
    variance = mean_square - mean**2
    return np.where(variance > 1e-13 * mean_square, variance, np.nan)


def _variances(m: Means, y: str) -> tuple[Any, Any, Any]:
    """The variances of y and of x = y + e, and their covariance. y is the truth or its anomaly."""
    own, shared = _variance(m[y + y], m[y]), m["e" + y] - m["e"] * m[y]
    other = _variance(m[y + y] + 2 * m["e" + y] + m["ee"], m[y] + m["e"])
    return own, other, own + shared


def _correlation(m: Means, y: str = "y") -> Any:
    own, other, shared = _variances(m, y)
    return np.clip(shared / np.sqrt(own * other), -1, 1)


def _kge(m: Means) -> Any:
    """The Kling–Gupta efficiency, in the form of Gupta et al. (2009)."""
    own, other, _ = _variances(m, "y")
    relative_bias = m["e"] / np.where(m["y"] == 0, np.nan, m["y"])
    squares = (_correlation(m) - 1) ** 2 + (np.sqrt(other / own) - 1) ** 2 + relative_bias**2
    return 1 - np.sqrt(squares)


class Metric(NamedTuple):
    """A metric as a function of the means of some `terms`. It may be in the field's `units`."""

    title: str
    terms: str
    of_means: Callable[[Means], Any]
    has_units: bool = False


_PAIRED = "e ee y yy ey"
METRICS = {
    "rmse": Metric("RMSE", "ee", lambda m: np.sqrt(m["ee"]), True),
    "bias": Metric("bias", "e", lambda m: m["e"], True),
    "mae": Metric("MAE", "size", lambda m: m["size"], True),
    "correlation": Metric("correlation", _PAIRED, _correlation),
    "anomaly_correlation": Metric(
        "anomaly correlation", "e ee a aa ea", lambda m: _correlation(m, "a")
    ),
    "crps": Metric("CRPS", "crps", lambda m: m["crps"], True),
    "spread": Metric("spread", "variance", lambda m: np.sqrt(m["variance"]), True),
    "chi_squared": Metric("χ²", "scaled", lambda m: m["scaled"]),
    "coverage": Metric("coverage", "within", lambda m: m["within"]),
    "efficiency": Metric(
        "efficiency", "ee y yy", lambda m: 1 - m["ee"] / _variance(m["yy"], m["y"])
    ),
    "kge": Metric("KGE", _PAIRED, _kge),
}
#: Other names that metrics go by.
_ALIASES = {"acc": "anomaly_correlation", "ce": "efficiency", "nse": "efficiency"}
_ALIASES |= {"chi2": "chi_squared", "χ²": "chi_squared", "corr": "correlation"}


def metric_named(name: object) -> str:
    """The key in `METRICS` of a metric, by any of its names."""
    return _ALIASES.get(str(name).lower()) or choose("metrics", name, METRICS)


def _terms(cases: Cases, width: float) -> dict[str, Callable[[], xr.Variable]]:
    """How to work out each term that the cases allow. An interval is so many deviations wide."""
    error, truth, variance, noise, crps, anomaly, _ = cases
    terms = {"e": lambda: error, "ee": lambda: error**2, "size": lambda: abs(error)}
    terms |= {"y": lambda: truth, "yy": lambda: truth**2, "ey": lambda: error * truth}
    if anomaly is not None:
        terms |= {"a": lambda: anomaly, "aa": lambda: anomaly**2, "ea": lambda: error * anomaly}
    if crps is not None:
        terms["crps"] = lambda: crps
    if variance is not None:
        terms["variance"] = lambda: variance
    if variance is not None or noise is not None:
        expected = sum(part for part in (variance, noise) if part is not None)
        terms["scaled"] = lambda: error**2 / np.maximum(expected, 1e-300)
        terms["within"] = lambda: (error**2 <= width**2 * expected) + 0 * expected
    return terms


def possible(cases: Cases) -> list[str]:
    """The metrics that some cases have all the terms for."""
    terms = _terms(cases, 1.0).keys()
    return [name for name, metric in METRICS.items() if terms >= set(metric.terms.split())]


def by_group(
    cases: Cases,
    names: Iterable[str],
    group: xr.Variable,
    groups: int,
    *,
    weights: xr.Variable | None = None,
    interval: float = 0.9,
) -> dict[str, Any]:
    """Each metric in each of so many `groups`, with the counts ``offered`` and used, ``count``.

    `group` has each case's number, or −1 for none. A metric that the cases do not allow is NaN.
    """
    from scipy.special import ndtri

    known, able = _terms(cases, float(ndtri((1 + interval) / 2))), possible(cases)
    metrics = {name: METRICS[name] if name in able else None for name in names}
    needed = sorted({term for one in metrics.values() if one for term in one.terms.split()})
    used = cases.error.notnull()
    weight = used if weights is None else weights.where(used, 0)
    columns = [cases.offered, used, weight, *(known[term]() for term in needed)]
    offered, count, total, *sums = _sums(columns, group, groups)
    total = np.where(total > 0, total, np.nan)
    means = {term: one / total for term, one in zip(needed, sums, strict=True)}
    found = {name: one.of_means(means) if one else np.nan * total for name, one in metrics.items()}
    return found | {"count": count.astype(int), "offered": offered.astype(int)}


def _sums(columns: list[xr.Variable], group: xr.Variable, groups: int) -> Any:
    """The sums (columns, groups). The third column is a weight, for itself and all after it."""
    sizes = {dim: size for one in (*columns, group) for dim, size in one.sizes.items()} or {"": 1}
    arrays = [one.set_dims(sizes).data for one in (group, *columns)]
    if all(isinstance(array, np.ndarray) for array in arrays):
        return _sums_of_block(groups, *arrays).reshape(len(columns), groups)
    import dask.array as da

    like = next(array for array in arrays if isinstance(array, da.Array))
    arrays = [
        da.broadcast_to(da.asarray(one.set_dims(list(sizes)).data), like.shape).rechunk(like.chunks)
        for one in (group, *columns)
    ]
    axes, (column_axis, group_axis) = tuple(range(like.ndim)), (like.ndim, like.ndim + 1)
    blocks = da.blockwise(
        _sums_of_block,
        (*axes, column_axis, group_axis),
        groups,
        None,
        *(part for array in arrays for part in (array, axes)),
        new_axes={column_axis: len(columns), group_axis: groups},
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * (like.ndim + 2)),
    )
    return blocks.sum(axes)


def _sums_of_block(
    groups: int,
    group: np.ndarray,
    offered: np.ndarray,
    used: np.ndarray,
    weight: np.ndarray,
    *terms: np.ndarray,
) -> np.ndarray:
    counted = (weight > 0) & (group >= 0)
    own, weights = group[counted], weight[counted].astype(float)
    sums = [np.bincount(group[flags & (group >= 0)], minlength=groups) for flags in (offered, used)]
    sums += [np.bincount(own, weights, groups)]
    sums += [np.bincount(own, weights * term[counted], groups) for term in terms]
    return np.reshape(sums, (*[1] * group.ndim, len(sums), groups))
