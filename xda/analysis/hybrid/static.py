"""Laying a static ensemble over the state."""

from collections.abc import Hashable
from typing import cast

import numpy as np
import xarray as xr

from xda.analysis.options.static import Static
from xda.covariances.parsing import Choices
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import find_member_dim
from xda.grids.fields import align
from xda.grids.horizontal.mapping import is_mapping
from xda.grids.state import Labelled, State, as_given
from xda.grids.units import in_units_of, without_pint
from xda.grids.values import check_decoded
from xda.kernels.random import Streams
from xda.messages import listing
from xda.perturbing.sampling import Amount, Sampler

#: The number of static members that a covariance model stands for.
_DRAWN = 100


def with_members(data: Labelled, planar: bool, static: Static | None) -> State:
    """The state to analyse. Beside a static ensemble, a single one becomes one member."""
    state = State(data, planar)
    if static is None or state.geometry.member is not None:
        return state
    dataset, variables = state.dataset, state.geometry.variables
    counters = [
        n for n in dataset.data_vars if not variables[n].ndim and variables[n].dtype.kind in "iu"
    ]
    names = [n for n in (*state.geometry.fields, *counters) if not is_mapping(variables[n])]
    dataset = dataset.rename_vars(member=ALONE) if "member" in dataset.variables else dataset
    wider = {
        n: variables[n].to_base_variable().set_dims(("member", *variables[n].dims)) for n in names
    }
    state = State(as_given(dataset.assign(wider), state.is_array, state.anonymous), planar)
    state.alone = True
    return state


def without_members(data: Labelled) -> Labelled:
    """Undo `with_members` for a single state: drop the member dimension that it added."""
    data = data.squeeze("member")
    return data.rename({ALONE: "member"}) if ALONE in data.coords else data


#: The name of a single state's own coordinate ``member`` while the state is analysed.
ALONE = "member_label"


def static_variables(static: Static, state: State) -> dict[Hashable, xr.Variable]:
    """The static members of each variable that has any, with its dimensions and in its units."""
    geometry = state.geometry
    names = [n for n in geometry.fields if geometry.member in geometry.variables[n].dims]
    if not isinstance(static.history, Labelled):
        return _drawn(static.history, names, geometry)
    own = find_member_dim(members := without_pint(static.history))
    if isinstance(members, xr.DataArray):
        nameless = len(names) == 1 and (members.name is None or state.anonymous)
        members = members.to_dataset(name=names[0] if nameless else members.name or "no name")
    found = {
        name: _laid_over(members[name], own, name, state)
        for name in names
        if name in members.data_vars and own in members[name].dims
    }
    if not found:
        raise ValueError(
            f"The static ensemble has {listing(members.data_vars)}, and the state has "
            f"{listing(names)}. Rename the static variables to the state's."
        )
    return found


def _drawn(
    models: Choices, names: list[Hashable], geometry: Geometry
) -> dict[Hashable, xr.Variable]:
    """Static members that are drawn from covariance models. Each variable's are independent."""
    if not isinstance(models, dict):
        models = dict.fromkeys([n for n in names if geometry[n].grid] or names, models)
    sampler = Sampler(geometry, names, cast(Amount, models), None, keyword="static", squared=False)
    found = {}
    for name, noise in sampler.draw(Streams(0), "static members", range(_DRAWN)).items():
        like = geometry.variables[name]
        dims = geometry.member, *geometry.sizes_of(name)
        found[name] = xr.Variable(dims, noise.astype(like.dtype)).transpose(*like.dims)
    return found


def _laid_over(array: xr.DataArray, own: Hashable, name: Hashable, state: State) -> xr.Variable:
    """A static variable, whose members lie along `own`, with the state's dimensions and units."""
    geometry, what = state.geometry, f"The static ensemble's {name!r}"
    like, member, time = geometry.variables[name], geometry.member, geometry[name].time
    check_decoded(name, array.variable)
    array = array.drop_vars([n for n, c in array.coords.items() if own in c.dims or not c.ndim])
    array = array.rename({own: member}) if own != member else array
    spare = [d for d in array.dims if array.sizes[d] == 1 and (d not in like.dims or d == time)]
    array = array.squeeze(spare, drop=True)
    long = {dim for dim in like.dims if like.sizes[dim] > 1 and dim != time}
    if not long <= set(array.dims) <= set(like.dims):
        raise ValueError(
            f"{what} is on {listing(array.dims)}, but the state's is on {listing(like.dims)}. "
            "Bring both to one grid, with the same names."
        )
    one = state.dataset[name].isel({member: 0}, drop=True)
    _require_same_positions(array := align(array, one, what), one, geometry, what)
    # Only the anomalies count, and so no offset between the units does.
    dtype = array.dtype if array.dtype.kind == "f" else like.dtype
    variable = in_units_of(array, one, what, "difference").variable.astype(dtype, copy=False)
    return variable.to_base_variable().set_dims({**like.sizes, member: variable.sizes[member]})


def _require_same_positions(
    array: xr.DataArray, like: xr.DataArray, geometry: Geometry, what: str
) -> None:
    for key, coordinate in array.coords.variables.items():
        other = like.coords.variables.get(key)
        placing = key in geometry.roles and key not in array.dims and coordinate.dtype.kind == "f"
        if placing and other is not None and set(other.dims) == set(coordinate.dims):
            gap = abs(coordinate - other).values
            if geometry.roles[key] == "longitude":
                gap = abs((gap + 180) % 360 - 180)
            if (gap > 1e-4 * np.nanmax(abs(other.values))).any():
                raise ValueError(
                    f"{what} is on another grid: its {key!r} differs from the state's by up to "
                    f"{np.nanmax(gap):.3g}. Regrid it."
                )
