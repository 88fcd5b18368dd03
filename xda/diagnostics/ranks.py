"""Statistics that need a cell's members side by side: the median, CRPS and ranks."""

from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from xda.diagnostics.scores import (
    Dims,
    T,
    Truth,
    average,
    checked,
    dims_to_reduce,
    per_variable,
    spread_of,
    truth_for,
)
from xda.grids.detect.roles import find_member_dim, require_member_dim
from xda.grids.detect.spreads import HAS_SPREAD


def _over_members(
    function: Callable[..., np.ndarray],
    array: xr.DataArray,
    member: Hashable,
    *others: xr.DataArray | float,
    ranks: bool = False,
) -> xr.DataArray:
    """Apply `function` to each cell's members, which it gets along the last axis."""
    if array.chunks is not None and len(array.chunksizes[member]) > 1:
        from xda.spill.rechunk import with_axis_whole

        array = array.copy(data=with_axis_whole(array.data, array.dims.index(member)))
    return xr.apply_ufunc(
        function,
        array,
        *others,
        input_core_dims=[[member], *[[]] * len(others)],
        output_core_dims=[["rank"] * ranks],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={
            "output_sizes": {"rank": array.sizes[member] + 1} if ranks else {},
            "allow_rechunk": True,
        },
    )


def median(data: T) -> T:
    """See `.da.median`."""
    member = require_member_dim(data)

    def of(array: xr.DataArray) -> xr.DataArray:
        if member not in array.dims or array.dtype.kind not in "fiu":
            return array
        middle = _over_members(lambda x: np.median(x, axis=-1).astype(float), array, member)
        dtype = array.dtype if array.dtype.kind == "f" else float
        return checked(middle, array, member).astype(dtype).assign_attrs(array.attrs)

    return of(data) if isinstance(data, xr.DataArray) else data.map(of, keep_attrs=True)


def crps(data: T, truth: Truth, dim: Dims, weights: xr.DataArray | None, fair: bool) -> T:
    """See `.da.crps`."""
    member = require_member_dim(data) if fair else find_member_dim(data)

    def of_members(members: np.ndarray, target: np.ndarray) -> np.ndarray:
        # Σᵢⱼ |xᵢ − xⱼ| = 2 Σₖ (2k − N + 1) x₍ₖ₎, for the members in order.
        count = members.shape[-1]
        errors = np.sort(members, axis=-1) - np.asarray(target, float)[..., None]
        pairs = errors @ (2 * np.arange(count) - count + 1.0)
        return abs(errors).mean(axis=-1) - pairs / (count * (count - fair))

    def of(array: xr.DataArray) -> xr.DataArray | None:
        if (target := truth_for(array, truth, data)) is None:
            return None
        if member in array.dims:
            mean = checked(array.mean([member], skipna=False), array, member)
            return _over_members(of_members, array, member, target) + 0 * mean
        if (std := spread_of(array, data)) is None:
            if HAS_SPREAD in array.attrs:
                require_member_dim(array)
            return abs(array - target)
        return xr.apply_ufunc(
            _of_gaussian, array - target, std, dask="parallelized", output_dtypes=[float]
        )

    return average(
        data, per_variable(data, of, "none of those is in the truth"), dim, weights, root=False
    )


def _of_gaussian(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    from scipy.special import erf

    with np.errstate(over="ignore"):
        z = error / np.maximum(std.astype(float), 1e-300) / np.sqrt(2)
        return error * erf(z) + std * (np.sqrt(2) * np.exp(-z * z) - 1) / np.sqrt(np.pi)


def rank_shares(members: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each cell's contribution to a rank histogram. A tie shares it equally among its ranks."""
    target = np.asarray(target)[..., None]
    below, tied = (
        test.sum(axis=-1, keepdims=True) for test in (members < target, members == target)
    )
    rank = np.arange(members.shape[-1] + 1)
    real = np.isfinite(target) & np.isfinite(members).all(axis=-1, keepdims=True)
    return (real & (below <= rank) & (rank <= below + tied)) / (tied + 1)


def rank_histogram(data: T, truth: Truth, dim: Dims) -> T:
    """See `.da.rank_histogram`."""
    member = require_member_dim(data)

    def of(array: xr.DataArray) -> xr.DataArray | None:
        if member not in array.dims or (target := truth_for(array, truth, data)) is None:
            return None
        mean = checked(array.mean([member], skipna=False), array, member)
        return _over_members(rank_shares, array, member, target + 0 * mean, ranks=True)

    shares = per_variable(data, of, "none of those is in the truth")
    over = [d for d in dims_to_reduce(shares, dim, member) if d != "rank"]
    ranks = np.arange(data.sizes[member] + 1)
    counts = {
        name: share.sum([d for d in over if d in share.dims])
        .assign_coords(rank=ranks)
        .drop_attrs(deep=False)
        for name, share in shares.items()
    }
    return counts[data.name] if isinstance(data, xr.DataArray) else xr.Dataset(counts)
