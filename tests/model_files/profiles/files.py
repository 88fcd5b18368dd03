"""Small files in the layouts of real models. Member m adds OFFSETS[m] to its fields."""

from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import xda

OFFSETS = np.array([-0.3, 0.1, 0.2])
J, I = np.indices((6, 8), float)  # noqa: E741
DEPTHS = np.array([5.0, 20.0, 60.0])
#: A coast in the west, and a shelf beside it.
WET = (I > 1) & ((np.arange(3)[:, None, None] < 2) | (I > 3))


def write(folder, make, name="restart.nc", **options):
    """A folder for each member. Gives the pattern for all files in them."""
    for number, offset in enumerate(OFFSETS):
        (folder / f"mem{number}").mkdir(exist_ok=True)
        state = make(offset)
        encoding = {name: {"_FillValue": None} for name in state.variables}
        state.to_netcdf(folder / f"mem{number}" / name, encoding=encoding, **options)
    return str(folder / "mem*" / "*")


def raw(path, group=None):
    """Each variable's stored values and attributes."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        variables = (file[group] if group else file).variables
        return {
            name: xr.Variable(v.dimensions, v[...], v.__dict__) for name, v in variables.items()
        }


def round_trip(prior, obs, paths, **keywords):
    """The posterior, and the last member's last file before and after."""
    posterior = prior.enkf.analyze(obs, **keywords)
    copy = xda.write_members(posterior, paths, Path(paths).parents[1] / "post", overwrite=True)[-1]
    return posterior, raw(copy.parents[2] / copy.parent.name / copy.name), raw(copy)


def seen(prior, field, **position):
    """The mean prediction at some places, and their statuses."""
    count = max(map(np.size, position.values()))
    table = prior.da.innovations(xda.observations(field, np.zeros(count), error_std=1, **position))
    return -table["innovation"].values, list(table["status"].values)


def checksum(values):
    return f"{sum(np.asarray(values, '<f8').view('<u8').ravel().tolist()) % 2**64:16X}"


def nemo_mesh(lon=I):
    full = ("time_counter", "nav_lev", "y", "x")
    flat = ("time_counter", "y", "x")
    places = {"t": (0, 0), "u": (0, 0.5), "v": (0.5, 0)}
    masks = {"t": WET, "u": WET & np.roll(WET, -1, 2), "v": WET & (J < 5)}
    return xr.Dataset(
        {f"glam{p}": (flat, [lon + di]) for p, (_, di) in places.items()}
        | {f"gphi{p}": (flat, [J + dj]) for p, (dj, _) in places.items()}
        | {f"{p}mask": (full, [wet.astype("i1")]) for p, wet in masks.items()}
        | {"gdept_1d": (full[:2], [DEPTHS]), "x": (flat[1:], lon), "y": (flat[1:], J)},
        {"nav_lev": DEPTHS, "time_counter": [0.0]},
    )


def nemo_restart(offset):
    dims = ("time_counter", "nav_lev", "y", "x")
    tn, un = (25 + offset - DEPTHS[:, None, None] / 10) * WET, (I + 0.5 + offset) * WET
    fields = {"tn": tn, "tb": tn * (1 - offset**2 / 100), "sn": (35 + offset) * WET, "un": un}
    return xr.Dataset(
        {name: (dims, [values]) for name, values in (fields | {"ub": un, "rhop": tn}).items()}
        | {"nav_lon": (dims[2:], I), "nav_lat": (dims[2:], J), "kt": 96.0},
        {"nav_lev": DEPTHS, "time_counter": [96.0]},
    )


def mom6_grid():
    """Sheared, so that the nominal longitudes are wrong."""
    fields = {"geolon": I + J / 2, "geolat": J, "wet": 1.0 * WET[0]}
    return xr.Dataset({n: (("lath", "lonh"), v, {"units": "degree"}) for n, v in fields.items()})


