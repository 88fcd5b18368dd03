"""What ties a column's variables to each other, and must still hold after an analysis."""

import operator
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.update.column import Columns, Rule, Values
from xda.grids.detect.layout import Geometry
from xda.grids.units import conversion
from xda.grids.values import category_dim
from xda.grids.vertical.varying import is_thickness
from xda.messages import listing, warn
from xda.observing.quantities.finding import canonical

_HEIGHT, _AREA = "sea_surface_height_above_geoid", "sea_ice_area_fraction"
_ICE, _SNOW = "sea_ice_volume_per_unit_area", "surface_snow_volume_per_unit_area"
#: No sea ice is thicker than this in metres, and no snow on it.
_THICKEST = 50.0, 5.0


@dataclass(frozen=True)
class ColumnSum:
    """Layers add up to the sea floor's depth plus the surface's height.

    A linear update keeps that, but a vertical radius, bounds or relaxation do not. It is restored
    in the columns where the prior's members all have it, and any static ones too, by stretching
    their layers alike.

    Attributes
    ----------
    heights
        The variables that may be that surface, each with the factor to the thickness's units.
    pinned
        Whether there is a surface that is not updated, so that each member keeps its sum.
    """

    thickness: Hashable
    layers: Hashable
    member: Hashable
    heights: Mapping[Hashable, float]
    pinned: bool

    @property
    def names(self) -> list[Hashable]:
        return [self.thickness, *self.heights]

    @property
    def whole(self) -> list[Hashable]:
        return [self.layers]

    def __call__(self, columns: Columns) -> Values:
        before, after, static = columns.before, columns.after, columns.static
        if self.thickness not in columns.limits:
            return {}
        thickness, floor = after[self.thickness], columns.limits[self.thickness][0]
        old, new = (v[self.thickness].sum([self.layers], dtype=float) for v in (before, after))
        noise = 8 * np.finfo(thickness.dtype).eps * old.max([self.member])
        steady, past = self._range(old) <= noise, None
        if static and self.thickness in static:
            wet = before[self.thickness].notnull().any([self.member])
            past = static[self.thickness].where(wet).sum([self.layers], dtype=float)
            blur = 8 * np.finfo(static[self.thickness].dtype).eps * past.max([self.member])
            steady = steady & (self._range(past) <= blur)
        wanted = old if self.pinned else old.where(steady, new)
        for name, scale in self.heights.items():
            if name in after:
                height = scale * before[name].astype(float)
                tied = self._is_tied(old, height, noise)
                if static and past is not None and name in static:
                    tied = tied & self._is_tied(past, scale * static[name].astype(float), blur)
                wanted = (old - height + scale * after[name]).where(tied, wanted)
        least = (floor + 0 * thickness).clip(None, thickness).sum([self.layers], dtype=float)
        wrong = (abs(wanted - new) > noise / 8) & (new > least) & (wanted > least)
        if not wrong.any():
            return {}
        stretch = ((wanted - new) / (new - least).where(wrong)).fillna(0)
        return {self.thickness: thickness + stretch * (thickness - floor).clip(0, None).fillna(0)}

    def _is_tied(self, total: xr.Variable, height: xr.Variable, noise: xr.Variable) -> xr.Variable:
        return self._range(total - height) <= noise + 1e-3 * self._range(height)

    def _range(self, values: xr.Variable) -> xr.Variable:
        return values.max([self.member]) - values.min([self.member])


@dataclass(frozen=True)
class IceCover:
    """A category has area exactly where it has ice, and has snow only there.

    The `categories` also stay in the order of their thickness, without which CICE aborts. Where
    that is lost, each takes the thickness that it had in the member, or else in the ensemble. The
    volumes that are `carried`, and not analysed, keep their thickness in any case.
    """

    area: Hashable
    ice: Hashable
    snow: tuple[Hashable, ...]
    categories: Hashable
    member: Hashable
    carried: tuple[Hashable, ...]

    @property
    def names(self) -> list[Hashable]:
        return [self.area, self.ice, *self.snow]

    @property
    def whole(self) -> list[Hashable]:
        return [self.categories]

    def __call__(self, columns: Columns) -> Values:
        before, after = columns.before, dict(columns.after)
        if self.area not in columns.limits:
            return {}
        for name in self.carried:
            kept = self._thickness(before, name).fillna(0) * after[self.area]
            after[name] = after[name].where(columns.increment(self.area) == 0, kept)
        changed = reduce(operator.or_, (after[name] != before[name] for name in self.names))
        for name in (self.ice, *self.snow):
            # A trace of area under a finite volume would be kilometres thick.
            most, usual = _THICKEST[name != self.ice], self._thickness(before, name).fillna(0)
            absurd = changed & (after[name] > usual.clip(most) * after[self.area])
            after[name] = after[name].where(~absurd, usual * after[self.area])
        gone = changed & ((after[self.area] <= 0) | (after[self.ice] <= 0))
        area, ice = (after[name].where(~gone, 0) for name in (self.area, self.ice))
        now = area.where(area > 0)
        was = before[self.ice] / before[self.area].where(before[self.area] > 0)
        if (lost := self._out_of_order(ice / now) & ~self._out_of_order(was)).any():
            thickness = self._thickness(before, self.ice)
            thickness = thickness.where(~self._out_of_order(thickness + 0 * now), was)
            gone = gone | (lost & thickness.isnull() & (area > 0))
            ice = ice.where(~lost, (thickness * area).fillna(ice))
        new = {**after, self.ice: ice}
        return {name: new[name].where(~gone, 0) for name in self.names}

    def _thickness(self, values: Values, volume: Hashable) -> xr.Variable:
        """Each member's thickness, or the ensemble's where it has no area. NaN where none has."""
        area = values[self.area].where(values[self.area] > 0)
        own, total = values[volume] / area, area.sum([self.member])
        return own.fillna((own * area).sum([self.member]) / total.where(total > 0))

    def _out_of_order(self, thickness: xr.Variable) -> xr.Variable:
        """Where some category is no thicker than one before it. An empty one has NaN."""
        ordered = thickness.transpose(self.categories, ...)
        thickest = np.fmax.accumulate(ordered.values[:-1], axis=0)
        return xr.Variable(ordered.dims[1:], (ordered.values[1:] <= thickest).any(axis=0))


