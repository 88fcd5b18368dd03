"""Diagnostics of a whole run."""

from collections.abc import Callable
from typing import TypeGuard, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xda.archive.cycles import selected_cycles
from xda.diagnostics import consistency, observed, ranks, scores
from xda.diagnostics.scores import Data, Truth
from xda.grids.detect.layout import Geometry
from xda.grids.detect.spreads import SPREAD_OF
from xda.grids.state import Labelled, State
from xda.grids.units import without_pint
from xda.keywords import whole_number
from xda.run_names import MASK, OBSERVATIONS

T = TypeVar("T", bound=Labelled)
#: The groups that hold estimates of the state, in the order in which they are shown.
ESTIMATES = ("forecast", "analysis", "smoothed", "trajectory")


class Summary(pd.DataFrame):
    """A table with both scores and counts in its columns. The counts print as whole numbers."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def __repr__(self) -> str:
        with pd.option_context("display.float_format", _number):
            return str(super().__repr__())

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.float_format", _number):
            html: str | None = super()._repr_html_()
        return html


def _number(value: float) -> str:
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.4g}"


def is_run(data: object) -> TypeGuard[xr.DataTree]:
    """Whether `data` is a whole run, and not one of its groups."""
    return isinstance(data, xr.DataTree) and "analysis" in data.children


def without_land(node: xr.DataTree | T) -> xr.Dataset | T:
    """Data as plain arrays. A run's group becomes a Dataset, with NaN on its masked cells."""
    if not isinstance(node, xr.DataTree):
        return without_pint(node)
    return with_land_of(node, without_pint(node.to_dataset()))


def with_land_of(node: xr.DataTree, data: xr.Dataset) -> xr.Dataset:
    """`data`, with NaN on the cells that are masked in a run's group `node`."""
    run = node.parent
    if run is None or MASK not in run.children or node.name not in ESTIMATES:
        return data
    masks = run[MASK].to_dataset().variables
    owners = {name: array.attrs.get(SPREAD_OF, name) for name, array in data.data_vars.items()}
    real = {n: xr.DataArray(masks[owner]) for n, owner in owners.items() if owner in masks}
    return data.assign(
        {n: data[n].where(mask).assign_attrs(data[n].attrs) for n, mask in real.items()}
    )


def table_of(data: Data) -> Labelled:
    """A run's observations, or a group as a Dataset. Anything else is left as it is."""
    if is_run(data):
        return observations_of(data)
    return data.to_dataset() if isinstance(data, xr.DataTree) else data


def observations_of(run: xr.DataTree) -> xr.Dataset:
    """The observations of the analyses that a run has, which a selection may have narrowed."""
    table = run[OBSERVATIONS].to_dataset()
    if (cycles := selected_cycles(run)) is None:
        return table
    return table.isel(obs=np.flatnonzero(np.isin(table["analysis_cycle"].values, cycles)))


def estimates(run: xr.DataTree) -> dict[str, xr.Dataset]:
    """A run's groups of states, such as forecast and analysis, with NaN on masked cells."""
    return {name: without_land(run.children[name]) for name in ESTIMATES if name in run.children}


def for_each_estimate(run: xr.DataTree, score: Callable[[xr.Dataset], Labelled]) -> xr.DataTree:
    """Apply a score to each of a run's groups of states."""
    return xr.DataTree.from_dict({name: score(group) for name, group in estimates(run).items()})


def spread_reduction(
    data: Data, prior: Data | None, dim: scores.Dims, weights: xr.DataArray | None
) -> Labelled:
    """See `.da.spread_reduction`."""
    if is_run(data):
        data, prior = data["analysis"], data.get("forecast") if prior is None else prior
    if prior is None:
        raise TypeError("Give the prior, as in posterior.da.spread_reduction(prior).")
    spread: Callable[..., Labelled] = scores.spread
    after, before = (spread(without_land(one), dim, weights) for one in (data, prior))
    # The entries of a gradual update are at the two ends of each window.
    time = Geometry(without_land(data)).time_dim if isinstance(data, xr.DataTree) else None
    if time in before.dims and before.sizes[time] == after.sizes[time]:
        before = before.assign_coords({time: after[time]})
    after, before = xr.align(after, before, join="exact")
    return (1 - after / before.where(before > 0)).drop_attrs(deep=False)