def mom6_restart(offset):
    layer = np.array([20.0, 10.0, 4.0])[:, None, None]
    faces = np.arange(9) - 0.5 + J[:, :1] / 2
    density = {"units": "kg m-3", "positive": "up", "cartesian_axis": "Z"}
    fields = {
        "Temp": ("lonh", (layer + offset) * WET[0]),
        "h": ("lonh", np.full((3, 6, 8), 100.0)),
        "u": ("lonq", 0 * layer + (faces + offset) * (np.arange(9) > 2)),
    }
    return xr.Dataset(
        {
            name: (("Time", "Layer", "lath", x), [values], {"checksum": checksum(values)})
            for name, (x, values) in fields.items()
        },
        {
            "Layer": ("Layer", [1025.0, 1026.0, 1027.0], density),
            "Time": [3.0],
            "lath": ("lath", J[:, 0], {"units": "degrees_north"}),
            "lonh": ("lonh", I[0], {"units": "degrees_east"}),
            "lonq": ("lonq", faces[0], {"units": "degrees_east"}),
        },
    )


#: The interfaces above sea level, over ground that is 1,500 m high.
HEIGHTS = 1500 + np.array([0.0, 200.0, 600.0, 1400.0, 3000.0])
MIDDLES = (HEIGHTS[1:] + HEIGHTS[:-1]) / 2


def pressure_at(height):
    return 1e5 * np.exp(-np.asarray(height) / 8000)


def wrf_input(offset):
    """θ − 300 K is the height in hundreds of metres."""
    mass, stag = (
        ("Time", z, "south_north", "west_east") for z in ("bottom_top", "bottom_top_stag")
    )
    flat, ones = ("Time", *mass[2:]), np.ones((1, 1, 6, 8))

    def column(values):
        return np.reshape(values, (-1, 1, 1)) * ones

    theta, vapour = column(MIDDLES / 100 + offset), column([0.01 + offset / 100] * 4)
    return xr.Dataset(
        {
            "Times": ("Time", [b"2020-01-02_06:00:00"]),
            "XLONG": (flat, [I]),
            "XLAT": (flat, [J]),
            "HGT": (flat, [1500 + 0 * I]),
            "MU": (flat, [offset + 0 * I]),
            "T": (mass, theta),
            "QVAPOR": (mass, vapour),
            "THM": (mass, (theta + 300) * (1 + 461.6 / 287 * vapour) - 300),
            "P": (mass, column(0.1 * pressure_at(MIDDLES))),
            "PB": (mass, column(0.9 * pressure_at(MIDDLES))),
            "PH": (stag, column(0.2 * 9.81 * HEIGHTS)),
            "PHB": (stag, column(0.8 * 9.81 * HEIGHTS)),
            "W": (stag, column(HEIGHTS / 1000 + offset)),
            "U": (
                (*mass[:3], "west_east_stag"),
                np.zeros((1, 4, 6, 1)) + np.arange(9) - 0.5 + offset,
            ),
        },
        attrs={"USE_THETA_M": 1},
    )


def roms_restart(offset):
    """A perfect restart whose first record is the latest, of a channel that is periodic in x."""
    s, along = np.array([-0.75, -0.25]), (I - 1) % 6
    temp = 10 + offset + along + np.zeros((2, 2, 2, 1, 1))
    temp += np.array([[0.5, 0.0], [7.0, 7.0]])[..., None, None, None]
    rho = ("eta_rho", "xi_rho")
    return xr.Dataset(
        {
            "temp": (("ocean_time", "two", "s_rho", *rho), temp * (J > 0)),
            "zeta": (("ocean_time", "three", *rho), np.zeros((2, 3, 6, 8))),
            "nnew": ("ocean_time", [2, 1]),
            "Cs_r": ("s_rho", s),
            "hc": 5.0,
            "Vtransform": 2,
        },
        {"ocean_time": [200.0, 100.0], "s_rho": s},
        {"type": "ROMS/TOMS restart file"},
    )


def roms_grid():
    fields = {
        "lon_rho": I,
        "lat_rho": J,
        "mask_rho": 1.0 * (J > 0),
        "h": 40 + 0 * I,
        "angle": 0 * I,
    }
    return xr.Dataset({name: (("eta_rho", "xi_rho"), values) for name, values in fields.items()})
