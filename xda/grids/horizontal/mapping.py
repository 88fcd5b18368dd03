"""CF grid mappings: from a rotated or projected grid's own coordinates to the globe, and back."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from xda.grids.units import conversion
from xda.messages import warn

if TYPE_CHECKING:
    import pyproj

ROTATED = "rotated_latitude_longitude"
HOW_TO_MAP = (
    "the variable that its grid_mapping attribute names. A DataArray keeps that only as a "
    "coordinate, so use the Dataset, or open the file with decode_coords='all'."
)
_TEXTS = ("crs_wkt", "spatial_ref")
_ORIGINS = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
    "grid_north_pole_longitude",
)

#: The projections that CF gives a latitude of origin, for which pyproj has a default.
_CENTRED = re.compile("lambert_(az|conf)|albers|azimuthal|orthographic|stereographic")
_ORIGIN = "latitude_of_projection_origin"
_Parameters = tuple[tuple[str, object], ...]


def is_mapping(variable: xr.Variable) -> bool:
    """Whether a variable only holds the attributes of a grid mapping."""
    return any(key in variable.attrs for key in ("grid_mapping_name", *_TEXTS)) and (
        variable.ndim <= 1 and "grid_mapping" not in variable.attrs
    )


@lru_cache(maxsize=16)
def _transformer(parameters: _Parameters) -> "pyproj.Transformer":
    import pyproj

    attrs = {key: list(v) if isinstance(v, tuple) else v for key, v in parameters}
    if not any(key in attrs for key in _TEXTS):
        # pyproj would put a projection that does not say where it is on the prime meridian.
        if attrs["grid_mapping_name"] != "latitude_longitude" and not attrs.keys() & {*_ORIGINS}:
            raise KeyError("its central longitude")
        if not attrs.keys() & {"longitude_of_prime_meridian", "prime_meridian_name"}:
            attrs["longitude_of_prime_meridian"] = 0.0  # spares a slow search for Greenwich
    return pyproj.Transformer.from_crs(pyproj.CRS.from_cf(attrs), "EPSG:4326", always_xy=True)


def _frozen(attrs: Mapping[Hashable, object]) -> _Parameters:
    values = {str(key): np.asarray(value).tolist() for key, value in attrs.items()}
    return tuple((key, tuple(v) if isinstance(v, list) else v) for key, v in values.items())


@dataclass(frozen=True)
class GridMapping:
    """A CF grid mapping. `scales` convert x and y to its units, which are degrees if `angular`."""

    name: Hashable
    parameters: _Parameters
    scales: tuple[float, ...]
    angular: bool

    @classmethod
    def read(
        cls, name: Hashable, attrs: Mapping[Hashable, object], units: Mapping[Hashable, str]
    ) -> Self:
        """Read a grid mapping's attributes. `units` maps x and y, by name, to their units."""
        from pyproj.exceptions import ProjError

        try:
            crs = _transformer(_frozen(attrs)).source_crs
        except (KeyError, TypeError, ValueError, ProjError) as error:
            reason = f"it lacks {error.args[0]}" if isinstance(error, KeyError) else str(error)
            raise ValueError(
                f"The grid mapping {name!r} cannot be used: {reason}. Give it the attributes that "
                "CF lists for its kind, or assign the true longitude and latitude."
            ) from None
        assert crs is not None
        if _CENTRED.match(str(attrs.get("grid_mapping_name"))) and not attrs.keys() & {
            *_TEXTS,
            _ORIGIN,
        }:
            warn(
                f"The grid mapping {name!r} lacks its {_ORIGIN}, so a default was taken. Give it "
                "that."
            )
        spelled_out, scales = any(key in attrs for key in _TEXTS), []
        per_unit = crs.axis_info[0].unit_conversion_factor
        for coordinate, stated in units.items():
            if not stated and (crs.is_geographic or spelled_out):
                scales.append(1.0)
            elif crs.is_geographic and (rule := conversion(stated, "degree")):
                scales.append(rule[0])
            elif not crs.is_geographic and stated and (rule := conversion(stated, "m")):
                scales.append(rule[0] / per_unit)
            elif stated.startswith("rad") and "perspective_point_height" in attrs:
                scales.append(float(np.asarray(attrs["perspective_point_height"]).item()))
            else:
                wanted = "'degrees'" if crs.is_geographic else "'m' or 'km'"
                raise ValueError(
                    f"{coordinate!r} has the units {stated!r}, which do not suit the grid mapping "
                    f"{name!r}. Set its units attribute, as to {wanted}."
                )
        # CF gives these in the units of the coordinates, and pyproj takes them as metres.
        shifts = zip(("false_easting", "false_northing"), scales, strict=True)
        scaled = {key: np.asarray(attrs[key], float) * by for key, by in shifts if key in attrs}
        parameters = _frozen(attrs if spelled_out else {**attrs, **scaled})  # type: ignore[dict-item]
        return cls(name, parameters, tuple(scales), crs.is_geographic)

    def to_globe(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert x and y to longitude and latitude. A place off the globe gets NaN."""
        x, y = (np.asarray(v, float) * by for v, by in zip((x, y), self.scales, strict=True))
        return self._transform(x, y, "FORWARD")

    def to_plane(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert longitude and latitude to x and y. A place beyond the projection gets NaN."""
        x, y = self._transform((lon + 180) % 360 - 180, lat, "INVERSE")
        # Far from their origin, some projections fold back onto the grid.
        back_lon, back_lat = self._transform(x, y, "FORWARD")
        east = ((back_lon - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
        true = np.hypot(east, back_lat - lat) < 0.01
        return np.where(true, x / self.scales[0], np.nan), np.where(
            true, y / self.scales[1], np.nan
        )

    def _transform(self, a: np.ndarray, b: np.ndarray, way: str) -> tuple[np.ndarray, np.ndarray]:
        # Two at least, since pyproj takes an array of one for a number.
        first, second = (np.append(values, [np.nan] * 2) for values in (a, b))
        found = np.array(_transformer(self.parameters).transform(first, second, direction=way))
        found = found[:, :-2]
        found[:, ~np.isfinite(found).all(axis=0)] = np.nan
        return found[0].reshape(np.shape(a)), found[1].reshape(np.shape(a))
