"""Comparing an estimate with a true state, cell by cell. On dask, that stays lazy."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from xda.diagnostics import ranks, scores
from xda.diagnostics.grouping import Key, key_of
from xda.diagnostics.metrics import Cases
from xda.diagnostics.scores import T, Truth
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import HORIZONTAL
from xda.grids.fields import align
from xda.grids.state import UNNAMED, Labelled, State
from xda.messages import listing, tell_left_out
from xda.verifying.normals import SEASONAL, part_of_dates, seasons_of
from xda.verifying.request import Compared, Request


def compared(data: T, truth: Truth, request: Request) -> Iterator[Compared]:
    """Each variable of `data` that the `truth` has, beside it."""
    if given := [name for name, value in request.seeing.items() if value is not None]:
        raise TypeError(f"{given[0]}= is for a table of observations, and the truth is a state.")
    geometry: Geometry = State(data).geometry
    arrays, truth = scores.fields_of(data), _at_all_valid_times(truth, geometry)
    errors, crps = scores.errors_of(data, truth), ranks.crps(data, truth, [], None, fair=False)
    spreads = scores.spread(data, []) if scores.has_spread(data) else xr.Dataset()
    lookup, known = partial(_labels, geometry), [*geometry.data.dims, *geometry.data.coords]
    keys = [key_of(*entry, lookup, known=known, taken=request.taken) for entry in request.by]
    keys = [_with_positions(key, geometry) for key in keys]
    for name, error in errors.items():
        target = xr.DataArray(scores.truth_for(arrays[name], truth, data)).astype(float)
        spread, anomaly = _own(spreads, name), None
        if request.anomalies:
            anomaly = (target - _normal(target, arrays[name], data, request.climatology)).variable
            error = error.where(anomaly.notnull())
        cases = Cases(
            error=error.variable,
            truth=target.variable,
            variance=None if spread is None else spread**2,
            noise=None,
            crps=_own(crps, name),
            anomaly=anomaly,
            offered=target.notnull().variable,
        )
        units, weights = (
            str(arrays[name].attrs.get("units", "")),
            _weights(request.weights, error, data),
        )
        own = [_on(key, error) for key in keys]
        yield Compared(UNNAMED if name is None else str(name), units, cases, own, weights)


def _own(found: Labelled, name: Hashable) -> xr.Variable | None:
    return found.variable if isinstance(found, xr.DataArray) else found.variables.get(name)


def _labels(geometry: Geometry, source: Hashable | xr.DataArray) -> xr.Variable | None:
    """The labels on the grid that an entry of ``by`` stands for."""
    data = geometry.data
    if isinstance(source, xr.DataArray):
        if not set(source.dims) <= set(data.dims):
            raise ValueError(
                f"An array in by= is on {listing(source.dims)}, but the data is on "
                f"{listing(data.dims)}. Give labels on some of those dimensions."
            )
        return align(source, data, "The array in by=").variable
    if source == geometry.member or (source not in data.variables and source not in data.dims):
        return geometry.times if source == geometry.time_name else None
    return geometry.labels(source) if source in data.dims else geometry.variables[source]


def _with_positions(key: Key, geometry: Geometry) -> Key:
    """Give a key that is a list of stations their positions, so that it can be drawn as a map."""
    if key.number.ndim != 1 or key.size != key.number.size or geometry.roles.get(key.name):
        return key
    order, coords = np.argsort(key.number.values), dict(key.coords)
    for name, role in geometry.roles.items():
        if role in HORIZONTAL and (variable := geometry.variables[name]).dims == key.number.dims:
            coords[name] = xr.Variable([key.name], variable.values[order], variable.attrs)
    return key._replace(coords=coords)


def _on(key: Key, error: xr.DataArray) -> Key:
    """A key for one variable. If that lacks the key's dimensions, no cell is in a group."""
    fits = set(key.number.dims) <= set(error.dims)
    return key if fits else key._replace(number=xr.Variable((), -1))


def _weights(
    weights: xr.DataArray | None, error: xr.DataArray, data: Labelled
) -> xr.Variable | None:
    if weights is None:
        return None
    if not (isinstance(weights, xr.DataArray) and set(weights.dims) <= set(data.dims)):
        raise ValueError(
            f"weights must be a DataArray on some of the dimensions {listing(data.dims)}."
        )
    aligned = align(weights, error, "weights").fillna(0)
    return aligned.sum([dim for dim in aligned.dims if dim not in error.dims]).variable


def _normal(
    target: xr.DataArray, array: xr.DataArray, data: Labelled, climatology: Labelled | None
) -> xr.DataArray:
    """The normal of each cell of `array`: from a `climatology`, or the mean of its `target`."""
    geometry = State(data).geometry
    times = geometry.times
    if times is None and geometry.time_dim is not None:
        times = geometry.labels(geometry.time_dim)
    if climatology is None:
        if times is None or not (dims := [dim for dim in times.dims if dim in target.dims]):
            raise ValueError(
                "The anomaly correlation needs a normal state, and the truth has no times to "
                "average. Give it as climatology=."
            )
        seasons = xr.DataArray(seasons_of(times.values), dims=times.dims)
        own = (seasons == season for season in np.unique(seasons))
        return sum((target.where(one).mean(dims).where(one, 0) for one in own), xr.DataArray(0))
    for part in (part for part in SEASONAL if part in climatology.dims):
        dates = xr.Variable((), np.nan) if times is None else times
        climatology = climatology.sel(
            {part: xr.Variable(dates.dims, part_of_dates(dates.values, part))}
        )
        climatology = climatology.drop_vars(part)
    if (normal := scores.truth_for(array, climatology, data)) is None:
        raise ValueError(
            f"The climatology has no {array.name!r}. Add it, or leave that variable out."
        )
    if extra := [dim for dim in getattr(normal, "dims", ()) if dim not in array.dims]:
        raise ValueError(
            f"The climatology runs along {listing(extra)}, which the data does not. Select from "
            f"that, or name it one of {listing(SEASONAL)}."
        )
    return xr.DataArray(normal)


def _at_all_valid_times(truth: Truth, geometry: Geometry) -> Truth:
    """The truth with NaN at the times that only some forecasts reach, of which a warning tells."""
    if len(geometry.time_dims) < 2 or not isinstance(
        truth, xr.Dataset | xr.DataArray | xr.DataTree
    ):
        return truth
    truth = truth.to_dataset() if isinstance(truth, xr.DataTree) else truth
    own, valid = State(truth).geometry, geometry.times
    if own.time_dims != (own.time_name,) or own.periods is not None or geometry.periods is not None:
        return truth
    assert own.clock is not None
    assert valid is not None
    wanted = np.unique(valid.values)
    since, step = own.clock.measure(wanted, "the forecasts"), np.ptp(own.clock.values) * 1e-9
    beyond = wanted[
        (since < own.clock.values.min() - step) | (since > own.clock.values.max() + step)
    ]
    if len(beyond) in (0, len(wanted)) or beyond.dtype.kind != truth[own.time_name].dtype.kind:
        return truth
    tell_left_out(
        f"{np.isin(valid.values, beyond).sum()} of {valid.size} forecasts are left out of the "
        "score, since they are valid before or after all times of the truth."
    )
    return truth.reindex({own.time_name: np.append(truth[own.time_name].values, beyond)})
