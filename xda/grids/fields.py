"""Matching a user's array, such as a mask or a bound, to a variable of the state."""

import operator
from collections.abc import Hashable, Iterable, Mapping
from functools import reduce

import numpy as np
import xarray as xr

from xda.grids.axis import Axis
from xda.grids.detect.layout import Geometry
from xda.grids.detect.placing import same_throughout
from xda.grids.detect.roles import role_of_name
from xda.grids.units import without_pint
from xda.messages import by_front_end, keyword, listing, suggestion, warn
from xda.run_names import CARRIED, RESTART

Names = Hashable | Iterable[Hashable]
Mask = xr.DataArray | Mapping[Hashable, xr.DataArray]

#: Attributes of a variable: the name of its mask, whether analyses skip it unless it is named, and
#: the variable that it is another time level of.
MASKED_BY, FIXED, FOLLOWS = "xda_mask", "xda_fixed", "xda_follows"
#: Attributes that name what a variable is worked out from. See docs/reference/model-files.md.
DEPTH_MEAN_OF, STRETCHED_BY, MOIST = "xda_depth_mean_of", "xda_stretched_by", "xda_moist"
PROPERTY_OF, SCALES_WITH, DEFAULT = "xda_property_of", "xda_scales_with", "xda_default"
#: Attributes of a variable that only records a setting, and of one that its profile does not know.
SETTING, UNKNOWN = "xda_setting", "xda_unknown"
#: The gas constant of water vapour over that of dry air, as WRF and MPAS have them.
VAPOUR_OVER_DRY = 461.6 / 287.0


def parse_names(names: Hashable | Iterable[Hashable] | None) -> tuple[Hashable, ...] | None:
    """Read a keyword that takes one name or several, as a tuple without repeats."""
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (names,)
    return tuple(dict.fromkeys(names))


def users_variables(data: xr.Dataset) -> list[Hashable]:
    """The names of a state's variables, without recorded settings and the one that a run adds."""
    return [
        name
        for name, variable in data.data_vars.variables.items()
        if SETTING not in variable.attrs and (name != RESTART or CARRIED not in variable.attrs)
    ]


def require_variables(names: object, data: xr.Dataset, what: str) -> None:
    """Refuse names that are not variables of the state."""
    for name in names:  # type: ignore[attr-defined]
        if name not in data.data_vars:
            known = users_variables(data)
            raise ValueError(
                f"{what} names {name!r}, but the state's variables are "
                f"{listing(known, 60)}.{suggestion(name, known)}"
            )


