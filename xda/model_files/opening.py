"""An ensemble that is stored as one file for each member."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.files import with_gaps, without_default_fill
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import without_checksum
from xda.memory import slab_shape
from xda.messages import keyword, listing, warn
from xda.model_files.members import Member, Paths, open_members
from xda.model_files.profiles.catalogue import ProfileLike
from xda.model_files.profiles.labelling import Grids, apply_profile, open_grids, profile_for
from xda.model_files.profiles.times import Present, at_present, present
from xda.model_files.stacked import Stacked, ground_dims, opened_name

#: A variable of up to this many values, off the grid and equal in all files, is a setting.
_SETTING_SIZE = 1000


class MembersDiffer(ValueError):
    """Members' files that do not match. `difference` tells how, for a caller's own remedy."""

    def __init__(self, message: str, difference: str = "") -> None:
        super().__init__(message)
        self.difference = difference


def open_ensemble(
    paths: Paths,
    *,
    grid: Grids | None = None,
    model: ProfileLike | None = None,
    group: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Open member files as one lazy ensemble.

    Parameters
    ----------
    paths : str, path-like or a list of them
        netCDF or GRIB files or zarr stores, or a pattern such as ``"mem*.nc"``. They are taken in
        numeric order, so mem2 comes before mem10. One file that holds a whole ensemble is
        opened as it is. A member may be several files with different variables: they are paired
        by their paths, or given as a list for each member. MITgcm's ``.data`` and ``.meta`` are
        read too, and the tiles that NEMO, MOM6 and MITgcm write are joined into one domain.
    grid : path-like, xarray.Dataset or a list of them, optional
        The model's static files, as for `label`.
    model : str, path-like or mapping, optional
        Its profile, as for `label`. A known model is recognised.
    group : str, optional
        The group of each file that holds the state.
    **options : dict
        For `xarray.open_dataset`, such as ``drop_variables`` or ``decode_times``.

    Returns
    -------
    xarray.Dataset
        Backed by dask. Variables gain the dimension ``member``. Coordinates and cell bounds do
        not, and all files must share them. Nor do the model's settings and static fields, if
        all files have the same: small variables off the grid, and those without the time dimension.

    Raises
    ------
    FileNotFoundError
        If a path or a pattern matches no file.
    ValueError
        If a file is cut short, or its grid, variables or units are not those of the others.
    ImportError
        If a file is GRIB, and the extra ``grib`` is not installed.

    Examples
    --------
    >>> import tempfile, xarray as xr, xda
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for number in (1, 2, 10):
    ...         xr.Dataset({"temp": ("x", [float(number)])}).to_netcdf(f"{folder}/mem{number}.nc")
    ...     with xda.open_ensemble(f"{folder}/mem*.nc") as ensemble:
    ...         ensemble["temp"].values.ravel()
    array([ 1.,  2., 10.])
    """
    with contextlib.ExitStack() as stack:
        ensemble = as_ensemble(open_members(paths, stack, group, options), grid, model)
        ensemble.set_close(stack.pop_all().close)
    return ensemble


def as_ensemble(members: list[Member], grid: Grids | None, model: ProfileLike | None) -> xr.Dataset:
    """Join the open member files into one lazy, labelled ensemble."""
    with open_grids(grid) as grids:
        profile = profile_for(members[0].data, grids, model)
        now = [member._replace(data=at_present(member.data, profile)) for member in members]
        indices = [present(member.data, profile) for member in members]
        return apply_profile(_join(now, indices), grids, profile)


def _join(members: list[Member], indices: list[Present]) -> xr.Dataset:
    """Join members that have each been cut to the present state, by their one of `indices`."""
    first = members[0].data
    if (dim := find_member_dim(first)) is not None and len(members) == 1:
        result = first.copy()
        for name in first.data_vars:
            result[name] = _on_dask(name, members[0])
        return result
    dim = "member" if dim is None else dim
    shared = _shared_names(members, dim)
    statics = without_default_fill(first.drop_vars(set(first.data_vars) - shared))
    joined = {
        name: statics.variables[name].compute()
        if name in shared and name != dim
        else _with_members(name, members, dim, indices)
        for name in first.variables
    }
    ensemble = xr.Dataset(joined, attrs=first.attrs)
    ensemble.encoding = {key: first.encoding[key] for key in first.encoding.keys() & {"source"}}
    return ensemble.set_coords([name for name in first.coords if name in joined])


def _shared_names(members: list[Member], dim: Hashable) -> set[Hashable]:
    """The variables that the ensemble holds once: coordinates, static fields and settings."""
    first, geometry = members[0].data, Geometry(members[0].data)
    fixed, several = _shared_coordinates(members, geometry, dim), first.sizes.get(dim, 1) > 1
    ground, time = ground_dims(geometry) - {dim}, geometry.time_dim
    others = {n: v for n, v in first.variables.items() if dim not in v.dims and n not in fixed}

    def may_be_shared(variable: xr.Variable) -> bool:
        is_static = time is not None and time not in variable.dims
        is_setting = variable.size <= _SETTING_SIZE and not ground & set(variable.dims)
        return several or is_static or is_setting

    same = {
        name
        for name, variable in others.items()
        if may_be_shared(variable)
        and all(_same_values(other.data.variables[name], variable) for other in members[1:])
    }
    if set(first.data_vars) <= {*same, *fixed}:
        same &= set(first.coords)
    if several and (odd := [name for name in others if name not in same]):
        raise ValueError(
            f"The files each hold several members, but {listing(odd)} differ from file to file and "
            f"have no dimension {dim!r}. Give them that, or skip them with "
            f"{keyword('drop_variables')}."
        )
    return {*fixed, *same}


