"""Finding the land that observations must not reach through.

NaN shows only in the values, so this is settled in the observation pass, and not by the plan.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xda.analysis.localization.sea import Sea
from xda.grids.detect.layout import Geometry
from xda.grids.fields import Mask, real_cells
from xda.grids.horizontal.grid import Grid, Rectilinear
from xda.messages import keyword, listing, warn

_CURRENT = re.compile(r"[uv](o|n|b|bar|vel|_?velocity)?|.*velocity.*", re.IGNORECASE)


class LandIndicator(NamedTuple):
    """A variable that may show land. `dims` are those of one member."""

    name: Hashable
    dims: tuple[Hashable, ...]
    grid: Grid
    real: xr.Variable | None
    is_current: bool
    is_used: bool

    def wet(self, mean: np.ndarray) -> np.ndarray:
        """Whether each column has a value, on any level."""
        cells = xr.Variable(self.dims, ~np.isnan(mean))
        cells = cells if self.real is None else cells & self.real
        columns = cells.any([dim for dim in cells.dims if dim not in self.grid.dims])
        return columns.transpose(*self.grid.dims).values.ravel()


@dataclass(eq=False)
class Land:
    """The variables that tell where the sea is, whether or not they are updated."""

    indicators: list[LandIndicator]
    _last: dict[bytes, Sea] = field(default_factory=dict)

    @classmethod
    def plan(cls, geometry: Geometry, used: list[Hashable], like: Grid, mask: Mask | None) -> Self:
        """Find the land indicators: the variables `used`, and other fields with `like`'s metric."""
        found, variables = [], geometry.variables
        members = [name for name in geometry.fields if geometry.member in variables[name].dims]
        for name in dict.fromkeys([*members, *used]):
            try:
                if (grid := geometry[name].grid) is None or grid.metric != like.metric:
                    continue
                grid.check()
                real = real_cells(mask, geometry, name)
            except ValueError:
                # One that is left out may well have no usable positions, or not fit the mask.
                if name in used:
                    raise
                continue
            words = str(name), str(variables[name].attrs.get("standard_name"))
            is_current = any(_CURRENT.fullmatch(word) for word in words)
            found.append(
                LandIndicator(
                    name, tuple(geometry[name].sizes), grid, real, is_current, name in used
                )
            )
        return cls(found)

    @property
    def terms(self) -> list[Hashable]:
        """The variables whose ensemble means `sea` takes."""
        return [indicator.name for indicator in self.indicators]

    def sea(self, means: Mapping[Hashable, np.ndarray]) -> Sea | None:
        """The sea, or None if nothing is in the way."""
        own = [(indicator, indicator.wet(means[indicator.name])) for indicator in self.indicators]
        # A variable with no land, such as one of the air, says nothing of the coast.
        coastal = [(indicator, wet) for indicator, wet in own if wet.any() and not wet.all()]
        if not coastal:
            self._warn_of_zeros(means)
        # Currents lie between the cells, where land is wider or narrower than it really is.
        telling = coastal or [(indicator, wet) for indicator, wet in own if wet.any()]
        telling = [pair for pair in telling if not pair[0].is_current] or telling
        seas: dict[Grid, np.ndarray] = {}
        for indicator, wet in telling:
            seas[indicator.grid] = seas.get(indicator.grid, False) | wet
        if not seas:
            return None
        grid = max(seas, key=lambda one: (seas[one].sum(), -one.size))
        if coastal and seas[grid].all():
            raise ValueError(
                "through_land=False cannot tell the sea from the land, since every column has a "
                f"value in one of {listing(i.name for i, _ in telling if i.grid is grid)}. Analyse "
                "the variables of the sea in a Dataset of their own."
            )
        if not coastal and isinstance(grid, Rectilinear):
            return None
        dry = [i.name for i, wet in own if coastal and wet.all() and i.is_used and not i.is_current]
        if dry:
            warn(
                f"through_land=False takes the land from {listing(i.name for i, _ in telling)}, "
                f"but {listing(dry)} has values there, which count as being on the nearest coast. "
                f"Give {keyword('mask')} if they are not real, or analyse it apart if it knows no "
                "coasts."
            )
        key = str(grid).encode() + np.packbits(seas[grid]).tobytes()
        if (sea := self._last.get(key)) is None:
            sea = Sea(grid, seas[grid])
            for other in seas.keys() - {grid}:
                _require_covered(sea, grid, other, seas[other])
            self._last = {key: sea}
        return sea

    def _warn_of_zeros(self, means: Mapping[Hashable, np.ndarray]) -> None:
        for indicator in self.indicators:
            mean = means[indicator.name]
            if 0.02 < 1 - indicator.wet(np.where(mean == 0, np.nan, mean)).mean() < 0.98:
                warn(
                    f"through_land=False found no land, but {indicator.name!r} is zero in some "
                    f"columns. If those are land, give {keyword('mask')}, or make them NaN."
                )
                return


def _require_covered(sea: Sea, grid: Grid, other: Grid, wet: np.ndarray) -> None:
    """Refuse a second grid that is more than a staggered copy of the sea's grid."""
    points = other.points(np.flatnonzero(wet))
    nodes = sea.nodes_of(points)
    gaps = np.linalg.norm(sea.metric.offset(points, sea.points[nodes]), axis=1)
    if (gaps > 2 * np.maximum(sea.step[nodes], grid.spacing)).mean() > 0.05:
        raise ValueError(
            f"through_land=False measures on one grid ({grid}), but another ({other}) has sea "
            "that this one lacks. Analyse the variables of each in a Dataset of their own."
        )
