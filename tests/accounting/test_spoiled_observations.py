"""With one label of a file spoiled, the result is the same, or a message names that label."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.accounting.spoiling import require_no_silent_faults, spoil_dataset, spoil_table

TIMES = pd.Timestamp("2020-03-01T03:30") + pd.to_timedelta([0, 15, 31, 50, 77, 90], "h")
HOURS = ((TIMES - pd.Timestamp("2020-03-01")) / pd.Timedelta("1h")).to_numpy()
LON, LAT = (
    np.array([-3.2, -2.5, 1.1, 2.7, 3.3, 4.1]),
    np.array([41.0, 42.2, 43.1, 44.7, 45.2, 46.9]),
)
DEPTH, FLAGS = np.array([5.0, 40, 80, 120, 250, 400]), np.int8([1, 1, 4, 1, 1, 1])
VALUES, ERRORS = (
    np.array([14.0, 13.5, 30.0, 12.5, 12.0, 11.0]),
    np.array([0.5, 0.4, 0.5, 0.6, 0.5, 0.3]),
)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
SINCE = {"units": "hours since 2020-03-01", "calendar": "standard"}
DOWN, CELSIUS = {"units": "m", "positive": "down"}, {"units": "degC"}
MEANINGS = {"flag_values": np.int8([1, 4]), "flag_meanings": "good_data bad_data"}


def ocean():
    """A state in which every coordinate counts, with a little of everywhere and of many years."""
    coords = {
        "time": pd.to_datetime(["2019-01-01", "2020-03-01", "2020-03-06", "2021-01-01"]),
        "depth": ("depth", [0.0, 6000], DOWN),
        "lat": ("lat", [-89.0, 89], NORTH),
        "lon": ("lon", [-179.0, 0, 179], EAST),
    }
    parts = [np.array([-1.0, 0, 1]), [0, 3, 5, 0], [0, -30], [-4, 4], [-9, 0, 9]]
    values = 281 + sum(np.ix_(*map(np.array, parts)))
    return xr.Dataset({"t": (("member", *coords), values, {"units": "K"})}, coords)


def land():
    """A state with no levels, whose ground rises to the east."""
    state = ocean().isel(depth=0, drop=True)
    state["t"].attrs["standard_name"] = "air_temperature"
    return state.assign(orog=(500 + state["lon"] + 0 * state["lat"]).assign_attrs(units="m"))


def compared(state, path, **keywords):
    """The state and the table. An `error_std` that is a number is in kelvin."""
    obs = xda.read_observations(path, field="t", **keywords)
    if isinstance(keywords.get("error_std"), float) and "units" in obs:
        obs["error_std"].attrs["units"] = "K"
    return state, obs


def casts():
    columns = {
        "time": TIMES.strftime("%Y-%m-%dT%H:%M"),
        "lon (degrees_east)": LON,
        "lat (degrees_north)": LAT,
    }
    columns |= {"depth (m)": DEPTH, "temp (degC)": VALUES, "temp_qc": FLAGS, "err (degC)": ERRORS}
    return pd.DataFrame(columns), ocean()


def stations():
    frame = casts()[0].rename(columns={"depth (m)": "elevation (m)"})
    return frame.assign(**{"elevation (m)": DEPTH + 200}), land()


def in_pieces():
    parts = {name: getattr(TIMES, name) for name in ("year", "month", "day", "hour", "minute")}
    return pd.DataFrame(parts).join(casts()[0].drop(columns="time")), ocean()


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
_POSITION, _TIME = "longitude,latitude,position", "time,date"
ALSO = {
    **dict.fromkeys(["lon", "lat", "LONGITUDE", "LATITUDE", "longitude", "latitude"], _POSITION),
    **dict.fromkeys(["year", "month", "day", "JULD", "TIME", "dateTime", "DATE"], _TIME),
    **dict.fromkeys(
        ["z", "PRES", "DEPTH", "depthBelowWaterSurface", "CTDPRS", "Depth"], "depth,vertical"
    ),
    **dict.fromkeys(["temp", "TEMP", "sea_surface_temperature"], "units"),
    "time_bnds": "bounds",
    "ObsError": "errors",
    **dict.fromkeys(["temp_row_size", "z_row_size", "pressure"], "matched,vertical position"),
}


@pytest.mark.parametrize(
    ("sample", "suffix"),
    [(casts, "csv"), (stations, "csv"), (in_pieces, "csv"), (casts, "parquet"), (casts, "xlsx")],
)
def test_a_spoiled_heading_is_harmless_or_is_named(sample, suffix, tmp_path):
    pytest.importorskip({"parquet": "pyarrow", "xlsx": "openpyxl"}.get(suffix, "csv"))
    frame, state = sample()

    def compare(table):
        WRITERS[suffix](table, path := tmp_path / f"obs.{suffix}")
        return compared(state, path, value="temp", error_std="err")

    spoilt = spoil_table(frame, {"temp", "err"}, np.random.default_rng(0))
    require_no_silent_faults(compare, frame, spoilt, ALSO)


def points():
    named = {"ancillary_variables": "temp_qc err", "coordinates": "time lat lon depth"}
    return xr.Dataset(
        {
            "temp": ("n", VALUES, CELSIUS | named),
            "err": (
                "n",
                ERRORS,
                CELSIUS | {"standard_name": "sea_water_temperature standard_error"},
            ),
            "temp_qc": ("n", FLAGS, MEANINGS),
            "time": ("n", HOURS, SINCE),
            "lon": ("n", LON, EAST),
            "lat": ("n", LAT, NORTH),
            "depth": ("n", DEPTH, DOWN),
        }
    ), "temp"


def daily_means():
    days = 24.0 * np.arange(1, 5)
    return xr.Dataset(
        {
            "temp": ("time", VALUES[[0, 1, 3, 4]], CELSIUS | {"cell_methods": "time: mean"}),
            "time_bnds": (("time", "nv"), np.c_[days - 24, days]),
            "lon": ((), 3.0, EAST),
            "lat": ((), 45.0, NORTH),
            "z": ((), -20.0, {"units": "m", "positive": "up"}),
        },
        {"time": ("time", days, SINCE | {"bounds": "time_bnds"})},
    ), "temp"


def _letters(*codes):
    return np.array(codes, "S1")


def argo():
    levels, flags = ("N_PROF", "N_LEVELS"), FLAGS.astype("S1").reshape(2, 3)
    good, one = np.full((2, 3), b"1"), ("N_PROF", _letters("1", "1"))
    return xr.Dataset(
        {
            "TEMP": (levels, VALUES.reshape(2, 3), CELSIUS),
            "TEMP_QC": (levels, flags),
            "PRES": (levels, DEPTH.reshape(2, 3), {"units": "dbar"}),
            "PRES_QC": (levels, good),
            "DATA_MODE": ("N_PROF", _letters("R", "R")),
            "JULD": ("N_PROF", HOURS[:2], SINCE),
            "LONGITUDE": ("N_PROF", LON[:2], EAST),
            "LATITUDE": ("N_PROF", LAT[:2], NORTH),
            "POSITION_QC": one,
            "JULD_QC": one,
        }
    ), "TEMP"


def mooring():
    dims = ("TIME", "DEPTH")
    return xr.Dataset(
        {
            "TEMP": (dims, VALUES.reshape(2, 3), CELSIUS | {"ancillary_variables": "TEMP_QC"}),
            "TEMP_QC": (dims, FLAGS.reshape(2, 3), MEANINGS),
        },
        {
            "TIME": ("TIME", HOURS[:2], SINCE),
            "DEPTH": ("DEPTH", DEPTH[:3], DOWN),
            "LONGITUDE": ("LONGITUDE", LON[:2], EAST),
            "LATITUDE": ("LATITUDE", LAT[:2], NORTH),
        },
        {"Conventions": "OceanSITES-1.3"},
    ), "TEMP"


def ragged():
    """As the World Ocean Database has its casts."""
    named = {"coordinates": "time lat lon z", "ancillary_variables": "temp_WODflag"}
    return xr.Dataset(
        {
            "temp": ("temp_obs", VALUES, CELSIUS | named),
            "temp_WODflag": (
                "temp_obs",
                np.int8(FLAGS > 1),
                {"flag_values": np.int8([0, 1]), "flag_meanings": "accepted range_out"},
            ),
            "temp_row_size": ("casts", [2, 4], {"sample_dimension": "temp_obs"}),
            "z": ("z_obs", DEPTH, DOWN),
            "z_row_size": ("casts", [2, 4], {"sample_dimension": "z_obs"}),
            "time": ("casts", HOURS[:2], SINCE),
            "lon": ("casts", LON[:2], EAST),
            "lat": ("casts", LAT[:2], NORTH),
        }
    ), "temp"


def glider():
    data = points()[0].drop_vars("depth").assign_attrs(platform_type="Slocum glider")
    return data.assign(
        pressure=("n", DEPTH, {"units": "dbar", "standard_name": "sea_water_pressure"})
    ), "temp"


def swath():
    dims = ("time", "nj", "ni")

    def pixels(values, **attrs):
        return dims, np.reshape(values, (1, 2, 3)), attrs

    return xr.Dataset(
        {
            "sea_surface_temperature": pixels(VALUES + 273.15, units="K"),
            "sses_bias": pixels(ERRORS / 2, units="K"),
            "sst_dtime": pixels(3600 * HOURS, units="s"),
            "quality_level": pixels(6 - FLAGS),
            "lon": (dims[1:], LON.reshape(2, 3), EAST),
            "lat": (dims[1:], LAT.reshape(2, 3), NORTH),
        },
        {"time": ("time", [0.0], SINCE)},
    ), "sea_surface_temperature"


def ioda():
    columns = {
        "waterTemperature@ObsValue": (VALUES, CELSIUS),
        "waterTemperature@ObsError": (ERRORS, CELSIUS),
        "waterTemperature@PreQC": (FLAGS - 1, {}),
        "longitude@MetaData": (LON, EAST),
        "latitude@MetaData": (LAT, NORTH),
        "depthBelowWaterSurface@MetaData": (DEPTH, {"units": "m"}),
        "dateTime@MetaData": (HOURS, {"units": SINCE["units"]}),
    }
    return xr.Dataset(
        {name: ("Location", *column) for name, column in columns.items()}
    ), "waterTemperature"


#: A file without flags is as good as any. So is IODA's, if a group's name says nothing of flags.
UNTRACEABLE = [r"no \S+(_qc|_QC|_WODflag|@PreQC)", r"\S+@PreQC as ([bgjqvw]+|my_\S+)"]


@pytest.mark.parametrize(
    "sample", [points, daily_means, argo, mooring, ragged, glider, swath, ioda]
)
def test_a_spoiled_label_of_a_netcdf_file_is_harmless_or_is_named(sample, tmp_path):
    data, value = sample()
    has_errors = any("err" in name.lower() for name in data.variables)

    def compare(dataset):
        dataset.to_netcdf(path := tmp_path / "obs.nc")
        return compared(ocean(), path, value=value, **({} if has_errors else {"error_std": 0.5}))

    observed = {value, f"{value}@ObsValue"}
    spoilt = spoil_dataset(data, observed, np.random.default_rng(0))
    spoilt = (
        one._replace(
            words=[
                word.partition("@")[0] if "Meta" in word else word.rpartition("@")[2]
                for word in one.words
            ]
        )
        for one in spoilt
    )
    require_no_silent_faults(compare, data, spoilt, ALSO, UNTRACEABLE)
