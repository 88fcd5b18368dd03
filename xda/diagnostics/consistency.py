"""Whether the innovations are as large as the filter expects. This needs no truth."""

from collections.abc import Hashable
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics.ranks import rank_shares
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import Labelled
from xda.kernels.random import Streams
from xda.messages import listing


def is_checked_table(data: object) -> TypeGuard[xr.Dataset]:
    """Whether `data` is a table of observations with their innovations."""
    return isinstance(data, xr.Dataset) and {"innovation", "status"} <= set(data.variables)


def checked_table(table: Labelled, by: Hashable | None) -> xr.Dataset:
    """`table`, once it is known to hold innovations and the column `by`."""
    if not is_checked_table(table):
        raise ValueError(
            "This statistic is of innovations. Call it on a run, on its 'observations', or on "
            "the result of .da.innovations(obs)."
        )
    require_column(table, by)
    return table


def require_column(table: xr.Dataset, by: Hashable | None) -> None:
    """Check the keyword `by`."""
    if by is not None and (by not in table.variables or table[by].dims != ("obs",)):
        raise ValueError(f"by={by!r} is not a column. Choose from {listing(table.variables)}.")


def predicted_variance(table: xr.Dataset) -> xr.DataArray:
    """The ensemble's variance at each observation."""
    if "predicted_spread" in table:
        return table["predicted_spread"] ** 2
    if (member := find_member_dim(table["predicted"])) is None:
        return xr.zeros_like(table["innovation"])
    return table["predicted"].var([member], ddof=1, skipna=False)


def _means(table: xr.Dataset, terms: dict[str, xr.DataArray], by: Hashable | None) -> xr.Dataset:
    """The mean of each term over the rows that were used, for each value of the column `by`."""
    used = table["status"] == "used"
    if by is None:
        return xr.Dataset({name: term.where(used).mean() for name, term in terms.items()})
    codes, labels = pd.factorize(table[by].values, sort=True)

    def total(values: xr.DataArray) -> object:
        weights = values.where(used, 0).fillna(0).astype(float).data
        if isinstance(weights, np.ndarray):
            return np.bincount(codes + 1, weights, len(labels) + 1)[1:]
        import dask.array as da

        bins = da.from_array(codes + 1, weights.chunks)
        return da.bincount(bins, weights, len(labels) + 1)[1:]

    def mean(term: xr.DataArray) -> xr.Variable:
        count = xr.Variable([by], total(term.notnull()))
        return xr.Variable([by], total(term)) / count.where(count > 0)

    return xr.Dataset({name: mean(term) for name, term in terms.items()}, {by: np.asarray(labels)})


def chi_squared(table: Labelled, by: Hashable | None) -> xr.DataArray:
    """See `.da.chi_squared`."""
    table = checked_table(table, by)
    scaled = table["innovation"] ** 2 / (predicted_variance(table) + table["error_std"] ** 2)
    return _means(table, {"chi_squared": scaled}, by)["chi_squared"]


def desroziers(table: Labelled, by: Hashable | None) -> xr.Dataset:
    """See `.da.desroziers`."""
    table = checked_table(table, by)
    if "residual" not in table:
        raise ValueError(
            "The Desroziers estimates need the column 'residual', which a run has. After a single "
            "analysis, add it: seen.assign(residual=posterior.da.innovations(obs)['innovation'])."
        )
    before, after = table["innovation"], table["residual"]
    terms = {
        "error_std": table["error_std"] ** 2,
        "estimated_error_std": after * before,
        "spread": predicted_variance(table),
        "estimated_spread": (before - after) * before,
    }
    variances = _means(table, terms, by)
    return variances.where(variances >= 0) ** 0.5


def observed_ranks(table: Labelled) -> xr.Dataset:
    """For each field, the ranks of the observations among the predictions plus their errors."""
    if not is_checked_table(table) or "predicted" not in table or table["predicted"].ndim < 2:
        raise ValueError(
            "A rank histogram needs the truth, or else observations with each member's prediction, "
            "as in a run with keep='members'."
        )
    predicted = table["predicted"].transpose("obs", ...)
    members, streams = predicted.shape[1], Streams(0)

    def shares(
        values: np.ndarray, seen: np.ndarray, std: np.ndarray, row: np.ndarray
    ) -> np.ndarray:
        noise = streams.normal("rank histogram", range(members), row).T
        return rank_shares(values + std[:, None] * noise, seen)

    found = xr.apply_ufunc(
        shares,
        predicted,
        table["value"].where(table["status"] == "used"),
        table["error_std"],
        xr.DataArray(np.arange(len(predicted)), dims="obs"),
        input_core_dims=[[predicted.dims[1]], [], [], []],
        output_core_dims=[["rank"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"rank": members + 1}},
    )
    fields = table["field"].compute()
    counts = {
        f: found.where(fields == f).sum("obs") for f in pd.unique(fields.dropna("obs").values)
    }
    return xr.Dataset(counts, {"rank": np.arange(members + 1)})
