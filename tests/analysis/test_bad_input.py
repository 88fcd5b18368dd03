import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xda
from tests.cases import METHODS, ensemble, ocean, ocean_observations, plane, scattered

OCEAN, OBS = ocean(), ocean_observations()
BAD_INPUT = (ValueError, TypeError)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "etfk"}, "Did you mean 'etkf'"),
        ({"method": xda.ETKF}, "not its class"),
        ({"localization": -1}, "above zero"),
        ({"localization": 0}, "localization=None"),
        ({"localization": np.nan}, "above zero"),
        ({"localization": True}, "not understood"),
        ({"localization": {"temp": 300}}, "none for the observed field 'ssh'"),
        ({"localization": xda.Localization(300, time=2)}, "no time coordinate"),
        ({"inflation": 0}, "above zero"),
        ({"inflation": "rtps"}, "xda.RTPS"),
        ({"inflation": xda.AdditiveInflation({"tmp": 1})}, "Did you mean 'temp'"),
        ({"variables": ["Salt"]}, "Did you mean 'salt'"),
        ({"variables": "steps"}, "'steps' cannot be updated"),
        ({"variables": []}, "nothing to update"),
        ({"bounds": {"sal": (0, None)}}, "Did you mean 'salt'"),
        ({"bounds": {"salt": (40, 0)}}, "above the upper"),
        ({"bounds": {"salt": 0}}, r"\(lower, upper\)"),
        ({"bounds": (0, 1)}, "which variable"),
        ({"mask": np.ones((7, 10), bool)}, "no dimension names"),
        ({"mask": OCEAN["area"][1:]}, "lacks 1 of the 7 labels along 'lat'"),
        ({"mask": OCEAN["area"].rename(lon="i")}, "dimensions 'i'"),
        ({"outliers": -3}, "above zero"),
        ({"operator": np.eye(3)}, "Give a function"),
        ({"rng": "seed"}, "not a seed"),
        ({"error_covariance": np.eye(4)}, "5 × 5"),
        ({"error_covariance": np.ones((5, 5))}, "positive definite"),
        ({"error_covariance": np.eye(5) + np.eye(5, k=1)}, "symmetric"),
        ({"error_covariance": np.eye(5), "localization": 300}, "only in a global"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(BAD_INPUT, match=message):
        OCEAN.enkf.analyze(OBS, **keywords)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xda.Localization(3, "gauss"), "Did you mean 'gaussian'"),
        (lambda: xda.Localization(3, stride=0), "whole number"),
        (lambda: xda.Localization(3, vertical=-1), "vertical radius"),
        (lambda: xda.Localization(3, time="soon"), "not a length of time"),
        (lambda: xda.Localization("300km"), "Give a number"),
        (lambda: xda.RTPP(1.5), "from 0 to 1"),
        (lambda: xda.RTPS(-0.1), "from 0 to 2"),
        (lambda: xda.PosteriorInflation(np.inf), "finite"),
    ],
)
def test_bad_settings_are_refused_when_they_are_made(make, message):
    with pytest.raises(BAD_INPUT, match=message):
        make()


@pytest.mark.parametrize(
    ("prior", "obs", "message"),
    [
        (OCEAN.rename(member="run"), OBS, "no ensemble dimension among .*'run'"),
        (OCEAN.isel(member=[0]), OBS, "at least 2 members"),
        (OCEAN.drop_vars("ssh"), OBS, "'ssh', but the state's variables are 'temp', 'salt'"),
        (OCEAN, OBS.drop_vars("lat"), "no latitude position.*'value', 'error_std', 'field', 'lon'"),
        (OCEAN, OBS.drop_vars("depth"), "no vertical position.*Add the column depth="),
        (
            OCEAN,
            OBS.assign(depth=OBS["depth"].where(OBS["depth"] > 5)),
            "1 of the 3 .* no vertical",
        ),
        (OCEAN, OBS.assign(lat=OBS["lat"] + 90), "not swapped"),
        (OCEAN, OBS.assign(lon=-999), "use NaN"),
        (OCEAN, OBS.drop_vars("error_std"), "lack the columns 'error_std'"),
        (OCEAN, OBS.assign(error_std=0), "error_std must be above zero"),
        (OCEAN, OBS.assign(error_std=1e-200), "overflow"),
        (OCEAN, OBS["value"], "not a table"),
        (OCEAN.expand_dims(time=[0, 1]), OBS, "no time.*Add the column time="),
        (OCEAN.assign(salt=OCEAN["salt"].assign_attrs(_FillValue=1e20)), OBS, "not decoded"),
        (OCEAN.assign_coords(lat=np.zeros(7)), OBS, "'lat' is degenerate"),
    ],
)
def test_bad_states_and_tables(prior, obs, message):
    with pytest.raises(BAD_INPUT, match=message):
        prior.enkf.analyze(obs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop_vars(["x", "y"]), "no coordinates for 'y', 'x'"),
        (lambda p: p.drop_vars("y"), "no coordinates for 'y'"),
        (lambda p: p.isel(y=0, drop=True).rename(x="site"), "needs positions"),
        (lambda p: xr.merge([p, ensemble(name="u", lat=[0, 1], lon=[0, 1])]), "distance alike"),
        (lambda p: xr.merge([p, ensemble(name="u", y=p["y"].values, x_u=[0, 0])]), "degenerate"),
    ],
)
def test_a_radius_needs_coordinates_to_measure_it_on(change, message):
    obs = xda.observations("temp", 10, error_std=1, x=1, y=1, site=1)
    with pytest.raises(ValueError, match=message):
        change(plane()).enkf.analyze(obs, localization=3)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("cell", [(0, 0), (8, 10)], ids=["observed", "out of reach"])
