import numpy as np
import pytest
import xarray as xr

import xda
from tests.runs import twin

RNG = np.random.default_rng(1)
LON, LAT = np.arange(170.0, 190), np.arange(6.0)
BLANK = xr.DataArray(np.zeros((6, 20)), {"lat": LAT, "lon": LON}, name="t")
DRAWS = BLANK.da.perturb(61, 1.0, length_scale=500, rng=0)
PRIOR, TRUTH = DRAWS[:60], DRAWS[60].drop_vars("member", errors="ignore")
STATIONS = {"lon": RNG.uniform(170, 189, 30), "lat": RNG.uniform(0, 5, 30)}
OBS = TRUTH.da.observe(error_std=0.3, rng=2, **{k: np.tile(v, 2) for k, v in STATIONS.items()})
OBS = OBS.assign(platform=("obs", np.array(list("ABCDEF"), object)[np.arange(60) % 6]))


@pytest.mark.parametrize("by", ["station", "platform", "region"])
def test_each_row_is_scored_by_an_analysis_that_never_saw_its_group(by):
    found = PRIOR.enkf.validate(OBS, by=by, folds=3, localization=2000)
    fold = found.posterior["fold"].values
    assert list(np.bincount(fold)) == [20] * 3
    np.testing.assert_array_equal(fold[:30], fold[30:])
    for number in range(3):
        posterior = PRIOR.enkf.analyze(OBS.isel(obs=fold != number), localization=2000)
        expected = posterior.da.innovations(OBS)["innovation"][fold == number]
        np.testing.assert_allclose(found.posterior["innovation"][fold == number], expected)
    np.testing.assert_allclose(found.prior["innovation"], PRIOR.da.innovations(OBS)["innovation"])
    if by == "region":
        assert np.count_nonzero(np.diff(fold[np.argsort(OBS["lon"].values)])) == 2


def test_the_scores_are_those_of_the_accessor_and_show_honest_skill():
    found = PRIOR.enkf.validate(OBS)
    prior, posterior = (found.scores().loc["t", name] for name in ("prior", "posterior"))
    assert prior["rmse"] == pytest.approx(PRIOR.da.rmse(OBS))
    assert prior["crps"] == pytest.approx(PRIOR.da.crps(OBS))
    assert prior["bias"] == pytest.approx(PRIOR.da.bias(OBS))
    assert posterior["χ²"] == pytest.approx(found.posterior.da.chi_squared())
    assert posterior["rmse"] < 0.7 * prior["rmse"]
    assert 0.75 <= posterior["within 90%"] <= 1
    assert found.consistency().loc["t", "estimated_error_std"] == pytest.approx(0.3, abs=0.06)
    assert list(found.scores("platform")["withheld"]) == [10] * 12
    assert "posterior" in repr(found)


def test_a_name_is_text_in_the_page():
    odd = OBS.assign(field=OBS["field"].copy(data=["<b>"] * 60))
    assert "&lt;b&gt;" in PRIOR.rename("<b>").enkf.validate(odd)._repr_html_()


@pytest.mark.parametrize(
    ("withhold", "rows"),
    [
        (OBS["lat"] > 3, OBS["lat"] > 3),
        ({"platform": ["a", "C"]}, OBS["platform"].isin(["A", "C"])),
        ({"lon": slice(178, -175)}, (OBS["lon"] >= 178) & (OBS["lon"] <= 185)),
        ({"lat": slice(None, 2), "platform": "B"}, (OBS["lat"] <= 2) & (OBS["platform"] == "B")),
    ],
)
def test_rows_can_be_named(withhold, rows):
    found = PRIOR.enkf.validate(OBS, withhold=withhold, error_covariance=0.09 * np.eye(60))
    expected = PRIOR.enkf.analyze(OBS.isel(obs=~rows)).da.rmse(OBS.isel(obs=rows))
    assert found.scores().loc[("t", "posterior"), "rmse"] == pytest.approx(expected)


