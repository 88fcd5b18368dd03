"""Scores of error and spread. Cells that are NaN in every member are skipped, and no others."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np
import xarray as xr

from xda.diagnostics.matching import match_times
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import find_member_dim, require_member_dim
from xda.grids.detect.spreads import SPREAD_OF
from xda.grids.fields import align
from xda.grids.periods import bounds_name
from xda.grids.state import UNNAMED, Labelled
from xda.grids.times import Clock
from xda.grids.units import in_units_of, without_pint
from xda.messages import listing, warn

T = TypeVar("T", xr.Dataset, xr.DataArray)
#: What is scored or drawn: a state, an ensemble, a run or one of its groups.
Data = Labelled | xr.DataTree
Truth = Data | float
#: Weights of cells, or a factor on them all, for all variables or for each.
Weights = float | xr.DataArray | Mapping[Hashable, float | xr.DataArray] | None
Dims = Hashable | Iterable[Hashable] | None


def errors_of(data: Labelled, truth: Truth) -> dict[Hashable, xr.DataArray]:
    """The error of each variable: its ensemble mean less the truth."""
    member = find_member_dim(data)

    def error(array: xr.DataArray) -> xr.DataArray | None:
        if (target := truth_for(array, truth, data)) is None:
            return None
        if member in array.dims:
            array = checked(array.mean([member], skipna=False, dtype=float), array, member)
        return array.astype(float, copy=False) - target

    named = (
        truth.data_vars
        if isinstance(truth, xr.Dataset | xr.DataTree)
        else [getattr(truth, "name", None)]
    )
    return per_variable(data, error, f"the truth has {listing(named)}")


def rmse(data: T, truth: Truth, dim: Dims = None, weights: xr.DataArray | None = None) -> T:
    """See `.da.rmse`."""
    squares = {name: error**2 for name, error in errors_of(data, truth).items()}
    return average(data, squares, dim, weights, root=True)


def bias(data: T, truth: Truth, dim: Dims = None, weights: xr.DataArray | None = None) -> T:
    """See `.da.bias`."""
    return average(data, errors_of(data, truth), dim, weights, root=False)


def spread(
    data: T, dim: Dims = None, weights: xr.DataArray | None = None, beside: Truth | None = None
) -> T:
    """See `.da.spread`. With `beside`, only the cells where that truth has a value count."""
    member = find_member_dim(data) if has_spread(data) else require_member_dim(data)

    def variance(array: xr.DataArray) -> xr.DataArray | None:
        if member not in array.dims:
            std = spread_of(array, data)
            if std is None:
                return None
            return std.drop_vars([std.name], errors="ignore").astype(float) ** 2
        with np.errstate(invalid="ignore"):
            if array.chunks is None:
                return checked(array.reduce(_variance, [member]), array, member)
            return checked(array.var([member], ddof=1, skipna=False, dtype=float), array, member)

    variances = per_variable(data, variance, f"a spread needs the dimension {member!r}")
    if beside is not None:
        arrays = fields_of(data)
        for name, cells in variances.items():
            if isinstance(target := truth_for(arrays[name], beside, data), xr.DataArray):
                variances[name] = cells.where(target.notnull())
    return average(data, variances, dim, weights, root=True)


def _variance(values: np.ndarray, axis: int) -> np.ndarray:
    """The sample variance along an axis, a slab at a time so that a whole run is never copied."""
    if axis == 0 and values.ndim == 1:
        return values.var(ddof=1, dtype=float)
    values = np.moveaxis(values, axis, 1)
    result, step = np.empty(values[:, 0].shape), max(1, 2**16 * len(values) // max(values.size, 1))
    for first in range(0, len(values), step):
        anomalies = np.subtract(
            values[first : first + step], values[first : first + step, :1], dtype=float
        )
        anomalies -= anomalies.mean(axis=1, keepdims=True)
        np.einsum("im...,im...->i...", anomalies, anomalies, out=result[first : first + step])
    return result / (values.shape[1] - 1)


def spread_error_ratio(data: T, truth: Truth, dim: Dims, weights: xr.DataArray | None) -> T:
    """See `.da.spread_error_ratio`."""
    return (spread(data, dim, weights, truth) / rmse(data, truth, dim, weights)).drop_attrs()


def has_spread(data: Labelled) -> bool:
    """Whether `data` has members, or a stored spread."""
    stored = any(spread_of(array, data) is not None for array in fields_of(data).values())
    return stored or find_member_dim(data) is not None


def spread_of(array: xr.DataArray, data: Labelled) -> xr.DataArray | None:
    """The spread that is stored beside a mean, if there is one."""
    name = UNNAMED if array.name is None else str(array.name)
    others = [
        *data.coords.values(),
        *(data.data_vars.values() if isinstance(data, xr.Dataset) else ()),
    ]
    return next((other for other in others if other.attrs.get(SPREAD_OF) == name), None)


def fields_of(data: Labelled) -> dict[Hashable, xr.DataArray]:
    """The variables to score. Where some evolve or have members, those that do not are left out."""
    if isinstance(data, xr.DataArray):
        return {data.name: data}
    geometry = Geometry(data)
    arrays = {name: data[name] for name in geometry.fields or data.data_vars}
    varying = {geometry.member, geometry.time_dim}
    return {name: array for name, array in arrays.items() if varying & set(array.dims)} or arrays


def per_variable(
    data: Labelled, cells: Callable[[xr.DataArray], xr.DataArray | None], needs: str
) -> dict[Hashable, xr.DataArray]:
    """Apply `cells` to each variable, skipping those for which it gives None. Refuses if all do."""
    arrays = fields_of(data)
    found = {name: value for name, array in arrays.items() if (value := cells(array)) is not None}
    if not found:
        raise ValueError(f"There is nothing to score: the data has {listing(arrays)}, and {needs}.")
    return found


def dims_to_reduce(
    cells: dict[Hashable, xr.DataArray], dim: Dims, member: Hashable | None
) -> list[Hashable]:
    """Read the `dim` keyword: the dimensions that a score averages over."""
    known = list(dict.fromkeys(d for values in cells.values() for d in values.dims))
    chosen = known if dim is None or dim is ... else _as_list(dim)
    if unknown := [d for d in chosen if d not in known and d != member]:
        raise ValueError(f"dim names {listing(unknown)}, but the dimensions are {listing(known)}.")
    return chosen


def average(
    data: T,
    cells: dict[Hashable, xr.DataArray],
    dim: Dims,
    weights: xr.DataArray | None,
    root: bool,
) -> T:
    """Average each variable's `cells` over `dim`, and take the square root if `root`."""
    chosen, known = (dims_to_reduce(cells, d, find_member_dim(data)) for d in (dim, None))
    if weights is not None and not (
        isinstance(weights, xr.DataArray) and set(weights.dims) <= set(known)
    ):
        raise ValueError(f"weights must be a DataArray on some of the dimensions {listing(known)}.")
    scores = {}
    for name, values in cells.items():
        over = [d for d in chosen if d in values.dims]
        if weights is None:
            score = values.sum(over, min_count=1) / values.count(over).clip(1)
        else:
            aligned = align(weights, values, "weights").fillna(0)
            aligned = aligned.sum([d for d in aligned.dims if d not in values.dims])
            score = values.weighted(aligned).mean(over)
        units = (data if isinstance(data, xr.DataArray) else data[name]).attrs.get("units")
        scores[name] = (score**0.5 if root else score).rename(name).drop_attrs(deep=False)
        scores[name].attrs = {} if units is None else {"units": units}
    return scores[data.name] if isinstance(data, xr.DataArray) else xr.Dataset(scores)


