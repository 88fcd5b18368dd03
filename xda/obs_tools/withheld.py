"""Comparing an estimate with observations that it did not use."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.settings import Settings
from xda.diagnostics.consistency import is_checked_table, predicted_variance
from xda.diagnostics.scores import fields_of, spread_of
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import find_member_dim
from xda.grids.detect.spreads import without_spreads
from xda.grids.state import Labelled, State, as_given
from xda.grids.units import without_pint
from xda.messages import tell_left_out
from xda.obs_tools.archives import OBSERVATION, innovations_by_forecast
from xda.observing.operators import Operator, Operators
from xda.observing.positions import Positions
from xda.observing.table import REQUIRED, TIME_SPAN, Table, time_spans

#: Gives the innovations of some data, as `innovations_by_forecast` does.
Comparison = Callable[[Labelled, xr.Dataset, Settings], xr.Dataset]
#: Where a mean over time is sampled, as shares of its span from the middle.
_WITHIN_SPAN = (np.arange(32) + 0.5) / 32 - 0.5


def is_table(data: object) -> TypeGuard[xr.Dataset | xr.DataTree]:
    """Whether what is given as a truth is a table of observations."""
    return isinstance(data, xr.Dataset | xr.DataTree) and set(REQUIRED) <= set(data.variables)


def scored(
    data: Labelled,
    obs: xr.Dataset | xr.DataTree,
    how: Comparison = innovations_by_forecast,
    **keywords: Any,
) -> xr.Dataset:
    """The innovations to score, with a warning of those left out. An array takes its own field."""
    table = Table(obs)
    if is_checked_table(data):
        by_forecast = OBSERVATION in data and np.unique(data[OBSERVATION]).size == table.count
        if data.sizes["obs"] != table.count and not by_forecast:
            raise ValueError(
                f"These are the innovations of {data.sizes['obs']} observations, and the table has "
                f"{table.count}. Give the same table, or score the ensemble itself."
            )
        return data
    if isinstance(data, xr.DataArray) and str(data.name) in table.fields:
        table = table.part(table.fields[str(data.name)])
    seen = compare(data, table.dataset, how, **keywords)
    tell_of_unscored(seen, Table(seen).present)
    return seen


def compare(
    data: Labelled, obs: xr.Dataset, how: Comparison = innovations_by_forecast, **keywords: Any
) -> xr.Dataset:
    """The innovations of a state, an ensemble, or a stored mean and spread, in memory."""
    members = _two_members(data)
    settings = Settings.parse(rng=0, **keywords)
    seen = how(data if members is None else members, obs, settings).compute()
    if members is None:
        return seen
    return seen.assign(predicted_spread=predicted_variance(seen) ** 0.5).drop_dims("member")


def tell_of_unscored(seen: xr.Dataset, present: np.ndarray) -> None:
    """Warn of observations that cannot be compared with the data, and refuse if none can."""
    status = seen["status"].values
    counts = pd.Series(status[present & (status != "used")]).value_counts()
    reasons = ", ".join(f"{count} {reason}" for reason, count in counts.items())
    if not (status == "used").any():
        raise ValueError(
            f"None of the {len(status)} observations can be compared with the data "
            f"({reasons or 'none has a value'}). Check their positions and times."
        )
    if reasons:
        tell_left_out(
            f"{counts.sum()} of {len(status)} observations are left out of the score: {reasons}."
        )


def _two_members(data: Labelled) -> Labelled | None:
    """Make two members with a stored mean and spread, so that both are interpolated alike."""
    arrays = fields_of(data)
    spreads = {n: s for n, array in arrays.items() if (s := spread_of(array, data)) is not None}
    if find_member_dim(data) is not None or not spreads:
        return None
    means, signs = without_spreads(data), xr.Variable("member", np.sqrt(0.5) * np.array([-1, 1]))

    def members(mean: xr.DataArray, name: Hashable) -> xr.DataArray:
        return (mean + signs * spreads[name].variable).assign_attrs(mean.attrs).rename(name)

    if isinstance(means, xr.DataArray):
        return members(means, means.name)
    return means.assign({name: members(means[name], name) for name in spreads})


def at_each_time(operators: Operators | None, prior: Labelled) -> Operators | None:
    """Make operators for a run's group, which give the user's own one time, as the run did."""
    if operators is None:
        return None
    if callable(operators):
        return partial(_at_own_times, operators, State(prior))
    return {field: partial(_at_own_times, f, State(prior)) for field, f in operators.items()}


def _at_own_times(
    operator: Operator, prior: State, group: xr.Dataset, obs: xr.Dataset
) -> xr.DataArray:
    """Call an operator with each entry of a run, and interpolate its results in time."""
    geometry, like = Geometry(group), prior.geometry.at_valid_time()
    shares = _shares_of_entries(Table(obs), geometry)
    values = np.zeros((len(geometry.member_labels), obs.sizes["obs"]))
    reached, attrs = np.zeros(obs.sizes["obs"], bool), {}
    for entry, part in shares.groupby(level="entry"):
        rows = part.index.get_level_values("row").to_numpy()
        state = group.isel({geometry.time_dim: entry if like.time_dim is None else [entry]})
        state = state.assign(
            {
                name: array.transpose(*like.variables[name].dims, ..., missing_dims="ignore")
                for name, array in state.data_vars.items()
                if name in like.variables
            }
        )
        found = operator(as_given(state, prior.is_array, prior.anonymous), obs.isel(obs=rows))
        found = without_pint(found)
        values[:, rows] += part.to_numpy() * found.transpose(..., "obs").values
        reached[rows], attrs = True, found.attrs
    result = xr.DataArray(np.where(reached, values, np.nan), dims=(geometry.member, "obs"))
    return (result[0] if geometry.member is None else result).assign_attrs(attrs)


def _shares_of_entries(table: Table, geometry: Geometry) -> pd.Series:
    """The weight of each of a run's entries in each observation that lies within the run."""
    clock = geometry.clock
    assert clock is not None
    times = Positions(table, "", geometry, np.arange(table.count)).times()[:, None]
    if TIME_SPAN in table.columns:
        times = times + np.outer(time_spans(table.column(TIME_SPAN), clock), _WITHIN_SPAN)
    bracket = clock.axis.bracket(times.ravel())
    inside = (bracket.side == 0).reshape(times.shape).all(axis=1) | (clock.values.size == 1)
    entries, weights = (terms.reshape(table.count, -1) for terms in bracket.terms())
    rows, terms = np.nonzero((weights > 0) & inside[:, None])
    index = pd.MultiIndex.from_arrays([entries[rows, terms], rows], names=["entry", "row"])
    return pd.Series(weights[rows, terms] / times.shape[1], index).groupby(index.names).sum()
