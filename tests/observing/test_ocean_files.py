"""The ocean's formats, on small files in their layouts."""

import gsw
import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("ignore:.* were dropped:xda.XdaWarning")

START = np.datetime64("2020-01-01", "ns")
HOURS = START + np.arange(4) * np.timedelta64(1, "h")
LEVELS = ("N_PROF", "N_LEVELS")
DBAR = {"units": "decibar"}


@pytest.fixture
def read(tmp_path):
    def through_a_file(data, **keywords):
        data.to_netcdf(path := tmp_path / "download")
        return xda.read_observations(path, **{"error_std": 1.0} | keywords)

    return through_a_file


def rows(obs, *names):
    return list(zip(*(obs[name].values.tolist() for name in names), strict=True))


def characters(*texts):
    return np.array([list(text) for text in texts], "S1")


def ocean():
    grid = {"depth": [0.0, 5000], "lat": [9.0, 11], "lon": [0.0, 2]}
    fields = {
        "thetao": (2.0, "sea_water_potential_temperature", "degC"),
        "so": (34.7, "sea_water_salinity", "1e-3"),
    }
    return xr.Dataset(
        {
            name: (tuple(grid), np.full((2, 2, 2), value), {"standard_name": said, "units": units})
            for name, (value, said, units) in fields.items()
        },
        grid,
    )


def argo():
    pressure = np.array([[1000.0, 4000]])
    salinity = gsw.SA_from_SP(34.7, pressure, 1, 10)
    measured = {
        "PRES": pressure,
        "TEMP": gsw.pt_from_t(salinity, 2.0, 0, pressure),
        "PSAL": np.full((1, 2), 34.7),
    }
    data = {"LONGITUDE": [1.0], "LATITUDE": [10.0], "JULD": [START], "DATA_MODE": [b"D"]}
    data |= {"POSITION_QC": [b"1"], "JULD_QC": [b"1"], "PLATFORM_NUMBER": ["69"]}
    data = {name: ("N_PROF", cells) for name, cells in (data | {"CYCLE_NUMBER": [7]}).items()}
    for name, cells in measured.items():
        data |= {name: (LEVELS, cells + 1), f"{name}_ADJUSTED": (LEVELS, cells)}
        data |= {f"{name}{end}_QC": (LEVELS, characters("11")) for end in ("", "_ADJUSTED")}
    return xr.Dataset(data | {"TEMP_ADJUSTED_ERROR": (LEVELS, [[0.002, 0.002]])})


@pytest.mark.parametrize(
    ("value", "field"), [("TEMP", None), ("TEMP", "thetao"), ("PSAL", None), ("PSAL", "so")]
)
def test_argo_meets_a_state_of_potential_temperature(read, value, field):
    obs = read(argo(), value=value, field=field)
    assert rows(obs, "platform", "profile") == [("69", "69_7")] * 2
    assert value == "PSAL" or obs["value"][1] > 2.3
    np.testing.assert_allclose(ocean().da.innovations(obs)["innovation"], 0, atol=1e-4)


def test_a_field_that_neither_its_name_nor_its_standard_name_finds_is_refused(read):
    with pytest.raises(ValueError, match=r"'TEMP'.*variables are 'so'.*sea_water_temperature"):
        ocean()[["so"]].da.innovations(read(argo(), value="TEMP"))


def test_argos_own_errors_are_used_with_a_warning(read):
    with pytest.warns(xda.XdaWarning, match="sensor's alone"):
        assert (read(argo(), value="TEMP", error_std=None)["error_std"] == 0.002).all()


def test_argo_from_erddap_equals_the_profile_file(read):
    flat = argo().stack(row=LEVELS, create_index=False).rename(JULD="time", JULD_QC="time_qc")
    served = read(flat.rename({name: name.lower() for name in flat}), value="temp", field="T")
    whole = read(argo(), value="TEMP", field="T")
    names = ["value", "depth", "time", "standard_name", "profile"]
    xr.testing.assert_equal(served[names], whole[names])