def _shared_coordinates(members: list[Member], geometry: Geometry, dim: Hashable) -> list[Hashable]:
    """The coordinates and their bounds, once it is known that all members have the same."""
    first, time = members[0].data, geometry.time_dim
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in first.variables.values()}
    labels = {*first.coords, *geometry.roles, *bounds}
    fixed = [n for n, v in first.variables.items() if n in labels and v.ndim and dim not in v.dims]
    # Members of a lagged ensemble are each at one time, and not the same one.
    stamps = [name for name in fixed if first.variables[name].sizes.get(time) == 1]
    files, states = [member.files[0] for member in members], [member.data for member in members]
    _require_alike(files, states, [name for name in fixed if name not in stamps], dim)
    for path, state in zip(files, states, strict=True):
        if not all(_same_values(state.variables[name], first.variables[name]) for name in stamps):
            warn(f"{path} is for another time than {files[0]}, whose time is used for all.")
            break
    return fixed


def _with_members(
    name: Hashable, members: list[Member], dim: Hashable, indices: list[Present]
) -> xr.Variable:
    """One variable of all members: on dask, unless it is a coordinate."""
    like, is_field = members[0].data.variables[name], name in members[0].data.data_vars
    if is_field and Stacked.suits(name, members, dim):
        chunks = _chunks(name, members[0])
        array = Stacked(name, members, indices).in_chunks((1, *(chunks[d] for d in like.dims)))
        joined = xr.Variable((dim, *like.dims), array, like.attrs)
    else:
        parts = (_on_dask(name, m) if is_field else m.data.variables[name] for m in members)
        joined = xr.Variable.concat(
            [p.to_base_variable().transpose(*like.dims) for p in parts], dim
        )
    # Each file has its own checksum, and may have its own packing.
    joined.attrs = without_checksum(joined.attrs)
    kept = like.encoding.keys() & {"coordinates", "grid_mapping", "units", "calendar"}
    joined.encoding = {key: like.encoding[key] for key in kept}
    if "units" in kept and is_field:
        # Dates on dask need a type with their units, in which they may not all be whole.
        joined.encoding["dtype"] = np.dtype(float)
    return joined


def _on_dask(name: Hashable, member: Member) -> xr.Variable:
    variable, label = member.data.variables[name], opened_name(name)
    return with_gaps(variable.chunk(_chunks(name, member), name=label, lock=False))


def _chunks(name: Hashable, member: Member) -> Mapping[Hashable, Any]:
    """A store's own chunks of a variable, or slabs of a file that all its variables share."""
    variables = member.data.variables
    if member.files[0].is_dir() and (stored := variables[name].encoding.get("preferred_chunks")):
        return {dim: stored.get(dim, -1) for dim in variables[name].dims}
    sizes: dict[Hashable, int] = {}
    for variable in sorted(variables.values(), key=lambda v: -v.nbytes):
        if sizes.keys() >= set(variables[name].dims):
            break
        shape = slab_shape(variable.shape, variable.dtype.itemsize)
        sizes = dict(zip(variable.dims, shape, strict=True)) | sizes
    return {dim: sizes[dim] for dim in variables[name].dims}


def _require_alike(
    files: list[Path], members: list[xr.Dataset], fixed: list[Hashable], dim: Hashable
) -> None:
    for number in range(1, len(files)):
        if _difference(members[number], members[0], fixed, dim) is None:
            continue
        odd, usual = number, 0
        if number == 1 and len(files) > 2 and not _difference(members[2], members[1], fixed, dim):
            odd, usual = 0, 1
        how = _difference(members[odd], members[usual], fixed, dim)
        difference = f"{files[odd]} differs from {files[usual]}: {how}."
        raise MembersDiffer(
            f"{difference} Members must share their grid and variables. Leave that file out, or "
            f"skip a variable with {keyword('drop_variables')}.",
            difference,
        )


def _difference(
    one: xr.Dataset, other: xr.Dataset, fixed: list[Hashable], dim: Hashable
) -> str | None:
    if lacking := [name for name in other.variables if name not in one.variables]:
        return f"it lacks {listing(lacking)}"
    if extra := [name for name in one.variables if name not in other.variables]:
        return f"it also has {listing(extra)}"
    for name, mine in one.variables.items():
        theirs = other.variables[name]
        sizes = [{d: n for d, n in v.sizes.items() if d != dim} for v in (mine, theirs)]
        if sizes[0] != sizes[1]:
            return f"{name!r} has the sizes {sizes[0]}, and not {sizes[1]}"
        if (units := str(mine.attrs.get("units"))) != (wanted := str(theirs.attrs.get("units"))):
            return f"{name!r} has the units {units!r}, and not {wanted!r}"
        if name in fixed and not _same_values(mine, theirs):
            return f"the coordinate {name!r} has other values"
    return None


def _same_values(one: xr.Variable, other: xr.Variable) -> bool:
    one = one.transpose(*other.dims)
    if one.dtype.kind == other.dtype.kind == "f" and one.dtype != other.dtype:
        return np.array_equal(one.values.astype("f4"), other.values.astype("f4"), equal_nan=True)
    return bool(one.compute().equals(other.load()))
