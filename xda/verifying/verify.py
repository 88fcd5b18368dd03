"""`.da.verify`: choosing what is compared with what, and labelling the scores."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics import runs
from xda.diagnostics.consistency import is_checked_table
from xda.diagnostics.grouping import GroupBy, combined, entries_of
from xda.diagnostics.metrics import METRICS, by_group, metric_named, possible
from xda.diagnostics.scores import Data, Truth, has_spread, spread_of
from xda.grids.detect.roles import find_member_dim
from xda.grids.fields import Names, masked, parse_names
from xda.grids.state import Labelled, State
from xda.keywords import require_number
from xda.messages import listing, once_each
from xda.obs_tools.withheld import is_table
from xda.run_names import DRAW, OBSERVATIONS, VERIFIED
from xda.verifying import against_states, against_tables
from xda.verifying.request import Compared, Request

#: In ``by``, this keeps a run's forecast and its analysis apart.
ESTIMATE = "estimate"
_ANOMALIES = "anomaly_correlation"
_RESULTS = (*METRICS, "count", "offered", "units")


@dataclass(frozen=True)
class _Estimate:
    """What is scored: a state or an ensemble, or a table of innovations and the state behind it."""

    data: Labelled
    state: Labelled | None = None


def verify(
    given: Data,
    truth: Truth | None,
    *,
    by: GroupBy,
    metrics: Names | None,
    weights: xr.DataArray | None,
    climatology: Labelled | None,
    interval: float,
    seeing: dict[str, Any],
) -> xr.Dataset:
    """See `.da.verify`. `seeing` has the keywords that decide what an observation sees."""
    require_number("interval", interval, lambda v: 0 < v < 1, "between 0 and 1, such as 0.9")
    asked = {str(name): metric_named(name) for name in parse_names(metrics) or ()}
    entries = entries_of(by)
    named = [source for source, _ in entries if isinstance(source, str)]
    apart = [name for name in (ESTIMATE, DRAW) if name in named and _has(given, name)]
    entries = [(s, e) for s, e in entries if not (isinstance(s, str) and s in ("field", *apart))]
    anomalies = _ANOMALIES in asked.values() or (not asked and climatology is not None)
    request = Request(entries, weights, climatology, anomalies, seeing, _RESULTS)
    estimates = _estimates(given, truth, ESTIMATE in apart)
    with once_each():
        found = [
            _of_draws(one, truth, request, asked, interval, DRAW in apart)
            for one in estimates.values()
        ]
    if ESTIMATE in apart:
        along = pd.Index(list(estimates), object, name=ESTIMATE)
        result = xr.concat(found, along, "all", "minimal", "override", join="outer")
        result = result.transpose("field", ...)
    else:
        result = found[0]
    for name in ("count", "offered"):
        result[name] = result[name].fillna(0).astype(int)
    result.attrs = {VERIFIED: ", ".join(estimates)}
    if "coverage" in result:
        result["coverage"].attrs["interval"] = interval
    return result


def _has(given: Data, name: str) -> bool:
    return runs.is_run(given) if name == ESTIMATE else name in given.dims


def _estimates(given: Data, truth: Truth | None, every: bool) -> dict[str, _Estimate]:
    """The estimates to score, by their names. Of a run that is one, unless `every` is wanted."""
    run = given if runs.is_run(given) else getattr(given, "parent", None)
    if not isinstance(given, xr.DataTree) or not runs.is_run(run):
        data = masked(given.to_dataset() if isinstance(given, xr.DataTree) else given)
        if truth is None and not is_checked_table(data):
            raise TypeError(
                "Only a run, or a table of innovations, can be verified by itself. Give a truth, "
                "or a table of observations."
            )
        return {"estimate": _Estimate(data)}
    groups = {n: group for n, group in runs.estimates(run).items() if n != "trajectory"}
    if truth is not None:
        if given is not run:
            return {str(given.name): _Estimate(runs.without_land(given))}
        best = "smoothed" if "smoothed" in groups else "analysis"
        return {name: _Estimate(groups[name]) for name in (groups if every else [best])}
    table = runs.observations_of(run).compute()
    tables = {"forecast": table}
    if "residual" in table:
        # A run keeps the analysis's mean at each observation, and not its spread.
        bare = table.drop_vars(["predicted", "predicted_spread"], errors="ignore")
        tables["analysis"] = bare.assign(innovation=table["residual"])
    wanted = list(tables) if every else ["forecast" if given is run else str(given.name)]
    wanted = ["forecast"] if wanted == [OBSERVATIONS] else wanted
    if wanted[0] not in tables:
        raise TypeError(
            f"The run has not kept what its group {wanted[0]!r} predicts for the observations. "
            "Give a truth, or a table such as run['observations']."
        )
    return {name: _Estimate(tables[name], groups["analysis"]) for name in wanted}


def _of_draws(
    estimate: _Estimate,
    truth: Truth | None,
    request: Request,
    asked: dict[str, str],
    interval: float,
    apart: bool,
) -> xr.Dataset:
    """The scores of an estimate, whose draws are kept `apart` or count as one ensemble."""
    data = estimate.data
    if not apart:
        pooled = replace(estimate, data=_pooled(data)) if DRAW in data.dims else estimate
        return _scores(list(_compared(pooled, truth, request)), asked, interval)
    draws = (replace(estimate, data=data.isel({DRAW: n})) for n in range(data.sizes[DRAW]))
    found = [_scores(list(_compared(one, truth, request)), asked, interval) for one in draws]
    joined = xr.concat(found, data[DRAW], "all", "minimal", "override", join="outer")
    return joined.transpose("field", ...)


def _pooled(data: Labelled) -> Labelled:
    """All draws of a reconstruction as one ensemble, or as the mean and the spread of that."""
    state = State(data)
    whole, member = state.dataset, find_member_dim(data)
    if member is not None:
        bare = whole.drop_vars([member, DRAW], errors="ignore").rename_dims({member: "_member"})
        return bare.stack(member=(DRAW, "_member"), create_index=False)
    pooled = whole.isel({DRAW: 0}, drop=True)
    for name in (name for name in state.geometry.fields if DRAW in whole[name].dims):
        pooled[name] = whole[name].mean(DRAW, skipna=False, keep_attrs=True)
        if has_spread(whole) and (spread := spread_of(whole[name], whole)) is not None:
            total = (spread**2).mean(DRAW, skipna=False) + whole[name].var(DRAW, skipna=False)
            pooled[spread.name] = (total**0.5).assign_attrs(spread.attrs)
    return pooled


def _compared(estimate: _Estimate, truth: Truth | None, request: Request) -> Iterator[Compared]:
    if truth is None or is_table(truth):
        return against_tables.compared(estimate.data, truth, request, estimate.state)
    return against_states.compared(cast(xr.Dataset, estimate.data), truth, request)


def _scores(fields: list[Compared], asked: dict[str, str], interval: float) -> xr.Dataset:
    """The metrics that were `asked` for, or all that apply, along ``field`` and the groups."""
    able = {name for field in fields for name in possible(field.cases)}
    if lacking := [name for name, metric in asked.items() if metric not in able]:
        raise ValueError(
            f"{listing(lacking)} would need the estimate's spread, which is not known. Verify an "
            "ensemble or a product with NAME_spread, or choose other metrics."
        )
    asked = asked or {name: name for name in METRICS if name in able}
    keys, rows = fields[0].keys, []
    for field in fields:
        group, shape = combined(field.keys)
        options = {"weights": field.weights, "interval": interval}
        rows.append(by_group(field.cases, asked.values(), group, int(np.prod(shape)), **options))  # type: ignore[arg-type]
    dims, units = ("field", *(key.name for key in keys)), [field.units for field in fields]
    coords: dict[Hashable, Any] = {"field": np.array([field.name for field in fields], object)}
    coords |= {name: labels for key in keys for name, labels in key.coords.items()}
    result = xr.Dataset(
        coords=coords | ({"units": ("field", np.array(units, object))} if any(units) else {})
    )
    for name, metric in (asked | {"count": "count", "offered": "offered"}).items():
        values = np.stack([row[metric] for row in rows]).reshape(len(rows), *shape)
        attrs = {"long_name": METRICS[metric].title} if metric in METRICS else {}
        if metric in METRICS and METRICS[metric].has_units and len(set(units)) == 1 and units[0]:
            attrs["units"] = units[0]
        result[name] = dims, values, attrs
    return result