def test_dask_and_operators_give_the_same():
    def interpolate(ensemble, obs):
        return ensemble.interp(lon=obs["lon"], lat=obs["lat"])

    expected = PRIOR.enkf.validate(OBS, folds=2).scores()
    np.testing.assert_allclose(PRIOR.chunk(lon=8).enkf.validate(OBS, folds=2).scores(), expected)
    found = PRIOR.enkf.validate(OBS, folds=2, operator=interpolate)
    np.testing.assert_allclose(found.scores(), expected)


@pytest.mark.parametrize("keep", ["members", "moments"])
def test_with_a_model_each_fold_is_a_run(keep):
    model, _, obs, ensemble = twin()
    keywords = {"localization": 6, "inflation": 1.05, "keep": keep}
    found = ensemble.enkf.validate(obs, folds=2, model=model, **keywords)
    first = found.posterior["fold"].values == 0
    run = ensemble.enkf.cycle(model, obs.isel(obs=~first), **keywords)
    expected = run.da.rmse(obs.isel(obs=first))
    for table, group in ((found.prior, "forecast"), (found.posterior, "analysis")):
        assert table.isel(obs=first).da.rmse(obs.isel(obs=first))["state"] == pytest.approx(
            expected[group]["state"]
        )
    assert found.scores()["crps"].notna().all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": "platfrom"}, "Did you mean 'platform'"),
        ({"by": "field"}, "of 1 field"),
        ({"folds": 1}, "from 2 up"),
        ({"withhold": {"platform": "Z"}}, "picks 0 of the 60"),
        ({"withhold": [1, 2]}, "true or false for each row"),
        ({"withhold": OBS["lat"] > 3, "by": "region"}, "not both"),
        ({"radius": 3}, "localization"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PRIOR.enkf.validate(OBS, **keywords)


def test_rows_that_are_left_out_are_told_of_once_for_all_folds():
    obs = OBS.assign(lon=OBS["lon"].where(np.arange(60) > 6, 20.0))
    with pytest.warns(xda.XdaWarning) as caught:
        PRIOR.enkf.validate(obs, by="platform")
    assimilated, scored = (str(warning.message) for warning in caught)
    assert "28 of 240 rows to assimilate were left out: 28 outside" in assimilated
    assert "7 of 60 observations are left out of the score" in scored


def test_scoring_rows_that_may_be_biased_warns():
    bias = xda.ObservationBias(by="platform", anchors=["A", "B"])
    PRIOR.enkf.validate(OBS, withhold=OBS["platform"].isin("A") & (OBS["lat"] > 2), obs_bias=bias)
    with pytest.warns(xda.XdaWarning, match="40 of the 60 withheld observations may be biased"):
        PRIOR.enkf.validate(OBS, folds=2, obs_bias=bias)


@pytest.mark.parametrize("terrain", [None, False, xda.Terrain(lapse_rate=3.0)])
def test_withheld_stations_are_scored_with_the_terrain_of_the_analysis(terrain):
    grid = {"lat": np.arange(58.0, 63), "lon": np.arange(8.0)}
    values = 14 + np.random.default_rng(0).normal(size=(8, 5, 8))
    air = ("member", "lat", "lon"), values, {"standard_name": "air_temperature", "units": "degC"}
    ground = ("lat", "lon"), np.zeros((5, 8)), {"standard_name": "surface_altitude", "units": "m"}
    prior = xr.Dataset({"t2m": air, "orog": ground}, grid)
    places = {"lon": np.arange(1.0, 7), "lat": 60.0, "station_height": 400.0}
    obs = xda.observations("t2m", np.full(6, 14.0), error_std=2.0, **places)
    innovation = prior.da.innovations(obs, terrain=terrain)["innovation"].values
    scores = prior.enkf.validate(obs, terrain=terrain, folds=2).scores()
    assert scores["rmse"].values[0] == pytest.approx(np.sqrt(np.mean(innovation**2)))
