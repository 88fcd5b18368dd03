"""A station's height against the model's ground."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xda
from xda.cli import main

GRID = {"lat": [46.0, 47], "lon": [7.0, 8]}


def standard_kelvin(height):
    return 288.15 - 0.0065 * np.asarray(height)


def standard_pascal(height):
    return 101325 * (standard_kelvin(height) / 288.15) ** 5.25588


def slope():
    """The standard atmosphere, over ground that rises eastward from 1,000 m to 1,400 m."""
    ground = xr.DataArray([[1000.0, 1400]] * 2, GRID, attrs={"units": "m"})
    noise = xr.DataArray([-1.0, 0, 1], dims="member")
    return xr.Dataset(
        {
            "orog": ground,
            "t2m": (noise + ground.copy(data=standard_kelvin(ground))).assign_attrs(
                units="K", standard_name="air_temperature"
            ),
            "sp": (noise + ground.copy(data=standard_pascal(ground))).assign_attrs(units="Pa"),
        }
    )


def stations(field, heights, values=0.0, column="station_height", **more):
    place = {"lon": 7.0, "lat": 46.5, column: heights} | more
    return xda.observations(field, values, error_std=1.0, **place)


def predicted(state, obs, **keywords):
    return state.da.innovations(obs, **keywords)["predicted"].mean("member").values


HEIGHTS = [600.0, 1000, 1450]


@pytest.mark.parametrize("column", ["station_height", "elevation", "Station Elev", "ALT"])
@pytest.mark.parametrize(("field", "exact"), [("t2m", standard_kelvin), ("sp", standard_pascal)])
def test_stations_in_the_standard_atmosphere_have_no_innovation(field, exact, column):
    obs = stations(field, HEIGHTS, column=column)
    assert_allclose(predicted(slope(), obs), exact(HEIGHTS), rtol=3e-5)


def test_the_ground_is_interpolated_as_the_field_is():
    assert_allclose(predicted(slope(), stations("t2m", 900.0, lon=7.4)), standard_kelvin(900))


def test_heights_and_temperatures_have_units():
    state = slope()
    state["t2m"] = (1.8 * state["t2m"] - 459.67).assign_attrs(units="degF")
    state["orog"] = (9.81 * state["orog"]).assign_attrs(units="m2 s-2")
    obs = stations("t2m", 700 / 0.3048)
    obs["station_height"].attrs["units"] = "ft"
    assert_allclose(predicted(state, obs), 1.8 * standard_kelvin(700) - 459.67, atol=0.01)


def test_the_user_sets_the_limit_and_the_lapse_rate():
    obs = stations("t2m", [300.0, 800, 2300])

    def statuses(**keywords):
        return slope().da.innovations(obs, **keywords)["status"].values.tolist()

    assert statuses() == ["terrain", "used", "terrain"]
    assert statuses(terrain=1000) == ["used", "used", "terrain"]
    own = xda.Terrain(limit=None, lapse_rate=10)
    assert_allclose(
        predicted(slope(), obs, terrain=own), np.add(standard_kelvin(1000), [7, 2, -13])
    )
    assert_allclose(predicted(slope(), obs, terrain=False), standard_kelvin([1000] * 3))


@pytest.mark.parametrize("chunks", [None, {"lon": 1}])
def test_a_summit_does_not_cool_the_analysis(chunks):
    state = slope() if chunks is None else slope().chunk(chunks)
    obs = stations("t2m", [1400.0, 2300], standard_kelvin([1400, 2300]))
    with pytest.warns(xda.LeftOutWarning, match="1 .*terrain"):
        posterior = state.enkf.analyze(obs, localization=500).compute()
    assert_allclose(posterior["t2m"].mean("member"), slope()["t2m"].mean("member"))
    assert (posterior["t2m"].std("member") < slope()["t2m"].std("member")).all()


def test_a_run_corrects_as_an_analysis_does_and_resumes_only_with_the_same(tmp_path):
    state = slope().assign_coords(time=0.0)
    obs = stations("t2m", 700.0, 285.0, time=[1.0, 2.0])
    keywords = {"terrain": xda.Terrain(lapse_rate=9), "store": tmp_path / "run.zarr"}

    def still(state, start, stop):
        return state

    run = state.enkf.cycle(still, obs.isel(obs=[0]), **keywords)
    assert_allclose(run["observations"]["innovation"], 285 - standard_kelvin(1000) - 2.7)
    with pytest.raises(ValueError, match="terrain"):
        state.enkf.cycle(still, obs, resume=True, **keywords | {"terrain": None})


@pytest.mark.parametrize(
    ("state", "obs", "doubt"),
    [
        (slope().drop_vars("orog"), stations("t2m", 900.0), "how high its ground is"),
        (slope(), stations("t2m", "700 m", column="elevation"), "'elevation' may hold such"),
        (slope().drop_vars("t2m"), stations("sp", 700.0), "in the standard atmosphere"),
        (slope(), stations("t2m", [900.0, -999]), "1 observations of 't2m' have no 'station_h"),
    ],
)
def test_what_the_correction_lacks_is_named(state, obs, doubt):
    with pytest.warns(xda.XdaWarning, match=doubt):
        state.da.innovations(obs)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("LOCATION_ELEV", "700"),
        ("heightOfStation", "700"),
        ("ELEV_FT_MSL", "2296.588"),
        ("elevation,elevation_units", "2296.588,ft"),
        ("model_elevation,alt,elevation", "1000,29.9,700"),
    ],
)
def test_heights_as_files_give_them_join_those_in_metres(read, headings, cells):
    obs = read(f"lon,lat,t2m,{headings}\n7,46,280,{cells}\n", value="t2m")
    assert_allclose(predicted(slope(), obs), standard_kelvin(700))
    assert not {column.attrs.get("units") for column in obs.values()} & {"ft", "foot"}


def test_a_word_among_the_heights_costs_only_its_own_station_the_correction(read):
    obs = read("lon,lat,t2m,elevation\n7,46,280,700\n7,47,280,M\n", value="t2m")
    with pytest.warns(xda.XdaWarning, match="1 observations of 't2m' have no 'elevation'"):
        assert_allclose(predicted(slope(), obs), standard_kelvin([700, 1000]))


@pytest.mark.parametrize(
    ("name", "attrs", "column"),
    [
        ("t2m", {"long_name": "Temperature anomaly"}, "elevation"),
        ("t850", {}, "elevation"),
        ("t2m", {}, "gauge_height"),
    ],
)
def test_what_the_ground_does_not_bear_on(name, attrs, column):
    state = slope().rename(t2m=name)
    state[name].attrs |= attrs
    assert_allclose(predicted(state, stations(name, 2.0, column=column)), standard_kelvin(1000))


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("z500", {"standard_name": "geopotential"}), ("ALT", {"long_name": "active layer thickness"})],
)
def test_what_is_not_the_ground(name, attrs):
    state = slope().rename(orog=name)
    state[name].attrs = attrs
    assert_allclose(predicted(state, stations("t2m", 50.0)), standard_kelvin(1000))


def test_the_air_over_the_sea_rests_on_its_surface():
    state = slope().drop_vars("orog").assign(topo=-slope()["orog"])
    assert_allclose(predicted(state, stations("t2m", 0.0)), standard_kelvin(1000))


def test_nudging_takes_the_corrected_misfit():
    obs = stations("t2m", 700.0, standard_kelvin(700) + 2, lat=46.0, time=1.0)
    state = slope()[["t2m", "orog"]].assign_coords(time=0.0)
    level = stations("t2m", 1000.0, standard_kelvin(1000) + 2, lat=46.0, time=1.0)
    runs = [
        state.enkf.cycle(lambda state, start, stop: state, one, update="nudging", terrain=terrain)
        for one, terrain in ((obs, None), (level, False))
    ]
    xr.testing.assert_allclose(*(run["analysis"]["t2m"] for run in runs))
    assert (runs[0]["analysis"]["t2m"] != state["t2m"]).any()


def test_a_lapse_rate_per_metre_is_refused():
    with pytest.raises(ValueError, match="K per km"):
        xda.Terrain(lapse_rate=0.0065)


def test_the_flags_of_the_command(tmp_path):
    slope().rename(orog="hill").to_netcdf(tmp_path / "prior.nc")
    rows = {"lon": 7, "lat": 46.5, "elevation": [200], "t2m": standard_kelvin(1000) + 4}
    pd.DataFrame(rows).to_csv(tmp_path / "obs.csv", index=False)
    flags = "--value t2m --error-std 1 --terrain-height hill --terrain-limit 900 --lapse-rate 5"
    paths = [tmp_path / "prior.nc", "--obs", tmp_path / "obs.csv", "-o", tmp_path / "out.nc"]
    result = CliRunner().invoke(main, ["analyze", *map(str, paths), *flags.split(), "--strict"])
    assert result.exit_code == 0, result.output
    posterior = xr.load_dataset(tmp_path / "out.nc")["t2m"]
    assert_allclose(posterior.mean("member"), slope()["t2m"].mean("member"))
    assert_allclose(posterior.std("member", ddof=1), np.sqrt(0.5))


def test_a_station_keeps_its_height_through_a_dart_sequence(tmp_path):
    obs = stations("t2m", 750.0, 280.0, time=np.datetime64("2020-01-01"), units="K")
    types = {"t2m": "METAR_TEMPERATURE_2_METER"}
    xda.write_observations(obs, tmp_path / "obs_seq.out", format="dart", field=types)
    back = xda.read_observations(tmp_path / "obs_seq.out", field={types["t2m"]: "t2m"})
    assert_allclose(predicted(slope(), back), standard_kelvin(750))
