"""Setting up a Kalman run for the cycling loop."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.covariances.parsing import parse_models
from xda.cycling.loop import Setup, make_run
from xda.cycling.options import RunOptions, parse_run
from xda.cycling.restart import Restart
from xda.cycling.schemes.filter import Filter, Smoother
from xda.forecasting.forecaster import ModelFunction, require_deterministic
from xda.grids.state import Labelled
from xda.kalman.analysis import Analyst, check_settings
from xda.kalman.backend import Linearised
from xda.kalman.mapping.run import run_mapping
from xda.kalman.methods import KalmanMethod
from xda.kalman.vector import Vector
from xda.perturbing.fields import Scales
from xda.perturbing.model_error import scales_of


def run_kalman(
    data: Labelled,
    model: ModelFunction,
    obs: xr.Dataset,
    scheme: Filter,
    keywords: Mapping[str, object],
    *,
    covariance: Any,
    method: KalmanMethod,
) -> xr.DataTree:
    """See `.kalman.cycle` and `.kalman.smooth`."""
    if keywords.get("keep", "moments") != "moments":
        raise ValueError("A Kalman run has no members to keep. Leave out keep=.")
    if getattr(method, "iterations", 1) != 1 and hasattr(scheme, "iterations"):
        raise ValueError("smoother='iterated' takes its own iterations=. Leave out method=.")
    settings, options = parse_run({"rng": 0, **keywords, "keep": "moments"}, "covariance")
    error = options.model_error
    if (choices := parse_models(covariance)) is None:
        check_settings(settings)
    elif not method._fixed:
        raise ValueError(
            "A covariance model is the same before every analysis, and this method would carry a "
            "matrix through the forecasts. Use .kalman.cycle with method='oi', or draw an ensemble "
            "with .da.perturb(members=..., covariance=...) and use .enkf."
        )
    if method._fixed and (isinstance(scheme, Smoother) or error is not None):
        raise ValueError(
            "With 'oi' and '3dvar' the covariance is fixed, so it takes no model_error and links "
            "no two times for a smoother. Use method='ekf'."
        )
    if error is not None and (
        error.every_step or error.time_scale is not None or scales_of(error) != Scales()
    ):
        raise ValueError(
            ".kalman adds white model error once a cycle. To add it more often, give times= at "
            "every step. For correlated error, give a matrix, or use .enkf."
        )
    require_deterministic(model, ".kalman")
    if choices is not None:
        return run_mapping(data, model, obs, choices, method, settings, options)
    vector = Vector(data, obs, settings, method, error)
    if isinstance(scheme, Smoother):
        vector.require_room(vector.rank, scheme.lag or _cycles(obs, options))
    start = Restart({}, {}, {"mean": vector.values, "root": vector.root_of(covariance)})
    setup = Setup(
        "kalman",
        vector.ensemble,
        settings,
        lambda forecaster, batch: Linearised(forecaster, Analyst(vector, method, settings)),
        lambda backend: start,
        {"method": method, "covariance": covariance, "keep": "state"},
        noisy=False,
        dtypes={name: vector.state.dataset[name].dtype for name in vector.names},
    )
    return make_run(setup, model, obs, scheme, options)


def _cycles(obs: xr.Dataset, options: RunOptions) -> int:
    if (times := options.times) is None:
        times = getattr(obs, "variables", {}).get("time", ())
    return len(np.unique(np.asarray(times)))
