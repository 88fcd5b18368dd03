"""An ensemble that is stored as one file for each member."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.files import with_gaps, without_default_fill
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import without_checksum
from xda.memory import slab_shape
from xda.messages import listing, warn
from xda.model_files.members import Member, Paths, open_members
from xda.model_files.profiles.catalogue import ProfileLike
from xda.model_files.profiles.labelling import Grids, apply_profile, open_grids, profile_for
from xda.model_files.profiles.times import at_present
from xda.model_files.stacked import Bands, Stacked, banded, ground_dims
from xda.threads import available_threads

#: A variable of up to this many values, off the grid and equal in all files, is a setting.
_SETTING_SIZE = 1000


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
        by their paths, or given as a list for each member.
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


def as_ensemble(
    members: list[Member],
    grid: Grids | None,
    model: ProfileLike | None,
    load: bool = False,
    bands: Bands | None = None,
) -> xr.Dataset:
    """The labelled ensemble of open `members`.

    If told to `load` it, it is in memory. Otherwise its chunks are `bands`, or parts of members.
    """
    with open_grids(grid) as grids:
        profile = profile_for(members[0].data, grids, model)
        states = [at_present(member.data, profile) for member in members]
        ensemble = _join([member.files[0] for member in members], states, load, bands)
        return apply_profile(ensemble, grids, profile)


def _join(
    files: list[Path], members: list[xr.Dataset], load: bool, bands: Bands | None
) -> xr.Dataset:
    first = members[0]
    own = find_member_dim(first)
    if len(files) == 1 and own is not None:
        return without_default_fill(first.compute()) if load else _chunked(first, files[0])
    dim = "member" if own is None else own
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in first.variables.values()}
    geometry = Geometry(first)
    shared = {*first.coords, *geometry.roles, *bounds}
    single = {name: v for name, v in first.variables.items() if dim not in v.dims}
    fixed = [name for name, variable in single.items() if name in shared and variable.ndim]
    time = geometry.time_dim
    # Members of a lagged ensemble are each at one time, and not the same one.
    stamps = [name for name in fixed if time in single[name].dims and first.sizes[time] == 1]
    _require_alike(files, members, [name for name in fixed if name not in stamps], dim)
    for path, member in zip(files, members, strict=True):
        if not all(_same_values(member.variables[name], single[name]) for name in stamps):
            warn(f"{path} is for another time than {files[0]}, whose time is used for all.")
            break
    ground = ground_dims(geometry) - {dim}
    same = [
        name
        for name, variable in single.items()
        if name not in fixed
        and (
            first.sizes.get(dim, 1) > 1
            or (time is not None and time not in variable.dims)
            or (variable.size <= _SETTING_SIZE and not ground & set(variable.dims))
        )
        and all(_same_values(m.variables[name], variable) for m in members[1:])
    ]
    if set(first.data_vars) <= {*same, *fixed}:
        same = [name for name in same if name in first.coords]
    if odd := [n for n in single if n not in (*fixed, *same) and first.sizes.get(dim, 1) > 1]:
        raise ValueError(
            f"The files each hold several members, but {listing(odd)} differ from file to file and "
            f"have no dimension {dim!r}. Give them that, or skip them with drop_variables=."
        )
    lazy = [] if load else list(map(_chunked, members, files))
    statics = without_default_fill(first.drop_vars(set(first.data_vars) - {*fixed, *same}))
    joined = {}
    for name, variable in first.variables.items():
        if (name in fixed or name in same) and name != dim:
            joined[name] = statics.variables[name].compute()
        else:
            stacks = name not in first.coords and Stacked.suits(name, members, dim)
            if load:
                joined[name] = _loaded(name, members, dim)
            elif stacks and bands and (array := banded(name, members, bands)) is not None:
                joined[name] = xr.Variable((dim, *variable.dims), array, dict(variable.attrs))
            else:
                parts = [
                    m.variables[name].to_base_variable().transpose(*variable.dims) for m in lazy
                ]
                joined[name] = xr.Variable.concat(parts, dim)
                joined[name] = joined[name].compute() if name in first.coords else joined[name]
            # Each file has its own checksum, and may have its own packing.
            joined[name].attrs = without_checksum(joined[name].attrs)
            joined[name].encoding = {
                key: value
                for key, value in variable.encoding.items()
                if key in ("coordinates", "grid_mapping", "units", "calendar")
            }
            if "units" in joined[name].encoding and name not in first.coords:
                # Dates on dask need a type with their units, in which they may not all be whole.
                joined[name].encoding["dtype"] = np.dtype(float)
    ensemble = xr.Dataset(joined, attrs=first.attrs)
    ensemble.encoding = {key: first.encoding[key] for key in first.encoding.keys() & {"source"}}
    return ensemble.set_coords([name for name in first.coords if name in joined])


def _loaded(name: Hashable, members: list[xr.Dataset], dim: Hashable) -> xr.Variable:
    """One variable of all members, in memory."""
    like, is_field = members[0].variables[name], name in members[0].data_vars
    if Stacked.suits(name, members, dim):
        stacked = Stacked(name, members, available_threads())
        values = stacked[(slice(None),) * stacked.ndim]
        return xr.Variable((dim, *like.dims), values, dict(like.attrs))
    # From copies, so that the members do not keep the values too.
    parts = [member.variables[name].to_base_variable().compute() for member in members]
    parts = [(with_gaps(part) if is_field else part).transpose(*like.dims) for part in parts]
    return xr.Variable.concat(parts, dim)


def _chunked(data: xr.Dataset, path: Path) -> xr.Dataset:
    """`data` on dask: in a store's own chunks, or in slabs of a file."""
    from dask.base import tokenize

    token = tokenize(str(path.absolute()), path.stat().st_mtime_ns, id(data))
    sizes: dict[Hashable, int] = {}
    for variable in sorted(data.variables.values(), key=lambda v: -v.nbytes):
        shape = slab_shape(variable.shape, variable.dtype.itemsize)
        sizes = dict(zip(variable.dims, shape, strict=True)) | sizes
    result = data.copy()
    for name in data.data_vars:
        variable = data.variables[name]
        stored = variable.encoding.get("preferred_chunks") if path.is_dir() else None
        chunks = stored or {dim: sizes[dim] for dim in variable.dims}
        result[name] = variable.chunk(chunks, name=f"open-{name}-{token}", lock=False)
    return without_default_fill(result)


def _require_alike(
    files: list[Path], members: list[xr.Dataset], fixed: list[Hashable], dim: Hashable
) -> None:
    for number in range(1, len(files)):
        if _difference(members[number], members[0], fixed, dim) is None:
            continue
        odd, usual = number, 0
        if number == 1 and len(files) > 2 and not _difference(members[2], members[1], fixed, dim):
            odd, usual = 0, 1
        raise ValueError(
            f"{files[odd]} differs from {files[usual]}: "
            f"{_difference(members[odd], members[usual], fixed, dim)}. Members must share their "
            "grid and variables. Leave that file out, or skip a variable with drop_variables=."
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
