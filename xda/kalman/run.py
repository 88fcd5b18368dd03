"""Setting up a Kalman run for the engine."""

from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.loop import Setup, run
from xda.cycling.options import RunOptions, parse_analysis
from xda.cycling.schemes.filter import Filter, Restart, Smoother
from xda.forecasting.forecaster import require_deterministic
from xda.grids.state import Labelled
from xda.kalman.analysis import Analyst, check_settings, plain
from xda.kalman.backend import Linearised
from xda.kalman.methods import KalmanMethod
from xda.kalman.vector import Vector
from xda.perturbing.fields import Scales
from xda.perturbing.model_error import scales_of


def run_kalman(
    data: Labelled,
    model: Any,
    obs: xr.Dataset,
    scheme: Filter,
    covariance: Any,
    method: KalmanMethod,
    options: RunOptions,
    keywords: dict[str, Any],
) -> xr.DataTree:
    """See `.kalman.cycle` and `.kalman.smooth`."""
    settings, error = parse_analysis(keywords), options.model_error
    check_settings(settings)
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
    vector = Vector(data, settings, method, error)
    if isinstance(scheme, Smoother):
        vector.require_room(vector.rank, scheme.lag or _cycles(obs, options))
    start = Restart({}, {}, {"mean": vector.values, "root": vector.root_of(covariance)})
    setup = Setup(
        "kalman",
        vector.ensemble,
        plain(settings),
        lambda forecaster, batch: Linearised(forecaster, vector, method),
        lambda backend: start,
        settings.describe(method),
        {
            "method": method,
            "covariance": covariance,
            "keep": "state",
            "inflation": settings.inflation.parts,
        },
        analyst=Analyst(vector, method, settings),
        dtypes={name: vector.state.dataset[name].dtype for name in vector.names},
    )
    return run(setup, model, obs, scheme, options, seeded=True)


def _cycles(obs: Any, options: RunOptions) -> int:
    times = (
        options.times
        if options.times is not None
        else getattr(obs, "variables", {}).get("time", ())
    )
    return len(np.unique(np.asarray(times)))
