"""What each observation was worth to an analysis."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.obs_space.predictor import ensemble_mean
from xda.analysis.obs_space.screening import Screened
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Plan
from xda.analysis.tuning.sites import analyse_at
from xda.diagnostics.consistency import require_column
from xda.grids.state import Labelled, State
from xda.kernels.ensemble.transforms import decompose
from xda.observing.status import Status
from xda.observing.table import Table


def observed(
    state: State, obs: xr.Dataset, settings: Settings, by: Hashable | None
) -> tuple[Plan, Screened, Solution]:
    """The first half of an analysis."""
    plan, geometry = Plan.make(state, Table(obs), settings), state.geometry
    require_column(obs, by)
    first_pass = plan.observation_pass
    means = {n: ensemble_mean(geometry.variables[n], geometry.member) for n in first_pass.averaged}
    screened = first_pass.screen(plan.predictor.predict(state))
    space = first_pass.solve(screened, {name: mean.values for name, mean in means.items()})
    return plan, space.as_inflated(screened), space


def summed(
    name: str, values: np.ndarray, screened: Screened, obs: xr.Dataset, by: Hashable | None
) -> xr.DataArray:
    """The `values` of the used rows, and 0 for the others, or their sums `by` a column."""
    column = np.zeros(len(screened.status))
    column[screened.status == Status.USED] = values
    if by is None:
        return xr.DataArray(column, {"obs": obs["obs"]} if "obs" in obs.coords else {}, "obs", name)
    sums = pd.Series(column).groupby(obs[by].values, dropna=False).sum()
    return xr.DataArray(sums.to_numpy(), {by: sums.index.to_numpy()}, [by], name)


def degrees_of_freedom(
    prior: Labelled, obs: xr.Dataset, settings: Settings, by: Hashable | None
) -> xr.DataArray:
    """See `.da.degrees_of_freedom`."""
    plan, screened, space = observed(State(prior), obs, settings, by)
    return summed("degrees_of_freedom", self_weights(plan, screened, space), screened, obs, by)


def self_weights(plan: Plan, screened: Screened, space: Solution) -> np.ndarray:
    """sᵀA⁻¹s for each observation that is used, with the A of its own place."""
    whitened, found = plan.observation_pass.whitened(screened), np.empty(0)
    if whitened is not None and space.footprints is None:
        basis, values, *_ = decompose(whitened)
        found = (whitened.predicted @ basis) ** 2 @ (1 / (1 + values))
    elif whitened is not None and (footprints := space.footprints) is not None:
        order, silent = footprints.metric.tree(footprints.points).indices, 0 * whitened.innovation
        solved = analyse_at(order, whitened._replace(innovation=silent), footprints)
        found = np.vecdot(solved[np.argsort(order)], whitened.predicted)
    return found
