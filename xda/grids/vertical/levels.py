"""The vertical dimension of a variable, and the depth of its levels.

Depth is in metres and positive down, so a height is a negative depth, and the surface is zero.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from xda.grids.axis import Axis, Bracket
from xda.grids.units import conversion

#: Air pressure becomes the log-pressure height H ln(p₀ / p).
SCALE_HEIGHT_M, SURFACE_PRESSURE_PA = 7000.0, 101325.0
#: A top level this shallow stands for the water above it, however thin the levels are.
NEAR_SURFACE_M = 10.0
#: The attribute that names the top level as the surface, however deep that level is.
SURFACE_LEVEL = "xda_surface_level"


def depth_from_sea_pressure(dbar: np.ndarray, latitude: np.ndarray | float = 45.0) -> np.ndarray:
    """Depth in metres in a standard ocean, by TEOS-10."""
    import gsw

    return -gsw.z_from_p(dbar, latitude)


@dataclass(frozen=True, eq=False)
class Vertical:
    """Levels that have only labels. Distance between them is measured in those labels.

    `problem` says why there are no depths, if the data was meant to give some.
    """

    dim: Hashable
    labels: xr.Variable
    problem: str = field(default="", kw_only=True)

    kind = "labels"

    @property
    def name(self) -> Hashable:
        """The name of the coordinate or dimension that identifies the levels."""
        return self.dim

    @cached_property
    def depths(self) -> np.ndarray:
        """Each level's distance below the top one."""
        numeric = self.labels.dtype.kind in "fiu"
        values = self.labels.values.astype(float) if numeric else np.arange(self.labels.size) * 1.0
        upward = str(self.labels.attrs.get("positive")).lower() == "up"
        if upward and not is_density(self.dim, self.labels.attrs):
            values = -values
        return values - values.min()

    def __str__(self) -> str:
        return f"{self.kind} on {self.name!r}" + (f" ({self.problem})" if self.problem else "")


@dataclass(frozen=True, eq=False)
class Levels(Vertical):
    """Levels at the same depth, height or pressure everywhere. `labels` is that coordinate."""

    coordinate: Hashable
    quantity: str  # "depth", "height", "air pressure" or "sea pressure"
    units: str

    @property
    def kind(self) -> str:  # type: ignore[override]
        """A description of the levels, such as "depth levels"."""
        return f"{self.quantity} levels"

    @property
    def name(self) -> Hashable:
        return self.coordinate

    @property
    def is_called_depth(self) -> bool:
        """Whether the coordinate's name or standard name says that it is the depth."""
        return "depth" in f"{self.coordinate} {self.labels.attrs.get('standard_name')}".lower()

    @cached_property
    def axis(self) -> Axis:
        """The coordinate in its own units."""
        return Axis(self.coordinate, self.labels.values)

    @cached_property
    def depths(self) -> np.ndarray:
        return self.to_depth(self.labels.values.astype(float))

    def _per_unit(self, target: str) -> float:
        return (conversion(self.units, target) or (1.0, 0.0))[0]

    def to_depth(self, values: np.ndarray) -> np.ndarray:
        """Convert values of the vertical coordinate to depths in metres."""
        if self.quantity == "sea pressure":
            return depth_from_sea_pressure(values * self._per_unit("dbar"))
        if self.quantity == "air pressure":
            return depth_from_air_pressure(values * self._per_unit("Pa"))
        return values * self._per_unit("m") * (1 if self.quantity == "depth" else -1)

    def from_depth(self, depth: np.ndarray) -> np.ndarray:
        """Convert depths in metres to values of the vertical coordinate."""
        if self.quantity == "sea pressure":
            import gsw

            return gsw.p_from_z(-np.maximum(depth, 0), 45.0) / self._per_unit("dbar") + np.minimum(
                depth, 0
            )
        if self.quantity == "air pressure":
            return air_pressure_from_depth(depth) / self._per_unit("Pa")
        return depth / self._per_unit("m") * (1 if self.quantity == "depth" else -1)

    @property
    def in_water(self) -> bool:
        """Whether the levels lie below the surface."""
        return self.quantity != "air pressure" and self.depths.min() >= 0 < self.depths.max()

    def bracket(self, values: np.ndarray) -> tuple[Bracket, np.ndarray]:
        """Locate values of the coordinate, and say which are below the deepest level."""
        bracket = self.axis.bracket(values)
        if not self.in_water:
            return bracket, np.zeros(len(values), bool)
        depth, levels = self.to_depth(values), np.sort(self.depths)
        declared = self.labels.attrs.get(SURFACE_LEVEL) == self.labels.values[self.depths.argmin()]
        if declared or levels[0] <= max(NEAR_SURFACE_M, np.diff(levels[:2]).sum()):
            bracket.side[(depth >= 0) & (depth < levels[0])] = 0
        return bracket, (bracket.side != 0) & (depth > levels[-1])


