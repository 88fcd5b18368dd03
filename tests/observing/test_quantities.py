"""Quantities that are derived from a state, and averages."""

import gsw
import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ensemble

GRID = {"lat": np.linspace(40, 44, 5), "lon": np.linspace(-30, -25, 6)}
DEPTHS = [5.0, 1000.0, 4000.0]
AT = {"lon": -28.0, "lat": 42.0}


def field(mean, spread, name, units, seed=0, **coords):
    values = mean + spread * (ensemble(seed=seed, **coords or GRID) - 10)
    return values.assign_attrs(standard_name=name, units=units)


def sea(temperature="potential", salinity="practical", units="degC"):
    levels, offset = {"depth": DEPTHS, **GRID}, 273.15 * (units == "K")
    return xr.Dataset(
        {
            "t": field(4 + offset, 0.5, f"sea_water_{temperature}_temperature", units, **levels),
            "s": field(35, 0.1, f"sea_water_{salinity}_salinity", "1e-3", 1, **levels),
        }
    )


def predicted(state, name, **position):
    seen = state.da.innovations(xda.observations(name, 1.0, error_std=1.0, **position))
    assert (seen["status"] == "used").all()
    return seen["predicted"].values.squeeze()


@pytest.mark.parametrize("units", ["degC", "K"])
@pytest.mark.parametrize("kinds", [("potential", "practical"), ("conservative", "absolute")])
def test_in_situ_temperature_is_teos_10s(kinds, units):
    state, pressure = sea(*kinds, units), gsw.p_from_z(-4000, 42)
    t, s = (state[name].sel(AT | {"depth": 4000}).values for name in "ts")
    t = t - 273.15 * (units == "K")
    if kinds[0] == "potential":
        s = gsw.SA_from_SP(s, pressure, -28, 42)
        expected = gsw.pt_from_t(s, t, 0, pressure)
    else:
        expected = gsw.t_from_CT(s, t, pressure)
    found = predicted(state, "sea_water_temperature", depth=4000, **AT)
    np.testing.assert_allclose(found - 273.15 * (units == "K"), expected, atol=1e-8)
    assert (expected - t > 0.3).all()


def test_practical_salinity_from_absolute_and_surface_values():
    state = sea("conservative", "absolute")
    t, s = (state[name].sel(AT | {"depth": 5}).values for name in "ts")
    np.testing.assert_allclose(
        predicted(state, "sea_surface_salinity", **AT), gsw.SP_from_SA(s, 0, -28, 42)
    )
    found = predicted(state, "sea_surface_temperature", **AT)
    np.testing.assert_allclose(found, gsw.t_from_CT(s, t, 0))


def test_a_layers_label_tells_the_pressure_in_each_member():
    state = sea().rename(depth="layer").assign_coords(layer=[0, 1, 2])
    state["h"] = field(1000, 50, "cell_thickness", "m", 2, layer=[0, 1, 2], **GRID)
    t, s, h = (state[name].sel(AT).values for name in "tsh")
    pressure = gsw.p_from_z(-(h[:, :2].sum(axis=1) + h[:, 2] / 2), 42)
    expected = gsw.pt_from_t(gsw.SA_from_SP(s[:, 2], pressure, -28, 42), t[:, 2], 0, pressure)
    np.testing.assert_allclose(predicted(state, "sea_water_temperature", layer=2, **AT), expected)


def test_a_row_that_says_what_it_is_meets_the_variable_as_that():
    expected = predicted(sea(), "sea_water_temperature", depth=4000, **AT)
    named = predicted(sea(), "t", standard_name="sea_water_temperature", depth=4000, **AT)
    np.testing.assert_array_equal(named, expected)
    with pytest.warns(xda.XdaWarning, match="no salinity"):
        alone = predicted(sea()[["t"]], "sea_water_temperature", depth=4000, **AT)
    np.testing.assert_allclose(alone, expected, atol=0.01)


