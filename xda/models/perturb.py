"""Making an ensemble from one state."""

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.grids.fields import Mask, parse_names, require_variables
from xda.grids.state import Labelled, State, as_given
from xda.kernels.random import Seed, Streams
from xda.messages import listing
from xda.models.noise import Sampler


def perturb(
    data: Labelled,
    members: int | None,
    std: Any,
    variables: Hashable | Iterable[Hashable] | None,
    mask: Mask | None,
    rng: Seed | None,
) -> Labelled:
    """See `.da.perturb`."""
    state = State(data)
    geometry, dataset = state.geometry, state.dataset
    member = geometry.member
    if member is None and not (isinstance(members, int | np.integer) and members > 0):
        raise ValueError(f"members is {members!r}. Give the number of members to make.")
    if member is not None and members not in (None, dataset.sizes[member]):
        raise ValueError(
            f"The state already has {dataset.sizes[member]} members along {member!r}. Leave out "
            f"members= to perturb those, or pick one with .isel({member}=0)."
        )
    count = int(members or dataset.sizes[member])
    carried = [n for n in geometry.fields if member is None or member in geometry.variables[n].dims]
    names = list(parse_names(variables) or carried)
    require_variables(names, dataset, "variables")
    if not names or any(name not in carried for name in names):
        raise ValueError(f"Only floating-point fields can be perturbed: {listing(carried)}.")
    sampler = Sampler(geometry, names, std, mask, keyword="std", squared=False)
    streams, dim = Streams.from_rng(rng), member or "member"
    result = dataset.copy()
    for name in carried if variables is None else names:
        variable = geometry.variables[name]
        add = partial(_perturbed, sampler.only(name), streams, name)
        stacked = variable.set_dims({dim: count} | geometry.sizes_of(name))
        if variable.chunks is None:
            values = np.empty(stacked.shape, variable.dtype)
            step = max(1, 2**20 * count // max(stacked.size, 1))
            for first in range(0, count, step):
                values[first : first + step] = add(stacked.values[first : first + step], first)
        else:
            source = stacked.data if member else variable.data.rechunk(-1)[None]
            values = _by_member(add, source, count)
        order = variable.dims if member else stacked.dims
        result[name] = xr.Variable(stacked.dims, values, variable.attrs).transpose(*order)
        result[name].encoding = {k: v for k, v in variable.encoding.items() if k == "coordinates"}
    return as_given(result, state.is_array, state.anonymous)


def _perturbed(
    sampler: Sampler, streams: Streams, name: Hashable, values: np.ndarray, first: int
) -> np.ndarray:
    noise = sampler.draw(streams, "perturbation", range(first, first + len(values)))
    return sampler.add(name, values, noise[name]) if name in noise else values.copy()


def _by_member(add: Any, source: Any, count: int) -> Any:
    """One task for each member. `source` has all the members, or the one state."""
    import dask.array as da

    source = source.rechunk((1, *source.shape[1:]))

    def block(values: np.ndarray, number: np.ndarray) -> np.ndarray:
        return add(values, number.item())  # type: ignore[no-any-return]

    numbers = da.arange(count, chunks=1).reshape(count, *[1] * (source.ndim - 1))
    chunks = ((1,) * count, *source.chunks[1:])
    return da.map_blocks(block, source, numbers, chunks=chunks, meta=source._meta)