def wod():
    return xr.Dataset(
        {
            "wod_unique_cast": ("casts", [11, 12, 13]),
            "WOD_cruise_identifier": ("casts", ["US1", "US1", "JP2"]),
            "lon": ("casts", [1.0, 2, 3]),
            "lat": ("casts", [1.0, 2, 3]),
            "z": ("z_obs", [0.0, 10, 5, 20, 30, 40], {"standard_name": "depth", "units": "m"}),
            "z_WODflag": ("z_obs", [0, 0, 0, 0, 0, 1]),
            "z_row_size": ("casts", [2, 1, 3], {"sample_dimension": "z_obs"}),
            "Salinity": ("Salinity_obs", [35.0, 35.1, 35.2, 35.3, 35.4]),
            "Salinity_WODflag": ("Salinity_obs", [0, 3, 0, 0, 0]),
            "Salinity_row_size": ("casts", [2, 0, 3], {"sample_dimension": "Salinity_obs"}),
            "Temperature": ("Temperature_obs", [9.0, 8, 7]),
            "Temperature_WODprofileflag": (
                "casts",
                [1, 0, 0],
                {"flag_values": [0, 1], "flag_meanings": "accepted annual_sd_out"},
            ),
            "Temperature_row_size": ("casts", [2, 1, 0], {"sample_dimension": "Temperature_obs"}),
        }
    )


def test_wod_pairs_values_with_depths_and_keeps_what_it_accepted(read):
    assert rows(read(wod(), value="Salinity"), "value", "depth", "lon", "profile") == [
        (35.0, 0, 1, "US1_11"),
        (35.2, 20, 3, "JP2_13"),
        (35.3, 30, 3, "JP2_13"),
    ]
    obs = read(wod(), value="Temperature")
    assert rows(obs, "value", "depth", "standard_name") == [(7, 5, "sea_water_temperature")]
    uneven = wod()
    uneven["Salinity_row_size"][:] = [1, 1, 3]
    with pytest.raises(ValueError, match="1 values of 'Salinity' but 2 of 'z'"):
        read(uneven, value="Salinity")


def test_en4_applies_the_flags_of_levels_profiles_and_positions(read):
    counted = np.arange(6.0).reshape(3, 2)
    data = xr.Dataset(
        {
            "LONGITUDE": ("N_PROF", [1.0, 2, 3]),
            "LATITUDE": ("N_PROF", [1.0, 2, 3]),
            "JULD": ("N_PROF", HOURS[:3]),
            "PLATFORM_NUMBER": ("N_PROF", ["SHIP"] * 3),
            "POSITION_QC": ("N_PROF", characters("114")[0]),
            "DEPH_CORRECTED": (LEVELS, 10 * counted, {"units": "metre"}),
            "TEMP": (LEVELS, counted + 0.5),
            "POTM_CORRECTED": (LEVELS, counted),
            "POTM_CORRECTED_QC": (LEVELS, characters("41", "11", "11")),
            "PROFILE_POTM_QC": ("N_PROF", characters("141")[0]),
            "PSAL_CORRECTED": (LEVELS, [[35, 99999], [34, 33], [32.0, 31]]),
            "QC_FLAGS_LEVELS": (LEVELS, [[1, 0], [0, 2], [0, 0]]),
        }
    )
    shown = "value", "depth", "standard_name"
    assert rows(read(data, value="TEMP"), *shown) == [(1.5, 10, "sea_water_temperature")]
    assert rows(read(data, value="POTM_CORRECTED"), *shown) == [
        (1, 10, "sea_water_potential_temperature")
    ]
    salinity = read(data, value="PSAL_CORRECTED")
    assert rows(salinity, "value", "platform") == [(35, "SHIP"), (34, "SHIP")]
    assert len(set(salinity["profile"].values)) == 2


def test_cchdo_takes_depth_from_pressure_and_heeds_the_bottle(read):
    woce = {"conventions": "WOCE"}
    data = xr.Dataset(
        {
            "btm_depth": ("N_PROF", [4000.0], {"standard_name": "sea_floor_depth", "units": "m"}),
            "bottle_salinity": (LEVELS, [[35.0, 34, 33]], {"units": "1"}),
            "bottle_salinity_qc": (LEVELS, [[2, 3, 2]], woce),
            "bottle_number": (LEVELS, [["1", "2", "3"]]),
            "bottle_number_qc": (LEVELS, [[2, 2, 4]], woce),
            "ctd_temperature_68": (LEVELS, [[25.006] * 3], {"reference_scale": "IPTS-68"}),
        },
        {
            "expocode": ("N_PROF", ["33RR"]),
            "station": ("N_PROF", ["007"]),
            "cast": ("N_PROF", [1]),
            "longitude": ("N_PROF", [1.0]),
            "latitude": ("N_PROF", [30.0]),
            "pressure": (LEVELS, [[1000.0, 1001, 1002]], DBAR | {"positive": "down"}),
        },
    )
    obs = read(data, value="bottle_salinity")
    assert rows(obs, "value", "platform", "profile") == [(35, "33RR", "33RR_007_1")]
    # UNESCO's 1983 formula gives 990.81 m for 1,000 dbar at 30°.
    np.testing.assert_allclose(obs["depth"], 990.81, atol=0.1)
    np.testing.assert_allclose(read(data, value="ctd_temperature_68")["value"], [25] * 3)


