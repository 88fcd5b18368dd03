"""Whether the innovations are as large as the filter expects. This needs no truth."""

import math
from collections.abc import Container, Hashable
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics.ranks import rank_shares
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import Labelled
from xda.kernels.random import Streams
from xda.messages import listing, warn
from xda.observing.table import ESTIMATED_BIAS

#: The column, or the columns, whose values make the groups.
By = Hashable | list[Hashable] | None


def is_checked_table(data: object) -> TypeGuard[xr.Dataset]:
    """Whether `data` is a table of observations with their innovations."""
    return isinstance(data, xr.Dataset) and {"innovation", "status"} <= set(data.variables)


def checked_table(table: Labelled, by: By) -> xr.Dataset:
    """Check that a table has innovations and the column `by`, and broadcast its scalar columns."""
    if not is_checked_table(table):
        raise ValueError(
            "This statistic is of innovations. Call it on a run, on its 'observations', or on "
            "the result of .da.innovations(obs). chi_squared also takes a table."
        )
    require_column(table, by)
    scalars = [name for name in ("field", "error_std") if name in table and not table[name].ndim]
    return table.assign({name: table[name].broadcast_like(table["status"]) for name in scalars})


def require_column(table: xr.Dataset, by: By) -> None:
    """Refuse a `by` that names no column of the table."""
    for name in _columns(by):
        if name not in table.variables or table[name].dims not in ((), ("obs",)):
            columns = [key for key, column in table.variables.items() if column.ndim < 2]
            raise ValueError(f"by={name!r} is not a column. Choose from {listing(columns)}.")


def _columns(by: By) -> list[Hashable]:
    return [] if by is None else by if isinstance(by, list) else [by]


def predictions(table: xr.Dataset) -> xr.DataArray:
    """The members' predicted observations, plus the observations' bias if that was estimated."""
    if ESTIMATED_BIAS not in table:
        return table["predicted"]
    return (table["predicted"] + table[ESTIMATED_BIAS]).rename("predicted")


def predicted_variance(table: xr.Dataset) -> xr.DataArray:
    """The ensemble's variance at each observation."""
    if "predicted_spread" in table:
        return table["predicted_spread"] ** 2
    if (member := find_member_dim(table["predicted"])) is None:
        return xr.zeros_like(table["innovation"])
    return table["predicted"].var([member], ddof=1, skipna=False)


def means(table: xr.Dataset, terms: dict[str, xr.DataArray], by: By) -> xr.Dataset:
    """Average each term over the observations that were used, by group."""
    used = table["status"] == "used"
    if not _columns(by):
        return xr.Dataset({name: term.where(used).mean() for name, term in terms.items()})
    codes, coords = _groups(table, by, terms)
    shape = [len(labels) for labels in coords.values()]

    def total(values: xr.DataArray) -> xr.Variable:
        weights = values.where(used, 0).fillna(0).astype(float).data
        if isinstance(weights, np.ndarray):
            found = np.bincount(codes + 1, weights, math.prod(shape) + 1)
        else:
            import dask.array as da

            bins = da.from_array(codes + 1, weights.chunks)
            found = da.bincount(bins, weights, math.prod(shape) + 1)
        return xr.Variable(list(coords), found[1:].reshape(shape))

    def mean(term: xr.DataArray) -> xr.Variable:
        count = total(term.notnull())
        return total(term) / count.where(count > 0)

    return xr.Dataset({name: mean(term) for name, term in terms.items()}, coords)


def _groups(
    table: xr.Dataset, by: By, taken: Container[Hashable] = ()
) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
    """The number of each row's group, or −1 if it has none, and the labels of each column."""
    codes, coords = np.zeros(table.sizes["obs"], np.int64), {}
    for name in _columns(by):
        own, labels = pd.factorize(np.broadcast_to(table[name].values, codes.shape), sort=True)
        codes = np.where((own < 0) | (codes < 0), -1, codes * len(labels) + own)
        coords[f"{name}_group" if name in taken else name] = np.asarray(labels)
    return codes, coords


def _warn_of_mixed_units(table: xr.Dataset, by: By) -> None:
    if "units" not in table or "field" in _columns(by):
        return
    units = pd.Series(np.broadcast_to(table["units"].values, table.sizes["obs"]))
    if (units.groupby(_groups(table, by)[0]).nunique().drop(-1, errors="ignore") > 1).any():
        warn(
            f"Observations in {listing(units.dropna().unique())} are averaged together. Keep the "
            f"fields apart with by={['field', *_columns(by)]}."
        )


def chi_squared(table: Labelled, by: By) -> xr.DataArray:
    """See `.da.chi_squared`."""
    table = checked_table(table, by)
    scaled = table["innovation"] ** 2 / (predicted_variance(table) + table["error_std"] ** 2)
    return means(table, {"chi_squared": scaled}, by)["chi_squared"]


def desroziers(table: Labelled, by: By) -> xr.Dataset:
    """See `.da.desroziers`."""
    table = checked_table(table, by)
    if "residual" not in table:
        raise ValueError(
            "The Desroziers estimates need the column 'residual', which a run has. After a single "
            "analysis, add it: seen.assign(residual=posterior.da.innovations(obs)['innovation'])."
        )
    _warn_of_mixed_units(table, by)
    before, after = table["innovation"], table["residual"]
    terms = {
        "error_std": table["error_std"] ** 2,
        "estimated_error_std": after * before,
        "spread": predicted_variance(table),
        "estimated_spread": (before - after) * before,
    }
    variances = means(table, terms, by)
    return variances.where(variances >= 0) ** 0.5


def observed_ranks(table: Labelled) -> xr.Dataset:
    """For each field, the ranks of the observations among the predictions plus their errors."""
    if not is_checked_table(table) or "predicted" not in table or table["predicted"].ndim < 2:
        raise ValueError(
            "A rank histogram needs the truth, or else observations with each member's prediction, "
            "as in a run with keep='members'."
        )
    table = checked_table(table, None)
    predicted = predictions(table).transpose("obs", ...)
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
