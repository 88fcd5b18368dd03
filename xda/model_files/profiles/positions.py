"""Giving each variable the longitude and latitude of its own place in the cell."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.grids.detect.roles import degrees_per_unit, in_radians, role_of
from xda.grids.units import conversion
from xda.messages import listing
from xda.model_files.profiles.draft import Dims, LabelledDraft, set_labels
from xda.model_files.profiles.schema import Point
from xda.model_files.profiles.stagger import in_degrees, known, on_sphere, shifted_positions

ROLES = ("longitude", "latitude")
_UNITS = ("degrees_east", "degrees_north")
Pair = tuple[Hashable, Hashable]


class Site(NamedTuple):
    """Where a variable lies: one of the profile's points, such as u, and horizontal dimensions."""

    point: str
    dims: Dims


def dims_at(point: Point, dims: Dims) -> Dims | None:
    """A point's horizontal dimensions among `dims`, in its order, or None if one is lacking."""
    found = [names.among(dims) for names in point.dimensions]
    return tuple(options[0] for options in found) if all(found) else None


def shifts(source: Point, target: Point) -> list[float] | None:
    """The offset in cells from one staggered point to another, or None if it is unknown."""
    if not (source.offset and len(source.offset) == len(target.offset)):
        return None
    steps = [b - a for a, b in zip(source.offset, target.offset, strict=True)]
    return steps if max(map(abs, steps)) < 1 else None


def is_staggered_from(shape: tuple[int, ...], target: list[int], steps: list[float]) -> bool:
    """Whether arrays of two shapes can be `steps` apart on one grid."""
    return all(abs(a - b) <= bool(s) for a, b, s in zip(shape, target, steps, strict=True))


def set_position_labels(pair: tuple[xr.Variable, xr.Variable], names: Pair) -> None:
    """Set the standard names and units of a longitude and a latitude, where they are unclear."""
    for variable, name, role, units in zip(pair, names, ROLES, _UNITS, strict=True):
        # A profile's "radians" is only the usual case, and the values may rule it out.
        assumed = "units" in str(variable.attrs.get("xda_labelled"))
        if assumed and in_radians(name, variable) and abs(pair[1]).max() > np.pi / 2 + 1e-6:
            set_labels(variable, {"units": units})
        if role_of("", variable.attrs) != role:
            known = "radians" if in_radians(name, variable) else units
            set_labels(
                variable, {"standard_name": role, "units": variable.attrs.get("units", known)}
            )


def name_coordinates(variable: xr.Variable, pair: Pair) -> None:
    """Name a variable's longitude and latitude in its ``coordinates`` attribute."""
    # An attribute outlasts arithmetic and reductions, which the encoding does not.
    set_labels(variable, {"coordinates": " ".join(map(str, pair))})


def _doubt_lengths(draft: LabelledDraft) -> None:
    """Take as degrees the longitudes and latitudes that fit those, but are said to be in metres."""
    found = []
    for point in draft.profile.points.values():
        for names, units, limit in zip(
            (point.longitude, point.latitude), _UNITS, (360, 90), strict=True
        ):
            for variables in (draft.variables, *(grid.variables for grid in draft.grids)):
                for name in names.among(variables):
                    stated = str(variables[name].attrs.get("units") or "1")
                    if (
                        stated[0] == "m"
                        and conversion(stated, "m") == (1, 0)
                        and abs(variables[name]).max() <= limit
                    ):
                        set_labels(variables[name], {"units": units})
                        found.append(name)
    if found:
        draft.doubts.append(
            f"{listing(found, 6)} have metres as their units, but were taken as degrees, which "
            "their names and values fit. Correct their units or, if they are lengths, call them x "
            "and y."
        )


