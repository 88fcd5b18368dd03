"""The variogram of the innovations, beside the one that a covariance model expects."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.covariances.parsing import parse_models
from xda.covariances.variogram import variogram_of
from xda.grids.state import Labelled
from xda.kalman.mapping.analysis import Analysis, first_guess, in_double
from xda.messages import listing
from xda.observing.status import Status


def variogram(
    data: Labelled, obs: xr.Dataset, covariance: object, variable: Hashable, settings: Settings
) -> xr.Dataset:
    """The variogram of one variable's innovations. See `.da.plot.variogram`."""
    if (choices := parse_models(covariance)) is None:
        raise TypeError("A variogram is of a covariance model. Give an xda.Matern, or 'auto'.")
    state = first_guess(data, obs)
    analysis = Analysis.plan(state, obs, choices, settings, None)
    arrays, observed = in_double(analysis.arrays(state)), analysis.observed
    names = observed.variables
    if variable not in names and (variable is not None or len(names) != 1):
        raise ValueError(f"The observed variables are {listing(names)}. Name one as variable=.")
    each = analysis.mapper.each(arrays, observed, observed.predict(arrays))
    own, _, _, seen = next(one for one in each if one[0].name == (variable or names[0]))
    screened = own.screened(model := own.model_for(seen), seen, 1.0)
    assert screened.errors is not None
    used = screened.status == Status.USED
    innovations, noise = seen.screen.value - screened.mean, np.square(screened.errors)
    found = variogram_of(own.domain, model, seen.places.take(used), innovations[used], noise[used])
    units = state.geometry.variables[own.name].attrs.get("units")
    found["observed"].attrs = {"long_name": f"semivariance of {own.name}"}
    found["observed"].attrs |= (
        {"units": f"({units})²" if " " in str(units) else f"{units}²"} if units else {}
    )
    return found.assign_attrs(covariance=repr(model))
