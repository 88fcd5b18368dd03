"""Positions and depths from a grid file, for variables that no profile places."""

from collections.abc import Hashable

import xarray as xr

from xda.grids.detect.roles import HORIZONTAL, role_of, role_of_name
from xda.grids.fields import MASKED_BY
from xda.messages import listing
from xda.profiles.positions import set_position_labels
from xda.profiles.sheet import Dims, Sheet, set_labels


def borrow_coordinates(sheet: Sheet, names: list[Hashable], places: bool) -> None:
    """Take from the grids the coordinates and the sea mask that fit the variables `names`.

    `places` says whether to take longitudes and latitudes too.
    """
    shapes = list(dict.fromkeys(sheet.variables[name].dims for name in names))
    for grid in sheet.grids:
        roles = {name: role_of(name, v.attrs) for name, v in grid.variables.items()}
        taken: dict[Hashable, Hashable] = {}
        for name, variable in grid.variables.items():
            standard = variable.attrs.get("standard_name")
            wanted = roles[name] in ("longitude", "latitude") or standard == "sea_binary_mask"
            wanted |= roles[name] in (*HORIZONTAL, "vertical") and (
                name in grid.coords or variable.ndim == 1 or "units" in variable.attrs
            )
            wanted &= places or roles[name] not in ("longitude", "latitude")
            if not wanted or name in sheet.coords or not variable.ndim:
                continue
            variable = sheet.static(name, variable)
            if (dims := _ours(sheet, variable, shapes, roles[name] != "vertical")) is None:
                continue
            taken[name] = sheet.add(name, sheet.fit(name, variable, dims, grid))
            for user in names if standard == "sea_binary_mask" else ():
                if set(dims) <= set(sheet.variables[user].dims):
                    set_labels(sheet.variables[user], {MASKED_BY: str(taken[name])})
        lons, lats = ([taken[n] for n in taken if roles[n] == r] for r in ("longitude", "latitude"))
        for pair in zip(lons, lats, strict=False):
            set_position_labels((sheet.variables[pair[0]], sheet.variables[pair[1]]), pair)
        sheet.served |= bool(taken)
        unused = [n for n in grid.data_vars if "mask" in str(n).lower() or n == "wet"]
        bare = all(MASKED_BY not in sheet.variables[name].attrs for name in names)
        if unused and bare and not sheet.profile.points:
            sheet.doubts.append(
                f"The grid has {listing(unused, 4)}, but nothing says which of its values are "
                "land, so none is masked. Give it standard_name='sea_binary_mask', or name it in a "
                "profile, or give mask= to the analysis."
            )


def _ours(sheet: Sheet, variable: xr.Variable, shapes: list[Dims], by_size: bool) -> Dims | None:
    """The state's dimensions that a variable of the grid runs along: by name, or else by size."""
    if any(set(variable.dims) <= set(dims) for dims in shapes):
        return variable.dims
    if not by_size or set(variable.dims) & set(sheet.data.dims):
        return None
    found = set()
    for dims in shapes:
        dims = tuple(d for d in dims if d != sheet.member and d not in sheet.variables)
        dims = tuple(d for d in dims if role_of_name(d) not in ("time", "vertical"))
        for start in range(len(dims)):
            part = dims[start : start + variable.ndim]
            if tuple(sheet.data.sizes[dim] for dim in part) == variable.shape:
                found.add(part)
    return found.pop() if len(found) == 1 else None
