"""The keyword `predicted`: predictions from model runs that were made elsewhere."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.detect.roles import find_member_dim
from xda.grids.fields import align
from xda.grids.state import State
from xda.grids.units import without_pint
from xda.messages import keyword, listing
from xda.observing.operators import OperatorCall, Returned
from xda.observing.table import Table


def parse_predicted(value: object) -> xr.DataArray | None:
    """Check the keyword, and label plain arrays and tables as (member, obs)."""
    if value is None:
        return None
    if isinstance(value, pd.DataFrame):
        value = _labelled(value.T if value.columns.name == "member" else value)
    if isinstance(value, np.ndarray | list | tuple) and np.ndim(value) == 2:
        value = xr.DataArray(np.asarray(value), dims=("member", "obs"))
    if not isinstance(value, xr.DataArray) or value.dtype.kind not in "fiub":
        raise TypeError(
            f"{keyword('predicted')} is not an array of numbers with two dimensions. Give a "
            "DataArray or an array, with the dimensions (member, obs)."
        )
    return without_pint(value)


def _labelled(frame: pd.DataFrame) -> xr.DataArray:
    """A table with a row for each member. An index that merely counts upwards is no label."""
    along = frame.columns.name or "obs"
    array = xr.DataArray(frame.to_numpy(), dims=("member", along))
    if frame.index.name is not None or not frame.index.is_monotonic_increasing:
        array = array.assign_coords(member=frame.index.to_numpy())
    if isinstance(frame.columns, pd.MultiIndex):
        return array.assign_coords(xr.Coordinates.from_pandas_multiindex(frame.columns, along))
    return array.assign_coords({along: frame.columns.to_numpy()})


def given_predictions(predicted: xr.DataArray, state: State, table: Table) -> np.ndarray:
    """The predictions as (obs, members), in the order of the state's members and of the table.

    Their units are judged as those of an operator's result are.
    """
    member, own = state.geometry.member, find_member_dim(predicted.to_dataset(name="predicted"))
    sizes = {member: len(state.geometry.member_labels), "obs": table.count}
    names = {dim: member if dim == own else "obs" for dim in predicted.dims}
    found = {names[dim]: size for dim, size in predicted.sizes.items()}
    if predicted.ndim != 2 or found != sizes:
        raise ValueError(
            f"{keyword('predicted')} has the sizes {dict(predicted.sizes)}, but must have {sizes}: "
            "one value for each member and each observation, in the order of the table."
        )
    along = next(dim for dim in predicted.dims if dim != own)
    ordered = predicted.isel({along: order_in_table(predicted.indexes.get(along), table)})
    ordered = ordered.drop_vars([name for name in ordered.coords if name != own]).rename(names)
    ordered = align(ordered, state.dataset.drop_dims("obs", errors="ignore"), keyword("predicted"))
    if not table.count:
        return np.empty((0, sizes[member]))
    (call,) = OperatorCall.plan(lambda *_: predicted, table, state.dataset)
    units = predicted.attrs.get("units")
    return call.join([Returned(ordered.transpose(member, "obs").values, units or None)])


def order_in_table(labels: pd.Index | None, table: Table) -> np.ndarray | slice:
    """Where each observation is among values that are labelled like columns of the table.

    Values with no such labels are taken to be in the table's order, and so are those that share a
    label among themselves.
    """
    levels = [] if labels is None else map(labels.get_level_values, range(labels.nlevels))
    found = {_column_like(level, table): level for level in levels}
    pairs = {
        name: (level, pd.Index(table.column(name)))
        for name, level in found.items()
        if name is not None
    }
    if all(own.equals(wanted) or _are_nearest(own, wanted) for own, wanted in pairs.values()):
        return slice(None)
    own, wanted = (pd.DataFrame({n: pair[k] for n, pair in pairs.items()}) for k in (0, 1))
    if own.duplicated().any():
        for frame in (own, wanted):
            frame[None] = frame.groupby(list(pairs), dropna=False).cumcount()
    order = pd.MultiIndex.from_frame(own).get_indexer(pd.MultiIndex.from_frame(wanted))
    if (order < 0).any():
        lacking = ", ".join(str(table.column(name)[order < 0][0]) for name in pairs)
        raise ValueError(
            f"The predictions are labelled along {listing(pairs)}, but lack the label {lacking}, "
            "which an observation has. Select the observations' labels or, if the order is "
            "already the table's, give plain values."
        )
    return order


def _column_like(labels: pd.Index, table: Table) -> Hashable | None:
    """The column that labels stand for: by their name, as dates, or as that column's words."""
    if labels.name is not None and (named := table.find(labels.name)) is not None:
        return named
    if labels.dtype.kind != "O":
        return table.find("time") if labels.dtype.kind == "M" else None
    words = (name for name, column in table.columns.items() if column.dtype.kind in "OSU")
    shares = {name: labels.isin(table.column(name)).mean() for name in words}
    best = max(shares, key=shares.__getitem__, default=None)
    return best if best is not None and shares[best] >= 0.5 else None


def _are_nearest(own: pd.Index, wanted: pd.Index) -> bool:
    """Whether each number is the nearest to its observation's, as after ``method="nearest"``."""
    if own.dtype.kind not in "fiu" or wanted.dtype.kind not in "fiu":
        return False
    labels, places = own.to_numpy(float), wanted.to_numpy(float)
    distinct = pd.Index(np.unique(labels))
    nearest = distinct.to_numpy()[distinct.get_indexer(pd.Index(places), method="nearest")]
    return not (abs(labels - places) > abs(nearest - places) * (1 + 1e-6)).any()
