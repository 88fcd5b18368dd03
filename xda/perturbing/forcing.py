"""Making an ensemble of forcings from one, with errors that are lognormal and last in time."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.grids.fields import require_variables
from xda.grids.state import Labelled, State, as_given
from xda.grids.times import Duration
from xda.kernels.random import Seed
from xda.keywords import require_number, whole_number
from xda.perturbing.perturb import random_fields

Size = float | Mapping[Hashable, float] | None


def perturb_forcing(
    forcing: Labelled,
    members: int,
    *,
    relative_std: float | Mapping[Hashable, float] | None = None,
    std: float | Mapping[Hashable, float] | None = None,
    time_scale: Duration | None = None,
    length_scale: float | None = None,
    rng: Seed | None = None,
) -> Any:
    """Give each member its own version of a forcing, for ``forcing=`` of `.enkf.cycle`.

    Rain and radiation are multiplied by a lognormal factor whose mean is 1. They so stay positive,
    a dry day stays dry, and the ensemble has no bias. Temperature gets Gaussian noise added.

    Parameters
    ----------
    forcing : xarray.Dataset or xarray.DataArray
        The one forcing, along time and any other dimensions. The result is lazy if it is.
    members : int
        How many members to make.
    relative_std : float or mapping, optional
        The standard deviation of the lognormal factor, such as 0.3 for errors of 30%. A mapping
        gives it for some variables.
    std : float or mapping, optional
        The standard deviation of noise to add, in the variable's units. Variables that neither
        keyword names are the same for all members.
    time_scale : float, str or timedelta, optional
        τ in the correlation exp(−Δt/τ) of the noise, and of the factor's logarithm. By default
        each time has its own error, which then mostly averages out in the model.
    length_scale : float, optional
        ℓ in their horizontal correlation exp(−r²/ℓ²), as in `xda.random_fields`. By default
        each place has its own error.
    rng : int or numpy.random.Generator, optional
        The seed. Different variables have independent errors.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The forcing, with the further dimension ``member``.

    Raises
    ------
    ValueError
        If a variable gets both kinds of error or none gets any, a size is negative, or a scale
        has no coordinate to be measured on.
    TypeError
        If `forcing` is not labelled.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> rain = xr.DataArray([0.0, 10.0], {"time": xr.date_range("2020-01-01", periods=2)})
    >>> many = xda.perturb_forcing(rain, 5000, relative_std=0.3, time_scale="2D", rng=0)
    >>> many.mean("member").values.round(), many.std("member").values.round()
    (array([ 0., 10.]), array([0., 3.]))
    """
    if not isinstance(forcing, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"The forcing is a {type(forcing).__name__}. Give a DataArray or a Dataset."
        )
    state, count = State(forcing), whole_number("members", members, 1)
    factors, noises = _sizes(relative_std, "relative_std", state), _sizes(std, "std", state)
    if not (factors or noises) or factors.keys() & noises.keys():
        raise ValueError(
            "Give each variable that is to be perturbed either a relative_std= or a std=, as in "
            "relative_std={'rain': 0.3}, std={'temp': 1.0}."
        )
    result = state.dataset.copy()
    like = result.set_coords(list(state.geometry.roles))[[*factors, *noises]]
    like = like.map(lambda one: one if one.dtype.kind == "f" else one.astype(float))
    draws = random_fields(like, count, length_scale=length_scale, time_scale=time_scale, rng=rng)
    for name, size in (factors | noises).items():
        given, noise = result.variables[name], draws.variables[name]
        if name in factors:
            variance = math.log1p(size**2)
            values = np.exp(math.sqrt(variance) * noise - variance / 2) * given
        else:
            values = size * noise + given
        result[name] = values.dims, values.data, given.attrs
    return as_given(result, state.is_array, state.anonymous)


def _sizes(given: Size, key: str, state: State) -> dict[Hashable, float]:
    """The size of the errors of each variable that gets any."""
    if given is None:
        return {}
    names = state.geometry.fields or list(state.dataset.data_vars)
    sizes = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    require_variables(sizes, state.dataset, key)
    for size in sizes.values():
        require_number(key, size, lambda value: value >= 0, "from 0 up")
    return sizes
