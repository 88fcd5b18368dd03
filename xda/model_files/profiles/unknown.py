"""Positions and depths from a grid file, for variables that no profile places."""

from collections.abc import Hashable

import xarray as xr

from xda.grids.detect.roles import HORIZONTAL, role_of, role_of_name
from xda.grids.fields import MASKED_BY
from xda.messages import listing
from xda.model_files.profiles.draft import Dims, LabelledDraft, set_labels
from xda.model_files.profiles.positions import set_position_labels


def borrow_coordinates(draft: LabelledDraft, names: list[Hashable], places: bool) -> None:
    """Take from the grids the coordinates and the sea mask that fit the variables `names`.

    `places` says whether to take longitudes and latitudes too.
    """
    shapes = list(dict.fromkeys(draft.variables[name].dims for name in names))
    for grid in draft.grids:
        roles = {name: role_of(name, v.attrs) for name, v in grid.variables.items()}
        taken: dict[Hashable, Hashable] = {}
        for name, variable in grid.variables.items():
            standard = variable.attrs.get("standard_name")
            wanted = roles[name] in ("longitude", "latitude") or standard == "sea_binary_mask"
            wanted |= roles[name] in (*HORIZONTAL, "vertical") and (
                name in grid.coords or variable.ndim == 1 or "units" in variable.attrs
            )
            wanted &= places or roles[name] not in ("longitude", "latitude")
            if not wanted or name in draft.coords or not variable.ndim:
                continue
            variable = draft.static(name, variable)
            if (dims := _ours(draft, variable, shapes, roles[name] != "vertical")) is None:
                continue
            taken[name] = draft.add(name, draft.fit(name, variable, dims, grid))
            for user in names if standard == "sea_binary_mask" else ():
                if set(dims) <= set(draft.variables[user].dims):
                    set_labels(draft.variables[user], {MASKED_BY: str(taken[name])})
        lons, lats = ([taken[n] for n in taken if roles[n] == r] for r in ("longitude", "latitude"))
        for pair in zip(lons, lats, strict=False):
            set_position_labels((draft.variables[pair[0]], draft.variables[pair[1]]), pair)
        draft.served |= bool(taken)
        unused = [n for n in grid.data_vars if "mask" in str(n).lower() or n == "wet"]
        bare = all(MASKED_BY not in draft.variables[name].attrs for name in names)
        if unused and bare and not draft.profile.points:
            draft.doubts.append(
                f"The grid has {listing(unused, 4)}, but nothing says which of its values are "
                "land, so none is masked. Give it standard_name='sea_binary_mask', or name it in a "
                "profile, or give mask= to the analysis."
            )


def _ours(
    draft: LabelledDraft, variable: xr.Variable, shapes: list[Dims], by_size: bool
) -> Dims | None:
    """The state's dimensions that a variable of the grid runs along: by name, or else by size."""
    if any(set(variable.dims) <= set(dims) for dims in shapes):
        return variable.dims
    if not by_size or set(variable.dims) & set(draft.data.dims):
        return None
    found = set()
    for dims in shapes:
        dims = tuple(d for d in dims if d != draft.member and d not in draft.variables)
        dims = tuple(d for d in dims if role_of_name(d) not in ("time", "vertical"))
        for start in range(len(dims)):
            part = dims[start : start + variable.ndim]
            if tuple(draft.data.sizes[dim] for dim in part) == variable.shape:
                found.add(part)
    return found.pop() if len(found) == 1 else None
