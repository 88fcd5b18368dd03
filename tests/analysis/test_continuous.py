import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import xda
from tests.cases import distances, flat, interpolated, plane, scattered
from tests.oracles import gaspari_cohn, kalman

PRIOR = plane(ny=5, nx=6)
OBS = scattered(PRIOR, 7)


def flow(prior, obs, radius):
    """The paper's equation on the state joined with its predictions, by an adaptive solver."""
    apart = np.hypot(*(np.subtract.outer(obs[d].values, obs[d].values) for d in "xy"))
    taper = gaspari_cohn(np.vstack([distances(prior, obs), apart]), radius)
    start, count = np.hstack([flat(prior), interpolated(prior, obs)]), obs.sizes["obs"]

    def rate(_, values):
        joint = values.reshape(start.shape)
        seen = joint[:, -count:]
        misfit = (seen + seen.mean(axis=0) - 2 * obs["value"].values) / obs["error_std"].values ** 2
        return -0.5 * (misfit @ (taper * np.cov(joint.T)[:, -count:]).T).ravel()

    end = solve_ivp(rate, (0, 1), start.ravel(), "LSODA", rtol=1e-9, atol=1e-11).y[:, -1]
    return end.reshape(start.shape)[:, :-count]


def exact():
    cells = xr.DataArray(np.eye(30).reshape(30, 5, 6), PRIOR.coords, PRIOR.dims)
    operator = interpolated(cells, OBS).T
    return kalman(flat(PRIOR), operator, OBS["value"].values, 0.49 * np.eye(7))


@pytest.mark.parametrize("localization", [None, 1e9])
def test_with_no_taper_it_ends_at_the_kalman_moments(localization):
    members = flat(PRIOR.enkf.analyze(OBS, method="continuous", localization=localization))
    mean, covariance = exact()
    np.testing.assert_allclose(members.mean(axis=0), mean, atol=2e-5)
    np.testing.assert_allclose(np.cov(members.T), covariance, atol=2e-5)


@pytest.mark.parametrize("localization", [None, 4.0])
def test_euler_steps_converge_to_the_flow_at_first_order(localization):
    expected = flow(PRIOR, OBS, localization or 1e9)
    coarse, fine = (
        abs(
            flat(PRIOR.enkf.analyze(OBS, method=method, localization=localization)) - expected
        ).max()
        for method in (xda.Continuous(steps=100), xda.Continuous(steps=1000))
    )
    assert fine < 2e-3
    assert 8 < coarse / fine < 12


@pytest.mark.parametrize("error_std", [2.0, 0.5, 1e-2, 1e-4])
def test_its_own_steps_follow_the_flow_however_accurate_the_observations(error_std):
    obs = scattered(PRIOR, 5, error_std)
    expected = flow(PRIOR, obs, 4.0)
    found = flat(PRIOR.enkf.analyze(obs, method="continuous", localization=4.0))
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected - flat(PRIOR))


@pytest.mark.parametrize("localization", [None, 4.0])
def test_too_few_euler_steps_are_refused(localization):
    with pytest.raises(ValueError, match="2 Euler steps are too few"):
        PRIOR.enkf.analyze(
            scattered(PRIOR, 5, 0.01), method=xda.Continuous(steps=2), localization=localization
        )


@pytest.mark.parametrize("localization", [None, 10.0])
@pytest.mark.parametrize("steps", [None, 60])
def test_perturbed_observations_give_the_posterior(localization, steps):
    draws = np.random.default_rng(0).normal(size=(1500, 1))
    prior = xr.DataArray((draws - draws.mean()) / draws.std(), {"x": [0]}, ("member", "x"), "temp")
    posterior = prior.enkf.analyze(
        xda.observations("temp", 1.0, error_std=1.0, x=0),
        method=xda.Continuous(stochastic=True, steps=steps),
        localization=localization,
        rng=1,
    )
    assert float(posterior.mean()) == pytest.approx(0.5, abs=0.02)
    assert float(posterior.var()) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("stochastic", [False, True])
def test_chunks_change_nothing(stochastic):
    keywords = {"method": xda.Continuous(stochastic=stochastic), "localization": 3.0, "rng": 0}
    lazy = PRIOR.chunk(member=3, x=2).enkf.analyze(OBS, **keywords)
    xr.testing.assert_allclose(lazy, PRIOR.enkf.analyze(OBS, **keywords), rtol=1e-12)
