"""One analysis, from a labelled prior to a labelled posterior."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xda.analysis.plan import Plan
from xda.analysis.predict import ensemble_mean
from xda.analysis.settings import Settings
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
    state = State(prior)
    plan = Plan.make(state, Table(obs), settings)
    note = f"xda {__version__}: enkf.analyze({settings.describe()})"
    if state.is_lazy:
        from xda.analysis.lazy.update import analyze_lazily

        return state.relabel(analyze_lazily(state, plan), note)
    return state.relabel(_in_memory(state, plan), note)


def _in_memory(state: State, plan: Plan) -> dict[Hashable, Any]:
    variables, member = state.geometry.variables, state.geometry.member
    means = {n: ensemble_mean(variables[n], member).values for n in plan.observation_pass.averaged}
    space = plan.observation_pass(plan.predictor.predict(state), means)
    results: dict[Hashable, Any] = {}
    for updater in plan.updaters:
        names = updater.names
        arrays = [variables[name].values for name in names]
        updated = updater(arrays, updater.whole, space, available_threads())
        results.update(zip(names, updated, strict=True))
    return results
