import datetime

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.cases import ensemble, ocean, ocean_observations, plane
from xda.observing.repeats import factorize


def test_a_table_has_only_data_variables_and_object_strings():
    obs = xda.observations("t", [1, 2], error_std=1, units="K", x=0, station=["a", "bb"])
    assert not obs.coords
    assert {name for name in obs if obs[name].dtype == object} == {"field", "units", "station"}
    assert obs["value"].dtype == obs["error_std"].dtype == float


def test_a_scalar_is_the_same_as_one_row():
    scalar = xda.observations("temp", 11, error_std=0.5, x=2, y=3)
    xr.testing.assert_identical(
        scalar, xda.observations(["temp"], [11], error_std=[0.5], x=[2], y=[3])
    )
    assert_array_equal(plane().enkf.analyze(scalar), plane().enkf.analyze(scalar.isel(obs=0)))


def test_joined_and_filtered_tables_keep_their_other_columns():
    obs = ocean_observations().assign(station=("obs", np.array(list("aaabc"), object)))
    seen = ocean().da.innovations(obs.where(obs["field"] == "ssh", drop=True))
    assert list(seen["station"]) == ["b", "c"]
    assert list(seen["status"]) == ["used", "used"]
    assert seen["predicted"].dims == ("member", "obs")


def test_masked_values_and_none_are_missing():
    obs = xda.observations("t", np.ma.masked_equal([1, -999], -999), error_std=1, x=[None, 2])
    assert_array_equal(obs[["value", "x"]].to_dataarray(), [[1, np.nan], [np.nan, 2]])


@pytest.mark.parametrize("time", ["2020-04-03T14:00+02:00", datetime.datetime(2020, 4, 3, 12)])
def test_times_become_datetime64_in_utc(time):
    assert xda.observations("t", 1, error_std=1, time=time)["time"] == np.datetime64(
        "2020-04-03T12"
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"error_std": [1, 0]}, "error_std must be above zero, but is 0 for observation 1"),
        ({"error_std": -1}, "error_std must be above zero"),
        ({"x": [1, 2, 3]}, "value has 2, x has 3"),
        ({"x": np.ones((2, 2))}, "one-dimensional"),
        ({"values": ["1.5", "warm"]}, "'value' must hold numbers"),
        ({"values": None}, "no values"),
        ({"time": "03/04/2020"}, "year first"),
    ],
)
def test_bad_columns(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xda.observations("t", **{"values": [1, 2], "error_std": 1} | keywords)


def test_a_gridded_product_gives_its_valid_cells_to_another_grid():
    prior = ocean()
    product = prior["temp"].isel(member=0, depth=1).rename(lon="nav_lon", lat="latitude").T
    obs = xda.observations(product, error_std=product["latitude"] / 100)
    assert obs.sizes["obs"] == 66
    assert_allclose(obs["error_std"], obs["latitude"] / 100)
    assert set(obs["units"].values) == {"degC"}
    assert_allclose(prior.da.innovations(obs)["predicted"][0], obs["value"])


def test_observe_samples_every_cell_at_every_time_with_the_stated_error():
    truth = ensemble(1, time=np.arange(50) * 0.05, x=np.arange(40))[0]
    obs = truth.da.observe(error_std=0.3, rng=1)
    errors = truth.da.innovations(obs)["innovation"]
    assert errors.size == 2000
    assert float(errors.std()) == pytest.approx(0.3, rel=0.05)
    assert abs(errors.mean()) < 0.02
    xr.testing.assert_identical(obs, truth.da.observe(error_std=0.3, rng=1))


def test_observe_picks_distinct_real_cells_of_the_chosen_variables():
    truth = ocean().isel(member=0)
    errors = {"temp": 1e-9, "ssh": 2e-9}
    obs = truth.da.observe(
        error_std=errors, variables=errors, count=100, mask=truth["lon"] < 5, rng=0
    )
    assert len(obs.to_dataframe().drop_duplicates(["field", "lon", "lat", "depth"])) == 100
    assert obs["lon"].max() < 5
    assert_array_equal(obs["error_std"], [errors[field] for field in obs["field"].values])
    assert_allclose(truth.da.innovations(obs)["innovation"], 0, atol=1e-7)


def test_observe_at_a_table_or_at_positions():
    truth, table = ocean().isel(member=0), ocean_observations()
    expected = truth.da.innovations(table)["predicted"]
    assert_allclose(truth.da.observe(table, error_std=1e-9)["value"], expected, atol=1e-7)
    assert_array_equal(truth.da.observe(table)["error_std"], table["error_std"])
    obs = truth["ssh"].da.observe(error_std=1e-9, lon=[-3.1, 99], lat=57.5)
    assert_allclose(obs["value"], [expected[3], np.nan], atol=1e-7)
    with pytest.raises(ValueError, match="Pick a member"):
        ocean().da.observe(error_std=1)


def test_a_long_column_is_grouped_by_its_texts_and_not_by_their_objects():
    # Equal texts that are different objects, in a view that runs backwards.
    cells = np.array(["".join(("s", "st")), "ssh", np.nan, "".join(("ss", "t")), None], object)
    column = np.tile(cells, 1000)[::-1]
    which, distinct = factorize(column)
    assert distinct.tolist() == ["sst", "ssh"]
    assert which.tolist() == [-1, 0, -1, 1, 0] * 1000


def test_a_dataset_is_refused_by_the_names_of_its_variables():
    with pytest.raises(TypeError, match=r"^[^\n]*variables 'sst'\. Give one of them[^\n]*$"):
        xda.observations(xr.Dataset({"sst": ("x", [1.0])}), error_std=1.0)