def _as_list(dim: Dims) -> list[Hashable]:
    return [dim] if isinstance(dim, str) or not isinstance(dim, Iterable) else list(dim)


def checked(statistic: xr.DataArray, array: xr.DataArray, member: Hashable) -> xr.DataArray:
    """Make a statistic raise, when computed, if it is not finite where any member has a value."""

    def check(values: np.ndarray, land: np.ndarray) -> np.ndarray:
        if not (np.isfinite(values) | land).all():
            raise ValueError(
                f"{array.name or 'The ensemble'!r} is infinite, or is NaN in only some members, so "
                "a score would hide those places. Repair or drop the members that are broken."
            )
        return values

    if statistic.chunks is None and np.isfinite(statistic.values).all():
        return statistic
    land = array.isnull().all([member])
    return xr.apply_ufunc(check, statistic, land, dask="parallelized", output_dtypes=[float])


def truth_for(array: xr.DataArray, truth: Truth, data: Labelled) -> xr.DataArray | float | None:
    """The truth for one variable, at its labels and in its units, or None if there is none."""
    if not isinstance(own := _own_truth(array.name, truth, data), xr.DataArray):
        return own
    if (member := find_member_dim(own)) is not None:
        raise ValueError(f"The truth has the ensemble dimension {member!r}. Give a single state.")
    own = _at_times_of(array, without_pint(own), data, truth)
    for dim in own.dims:
        # The data is at one label of a dimension that the truth has.
        if dim in array.coords and not array[dim].ndim and dim in own.indexes:
            own = align(own, array[dim].expand_dims([dim]), "The truth").squeeze([dim])
    own = align(own, array, "The truth")
    if extra := [d for d in own.dims if d not in array.dims and own.sizes[d] > 1]:
        lacking = [d for d in array.dims if d not in (*own.dims, find_member_dim(array))]
        if lacking:
            raise ValueError(
                f"The truth runs along {listing(extra)}, and the data along {listing(lacking)}. "
                "Rename the dimensions so that they match."
            )
    own = in_units_of(own, array, "The truth")
    return own.drop_vars([name for name in own.coords if name not in extra])


