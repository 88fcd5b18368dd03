"""Gauges, catchments and reaches are matched by their ids, and never interpolated."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.cases import seen

OUTLETS = {"lon": [5.0, 6, 5.4, 6.3], "lat": [45.0, 45.1, 46, 46.2]}


def rivers(ids, dim="gauge", placed=False):
    state = xr.Dataset(
        {"q": (("member", dim), [[0.0, 100, 200, 300], [2, 102, 202, 302]])}, {dim: ids}
    )
    return state.assign_coords({k: (dim, v) for k, v in OUTLETS.items()}) if placed else state


def flows(state, **columns):
    return seen(state, "q", **columns)["predicted"].mean("member").values


@pytest.mark.parametrize("place", [{}, {"lon": 5.6, "lat": 45.5}])
@pytest.mark.parametrize(
    ("ids", "asked"),
    [
        (["a", "b", "c", "d"], "c"),
        ([11, 25, 70, 93], 70.0),
        ([11, 25, 70, 93], "0070"),
        (["011", "025", "070", "093"], 70),
        ([11.0, 25.0, 70.0, 93.0], 70),
    ],
)
def test_an_id_decides_whatever_the_position(ids, asked, place):
    assert_allclose(flows(rivers(ids, placed=True), gauge=asked, **place), 201)


@pytest.mark.parametrize("placed", [False, True])
def test_an_id_between_two_others_is_outside(tmp_path, placed):
    """xarray reads whole numbers that have a fill value as floats."""
    rivers([11, 25, 70, 93], "comid", placed).to_netcdf(
        tmp_path / "q.nc", encoding={"comid": {"_FillValue": -1}}
    )
    table = seen(xr.load_dataset(tmp_path / "q.nc"), "q", comid=[25, 30])
    assert table["status"].values.tolist() == ["used", "outside"]


def test_an_observation_without_an_id_goes_by_its_position():
    state = rivers(["a", "b", "c", "d"], placed=True)
    assert_allclose(flows(state, gauge=["d", ""], lon=[5.0, 6], lat=[45.0, 45.1]), [301, 101])


def test_ids_may_be_a_coordinate_beside_the_dimension():
    state = rivers([0, 1, 2, 3], "n", placed=True).assign_coords(site_id=("n", [8, 6, 4, 2]))
    assert_allclose(flows(state, site_id=6), 101)


def test_an_analysis_is_localized_about_the_place_that_the_id_names():
    state = rivers(["a", "b", "c", "d"], placed=True)
    obs = xda.observations("q", 204.0, error_std=np.sqrt(2), gauge="c")
    change = (state.enkf.analyze(obs, localization=90) - state)["q"].mean("member")
    assert_allclose(change[:3], [0, 0, 1.5], atol=1e-9)


def test_ids_under_another_heading_are_named():
    with pytest.warns(xda.XdaWarning, match="'station' holds ids of the state's 'gauge'"):
        flows(rivers(["a", "b", "c", "d"], placed=True), station="c", lon=5.6, lat=45.5)


@pytest.mark.parametrize("ids", [["2.1", "2.10", "2.2", "3"], ["03E1", "03E2", "300", "4"]])
def test_ids_in_a_file_are_not_read_as_numbers(read, ids):
    obs = read(f"gauge,q\n{ids[1]},100\n", value="q")
    assert_allclose(rivers(ids).da.innovations(obs)["predicted"].mean(), 101)


@pytest.mark.parametrize(
    ("name", "ids", "asked"), [("hruId", [9.0, 7, 5, 3], 5), ("icao", ["", "B", "C", ""], "C")]
)
def test_ids_of_any_type_and_with_blanks(name, ids, asked):
    state = rivers([0, 1, 2, 3], "n", placed=True).assign({name: ("n", ids)})
    state = state.set_coords(name) if name == "icao" else state
    assert_allclose(flows(state, lon=5.6, lat=45.5, **{name: asked}), 201)


def test_cubic_feet_per_second():
    state = rivers(["a", "b", "c", "d"])
    state["q"].attrs["units"] = "m3 s-1"
    obs = xda.observations("q", 1000.0, error_std=100, gauge="a", units="cfs")
    assert_allclose(state.da.innovations(obs)["value"], 1000 * 0.3048**3)
