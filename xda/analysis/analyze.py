"""One analysis, from a labelled prior to a labelled posterior."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xda.analysis.obs_space.predictor import ensemble_mean
from xda.analysis.settings import Settings
from xda.analysis.step import Plan
from xda.analysis.tuning.labels import labelled, with_choices, without_choices
from xda.grids.state import Labelled, State
from xda.observing.table import Table
from xda.threads import available_threads
from xda.version import __version__


def analyze(prior: Labelled, obs: xr.Dataset, settings: Settings) -> Labelled:
    """See `.enkf.analyze`."""
    if settings.inflation.growth:
        raise ValueError(
            "ForecastInflation acts during forecasts, and one analysis has none. Give a plain "
            "factor, or use .enkf.cycle."
        )
    state = State(without_choices(prior))
    plan = Plan.make(state, Table(obs), settings)
    if state.is_lazy:
        from xda.analysis.backends.lazy.update import analyze_lazily

    arrays, choices = (analyze_lazily if state.is_lazy else _in_memory)(state, plan)
    posterior = state.relabel(arrays, f"xda {__version__}: enkf.analyze({settings.describe()})")
    tuner = plan.observation_pass.tuner
    return posterior if tuner is None else with_choices(posterior, labelled(tuner, choices))


def _in_memory(state: State, plan: Plan) -> tuple[dict[Hashable, Any], dict[Hashable, Any]]:
    """The analysed variables, and what the tuner chose."""
    variables, member = state.geometry.variables, state.geometry.member
    means = {n: ensemble_mean(variables[n], member).values for n in plan.observation_pass.averaged}
    space = plan.observation_pass(plan.predictor.predict(state), means)
    results: dict[Hashable, Any] = {}
    for updater in plan.updaters:
        names = updater.names
        arrays = [variables[name].values for name in names]
        updated = updater(arrays, updater.whole, space, available_threads())
        results.update(zip(names, updated, strict=True))
    return results, plan.observation_pass.choices(space)
