"""One analysis, from a labelled prior to a labelled posterior."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.backend import Backend, Prior
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.hybrid.static import with_members, without_members
from xda.analysis.obs_bias import warn_of_unmatched
from xda.analysis.obs_space.transformed import require_transformable
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.tuning.tuner import Tuner, labelled, with_choices, without_choices
from xda.execution.memory import InMemory, RunInMemory
from xda.execution.route import Route, Way, choose_route
from xda.forecasting.forecaster import Forecaster
from xda.grids.detect.layout import Geometry
from xda.grids.state import Labelled, State, is_planar
from xda.grids.values import naming_gaps
from xda.history import history_line
from xda.observing.operators import warn_of_idle
from xda.observing.table import Table
from xda.observing.timing import warn_of_other_dates


def analyze(
    prior: Labelled, obs: xr.Dataset, settings: Settings, *, consume: bool = False
) -> Labelled:
    """Analyse `prior`, as `.enkf.analyze` describes. With `consume`, it may be overwritten."""
    if settings.inflation.growth:
        raise ValueError(
            "ForecastInflation acts during forecasts, and one analysis has none. Give a plain "
            "factor, or use .enkf.cycle."
        )
    state, table = with_members(without_choices(prior), is_planar(obs), settings.static), Table(obs)
    require_transformable(settings, state, obs)
    step = Step.plan(state, table, settings)
    warn_of_unmatched(settings.obs_bias, table.dataset)
    warn_of_idle(settings.operator, table.dataset)
    doubt_as_one_moment(table, state.geometry, settings)
    tuner = step.observation_pass.tuner
    backend = backend_for(state, step.extra_members, updating=step, consume=consume)
    with naming_gaps(state.dataset, state.geometry.member):
        arrays, solution = step(backend, Prior({}), step.whole)
    posterior = state.relabel(arrays, history_line("enkf.analyze", settings.summary()))
    posterior = without_members(posterior) if state.alone else posterior
    if tuner is None:
        return posterior
    layout = {name: (tuple(sizes.values()), float) for name, sizes in tuner.layout.items()}
    return with_choices(
        posterior, labelled(tuner, backend.derive(_choices, tuner, solution, layout))
    )


def doubt_as_one_moment(table: Table, geometry: Geometry, settings: Settings) -> None:
    """Warn if a call takes observations at once that are far apart in time."""
    operator, local = settings.operator, settings.localization
    if (
        (local is None or local.time is None)
        and not callable(operator)
        and settings.predicted is None
    ):
        warn_of_other_dates(table, geometry, operator or ())


def _choices(tuner: Tuner, solution: Solution) -> dict[Hashable, np.ndarray]:
    assert solution.tuned is not None
    return tuner.results(solution.tuned.memory)


def backend_for(
    state: State,
    extra_members: ExtraMembers | None = None,
    *,
    updating: Step | None = None,
    consume: bool = False,
    in_passing: bool = False,
) -> Backend[Any, Any]:
    """The back end for an ensemble's route. It must be told the step that it will be `updating`.

    If it works `in_passing`, it takes a lazy ensemble's blocks as other work computes them.
    """
    route = Route(Way.WHOLE) if in_passing else _route(state.dataset, extra_members)
    if not route.is_lazy:
        return InMemory(state, consume)
    from xda.execution.lazy.backend import OnDask

    return OnDask(state, route, updating)


def run_backend_for(state: State, forecaster: Forecaster, step: Step) -> RunInMemory:
    """The back end of a run that starts from `state`. Fixed fields on dask do not count."""
    if not _route(state.dataset[list(forecaster.frame.variables)], step.extra_members).is_lazy:
        return RunInMemory(forecaster, state)
    from xda.execution.lazy.run import RunOnDask

    return RunOnDask(forecaster, state, step.updaters)


def _route(data: xr.Dataset, extra_members: ExtraMembers | None) -> Route:
    return choose_route(data, *(extra_members.static.values() if extra_members else ()))
