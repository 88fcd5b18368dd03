"""The keyword `predicted`: predictions from model runs that were made elsewhere."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.detect.roles import find_member_dim
from xda.grids.fields import align
from xda.grids.state import State
from xda.grids.units import without_pint
from xda.messages import keyword
from xda.observing.operators import OperatorCall, Returned
from xda.observing.table import Table


def parse_predicted(value: object) -> xr.DataArray | None:
    """Check the keyword, and label plain arrays and tables as (member, obs)."""
    if value is None:
        return None
    if isinstance(value, pd.DataFrame):
        value = value.to_numpy()
    if isinstance(value, np.ndarray | list | tuple) and np.ndim(value) == 2:
        value = xr.DataArray(np.asarray(value), dims=("member", "obs"))
    if not isinstance(value, xr.DataArray) or value.dtype.kind not in "fiub":
        raise TypeError(
            f"{keyword('predicted')} is not an array of numbers with two dimensions. Give a "
            "DataArray or an array, with the dimensions (member, obs)."
        )
    return without_pint(value)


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
    """Where each observation is among values that are labelled like a column of the table.

    Values with no such labels are taken to be in the table's order.
    """
    if labels is None:
        return slice(None)
    column = table.find("time" if labels.name is None and labels.dtype.kind == "M" else labels.name)
    if column is None or not labels.is_unique:
        return slice(None)
    if ((found := labels.get_indexer(pd.Index(table.column(column)))) >= 0).all():
        return found
    if labels.dtype.kind in "fiu":
        # Such as the cells that are nearest to the observations, or a mere count.
        return slice(None)
    raise ValueError(
        f"The predictions are labelled along {column!r}, but lack the label "
        f"{table.column(column)[found < 0][0]}, which an observation has. Select the observations' "
        "labels or, if the order is already the table's, give plain values."
    )
