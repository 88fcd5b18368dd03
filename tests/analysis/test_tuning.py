import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.optimize import minimize

import xda
from tests.cases import distances, flat, interpolated, ocean, plane, scattered
from tests.oracles import gaspari_cohn, local_filter

AUTO = {"localization": "auto", "inflation": "auto"}


def smooth(members=10, count=150, spread=1.0, seed=0):
    """A prior, the truth and its observations, all with a length scale of 4."""
    grid = xr.DataArray(
        np.zeros((30, 40)), {"y": np.arange(30.0), "x": np.arange(40.0)}, name="temp"
    )
    fields = xda.random_fields(grid, members + 1, length_scale=4, rng=seed)
    obs = fields[0].da.observe(error_std=0.3, count=count, rng=seed)
    return (fields[1:] * spread).to_dataset(name="temp"), fields[0].to_dataset(name="temp"), obs


def test_the_scores_are_those_of_leaving_each_observation_out():
    prior, _, obs = smooth(count=60)
    scores = prior.enkf.analyze(obs, localization="auto")["localization_score"].dropna(
        "candidate_radius"
    )
    apart = np.hypot(*(np.subtract.outer(obs[d].values, obs[d].values) for d in "xy"))
    seen, values = interpolated(prior["temp"], obs), obs["value"].values
    assert len(scores) > 5
    for radius, score in scores.to_series().items():
        guess = local_filter(seen, seen, values, 0.3, gaspari_cohn(apart, radius) * (apart > 0))
        assert score == pytest.approx(np.mean((values - guess.mean(axis=0)) ** 2) / 0.09)


@pytest.mark.parametrize("members", [8, 60])
def test_the_radius_is_nearly_the_best_in_hindsight(members):
    ratios = []
    for prior, truth, obs in (smooth(members, seed=seed) for seed in range(3)):
        chosen, *fixed = (
            float(prior.enkf.analyze(obs, localization=radius).da.rmse(truth)["temp"])
            for radius in ("auto", 3, 4.5, 6, 9, 13, 18, 26, 40)
        )
        ratios.append(chosen / min(fixed))
    assert np.mean(ratios) < 1.05


@pytest.mark.parametrize("method", ["etkf", "eakf", "stochastic", "continuous", "enkf-n"])
def test_the_analysis_is_that_with_the_radius_that_it_reports(method):
    prior, _, obs = smooth()
    tuned = prior.enkf.analyze(obs, localization="auto", method=method, rng=0)
    radius = float(tuned["localization_radius"])
    fixed = prior.enkf.analyze(obs, localization=radius, method=method, rng=0)
    np.testing.assert_allclose(tuned["temp"], fixed["temp"], atol=1e-12)
    assert "localization_radius" not in tuned.enkf.analyze(obs, localization=3).coords


def test_observations_that_share_a_place_do_not_vouch_for_each_other():
    prior, _, obs = smooth()
    once = prior.enkf.analyze(obs, localization="auto")
    copies = xr.concat([obs.assign(error_std=obs["error_std"] * 2)] * 4, "obs")
    repeated = prior.enkf.analyze(copies, localization="auto")
    both = xr.align(once["localization_score"], 4 * repeated["localization_score"])
    np.testing.assert_allclose(*(score[:7] for score in both))


@pytest.mark.parametrize("count", [1, 5])
def test_too_few_observations_are_owned_up_to(count):
    prior, _, obs = smooth(count=count)
    with pytest.warns(xda.XdaWarning, match="too few observations to tell the radius"):
        posterior = prior.enkf.analyze(obs, **AUTO)
    assert np.isfinite(posterior["temp"]).all()


def test_the_inflation_makes_up_for_the_spread_where_it_is_lacking():
    grid = xr.zeros_like(smooth()[1])
    obs = xda.random_fields(grid, rng=0).da.observe(error_std=0.3, rng=1)
    prior = xda.random_fields(grid, 40, rng=2) * xr.where(grid["x"] < 20, 0.6, 1.0)
    factor = prior.enkf.analyze(obs, localization=12, inflation="auto")["inflation_factor"]
    assert factor.dims == ("y", "x")
    west, east = (float(factor.isel(x=part).mean()) for part in (slice(12), slice(28, None)))
    assert 1 <= east < 1.25 < 1.45 < west < 1 / 0.6


@pytest.mark.parametrize("localization", [None, 8])
def test_the_analysis_is_that_of_the_prior_inflated_as_reported(localization):
    prior, _, obs = smooth(30, spread=0.5)
    prior["drag"] = prior["temp"].mean(["y", "x"]) if localization is None else 1.0
    tuned = prior.enkf.analyze(obs, localization=localization, inflation="auto")
    factor, mean = tuned["inflation_factor"].reset_coords(drop=True), prior[["temp"]].mean("member")
    assert float(factor.mean()) == pytest.approx(2, abs=0.35)
    by_hand = ((prior[["temp"]] - mean) * factor + mean).enkf.analyze(
        obs, localization=localization
    )
    np.testing.assert_allclose(tuned["temp"], by_hand["temp"], atol=1e-10)