def _own_truth(name: Hashable, truth: Truth, data: Labelled) -> xr.DataArray | float | None:
    """Pick from `truth` the part for the variable `name` of `data`, if there is one."""
    if isinstance(truth, xr.DataTree):
        truth = truth.to_dataset()
    if isinstance(truth, xr.Dataset):
        if name is None and len(truth.data_vars) == 1:
            (name,) = truth.data_vars
        return truth[name] if name in truth.data_vars else None
    if isinstance(truth, xr.DataArray):
        is_other = isinstance(data, xr.Dataset) and truth.name in data.data_vars.keys() - {name}
        return None if is_other else truth
    if np.ndim(truth):
        raise TypeError("The truth has no dimension names. Give a DataArray or a Dataset.")
    return truth


def _geometry(array: xr.DataArray, whole: Truth) -> Geometry:
    """The geometry of one variable, with the bounds of its time from the Dataset that it is of."""
    geometry = Geometry(array.to_dataset(name="_"))
    if not isinstance(whole, xr.Dataset | xr.DataTree) or geometry.time_name not in array.coords:
        return geometry
    if (name := bounds_name(geometry.time_name, whole.variables)) not in whole.variables:
        return geometry
    return Geometry(geometry.data.assign_coords({name: whole.variables[name]}))


def _at_times_of(
    array: xr.DataArray, truth: xr.DataArray, data: Labelled, whole: Truth
) -> xr.DataArray:
    """The truth at the data's times, if the truth has several and the data has any.

    `array` is a variable of `data`, and `truth` one of `whole`.
    """
    own, other = _geometry(array, data), _geometry(truth, whole)
    if own.times is None or other.times is None:
        return truth
    if other.time_dim is None:
        mine, its = own.times.values, other.times.values
        periods = own.periods_of("_"), other.periods_of("_")
        if not mine.ndim and periods[0] is not None and periods[1] is not None:
            mine, its = (np.asarray(one.middles[0]) for one in periods if one is not None)
        floats = mine.dtype.kind in "fiu" and its.dtype.kind in "fiu"
        dates = {str(time)[:19].replace("T", " ") for time in (mine, its)}
        if not mine.ndim and not (np.isclose(mine, its, 1e-6, 0) if floats else len(dates) == 1):
            warn(f"The data is for the time {mine}, but is scored against a truth for {its}.")
        return truth
    wanted = own.times
    if other.times.ndim > 1:
        issue = other.forecast.issue
        if wanted.equals(other.times):
            return truth.drop_vars(issue)
        if set(other.time_dims) <= set(issue) & set(own.forecast.issue):
            return truth  # laid out like the forecasts, and so matched by their starts and leads
        _ = Clock(other.time_name, other.times.values).axis  # refuses times that repeat
    found = match_times(own, other, "_")
    dims = other.time_dims
    truth = truth.drop_vars([name for name, c in truth.coords.items() if set(dims) & set(c.dims)])
    truth = truth.drop_vars(other.forecast.issue, errors="ignore")
    where = np.unravel_index(found.reshape(wanted.shape), [truth.sizes[dim] for dim in dims])
    return truth.isel({d: xr.Variable(wanted.dims, i) for d, i in zip(dims, where, strict=True)})