def depth_from_air_pressure(pascal: np.ndarray) -> np.ndarray:
    """Convert air pressure to a depth: minus its log-pressure height, capped at 0.01 Pa."""
    return SCALE_HEIGHT_M * np.log(np.maximum(pascal, 0.01) / SURFACE_PRESSURE_PA)


def air_pressure_from_depth(depth: np.ndarray) -> np.ndarray:
    """Convert a depth, which is minus a log-pressure height, to air pressure in Pa."""
    return SURFACE_PRESSURE_PA * np.exp(depth / SCALE_HEIGHT_M)


def quantity_of(
    name: Hashable, attrs: Mapping[Hashable, object], negative: bool = False
) -> str | None:
    """Whether a coordinate is a depth, height or pressure. `negative` values suggest a height."""
    words = f"{name} {attrs.get('standard_name', '')}".lower()
    units, positive = str(attrs.get("units", "")).strip(), str(attrs.get("positive", "")).lower()
    if units and conversion(units, "m") is None:
        if (to_pascal := conversion(units, "Pa")) is None:
            return None
        return "sea pressure" if "sea_water" in words or to_pascal[0] == 1e4 else "air pressure"
    if not units and not any(word in words for word in ("depth", "height", "altitude", "z")):
        return None
    if positive in ("up", "down"):
        return "height" if positive == "up" else "depth"
    return "height" if "height" in words or "altitude" in words or negative else "depth"


def runs_negative(coordinate: xr.Variable) -> bool:
    """Whether a coordinate's values are mostly negative, in its first member and time."""
    values = coordinate[(0,) * max(coordinate.ndim - 3, 0)].values
    return bool((values < 0).sum() > 10 * (values > 0).sum() or values.max() <= 0 > values.min())


def physical_levels(name: Hashable, coordinate: xr.Variable) -> Levels | None:
    """The levels that a vertical coordinate describes, or None if it holds mere labels."""
    if coordinate.dtype.kind not in "fiu":
        return None
    quantity = quantity_of(name, coordinate.attrs, runs_negative(coordinate))
    units = str(coordinate.attrs.get("units", "")).strip() or "m"
    return Levels(coordinate.dims[0], coordinate, name, quantity, units) if quantity else None


_PARAMETRIC = re.compile(r"(atmosphere|ocean)_\S*coordinate\w*|hybrid_\w+")
_FOLLOWS_TERRAIN = re.compile(
    r"hybrid|sigma|terrain.following|\bs-coordinate|\beta (level|value)"
    r"|\bref(erence)? (full|half) pressure"
)
_MEASURED = re.compile(r"depth\w*|height\w*|altitude|(air|sea_water)_pressure\w*")
#: What CAM, ECHAM, the IFS and FV3 call the coefficients of their hybrid levels.
_COEFFICIENTS = ("hyam", "hybm", "hyai", "hybi", "ak", "bk")


def is_density(name: Hashable, attrs: Mapping[Hashable, object]) -> bool:
    """Whether a coordinate holds the densities of layers."""
    words = f"{name} {attrs.get('standard_name')} {attrs.get('long_name')}".lower()
    return "density" in words or bool(re.fullmatch(r"k?(ilo)?g.*m.*3", str(attrs.get("units"))))


def is_nominal(name: Hashable, variables: Mapping[Hashable, xr.Variable]) -> bool:
    """Whether a coordinate is a hybrid or sigma one, whatever pressure or length its units say."""
    attrs = variables[name].attrs
    standard = str(attrs.get("standard_name", ""))
    keys = {*attrs, *variables[name].encoding}
    if _PARAMETRIC.fullmatch(standard) or keys & {"formula_terms", "A_var", "B_var"}:
        return True
    if _MEASURED.fullmatch(standard) or is_density(name, attrs):
        return False
    return bool(_FOLLOWS_TERRAIN.search(f"{name} {attrs.get('long_name')}".lower())) or any(
        name in variables[other].dims for other in _COEFFICIENTS if other in variables
    )


def is_listed_upward(name: Hashable, coordinate: xr.Variable, air_or_sea: bool) -> bool:
    """Whether layers are listed from the bottom, going by their coordinate.

    `air_or_sea` says that the coordinate is a length, a pressure or a sigma. Those start from zero
    at the top, and the lightest water lies on top, so neither needs ``positive``, which MOM6 sets
    to "up" on both. Only a count of the layers has nothing else to tell its direction.
    """
    if coordinate.dtype.kind not in "fiu" or coordinate.size < 2:
        return False
    values, attrs = coordinate.values.astype(float), coordinate.attrs
    if air_or_sea or is_density(name, attrs):
        return bool(abs(values[0]) > abs(values[-1]))
    unitless = str(attrs.get("units", "")).lower() in ("", "1", "level", "layer")
    if not (unitless and 0 <= values.min() < 1000 and (abs(np.diff(values)) == 1).all()):
        return False
    rising = values[0] < values[-1]
    return str(attrs.get("positive")).lower() == ("up" if rising else "down")