@dataclass(frozen=True)
class IncrementLimit:
    """No member of a variable changes by more than the `most`.

    Where one would, the increments of all members shrink alike, so that the cell is a blend of its
    prior and its analysis. That is shared along the `member` dimension, and any `categories`.
    """

    name: Hashable
    most: float
    member: Hashable
    categories: Hashable | None

    @property
    def names(self) -> list[Hashable]:
        return [self.name]

    @property
    def whole(self) -> list[Hashable]:
        return [] if self.categories is None else [self.categories]

    def __call__(self, columns: Columns) -> Values:
        change = columns.increment(self.name)
        largest = abs(change).max([self.member, *self.whole])
        limited = columns.before[self.name] + change * (self.most / largest.clip(self.most))
        return {self.name: columns.after[self.name].where(largest <= self.most, limited)}


def constraints_of(geometry: Geometry, names: list[Hashable], settings: Settings) -> Iterator[Rule]:
    """The constraints among the variables `names`."""
    variables, member = geometry.variables, geometry.member
    local = settings.localization
    uneven = bool(settings.inflation.steps or settings.ranks or settings.max_increment)
    uneven = uneven or (local is not None and (local.vertical, local.correlation) != (None, None))

    free = list(names)
    for name, most in settings.max_increment.items():
        if name in names:
            yield IncrementLimit(name, most, member, category_dim(variables[name], variables))
    for name in names:
        attrs, dims = variables[name].attrs, set(variables[name].dims)
        if is_thickness(name, attrs) and (vertical := geometry[name].vertical) is not None:
            surfaces = _beside(geometry, name, _HEIGHT, dims - {vertical.dim})
            heights = _factors_to(name, [n for n in surfaces if n in free], variables)
            free = [other for other in free if other not in heights]
            if surfaces or uneven:
                yield ColumnSum(name, vertical.dim, member, heights, bool(surfaces) and not heights)
    yield from _ice_covers(geometry, names, settings)


def _ice_covers(geometry: Geometry, names: list[Hashable], settings: Settings) -> Iterator[Rule]:
    """A rule for each ice of several categories whose area, volume or snow is among `names`."""
    variables, member = geometry.variables, geometry.member
    for name in (n for n in geometry.fields if variables[n].attrs.get("standard_name") == _AREA):
        categories, dims = category_dim(variables[name], variables), set(variables[name].dims)
        if not categories or member not in dims:
            continue
        ice, snow = (_beside(geometry, name, quantity, dims) for quantity in (_ICE, _SNOW))
        if len(ice) == 1 and (changed := [n for n in (name, *ice, *snow) if n in names]):
            _warn_of_partly_ranked(changed, settings)
            carried = tuple(other for other in (*ice, *snow) if other not in names)
            yield IceCover(name, ice[0], tuple(snow), categories, member, carried)


def _beside(
    geometry: Geometry, name: Hashable, quantity: str, dims: set[Hashable]
) -> list[Hashable]:
    """The fields on the grid of `name` that have the standard name `quantity`, and just `dims`."""
    return [
        other
        for other in geometry.fields
        if canonical(geometry.variables[other].attrs.get("standard_name")) == quantity
        and set(geometry.variables[other].dims) == dims
        and geometry[other].grid is geometry[name].grid
    ]


def _factors_to(
    name: Hashable, lengths: list[Hashable], variables: Values
) -> dict[Hashable, float]:
    """The factor to the units of `name`, for each of the variables `lengths` that converts."""
    units = {n: str(variables[n].attrs.get("units") or "m") for n in (name, *lengths)}
    return {n: rule[0] for n in lengths if (rule := conversion(units[n], units[name]))}


def _warn_of_partly_ranked(names: list[Hashable], settings: Settings) -> None:
    ranked = [name for name in names if settings.is_ranked(name)]
    if ranked and (plain := [name for name in names if name not in ranked]):
        warn(
            f"The anamorphosis has {listing(ranked)} but not {listing(plain)}. Area and volume "
            "then change out of step, and the thickness can become absurd. Name them all."
        )