def match_labels(name: Hashable, wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The index in `offered` of each of `wanted`, or −1. Floats match within round-off."""
    if wanted.dtype.kind in "fiu" and offered.dtype.kind in "fiu":
        coarser = min(wanted.dtype, offered.dtype, key=lambda d: d.itemsize if d.kind == "f" else 9)
        precision = coarser if coarser.kind == "f" else float
        bracket = Axis(name, offered.astype(precision), slack=1e-6).bracket(wanted.astype(float))
        return np.where((bracket.side == 0) & (bracket.fraction == 0), bracket.lower, -1)
    import pandas as pd

    index = pd.Index(offered)
    if not index.is_unique:
        raise ValueError(f"The labels of {name!r} repeat. Make them distinct.")
    return index.get_indexer(pd.Index(wanted))


def align(array: xr.DataArray, data: xr.Dataset | xr.DataArray, what: str) -> xr.DataArray:
    """Select from `array` the labels that `data` has, along the dimensions that they share."""
    array = without_pint(array)
    for dim in array.dims:
        if dim not in data.dims:
            continue
        if dim in array.indexes and dim in data.indexes:
            if not array.indexes[dim].equals(data.indexes[dim]):
                wanted = data[dim].values
                found = match_labels(dim, wanted, array[dim].values)
                if (found < 0).any():
                    raise ValueError(
                        f"{what} lacks {(found < 0).sum()} of the {len(found)} labels along "
                        f"{dim!r}: {listing(wanted[found < 0], 5)}. Bring both to the same "
                        "labels first, with .sel or .interp."
                    )
                array = array.isel({dim: found}).assign_coords({dim: data[dim].variable})
        elif array.sizes[dim] != data.sizes[dim]:
            raise ValueError(
                f"{what} has length {array.sizes[dim]} along {dim!r}, but the state has "
                f"{data.sizes[dim]}. Select the same part of both."
            )
    return array


def fit(array: xr.DataArray, geometry: Geometry, name: Hashable, what: str) -> xr.Variable:
    """Load `array`, aligned so that it broadcasts against one member of the variable `name`."""
    array, dims = without_pint(array), geometry[name].sizes
    if geometry.member in array.dims:
        array = xr.DataArray(
            same_throughout(array.variable, geometry.member, what),
            array.isel({geometry.member: 0}, drop=True).coords,
        )
    array = array.squeeze([d for d in array.dims if d not in dims and array.sizes[d] == 1])
    if extra := [dim for dim in array.dims if dim not in dims]:
        flags = f"{keyword('mask', {name: 'NAME'})}, or choose {keyword('variables')}"
        raise ValueError(
            f"{what} has the dimensions {listing(extra)}, which one member of {name!r} lacks: it "
            f"has {listing(dims)}. Give each variable an array on its own dimensions, as in "
            f"{by_front_end(python=f'{{{name!r}: ...}}', command=flags)}."
        )
    return align(array, geometry.data, what).variable.to_base_variable().compute()


def free(names: Iterable[Hashable], geometry: Geometry) -> list[Hashable]:
    """The variables among `names` that are not marked as fixed or carried."""
    return [n for n in names if not any(map(geometry.variables[n].attrs.get, (FIXED, CARRIED)))]


def warn_of_fixed(observed: Iterable[str], updated: list[Hashable], geometry: Geometry) -> None:
    """Warn of observed variables that are marked as fixed, and so will not be updated."""
    names = [name for name in observed if name in geometry.variables and name not in updated]
    if fixed := [name for name in names if geometry.variables[name].attrs.get(FIXED)]:
        warn(
            f"There are observations of {listing(fixed)}, but the attribute {FIXED} keeps that "
            f"from being updated. Name what to update with {keyword('variables')}, or remove the "
            "attribute."
        )


def warn_of_unknown(updated: list[Hashable], geometry: Geometry) -> None:
    """Name the variables of a restart that its profile does not know, and what is done to them."""
    variables = geometry.variables
    unknown = [name for name in geometry.fields if variables[name].attrs.get(UNKNOWN)]
    unknown = [name for name in unknown if geometry.member in variables[name].dims]
    for is_updated, done in ((True, "analysed like any other field"), (False, "left as it is")):
        if names := [name for name in unknown if (name in updated) == is_updated]:
            warn(
                f"The profile {variables[names[0]].attrs[UNKNOWN]!r} does not know "
                f"{listing(names, 12)}, so each is {done}. To choose, name all that is to be "
                f"updated with {keyword('variables')}, or list them in a profile of your own."
            )


def perturbable(names: list[Hashable], geometry: Geometry, amount: object) -> list[Hashable]:
    """The variables to perturb: all `names` if `amount` is a mapping, else those not fixed."""
    return names if isinstance(amount, Mapping) else free(names, geometry)


def leader_of(name: Hashable, geometry: Geometry) -> Hashable:
    """The variable that `name` is another time level of, or else `name` itself."""
    seen = [name]
    while (name := geometry.variables[name].attrs.get(FOLLOWS)) in geometry.variables:
        if name in seen:
            break
        seen.append(name)
    return seen[-1]


def with_followers(names: Iterable[Hashable], geometry: Geometry) -> list[Hashable]:
    """The variables in `names`, followed by their other time levels."""
    names = list(names)
    others = (name for name in geometry.data.data_vars if name not in names)
    return names + [name for name in others if leader_of(name, geometry) in names]


def real_cells(mask: Mask | None, geometry: Geometry, name: Hashable) -> xr.Variable | None:
    """A variable's valid cells, by its masks and known positions. None if all are valid."""
    grid = geometry[name].grid
    placed = None if grid is None else grid.placed
    parts = (_given_mask(mask, geometry, name), _named_mask(geometry, name), placed)
    known = [part for part in parts if part is not None]
    return reduce(operator.and_, known) if known else None


def _named_mask(geometry: Geometry, name: Hashable) -> xr.Variable | None:
    if (mask := geometry.variables[name].attrs.get(MASKED_BY)) is None:
        return None
    if mask not in geometry.variables:
        raise ValueError(
            f"{name!r} has the attribute {MASKED_BY}={mask!r}, but there is no such coordinate, so "
            f"its land is unknown. Keep {mask!r} with the data, or remove that attribute."
        )
    return fit(_as_boolean(geometry.data[mask]), geometry, name, f"The mask {mask!r}")


def _given_mask(mask: Mask | None, geometry: Geometry, name: Hashable) -> xr.Variable | None:
    layout = geometry[name]
    if isinstance(mask, xr.DataArray):
        if layout.grid is None and not layout.unplaced and not set(mask.dims) <= set(layout.sizes):
            return None
        # One mask may serve both a layered variable and a surface one.
        layered = [geometry[other].vertical for other in geometry.data.data_vars]
        levels = {v.dim for v in layered if v is not None and v.dim not in layout.sizes}
        real = _from_grid_file(_as_boolean(mask), geometry, name)
        real = real.any([dim for dim in real.dims if dim in levels])
    elif mask is not None and name in mask:
        real = _from_grid_file(_as_boolean(mask[name]), geometry, name)
    else:
        return None
    return fit(real, geometry, name, "The mask")


def _from_grid_file(mask: xr.DataArray, geometry: Geometry, name: Hashable) -> xr.DataArray:
    """Fit a grid file's mask to the state: drop its time, and rename or reduce its levels."""
    vertical = geometry[name].vertical
    for dim, size in mask.sizes.items():
        if size == 1 and role_of_name(dim) == "time":
            mask = mask.isel({dim: 0}, drop=True)
        elif role_of_name(dim) == "vertical" and dim not in geometry.data.dims:
            if vertical is None:
                mask = mask.any([dim])
            elif vertical.dim not in mask.dims:
                mask = mask.drop_vars([dim], errors="ignore").rename({dim: vertical.dim})
    return mask


def masked(data: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Set each variable to NaN where the mask that its ``xda_mask`` names is false."""
    data = without_pint(data)
    if isinstance(data, xr.Dataset):
        arrays = data.data_vars.items()
        named = {name: masked(array) for name, array in arrays if MASKED_BY in array.attrs}
        return data.assign(named) if named else data
    if (mask := data.attrs.get(MASKED_BY)) not in data.coords:
        return data
    return data.copy(data=data.variable.where(_as_boolean(data[mask]).variable).data)


def _as_boolean(mask: xr.DataArray) -> xr.DataArray:
    mask = without_pint(mask)
    # Not != 0: a mask that was packed unpacks to values near 0 and 1, and NaN is land.
    return mask if mask.dtype.kind == "b" else abs(mask) >= 0.5


def check_mask(mask: object, data: xr.Dataset) -> None:
    """Refuse a mask of the wrong kind."""
    if mask is None:
        return
    if isinstance(mask, Mapping):
        require_variables(mask, data, "mask")
    for array in mask.values() if isinstance(mask, Mapping) else [mask]:
        if not isinstance(array, xr.DataArray):
            raise TypeError(
                f"The mask is a {type(array).__name__}, which has no dimension names. Give a "
                "DataArray that is true where the state is real, or a mapping from variables to "
                "such arrays."
            )
