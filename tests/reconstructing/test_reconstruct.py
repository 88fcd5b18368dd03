"""A reconstruction against the loop that it replaces: one `analyze` for each time."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import cases, routes
from xda.reconstructing import product

YEARS = np.arange(1800, 1824)


@pytest.fixture(autouse=True)
def _long_chunks(monkeypatch):
    """So that even a short product has chunks whose times share a gain."""
    monkeypatch.setattr(product, "_FEWEST_CHUNKS", 2)


def prior_with_index(members=8):
    field = cases.plane(members).assign_attrs(units="K")
    return xr.Dataset({"temp": field, "index": field.mean(["x", "y"]), "depth_of_lake": 3.0})


def network(times=YEARS, sites=6, seed=0, absent=0.0):
    """The same sites at every time, of which the share `absent` is dropped at random."""
    rng = np.random.default_rng(seed)
    columns = {"x": rng.uniform(0, 10, sites), "y": rng.uniform(0, 8, sites)}
    columns |= {"site": np.arange(sites), "error_std": rng.uniform(0.3, 1, sites)}
    tiled = {name: np.tile(column, len(times)) for name, column in columns.items()}
    values = rng.normal(10, 1, sites * len(times))
    obs = xda.observations("temp", values, time=np.repeat(times, sites), **tiled)
    return obs.isel(obs=rng.permutation(len(values))[int(absent * len(values)) :])


def by_loop(prior, obs, **keywords):
    times = np.unique(obs["time"])
    own = (obs.isel(obs=obs["time"].values == time).drop_vars("time") for time in times)
    with warnings.catch_warnings(action="ignore"):
        analyses = [prior.enkf.analyze(one, **keywords) for one in own]
    return xr.concat(analyses, pd.Index(times, name="time"), data_vars="all")


def assert_moments(found, members, names=("temp",), atol=1e-9):
    for name in names:
        assert_allclose(found[name], members[name].mean("member"), atol=atol)
        assert_allclose(found[f"{name}_spread"], members[name].std("member", ddof=1), atol=atol)


KEYWORDS = {
    "global": {},
    "local": {"localization": 5},
    "inflated": {"localization": 3, "inflation": [1.3, xda.RTPS(0.5)]},
    "global inflated": {"inflation": [1.3, xda.PosteriorInflation(1.1)], "method": "denkf"},
    "stride": {"localization": xda.Localization(9, stride=2)},
    "serial": {"method": "eakf"},
    "local serial": {"method": "eakf", "localization": 5},
    "finite size": {"method": "enkf-n"},
    "bounds": {"bounds": {"temp": (None, 11.5)}},
    "max increment": {"max_increment": {"temp": 0.2}},
    "probits": {"anamorphosis": ["temp"]},
    "moderated": {"outliers": xda.Moderated(1.0), "localization": 5},
    "correlated": {"error_covariance": xda.CorrelatedErrors(length=3)},
    "local correlated": {"error_covariance": xda.CorrelatedErrors(length=3), "localization": 6},
    "bias": {"obs_bias": xda.ObservationBias(by="site", std=0.3), "localization": 6},
    "static": {"static": xda.Static(prior_with_index(5), weight=0.5), "localization": 6},
    "transform": {"transform": {"temp": "log"}, "localization": 5},
    "one variable": {"variables": "index"},
    "mask": {"mask": cases.plane().x < 10},
    "operator": {"operator": lambda state, obs: state["temp"].interp(x=obs.x, y=obs.y) ** 2 / 10},
}


@pytest.mark.parametrize("name", KEYWORDS)
def test_each_time_is_the_analysis_of_its_own_observations(name):
    prior, obs, keywords = prior_with_index(), network(absent=0.03), KEYWORDS[name]
    found, expected = prior.enkf.reconstruct(obs, **keywords), by_loop(prior, obs, **keywords)
    assert found["temp"].dims == ("time", "y", "x")
    assert_array_equal(found["time"], YEARS)
    assert_moments(found.compute(), expected, ["temp", "index"])
    members = prior.enkf.reconstruct(obs, keep="members", **keywords)
    assert_allclose(members["temp"], expected["temp"], atol=1e-9)


@given(st.integers(2, 9), st.integers(1, 12), st.floats(0, 0.5), st.sampled_from([None, 4.0]))
def test_any_network_gives_what_the_loop_gives(members, sites, absent, radius):
    prior, obs = cases.plane(members), network(YEARS[:14], sites, members, absent)
    found = prior.enkf.reconstruct(obs, localization=radius)
    assert_moments(found.compute(), by_loop(prior.to_dataset(), obs, localization=radius))


def test_predictions_from_elsewhere_go_with_their_observations():
    prior, obs = cases.plane(), network()
    predicted = prior.interp(x=obs["x"], y=obs["y"]).drop_vars(["x", "y"])
    found = prior.enkf.reconstruct(obs.assign(field="flow"), predicted=predicted, localization=5)
    xr.testing.assert_allclose(found, prior.enkf.reconstruct(obs, localization=5))


def test_land_levels_and_single_precision_are_kept():
    prior, one = cases.ocean(), cases.ocean_observations()
    prior["temp"] = prior["temp"].astype(np.float32)
    obs = xr.concat(
        [one.assign(value=one["value"] + t / 9, time=t) for t in range(9)], "obs", "all"
    )
    keywords = {"localization": xda.Localization(600, vertical=100)}
    found = prior.enkf.reconstruct(obs, **keywords).compute()
    assert found["temp"].dtype == found["temp_spread"].dtype == np.float32
    assert_moments(found, by_loop(prior, obs, **keywords), atol=2e-5)


def test_one_state_takes_a_static_ensemble():
    static, obs = cases.plane(), network()
    state = static.isel(member=0, drop=True)
    found = state.enkf.reconstruct(obs, static=static, localization=5)
    assert list(found) == ["temp"]
    assert_allclose(
        found["temp"], by_loop(state.to_dataset(), obs, static=static, localization=5)["temp"]
    )


class Counted(xda.ETKF):
    calls = []  # noqa: RUF012

    def weights(self, anomalies, innovation, rng):
        self.calls.append(len(innovation))
        return super().weights(anomalies, innovation, rng)


def test_nothing_is_analysed_until_asked_and_then_only_one_chunk(monkeypatch):
    monkeypatch.setattr(product, "_FEWEST_CHUNKS", 8)
    Counted.calls.clear()
    found = cases.plane().enkf.reconstruct(network(), method=Counted())
    assert (Counted.calls, found.chunksizes["time"]) == ([], (3,) * 8)
    found.sel(time=1810).compute()
    assert Counted.calls == [6] * 3


def test_a_steady_network_is_solved_a_few_times_and_not_once_a_time(monkeypatch):
    solves, svd = [], np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda *a, **k: solves.append(1) or svd(*a, **k))
    cases.plane(50).enkf.reconstruct(network(np.arange(100))).compute()
    assert len(solves) == 4


@pytest.mark.parametrize("way", ["whole", "chunks"])
def test_a_prior_on_dask_is_not_read_by_the_call_and_gives_the_same(way, monkeypatch):
    routes.take(way, monkeypatch)
    prior, obs = prior_with_index(), network(YEARS[:3])
    keywords = {"localization": 5, "method": "stochastic", "rng": 1, "draws": 2}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("The prior was read.")):
        lazy = prior.chunk(member=3, x=6).enkf.reconstruct(obs, **keywords)
    xr.testing.assert_allclose(lazy, prior.enkf.reconstruct(obs, **keywords), atol=1e-9)


def test_random_draws_do_not_depend_on_the_chunks(monkeypatch):
    keywords = {"method": "stochastic", "rng": 3, "keep": "members"}
    first = cases.plane().enkf.reconstruct(network(), **keywords).compute()
    monkeypatch.setattr(product, "_FEWEST_CHUNKS", 7)
    xr.testing.assert_allclose(cases.plane().enkf.reconstruct(network(), **keywords), first)


def test_the_product_goes_to_zarr_and_netcdf_and_keeps_the_priors_labels(tmp_path):
    dates = pd.date_range("2001-01-10", periods=30, freq="10D")
    found = prior_with_index().enkf.reconstruct(network(dates), freq="MS")
    found.to_zarr(tmp_path / "product.zarr")
    found.to_netcdf(tmp_path / "product.nc")
    for again in (
        xr.open_zarr(tmp_path / "product.zarr"),
        xr.load_dataset(tmp_path / "product.nc"),
    ):
        xr.testing.assert_allclose(again.compute(), found.compute())
    assert found["temp_spread"].attrs["units"] == "K"
    assert found["depth_of_lake"].dims == ()
    assert "enkf.reconstruct(freq=MS" in found.attrs["history"]


def test_each_draw_is_the_reconstruction_of_some_whole_sites():
    prior, obs = cases.plane(), network(sites=4)
    found = prior.enkf.reconstruct(obs, draws=6, fraction=0.75, rng=0)["temp"].compute()
    without = [prior.enkf.reconstruct(obs.isel(obs=obs["site"] != s))["temp"] for s in range(4)]
    left_out = [[s for s in range(4) if np.allclose(one, without[s])] for one in found]
    assert found.dims == ("draw", "time", "y", "x")
    assert {len(sites) for sites in left_out} == {1}
    assert len({sites[0] for sites in left_out}) > 1


def test_observations_that_are_left_out_are_counted_once_for_all_times():
    obs = network()
    obs["x"] = obs["x"].where(obs["site"] != 0, 99.0)
    obs["value"] = obs["value"].where((obs["site"] != 1) | (obs["time"] > 1801))
    with pytest.warns(xda.LeftOutWarning) as caught:
        cases.plane().enkf.reconstruct(obs).compute()
    assert [str(one.message) for one in caught] == [
        "26 of 144 observations were left out: 2 missing, 24 outside."
    ]


def test_an_outlier_is_left_out_of_its_own_time_and_told_of():
    prior, obs = cases.plane(), network()
    obs["value"] = obs["value"].where((obs["site"] != 2) | (obs["time"] != 1805), 40.0)
    with pytest.warns(xda.LeftOutWarning, match="1 observations from 1800 to 1811 .* outliers"):
        found = prior.enkf.reconstruct(obs, outliers=8).compute()
    assert_moments(found, by_loop(prior.to_dataset(), obs, outliers=8))


def test_wrong_units_are_doubted_at_the_call():
    with pytest.warns(xda.XdaWarning, match="kelvin against Celsius"):
        cases.plane().enkf.reconstruct(network().assign(value=lambda obs: obs["value"] + 273.15))


def test_a_matrix_of_errors_is_cut_into_times_and_may_not_link_them():
    prior, obs = cases.plane(), network(YEARS[:5], sites=3).sortby(["time", "site"])
    block = 0.3 * np.eye(3) + 0.2
    found = prior.enkf.reconstruct(obs, error_covariance=np.kron(np.eye(5), block))
    assert_moments(found, by_loop(prior.to_dataset(), obs, error_covariance=block))
    with pytest.raises(ValueError, match="links observations of different times"):
        prior.enkf.reconstruct(obs, error_covariance=np.kron(np.eye(5) + 0.1, block))


def test_a_radius_in_time_is_measured_from_the_middle_of_each_period():
    prior, obs = cases.plane(), network(np.arange(20.0), sites=2)
    local = xda.Localization(50, time=4.0)
    found = prior.enkf.reconstruct(obs, freq=10, localization=local)
    own = obs.isel(obs=obs["time"] >= 10)
    expected = prior.assign_coords(time=15.0).enkf.analyze(own, localization=local)
    assert_allclose(found["temp"].sel(time=10), expected.mean("member"))


def smooth_fields(count, rng, length=4.0, size=60):
    x = np.arange(float(size))
    root = np.linalg.cholesky(np.exp(-0.5 * ((x - x[:, None]) / length) ** 2) + 1e-6 * np.eye(size))
    return rng.normal(size=(count, size)) @ root.T, x


def sparse_case(scale=1.0, times=120):
    """Six sites a time are too few for one analysis to tell a radius or an inflation."""
    rng = np.random.default_rng(0)
    (members, x), (truth, _) = smooth_fields(16, rng), smooth_fields(times, rng)
    where, when = np.array([rng.choice(60, 6, False) for _ in truth]), np.arange(times)[:, None]
    values = scale * truth[when, where] + rng.normal(0, 0.3, where.shape)
    obs = xda.observations(
        "t", values.ravel(), error_std=0.3, x=x[where].ravel(), time=when.repeat(6)
    )
    return xr.DataArray(members, {"x": x}, ("member", "x"), "t"), obs, scale * truth


def test_auto_pools_all_times_into_one_good_radius():
    prior, obs, truth = sparse_case()

    def error(**keywords):
        return np.sqrt(np.mean((prior.enkf.reconstruct(obs, **keywords)["t"].values - truth) ** 2))

    found = prior.enkf.reconstruct(obs, localization="auto")
    radius = float(found["localization_radius"])
    assert_allclose(found["t"], prior.enkf.reconstruct(obs, localization=radius)["t"], atol=1e-9)
    assert error(localization="auto") < 1.02 * min(error(localization=r) for r in (8, 16, 32, None))
    lazy = prior.chunk().enkf.reconstruct(obs, localization="auto")
    assert_allclose(lazy["localization_radius"], radius)


def test_auto_finds_the_inflation_of_all_times_in_any_order():
    prior, obs, _ = sparse_case(scale=2.0)
    found = prior.enkf.reconstruct(obs, inflation="auto")
    factor = float(found["inflation_factor"])
    expected = 2 / float(prior.var("member", ddof=1).mean()) ** 0.5
    assert factor == pytest.approx(expected, rel=0.1)
    assert_allclose(found["t"], prior.enkf.reconstruct(obs, inflation=factor)["t"], atol=1e-9)
    backwards = prior.enkf.reconstruct(obs.assign(time=-obs["time"]), inflation="auto")
    assert_allclose(backwards["inflation_factor"], factor)
    both = prior.enkf.reconstruct(obs, inflation="auto", localization="auto").compute()
    assert float(both["inflation_factor"].mean()) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda obs: obs.drop_vars("time"), {}, "needs the time of each observation"),
        (lambda obs: obs.assign(time=obs["time"].where(obs["site"] > 0)), {}, "value but no time"),
        (lambda obs: obs.assign(field="tmp"), {}, "Did you mean 'temp'"),
        (None, {"freq": "YS"}, "plain numbers"),
        (None, {"freq": 1e-9}, "the limit is"),
        (None, {"keep": "all"}, "keep='all' is not understood"),
        (None, {"fraction": 0.5}, "Give draws= too"),
        (None, {"draws": 2, "fraction": 75}, "above 0, up to 1"),
        (None, {"inflation": xda.ForecastInflation(1.1)}, "during forecasts"),
    ],
)
def test_bad_input_is_refused_by_the_call(change, keywords, message):
    with pytest.raises(ValueError, match=message):
        cases.plane().enkf.reconstruct(change(network()) if change else network(), **keywords)


def test_a_prior_with_members_and_times_is_refused():
    with pytest.raises(ValueError, match="both members and times"):
        cases.plane().expand_dims(time=[0, 1]).enkf.reconstruct(network())


@pytest.mark.parametrize("name", ["global", "inflated", "operator", "static", "transform"])
def test_validation_compares_each_time_with_its_own_withheld_sites(name):
    prior, obs, keywords = prior_with_index(), network(absent=0.03), KEYWORDS[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The withheld rows do not see the static")
        found = prior.enkf.validate(obs, withhold={"site": [1, 4]}, reconstruct=True, **keywords)
    withheld = obs["site"].isin([1, 4]).values
    posterior = by_loop(prior, obs.isel(obs=~withheld), **keywords)
    predict = keywords.get("operator", lambda state, o: state["temp"].interp(x=o.x, y=o.y))
    others = obs.isel(obs=withheld)
    expected = predict(posterior.sel(time=others["time"]), others).transpose("member", "obs")
    assert_allclose(found.posterior["predicted"], expected, atol=1e-9)
    assert_allclose(found.prior["predicted"], predict(prior, others).transpose("member", "obs"))
    assert found.assimilated.sizes["obs"] == (~withheld).sum()


def test_validation_pools_the_members_of_all_draws():
    prior, obs = cases.plane(), network()
    found = prior.enkf.validate(obs, by="site", folds=3, draws=2, fraction=1.0)
    single = prior.enkf.validate(obs, by="site", folds=3, reconstruct=True)
    assert found.posterior.sizes["member"] == 16
    assert_allclose(found.posterior["innovation"], single.posterior["innovation"])
    assert found.scores()["withheld"].tolist() == [144, 144]
