"""Noticing land that is stored as numbers, as it leaks into a value that is interpolated."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xda.accounting.attributes import misspelt, number_in
from xda.accounting.topics import Topic, topic_of
from xda.grids.detect.layout import Geometry
from xda.grids.fields import MASKED_BY
from xda.grids.units import is_salinity
from xda.grids.vertical.levels import Levels
from xda.messages import keyword, warn

#: Codes for no value that files leave undeclared, besides any number that is `_HUGE`.
_CODES = np.array([-999, -999.9, -999.99, -9999, -9999.9, -99999, -32767, -32768, -1e10], "f4")
_HUGE = 1e19
#: The fields of the sea that are not zero over whole regions, as ice or a current may be.
_OF_THE_SEA = re.compile(
    r"sea_(water|surface)_(\w+_)?(temperature|salinity|density)|sea_surface_(height|elevation)\w*"
    r"|sst|sss|tos|thetao|to|toce|votemper|water_temp|ssh|zos|zeta|sla|surf_el"
)
_TEMPERATURE = re.compile(r"t|temp|temperature|theta|pt")


def is_of_the_sea(name: Hashable, geometry: Geometry) -> bool:
    """Whether a variable is the sea's temperature, salinity, density or level."""
    attrs = geometry.variables[name].attrs
    called = str(attrs.get("standard_name") or name).lower()
    under_water = getattr(geometry[name].vertical, "in_water", False)
    return bool(
        is_salinity(name, attrs)
        or _OF_THE_SEA.fullmatch(called)
        or (under_water and _TEMPERATURE.fullmatch(called))
    )


def unused_mask(name: Hashable, geometry: Geometry) -> Hashable | None:
    """A variable that looks like the mask of the field `name`, which does not name one."""
    layout = geometry[name]
    if layout.grid is None or MASKED_BY in geometry.variables[name].attrs:
        return None
    fitting = (
        other
        for other, variable in geometry.variables.items()
        if set(layout.grid.dims) <= set(variable.dims) <= {*layout.sizes, geometry.member}
        and variable.dtype.kind in "fiub"
        and other != name
        and topic_of(other, variable.attrs) is Topic.MASK
    )
    return next(fitting, None)


@dataclass(frozen=True)
class ShoreWatch:
    """Warns if an observation is interpolated between water and land that is not masked."""

    name: Hashable
    #: Whether a zero in every member is land, as it is for a salinity.
    zero_is_land: bool
    #: A mask that the state has but does not use, if any.
    mask: Hashable | None = None
    #: A fill value that an attribute tells, but not in a way that xarray masks.
    fill: float | None = None

    @classmethod
    def plan(cls, name: Hashable, geometry: Geometry, real: xr.Variable | None) -> Self | None:
        """The watch for a variable with the mask `real`, or None if it needs none."""
        grid = geometry[name].grid
        if grid is None:
            return None
        # A mask of the surface alone leaves the sea floor unknown, on levels that are fixed.
        fixed = isinstance(vertical := geometry[name].vertical, Levels)
        masked = real is not None and real is not grid.placed
        if (
            real is not None
            and masked
            and not (fixed and vertical and vertical.dim not in real.dims)
        ):
            return None
        marine = is_of_the_sea(name, geometry)
        if not (grid.metric.spherical or marine):
            return None
        attrs = geometry.variables[name].attrs
        fill = number_in(attrs[key]) if (key := misspelt(attrs, "_FillValue")) else None
        mask = unused_mask(name, geometry) if marine and not masked else None
        return cls(name, marine and grid.metric.spherical, mask, fill)

    def marks(self, geometry: Geometry) -> xr.Variable | None:
        """Where the unused mask is set, in its first member and time."""
        if self.mask is None:
            return None
        first = dict.fromkeys([geometry.member, *geometry.time_dims], 0)
        mask = geometry.variables[self.mask].isel(first, missing_dims="ignore").compute()
        return mask.to_base_variable().astype(float).fillna(0) >= 0.5

    def check(
        self, values: np.ndarray, cells: np.ndarray, counts: np.ndarray, marked: np.ndarray | None
    ) -> None:
        """Look at the `values` (members, any) in those `cells` (obs, terms) that each `counts`.

        `marked` is the unused mask in those cells.
        """
        first = values[0].take(cells)
        land = (first == 0) if self.zero_is_land else np.zeros(cells.shape, bool)
        if not (abs(first) < 900).all():
            land |= (abs(first) >= _HUGE) | np.isin(first.clip(-_HUGE, 0).astype("f4"), _CODES)
        if self.fill is not None:
            land |= np.isclose(first, self.fill, rtol=1e-6, atol=0)
        if marked is None and not land.any():
            return
        counts = counts & np.isfinite(first)
        if marked is not None and _astride(marked, counts).any():
            warn(
                f"Observations of {self.name!r} are interpolated across the edge of {self.mask!r}, "
                f"which is not used as its mask. If one side is land, give {keyword('mask')}, true "
                "at sea. If both sides are real, drop that variable."
            )
            return
        land[land] = (values[:, cells[land]] == first[land]).all(axis=0)
        rows = _astride(land, counts)
        if len(values) == 1:
            # One member cannot show that a zero has no spread, so it must stand out.
            stands_out = (~counts | land | (abs(first) > 5)).all(axis=1)
            rows &= stands_out | (land & (first != 0)).any(axis=1)
        if rows.any():
            code = first[rows][land[rows] & counts[rows]][0]
            warn(
                f"{self.name!r} is exactly {code:g} in some cells next to observations. If that is "
                f"land, it leaks into their predictions. Give {keyword('mask')}, or set those "
                "cells to NaN, as a _FillValue does."
            )


def _astride(marked: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which observations count both cells that are `marked` and cells that are not."""
    return np.asarray((marked & counts).any(axis=1) & (~marked & counts).any(axis=1))
