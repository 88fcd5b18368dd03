"""A station's height against the model's ground: correcting for it, or leaving the station out."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xda.accounting.topics import Topic, heading_words, length_in_name, topic_of
from xda.grids.detect.layout import Geometry
from xda.grids.fields import fit
from xda.grids.horizontal.grid import average_corners
from xda.grids.units import DIFFERENCE, conversion, stated_units, without_pint
from xda.grids.vertical.declared import GRAVITY
from xda.keywords import is_number, require_unshadowed
from xda.messages import keyword, listing, suggestion, warn
from xda.observing.locate import columns_around, single_level
from xda.observing.positions import Positions
from xda.observing.quantities.finding import Finder, canonical
from xda.observing.quantities.stencil import Corrected, Term
from xda.observing.quantities.terms import Terms
from xda.observing.status import Status, flag
from xda.observing.table import Table, drop_column

STATION_HEIGHT = "station_height"
TEMPERATURE, PRESSURE = "air_temperature", "surface_air_pressure"
#: What models call the two quantities that are corrected, where they give no standard name.
_NAMES = {
    TEMPERATURE: r"t_?2m?|2t|te?mp(erature)?_?2m|tas(max|min)?|trefht|t_?air|(2m|air)_temperature",
    PRESSURE: r"ps|psfc|sp|pres(sure)?_(sfc|surface)|(sfc|surface)_pres(sure)?",
}
#: The other quantities of the air near the ground. They are only held to the limit.
_OF_THE_AIR = r"air_potential_temperature|dew_point_temperature|\w*humidity\w*|(\w+_)?wind(_\w+)?"
#: What a name or a long name has if a field is aloft or an anomaly, and so takes no correction.
_EXEMPT = r"\d ?(hpa|mb)|(?<!\d)(1000|925|[1-9][05]0)(?![\d ]*m)|anom"
#: What they have if a temperature or a pressure is not that of the air at the ground.
_OF_OTHER_THINGS = r"sea|sst|tos|msl|slp|psl|soil|stl|dew|d2m|td|sk|water|ice|snow|vap"
_GROUND_WORDS = r"orog|terrain|topo|elev|altitude|surface|ground|height"
#: The gas constant of dry air in J kg⁻¹ K⁻¹, and the standard atmosphere at sea level in K.
_GAS_CONSTANT, _STANDARD_K = 287.05, 288.15
#: No land is beyond these heights in metres, so others are codes for no value.
_LAND = (-500.0, 8900.0)
#: A difference of this many metres is worth 0.65 K or 12 hPa.
_NOTABLE = 100.0


@dataclass(frozen=True)
class Terrain:
    """How a station is compared with a model whose ground is at another height.

    It applies to observations of the air near the ground that have a ``station_height``.

    Parameters
    ----------
    limit : float or None, optional
        A station that is more metres than this above or below the model's ground is left out, with
        the status ``"terrain"``. None keeps all.
    lapse_rate : float, optional
        How much the air cools with height, in K per km. The predicted temperature is moved to the
        station by this, and the surface pressure hydrostatically.
    height : str or xarray.DataArray, optional
        The height of the model's ground above sea level, or the name of its variable. By default it
        is found by the standard name ``surface_altitude``, or by a name such as ``orog``.

    Raises
    ------
    ValueError
        If the limit is negative, or the lapse rate is not in K per km.
    TypeError
        If `height` is neither a name nor a DataArray.

    Examples
    --------
    >>> import xda
    >>> xda.Terrain(limit=300, lapse_rate=5.5)
    Terrain(limit=300, lapse_rate=5.5, height=None)
    """

    limit: float | None = 500.0
    lapse_rate: float = 6.5
    height: str | xr.DataArray | None = None

    def __post_init__(self) -> None:
        if self.limit is not None and not (is_number(self.limit) and self.limit >= 0):
            raise ValueError(
                f"The terrain's limit is {self.limit!r}. Give metres, from 0 up, or None for none."
            )
        rate = self.lapse_rate
        if not is_number(rate) or not (rate == 0 or 0.05 <= abs(rate) <= 50):
            raise ValueError(
                f"{keyword('lapse_rate', rate)} is no lapse rate. Give it in K per km, such as 6.5 "
                "for air that cools with height."
            )
        if not isinstance(self.height, str | xr.DataArray | None):
            raise TypeError("The terrain's height is a DataArray, or the name of a variable.")


def parse_terrain(value: object) -> Terrain | None:
    """Check the keyword `terrain`. The result is None if stations' heights are to be ignored."""
    if value is None or isinstance(value, bool):
        return None if value is False else Terrain()
    if is_number(value):
        return Terrain(value)
    if not isinstance(value, Terrain):
        raise TypeError(
            f"terrain={value!r} is not understood. Give a limit in metres, an xda.Terrain, or "
            "False."
        )
    return require_unshadowed(value)


