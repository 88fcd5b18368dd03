"""One analysis, from a labelled prior to a labelled posterior."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.hybrid.static import with_members, without_members
from xda.analysis.obs_bias import warn_of_unmatched
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.tuning.labels import labelled, with_choices, without_choices
from xda.analysis.tuning.tuner import Tuner
from xda.execution.memory import InMemory
from xda.forecasting.frame import Arrays
from xda.grids.state import Labelled, State, is_planar
from xda.grids.values import naming_gaps
from xda.history import history_line
from xda.observing.operators import warn_of_idle
from xda.observing.table import Table
from xda.observing.timing import warn_of_other_dates


def analyze(
    prior: Labelled, obs: xr.Dataset, settings: Settings, consume: bool = False
) -> Labelled:
    """See `.enkf.analyze`. A caller that has no more use for `prior` may let it `consume` that."""
    if settings.inflation.growth:
        raise ValueError(
            "ForecastInflation acts during forecasts, and one analysis has none. Give a plain "
            "factor, or use .enkf.cycle."
        )
    state, table = with_members(without_choices(prior), is_planar(obs), settings.static), Table(obs)
    step = Step.plan(state, table, settings)
    warn_of_unmatched(settings.obs_bias, table.dataset)
    warn_of_idle(settings.operator, table.dataset)
    operator, local = settings.operator, settings.localization
    if (local is None or local.time is None) and not callable(operator):
        warn_of_other_dates(table, state.geometry, operator or ())
    with naming_gaps(state.dataset, state.geometry.member):
        lazy = state.is_lazy or step.is_lazy
        arrays, choices = _lazily(state, step) if lazy else _in_memory(state, step, consume)
    posterior = state.relabel(arrays, history_line("enkf.analyze", settings.summary()))
    posterior = without_members(posterior) if state.alone else posterior
    tuner = step.observation_pass.tuner
    return posterior if tuner is None else with_choices(posterior, labelled(tuner, choices))


def _choices(tuner: Tuner | None, solution: Solution) -> dict[Hashable, np.ndarray]:
    return tuner.results(solution.tuned.memory) if tuner and solution.tuned else {}


def _in_memory(state: State, step: Step, consume: bool) -> tuple[Arrays, Arrays]:
    """The analysed variables, and what the tuner chose."""
    arrays, solution = step(InMemory(state, consume), Prior({}), step.whole)
    return arrays, _choices(step.observation_pass.tuner, solution)


def _lazily(state: State, step: Step) -> tuple[Arrays, Arrays]:
    from xda.execution.lazy.backend import Lazy
    from xda.execution.lazy.regional import Regional, goes_by_region

    if goes_by_region(state, step.observation_pass, step.whole, step.updaters):
        regional = Regional(state, step.observation_pass, step.updaters)
        return step(regional, Prior({}), step.whole)[0], {}
    backend, tuner = Lazy(state, step.updaters), step.observation_pass.tuner
    arrays, solution = step(backend, Prior({}), step.whole)
    if tuner is None:
        return arrays, {}
    chosen = backend.graph.call(
        "choices", _choices, backend.graph.constant("tuner", tuner), solution
    )
    shapes = {name: list(sizes.values()) for name, sizes in tuner.layout.items()}
    return arrays, {
        name: backend.part(chosen, name, shape, float) for name, shape in shapes.items()
    }