class SiteFinder:
    """Finds each variable's point on a staggered grid, and gives it that point's positions."""

    def __init__(self, draft: LabelledDraft) -> None:
        self.draft, self.points = draft, draft.profile.points
        variables = draft.variables
        _doubt_lengths(draft)
        self._roles = {n: r for n, v in variables.items() if (r := role_of(n, v.attrs)) in ROLES}
        self._given = dict(variables)
        self._named: dict[str, tuple[Pair, list[xr.Variable], xr.Dataset | None] | None] = {}
        self._pairs: dict[tuple[Site, Pair | None, bool], Pair | None] = {}
        self._nearest: dict[tuple[Pair, tuple[Site, ...]], Site] = {}
        self.planar: dict[Site, bool] = {}
        self.sites: dict[Hashable, Site] = {}
        self.pairs: dict[Hashable, Pair] = {}

    def place_all(self) -> None:
        """Label every field that is at one of the profile's points."""
        draft, lost = self.draft, []
        planar = self.planar
        for name in draft.fields:
            if name in self._roles or name in draft.coords or not (site := self._site(name)):
                continue
            self.sites[name], point = site, self.points[site.point]
            if site not in planar:
                planar[site] = self._is_planar(site)
            if planar[site]:
                continue
            variable = draft.variables[name]
            true = not any(point.offset) or any(map(point.placed.match, (name, *variable.dims)))
            true |= not point.variables.match(name)
            key = (site, self._own(name, site.dims), true)
            if key not in self._pairs:
                self._pairs[key] = self._positions(*key)
            if (pair := self._pairs[key]) is not None:
                self.pairs[name] = pair
                name_coordinates(variable, pair)
            elif point.longitude:
                lost.append(name)
        if lost := [name for name in lost if name not in draft.coords]:
            draft.doubt("the true longitudes and latitudes of {} are not known", lost)

    def _is_planar(self, site: Site) -> bool:
        """Whether a site has x and y in metres, and no longitude but one that repeats x."""
        lengths = {
            role: variable
            for data in (self.draft.data, *self.draft.grids)
            for name, variable in data.variables.items()
            if (role := role_of(name, variable.attrs)) in ("x", "y")
            and set(variable.dims) <= set(site.dims)
            and conversion(str(variable.attrs.get("units", "1")), "m")
        }
        if len(lengths) < 2:
            return False
        found = next(filter(None, map(self._lookup, self.points)), None)
        return not found or np.isclose(
            np.ptp(found[1][0].values), np.ptp(lengths["x"].values), 0.25
        )

    def _site(self, name: Hashable) -> Site | None:
        dims = self.draft.variables[name].dims
        found = [Site(key, at) for key, p in self.points.items() if (at := dims_at(p, dims))]
        told = [
            site
            for site in found
            if self.points[site.point].variables.match(name)
            or any(map(self.points[site.point].placed.match, (name, *dims)))
        ]
        if found and (own := self._own(name, found[0].dims)):
            key = (own, tuple(found))
            if key not in self._nearest:
                self._nearest[key] = self._match(*key)
            found = [self._nearest[key]]
        return next(iter(told + found), None)

    def _own(self, name: Hashable, dims: Dims) -> Pair | None:
        """The longitude and latitude that came with a variable, if they span all of `dims`."""
        variable, pair = self._given[name], []
        named = f"{variable.attrs.get('coordinates')} {variable.encoding.get('coordinates')}"
        for role in ROLES:
            found = [n for n, r in self._roles.items() if r == role]
            found = [n for n in found if set(dims) <= set(self._given[n].dims)]
            found = [n for n in found if n in named.split()] or found
            if not found:
                return None
            pair.append(found[0])
        return pair[0], pair[1]

    def _match(self, own: Pair, sites: tuple[Site, ...]) -> Site:
        """The site whose positions best match a variable's `own`. Refuses a foreign grid."""
        gaps, dims = {}, sites[0].dims
        for site in sites:
            if (found := self._lookup(site.point)) is not None:
                ours = self._sphere(own, [self._given[name] for name in own], dims)
                ours = ours[(0,) * (ours.ndim - len(dims) - 1)]
                theirs = self._sphere(found[0], self._fitted(site), dims)
                theirs = theirs[(0,) * (theirs.ndim - len(dims) - 1)]
                gap = np.linalg.norm(ours - theirs, axis=-1)
                if np.isfinite(gap).any():
                    gaps[site] = np.nanmedian(gap)
        if not gaps:
            return sites[0]
        best = min(gaps, key=lambda site: gaps[site])
        steps = [np.linalg.norm(np.diff(ours, axis=a), axis=-1).ravel() for a in range(len(dims))]
        step = max((np.nanmedian(s) for s in steps if np.isfinite(s).any()), default=np.inf)
        if gaps[best] > (0.8 * step if len(dims) > 1 else min(0.8 * step, 1.0)):
            raise ValueError(
                f"The positions in the grid are typically {gaps[best]:.3g} km from the state's own "
                f"{own[0]!r} and {own[1]!r}. Give the grid of these files."
            )
        return best if gaps[best] < 0.25 * step else sites[0]

    def _lookup(self, key: str) -> tuple[Pair, list[xr.Variable], xr.Dataset | None] | None:
        """A point's longitude and latitude as the files store them: names, variables and grid."""
        if key not in self._named:
            point, self._named[key] = self.points[key], None
            lon, lat = self.draft.find(point.longitude), self.draft.find(point.latitude)
            if lon is not None and lat is not None:
                names, pair = (lon[0], lat[0]), [lon[1], lat[1]]
                if lon[2] is not None or self.draft.member in lon[1].dims:
                    pair = [self.draft.static(*found) for found in zip(names, pair, strict=True)]
                set_position_labels((pair[0], pair[1]), names)
                self._named[key] = names, pair, lon[2]
        return self._named[key]

    def _fitted(self, site: Site) -> list[xr.Variable]:
        found = self._lookup(site.point)
        assert found is not None
        names, pair, grid = found
        if grid is None and set(site.dims) <= set(pair[0].dims):
            return pair
        if len(site.dims) == 2 and pair[0].ndim == pair[1].ndim == 1:
            pair = [v.set_dims(dict(pair[1].sizes) | dict(pair[0].sizes)) for v in pair]
        return [self.draft.fit(n, v, site.dims, grid) for n, v in zip(names, pair, strict=True)]

    def _sphere(self, names: Pair, pair: list[xr.Variable], dims: Dims) -> np.ndarray:
        return on_sphere(_degrees(names, pair, dims))

    def points_of(self, name: Hashable) -> np.ndarray | None:
        """A variable's positions as points (y, x, 3) at its first time, or None if unknown."""
        if name not in self.pairs:
            return None
        pair, dims = self.pairs[name], self.sites[name].dims
        points = self._sphere(pair, [self.draft.variables[n] for n in pair], dims)
        return points[(0,) * (points.ndim - len(dims) - 1)]

    def _positions(self, site: Site, own: Pair | None, true: bool) -> Pair | None:
        draft, point = self.draft, self.points[site.point]
        if (found := self._lookup(site.point)) is not None:
            lon, lat = self._fitted(site)
            return draft.add(found[0][0], lon), draft.add(found[0][1], lat)
        if own is not None and true and not self._belongs_elsewhere(own, site):
            draft.coords.update(own)
            return own
        shape = [draft.data.sizes[dim] for dim in site.dims]
        sources = [(self.points[key], *f[:2]) for key in self.points if (f := self._lookup(key))]
        if own is not None:
            centre = Point(dimensions=point.dimensions, offset=(0,) * len(shape))
            sources.append((centre, own, [self._given[name] for name in own]))
        for source, names, pair in sources:
            dims = dims_at(source, pair[0].dims) or pair[0].dims[-len(shape) :]
            points, steps = _degrees(names, pair, dims), shifts(source, point)
            if steps is not None:
                if not is_staggered_from(points.shape[-len(shape) - 1 : -1], shape, steps):
                    draft.fit(names[0], pair[0], site.dims, None)
                points = shifted_positions(points, shape, steps)
            elif (corners := draft.find(point.corners)) is not None:
                # These models count from 1.
                index = draft.static(*corners[:2]).values.astype(int) - 1
                index = index if len(index) == shape[0] else index.T
                points = in_degrees(on_sphere(points)[index].mean(axis=1))
            else:
                continue
            others = [dim for dim in pair[0].dims if dim not in dims]
            values = np.moveaxis(points, -1, 0)
            x, y = (
                draft.add(
                    f"{role[:3]}_{site.point}",
                    xr.Variable([*others, *site.dims], array),
                    standard_name=role,
                    units=units,
                    comment=f"worked out from {names[0]} and {names[1]}",
                )
                for role, units, array in zip(ROLES, _UNITS, values, strict=True)
            )
            return x, y
        return None

    def _belongs_elsewhere(self, own: Pair, site: Site) -> bool:
        return any(p.longitude.match(own[0]) for k, p in self.points.items() if k != site.point)


def _degrees(names: Pair, pair: list[xr.Variable], dims: Dims) -> np.ndarray:
    """Longitudes and latitudes as (..., *dims, 2)."""
    lon, lat = (
        variable.transpose(..., *dims).values * degrees_per_unit(name, variable)
        for name, variable in zip(names, pair, strict=True)
    )
    return known(lon, lat)
