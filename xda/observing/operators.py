"""Calling a user's observation operator."""

from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from xda.messages import listing

Operator = Callable[..., xr.DataArray]


def member_rows(values: np.ndarray, axis: int | None) -> np.ndarray:
    """An array as (members, cells), with one row if it has no `axis` of members."""
    if axis is None:
        return values.reshape(1, -1)
    return (np.moveaxis(values, axis, 0) if axis else values).reshape(values.shape[axis], -1)


def call_operator(
    operator: Operator, state: xr.Dataset | xr.DataArray, obs: xr.Dataset, member: Hashable | None
) -> np.ndarray:
    """A user's predictions as (members, obs)."""
    result = operator(state, obs)
    wanted = {"obs": obs.sizes["obs"]} if member is None else {member: state.sizes[member]}
    wanted["obs"] = obs.sizes["obs"]
    if not isinstance(result, xr.DataArray):
        raise TypeError(
            f"The operator returned a {type(result).__name__}. It must return a DataArray with "
            f"the dimensions {listing(wanted)}."
        )
    if dict(result.sizes) != wanted:
        raise ValueError(
            f"The operator returned the sizes {dict(result.sizes)}, but must return {wanted}: "
            "one prediction for each member and each row of the table."
        )
    for dim, owner in ((member, state), ("obs", obs)):
        labelled = dim in result.indexes and dim in owner.indexes
        if labelled and not result.indexes[dim].equals(owner.indexes[dim]):
            raise ValueError(f"The operator changed the labels along {dim!r}. Keep their order.")
    return member_rows(result.values, None if member is None else result.dims.index(member))
