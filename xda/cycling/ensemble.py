"""Setting up an ensemble's run for the loop."""

from collections.abc import Mapping

import xarray as xr

from xda.analysis.hybrid.static import with_members
from xda.analysis.options.static import scale_keyword
from xda.analysis.tuning.tuner import without_choices
from xda.cycling.batches import Batch
from xda.cycling.loop import Setup, make_run
from xda.cycling.options import RunOptions, parse_run
from xda.cycling.restart import Restart
from xda.cycling.schemes.enks import EnKS
from xda.cycling.schemes.es import EnsembleSmoother, MultipleDataAssimilation
from xda.cycling.schemes.filter import Filter, Smoother
from xda.cycling.schemes.gradual.options import Gradual, Mollified
from xda.cycling.schemes.gradual.scheme import GradualFilter
from xda.cycling.schemes.ienks import IterativeEnKS
from xda.execution.analyze import run_backend_for
from xda.execution.memory import RunInMemory
from xda.forecasting.forecaster import Forecaster, ModelFunction
from xda.grids.detect.roles import require_member_dim
from xda.grids.state import Labelled, is_planar
from xda.messages import warn

SMOOTHERS: dict[str, type[Smoother]] = {
    kind.name: kind for kind in (EnKS, EnsembleSmoother, MultipleDataAssimilation, IterativeEnKS)
}


def run_ensemble(
    ensemble: Labelled,
    model: ModelFunction,
    obs: xr.Dataset,
    smoother: Smoother | None,
    update: Gradual | None,
    keywords: Mapping[str, object],
) -> xr.DataTree:
    """Run a filter or a smoother, as `.enkf.cycle` and `.enkf.smooth` describe."""
    setup, scheme, options = set_up(ensemble, obs, smoother, update, keywords)
    return make_run(setup, model, obs, scheme, options)


def set_up(
    ensemble: Labelled,
    obs: xr.Dataset,
    smoother: Smoother | None,
    update: Gradual | None,
    keywords: Mapping[str, object],
) -> tuple[Setup, Filter, RunOptions]:
    """Check the keywords, and make what the loop takes besides the model and observations."""
    scheme = (smoother or Filter()) if update is None else GradualFilter(update, smoother)
    usual = {"method": "continuous"} if isinstance(update, Mollified) else {}
    settings, options = parse_run({**usual, **keywords}, "update")
    state = with_members(without_choices(ensemble), is_planar(obs), settings.static)
    if settings.static is None:
        require_member_dim(state.dataset)
    elif smoother is not None and smoother.one_pass and len(state.geometry.member_labels) == 1:
        raise ValueError(
            "Static members have no past, so nothing tells how an observation bears on an earlier "
            "state. Use .enkf.cycle, or an ensemble."
        )
    if options.model_error is not None and len(state.geometry.member_labels) == 1:
        warn(
            "model_error= adds noise to the one state, which makes it worse and widens no "
            f"covariance. Leave it out, and raise {scale_keyword()} instead."
        )

    def start(backend: RunInMemory) -> Restart:
        return Restart({"ensemble": backend.take(backend.frame.initial(state))})

    def backend(forecaster: Forecaster, batch: Batch) -> RunInMemory:
        return run_backend_for(state, forecaster, batch.planned)

    return Setup("enkf", state, settings, backend, start), scheme, options
