import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import oracles
from tests.cases import METHODS, distances, ensemble, flat, interpolated, plane, scattered
from xda.kernels.random import Streams


def operator_matrix(prior, obs):
    size = prior[0].size
    basis = np.eye(size).reshape(size, *prior.shape[1:])
    return interpolated(xr.DataArray(basis, prior[0].coords, prior.dims), obs).T


def exact(prior, obs, covariance=None):
    covariance = np.diag(obs["error_std"].values ** 2) if covariance is None else covariance
    return oracles.kalman(flat(prior), operator_matrix(prior, obs), obs["value"].values, covariance)


def drawn_noise(members, count, seed):
    noise = Streams(seed).normal("observation noise", range(members), np.arange(count))
    return noise - noise.mean(axis=0)


@pytest.mark.parametrize(("members", "count"), [(2, 5), (8, 30), (40, 3)])
@pytest.mark.parametrize(
    "method", ["etkf", "eakf", "ensrf", xda.ETKF(rotate=True), xda.EAKF(rotate=True)], ids=str
)
def test_square_root_filters_give_the_kalman_mean_and_covariance(method, members, count):
    prior = plane(members, 4, 5)
    obs = scattered(prior, count, error_std=np.linspace(0.2, 2, count))
    posterior = flat(prior.enkf.analyze(obs, method=method, rng=0))
    mean, covariance = exact(prior, obs)
    assert_allclose(posterior.mean(axis=0), mean, rtol=0, atol=1e-12)
    assert_allclose(np.cov(posterior.T), covariance, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["denkf", "stochastic"])
def test_the_other_filters_give_the_kalman_mean(method):
    prior = plane(10, 4, 5)
    obs = scattered(prior)
    posterior = flat(prior.enkf.analyze(obs, method=method))
    assert_allclose(posterior.mean(axis=0), exact(prior, obs)[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("sampled", [False, True])
def test_the_stochastic_filter_converges_to_the_kalman_covariance(sampled):
    errors = []
    for members in (100, 10_000):
        prior = plane(members, 3, 4)
        obs = scattered(prior, 6)
        method = xda.StochasticEnKF(sampled_errors=sampled)
        runs = [flat(prior.enkf.analyze(obs, method=method, rng=seed)) for seed in range(5)]
        errors.append(np.mean([abs(np.cov(run.T) - exact(prior, obs)[1]).mean() for run in runs]))
    assert errors[1] < 0.005
    assert 6 < errors[0] / errors[1] < 16


def test_the_local_stochastic_filter_converges_to_the_local_etkf_spread():
    prior = plane(4000, 3, 8)
    obs = scattered(prior, 8, error_std=0.4)
    spreads = [
        prior.enkf.analyze(obs, method=method, localization=4, rng=0).std("member")
        for method in ("stochastic", "etkf")
    ]
    assert_allclose(*spreads, rtol=0.03)


@pytest.mark.parametrize("radius", [None, 4.0])
@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic", "sampled"])
def test_batch_filters_equal_their_naive_twin(method, radius):
    prior = plane(14)
    obs = scattered(prior)
    chosen = xda.StochasticEnKF(sampled_errors=True) if method == "sampled" else method
    weights = oracles.gaspari_cohn(distances(prior, obs), radius or np.inf)
    arguments = flat(prior), interpolated(prior, obs), obs["value"].values, 0.7, weights
    expected = oracles.local_filter(*arguments, method, drawn_noise(14, 12, seed=3))
    posterior = prior.enkf.analyze(obs, method=chosen, localization=radius, rng=3)
    assert_allclose(flat(posterior), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("radius", [None, 4.0])
@pytest.mark.parametrize("method", ["eakf", "ensrf"])
def test_serial_filters_equal_their_papers_formulas(method, radius, monkeypatch):
    monkeypatch.setattr("xda.analysis.localization.footprints._PAIRS", 2000)
    prior = plane(7)
    obs = scattered(prior, 300, error_std=2.0)
    between = np.hypot(*(np.subtract.outer(obs[d].values, obs[d].values) for d in "xy"))
    weights = [oracles.gaspari_cohn(d, radius or np.inf) for d in (distances(prior, obs), between)]
    expected = oracles.serial_filter(
        flat(prior), interpolated(prior, obs), obs["value"].values, 2.0, *weights, method
    )
    posterior = prior.enkf.analyze(obs, method=method, localization=radius)
    assert_allclose(flat(posterior), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("radius", [1e9, np.inf, {"temp": np.inf}, xda.Localization(99, "uniform")])
@pytest.mark.parametrize("method", [*METHODS, xda.ETKF(rotate=True)], ids=str)
def test_an_infinite_radius_equals_the_global_analysis(method, radius):
    prior = plane()
    obs = scattered(prior)
    local, whole = (
        prior.enkf.analyze(obs, method=method, localization=r, inflation=1.1, rng=0)
        for r in (radius, None)
    )
    assert_allclose(local, whole, rtol=0, atol=1e-11)


@pytest.mark.parametrize("method", ["etkf", "eakf"])
def test_correlated_errors_give_the_kalman_answer_without_the_rows_left_out(method):
    prior = plane(10, 4, 5)
    obs = scattered(prior, 7)
    covariance = 0.3 * 0.8 ** abs(np.subtract.outer(np.arange(7), np.arange(7)))
    obs["value"][2] = np.nan
    with pytest.warns(xda.XdaWarning, match="1 missing"):
        posterior = flat(prior.enkf.analyze(obs, method=method, error_covariance=covariance))
    kept = [0, 1, 3, 4, 5, 6]
    mean, expected = exact(prior, obs.isel(obs=kept), covariance[np.ix_(kept, kept)])
    assert_allclose(posterior.mean(axis=0), mean, rtol=0, atol=1e-12)
    assert_allclose(np.cov(posterior.T), expected, rtol=0, atol=1e-12)


def test_rotation_changes_the_members_and_follows_the_seed():
    prior = plane()
    obs = scattered(prior)
    first, again, other = (
        prior.enkf.analyze(obs, method=xda.ETKF(rotate=True), rng=seed) for seed in (1, 1, 2)
    )
    xr.testing.assert_identical(first, again)
    assert abs(first - other).max() > 0.5


def test_rotation_of_only_a_part_of_the_state_warns():
    prior = plane()
    with pytest.warns(xda.XdaWarning, match="jump at the edge"):
        prior.enkf.analyze(scattered(prior, 1), method=xda.ETKF(rotate=True), localization=3)


def test_a_generator_moves_on_between_analyses():
    prior = plane()
    obs, rng = scattered(prior), np.random.default_rng(5)
    first, second = (prior.enkf.analyze(obs, method="stochastic", rng=rng) for _ in range(2))
    again = prior.enkf.analyze(obs, method="stochastic", rng=np.random.default_rng(5))
    xr.testing.assert_identical(first, again)
    assert abs(first - second).max() > 0.1


@pytest.mark.parametrize("method", METHODS)
def test_a_global_analysis_forms_no_square_matrix_of_the_state_or_observations(method):
    prior = ensemble(6, x=np.arange(30_000.0))
    obs = scattered(prior, 20_000)
    prior.enkf.analyze(obs.isel(obs=[0]), method=method)
    tracemalloc.start()
    prior.enkf.analyze(obs, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 8 / 100
