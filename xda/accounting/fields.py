"""Doubts about one field of a state, from its labels alone.

`xda inspect` lists them all. An analysis raises those that bear on its observations.
"""

import re
from collections.abc import Hashable, Iterator

import numpy as np

from xda.accounting.attributes import misspelt, packing_doubts
from xda.accounting.doubts import GRID_FILE, Doubt, relabel
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import role_of_name
from xda.grids.horizontal.angle import is_turned
from xda.grids.horizontal.grid import Rectilinear
from xda.grids.units import conversion
from xda.grids.vertical.levels import NEAR_SURFACE_M, Levels, Vertical, physical_levels
from xda.grids.vertical.varying import Varying
from xda.messages import keyword, listing

_COMPONENT = re.compile(r"([uv])(o|n|vel|10|wind|_?component)?|vo(zo|me)crt[xy]")
_TEMPERATURE = re.compile(r"temp(erature)?|thetao?|votemper|pt|t")
_PLAIN_POSITIONS = ("lon", "lat", "longitude", "latitude")
_ORDINARY_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def label_faults(geometry: Geometry, name: Hashable) -> Iterator[Doubt]:
    """The doubts that bear on any observation of a field."""
    variable = geometry.variables[name]
    yield from map(Doubt, packing_doubts(name, variable.attrs, variable.encoding))
    layout = geometry[name]
    placing = layout.grid.names.values() if layout.grid is not None else ()
    for owner in (name, *placing, *([layout.vertical.name] if layout.vertical else ())):
        attrs = geometry.variables[owner].attrs if owner in geometry.variables else {}
        if (key := misspelt(attrs, "units")) is not None:
            text = f"{owner!r} has the attribute {key}={attrs[key]!r}, but only 'units' counts."
            yield relabel(text, owner, units=str(attrs[key]))
    yield from _absent_positions(geometry, name)
    yield from _cut_layers(layout.vertical)
    yield from _unused_thickness(geometry, name)
    yield from _ignored_calendar(geometry)


def _absent_positions(geometry: Geometry, name: Hashable) -> Iterator[Doubt]:
    variable, grid = geometry.variables[name], geometry[name].grid
    named = variable.attrs.get("coordinates") or variable.encoding.get("coordinates") or ""
    absent = [
        word
        for word in str(named).split()
        if role_of_name(word) in ("longitude", "latitude") and word not in geometry.variables
    ]
    # Plain names are left over from before the user renamed the axes.
    true = [word for word in absent if word.lower() not in _PLAIN_POSITIONS]
    if true and isinstance(grid, Rectilinear) and grid.metric.spherical and len(grid.dims) == 2:
        yield Doubt(
            f"{name!r} names {listing(true)} as its positions, but the data lacks them, so "
            f"{listing(grid.names.values())} were used. Those may be only nominal, as in the north "
            f"of a tripolar grid. Give the grid's file as {keyword('grid')} or, if they are true, "
            "remove the variable's 'coordinates' from its attributes and encoding.",
            *GRID_FILE,
        )


def _cut_layers(vertical: Vertical | None) -> Iterator[Doubt]:
    if not isinstance(vertical, Varying) or vertical.rule != "thickness":
        return
    levels = physical_levels(vertical.dim, vertical.labels)
    if levels is None or not levels.in_water or "units" not in vertical.labels.attrs:
        return
    depths = np.sort(levels.depths)
    if len(depths) > 1 and depths[0] > max(NEAR_SURFACE_M, depths[1] - depths[0]):
        yield Doubt(
            f"The layers along {vertical.dim!r} begin at about {depths[0]:g} m, but their depths "
            "are added up from their thicknesses as if they began at the surface. Give all the "
            "layers, or drop the thicknesses so that the coordinate counts."
        )


