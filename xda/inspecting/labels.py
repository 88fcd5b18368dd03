"""Possible problems that show in the labels. Only coordinates are read."""

from collections.abc import Hashable, Iterator

import numpy as np

from xda.accounting import fields
from xda.accounting.doubts import GRID_FILE, Doubt, named, relabel
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.horizontal.grid import Grid
from xda.grids.values import category_dim
from xda.grids.vertical.levels import Vertical
from xda.messages import listing
from xda.model_files.profiles.draft import DOUBTS


def label_doubts(geometry: Geometry, layouts: list[Layout]) -> Iterator[Doubt]:
    """Check the members, grids, levels and units of the variables that would be updated."""
    if geometry.member is not None and len(geometry.member_labels) < 2:
        yield Doubt(
            "There is one member, and an analysis needs two or more. Give a file for each or, if "
            "another dimension holds them, rename that.",
            "ds = ds.squeeze('member', drop=True).rename(DIMENSION='member')",
            "ncrename -d DIMENSION,member FILE",
        )
    if lost := [layout for layout in layouts if layout.unplaced]:
        dims = dict.fromkeys(dim for layout in lost for dim in layout.unplaced)
        yield Doubt(
            f"{named((layout.name for layout in lost), 'has', 'have')} no positions along "
            f"{listing(dims)}, so they cannot be interpolated or localized. Give the grid's file.",
            *GRID_FILE,
        )
    for grid in dict.fromkeys(layout.grid for layout in layouts if layout.grid is not None):
        yield from _of_grid(grid)
    for vertical in dict.fromkeys(layout.vertical for layout in layouts if layout.vertical):
        yield from _of_levels(vertical, geometry)
    yield from _of_other_dimensions(geometry, layouts)
    yield from _of_quantities(geometry, layouts)


def profile_doubts(geometry: Geometry) -> Iterator[Doubt]:
    """What a model's profile found lacking, or had to assume."""
    for text in str(geometry.data.attrs.get(DOUBTS, "")).splitlines():
        yield Doubt(text, *GRID_FILE) if text.startswith("In these ") else Doubt(text)
    yield from filter(None, (fields.assumed_by_profile(geometry, n) for n in geometry.variables))


def _of_grid(grid: Grid) -> Iterator[Doubt]:
    try:
        grid.check()
    except (ValueError, TypeError) as error:
        yield Doubt(str(error))
        return
    names, values = grid.names.values(), [c.values for c in grid.coordinates.values()]
    unitless = not any(c.attrs.get("units") for c in grid.coordinates.values())
    if grid.lost_mapping is not None:
        yield Doubt(
            f"The grid mapping {grid.lost_mapping!r} is named but absent, so observations need "
            f"{listing(names)} for their position, and not longitude and latitude.",
            *GRID_FILE,
        )
    elif not unitless or len(values) < 2:
        return
    elif not grid.metric.spherical:
        if all(v.ndim == 1 and v[0] in (0, 1) and (np.diff(v) == 1).all() for v in values):
            yield Doubt(
                f"{listing(names)} only count cells, so positions and radii are in cells. For "
                "longitude, latitude and km, give the grid's file.",
                *GRID_FILE,
            )
    elif all(np.nanmax(abs(v)) <= top for v, top in zip(values, (6.3, 1.6), strict=True)):
        text = f"{listing(names)} have no units, and were taken as degrees, but fit radians too."
        yield relabel(text, *names, units="radian")


def _of_levels(vertical: Vertical, geometry: Geometry) -> Iterator[Doubt]:
    name = vertical.name
    if vertical.problem:
        yield Doubt(f"The levels along {vertical.dim!r} have no depths: {vertical.problem}.")
    elif type(vertical) is Vertical:
        text = (
            f"The levels along {name!r} are mere labels, so observations must give {name}= and "
            "not a depth, height or pressure, and a vertical radius is in those labels."
        )
        if name in geometry.variables:
            yield relabel(f"{text} If they are depths, say so.", name, units="m", positive="down")
        else:
            yield Doubt(f"{text} The grid's file may have their depths.", *GRID_FILE)
    elif doubt := fields.guessed_levels(vertical):
        yield doubt


def _of_other_dimensions(geometry: Geometry, layouts: list[Layout]) -> Iterator[Doubt]:
    users: dict[Hashable, list[Hashable]] = {}
    for layout in layouts:
        known = *layout.unplaced, category_dim(geometry.variables[layout.name], geometry.variables)
        for dim in layout.others if layout.grid is not None else ():
            if layout.sizes[dim] > 1 and dim not in (*known, *geometry.time_dims):
                users.setdefault(dim, []).append(layout.name)
    for dim, names in users.items():
        yield Doubt(
            f"{named(names, 'has', 'have')} the dimension {dim!r}, which is neither a position nor "
            f"a time. All of it is updated, and observations must give {dim}=. If it holds "
            "members, rename it 'member'. If it is the vertical, give it a coordinate.",
            f"ds.coords[{dim!r}] = ({dim!r}, DEPTHS, {{'units': 'm', 'positive': 'down'}})",
            GRID_FILE[1],
        )


def _of_quantities(geometry: Geometry, layouts: list[Layout]) -> Iterator[Doubt]:
    # A toy model has neither units nor standard names, and needs none.
    real = [one for one in layouts if one.grid is not None and one.grid.metric.spherical]
    attrs = {layout.name: geometry.variables[layout.name].attrs for layout in real}
    if bare := [name for name in attrs if not attrs[name].get("units")]:
        text = f"{named(bare, 'has', 'have')} no units, so observations are never converted."
        yield relabel(text, bare[0], units="UNITS")
    for name in (layout.name for layout in layouts):
        yield from fields.label_faults(geometry, name)
        if doubt := fields.unknown_direction(geometry, name) or fields.unknown_temperature(
            geometry, name
        ):
            yield doubt
