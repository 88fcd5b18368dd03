"""With one label of a state spoiled, the result is the same, or a message names that label."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.accounting.spoiling import require_no_silent_faults, spoil_dataset
from tests.model_files.profiles.files import (
    DEPTHS,
    HEIGHTS,
    MIDDLES,
    OFFSETS,
    WET,
    I,
    J,
    pressure_at,
)

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
METRES, DOWN = {"units": "m"}, {"units": "m", "positive": "down"}
LON, LAT = 10 + I / 3 + J / 7, 50 + J / 3 - I / 7
#: One place in open water, and one next to the coast.
PLACES = {
    "lon": [LON[2:4, 5:7].mean(), LON[2:4, 1:3].mean()],
    "lat": [LAT[2:4, 5:7].mean(), LAT[2:4, 1:3].mean()],
}
SEA = 15 - DEPTHS[:, None, None] / 10 + I / 5


def members(dims, values, wet=1, **attrs):
    return ("member", *dims), np.add.outer(OFFSETS, values) * wet, attrs


def in_sea(field, **more):
    return xda.observations(
        field, [13.0, 14.0], error_std=0.5, units="degC", depth=12.0, **PLACES | more
    )


def monthly_means():
    edges = pd.date_range("2001-01-01", periods=5, freq="MS")
    values = 280 + 4 * np.arange(4.0)[:, None, None, None] + SEA / 5
    state = xr.Dataset(
        {
            "thetao": members(
                ("time", "depth", "lat", "lon"), values, units="K", cell_methods="time: mean"
            ),
            "time_bnds": (("time", "nv"), np.c_[edges[:-1], edges[1:]]),
        },
        {
            "time": ("time", edges[1:], {"bounds": "time_bnds"}),
            "depth": ("depth", DEPTHS, DOWN),
            "lat": ("lat", 49 + J[:, 0] / 1.7, NORTH),
            "lon": ("lon", 10 + I[0] / 1.7, EAST),
        },
    )
    return state, in_sea("thetao", time=np.array(["2001-02-10", "2001-03-25"], "M8[s]"))


def catchments():
    state = xr.Dataset(
        {"q": members(["gauge"], [10.0, 20, 30, 40], units="m3 s-1")},
        {
            "gauge": ["A1", "B2", "C3", "D4"],
            "lon": ("gauge", [8.0, 9, 8.5, 9.2], EAST),
            "lat": ("gauge", [50.0, 50, 50.5, 51], NORTH),
        },
    )
    where = {"gauge": ["C3", "B2"], "lon": [8.7, 8.9], "lat": [50.2, 50.1]}
    return state, xda.observations("q", [31.0, 19.0], error_std=1, units="m3/s", **where)


def projected():
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 50.0,
    }
    state = xr.Dataset(
        {
            "tas": members(
                ("y", "x"),
                280 + I + J,
                units="K",
                standard_name="air_temperature",
                grid_mapping="crs",
            ),
            "orog": (("y", "x"), 300 + 50 * I, METRES | {"standard_name": "surface_altitude"}),
            "crs": ((), 0, mapping),
        },
        {"x": ("x", 3e4 * I[0], METRES), "y": ("y", 3e4 * J[:, 0], METRES)},
    )
    return state, xda.observations(
        "tas", [11.0, 9.0], error_std=0.5, units="degC", station_height=700.0, **PLACES
    )


def roms():
    rho, s = ("eta_rho", "xi_rho"), np.array([-5, -3, -1]) / 6
    state = xr.Dataset(
        {
            "temp": members(("s_rho", *rho), SEA[::-1], WET[0], units="degC"),
            "zeta": members(rho, 1 + 0 * I, WET[0], units="m"),
            "h": (rho, 60 + 0 * I, METRES),
            "mask_rho": (rho, 1.0 * WET[0]),
            "Cs_r": ("s_rho", s**3),
            "hc": ((), 10.0, METRES),
            "Vtransform": 2,
        },
        {"s_rho": s, "lon_rho": (rho, LON, EAST), "lat_rho": (rho, LAT, NORTH)},
    )
    return state, in_sea("temp")


def nemo():
    dims = ("nav_lev", "y", "x")
    state = xr.Dataset(
        {
            "tn": members(dims, SEA, WET),
            "sn": members(dims, 35 + 0 * SEA, WET),
            "tmask": (dims, WET.astype("i1")),
        },
        {
            "nav_lon": (dims[1:], LON, EAST),
            "nav_lat": (dims[1:], LAT, NORTH),
            "nav_lev": ("nav_lev", DEPTHS, DOWN),
        },
    )
    return state, in_sea("tn")


def mom6():
    dims, flat = ("zl", "yh", "xh"), ("yh", "xh")
    state = xr.Dataset(
        {
            "thetao": members(dims, SEA, WET[0], units="degC"),
            "h": members(dims, 8 + SEA / 3, WET[0], units="m"),
            "geolon": (flat, LON, EAST),
            "geolat": (flat, LAT, NORTH),
            "wet": (flat, 1.0 * WET[0]),
        },
        {
            "zl": ("zl", DEPTHS, DOWN),
            "xh": ("xh", 10 + I[0] / 2, EAST),
            "yh": ("yh", 49 + J[:, 0] / 2, NORTH),
        },
    )
    return state, in_sea("thetao")


def wrf():
    flat = ("south_north", "west_east")
    mass, stag = ("bottom_top", *flat), ("bottom_top_stag", *flat)

    def column(values):
        return np.reshape(values, (-1, 1, 1)) + 0 * I

    state = xr.Dataset(
        {
            "T": members(mass, column(MIDDLES / 100), units="K"),
            "T2": members(flat, 280 + I, units="K"),
            "U10": members(flat, 8 + 0 * I, units="m s-1"),
            "V10": members(flat, -3 + 0 * I, units="m s-1"),
            "P": members(mass, column(0.1 * pressure_at(MIDDLES)), units="Pa"),
            "PB": (mass, column(0.9 * pressure_at(MIDDLES)), {"units": "Pa"}),
            "PH": members(stag, column(0.2 * 9.81 * HEIGHTS), units="m2 s-2"),
            "PHB": (stag, column(0.8 * 9.81 * HEIGHTS), {"units": "m2 s-2"}),
            "HGT": (flat, 1500 + 0 * I, METRES),
        },
        {"XLONG": (flat, LON, EAST), "XLAT": (flat, LAT, NORTH)},
    )
    tables = [
        xda.observations(
            "T2", [282.0, 280], error_std=1, units="K", station_height=1800.0, **PLACES
        ),
        xda.observations("eastward_wind", [6.0, 7], error_std=1, units="m/s", **PLACES),
        xda.observations(
            "T",
            [290.0, 291],
            error_std=1,
            units="K",
            standard_name="air_temperature",
            pressure=7e4,
            **PLACES,
        ),
    ]
    return state, xr.concat(tables, "obs")


def cam():
    a, b = np.array([0.1, 0.1, 0.0]), np.array([0.1, 0.5, 1.0])
    state = xr.Dataset(
        {
            "T": members(("lev", "lat", "lon"), 200 + 80 * (a + b)[:, None, None] + I, units="K"),
            "PS": members(("lat", "lon"), 8e4 + 0 * I, units="Pa"),
            "hyam": ("lev", a),
            "hybm": ("lev", b),
            "P0": ((), 1e5, {"units": "Pa"}),
        },
        {
            "lev": ("lev", 1000 * (a + b), {"units": "hPa"}),
            "lat": ("lat", 49 + J[:, 0] / 1.7, NORTH),
            "lon": ("lon", 10 + I[0] / 1.7, EAST),
        },
    )
    return state, xda.observations(
        "T", [260.0, 261], error_std=1, units="K", pressure=5.5e4, **PLACES
    )


def grib():
    flat = ("y", "x")
    along_grid = {"units": "m s-1", "GRIB_uvRelativeToGrid": 1}
    state = xr.Dataset(
        {
            "u10": members(flat, 8 + 0 * I, **along_grid),
            "v10": members(flat, -3 + 0 * I, **along_grid),
        },
        {"longitude": (flat, LON, EAST), "latitude": (flat, LAT, NORTH)},
        {"GRIB_edition": 2},
    )
    return state, xda.observations("eastward_wind", [6.0, 7], error_std=1, units="m/s", **PLACES)


def cice():
    dims = ("ncat", "nj", "ni")
    state = xr.Dataset(
        {
            "aicen": members(dims, np.stack([0.35 + I / 99] * 2), WET[0], units="1"),
            "tmask": (dims[1:], 1.0 * WET[0]),
        },
        {"TLON": (dims[1:], LON, EAST), "TLAT": (dims[1:], LAT, NORTH)},
    )
    return state, xda.observations(
        "sea_ice_area_fraction", [80.0, 85], error_std=5, units="%", **PLACES
    )


def _cells(lon, lat, dim, units):
    scale = np.pi / 180 if units == "radian" else 1
    east, north = (EAST, NORTH) if scale == 1 else [{"units": units}] * 2
    return {lon: (dim, scale * LON.ravel(), east), lat: (dim, scale * LAT.ravel(), north)}


def mpas():
    dims, wet = ("nVertLevels", "nCells"), WET.reshape(3, -1)
    state = xr.Dataset(
        {
            "temperature": members(dims, SEA.reshape(3, -1), wet, units="degC"),
            "layerThickness": members(dims, 12 + 0 * wet, wet, units="m"),
            "maxLevelCell": ("nCells", wet.sum(axis=0)),
        },
        _cells("lonCell", "latCell", "nCells", "radian"),
    )
    return state, in_sea("temperature")


def icon():
    dims, wet = ("depth", "ncells"), WET.reshape(3, -1)
    state = xr.Dataset(
        {"to": members(dims, SEA.reshape(3, -1), wet, units="degC"), "wet_c": (dims, 1.0 * wet)},
        {"depth": ("depth", DEPTHS, DOWN), **_cells("clon", "clat", "ncells", "radian")},
    )
    return state, in_sea("to")


def fesom():
    dims, wet = ("nz1", "nod2"), WET.reshape(3, -1)
    state = xr.Dataset(
        {
            "temp": members(dims, SEA.reshape(3, -1), wet, units="degC"),
            "nlevels_nod2D": ("nod2", wet.sum(axis=0) + 1),
        },
        {"nz1": ("nz1", DEPTHS, DOWN), **_cells("lon", "lat", "nod2", "degrees")},
    )
    return state, in_sea("temp")


def fvcom():
    state = xr.Dataset(
        {
            "temp": members(("siglay", "node"), SEA.reshape(3, -1), units="degC"),
            "zeta": members(["node"], np.ones(48), units="m"),
            "h": ("node", np.full(48, 60.0), METRES),
        },
        {"siglay": np.array([-1, -3, -5]) / 6, **_cells("lon", "lat", "node", "degrees")},
    )
    return state, in_sea("temp")


def veros():
    dims = ("zt", "yt", "xt")
    state = xr.Dataset(
        {
            "temp": members(dims, SEA[::-1], np.where(WET[::-1], 1, np.nan), units="degC"),
            "tau": 0,
            "taup1": 1,
            "taum1": 2,
        },
        {
            "zt": ("zt", -DEPTHS[::-1], {"units": "m", "positive": "up"}),
            "yt": ("yt", 49 + J[:, 0] / 1.7, NORTH),
            "xt": ("xt", 10 + I[0] / 1.7, EAST),
        },
    )
    return state, in_sea("temp")


def mitgcm():
    state = xr.Dataset(
        {"Theta": members(("Z", "Y", "X"), SEA, np.where(WET, 1, np.nan), units="degC")},
        {
            "Z": ("Z", -DEPTHS, {"units": "m", "positive": "up"}),
            "Y": ("Y", 49 + J[:, 0] / 1.7, NORTH),
            "X": ("X", 10 + I[0] / 1.7, EAST),
        },
        {"source": "MITgcm binary"},
    )
    return state, in_sea("Theta")


STATES = [
    monthly_means,
    catchments,
    projected,
    roms,
    nemo,
    mom6,
    wrf,
    cam,
    grib,
    cice,
    mpas,
    icon,
    fesom,
    fvcom,
    mitgcm,
    veros,
]
#: Other words that name a label: what it tells.
_POSITION, _LAND, _LEVELS = (
    "longitude,position,outside the grid",
    "land,mask",
    "depth,vertical,level",
)
ALSO = {
    **dict.fromkeys(
        [
            "lon",
            "lat",
            "lon_rho",
            "lat_rho",
            "nav_lon",
            "nav_lat",
            "geolon",
            "geolat",
            "XLONG",
            "XLAT",
            "TLON",
            "TLAT",
            "lonCell",
            "latCell",
            "clon",
            "clat",
            "xt",
            "yt",
            "longitude",
            "latitude",
            "crs",
        ],
        _POSITION,
    ),
    **dict.fromkeys(["mask_rho", "tmask", "wet", "wet_c", "maxLevelCell", "nlevels_nod2D"], _LAND),
    **dict.fromkeys(
        [
            "nav_lev",
            "zt",
            "nz1",
            "zl",
            "s_rho",
            "siglay",
            "lev",
            "hyam",
            "hybm",
            "layerThickness",
            "Vtransform",
        ],
        _LEVELS,
    ),
    **dict.fromkeys(["orog", "HGT"], "ground"),
    "time_bnds": "bounds",
    **dict.fromkeys(["x", "y"], "position"),
    **dict.fromkeys(["u10", "v10", "GRIB_edition"], "standard names"),
}
#: A model is known by these names. Without its profile, what is amiss is that land is not masked.
ALSO |= dict.fromkeys(("xh", "yh", "clon", "clat"), f"{_POSITION},{_LAND}") | {"nz1": _LAND}
#: Layers without thicknesses are as fixed levels. WRF's T is less 300, and so is in kelvin.
UNTRACEABLE = {mom6: ["no h"], wrf: ["T in degF"]}


@pytest.mark.parametrize("sample", STATES)
def test_a_spoiled_label_of_a_state_is_harmless_or_is_named(sample):
    state, obs = sample()
    observed = {*obs["field"].values, "U10", "V10", "u10", "v10", "aicen"}
    spoilt = spoil_dataset(state, observed, np.random.default_rng(0))
    require_no_silent_faults(
        lambda data: (xda.label(data), obs), state, spoilt, ALSO, UNTRACEABLE.get(sample, ())
    )


def test_every_profile_has_a_sample():
    from xda.model_files.profiles.catalogue import built_in

    assert {xda.label(sample()[0]).attrs.get("xda_model") for sample in STATES} == {
        None,
        *built_in(),
    }
