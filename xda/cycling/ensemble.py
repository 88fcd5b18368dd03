"""Setting up an ensemble's run for the engine."""

from functools import partial
from typing import Any

import xarray as xr

from xda.analysis.methods import ETKF
from xda.analysis.tuning.labels import without_choices
from xda.cycling.backends.memory import InMemory
from xda.cycling.batches import Batch
from xda.cycling.loop import Setup, run
from xda.cycling.options import RunOptions, parse_analysis
from xda.cycling.schemes.filter import Filter, Restart
from xda.cycling.schemes.gradual.scheme import GradualFilter
from xda.cycling.schemes.ienks import IterativeEnKS
from xda.forecasting.forecaster import Forecaster
from xda.grids.detect.roles import require_member_dim
from xda.grids.state import Labelled, State


def run_ensemble(
    ensemble: Labelled,
    model: Any,
    obs: xr.Dataset,
    scheme: Filter,
    options: RunOptions,
    keywords: dict[str, Any],
) -> xr.DataTree:
    """See `.enkf.cycle` and `.enkf.smooth`. `keywords` are those of the analysis."""
    gradual = scheme if isinstance(scheme, GradualFilter) else None
    state, settings = (
        State(without_choices(ensemble)),
        (gradual.settings if gradual else parse_analysis)(keywords),
    )
    require_member_dim(state.dataset)
    if isinstance(scheme, IterativeEnKS) and (
        settings.localization is not None or not isinstance(settings.method, ETKF)
    ):
        raise ValueError(
            "The iterative EnKS is a global ETKF. Leave out localization= and method=, or use "
            "smoother='es-mda', which iterates with any of them."
        )

    def start(backend: InMemory) -> Restart:
        return Restart({"ensemble": backend.take(backend.frame.initial(state))})

    summary = settings.describe() + (f", update={gradual.update}" if gradual else "")
    setup = Setup("enkf", state, settings, partial(_backend, state), start, summary)
    return run(setup, model, obs, scheme, options, seeded=keywords.get("rng") is not None)


def _backend(state: State, forecaster: Forecaster, batch: Batch) -> InMemory:
    if all(state.geometry.variables[name].chunks is None for name in forecaster.frame.variables):
        return InMemory(forecaster)
    from xda.cycling.backends.on_dask import OnDask

    return OnDask(forecaster, state, batch.plan.updaters)