def height_columns(table: Table) -> list[Hashable]:
    """The columns that may hold the stations' heights above sea level, of the likeliest kind."""
    if (own := table.find(STATION_HEIGHT)) is not None:
        return [own]
    found = [
        name
        for name, column in table.columns.items()
        if column.dtype.kind in "fiu"
        and topic_of(name, column.attrs) is Topic.GROUND
        and not re.search(r"model|grid|\bera|nwp", heading_words(name))
    ]
    return [name for name in found if "elev" in str(name).lower()] or found


def _may_be_heights(table: Table, name: Hashable) -> bool:
    """Whether a column holds lengths of the size of hills, and does not say what else they are."""
    column = table.columns[name]
    if column.dtype.kind in "OU":
        return topic_of(name, column.attrs) is Topic.GROUND
    units, others = (
        column.attrs.get("units"),
        r"vis|ceil|cloud|depth|span|radius|dist|east|north|^[xy]$",
    )
    if not units or column.dtype.kind not in "fiu" or re.search(others, str(name).lower()):
        return False
    rule = conversion(str(units), "m")
    return bool(
        rule and _NOTABLE < rule[0] * np.fmax.reduce(table.numbers(name), initial=0) <= _LAND[1]
    )


def ground_variable(geometry: Geometry, name: Hashable) -> Hashable | None:
    """The variable that holds the height of the ground under the field `name`, if any."""
    dims, aside = set(geometry[name].sizes), {geometry.member, *geometry.time_dims}
    aloft = single_level(geometry, name, "air pressure") is not None

    def is_ground(other: Hashable, variable: xr.Variable) -> bool:
        own = {dim for dim, size in variable.sizes.items() if size > 1} - aside
        if other == name or not own or not own <= dims or variable.dtype.kind not in "fiu":
            return False
        standard, told = variable.attrs.get("standard_name"), _description(other, variable)
        if standard in ("geopotential", "geopotential_height"):
            # ECMWF's orography is the geopotential z, among the fields of the surface.
            return not aloft and bool(re.search("^z geopotential$|^z $|surface|orog", told))
        is_described = "long_name" in variable.attrs or told == "alt "
        return topic_of(other, variable.attrs) is Topic.GROUND and (
            _says_ground(variable) or not is_described or bool(re.search(_GROUND_WORDS, told))
        )

    found = [other for other, variable in geometry.variables.items() if is_ground(other, variable)]
    return max(found, key=lambda n: _says_ground(geometry.variables[n]), default=None)


def _says_ground(variable: xr.Variable | xr.DataArray) -> bool:
    return topic_of("", {"standard_name": variable.attrs.get("standard_name")}) is Topic.GROUND


def _description(name: Hashable, variable: xr.Variable) -> str:
    return f"{name} {variable.attrs.get('long_name', '')}".lower()