def swath(kind):
    pixels = {
        "sea_surface_temperature": ([275.25, 276, 277, 278], {"long_name": f"sea surface {kind}"}),
        "sst_dtime": ([60, 0, 0, 0], {"units": "second"}),
        "sses_bias": ([0.1, 0, 0, 0], {}),
        "sses_standard_deviation": ([0.4, 1, 1, 1], {"units": "kelvin"}),
        "quality_level": ([5, 1, 3, 4], {}),
        "l2p_flags": ([1 + 2 + 8, 0, 0, 4], {}),
    }
    dims = ("time", "nj", "ni")
    place = {"lon": (dims[1:], [[1.0] * 4]), "lat": (dims[1:], [[10.0] * 4]), "time": [START]}
    variables = {name: (dims, [[cells]], attrs) for name, (cells, attrs) in pixels.items()}
    return xr.Dataset(variables, place, {"platform": "MetOpB"})


@pytest.mark.parametrize("field", [None, "thetao"])
def test_ghrsst_gives_good_pixels_that_meet_the_top_of_a_model(read, field):
    obs = read(swath("foundation temperature"), error_std=None, field=field)
    assert rows(obs, "error_std", "platform") == [(0.4, "MetOpB")]
    assert obs["time"] == START + np.timedelta64(1, "m")
    np.testing.assert_allclose(ocean().da.innovations(obs)["innovation"], 0, atol=1e-6)
    assert read(swath(""), qc=[3, 5]).sizes["obs"] == 2


def test_a_skin_temperature_is_not_taken_for_the_waters_in_silence(read):
    assert read(swath("sub-skin"))["standard_name"] == "sea_surface_subskin_temperature"
    with pytest.warns(xda.XdaWarning, match="skin is about 0.17 K cooler"):
        ocean().da.innovations(read(swath("skin temperature")))


def along_track(**variables):
    place = {"longitude": ("time", [1.0] * 4), "latitude": ("time", [10.0] * 4), "time": HOURS}
    return xr.Dataset({name: ("time", *rest) for name, rest in variables.items()}, place)


def test_a_sea_level_anomaly_meets_a_height_by_way_of_the_mean_topography(read):
    data = along_track(
        sla_filtered=([0.1, 0.2, np.nan, 0.3], {"units": "m"}),
        dac=([9.0] * 4,),
        mdt=([50.0, 40, 0, 30], {"units": "cm"}),
        track=([7, 7, 8, 8],),
    )
    obs = read(data.assign_attrs(platform="Jason-3"))
    assert rows(obs, "track", "platform") == [(7, "Jason-3"), (7, "Jason-3"), (8, "Jason-3")]
    zos = xr.full_like(ocean()["so"].isel(depth=0, drop=True), 0.6)
    zos.attrs = {"standard_name": "sea_surface_height_above_geoid", "units": "m"}
    seen = zos.to_dataset(name="zos").da.innovations(obs)
    np.testing.assert_allclose(seen["innovation"], 0, atol=1e-12)


def test_rads_has_passes_and_absolute_topography(read):
    data = along_track(adt_egm2008=([1.0] * 4,), sla=([0.1] * 4,), **{"pass": ([1, 1, 2, 2],)})
    obs = read(data, value="adt_egm2008")
    assert rows(obs, "track", "standard_name")[-1] == (2, "sea_surface_height_above_geoid")


def test_a_gdr_in_groups_gives_its_anomaly_over_open_water(read):
    surface = along_track(surface_classification_flag=([0, 1, 0, 0],), rain_flag=([3, 0, 1, 0],))
    ku = {"ssha": ("time", [0.1, 0.2, 0.3, 0.4]), "range_ocean_qual": ("time", [0, 0, 0, 1])}
    groups = {
        "/": xr.Dataset(attrs={"pass_number": 12, "mission_name": "Sentinel-6A"}),
        "data_01": surface,
        "data_01/ku": xr.Dataset(ku),
        "data_20/ku": xr.Dataset({"ssha": ("time", np.zeros(80))}),
    }
    for value in (None, "ssha", "data_01/ku/ssha"):
        obs = read(xr.DataTree.from_dict(groups), value=value)
        assert rows(obs, "value", "lat", "track", "platform") == [(0.1, 10, 12, "Sentinel-6A")]


