"""Moving an ensemble to another mean, and keeping its anomalies."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import HORIZONTAL
from xda.grids.fields import (
    DEPTH_MEAN_OF,
    MOIST,
    Mask,
    Names,
    align,
    check_mask,
    free,
    leader_of,
    masked,
    match_labels,
    parse_names,
    real_cells,
    require_variables,
    with_followers,
)
from xda.grids.state import Labelled, State
from xda.grids.units import in_units_of
from xda.grids.values import GapError, check_decoded, stated_bounds
from xda.history import history_line
from xda.messages import listing, warn
from xda.observing.quantities.finding import canonical
from xda.perturbing.cover import within_full_cover
from xda.perturbing.sampling import added_within


def recenter(
    data: Labelled, control: Labelled | xr.DataTree, *, variables: Names | None, mask: Mask | None
) -> tuple[Labelled, list[Hashable]]:
    """The anomalies about the `control`, and the variables that moved. See `.da.recenter`."""
    state = State(data, planar=True)
    geometry = state.geometry
    if geometry.member is None:
        raise ValueError(
            f"The data has no members, but the dimensions {listing(data.dims)}. Call recenter on "
            "the ensemble, and give it the control."
        )
    check_mask(mask, state.dataset)
    centre = _at_the_time(_one_state(control, state), geometry)
    names = _chosen(parse_names(variables), geometry, centre)
    _require_same_positions(centre, geometry)
    shifts = {name: _shift(name, centre, geometry, mask) for name in names if name in centre}
    arrays = {}
    for name in names:
        # A time level that the control lacks moves with the present one, so that no jolt is added.
        shift = shifts[name if name in shifts else leader_of(name, geometry)]
        members = geometry.variables[name]
        move = partial(_moved, limits=stated_bounds(name, geometry.variables))
        moved = xr.apply_ufunc(
            move, members, shift, dask="parallelized", output_dtypes=[members.dtype]
        )
        arrays[name] = within_full_cover(moved.transpose(*members.dims), name, geometry).data
    told = history_line("recenter", {"variables": parse_names(variables)})
    return state.relabel(arrays, told), names


def _one_state(control: object, state: State) -> xr.Dataset:
    """The control as a Dataset with no members, and NaN on its land."""
    control = control.to_dataset() if isinstance(control, xr.DataTree) else control
    if not isinstance(control, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"The control is a {type(control).__name__}, which has no labels. Give a Dataset or a "
            "DataArray on the ensemble's grid."
        )
    own = list(state.dataset.data_vars)
    if isinstance(control, xr.DataArray) and (
        state.is_array or (control.name is None and len(own) == 1)
    ):
        control = control.rename(own[0])
    given = State(control)
    dataset, member = given.dataset, given.geometry.member
    if member is None:
        return dataset
    if dataset.sizes[member] > 1:
        raise ValueError(
            f"The control has {dataset.sizes[member]} members along {member!r}. Give one state, "
            f"such as control.mean({member!r}, keep_attrs=True)."
        )
    return dataset.isel({member: 0}, drop=True)


def _at_the_time(control: xr.Dataset, geometry: Geometry) -> xr.Dataset:
    """For an ensemble at one time, the control at that time, or at the only one that it has."""
    theirs = Geometry(control)
    if geometry.times is None or theirs.times is None or geometry.times.size > 1:
        return control
    wanted, offered = geometry.times.values.ravel(), theirs.times.values.ravel()
    found = match_labels(theirs.time_name, wanted, offered)[0]
    if found < 0 and len(offered) > 1:
        raise ValueError(
            f"The ensemble is at {wanted[0]}, which is not among the control's times: "
            f"{listing(offered, 5)}. Select one of those."
        )
    if found < 0:
        warn(
            f"The control is at {offered[0]}, and the ensemble at {wanted[0]}, which stays its "
            "time. If that is meant, drop the control's time first."
        )
    where = np.unravel_index(max(found, 0), theirs.times.shape)
    return control.isel(dict(zip(theirs.times.dims, where, strict=True)), drop=True)


def _chosen(
    named: tuple[Hashable, ...] | None, geometry: Geometry, control: xr.Dataset
) -> list[Hashable]:
    """The variables to move: those that the control has, and their other time levels."""
    able = [name for name in geometry.fields if geometry.member in geometry.variables[name].dims]
    require_variables(named or (), geometry.data, "variables")
    if unable := [name for name in named or () if name not in able]:
        raise ValueError(
            f"variables names {listing(unable)}, but the floating-point fields with members are "
            f"{listing(able)}. Leave out the others."
        )
    wanted = [n for n in with_followers(named or free(able, geometry), geometry) if n in able]
    given = [name for name in wanted if name in control]
    names = [name for name in wanted if name in given or leader_of(name, geometry) in given]
    lacking = [name for name in wanted if name not in names]
    if not names or (named and lacking):
        raise ValueError(
            f"The control lacks {listing(lacking)}. It has {listing(control.data_vars)}. Give its "
            "variables the ensemble's names."
        )
    # A variable that is worked out from one that moves does not keep its mean.
    if lacking := [name for name in lacking if not _sources(name, geometry) & set(names)]:
        warn(
            f"The control lacks {listing(lacking)}, so the ensemble keeps its own mean of that. If "
            "that is meant, name the others with variables=."
        )
    return names


def _sources(name: Hashable, geometry: Geometry) -> set[str]:
    attrs = geometry.variables[name].attrs
    return {word for key in (DEPTH_MEAN_OF, MOIST) for word in str(attrs.get(key, "")).split()}


def _require_same_positions(control: xr.Dataset, geometry: Geometry) -> None:
    """Refuse a control whose positions differ, where they are no index to match by."""
    for name, role in geometry.roles.items():
        own = geometry.variables[name]
        placing = role in HORIZONTAL or (role == "vertical" and own.ndim < 2)
        indexed = name in geometry.data.indexes and name in control.indexes
        if indexed or not placing or name not in control.variables or own.dtype.kind not in "fiu":
            continue
        theirs = align(control[name], geometry.data, "The control").variable
        gap = abs(theirs.to_base_variable() - own.to_base_variable())
        gap = abs((gap + 180) % 360 - 180) if role == "longitude" else gap
        if (gap > 1e-6 * abs(own).max()).any():
            raise ValueError(
                f"The control's {name!r} differs from the ensemble's, by up to "
                f"{float(gap.max()):.3g}. Bring it to the ensemble's grid first."
            )


def _shift(
    name: Hashable, control: xr.Dataset, geometry: Geometry, mask: Mask | None
) -> xr.Variable:
    """What is to be added to every member of a variable."""
    members, dim = geometry.variables[name], [geometry.member]
    check_decoded(name, members)
    centre = _fitted(name, control, geometry)
    if members.chunks is None:
        centre = centre.compute()
    else:
        centre = centre.chunk({d: members.chunksizes[d] for d in centre.dims})
    real = real_cells(mask, geometry, name)
    return xr.apply_ufunc(
        partial(_difference, name),
        members.mean(dim, skipna=False, dtype=float),
        members.notnull().any(dim),
        centre,
        True if real is None else real,
        dask="parallelized",
        output_dtypes=[float],
    )


def _fitted(name: Hashable, control: xr.Dataset, geometry: Geometry) -> xr.Variable:
    """The control's variable, in the units and at the labels of the ensemble's."""
    array, like, sizes = control[name], geometry.data[name], geometry.sizes_of(name)
    what = f"The control's {name!r}"
    check_decoded(name, array.variable)
    kinds = [canonical(one.attrs.get("standard_name", "")) for one in (array, like)]
    if all(kinds) and kinds[0] != kinds[1]:
        warn(
            f"{what} is {kinds[0]}, and the ensemble's is {kinds[1]}, but it was taken as it is. "
            "Convert it, or correct its standard_name."
        )
    long = {dim for dim, size in array.sizes.items() if size > 1}
    if long - sizes.keys() or any(n > 1 and dim not in array.dims for dim, n in sizes.items()):
        raise ValueError(
            f"{what} has the sizes {dict(array.sizes)}, but one member has {sizes}. Give it the "
            "same dimensions, with .sel, .rename or .broadcast_like."
        )
    on_sea = masked(array.squeeze([dim for dim in array.dims if dim not in sizes]))
    assert isinstance(on_sea, xr.DataArray)
    return align(in_units_of(on_sea, like, what), geometry.data, what).variable.to_base_variable()


def _difference(
    name: Hashable, mean: np.ndarray, filled: np.ndarray, centre: np.ndarray, real: np.ndarray
) -> np.ndarray:
    """The control less the mean, and zero where either has no value."""
    real = real & filled
    if (real & ~np.isfinite(mean)).any():
        raise GapError(
            f"{name!r} is infinite, or is NaN in some members and not in others, so it has no "
            "mean. Land must be NaN in every member, or false in mask=. Repair or drop those "
            "members."
        )
    if (real & ~np.isfinite(centre)).any():
        warn(
            f"The control has no value of {name!r} in some cells where the ensemble has one, so "
            "those keep their own mean. Fill the control there, or leave them out with mask=."
        )
    with np.errstate(invalid="ignore"):
        return np.where(real & np.isfinite(centre), centre - mean, 0.0)


def _moved(values: np.ndarray, shift: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
    return np.where(shift == 0, values, added_within(values, shift, limits))
