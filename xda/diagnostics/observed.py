"""Scores against observations in place of a truth, from the table of `.da.innovations`."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics import ranks, scores
from xda.diagnostics.consistency import checked_table, predicted_variance, predictions
from xda.diagnostics.grouping import GroupBy, combined, entries_of, key_of
from xda.diagnostics.metrics import Cases, by_group
from xda.diagnostics.scores import Dims
from xda.grids.detect.roles import find_member_dim
from xda.grids.detect.spreads import SPREAD_OF
from xda.grids.state import Labelled

_NAME = "predicted"


def score(
    table: Labelled,
    of_states: Callable[..., xr.DataArray],
    dim: Dims,
    weights: xr.DataArray | None,
    *more: object,
) -> xr.Dataset:
    """Apply a score such as `rmse` to each field, with its observations as the truth."""
    table = checked_table(table, None)
    if isinstance(dim, str) and dim != "obs":
        raise ValueError(
            f"Observations run along 'obs', and not {dim!r}. Give dim=[] for each row's score, "
            "which can then be grouped by any column."
        )
    # Seen through the observations' errors, a reliable ensemble has this much more spread.
    blurred = of_states is scores.spread_error_ratio
    return xr.Dataset(
        {
            field: of_states(predicted, value, dim, weights, *more)
            for field, predicted, value in _by_field(table, blurred)
        }
    )


def _by_field(table: xr.Dataset, blurred: bool) -> Iterator[tuple[str, xr.DataArray, xr.DataArray]]:
    fields, bare = table["field"].compute(), _without_coords(table)
    for field in pd.unique(fields.dropna("obs").values):
        own = (fields == field).variable
        counted = own & (bare["status"] == "used")
        predicted = _estimate(bare, blurred).where(counted)
        stated = set(bare.get("units", xr.DataArray("")).where(own).dropna("obs").values) - {""}
        predicted.attrs = {"units": str(stated.pop())} if len(stated) == 1 else {}
        yield field, predicted, bare["value"].where(counted).drop_attrs()


def _without_coords(table: xr.Dataset) -> xr.Dataset:
    """Drop the table's positions and times, which a score of states would try to match."""
    return table.drop_vars(list(table.coords))


def _estimate(table: xr.Dataset, blurred: bool = False) -> xr.DataArray:
    """The members' predictions, or their mean and spread. `blurred` adds the error variance."""
    has_members = _NAME in table and find_member_dim(table[_NAME]) is not None
    if has_members and not blurred:
        return predictions(table)
    mean = (table["value"] - table["innovation"]).rename(_NAME)
    if not has_members and "predicted_spread" not in table:
        return mean
    variance = predicted_variance(table) + blurred * table["error_std"] ** 2
    return mean.assign_coords(spread=(variance**0.5).assign_attrs({SPREAD_OF: _NAME}).variable)


def cases_of(table: xr.Dataset) -> Cases:
    """A table of innovations as the cases of a verification. Only those that were used count."""
    bare, used = _without_coords(table), (table["status"] == "used").variable
    estimate, value = _estimate(bare).where(used), bare["value"].drop_attrs()
    # A single state has a CRPS, but an ensemble whose spread was not kept has none.
    is_known = _NAME in bare or "predicted_spread" in bare
    return Cases(
        error=-bare["innovation"].variable.where(used),
        truth=value.variable,
        variance=predicted_variance(bare).variable if scores.has_spread(estimate) else None,
        noise=bare["error_std"].variable ** 2 if is_known else None,
        crps=ranks.crps(estimate, value, [], None, False).variable if is_known else None,
        anomaly=None,
        offered=xr.Variable("obs", np.ones(used.size, bool)),
    )


def statistics(table: xr.Dataset, by: GroupBy) -> xr.Dataset:
    """The counts, RMSE, bias, spread, CRPS, coverage and χ² of the observations, by group."""
    table = checked_table(table, [name for name, _ in entries_of(by)])  # type: ignore[misc]
    names = ["rmse", "bias", "spread", "crps", "coverage", "chi_squared"]

    def column(name: Any) -> xr.Variable:
        return table.variables[name].set_dims({"obs": table.sizes["obs"]})

    keys = [key_of(*entry, column, known=(), taken=[*names, "count"]) for entry in entries_of(by)]
    cases, (group, shape) = cases_of(table), combined(keys)
    cases = cases._replace(variance=predicted_variance(table).variable)
    found, dims = by_group(cases, names, group, math.prod(shape)), [key.name for key in keys]
    coords = {name: labels for key in keys for name, labels in key.coords.items()}
    columns = {name: (dims, found[name].reshape(shape)) for name in ["count", *names, "offered"]}
    return xr.Dataset(columns, coords)


def summary_rows(table: xr.Dataset, weights: xr.DataArray | None) -> dict[str, xr.Dataset]:
    """The rows of `.da.summary` that score against observations."""
    rows = {
        "rmse": score(table, scores.rmse, None, weights),
        "bias": score(table, scores.bias, None, weights),
    }
    if scores.has_spread(_estimate(table)):
        rows["spread"] = score(table, _spread, None, weights)
        rows["spread and error / rmse"] = score(table, scores.spread_error_ratio, None, weights)
        rows["crps"] = score(table, ranks.crps, None, weights, False)
    return rows


def _spread(
    data: xr.DataArray, truth: xr.DataArray, dim: Dims, weights: xr.DataArray | None
) -> xr.DataArray:
    return scores.spread(data, dim, weights, truth)
