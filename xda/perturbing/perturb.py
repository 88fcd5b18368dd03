"""Making an ensemble from one state, or from nothing."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.covariances.parsing import ModelLike, parse_models
from xda.grids.detect.spreads import without_spreads
from xda.grids.fields import (
    CARRIED,
    MASKED_BY,
    Mask,
    parse_names,
    perturbable,
    require_variables,
    with_followers,
)
from xda.grids.state import Labelled, State, as_given, without_checksum
from xda.grids.times import Duration
from xda.kernels.random import Seed, Streams
from xda.keywords import whole_number
from xda.messages import listing
from xda.perturbing.fields import Scales
from xda.perturbing.sampling import Amount, Sampler, added_within


def random_fields(
    like: Labelled,
    members: int | None = None,
    *,
    length_scale: float | None = None,
    vertical_scale: float | None = None,
    layer_correlation: float | None = None,
    time_scale: Duration | None = None,
    rng: Seed | None = None,
) -> Any:
    """Gaussian random fields with zero mean and unit variance. They are lazy if `like` is.

    The correlations below multiply. Along an axis that has none, the noise is white.

    Parameters
    ----------
    like : xarray.Dataset or xarray.DataArray
        Gives the grid, the precision and the land. Each of its fields gets its own noise.
    members : int, optional
        How many to draw, along ``member``. By default one, or as many as `like` has.
    length_scale : float, optional
        ℓ in the horizontal correlation exp(−r²/ℓ²): km on longitude and latitude, and otherwise
        the units of x and y. A coordinate with the attribute ``modulo`` is periodic.
    vertical_scale : float, optional
        ℓ in the vertical: metres, or a difference of labels where levels have no depths. On
        terrain-following levels and layers, the depths are read from the first member and time.
    layer_correlation : float, optional
        In place of `vertical_scale`, the correlation of each layer with the next.
    time_scale : float, str or timedelta, optional
        τ in the correlation exp(−Δt/τ) along a time dimension.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The fields, labelled as `like` is, and NaN on its land.

    Raises
    ------
    ValueError
        If a scale is not above zero, or the grid has no coordinates to measure it on.
    TypeError
        If `like` is not labelled.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xda
    >>> grid = xr.DataArray(np.zeros(50), {"x": np.arange(50.0)}, "x")
    >>> fields = xda.random_fields(grid, 20_000, length_scale=5, rng=0)
    >>> round(float((fields.sel(x=10) * fields.sel(x=15)).mean() / np.exp(-1)), 1)
    1.0
    """
    if not isinstance(like, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"like is a {type(like).__name__}, which has no coordinates. Give a DataArray or a "
            "Dataset on the grid that the fields should have."
        )
    state = State(like, planar=True)
    fields = state.dataset[state.geometry.fields or list(state.dataset.data_vars)]
    zeros = state.dataset.drop_attrs(deep=False)
    for name, field in fields.data_vars.items():
        blank = xr.zeros_like(field.variable, field.dtype if field.dtype.kind == "f" else float)
        zeros[name] = blank.where(field.variable.notnull())
        zeros[name].attrs = {
            k: v for k, v in field.attrs.items() if k in ("coordinates", MASKED_BY)
        }
        zeros[name].encoding = field.encoding
    scales = Scales(length_scale, vertical_scale, layer_correlation, time_scale)
    single = members is None and state.geometry.member is None
    result = perturb(zeros, 1 if single else members, 1.0, rng=rng, scales=scales)
    assert isinstance(result, xr.Dataset)
    return as_given(result.isel(member=0) if single else result, state.is_array, state.anonymous)


def perturb(
    data: Labelled,
    members: int | None,
    std: Amount | None,
    *,
    variables: Hashable | Iterable[Hashable] | None = None,
    mask: Mask | None = None,
    rng: Seed | None,
    scales: Scales,
    covariance: ModelLike | None = None,
) -> Labelled:
    """Make an ensemble by adding Gaussian noise to a state. See `.da.perturb`."""
    state = State(without_spreads(data), planar=True)
    geometry, dataset = state.geometry, state.dataset
    member = geometry.member
    if member is None:
        whole_number("members", members, 1)
    amount, keyword = _amount(std, covariance)
    if member is not None and members not in (None, dataset.sizes[member]):
        raise ValueError(
            f"The state already has {dataset.sizes[member]} members along {member!r}. Leave out "
            f"members= to perturb those, or pick one with .isel({member}=0)."
        )
    count = int(members or dataset.sizes[member])
    able = [n for n in geometry.fields if member is None or member in geometry.variables[n].dims]
    names = with_followers(parse_names(variables) or perturbable(able, geometry, amount), geometry)
    require_variables(names, dataset, "variables")
    if not names or any(name not in able for name in names):
        raise ValueError(f"Only floating-point fields can be perturbed: {listing(able)}.")
    sampler = Sampler(geometry, names, amount, mask, keyword=keyword, squared=False, scales=scales)
    streams, dim = Streams.from_rng(rng), member or "member"
    result = dataset.copy()
    for name in able if variables is None else names:
        add = partial(_perturbed, sampler.only(name), streams, name)
        result[name] = _as_members(geometry.variables[name], dim, count, add)
    for name, variable in result.data_vars.variables.items():
        if variable.attrs.get(CARRIED) and dim not in variable.dims:
            result[name] = variable.set_dims({dim: count, **variable.sizes})
    return as_given(result, state.is_array, state.anonymous)


def _amount(std: Amount | None, covariance: ModelLike | None) -> tuple[Any, str]:
    """The size of the noise, and the keyword that gave it."""
    if covariance is None:
        if std is None:
            raise TypeError(
                "perturb needs the noise's standard deviation. Give std=, or an xda.Matern as "
                "covariance=."
            )
        return std, "std"
    if std is not None:
        raise ValueError("A covariance model has its own std. Give std= or covariance=, not both.")
    if (models := parse_models(covariance)) is None:
        raise TypeError(
            "perturb takes a model such as xda.Matern as covariance=. Give numbers as std=."
        )
    return models, "covariance"


def _as_members(
    variable: xr.Variable, dim: Hashable, count: int, add: Callable[[np.ndarray, int], np.ndarray]
) -> xr.Variable:
    """Make `count` members of a variable, by adding noise to its own members or to copies of it."""
    stacked = variable.set_dims({dim: count, **variable.sizes})
    if variable.chunks is None:
        values = np.empty(stacked.shape, variable.dtype)
        step = max(1, 2**20 * count // max(stacked.size, 1))
        for first in range(0, count, step):
            values[first : first + step] = add(stacked.values[first : first + step], first)
    else:
        source = stacked.data if dim in variable.dims else variable.data.rechunk(-1)[None]
        values = _by_member(add, source, count)
    encoding = {k: v for k, v in variable.encoding.items() if k == "coordinates"}
    members = xr.Variable(stacked.dims, values, without_checksum(variable.attrs), encoding)
    return members.transpose(..., *variable.dims)


def _perturbed(
    sampler: Sampler, streams: Streams, name: Hashable, values: np.ndarray, first: int
) -> np.ndarray:
    noise = sampler.draw(streams, "perturbation", range(first, first + len(values)))
    if name not in noise:
        return values.copy()
    return added_within(values, noise[name], sampler.limits.get(name))


def _by_member(add: Callable[[np.ndarray, int], np.ndarray], source: Any, count: int) -> Any:
    """Add noise lazily, with a task for each member. `source` is the ensemble or the one state."""
    import dask.array as da

    source = source.rechunk((1, *source.shape[1:]))

    def block(values: np.ndarray, number: np.ndarray) -> np.ndarray:
        return add(values, number.item())

    numbers = da.arange(count, chunks=1).reshape(count, *[1] * (source.ndim - 1))
    chunks = ((1,) * count, *source.chunks[1:])
    return da.map_blocks(
        block, source, numbers, chunks=chunks, meta=np.empty((0,) * source.ndim, source.dtype)
    )
