"""The particle batch smoother, which weighs the members in each cell and changes none."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.backend import Layout, Prior
from xda.analysis.localization.options import Localization, OwnCell
from xda.analysis.localization.tiling import runs
from xda.analysis.obs_space.transformed import require_transformable
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.update.groups import Group, chosen_variables
from xda.analysis.update.solvers import Reach
from xda.execution.analyze import backend_for, doubt_as_one_moment
from xda.forecasting.frame import Arrays
from xda.grids.detect.spreads import with_spreads
from xda.grids.state import Labelled, State, is_planar
from xda.grids.values import naming_gaps
from xda.history import appended, history_line
from xda.kernels.ensemble.neighbours import fill_groups, weighted_sums
from xda.kernels.ensemble.particles import log_likelihoods, normalised
from xda.keywords import require_known
from xda.messages import listing, warn
from xda.observing.ids import id_variables
from xda.observing.operators import warn_of_idle
from xda.observing.table import Table

WEIGHT, EFFECTIVE_SIZE = "weight", "effective_size"
_KEYWORDS = (
    *("localization", "operator", "predicted", "variables", "mask", "outliers", "terrain"),
    *("transform", "bounds", "skip_gaps"),
)


def weigh(prior: Labelled, obs: xr.Dataset, keywords: Mapping[str, Any]) -> xr.Dataset:
    """Weigh the members by the observations, as `.enkf.weigh` describes."""
    require_known(keywords, _KEYWORDS)
    state, table = State(prior, is_planar(obs)), Table(obs)
    given = Settings.parse(**keywords, rng=0)
    settings = replace(given, localization=_localization(given, state, table))
    if taken := [name for name in (WEIGHT, EFFECTIVE_SIZE) if name in state.dataset.variables]:
        raise ValueError(
            f"The result has a variable {taken[0]!r}, and so has the state. Rename it."
        )
    require_transformable(settings, state, obs)
    step = Step.plan(state, table, settings)
    warn_of_idle(settings.operator, table.dataset)
    doubt_as_one_moment(table, state.geometry, settings)
    group, member, backend = _cells(step), state.geometry.member, backend_for(state)
    sizes = {member: len(state.geometry.member_labels), **(group.sizes if group else {})}
    with naming_gaps(state.dataset, member):
        solution = step.solve(backend, Prior({}), step.whole)
    layout: Layout = {WEIGHT: (tuple(sizes.values()), float)}
    found = backend.derive(_weights, (group, sizes[member]), solution, layout)
    result = _weighted(state, step.updated, xr.Variable(list(sizes), found[WEIGHT]))
    line = history_line("enkf.weigh", given.summary() | {"method": None})
    return result.assign_attrs(history=appended(prior.attrs.get("history", ""), line))


def _localization(settings: Settings, state: State, table: Table) -> Localization | None:
    """The user's localization or, without one, that which keeps each observation to its cell."""
    if (local := settings.localization) is not None:
        others = local.vertical, local.time, local.updates, local.correlation
        if settings.tunes or local.stride > 1 or any(other is not None for other in others):
            raise ValueError(
                "Each cell has one weight for each member, at all its levels and times. So the "
                "localization can only be a fixed horizontal radius, with its taper and distance."
            )
        return local
    geometry = state.geometry
    for layout in (geometry[name] for name in chosen_variables(state, settings)):
        named = (d for d in layout.others if any(map(table.find, (d, *id_variables(geometry, d)))))
        if dims := layout.grid.dims if layout.grid is not None else tuple(named)[:1]:
            own_cell: Any = OwnCell(dims)
            return Localization(0, "uniform", distance=own_cell)
    if unplaced := [dim for name in geometry.fields for dim in geometry[name].unplaced]:
        raise ValueError(
            f"The cells along {listing(dict.fromkeys(unplaced))} have no positions, and the "
            "observations do not name them. Assign x and y, or give the table a column of ids."
        )
    return None


def _cells(step: Step) -> Group | None:
    """The variables that lie on the cells, or None if the state is one place."""
    groups = [updater.group for updater in step.updaters if updater.group.grid is not None]
    if len(groups) > 1:
        raise ValueError(
            f"{listing(group.targets[0].name for group in groups)} are on different grids, but the "
            "weights are for one. Choose the variables of one grid with variables=."
        )
    return groups[0] if groups else None


def _weights(given: tuple[Group | None, int], solution: Solution) -> Arrays:
    """Each member's weight in each cell, which is in proportion to its tapered likelihood."""
    group, members = given
    shape = tuple(group.sizes.values()) if group else ()
    log = np.zeros((int(np.prod(shape)), members))
    if solution.whitened is not None and group is None:
        log[0] = log_likelihoods(solution.whitened).sum(axis=0)
    elif solution.whitened is not None and group is not None:
        each = log_likelihoods(solution.whitened)
        for cells in runs(np.arange(len(log)), 1024):
            reach = Reach(solution, group, fill_groups(cells))
            near = np.ascontiguousarray((each if reach.obs is None else each[reach.obs]).T)
            sums = [weighted_sums(*reach.horizontal, one)[: len(cells)] for one in near]
            log[cells] = np.transpose(sums)
    weights = normalised(log)
    sizes = 1 / np.vecdot(weights, weights)[log.any(axis=1)]
    if len(sizes) and np.median(sizes) < 1.5:
        warn(
            "In most observed cells, nearly all weight is on one member, so the spread there means "
            f"little. {EFFECTIVE_SIZE!r} shows where. Use more members, or check that error_std "
            "includes the model's own error."
        )
    return {WEIGHT: weights.T.reshape(members, *shape)}


def _weighted(state: State, names: list[Hashable], weight: xr.Variable) -> xr.Dataset:
    """The weighted mean and spread of some variables, beside the weights."""
    data, (member, *_), count = state.dataset.drop_encoding(), weight.dims, weight.shape[0]
    result = data.drop_vars([n for n, v in data.data_vars.items() if member in v.dims])
    spreads = {}
    for name in names:
        values = data.variables[name]
        mean = (values * weight).sum([member], skipna=False)
        variance = ((values - mean) ** 2 * weight).sum([member], skipna=False) * count / (count - 1)
        result[name] = mean.dims, mean.data.astype(values.dtype), values.attrs
        spreads[name] = (variance**0.5).transpose(*mean.dims).data
    size = 1 / (weight**2).sum([member])
    return with_spreads(result, spreads).assign({WEIGHT: weight, EFFECTIVE_SIZE: size})