def test_a_broken_member_is_named(cell, value):
    prior = plane().assign_coords(member=np.arange(101, 109))
    prior[([2, 5], *cell)] = value
    obs = xda.observations("temp", 10, error_std=1, x=0.5, y=0.5)
    with pytest.raises(ValueError, match=r"'temp'.* in members 103, 106\."):
        prior.enkf.analyze(obs, localization=2)


def test_sampled_errors_refuse_to_collapse_the_ensemble():
    with pytest.raises(ValueError, match="singular"):
        plane().enkf.analyze(scattered(plane()), method=xda.StochasticEnKF(sampled_errors=True))


@pytest.mark.parametrize("column", ["value", "error_std", "x"])
@pytest.mark.parametrize("method", METHODS)
def test_a_nan_observation_is_left_out_with_one_warning(method, column):
    prior, obs = plane(), scattered(plane(), 3)
    obs[column][1] = np.nan
    keywords = {"method": method, "localization": 5, "rng": 0}
    with pytest.warns(xda.XdaWarning, match="1 of 3 observations were left out: 1 missing") as seen:
        posterior = prior.enkf.analyze(obs, **keywords)
    assert [warning.filename for warning in seen] == [__file__]
    assert_array_equal(posterior, prior.enkf.analyze(obs.isel(obs=[0, 2]), **keywords))


@pytest.mark.parametrize("radius", [None, 500])
@pytest.mark.parametrize(
    "obs",
    [OBS.assign(value=OBS["value"] * np.nan), OBS.isel(obs=[]), OBS.assign(lon=100)],
    ids=["all NaN", "none", "all outside"],
)
def test_with_no_usable_observation_the_prior_comes_back(obs, radius):
    with pytest.warns(xda.XdaWarning, match="prior comes back"):
        posterior = OCEAN.enkf.analyze(obs, localization=radius, inflation=1.5)
    xr.testing.assert_equal(posterior, OCEAN)


@pytest.mark.parametrize("radius", [None, 2])
@pytest.mark.parametrize("method", METHODS)
def test_two_members_with_values_across_ten_orders_stay_finite(method, radius):
    values = np.array([[0.5, 1e3, 1e10], [0.7, 3e3, 2e10]], np.float32)
    prior = xr.DataArray(values, {"x": [0, 1, 2]}, ("member", "x"), "q")
    obs = xda.observations("q", [0.5, 1e3, 1e10], error_std=1, x=[0, 1, 2])
    posterior = prior.enkf.analyze(obs, method=method, localization=radius)
    assert np.isfinite(posterior).all()
    assert float(posterior[:, 2].mean()) == pytest.approx(1e10, rel=1e-6)


def test_outliers_are_judged_against_the_inflated_spread_and_the_error():
    prior = xr.DataArray([[-3.0], [0], [3]], {"x": [0]}, ("member", "x"), "q")
    obs = xda.observations("q", [9.9, -10.1], error_std=4, x=0)
    assert list(prior.da.innovations(obs, outliers=2)["status"]) == ["used", "outlier"]
    assert list(prior.da.innovations(obs, outliers=2, inflation=1.1)["status"]) == ["used"] * 2
    with pytest.warns(xda.XdaWarning, match="1 outlier"):
        assert_array_equal(prior.enkf.analyze(obs, outliers=2), prior.enkf.analyze(obs.isel(obs=0)))


def test_observations_where_there_is_no_spread_point_to_the_mask():
    prior = plane().where(plane()["x"] > 2, 3.5)
    with pytest.warns(xda.XdaWarning, match="1 observations lie where .* no spread.*mask="):
        prior.enkf.analyze(xda.observations("temp", 10, error_std=1, x=[1.5, 7], y=3))


def test_swapped_coordinates_and_a_smoother_as_method_are_recognised():
    swapped = xda.observations("ssh", 0.0, error_std=1, lon=[52, 55, 58], lat=[1, 2, 3])
    with pytest.warns(xda.XdaWarning) as caught:
        ocean().enkf.analyze(swapped)
    assert "longitude and latitude swapped" in str(caught[0].message)
    with pytest.raises(ValueError, match="smoother='enks'"):
        ocean().enkf.analyze(swapped, method="enks")
