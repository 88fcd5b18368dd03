"""Comparing an estimate with observations that it did not use."""

from collections.abc import Hashable
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.settings import Settings
from xda.diagnostics.consistency import is_checked_table, predicted_variance
from xda.diagnostics.scores import fields_of, spread_of
from xda.grids.detect.roles import find_member_dim
from xda.grids.detect.spreads import without_spreads
from xda.grids.state import Labelled, State
from xda.messages import tell_left_out
from xda.observing.table import REQUIRED, Table
from xda.observing.timing import warn_of_other_dates


def is_table(data: object) -> TypeGuard[xr.Dataset | xr.DataTree]:
    """Whether what is given as a truth is a table of observations."""
    return isinstance(data, xr.Dataset | xr.DataTree) and set(REQUIRED) <= set(data.variables)


def scored(data: Labelled, obs: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """The innovations to score, with a warning of those left out. An array takes its own field."""
    table = Table(obs)
    if is_checked_table(data):
        if data.sizes["obs"] != table.count:
            raise ValueError(
                f"These are the innovations of {data.sizes['obs']} observations, and the table has "
                f"{table.count}. Give the same table, or score the ensemble itself."
            )
        return data
    if isinstance(data, xr.DataArray) and str(data.name) in table.fields:
        table = table.part(table.fields[str(data.name)])
    warn_of_other_dates(table, State(data).geometry, ())
    seen = compare(data, table.dataset)
    tell_of_unscored(seen, table.present)
    return seen


def compare(data: Labelled, obs: xr.Dataset, **keywords: Any) -> xr.Dataset:
    """The innovations of a state, an ensemble, or a stored mean and spread, in memory."""
    from xda.obs_tools.innovations import innovations

    members = _two_members(data)
    settings = Settings.parse(rng=0, **keywords)
    seen = innovations(data if members is None else members, obs, settings).compute()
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
