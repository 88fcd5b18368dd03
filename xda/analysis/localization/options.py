"""The localization settings."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.localization.taper import TaperFunction, parse_taper
from xda.grids.fields import Names, parse_names
from xda.grids.times import Duration, seconds
from xda.grids.units import conversion, scale_between
from xda.keywords import (
    is_auto,
    is_number,
    require_number,
    require_unshadowed,
    unboxed,
    whole_number,
)
from xda.messages import keyword, listing, suggestion
from xda.observing.table import Table


@dataclass(frozen=True)
class Network:
    """A river network, along which `Localization` measures its radius.

    The state has a dimension of reaches, with their ids as a coordinate. An observation names its
    reach in a column that is called like that coordinate, or else is put on the nearest reach.
    Distance runs along the river from the middle of one reach to the middle of another, so an
    observation never affects another basin, however near that is on the map.

    Parameters
    ----------
    downstream : str
        The name of the coordinate with the id of the reach that each reach flows into. At an
        outlet it holds anything that is no other reach's id, such as 0, −1 or NaN.
    length : str
        The name of the coordinate with each reach's length. The radius is in the same units.
    flow_connected : bool, optional
        If true, an observation affects only the reaches upstream and downstream of its own, and
        not a tributary that joins further down (El Gharamti et al. 2021).

    Raises
    ------
    TypeError
        If `downstream` or `length` is not a name.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> river = {"reach": [11, 12, 13], "to_id": ("reach", [12, 0, 0]), "km": ("reach", [5.0] * 3)}
    >>> prior = xr.DataArray([[1.0] * 3, [3.0] * 3], river, ("member", "reach"), "flow")
    >>> obs = xda.observations("flow", 5.0, error_std=1.0, reach=12)
    >>> local = xda.Localization(50, "uniform", distance=xda.Network("to_id", "km"))
    >>> prior.enkf.analyze(obs, localization=local).mean("member").values.round(6)
    array([4., 4., 2.])
    """

    downstream: str
    length: str
    _: KW_ONLY
    flow_connected: bool = False

    def __post_init__(self) -> None:
        for key in ("downstream", "length"):
            if not isinstance(value := getattr(self, key), str):
                raise TypeError(
                    f"The network's {key} is a {type(value).__name__}. Give the name of a "
                    "coordinate of the state, as in xda.Network(downstream='to_id', length='km')."
                )


@dataclass(frozen=True)
class OwnCell:
    """The distance by which an observation reaches its own cell along `dims`, and no other."""

    dims: tuple[Hashable, ...]


@dataclass(frozen=True)
class Localization:
    """How far each observation reaches.

    The horizontal, vertical and time weights multiply. The result multiplies the observation's
    inverse error variance or, in the serial filters, its covariance with the state.

    Parameters
    ----------
    radius : float, mapping, str or None
        The horizontal distance beyond which an observation has no effect: km on longitude and
        latitude, and otherwise the units of x and y. A mapping gives each observed field its
        own, and the name of a column gives each observation its own. None or infinity sets no
        horizontal limit, and ``"auto"`` chooses one by cross-validation among the observations.
    taper : str or callable, optional
        ``"gaspari_cohn"``, ``"uniform"`` or ``"gaussian"``; or a function that turns an array
        of distance / radius, from 0 to 1, into weights from 0 to 1. Beyond 1 they are zero.
    vertical : float, optional
        The vertical radius: metres, or a difference of labels where levels have no depths.
    time : float, str or timedelta, optional
        The radius in time: a number for float times, and a timedelta or a string such as
        ``"6h"`` for dates.
    stride : int, optional
        Solve only at every `stride`-th column along each horizontal dimension, and interpolate
        the ensemble weights between them. This is faster, and approximate above 1.
    through_land : bool, optional
        If false, distance is the shortest way by sea, so that an observation off one coast of an
        isthmus leaves the other sea alone. Land is NaN, masked, or left out of a mesh.
    updates : mapping, optional
        For each observed field, the variables that it may update, or None for all. This keeps
        chance correlations from acting, as between sea level and a tracer.
    correlation : float or bool, optional
        Taper by the ensemble's own correlations where there is no horizontal radius, as for
        parameters. An observation whose correlation with a value is t standard errors from zero
        gets the weight 1 − (`correlation` / t)², or none if that is negative. True stands for 2.
    distance : Network or callable, optional
        What the radius is measured by, in place of the distance on the map: an `xda.Network` of
        rivers, or ``f(state, obs) -> DataArray`` with the distance from each observation to each
        place, along ``obs`` and some of the state's dimensions. NaN or infinity is out of reach.

    Raises
    ------
    ValueError
        If a radius is not above zero, the taper is unknown or gives weights beyond 0 to 1, or
        ``through_land=False`` or `distance` has no radius to measure.
    TypeError
        If an argument is of the wrong kind.

    Examples
    --------
    >>> import xda
    >>> xda.Localization({"sst": 300, "ssh": 600}, vertical=200).radius["ssh"]
    600
    """

    radius: float | Mapping[str, float | str] | str | None
    taper: str | TaperFunction = "gaspari_cohn"
    vertical: float | None = None
    time: Duration | None = None
    stride: int = 1
    through_land: bool = True
    _: KW_ONLY
    updates: Mapping[str, Names | None] | None = None
    correlation: float | bool | None = None
    distance: Network | Callable[..., xr.DataArray] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "taper", parse_taper(self.taper))
        object.__setattr__(self, "radius", _as_radius(self.radius))
        if isinstance(self.radius, Mapping):
            object.__setattr__(self, "radius", dict(self.radius))
            for field, radius in self.radius.items():
                if not _is_column(radius):
                    self._check(f"localization radius of {field!r}", radius)
        elif not (self.radius is None or is_auto(self.radius) or _is_column(self.radius)):
            self._check("localization radius", self.radius)
        if self.vertical is not None:
            self._check("vertical radius", self.vertical)
        if self.time is not None:
            self._check("time radius", seconds(self.time, "time radius"))
        whole_number("stride", self.stride, 1)
        if not isinstance(self.updates, Mapping | None):
            raise TypeError(
                f"updates={self.updates!r} is not understood. Give the variables of each observed "
                "field, as in {'sst': ['temp'], 'ssh': ['temp', 'salt', 'ssh']}."
            )
        if self.updates is not None:
            updates = {str(field): parse_names(names) for field, names in self.updates.items()}
            object.__setattr__(self, "updates", dict(sorted(updates.items())))
        if isinstance(self.correlation, bool):
            object.__setattr__(self, "correlation", 2.0 if self.correlation else None)
        if self.correlation is not None:
            require_number("The correlation", self.correlation, lambda v: v > 0, "above zero")
        if not isinstance(self.through_land, bool | np.bool_):
            raise TypeError(f"through_land is {self.through_land!r}. Give True or False.")
        radii = self.radius.values() if isinstance(self.radius, Mapping) else [self.radius]
        if not self.through_land and all(radius in (None, np.inf) for radius in radii):
            raise ValueError(
                "through_land=False changes how a horizontal radius is measured, and there is "
                "none. Give a finite radius, or 'auto'."
            )
        if self.distance is not None:
            self._check_distance()

    def _check_distance(self) -> None:
        if isinstance(self.distance, type) or not (
            isinstance(self.distance, Network | OwnCell) or callable(self.distance)
        ):
            raise TypeError(
                f"distance= is a {type(self.distance).__name__}. Give xda.Network(downstream=..., "
                "length=...), or a function f(state, obs) that returns a DataArray of distances."
            )
        if self.radius is None or is_auto(self.radius):
            raise ValueError(
                f"The radius is {self.radius!r}, but a network or a distance of your own needs a "
                "number, in the units of that distance."
            )
        if self.stride > 1 or not self.through_land:
            raise ValueError(
                f"{keyword('stride')} and {keyword('through_land', False)} go by the map, which a "
                "network or a distance of your own replaces. Leave them out."
            )

    def _check(self, what: str, radius: object) -> None:
        if not is_number(radius):
            raise TypeError(f"The {what} is {radius!r}. Give a number.")
        if not (radius > 0 or (radius == 0 and self.taper == "uniform")):
            raise ValueError(
                f"The {what} is {radius}, but must be above zero (or zero, with the uniform "
                f"taper). For a global analysis, use {keyword('localization', None)}."
            )


def _is_column(radius: object) -> bool:
    """Whether a radius is the name of a column. A number in quotes is a mistake."""
    return isinstance(radius, str) and not is_auto(radius) and not radius.strip()[:1].isdigit()


class _StatedRadius(float):
    """A radius that came with `units`, which can be checked only once the grid is known."""

    units = ""


def _as_radius(value: Any) -> Any:
    """`value`, or the number in it if it is an array with no dimensions."""
    units, number = str(getattr(value, "units", "")), unboxed(value)
    if number is value or not (units and is_number(number)):
        return number
    radius = _StatedRadius(number)
    radius.units = units
    return radius


def radii_of(localization: Localization, table: Table, units: str) -> np.ndarray:
    """The horizontal radius of each row. One that is yet to be chosen is finite.

    Distances are in `units`, if those are known. A column is converted from any that it states.
    """
    radii, given = np.full(table.count, np.inf), localization.radius
    for field, rows in table.fields.items():
        if not table.present[rows].any():
            continue
        if isinstance(given, Mapping) and field not in given:
            raise ValueError(
                f"The localization has radii for {listing(given)}, but none for the observed field "
                f"{field!r}. Add one."
            )
        radius = given[field] if isinstance(given, Mapping) else given
        if is_auto(radius):
            radii[rows] = np.finfo(np.float32).max
        elif isinstance(radius, str):
            radii[rows] = _from_column(radius, table, rows, localization.taper == "uniform", units)
        elif radius is not None:
            if isinstance(radius, _StatedRadius) and scale_between(radius.units, units) != 1:
                raise ValueError(
                    f"The localization radius has the units {radius.units!r}, but distances on "
                    f"this grid are in {units!r}. Give a plain number in those."
                )
            radii[rows] = radius
    return radii


def _from_column(name: str, table: Table, rows: np.ndarray, zero: bool, units: str) -> np.ndarray:
    if (column := table.find(name)) is None:
        raise ValueError(
            f"The localization radius {name!r} is no column of the observations, which have "
            f"{listing(table.columns)}.{suggestion(name, table.columns)} Give a number, 'auto', "
            "or the name of one."
        )
    radii = table.numbers(column)[rows]
    stated = str(table.columns[column].attrs.get("units") or "")
    if stated and units == "km" and conversion(stated, units) is None:
        raise ValueError(
            f"The radius in the column {name!r} is in {stated!r}, which is no length. Give it "
            "in km. A degree of latitude is 111 km."
        )
    radii *= scale_between(stated, units)
    sound = (radii > 0) | (zero & (radii == 0))
    if (odd := np.flatnonzero(~sound & table.present[rows])).size:
        raise ValueError(
            f"The radius in the column {name!r} is {radii[odd[0]]:g} for observation "
            f"{table.ids[rows[odd[0]]]} ({len(odd)} such in all). Give each one above zero."
        )
    return np.where(sound, radii, radii[sound].max(initial=0))


def permitted(localization: Localization, name: Hashable) -> tuple[bool, ...] | None:
    """Whether each field of `updates` may update a variable, or None if all may."""
    lists = (localization.updates or {}).values()
    found = tuple(names is None or name in (parse_names(names) or ()) for names in lists)
    return None if all(found) else found


def is_limited(localization: Localization) -> bool:
    """Whether there is a horizontal radius."""
    return localization.radius not in (None, np.inf)


def parse_localization(value: object) -> Localization | None:
    """Parse the keyword `localization`. None means global, as do limits that are all infinite."""
    if (value := _as_radius(value)) is None:
        return None
    if not isinstance(value, Localization):
        if not is_number(value) and not isinstance(value, Mapping) and not is_auto(value):
            raise TypeError(
                f"localization={value!r} is not understood. Give a radius, 'auto', an "
                "xda.Localization, or None for a global analysis. For a radius from a column, "
                "give xda.Localization('column')."
            )
        value = Localization(value)
    unlimited = not is_limited(value) and value.vertical is None and value.time is None
    unlimited = unlimited and value.updates is None and value.correlation is None
    return None if unlimited else require_unshadowed(value)
