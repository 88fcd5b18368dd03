"""The thickness of a variable's layers, for means and sums over the depth of the water."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.grids.vertical.levels import Levels
from xda.grids.vertical.varying import FORMULAS, Varying, formula_terms

#: The attribute of a variable that names the coordinate with the thickness of its cells.
THICKNESS = "xda_thickness"
#: The formulas that are linear in the terms that run along the levels, and those terms.
_LINEAR = {
    "ocean_s_coordinate_g1": ("s", "c"),
    "ocean_s_coordinate_g2": ("s", "c"),
    "ocean_sigma_coordinate": ("sigma",),
}
_ONE = xr.Variable((), 1.0)


@dataclass(frozen=True, eq=False)
class Layers:
    """The layers along `dim` at rest, in metres. Their thickness is a sum of `products`.

    Each product is of a profile and a map, which together are far smaller than a field.
    """

    dim: Hashable
    products: tuple[tuple[xr.Variable, xr.Variable], ...]

    def within(self, region: Mapping[Hashable, slice]) -> xr.Variable:
        """The thickness in a region."""
        parts = (
            one.isel(region, missing_dims="ignore") * other.isel(region, missing_dims="ignore")
            for one, other in self.products
        )
        return abs(sum(parts, 0 * _ONE))


def layers_at_rest(geometry: Geometry, name: Hashable) -> Layers | None:
    """The layers of the variable `name` in a sea at rest, or None if they are not known.

    A moving surface stretches all layers of a column alike, so their shares of it hold always.
    """
    if (vertical := geometry[name].vertical) is None:
        return None
    if (stated := geometry.variables[name].attrs.get(THICKNESS)) in geometry.variables:
        return Layers(vertical.dim, ((_static(geometry, stated), _ONE),))
    if isinstance(vertical, Levels) and vertical.in_water:
        centres = xr.Variable([vertical.dim], vertical.depths)
    elif isinstance(vertical, Varying) and vertical.rule in _LINEAR:
        return _following_terrain(geometry, name, vertical)
    elif isinstance(vertical, Varying) and vertical.rule in ("depth", "height"):
        term = vertical.terms[vertical.rule]
        centres = abs(_static(geometry, term.name) * term.scale)
        if not set(centres.dims) <= set(geometry[name].sizes):
            return None
    else:
        return None
    return Layers(vertical.dim, ((_around(centres, vertical.dim), _ONE),))


def _static(geometry: Geometry, name: Hashable) -> xr.Variable:
    first = dict.fromkeys([geometry.member, *geometry.time_dims], 0)
    variable = geometry.variables[name].to_base_variable()
    return variable.isel(first, missing_dims="ignore").compute().astype(float)


def _around(centres: xr.Variable, dim: Hashable, floor: float | None = None) -> xr.Variable:
    """The thickness of layers that meet halfway between their `centres`, from the surface down."""
    values = abs(centres.transpose(dim, ...).values)
    order = slice(None, None, -1 if np.nanmean(values[0]) > np.nanmean(values[-1]) else 1)
    values = values[order]
    edges = np.concatenate([0 * values[:1], (values[1:] + values[:-1]) / 2])
    last = 2 * values[-1:] - edges[-1:] if floor is None else np.full_like(values[:1], floor)
    thickness = np.diff(edges, axis=0, append=last)
    return xr.Variable(centres.transpose(dim, ...).dims, thickness[order])


def _following_terrain(geometry: Geometry, name: Hashable, vertical: Varying) -> Layers | None:
    terms, formula = vertical.terms, FORMULAS[vertical.rule][1]
    along, grid, floor = _LINEAR[vertical.rule], geometry[name].grid, terms["depth"]
    if grid is None or floor.grid is None or len(grid.dims) != len(floor.grid.dims):
        return None
    given = {key: _static(geometry, t.name) * t.scale for key, t in terms.items() if key != "eta"}
    interfaces, products = _interfaces(geometry, vertical), []
    for key in along:
        if interfaces is not None:
            steps = xr.Variable([vertical.dim], abs(np.diff(_static(geometry, interfaces[key]))))
        else:
            steps = _around(given[key], vertical.dim, 1.0)
        unit = {one: float(one == key) for one in along}
        factor: xr.Variable = formula(SimpleNamespace(**given | unit, eta=0.0))  # type: ignore[assignment]
        for theirs, own, size in zip(floor.grid.dims, grid.dims, grid.shape, strict=True):
            if factor.sizes[theirs] == size + 1:
                factor = (factor[{theirs: slice(1, None)}] + factor[{theirs: slice(-1)}]) / 2
            if factor.sizes[theirs] != size:
                return None
            factor = xr.Variable([own if d == theirs else d for d in factor.dims], factor.values)
        products.append((steps, factor))
    return Layers(vertical.dim, tuple(products))


def _interfaces(geometry: Geometry, vertical: Varying) -> dict[str, str] | None:
    """The terms of the coordinate of the same kind that lies between the levels, if any."""
    for variable in geometry.variables.values():
        alike = variable.attrs.get("standard_name") == vertical.rule
        if alike and variable.shape == (vertical.labels.size + 1,):
            terms = formula_terms(variable) or {}
            if all(terms.get(key) in geometry.variables for key in _LINEAR[vertical.rule]):
                return terms
    return None