class Ground:
    """Brings the predictions of the air near the ground to the heights of a table's stations."""

    def __init__(self, table: Table, geometry: Geometry, terrain: Terrain | None) -> None:
        self.table, self.geometry, self.terrain = table, geometry, terrain
        self._columns = [] if terrain is None else height_columns(table)
        self.column = next(iter(self._columns), None)
        self._lengths = [name for name in table.columns if _may_be_heights(table, name)]

    def quantity(self, name: Hashable, stated: str, rows: np.ndarray) -> str:
        """What the variable `name` measures, if the stations' heights bear on it. Otherwise "".

        `stated` is the standard name of the observations, if they have one.
        """
        layout, attrs = self.geometry[name], self.geometry.variables[name].attrs
        flat = layout.sizes.get(self._level(name), 1) == 1
        if (
            self.terrain is None
            or layout.grid is None
            or not flat
            or not (self.column or self._lengths)
        ):
            return ""
        told = _description(name, self.geometry.variables[name])
        if re.search(_EXEMPT, told) or stated_units(name, attrs).startswith(DIFFERENCE):
            return ""
        named = next(
            (q for q, names in _NAMES.items() if re.fullmatch(names, f"{name}".lower())), ""
        )
        own = canonical(attrs.get("standard_name") or "").removeprefix("unknown")
        quantity = stated or own or named
        quantity = PRESSURE if quantity == "air_pressure" and PRESSURE in (own, named) else quantity
        if self.column is None:
            if quantity in _NAMES and self._height_of(name) is not None:
                warn(
                    f"The observations have no {STATION_HEIGHT!r}, so {name!r} is compared at the "
                    f"model's ground, but {listing(self._lengths)} may hold such heights. Make it "
                    f"that column, in numbers, or give {keyword('terrain', False)}."
                )
            return ""
        heights = self._stations(Positions(self.table, "", self.geometry, rows))
        if np.isnan(heights).all() or single_level(self.geometry, name, "air pressure"):
            return ""
        known = quantity in _NAMES or bool(re.fullmatch(_OF_THE_AIR, quantity))
        has_ground = self._height_of(name) is not None
        if known and has_ground and len(self._columns) > 1:
            warn(
                f"The observations' {listing(self._columns)} could each be the stations' height, "
                f"and the first was taken. Call the right one {STATION_HEIGHT!r}."
            )
        if quantity in _NAMES and not has_ground and np.nanmax(heights) > _NOTABLE:
            warn(
                f"The stations of {name!r} are up to {np.nanmax(heights):.0f} m high, by their "
                f"{self.column!r}, but the state does not say how high its ground is. Add a "
                "variable with the standard name 'surface_altitude' or, if the heights need no "
                f"correction, give {keyword('terrain', False)}."
            )
        elif has_ground and quantity in ("", "air_pressure") and _may_be_of_the_air(told, attrs):
            warn(
                f"The observations have a {self.column!r}, but {name!r} is not corrected for the "
                f"height of the ground. If it is the {TEMPERATURE!r} or the {PRESSURE!r}, set that "
                f"standard name. Otherwise set its own, or give {keyword('terrain', False)}."
            )
        return quantity if known and has_ground else ""

    def _level(self, name: Hashable) -> Hashable | None:
        return getattr(self.geometry[name].vertical, "dim", None)

    def _stations(self, positions: Positions) -> np.ndarray:
        heights = positions.in_units(self.column, "m", length_in_name(self.column))
        return np.where((heights >= _LAND[0]) & (heights <= _LAND[1]), heights, np.nan)

    def _height_of(self, name: Hashable) -> xr.DataArray | None:
        assert self.terrain is not None
        given, known = self.terrain.height, self.geometry.variables
        if isinstance(given, xr.DataArray):
            return without_pint(given)
        if given is not None and given not in known:
            raise ValueError(
                f"The terrain's height is {given!r}, but the state has {listing(known, 60)}."
                f"{suggestion(given, known)}"
            )
        found = given or ground_variable(self.geometry, name)
        return None if found is None else self.geometry.data[found]

    def _model_heights(self, name: Hashable, positions: Positions) -> np.ndarray:
        """The height of the model's ground in metres, interpolated as the field `name` is."""
        geometry, grid, height = self.geometry, self.geometry[name].grid, self._height_of(name)
        assert grid is not None
        assert height is not None
        called = f"{height.name} {height.attrs.get('standard_name')}"
        usual = "m2 s-2" if re.search("^PHIS |geopotential$", called) else "m"
        units = str(height.attrs.get("units") or usual)
        potential = conversion(units, "m2 s-2")
        rule = conversion(units, "m") or (potential and (potential[0] / GRAVITY,))
        if not rule:
            raise ValueError(
                f"The ground's height {height.name!r} is in {units!r}, which is neither a length "
                f"nor a geopotential. Correct its units, or give {keyword('terrain', False)}."
            )
        aside = {geometry.member, *geometry.time_dims, self._level(name)} & set(height.dims)
        first = height.isel(dict.fromkeys(aside, 0), drop=True)
        last = height.isel({d: -(d in geometry.time_dims) for d in aside}, drop=True)
        if aside & set(geometry.time_dims) and rule[0] * abs(last - first).max() > _NOTABLE / 10:
            warn(
                f"The ground's height {height.name!r} changes in time, but its first was taken "
                "for all observations. Analyse one time at a time."
            )
        values = fit(first, geometry, name, "The ground's height")
        values = values.set_dims(dict(zip(grid.dims, grid.shape, strict=True))).values.ravel()
        columns, weight, _ = columns_around(positions, grid)
        found = rule[0] * average_corners(values[None, columns].astype(float), weight)[0]
        # A topography may include the sea floor, which is not the ground of the air.
        lowest = -np.inf if _says_ground(height) else np.fmin(self._stations(positions), 0)
        return np.asarray(np.maximum(found, lowest))

    def adjust(self, quantity: str, term: Term, units: str, terms: Terms) -> Term:
        """The `term` that predicts a quantity, moved from the model's ground to the stations."""
        assert self.terrain is not None
        name, positions, limit = terms.layout.name, terms.positions, self.terrain.limit
        stations, model = self._stations(positions), self._model_heights(name, positions)
        above, lapse = np.nan_to_num(stations - model), self.terrain.lapse_rate / 1000
        flag(terms.status, abs(above) > (np.inf if limit is None else limit), Status.TERRAIN)
        used = positions.present & (terms.status == Status.USED)
        if quantity in _NAMES and (unknown := (used & np.isnan(stations - model)).sum()):
            warn(
                f"{unknown} observations of {terms.field!r} have no {self.column!r}, or the ground "
                "has no height there, so they are compared at the model's ground. Give their "
                f"heights, leave them out, or {drop_column(str(self.column))}."
            )
        if quantity == TEMPERATURE:
            per_kelvin = (conversion("K", units or "K") or (1.0,))[0]
            return Corrected(np.subtract, (term, per_kelvin * lapse * above))
        if quantity != PRESSURE:
            return term
        kelvin = self._temperature(terms, model, above[used])
        return Corrected(partial(_hydrostatic, lapse), (term, kelvin, above))

    def _temperature(self, terms: Terms, model: np.ndarray, above: np.ndarray) -> Term:
        """The temperature at the model's ground: each member's, or the standard atmosphere's."""
        if (source := Finder(self.geometry, False, None, set())(TEMPERATURE)) is not None:
            return terms(source)
        if (abs(above) > _NOTABLE).any():
            warn(
                f"The state has no {TEMPERATURE!r} near the ground, so {terms.field!r} was moved "
                "to the stations in the standard atmosphere. Each 10 K that the air differs from "
                "that costs 0.4 hPa in 100 m. Add that variable, with its standard name and units."
            )
        return _STANDARD_K - Terrain.lapse_rate / 1000 * np.nan_to_num(model)


def _may_be_of_the_air(description: str, attrs: Mapping[str, object]) -> bool:
    """Whether a variable may be the temperature or the pressure of the air near the ground."""
    if re.search(_OF_OTHER_THINGS, description):
        return False
    if not (units := attrs.get("units")):
        return bool(re.match(r"(t|temp\w*|p|pres\w*) ", description))
    return any(conversion(str(units), kind) for kind in ("K", "Pa"))


def _hydrostatic(
    lapse: float, pressure: np.ndarray, kelvin: np.ndarray, above: np.ndarray
) -> np.ndarray:
    """The pressure some metres `above` the ground, by the mean temperature of the air between."""
    return pressure * np.exp(-GRAVITY * above / (_GAS_CONSTANT * (kelvin - lapse * above / 2)))
