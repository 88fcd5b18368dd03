import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ensemble, plane, scattered
from tests.oracles import haversine


def test_merging_observations_of_one_point_leaves_the_analysis_as_it_was():
    prior, rng = plane(), np.random.default_rng(0)
    x, y = rng.integers(0, 4, (2, 100))
    obs = xda.observations(
        "temp", rng.normal(10, 1, 100), error_std=rng.uniform(0.5, 3, 100), x=x, y=y
    )
    merged = prior.da.superob(obs)
    assert merged.sizes["obs"] == 16
    assert merged["count"].sum() == 100
    xr.testing.assert_allclose(*(prior.enkf.analyze(o, localization=4) for o in (obs, merged)))


def test_a_merged_observation_of_a_linear_field_is_still_exact():
    truth = xr.DataArray(
        np.add.outer(np.arange(9.0), 2 * np.arange(11.0)), plane().coords, ("y", "x"), "temp"
    )
    obs = scattered(truth, 900, error_std=np.linspace(0.5, 2, 900))
    merged = truth.da.superob(obs.assign(value=obs["y"] + 2 * obs["x"]))
    assert merged.sizes["obs"] <= truth.size
    np.testing.assert_allclose(truth.da.innovations(merged)["innovation"], 0, atol=1e-12)


def test_correlated_errors_gain_less():
    obs = xda.observations("temp", [9.0, 10, 11, 12], error_std=2.0, x=1, y=1)
    errors = [plane().da.superob(obs, correlation=c)["error_std"].item() for c in (0, 0.5, 1)]
    np.testing.assert_allclose(errors, np.sqrt([(4 + 12 * c) / 4 for c in (0, 0.5, 1)]))


def test_the_date_line_units_levels_and_times_are_respected():
    prior = ensemble(depth=[5.0, 50], lat=[0.0, 10], lon=np.arange(0.0, 360, 10)).assign_attrs(
        units="degC"
    )
    obs = xda.observations(
        "temp",
        [10, 285.15, 7, 20, np.nan],
        error_std=1,
        units=["degC", "K", "degC", "degC", "degC"],
        lon=[179, -179, 180, 180, 180],
        lat=0,
        depth=[5, 7, 45, 5, 5],
        time=["2020-01-01T01", "2020-01-01T03", "2020-01-01T01", "2020-01-02T00", "2020-01-02T00"],
    )
    assert prior.da.superob(obs).sizes["obs"] == 4
    merged = prior.da.superob(obs, window="6h")
    np.testing.assert_allclose(merged["value"], [11, 7, 20])
    assert (merged["lon"][0], merged["depth"][0]) == (180, 6)
    assert merged["time"][0] == np.datetime64("2020-01-01T02")
    assert prior.da.superob(obs.isel(obs=[4])).sizes["obs"] == 0


def test_thinning_keeps_the_best_and_leaves_none_too_close_or_uncovered():
    prior = ensemble(lat=np.arange(0.0, 21), lon=np.arange(0.0, 21))
    obs = scattered(prior, 600, error_std=np.linspace(2, 1, 600))
    kept = prior.da.thin(obs, 300)
    apart = haversine(
        kept["lon"].values[:, None],
        kept["lat"].values[:, None],
        obs["lon"].values,
        obs["lat"].values,
    )
    between = apart[:, np.isin(obs["lon"], kept["lon"])]
    assert between[~np.eye(len(between), dtype=bool)].min() >= 300 > apart.min(axis=0).max()
    assert kept["error_std"].min() == 1
    cells = obs[["lon", "lat"]].round().to_dataframe().assign(error=obs["error_std"])
    np.testing.assert_array_equal(
        np.sort(prior.da.thin(obs)["error_std"]),
        np.sort(cells.groupby(["lon", "lat"])["error"].min()),
    )


@pytest.mark.parametrize("keywords", [{"correlation": 2}, {"vertical": 0}, {"window": 0}])
def test_bad_settings_are_refused_by_name(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        plane().da.superob(scattered(plane(), time=1.0), **keywords)