def test_on_dask_it_is_lazy_and_the_same(tmp_path):
    state = ocean(12)
    obs = state.isel(member=0)[["temp", "ssh"]].da.observe(error_std=0.5, rng=0)
    keywords = {"localization": xda.Localization("auto", vertical=150), "inflation": "auto"}
    state = state.isel(member=slice(1, None))
    lazy = state.chunk(member=3, lon=4).enkf.analyze(obs, **keywords)
    assert lazy["localization_radius"].chunks is not None
    lazy.to_zarr(tmp_path / "posterior")
    expected = state.enkf.analyze(obs, **keywords)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "posterior", engine="zarr"), expected)
    assert (expected["temp"].isnull() == state["temp"].isnull()).all()
    for posterior in (lazy, expected["temp"].enkf.analyze(obs.isel(obs=slice(150)), **AUTO)):
        assert len(posterior.da.plot.radius_scores(ax=Figure().subplots()).lines[0].get_xdata()) > 4
        assert posterior.da.plot.inflation(ax=Figure().subplots()).collections


def test_a_large_grid_keeps_its_inflation_at_fewer_nodes(monkeypatch):
    prior, _, obs = smooth(20, 400, spread=0.6)
    full = prior.enkf.analyze(obs, localization=10, inflation="auto")
    monkeypatch.setattr("xda.analysis.tuning.tuner._MOST_NODES", 300)
    sparse = prior.enkf.analyze(obs, localization=10, inflation="auto")
    assert 0 < float(abs(sparse["inflation_factor"] - full["inflation_factor"]).mean()) < 0.02


def finite_size(members, seen, values, std):
    """The primal cost's minimum, and the ETKF with the inflation that it implies."""
    n, y = len(members), (seen - seen.mean(axis=0)) / std
    d, x = (values - seen.mean(axis=0)) / std, members - members.mean(axis=0)
    unseen = np.trace(np.linalg.inv(np.eye(n) + y @ y.T / (n - 1))) / n
    shift = ((n + 1) * (n - 1) / n**2) ** (unseen / 2)
    offset, count = (1 + 1 / n) / shift, n * shift
    w = minimize(
        lambda w: np.sum((d - w @ y) ** 2) + count * np.log(offset + w @ w), np.zeros(n), tol=1e-12
    ).x
    values, vectors = np.linalg.eigh((y @ y.T + count / (offset + w @ w) * np.eye(n)) / (n - 1))
    return members.mean(axis=0) + w @ x + vectors / np.sqrt(values) @ vectors.T @ x


@pytest.mark.parametrize("radius", [None, 4])
@pytest.mark.parametrize("offset", [0, 3])
def test_the_finite_size_filter_minimises_its_primal_cost(radius, offset):
    prior = plane(ny=3, nx=4)
    obs = scattered(prior, 6)
    obs["value"] += offset
    found = flat(prior.enkf.analyze(obs, method="enkf-n", localization=radius))
    for cell, weight in enumerate(gaspari_cohn(distances(prior, obs), radius or 1e9)):
        std = 0.7 / np.sqrt(weight + 1e-300)
        expected = finite_size(flat(prior), interpolated(prior, obs), obs["value"].values, std)
        np.testing.assert_allclose(found[:, cell], expected[:, cell], atol=1e-5)


def test_what_cannot_be_tuned_is_refused():
    prior, _, obs = smooth()
    with pytest.raises(TypeError, match="'auto'"):
        prior.enkf.analyze(obs, localization="automatic")
    with pytest.raises(TypeError, match="radius of 'temp'"):
        prior.enkf.analyze(obs, localization={"temp": "auto"})
    with pytest.raises(ValueError, match="inflation='auto'"):
        prior.enkf.analyze(obs).da.plot.inflation()


def test_a_coarse_variable_does_not_sway_the_radius_which_can_be_given_back():
    prior, _, obs = smooth()
    coarse = prior["temp"].isel(y=[0, -1], x=[0, -1]).rename(y="y2", x="x2")
    coarse["y2"].attrs["axis"], coarse["x2"].attrs["axis"] = "Y", "X"
    both = xr.Dataset({"coarse": coarse, "temp": prior["temp"]}).enkf.analyze(
        obs, localization="auto"
    )
    xr.testing.assert_allclose(both["temp"], prior.enkf.analyze(obs, localization="auto")["temp"])
    again = prior.enkf.analyze(obs, localization=both["localization_radius"], inflation=np.array(1))
    np.testing.assert_allclose(again["temp"], both["temp"])
