"""What each observation was worth to an analysis."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.screened import Screened
from xda.analysis.settings import Settings
from xda.analysis.sites import analyse_at
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.diagnostics.consistency import require_column
from xda.execution.analyze import backend_for, doubt_as_one_moment
from xda.grids.state import Labelled, State, is_planar
from xda.kernels.ensemble.particles import effective_size, log_likelihoods
from xda.kernels.ensemble.transforms import decompose
from xda.observing.operators import warn_of_idle
from xda.observing.status import Status
from xda.observing.table import Table


def observed(
    state: State, obs: xr.Dataset, settings: Settings, by: Hashable | None
) -> tuple[Step, Screened, Solution]:
    """Solve an analysis without updating anything. Returns its step, screening and solution."""
    step = Step.plan(state, Table(obs), settings)
    require_column(obs, by)
    warn_of_idle(settings.operator, obs)
    doubt_as_one_moment(Table(obs), state.geometry, settings)
    quiet = replace(step, observation_pass=replace(step.observation_pass, warns=False))
    backend = backend_for(state, step.extra_members)
    solution: Solution = backend.compute(quiet.solve(backend, Prior({}), step.whole))
    return step, solution.screened, solution


def summed(
    name: str, values: np.ndarray, screened: Screened, obs: xr.Dataset, by: Hashable | None
) -> xr.DataArray:
    """The `values` of the used rows, and 0 for the others, or their sums `by` a column."""
    column = np.zeros(len(screened.status))
    column[screened.status == Status.USED] = values
    if by is None:
        return xr.DataArray(column, {"obs": obs["obs"]} if "obs" in obs.coords else {}, "obs", name)
    sums = pd.Series(column).groupby(np.broadcast_to(obs[by], len(column)), dropna=False).sum()
    return xr.DataArray(sums.to_numpy(), {by: sums.index.to_numpy()}, [by], name)


def degrees_of_freedom(
    prior: Labelled, obs: xr.Dataset, settings: Settings, by: Hashable | None
) -> xr.DataArray:
    """Each observation's degrees of freedom for signal. See `.da.degrees_of_freedom`."""
    _, screened, solution = observed(State(prior, is_planar(obs)), obs, settings, by)
    return summed("degrees_of_freedom", self_weights(solution), screened, obs, by)


def effective_members(prior: Labelled, obs: xr.Dataset, settings: Settings) -> xr.DataArray:
    """The effective ensemble size at each observation. See `.da.effective_members`."""
    _, screened, solution = observed(State(prior, is_planar(obs)), obs, settings, None)
    whitened, footprints, sizes = solution.whitened, solution.footprints, np.empty(0)
    if whitened is not None and footprints is None:
        sizes = effective_size(log_likelihoods(whitened).sum(axis=0)[None])
    elif whitened is not None and footprints is not None:
        order = footprints.metric.tree(footprints.points).indices
        sizes = effective_size(footprints.sums_at(order, log_likelihoods(whitened)))[
            np.argsort(order)
        ]
    found = summed("effective_members", sizes, screened, obs, None)
    return found.where(found > 0)


def self_weights(solution: Solution) -> np.ndarray:
    """sᵀA⁻¹s for each observation that is used, with the A of its own place."""
    whitened, footprints = solution.whitened, solution.footprints
    if whitened is None:
        return np.empty(0)
    if footprints is None:
        basis, values, *_ = decompose(whitened)
        return (whitened.predicted @ basis) ** 2 @ (1 / (1 + values))
    order, silent = footprints.metric.tree(footprints.points).indices, 0 * whitened.innovation
    solved = analyse_at(order, whitened._replace(innovation=silent), footprints)
    return np.vecdot(solved[np.argsort(order)], whitened.predicted)
