"""Localization by sea, against ways whose lengths follow from plane geometry."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.analysis.localization.sea import Sea
from xda.grids.detect.layout import Geometry

SPREAD = np.array([-1.0, 0.0, 1.0])
BY_SEA = xda.Localization(12, through_land=False)


def basin(gap=0):
    """Land along x = 10, but for the last `gap` rows. All columns vary together."""
    data = xr.Dataset(
        {"temp": (("member", "y", "x"), 10 + SPREAD[:, None, None] * np.ones((20, 21)))},
        {"y": np.arange(20.0), "x": np.arange(21.0), "time": 0.0},
    )
    return data.where((data.x != 10) | (data.y >= 20 - gap))


def buoys(x, y, value=11.0):
    return xda.observations("temp", np.full(np.size(x), value), error_std=1.0, x=x, y=y, time=1.0)


def distances(prior, obs, radius, **keywords):
    """What an analysis took as the distance: with weight w, the mean moves by w / (1 + w)."""
    local = xda.Localization(radius, taper=lambda r: 1 - r, through_land=False)
    moved = prior.enkf.analyze(obs, localization=local, **keywords)["temp"].mean("member") - 10
    return radius * (1 - moved / (1 - moved))


@pytest.mark.parametrize("kind", ["rectilinear", "mesh"])
def test_the_way_round_a_cape_is_two_straight_legs(kind):
    prior = basin(gap=5)
    if kind == "mesh":
        prior = prior.stack(cell=["y", "x"]).reset_index("cell")
    found = distances(prior, buoys(6.0, 8.0), 40)
    x, y = xr.broadcast(found.x, found.y)
    plain, hidden = np.hypot(x - 6, y - 8), (x > 10) & ((y - 8) * 4 < 7 * (x - 6))
    assert abs(found - plain).where(x < 10).max() < 1e-6
    # The way passes the first wet centre beyond the cape, at (10, 15).
    around = np.hypot(4, 7) + np.hypot(x - 10, y - 15)
    assert abs(found / around - 1).where(hidden & (x > 11)).max() < 0.04


@pytest.mark.parametrize("method", ["etkf", "stochastic", "eakf", "continuous"])
@pytest.mark.parametrize("stride", [1, 3])
def test_what_one_sea_observes_is_nothing_to_the_other(method, stride):
    prior, local = basin(), xda.Localization(12, stride=stride, through_land=False)
    results = [
        prior.enkf.analyze(
            xr.concat([buoys(9.4, 8.0, west), buoys(11.2, 9.0)], "obs"),
            localization=local,
            method=method,
            rng=0,
        )["temp"]
        for west in (11.0, 8.0)
    ]
    assert_allclose(*(one.sel(x=slice(11, None)) for one in results), atol=1e-12)
    assert (abs(results[0] - results[1]).sel(x=9, y=8) > 0.5).all()


def test_land_may_be_masked_on_a_staggered_grid_on_dask():
    prior = basin()
    faces = prior["temp"].rolling(x=2).mean().isel(x=slice(1, None)).rename(x="xq")
    prior["u"] = faces.assign_coords(xq=faces.xq - 0.5)
    mask = {name: prior[name].isel(member=0, drop=True).notnull() for name in prior}
    expected = prior.enkf.analyze(buoys(9.0, 8.0), localization=BY_SEA)
    assert_array_equal(expected["u"].sel(xq=slice(10, None)), prior["u"].sel(xq=slice(10, None)))
    assert (expected["u"] != prior["u"]).sel(xq=8.5, y=8).any()
    for lazy, given in ((prior, None), (prior.fillna(0), mask)):
        found = lazy.chunk(x=8).enkf.analyze(buoys(9.0, 8.0), localization=BY_SEA, mask=given)
        xr.testing.assert_allclose(found.fillna(0).compute(), expected.fillna(0))


def test_cells_that_touch_only_at_corners_are_apart():
    prior = basin(gap=20)
    prior = prior.where(prior.x != prior.y)
    moved = prior.enkf.analyze(buoys(9.0, 8.0), localization=BY_SEA)["temp"] - prior["temp"]
    assert abs(moved).where(prior.x < prior.y).max() == 0 < abs(moved).max()


def test_a_mesh_that_leaves_out_its_land():
    cells = basin(gap=20).stack(cell=["y", "x"]).reset_index("cell")
    prior = cells.isel(cell=cells.x != 10)
    moved = prior.enkf.analyze(buoys(7.0, 8.0), localization=BY_SEA)["temp"] - prior["temp"]
    assert abs(moved).where(prior.x > 10).max() == 0 < abs(moved).max()


@pytest.mark.parametrize("told_by", ["triangles", "bounds"])
def test_a_wall_between_neighbours_shows_in_the_topology_of_a_mesh(told_by):
    prior = basin(gap=20).stack(cell=["y", "x"]).reset_index("cell")
    if told_by == "triangles":
        first = np.arange(420).reshape(20, 21)[:-1, np.arange(21) % 10 != 0].ravel()
        first = np.append(first, np.arange(19) * 21)
        faces = np.concatenate([first[:, None] + np.array(k) for k in ([0, 1, 22], [0, 22, 21])])
        prior["faces"] = ("face", "three"), faces, {"cf_role": "face_node_connectivity"}
    else:
        for name, signs in (("x", [-1, 1, 1, -1]), ("y", [-1, -1, 1, 1])):
            edges = prior[name].variable + xr.Variable("four", signs) / 2
            prior[f"{name}_b"] = edges.where(edges != 10.5, 10.4 + 0.2 * (prior.x.variable > 10))
            prior[name].attrs["bounds"] = f"{name}_b"
    moved = prior.enkf.analyze(buoys(9.0, 3.0), localization=BY_SEA)["temp"] - prior["temp"]
    assert abs(moved).where(prior.x > 10).max() == 0 < abs(moved).where(prior.x == 2).max()


@pytest.mark.parametrize("curved", [False, True])
def test_open_water_keeps_the_great_circle_across_the_date_line(curved):
    lon, lat = np.arange(0, 360, 4.0), np.arange(30, 76, 3.0)
    prior = xr.DataArray(10 + SPREAD, dims="member", name="temp").expand_dims(lat=lat, lon=lon)
    prior = prior.where((prior.lon != 24) | (prior.lat != 36))
    if curved:
        prior = prior.rename(lat="j", lon="i")
        prior = prior.assign_coords(lon=prior.i + prior.j / 9, lat=prior.j + 0 * prior.i)
    obs = xda.observations("temp", 11.0, error_std=1.0, lon=1.0, lat=55.0)
    plain, by_sea = (
        prior.enkf.analyze(obs, localization=xda.Localization(2500, through_land=through))
        for through in (True, False)
    )
    assert_allclose(by_sea, plain, atol=1e-4)


def test_runs_tuning_and_impact_go_by_sea(tmp_path):
    prior, rng = basin(), np.random.default_rng(0)
    east = {"x": slice(11, None)}
    obs = buoys(rng.uniform(0, 9, 150), rng.uniform(0, 19, 150))
    auto = xda.Localization("auto", through_land=False)
    tuned = prior.enkf.analyze(obs, localization=auto, inflation="auto")
    assert_array_equal(tuned["temp"].sel(east), prior["temp"].sel(east))
    keywords = {"localization": BY_SEA, "store": tmp_path / "run.zarr"}
    prior.enkf.cycle(lambda state, start, stop: state, obs, **keywords)
    both = xr.concat([obs, obs.assign(time=obs.time + 1)], "obs")
    run = prior.enkf.cycle(lambda state, start, stop: state, both, resume=True, **keywords)
    assert_array_equal(run["analysis"]["temp"][-1].sel(east), prior["temp"].sel(east))
    pair = buoys([9.0, 11.0], [8.0, 8.0])
    assert_allclose(prior.da.degrees_of_freedom(pair, localization=BY_SEA), 0.5)


def test_the_sea_can_be_sent_to_a_worker():
    prior = basin(gap=5)
    sea = Sea(Geometry(prior)["temp"].grid, prior["temp"][0].notnull().values.ravel())
    point, found = np.array([[9.0, 14, 0]]), []
    for _ in range(2):
        found.append(np.full((1, 1), 2.0))
        target = sea.nodes_of(point + np.array([2, 0, 0]))[:, None]
        sea.lengthen(found[-1], np.zeros(1, int), target, point, np.full(1, 9.0))
        sea = pickle.loads(pickle.dumps(sea))
    assert_allclose(found, 2 * 2**0.5, rtol=0.01)


def test_the_flag(tmp_path):
    from xda.cli import main

    basin().to_netcdf(tmp_path / "prior.nc")
    (tmp_path / "obs.csv").write_text("x,y,temp\n9,8,11\n")
    words = [tmp_path / "prior.nc", "--obs", tmp_path / "obs.csv", "-o", tmp_path / "out.nc"]
    flags = "--field temp --value temp --error-std 1 --localization 12 --no-through-land"
    with pytest.raises(SystemExit, match="0"):
        main(["analyze", *map(str, words), *flags.split()])
    moved = xr.load_dataset(tmp_path / "out.nc")["temp"] - basin()["temp"]
    assert abs(moved).sel(x=slice(11, None)).max() == 0 < abs(moved).max()


def test_what_cannot_be_measured_by_sea_is_not_passed_over():
    with pytest.raises(ValueError, match="finite radius"):
        xda.Localization(None, vertical=5, through_land=False)
    with pytest.warns(xda.XdaWarning, match="found no land"):
        basin().fillna(0).enkf.analyze(buoys(5.0, 5.0), localization=BY_SEA)
    coupled = basin().assign(soil=basin(gap=20)["temp"].where(basin().x == 10))
    with pytest.raises(ValueError, match="tell the sea from the land"):
        coupled.enkf.analyze(buoys(5.0, 5.0), localization=BY_SEA)
