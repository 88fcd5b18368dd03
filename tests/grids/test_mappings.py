"""Rotated and projected grids, against the projections' own formulas."""

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

SPREAD = xr.DataArray([-1.0, 0.0, 1.0], dims="member")
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 37.5,
    "grid_north_pole_longitude": 177.5,
}
RADIUS = 6371e3


def true_position(rlon, rlat):
    """The rotated equator's origin lies opposite the pole, at 2.5° W and 52.5° N."""
    east, north, tilt = np.radians(rlon), np.radians(rlat), np.radians(52.5)
    sine = np.sin(north) * np.cos(tilt) + np.cos(north) * np.cos(east) * np.sin(tilt)
    ahead = np.cos(north) * np.cos(east) * np.cos(tilt) - np.sin(north) * np.sin(tilt)
    lon = np.degrees(np.arctan2(np.cos(north) * np.sin(east), ahead)) - 2.5
    return {"lon": lon, "lat": np.degrees(np.arcsin(sine))}


def rotated(x="rlon", y="rlat"):
    data = xr.Dataset({"pole": ((), 0, POLE)}, {y: np.arange(-2.0, 3), x: np.arange(358.0, 363)})
    data["t"] = (SPREAD + 10 * data[y] + data[x] - 360).assign_attrs(grid_mapping="pole")
    return data


def seen(prior, field="t", **position):
    count = max(map(np.size, position.values()))
    table = prior.da.innovations(xda.observations(field, np.zeros(count), error_std=99, **position))
    return -table["innovation"].values


@pytest.mark.parametrize("names", [("rlon", "rlat"), ("grid_longitude", "grid_latitude")])
@pytest.mark.parametrize("form", ["dataset", "encoded array", "no attribute"])
def test_a_rotated_grid_is_where_its_pole_puts_it(names, form):
    prior = rotated(*names)
    if form != "dataset":
        prior = prior.set_coords("pole")["t"].drop_attrs(deep=False)
        prior.encoding = {"grid_mapping": "pole"} if form == "encoded array" else {}
    x, y = np.array([1.0, -0.3, 2.4, 2.6]), np.array([-1.0, 0.7, 0, 0])
    expected = [-9, 6.7, 2, np.nan]
    assert_allclose(seen(prior, **true_position(x, y)), expected, atol=1e-6)
    assert_allclose(seen(prior, **dict(zip(names, (x, y), strict=True))), expected, atol=1e-6)
    assert np.isnan(seen(prior, lon=1.0, lat=-1.0))


def test_staggered_rotated_variables_are_localized_in_km():
    prior = rotated().assign_coords(srlon=np.arange(-1.5, 3))
    prior["u"] = (SPREAD + 0 * prior.rlat + prior.srlon).assign_attrs(grid_mapping="pole")
    assert_allclose(seen(prior, "u", **true_position(0.7, 0.0)), 0.7)
    obs = xda.observations("t", 1.0, error_std=1.0, **true_position(0.0, 0.0))
    moved = prior.chunk().enkf.analyze(obs, localization=xda.Localization(100, "uniform")) - prior
    assert abs(moved["u"]).max("member").to_series().loc[lambda s: s > 0].index.tolist() == [
        (0, -0.5),
        (0, 0.5),
    ]


@pytest.mark.parametrize("units", ["m", "km"])
def test_a_projected_grid_with_a_false_easting(units):
    scale = {"m": 1000.0, "km": 1.0}[units]
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": -45.0,
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1.0,
        "earth_radius": RADIUS,
        "false_easting": 100 * scale,
    }
    axis = np.arange(-1000, 1001, 250.0)
    prior = xr.Dataset({"crs": ((), 0, mapping)})
    prior.coords.update({n: (n, axis * scale, {"units": units}) for n in "yx"})
    prior["t"] = (SPREAD + (prior.y + 2 * prior.x) / scale).drop_attrs(deep=False)
    prior["t"].attrs["grid_mapping"] = "crs: x y"
    lon, lat = np.array([10.0, 200, 0]), np.array([85.0, 83, 90])
    out, turn = 2e-3 * RADIUS * np.tan(np.radians(45 - lat / 2)), np.radians(lon + 45)
    x, y = 100 + out * np.sin(turn), -out * np.cos(turn)
    assert_allclose(seen(prior, lon=lon, lat=lat), y + 2 * x)
    assert_allclose(seen(prior, x=x * scale, y=y * scale), y + 2 * x)
    on_plane = xda.observations("t", 0.0, error_std=999, x=0.0, y=0.0)
    on_globe = xda.observations("t", 0.0, error_std=999, lon=-135.0, lat=89.1)
    for obs, radius in ((on_plane, 300 * scale), (on_globe, 300)):
        moved = prior.enkf.analyze(obs, localization=radius)["t"] != prior["t"]
        assert moved.any("member").sum() == 5
    alone = prior["t"].enkf.analyze(on_plane, localization=300 * scale)
    assert (alone != prior["t"]).any("member").sum() == 5
    with pytest.warns(xda.XdaWarning, match="divide by 1000"):
        prior.enkf.analyze(on_globe, localization=300_000)
    with pytest.warns(xda.XdaWarning, match="in the units of x and y"):
        prior.enkf.analyze(on_plane, localization=0.3 * scale)
    kept, plain = (
        one.isel(member=0).da.perturb(3, 1.0, length_scale=500 * scale, rng=0)["t"]
        for one in (prior, prior.drop_vars("crs"))
    )
    assert_allclose(kept, plain)
    with pytest.raises(ValueError, match="grid_mapping"):
        seen(prior["t"], lon=lon, lat=lat)


def test_rotated_coordinates_are_never_true_ones():
    with pytest.raises(ValueError, match=r"rotated pole.*decode_coords"):
        seen(rotated()["t"], lon=1.0, lat=-1.0)
    with pytest.raises(ValueError, match="standard_name to 'grid_longitude'"):
        seen(rotated("lon", "lat"), lon=1.0, lat=-1.0)
    relabelled = rotated("lon", "lat")
    relabelled["lon"].attrs["standard_name"] = "grid_longitude"
    relabelled["lat"].attrs["standard_name"] = "grid_latitude"
    assert_allclose(seen(relabelled, **true_position(1.0, -1.0)), -9)
    broken = rotated()
    broken["pole"].attrs = {k: v for k, v in POLE.items() if k != "grid_north_pole_latitude"}
    with pytest.raises(ValueError, match="lacks grid_north_pole_latitude"):
        seen(broken, lon=0.0, lat=52.0)


def test_observations_of_a_rotated_grid_have_true_positions():
    truth = rotated().isel(member=1)
    array = truth.set_coords("pole")["t"]
    for obs in (truth.da.observe(error_std=1.0, rng=0), xda.observations(array, error_std=1.0)):
        expected = true_position(obs["rlon"].values, obs["rlat"].values)
        assert_allclose([obs["lon"], obs["lat"]], list(expected.values()), atol=1e-9)


def test_a_real_mapping_gives_the_positions_that_its_file_has():
    data = xr.load_dataset(f"{iris_sample_data.path}/toa_brightness_stereographic.nc")
    cells = data.isel(y=xr.DataArray([60, 150]), x=xr.DataArray([100, 30]))
    bare = data.drop_vars(["lon", "lat"])
    found = seen(bare, "data", lon=cells["lon"].values, lat=cells["lat"].values)
    assert_allclose(found, cells["data"], atol=0.2)
