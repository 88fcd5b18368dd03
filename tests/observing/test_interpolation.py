import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.cases import ensemble, interpolated, scattered


def seen_at(prior, **position):
    return prior.da.innovations(xda.observations("temp", 10, error_std=1, **position))


def statuses(prior, **position):
    return list(seen_at(prior, **position)["status"].values)


axes = st.lists(st.integers(1, 400), min_size=2, max_size=5, unique=True).flatmap(st.permutations)


@given(axes, axes, axes, axes, st.permutations(["member", "time", "depth", "y", "x"]))
def test_interpolation_equals_xarray_for_any_order(time, depth, y, x, order):
    prior = ensemble(3, time=time, depth=depth, y=y, x=x)
    obs = scattered(prior)
    seen = prior.transpose(*order).da.innovations(obs)
    assert_allclose(seen["predicted"], interpolated(prior, obs), rtol=0, atol=1e-12)
    assert_allclose(seen["innovation"], obs["value"] - seen["predicted"].mean("member"), atol=1e-12)


@pytest.mark.parametrize("lon", [[350, 355, 0, 5, 10], [-10, -5, 0, 5, 10], [10, 5, 0, 355, 350]])
def test_a_regional_grid_across_greenwich(lon):
    prior = ensemble(lat=[0, 1], lon=lon)
    seen = seen_at(prior, lon=[-5, 355, 180, 357.5, 12.6, 347.4], lat=0)
    assert list(seen["status"]) == ["used", "used", "outside", "used", "outside", "outside"]
    ordered = prior.assign_coords(lon=(prior["lon"] + 180) % 360 - 180).sel(lat=0)
    assert_allclose(seen["predicted"][:, [0, 1, 3]], ordered.interp(lon=[-5, -5, -2.5]))


def test_a_regional_grid_across_the_date_line():
    prior = ensemble(lat=[0, 1], lon=[170, 175, -175, -170])
    seen = seen_at(prior, lon=[180, -180, 0], lat=0)
    assert list(seen["status"]) == ["used", "used", "outside"]
    assert_allclose(seen["predicted"][:, 1], prior[:, 0, 1:3].mean("lon"))


@pytest.mark.parametrize("repeat_seam", [False, True])
def test_a_global_grid_has_no_seam_and_reaches_the_poles(repeat_seam):
    prior = ensemble(lat=np.arange(-75, 90, 30), lon=np.arange(0, 360, 30))
    state = prior
    if repeat_seam:
        state = xr.concat([prior, prior.isel(lon=[0]).assign_coords(lon=[360])], "lon")
    predicted = seen_at(state, lon=[345, -15, 30, 60], lat=[15, 15, 90, -80])["predicted"]
    across = prior.sel(lat=15, lon=[330, 0]).mean("lon")
    edges = prior.sel(lat=75, lon=30), prior.sel(lat=-75, lon=60)
    assert_allclose(predicted, np.column_stack([across, across, *edges]))
    assert statuses(state.sel(lat=slice(-20, 20)), lon=0, lat=60) == ["outside"]


def test_a_modulo_coordinate_wraps():
    prior = ensemble(x=np.arange(8))
    assert statuses(prior, x=7.6) == ["outside"]
    prior["x"].attrs["modulo"] = 8
    expected = prior[:, [7, 0]].mean("x")
    assert_allclose(seen_at(prior, x=[7.5, -0.5, 15.5])["predicted"].T, [expected] * 3)


def test_decimal_positions_match_single_precision_coordinates():
    prior = ensemble(lat=np.float32([0.1, 0.2, 0.7]), lon=np.float32([354.9, 355.1]))
    prior[:, 1] = np.nan
    seen = seen_at(prior, lat=[0.1, 0.7, 0.2], lon=[-5.1, 355.1, 355])
    assert list(seen["status"]) == ["used", "used", "land"]
    assert_array_equal(seen["predicted"][:, :2], prior.values[:, [0, 2], [0, 1]])


