"""The labels of a state that bear on an analysis are used, or named by it."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.cases import seen
from tests.model_files.profiles import files

NOISE = xr.DataArray([-0.1, 0.1], dims="member")
LON, LAT = np.meshgrid(np.arange(4.0), np.arange(4.0))


def mean_at(state, field, **place):
    return seen(state, field, **place)["predicted"].mean().item()


def coast(land):
    sea = xr.DataArray(np.full((4, 4), 35.0), {"lat": LAT[:, 0], "lon": LON[0]}) + NOISE
    return sea.where(sea["lon"] < 2, land).to_dataset(name="salinity")


@pytest.mark.parametrize("land", [0, -999, 1e20])
def test_land_that_is_stored_as_numbers_is_named_where_it_leaks(land):
    assert mean_at(coast(land), "salinity", lon=0.5, lat=1.0) == pytest.approx(35)
    with pytest.warns(xda.XdaWarning, match="'salinity' is exactly .* mask="):
        seen(coast(land), "salinity", lon=1.5, lat=1.0)


def test_a_mask_that_is_not_used_is_named():
    state = coast(20 + NOISE).assign(landmask=(("lat", "lon"), LON >= 2))
    with pytest.warns(xda.XdaWarning, match="across the edge of 'landmask'"):
        seen(state, "salinity", lon=1.5, lat=1.0)


def test_the_land_of_icons_ocean():
    wet = xr.DataArray([LON.ravel() < 2] * 2, {"depth": [5.0, 15]}, ("depth", "ncells"))
    cells = {
        name: ("ncells", np.radians(values.ravel()), {"units": "radian", "standard_name": standard})
        for name, values, standard in [("clon", LON, "longitude"), ("clat", LAT, "latitude")]
    }
    state = xr.Dataset({"so": wet * (35 + NOISE), "wet_c": 1.0 * wet}, cells)
    assert mean_at(xda.label(state), "so", lon=1.3, lat=1.4, depth=5) == pytest.approx(35)


def test_true_positions_that_the_data_lacks_are_named():
    state = coast(np.nan)
    state["salinity"].encoding["coordinates"] = "geolon_t geolat_t"
    with pytest.warns(xda.XdaWarning, match="'geolon_t', 'geolat_t' as its positions"):
        seen(state, "salinity", lon=0.5, lat=1.0)


def test_rubbish_in_a_halo_is_left_out():
    lat = np.where(LAT == 3, 4e21, LAT)
    state = xr.Dataset({"t": NOISE + xr.DataArray(LON, dims=("j", "i"))})
    state = state.assign_coords(lon=(("j", "i"), LON), lat=(("j", "i"), lat))
    assert mean_at(state, "t", lon=1.25, lat=1.0) == pytest.approx(1.25, abs=1e-3)


def test_easting_and_northing_are_positions():
    axes = {name: (name, [5e5, 5e5 + 100], {"units": "m"}) for name in ("northing", "easting")}
    state = (xr.DataArray([[1.0, 3], [1, 3]], axes, tuple(axes)) + NOISE).rename("snow")
    assert mean_at(state, "snow", easting=5e5 + 25, northing=5e5) == pytest.approx(1.5)


def following_terrain(s, **terms):
    """Water 1,000 m deep, in which a field is equal to its s."""
    formula = "s: s eta: zeta depth: h a: a b: b depth_c: hc"
    level = ("s", s, {"standard_name": "ocean_s_coordinate", "formula_terms": formula})
    flat = xr.DataArray(np.zeros((2, 2)), {"lat": [0, 1.0], "lon": [0, 1.0]}, attrs={"units": "m"})
    state = xr.Dataset({"zeta": flat, "h": flat + 1000, "hc": 10.0, **terms}, {"s": level})
    return state.assign(tracer=(NOISE + state["s"] + flat).drop_attrs(deep=False))


def test_an_s_coordinate_without_stretching_is_sigma():
    state = following_terrain([-0.8, -0.5, -0.2], a=0.0, b=0.0)
    assert mean_at(state, "tracer", lon=0.5, lat=0.5, depth=400) == pytest.approx(-0.4)


def test_the_top_of_levels_that_were_cut_does_not_stand_for_the_surface():
    state = following_terrain([-0.95, -0.85, -0.75], a=0.0, b=0.0)
    table = seen(state, "tracer", lon=0.5, lat=0.5, depth=[0, 800])
    assert table["status"].values.tolist() == ["outside", "used"]


def test_a_known_model_that_plain_xarray_opened_asks_for_its_labels():
    state = files.wrf_input(0.0).isel(Time=0)
    state["T"] = state["T"] + NOISE
    place = {"lon": 3.0, "lat": 2.0, "bottom_top": 0}
    obs = xda.observations("T", 17.0, error_std=1, **place)
    with pytest.warns(xda.XdaWarning, match="model 'wrf'.*xda.label"):
        state.enkf.analyze(obs)
    for told in (xda.label(state), state.assign_attrs(xda_model="none")):
        assert told.da.innovations(obs)["status"].item() == "used"


def test_the_currents_of_croco():
    """Their standard names end in their place on the grid."""
    state = files.roms_restart(0.0)
    for name, axis, speed, dims, shape in [
        ("u", "x", 0.3, ("eta_rho", "xi_u"), (2, 6, 7)),
        ("v", "y", 0.4, ("eta_v", "xi_rho"), (2, 5, 8)),
    ]:
        label = {"standard_name": f"sea_water_{axis}_velocity_at_{name}_location"}
        state[name] = ("s_rho", *dims), np.full(shape, speed), label
    state = xda.label(state, grid=files.roms_grid())
    assert_allclose(mean_at(state, "sea_water_speed", lon=3.0, lat=3.0, depth=5), 0.5)