def summary(
    data: Data,
    truth: Truth | None,
    burn_in: int,
    weights: xr.DataArray | None,
    compare: Callable[[Labelled], xr.Dataset] | None = None,
) -> pd.DataFrame:
    """See `.da.summary`. Against withheld observations, `compare` gives a group's innovations."""
    import dask

    whole_number("burn_in", burn_in, 0)
    groups: dict[str, Labelled]
    first_cycle = burn_in
    if is_run(data):
        if burn_in and (cycles := selected_cycles(data)) is not None and burn_in < len(cycles):
            first_cycle = cycles[burn_in]
        groups = {
            f"{name} ": group for name, group in estimates(data).items() if name != "trajectory"
        }
        data = table_of(data)
    else:
        data = without_land(data)
        groups = {} if consistency.is_checked_table(data) else {"": data}
    table = data if consistency.is_checked_table(data) else None
    rows: dict[str, xr.Dataset] = {}
    for prefix, group in groups.items():
        if compare is not None:
            seen = compare(_after(group, burn_in))
            found = observed.summary_rows(seen, weights)
            found["withheld χ²"] = consistency.chi_squared(seen, "field").to_dataset("field")
            rows |= {prefix + name: row for name, row in found.items()}
            continue
        if isinstance(group, xr.DataArray):
            name = "state" if group.name is None else group.name
            truth = truth.rename(name) if isinstance(truth, xr.DataArray) else truth
            group = group.to_dataset(name=name)
        found = _state_rows(_after(group, burn_in), truth, weights)
        rows |= {prefix + name: row for name, row in found.items()}
    if table is not None and table.sizes["obs"]:
        if burn_in and "analysis_cycle" in table:
            first = int(np.searchsorted(table["analysis_cycle"].values, first_cycle))
            table = table.isel(obs=slice(first, None))
        rows |= _observation_rows(table)
    if not rows:
        raise ValueError("There is nothing to sum up in a single state. Give the truth.")
    (rows,) = dask.compute(rows)
    cells = {
        key: {name: float(v) for name, v in row.data_vars.items()} for key, row in rows.items()
    }
    return Summary(pd.DataFrame.from_dict(cells, orient="index").reindex(list(cells)))


def _after(data: T, burn_in: int) -> T:
    if not burn_in:
        return data
    time = State(data).geometry.time_dim
    if time is None or burn_in >= data.sizes[time]:
        count = 1 if time is None else data.sizes[time]
        raise ValueError(f"burn_in={burn_in} leaves none of the {count} times. Give a smaller one.")
    return cast(T, data.isel({time: slice(burn_in, None)}))


def _state_rows(
    data: xr.Dataset, truth: Truth | None, weights: xr.DataArray | None
) -> dict[str, xr.Dataset]:
    rows = {}
    if truth is not None:
        rows["rmse"] = scores.rmse(data, truth, None, weights)
        rows["bias"] = scores.bias(data, truth, None, weights)
    if scores.has_spread(data):
        rows["spread"] = scores.spread(data, None, weights, truth)
    if truth is not None and scores.has_spread(data):
        rows["spread / rmse"] = rows["spread"] / rows["rmse"]
        rows["crps"] = ranks.crps(data, truth, None, weights, fair=False)
    return rows


def _observation_rows(table: xr.Dataset) -> dict[str, xr.Dataset]:
    status = table[["field", "status"]].to_dataframe()
    used = (status["status"] == "used").groupby(status["field"])
    rows = {
        "observations used": xr.Dataset(used.sum().to_dict()),
        "observations left out": xr.Dataset((used.size() - used.sum()).to_dict()),
        "innovation χ²": consistency.chi_squared(table, "field").to_dataset("field"),
    }
    if "residual" in table:
        found = consistency.desroziers(table, "field")
        titles = {
            "error_std": "error_std as given",
            "estimated_error_std": "error_std by Desroziers",
            "spread": "spread at observations",
            "estimated_spread": "spread by Desroziers",
        }
        rows |= {title: found[name].to_dataset("field") for name, title in titles.items()}
    return rows