def test_a_glider_under_water_is_put_between_its_fixes(read):
    samples = {
        "TIME": (HOURS,),
        "LONGITUDE": ([179.0, np.nan, np.nan, -178],),
        "LATITUDE": ([30.0, np.nan, np.nan, 30],),
        "PRES": ([0.0, 1000, np.nan, 0], DBAR),
        "TEMP": ([np.nan, 5, 6, 7],),
        "TEMP_QC": ([0, 1, 1, 4],),
        "PROFILE_NUMBER": ([1, 1, 2, 2],),
    }
    data = xr.Dataset({name: ("N_MEASUREMENTS", *rest) for name, rest in samples.items()})
    data = data.assign(WMO_IDENTIFIER="680").assign_attrs(Conventions="CF-1.10, OG-1.0")
    with pytest.warns(xda.XdaWarning, match="between fixes|no depth"):
        obs = read(data, value="TEMP")
    assert rows(obs, "value", "lon", "lat", "profile") == [(5, 180, 30, "680_1")]
    np.testing.assert_allclose(obs["depth"], 990.81, atol=0.1)


def test_a_glider_of_the_dac_falls_back_on_its_profiles_position(read):
    samples = {"lon": [np.nan] * 4, "lat": [np.nan] * 4, "depth": [1.0, 2, 3, 4]}
    samples |= {"temperature": [9.0, 8, 7, 6], "qartod_temperature_primary_flag": [1, 4, 2, 1]}
    samples |= {"qartod_location_test_flag": [1, 1, 1, 4]}
    data = xr.Dataset({name: ("time", cells) for name, cells in samples.items()}, {"time": HOURS})
    obs = read(data.assign(profile_lon=-70.0, profile_lat=40.0), value="temperature")
    assert rows(obs, "value", "lon", "lat") == [(9, -70, 40), (7, -70, 40)]


def test_oceansites_positions_along_their_own_dimensions_follow_the_time(read):
    data = xr.Dataset(
        {
            "TEMP": (("TIME", "DEPTH"), [[1.0, 2], [3, 4]]),
            "TEMP_QC": (("TIME", "DEPTH"), [[1, 4], [1, 1]]),
            "DEPH": (("TIME", "DEPTH"), [[5.0, 10], [5, 10]]),
            "POSITION_QC": ("POSITION", [1, 4]),
        },
        {"TIME": HOURS[:2], "LONGITUDE": [7.0, 8], "LATITUDE": [1.0, 2]},
        {"data_type": "OceanSITES time-series data", "platform_code": "PAP"},
    )
    obs = read(data, value="TEMP")
    assert rows(obs, "value", "lon", "lat", "depth", "platform") == [(1, 7, 1, 5, "PAP")]


def profiler(name, attrs, **more):
    variables = {"UCUR": (("TIME", name), [[0.1, 0.2, 0.3]]), "DEPTH": ("TIME", [40.0])}
    place = {"TIME": [START], "LONGITUDE": 115.0, "LATITUDE": -32.0}
    return xr.Dataset(
        variables | more, place | {name: (name, [5.0, 30, 45], {"units": "m"} | attrs)}
    )


FLOOR = {"floor": ("TIME", [50.0], {"standard_name": "sea_floor_depth_below_sea_surface"})}
UPWARD = profiler("HEIGHT_ABOVE_SENSOR", {"standard_name": "height", "positive": "up"})


@pytest.mark.parametrize("conventions", ["CF-1.6", "OceanSITES"])
@pytest.mark.parametrize(
    ("data", "depths"),
    [
        (UPWARD, [35, 10]),
        (UPWARD.stack(row=UPWARD["UCUR"].dims, create_index=False).reset_coords(), [35, 10]),
        (profiler("range", {"positive": "down"}), [45, 70, 85]),
        (profiler("range", {}).assign_attrs(orientation="upward"), [35, 10]),
        (profiler("height_above_bottom", {}, **FLOOR), [45, 20, 5]),
        (profiler("bin_depth", {}), [5, 30, 45]),
    ],
)
def test_a_current_profilers_bins_have_their_own_depths(read, data, depths, conventions):
    obs = read(data.assign_attrs(Conventions=conventions), value="UCUR")
    assert obs["depth"].values.tolist() == depths
    assert "height" not in obs


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (profiler("range", {}), "up or down"),
        (UPWARD.drop_vars("DEPTH"), "depth of the instrument"),
        (profiler("height_above_bottom", {}), "sea floor"),
        (profiler("cell", {}).drop_vars("cell"), "same for all"),
    ],
)
def test_bins_that_cannot_be_placed_are_refused(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data, value="UCUR")