def test_land_never_leaks_into_a_prediction():
    salinity = xr.full_like(ensemble(y=[0, 1], x=[0, 1, 2, 3]), 35)
    salinity[:, 0, 1] = salinity[:, :, 2:] = np.nan
    seen = seen_at(salinity, x=[0.7, 2.5, 1], y=[0.2, 0.5, 0])
    assert list(seen["status"]) == ["used", "land", "land"]
    assert_allclose(seen["predicted"][:, 0], 35, rtol=1e-15)
    assert seen["predicted"][:, 1:].isnull().all()


def test_the_surface_the_sea_floor_and_land():
    prior = ensemble(depth=[5.0, 15, 40], x=[0, 1, 2])
    prior[:, 2, 1] = prior[:, :, 2] = np.nan
    seen = seen_at(prior, x=[0, 0.5, 0, 1, 2, 0], depth=[0, 40, 41, 20, 20, -1])
    assert list(seen["status"]) == ["used"] * 2 + ["below_bottom"] * 2 + ["land", "outside"]
    assert_allclose(seen["predicted"][:, :2], prior[:, [0, 2], 0])
    assert statuses(prior.assign_coords(depth=[500, 600, 700]), x=0, depth=10) == ["outside"]


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        ([-10.0, -30], {}),
        ([1000.0, 3000], {"units": "cm", "positive": "down"}),
        ([-0.01, -0.03], {"units": "km", "positive": "up"}),
    ],
)
def test_depth_is_metres_down_whatever_the_coordinate(values, attrs):
    prior = ensemble(z=values)
    prior["z"].attrs = attrs
    for position in ({"depth": 20}, {"z": np.mean(values)}):
        assert_allclose(seen_at(prior, **position)["predicted"][:, 0], prior.mean("z"))


def test_labels_are_matched_and_not_counted():
    prior = ensemble(layer=[3, 1, 2], species=["a", "b"])
    seen = seen_at(prior, layer=[1, 0, 1.5], species="b")
    assert list(seen["status"]) == ["used", "outside", "outside"]
    assert_array_equal(seen["predicted"][:, 0], prior.sel(layer=1, species="b"))


def test_lon_and_lat_reach_any_cf_coordinates():
    prior = ensemble(row=[10.0, 20], col=[0.0, 5])
    prior["row"].attrs["units"], prior["col"].attrs["standard_name"] = "degrees_north", "longitude"
    for position in ({"lon": 5, "lat": 15}, {"col": 5, "row": 15}):
        assert_allclose(seen_at(prior, **position)["predicted"][:, 0], prior[:, :, 1].mean("row"))


def test_a_section_lies_at_its_scalar_coordinate():
    prior = ensemble(lat=[10.0, 20], lon=[0.0, 5]).isel(lat=0)
    assert statuses(prior, lon=2, lat=[10, 20, np.nan]) == ["used", "outside", "used"]


@pytest.mark.parametrize(("calendar", "share"), [("noleap", 1 / 3), ("360_day", 3 / 5)])
def test_other_calendars_are_matched_by_date(calendar, share):
    times = [cftime.datetime(2020, *day, calendar=calendar) for day in ((2, 28), (3, 3))]
    prior = ensemble(time=times)
    seen = seen_at(prior, time=["2020-03-01", "2020-03-04"])
    assert list(seen["status"]) == ["used", "outside"]
    assert_allclose(seen["predicted"][:, 0], (1 - share) * prior[:, 0] + share * prior[:, 1])
    with pytest.raises(ValueError, match=rf"'standard' calendar.*'{calendar}' calendar"):
        seen_at(prior, time="2020-02-29" if calendar == "noleap" else "2020-03-31")
    with pytest.raises(TypeError, match="plain numbers"):
        seen_at(prior, time=3.0)


def test_time_is_found_by_its_attributes():
    prior = ensemble(record=[0.0, 10])
    prior["record"].attrs["standard_name"] = "time"
    assert_allclose(seen_at(prior, time=5)["predicted"][:, 0], prior.mean("record"))


def test_innovations_name_a_broken_member():
    prior = ensemble(x=[0, 1])
    prior[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"in members 3\."):
        seen_at(prior, x=0.5)