def _unused_thickness(geometry: Geometry, name: Hashable) -> Iterator[Doubt]:
    layout = geometry[name]
    if not _is_in_sea(geometry, name) or getattr(layout.vertical, "is_called_depth", True):
        return
    for other in geometry.fields:
        attrs = geometry.variables[other].attrs
        length = conversion(str(attrs.get("units") or "1"), "m") and "standard_name" not in attrs
        if other != name and length and geometry.sizes_of(other) == layout.sizes:
            yield relabel(
                f"The depths of {name!r} are those of its coordinate, which may be only nominal, "
                f"but {other!r} has a length for each cell. If that is the layers' thickness, say "
                "so. Otherwise give it another standard name.",
                other,
                standard_name="cell_thickness",
            )


def _ignored_calendar(geometry: Geometry) -> Iterator[Doubt]:
    time = geometry.variables.get(geometry.time_name)
    if time is None or time.dtype.kind != "M" or (key := misspelt(time.attrs, "calendar")) is None:
        return
    if (stated := str(time.attrs[key]).lower()) not in _ORDINARY_CALENDARS:
        text = (
            f"{geometry.time_name!r} has the attribute {key}={time.attrs[key]!r}, but only "
            "'calendar' counts, so its dates may be decoded wrongly. Set that before decoding."
        )
        yield relabel(text, geometry.time_name, calendar=stated)


def guessed_levels(vertical: Vertical | None) -> Doubt | None:
    """A doubt if depths or heights lack their units or their direction."""
    if not isinstance(vertical, Levels) or vertical.quantity not in ("depth", "height"):
        return None
    name, attrs = vertical.name, vertical.labels.attrs
    told = "positive" in attrs or vertical.quantity in f"{name} {attrs}".lower()
    if told and attrs.get("units"):
        return None
    lacking = "units" if told else "direction" if attrs.get("units") else "labels"
    text = (
        f"{name!r} states no {lacking}, and was taken as {vertical.quantity} in {vertical.units}."
    )
    way = "down" if vertical.quantity == "depth" else "up"
    return relabel(text, name, units=vertical.units, positive=way)


def _is_unnamed(geometry: Geometry, name: Hashable) -> bool:
    # A toy model has neither units nor standard names, and needs none.
    grid = geometry[name].grid
    real = grid is not None and grid.metric.spherical
    return real and "standard_name" not in geometry.variables[name].attrs


def _is_in_sea(geometry: Geometry, name: Hashable) -> bool:
    return isinstance(vertical := geometry[name].vertical, Levels) and vertical.in_water


def unknown_direction(geometry: Geometry, name: Hashable) -> Doubt | None:
    """A doubt if a field seems to be part of a vector on a turned grid, and does not say so."""
    spelling = str(name).lower()
    if not (
        _is_unnamed(geometry, name) and _COMPONENT.fullmatch(spelling) and is_turned(geometry, name)
    ):
        return None
    axis = "x" if spelling[0] == "u" or spelling.endswith("x") else "y"
    return relabel(
        f"{name!r} looks like part of a vector, on a grid that is turned from east. It is compared "
        "as it is, unless it is labelled as lying along the grid.",
        name,
        standard_name=f"sea_water_{axis}_velocity"
        if _is_in_sea(geometry, name)
        else f"{axis}_wind",
    )


def unknown_temperature(geometry: Geometry, name: Hashable) -> Doubt | None:
    """A doubt if a temperature of the sea does not say which kind it is."""
    unnamed = _is_unnamed(geometry, name) and _is_in_sea(geometry, name)
    if not (unnamed and _TEMPERATURE.fullmatch(str(name).lower())):
        return None
    return relabel(
        f"{name!r} may be potential, conservative or in-situ temperature, which differ by 0.4 K in "
        "the deep sea. It is compared as it is, unless it says which.",
        name,
        standard_name="sea_water_potential_temperature",
    )


def assumed_by_profile(geometry: Geometry, name: Hashable) -> Doubt | None:
    """A doubt if a model's profile had to assume what a variable is."""
    attrs = geometry.variables[name].attrs
    if not (assumed := attrs.get("xda_doubt")):
        return None
    return Doubt(
        f"{name!r} was taken as {attrs.get('standard_name')}, which its files do not confirm. "
        f"{assumed} To settle that, set its standard_name in a profile of your own."
    )
