"""Possible problems that show in the values. The top and bottom of a few members are read."""

import re
import shlex
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xda.accounting.doubts import GRID_FILE, Doubt, named, relabel
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.fields import Mask, real_cells
from xda.grids.units import conversion

_MEMBERS = 4
_MASK = re.compile(r"\w*mask\w*|wet\w*")
#: The names of fields, such as ice or rain, that may be zero over wide areas in every member.
_PATCHY = re.compile(r"ice|snow|rain|precip|cloud|graupel|mixing_ratio|^q[a-z]+ |^[av]\w+n ")
_OF_THE_AIR = re.compile(r"(^|_)(air|wind|geopotential|humidity)(_|$)")


def value_doubts(geometry: Geometry, layouts: list[Layout], mask: Mask | None) -> Iterator[Doubt]:
    """Look for gaps, unmasked land, wrong temperature units and identical members."""
    placed = [layout for layout in layouts if layout.grid is not None or layout.unplaced]
    samples = xr.Dataset({one.name: _sample(geometry, one, mask) for one in placed}).compute()
    flat, land = [], {}
    landless = _landless(geometry, placed)
    for name in samples.data_vars:
        sample, attrs = samples.variables[name], geometry.variables[name].attrs
        values = sample.transpose(*{geometry.member} & set(sample.dims), ...).values
        values = values.reshape(len(values) if geometry.member in sample.dims else 1, -1)
        known = np.isfinite(values)
        if (known.any(axis=0) != known.all(axis=0)).any():
            yield Doubt(
                f"{name!r} is NaN or infinite in some members only, which an analysis refuses. "
                "Repair or drop those members."
            )
        if not (values := values[:, known.all(axis=0)]).size:
            continue
        same = (values == values[0]).all(axis=0)
        flat += [name] * bool(len(values) > 1 and same.all())
        zero = (values[0] == 0) & (name not in landless)
        code = values[0] == min(values[0].min(), -999)
        stands_in = same & (zero | code | (abs(values[0]) >= 1e19))
        called = f"{name} {attrs.get('standard_name', '')}".lower()
        patchy = _PATCHY.search(called) or _MASK.match(called)
        if 0.01 < stands_in.mean() < 1 and known.all() and not patchy:
            land[name] = float(np.median(values[0, stands_in]))
        if not stands_in.all():
            yield from _of_temperature(name, attrs, float(np.median(values[0, ~stands_in])))
    if land:
        yield _of_land(geometry, land)
    if flat and len(flat) == len(placed):
        yield Doubt(
            "The members that were read are alike, so observations can change nothing. Check "
            "that they are not copies of one file."
        )


def _landless(geometry: Geometry, layouts: list[Layout]) -> set[Hashable]:
    """The variables of the air, whose zeros at the ground or the model's top are not land."""
    standard = {n: str(v.attrs.get("standard_name")) for n, v in geometry.variables.items()}
    airy = {name for name, text in standard.items() if _OF_THE_AIR.search(text)}
    if any(one.name in airy and one.vertical is not None for one in layouts):
        return airy | {name for name, text in standard.items() if not text.startswith("sea_")}
    return airy


def _sample(geometry: Geometry, layout: Layout, mask: Mask | None) -> xr.Variable:
    ground = layout.grid.dims if layout.grid is not None else layout.unplaced[-2:]
    index: dict[Hashable, object] = {dim: 0 for dim in layout.sizes if dim not in ground}
    index[geometry.member] = slice(_MEMBERS)
    if layout.vertical is not None:
        index[layout.vertical.dim] = [0, -1]
    sample = geometry.variables[layout.name].isel(index, missing_dims="ignore")
    if (real := real_cells(mask, geometry, layout.name)) is None:
        return sample
    return sample.where(real.isel(index, missing_dims="ignore"))


def _of_temperature(name: Hashable, attrs: dict[str, object], typical: float) -> Iterator[Doubt]:
    called = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    rule = conversion(str(attrs.get("units") or "1"), "K")
    if rule is None or rule[0] != 1 or "xda_add" in attrs:
        return
    if re.search("anomal|tend|increment|differ|error|spread|change|var", called):
        return
    if not 100 < typical + rule[1] < (400 if rule[1] else np.inf):
        yield relabel(
            f"{name!r} is labelled {attrs['units']!r}, but is typically {typical:.4g}, so "
            "observations would be converted wrongly. If it is a temperature less a constant, give "
            "that as xda_add. Otherwise correct the units.",
            name,
            units="K" if rule[1] else "degC",
        )


def _of_land(geometry: Geometry, land: dict[Hashable, float]) -> Doubt:
    name, value = next(iter(land.items()))
    text = (
        f"{named(land, 'is', 'are')} exactly {value:g} in many cells of every member. If that is "
        "land, it leaks into values near the coast, unless it is masked."
    )
    dims = set(geometry.variables[name].dims)
    for other, variable in geometry.variables.items():
        if _MASK.fullmatch(str(other).lower()) and variable.ndim and set(variable.dims) <= dims:
            return Doubt(
                f"{text} Check that {other!r} is true at sea.",
                f"ds[{name!r}].attrs.update(xda_mask={other!r})",
                f"--mask {shlex.quote(f'{name}={other}')}",
            )
    return Doubt(f"{text} Give the grid's file.", *GRID_FILE)