def turned(
    degrees, u=1.0, v=0.2, angle=False, names=("sea_water_x_velocity", "sea_water_y_velocity")
):
    """A C-grid at the equator, with a uniform flow along it that differs between members."""
    state, scale = xr.Dataset(), np.linspace(0.8, 1.2, 5)[:, None, None]
    for name, value, (dj, di), standard in zip(
        "uv", (u, v), ((0, 0.5), (0.5, 0)), names, strict=True
    ):
        j, i = np.meshgrid(np.arange(dj, 6.1), np.arange(di, 6.1), indexing="ij")
        place, dims = (
            0.1 * (i - 3 + 1j * (j - 3)) * np.exp(1j * np.radians(degrees)),
            (f"eta_{name}", f"xi_{name}"),
        )
        state[name] = (
            ("member", *dims),
            scale * value + 0 * i,
            {"units": "m/s", "standard_name": standard},
        )
        state.coords[f"lon_{name}"], state.coords[f"lat_{name}"] = (
            (dims, place.real),
            (dims, place.imag),
        )
    if angle:
        attrs = {"standard_name": "angle_of_rotation_from_east_to_x", "units": "degree"}
        state["angle"] = (
            state["lon_u"].variable.copy(data=np.full((7, 6), angle)).to_base_variable()
        )
        state["angle"].attrs = attrs
    return state


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("degrees", "angle"), [(30, False), (170, False), (-100, False), (30, 50.0)]
)
def test_vectors_are_turned_from_the_grid(degrees, angle, transposed):
    state, where = turned(degrees, angle=angle), {"lon": 0.02, "lat": 0.03}
    state = state.transpose(*reversed(list(state.dims))) if transposed else state
    flow = np.linspace(0.8, 1.2, 5) * (1 + 0.2j) * np.exp(1j * np.radians(angle or degrees))
    expected = {
        "eastward_sea_water_velocity": flow.real,
        "northward_sea_water_velocity": flow.imag,
        "sea_water_speed": abs(flow),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(predicted(state, name, **where), values, atol=1e-4)
    found = predicted(state, "sea_water_velocity_to_direction", **where)
    np.testing.assert_allclose(np.exp(1j * np.radians(90 - found)), flow / abs(flow), atol=1e-4)


def test_currents_from_a_file_are_turned_although_the_field_is_a_component():
    attrs = {"standard_name": "eastward_sea_water_velocity", "units": "cm s-1"}
    buoy = xr.Dataset(
        {"east": ("obs", [76.6], attrs)}, {"lon": ("obs", [0.0]), "lat": ("obs", [0.0])}
    )
    obs = xda.read_observations(buoy, field="u", value="east", error_std=5)
    np.testing.assert_allclose(turned(30).da.innovations(obs)["innovation"], 0, atol=1e-3)
    with pytest.raises(ValueError, match=r"rotate a vector.*sea_water_y_velocity"):
        turned(30).drop_vars("v").da.innovations(obs)
    with pytest.warns(xda.XdaWarning, match="rotated from east"):
        turned(30, names=("", "")).da.innovations(obs)


def test_a_wind_comes_from_its_direction_and_is_analysed_across_north():
    state = xr.Dataset(
        {
            "u": field(0, 0.5, "eastward_wind", "m/s"),
            "v": field(-10, 0.5, "northward_wind", "m/s", 1),
        }
    )
    obs = xda.observations("wind_from_direction", 358.0, error_std=0.01, **AT)
    seen = state.da.innovations(obs)
    assert (seen["predicted"] > 360).any()
    assert abs(seen["innovation"]) < 10
    assert abs(state.enkf.analyze(obs).da.innovations(obs)["innovation"]) < 0.3


@pytest.mark.parametrize("localization", [None, 300])
def test_a_variable_that_is_a_direction_is_analysed_the_short_way_round(localization):
    plain = field(0, 3, "angle", "degree").rename("w")
    bearing = (plain % 360).assign_attrs(plain.attrs, standard_name="wind_from_direction")
    keywords = {"localization": localization, "inflation": 1.2}
    where = {"error_std": 1.0, "lon": -27.5, "lat": 42.5}
    found = bearing.enkf.analyze(xda.observations("w", 359.0, **where), **keywords)
    expected = plain.enkf.analyze(xda.observations("w", -1.0, **where), **keywords)
    np.testing.assert_allclose(found - bearing, expected - plain, atol=0.01)


def test_air_temperature_and_humidity_from_a_perturbation_of_potential_temperature():
    levels = {"level": [0, 1], **GRID}
    state = xr.Dataset(
        {
            "T": field(10, 1, "air_potential_temperature", "K", **levels).assign_attrs(
                xda_add=300.0
            ),
            "P": field(200, 50, "air_pressure", "Pa", 1, **levels).assign_attrs(xda_add="PB"),
            "PB": xr.DataArray(np.full((2, 5, 6), 70000.0), levels),
            "Q": field(4, 0.2, "humidity_mixing_ratio", "g/kg", 2, **levels),
        }
    )
    t, p, q = (state[name].sel(AT | {"level": 1}).values for name in "TPQ")
    kelvin = (t + 300) * ((p + 7e4) / 1e5) ** (287 / 1004.5)
    np.testing.assert_allclose(predicted(state, "air_temperature", level=1, **AT), kelvin)
    np.testing.assert_allclose(
        predicted(state, "air_potential_temperature", level=1, **AT), t + 300
    )
    # Murphy and Koop (2005), in their short form for water, which Bolton's is within 0.2% of.
    saturated = np.exp(
        54.842763
        - 6763.22 / kelvin
        - 4.21 * np.log(kelvin)
        + 0.000367 * kelvin
        + np.tanh(0.0415 * (kelvin - 218.8))
        * (53.878 - 1331.22 / kelvin - 9.44523 * np.log(kelvin) + 0.014025 * kelvin)
    )
    expected = (p + 7e4) * q / (622 + q) / saturated
    np.testing.assert_allclose(predicted(state, "relative_humidity", level=1, **AT), expected, 2e-3)


def test_humidity_on_pressure_levels_and_at_the_surface():
    levels = {"plev": [85000.0, 50000.0], **GRID}
    state = xr.Dataset(
        {
            "T": field(280, 0, "air_temperature", "K", **levels),
            "Q": field(0.005, 0, "specific_humidity", "kg/kg", **levels),
            "T2": field(290, 0, "air_temperature", "K"),
        }
    )
    state["plev"].attrs["units"] = "Pa"
    np.testing.assert_allclose(
        predicted(state, "relative_humidity", pressure=85000, **AT), 0.6875, 1e-3
    )
    both = predicted(state, "air_temperature", pressure=[np.nan, 60000], **AT)
    np.testing.assert_allclose(both.mean(axis=0), [290, 280])


def ice():
    categories = {"ncat": [1, 2, 3], **GRID}
    return xr.Dataset(
        {
            "a": field(0.3, 0.008, "sea_ice_area_fraction", "1", **categories),
            "v": field(0.5, 0.05, "sea_ice_volume_per_unit_area", "m", 1, **categories),
        }
    )


def test_ice_concentration_and_thickness_are_sums_over_the_categories():
    area, volume = (ice()[name].sel(AT).sum("ncat") for name in "av")
    np.testing.assert_allclose(predicted(ice(), "sea_ice_area_fraction", **AT), area)
    np.testing.assert_allclose(predicted(ice(), "sea_ice_thickness", **AT), volume / area)
    one = predicted(ice(), "sea_ice_area_fraction", ncat=2, **AT)
    np.testing.assert_allclose(one, ice()["a"].sel(AT | {"ncat": 2}))


def test_sea_level_anomaly_needs_a_mean_surface_from_the_state_or_the_table():
    state = xr.Dataset({"zos": field(50, 5, "sea_surface_height_above_geoid", "cm")})
    name, expected = "sea_surface_height_above_mean_sea_level", state["zos"].sel(AT) - 40
    with pytest.raises(ValueError, match="mean_dynamic_topography"):
        predicted(state, name, **AT)
    np.testing.assert_allclose(predicted(state, name, mean_dynamic_topography=0.4, **AT), expected)
    state["mdt"] = field(0.4, 0, "mean_dynamic_topography", "m").isel(member=0)
    np.testing.assert_allclose(predicted(state, name, **AT), expected)


def test_two_variables_with_one_standard_name_are_refused():
    with pytest.raises(ValueError, match="'t', 'again' each have"):
        predicted(sea().assign(again=lambda s: s["t"]), "sea_water_temperature", depth=5, **AT)


@pytest.mark.parametrize(
    ("state", "observed"), [("psu", "1"), ("1e-3", "1"), ("psu", "PPT"), ("1", "PSU")]
)
def test_a_salinity_of_35_is_35_in_all_its_units(state, observed):
    prior = field(35, 0, "sea_water_salinity", state).rename("salt")
    obs = xda.observations("salt", 35.2, error_std=0.1, units=observed, **AT)
    np.testing.assert_allclose(prior.da.innovations(obs)["innovation"], 0.2)


X = np.linspace(-10, 10, 81)
BOWL = xr.DataArray(X**2 + X[:, None] ** 2 + 3 * X, {"y": X, "x": X}, name="f")


def test_a_footprint_is_the_mean_over_a_disc_less_its_land():
    found = predicted(BOWL, "f", x=1.0, y=0.0, footprint_radius=[0, 4.0, np.nan])
    np.testing.assert_allclose(found, [4, 4 + 4**2 / 2, 4], atol=0.03)
    coast = xr.ones_like(BOWL).where(BOWL["x"] < 3)
    obs = xda.observations("f", 1.0, error_std=1, x=[2.0, 4.0, -8.0], y=0.0, footprint_radius=4.0)
    seen = coast.da.innovations(obs)
    assert seen["status"].values.tolist() == ["used", "land", "outside"]
    np.testing.assert_allclose(seen["predicted"][0], 1)


def test_a_footprint_on_the_globe_is_in_kilometres():
    axis = np.linspace(-2, 2, 81)
    north = xr.DataArray(
        np.tile(axis[:, None] ** 2, 81), {"lat": 60 + axis, "lon": 2 * axis}, name="f"
    )
    found = predicted(north, "f", lon=0.0, lat=60.0, footprint_radius=111.19)
    np.testing.assert_allclose(found, 1 / 4, atol=0.005)


def test_means_over_a_layer_and_over_time():
    state = BOWL.rename(y="time", x="depth").assign_coords(depth=X + 10)
    found = predicted(state, "f", time=0.0, depth=10.0, depth_span=[6, 0, 6], time_span=[0, 12, 12])
    np.testing.assert_allclose(found, [3, 12, 15], atol=0.04)


@pytest.mark.parametrize("dt", [0.25, None])
@pytest.mark.parametrize("accessor", ["enkf", "kalman"])
def test_a_run_compares_a_mean_over_time_with_the_models_path(dt, accessor):
    def falling(state, start, stop):
        return state + stop**2 - start**2

    falling.dt = dt
    state, more = ensemble(x=[0.0]).assign_coords(time=0.0), {}
    if accessor == "kalman":
        state, more = state.mean("member"), {"covariance": 1.0}
    obs = xda.observations("temp", 12.0, error_std=1.0, x=0.0, time=[2.0, 1.0], time_span=[2.0, 0])
    run = getattr(state, accessor).cycle(falling, obs, times=[3.0], **more)
    expected = 12 - float(state.mean()) - np.array([1, 26 / 6])
    np.testing.assert_allclose(run["observations"]["innovation"], expected, atol=0.011)
    with pytest.raises(ValueError, match="no one forecast covers it"):
        getattr(state, accessor).cycle(falling, obs.assign(time=("obs", [2.0, 2.0])), **more)


@pytest.mark.parametrize("localization", [None, xda.Localization(400, vertical=2000)])
def test_derived_averages_are_inflated_first_and_are_the_same_on_dask_and_in_a_run(localization):
    state = sea("conservative", "absolute").assign_coords(time=0.0)
    obs = xda.observations(
        ["sea_water_temperature", "sea_water_salinity", "t"] * 2,
        [4.5, 34.9, 4.1] * 2,
        error_std=0.2,
        depth=[500, 900, 20, 2000, 30, 700],
        footprint_radius=[50, 0, 60, 0, 0, 0],
        time=[0.0] * 3 + [1.0] * 3,
        **AT,
    )
    first, keywords = obs.isel(obs=slice(3)), {"localization": localization}
    wide = state.copy(data={n: (1.5 * v - 0.5 * v.mean("member")).values for n, v in state.items()})
    expected = wide.enkf.analyze(first, **keywords).sel(depth=1000)
    for prior in (state, state.chunk(member=3, lon=3)):
        found = prior.enkf.analyze(first, inflation=1.5, **keywords)
        xr.testing.assert_allclose(found.sel(depth=1000).compute(), expected)
    run = state.enkf.cycle(lambda s, *_: s, obs, inflation=1.5, **keywords)
    again = found.compute().enkf.analyze(obs.isel(obs=slice(3, None)), inflation=1.5, **keywords)
    np.testing.assert_allclose(run["analysis"]["t"][-1], again["t"], atol=1e-9)


def test_superobs_of_directions_and_of_derived_profiles():
    winds = xr.Dataset(
        {"u": field(0, 1, "eastward_wind", "m/s"), "v": field(-9, 1, "northward_wind", "m/s")}
    )
    merged = winds.da.superob(xda.observations("wind_from_direction", [359, 3], error_std=5, **AT))
    np.testing.assert_allclose(merged["value"] % 360, [1])
    obs = xda.observations("sea_water_temperature", 4.0, error_std=1, depth=[5, 6, 1000], **AT)
    assert sea().da.superob(obs)["count"].values.tolist() == [2, 1]


@pytest.mark.parametrize(("units", "value"), [("ppb", 40), ("ppbv", 40), ("ppmv", 0.04)])
def test_parts_per_billion_meet_a_mole_fraction(units, value):
    values = np.array([[39e-9, 39e-9], [41e-9, 41e-9]])
    state = xr.Dataset({"o3": (("member", "x"), values, {"units": "mol mol-1"})}, {"x": [0, 1]})
    obs = xda.observations("o3", value, error_std=1.0, units=units, x=0.5)
    np.testing.assert_allclose(state.da.innovations(obs)["innovation"], 0, atol=1e-15)
