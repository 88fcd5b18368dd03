"""The labels of observations in netCDF, as data centres really write them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

PLACES = {"lon": ("n", [1.0, 2, 3]), "lat": ("n", [4.0, 5, 6])}


def read(source, **keywords):
    return xda.read_observations(source, **{"error_std": 1.0} | keywords)


def kept(source, **keywords):
    with pytest.warns(xda.LeftOutWarning):
        return read(source, **keywords)["value"].values.tolist()


def test_argo_keeps_only_measured_values_that_are_good():
    flags = ("n", np.array(["2", "8", "5"], object), {"conventions": "Argo reference table 2"})
    assert kept(
        xr.Dataset({"temp": ("n", [7.0, 8, 9]), "temp_qc": flags, **PLACES}), value="temp"
    ) == [7]


def test_the_one_flag_of_a_file_counts_by_the_meanings_of_its_bits():
    bits = {"flag_masks": [1, 4], "flag_meanings": "small_wind quality_control_fails"}
    data = xr.Dataset({"speed": ("n", [7.0, 1, 30]), "wvc_quality_flag": ("n", [0, 1, 5], bits)})
    assert kept(data.assign(PLACES), value="speed") == [7, 1]


def test_flags_that_are_named_in_another_case():
    codes = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    data = xr.Dataset({"PSAL": ("n", [35.0, 2, 36], {"ancillary_variables": "psal_qc"}), **PLACES})
    assert kept(data.assign(PSAL_QC=("n", [1, 4, 1], codes)), value="PSAL") == [35, 36]


def test_a_scale_that_cf_does_not_know_is_named():
    with pytest.warns(xda.XdaWarning, match="Slope=0.01"):
        read(xr.Dataset({"t": ("n", [700, 800, 900], {"Slope": 0.01}), **PLACES}), value="t")


def ioda(path, **groups):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", 2)
        for axis in ("longitude", "latitude"):
            file.createGroup("MetaData").createVariable(axis, "f4", "Location")[:] = [1, 2]
        for group, (values, units) in ({"ObsValue": ([2, 3], "m")} | groups).items():
            variable = file.createGroup(group).createVariable("seaIceThickness", "f4", "Location")
            variable[:], variable.units = values, units
    return path


def test_the_errors_of_ioda_have_units(tmp_path):
    obs = xda.read_observations(ioda(tmp_path / "ice.nc", ObsError=([10, 20], "cm")))
    assert_allclose(obs["error_std"], [0.1, 0.2], rtol=1e-6)


def test_a_derived_value_of_ioda_replaces_the_raw_one(tmp_path):
    obs = read(ioda(tmp_path / "ice.nc", DerivedObsValue=([5, 6], "m")))
    assert obs["value"].values.tolist() == [5, 6]


def test_fractions_are_no_flags_and_large_codes_are(tmp_path):
    with pytest.warns(xda.XdaWarning, match="holds fractions"):
        assert read(ioda(tmp_path / "a.nc", PreQC=([0.2, 0.7], ""))).sizes["obs"] == 2
    assert read(ioda(tmp_path / "b.nc", PreQC=([3, 2e9], "")), qc=[2e9])["value"].item() == 3


def test_ragged_casts_of_which_some_lack_a_pressure():
    data = xr.Dataset({"lon": ("casts", [1.0, 2]), "lat": ("casts", [1.0, 2])})
    for name, values, sizes, attrs in [
        (
            "z",
            [5.0, 50, 500],
            [1, 2],
            {"standard_name": "altitude", "units": "m", "positive": "down"},
        ),
        ("Salinity", [33.0, 34, 35], [1, 2], {"coordinates": "lat lon z"}),
        ("Pressure", [5.0], [1, 0], {"standard_name": "sea_water_pressure", "units": "dbar"}),
    ]:
        data[name] = (f"{name}_obs", values, attrs)
        data[f"{name}_row_size"] = ("casts", sizes, {"sample_dimension": f"{name}_obs"})
    obs = read(data, value="Salinity")
    assert (obs["depth"].values.tolist(), obs["lon"].values.tolist()) == ([5, 50, 500], [1, 2, 2])


def test_a_scalar_that_is_called_as_a_dimension(tmp_path):
    with netCDF4.Dataset(tmp_path / "cast.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("depth", 2)
        file.createDimension("num_hists", 3)
        file.createVariable("num_hists", "i2")[...] = 3
        file.createVariable("history", "i2", "num_hists")[:] = 1
        file.createVariable("depth", "f4", "depth")[:] = [3, 30]
        file.createVariable("salinity", "f4", "depth")[:] = [33, 34]
    assert read(tmp_path / "cast.nc", value="salinity")["depth"].values.tolist() == [3, 30]


def test_a_drifting_platform_whose_positions_have_dimensions_of_their_own():
    axes = {"TIME": pd.date_range("2021", periods=2), "LATITUDE": [3.0, 4], "LONGITUDE": [5.0, 7]}
    obs = read(xr.Dataset({"PSAL": (("TIME", "DEPTH"), [[33.0], [34]])}, axes), value="PSAL")
    assert (obs["lon"].values.tolist(), obs["lat"].values.tolist()) == ([5, 7], [3, 4])


def test_dates_as_wrf_spells_them():
    data = xr.Dataset({"time": ("n", [b"2021-03-04_05:06:00"] * 3), "flow": ("n", [1.0, 2, 3])})
    assert (read(data, value="flow")["time"] == np.datetime64("2021-03-04T05:06")).all()
