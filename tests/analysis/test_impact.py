import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import (
    distances,
    ensemble,
    flat,
    interpolated,
    ocean,
    ocean_observations,
    offsets,
    plane,
    scattered,
)
from tests.oracles import gaspari_cohn
from tests.runs import twin

PRIOR = plane(12)
OBS = scattered(PRIOR, 20, np.linspace(0.4, 1.2, 20))


def gain_diagonal(seen, variance):
    covariance = np.cov(seen.T)
    return np.diag(covariance @ np.linalg.inv(covariance + np.diag(variance)))


def test_degrees_of_freedom_are_the_diagonal_of_hk():
    seen, variance = interpolated(PRIOR, OBS), OBS["error_std"].values ** 2
    np.testing.assert_allclose(PRIOR.da.degrees_of_freedom(OBS), gain_diagonal(seen, variance))
    wider = PRIOR.da.degrees_of_freedom(OBS, inflation=1.3)
    np.testing.assert_allclose(wider, gain_diagonal(1.3 * seen, variance))
    apart = np.hypot(*(np.subtract.outer(OBS[d].values, OBS[d].values) for d in "xy"))
    local = [gain_diagonal(seen, variance / (w + 1e-30)) for w in gaspari_cohn(apart, 5)]
    found = PRIOR.chunk(member=5).da.degrees_of_freedom(OBS, localization=5)
    np.testing.assert_allclose(found, np.diag(local))


def test_they_add_up_by_field_and_are_zero_for_what_is_left_out():
    obs = ocean_observations()
    obs["lat"][0] = 10
    each = ocean().da.degrees_of_freedom(obs, localization=500).values
    assert each[0] == 0 < each[1:].min()
    summed = ocean().da.degrees_of_freedom(obs, by="field", localization=500).to_series().to_dict()
    assert summed == pytest.approx({"ssh": each[3:].sum(), "temp": each[:3].sum()})
    by_depth = ocean().da.degrees_of_freedom(obs, by="depth", localization=500)
    assert float(by_depth.sum()) == pytest.approx(each.sum())
    with pytest.raises(ValueError, match="not a column"):
        ocean().da.degrees_of_freedom(obs, by="station")


def test_the_spread_reduction_is_kalmans():
    obs = xda.observations("temp", 9.0, error_std=0.5, x=2, y=3)
    found = PRIOR.enkf.analyze(obs).da.spread_reduction(PRIOR, dim=[])
    variance = float(PRIOR.sel(x=2, y=3).var(ddof=1))
    assert float(found.sel(x=2, y=3)) == pytest.approx(1 - (0.25 / (variance + 0.25)) ** 0.5)
    model, _, obs, members = twin(3)
    run = members.enkf.cycle(model, obs)
    expected = 1 - run["analysis"].da.spread("x") / run["forecast"].da.spread("x")
    xr.testing.assert_allclose(run.da.spread_reduction(dim="x"), expected)


def drift(state):
    return 0.8 * state.roll(x=2) + 0.3 * state.roll(y=1)


def test_with_linear_dynamics_the_impacts_add_up_to_the_change_in_error():
    truth, posterior = plane(1, seed=5)[0], PRIOR.enkf.analyze(OBS, inflation=1.1)
    runs, weights = {"forecast": drift(posterior), "control": drift(PRIOR)}, 1 + PRIOR["y"]
    impact = PRIOR.da.forecast_sensitivity(
        OBS, posterior, truth, **runs, weights=weights, inflation=1.1
    )
    after, before = (float(run.da.rmse(truth, weights=weights)) ** 2 for run in runs.values())
    assert float(impact.sum()) == pytest.approx(after - before)


@pytest.mark.parametrize("chunks", [None, {"member": 3}])
def test_a_local_impact_tapers_each_cell(chunks):
    prior = ensemble(6, depth=[0.0, 40, 100], y=np.arange(5.0), x=np.arange(7.0))
    obs, truth, local = scattered(prior, 9), prior[0] + 1, xda.Localization(4, vertical=90)
    posterior = prior.enkf.analyze(obs, localization=local)
    x, y = flat(posterior), interpolated(posterior, obs)
    errors = (x.mean(axis=0) + flat(prior).mean(axis=0) - 2 * truth.values.ravel()) / truth.size
    taper = gaspari_cohn(distances(prior, obs), 4) * gaspari_cohn(offsets(prior, obs, "depth"), 90)
    gain = taper * ((x - x.mean(axis=0)).T @ (y - y.mean(axis=0))) / 5 / 0.49
    expected = errors @ gain * (obs["value"].values - interpolated(prior, obs).mean(axis=0))
    if chunks:
        prior, posterior = prior.chunk(chunks), posterior.chunk(chunks)
    found = prior.da.forecast_sensitivity(obs, posterior.transpose(), truth, localization=local)
    np.testing.assert_allclose(found, expected)


def test_it_agrees_with_denying_a_biased_station():
    model, truth, obs, members = twin(100, 24, xda.models.Lorenz96(size=12), 0.05)
    obs["value"] += 2.5 * (obs["x"] == 4)
    run = members.enkf.cycle(model, obs, inflation=1.1)
    impacts, denied = [], []
    for prior in (run["forecast"].to_dataset().isel(time=k) for k in range(20, 96, 2)):
        now = float(prior["time"])
        seen, later = (
            obs.isel(obs=np.isclose(obs["time"], now)),
            truth.sel(time=now + 0.1, method="nearest"),
        )
        posterior, without = (prior.enkf.analyze(o) for o in (seen, seen.isel(obs=seen["x"] != 4)))
        forecast, other, control = (model(s, now, now + 0.1) for s in (posterior, without, prior))
        impacts.append(
            prior.da.forecast_sensitivity(
                seen, posterior, later, forecast=forecast, control=control, by="x"
            )
        )
        denied.append((forecast.da.rmse(later) ** 2 - other.da.rmse(later) ** 2)["state"])
    impacts = xr.concat(impacts, "time")
    assert impacts.mean("time").idxmax() == 4
    assert np.corrcoef(impacts.sel(x=4), denied)[0, 1] > 0.9
    assert float(impacts.sel(x=4).mean()) == pytest.approx(np.mean(denied), rel=0.35)


def test_a_state_with_land_and_a_parameter_is_verified_as_chosen():
    state, obs = ocean(), ocean_observations()
    truth, posterior = ocean(1).isel(member=0)[["temp", "ssh", "drag"]] + 1, state.enkf.analyze(obs)
    impact = state.da.forecast_sensitivity(obs, posterior, truth, weights={"ssh": 3.0, "drag": 1.0})
    change = posterior.da.rmse(truth) ** 2 - state.da.rmse(truth) ** 2
    assert float(impact.sum()) == pytest.approx(float(3 * change["ssh"] + change["drag"]))
    with pytest.raises(ValueError, match="prior's 6 members"):
        state.da.forecast_sensitivity(obs, posterior.isel(member=[0, 1]), truth)
    with pytest.raises(TypeError, match="both forecast= and control="):
        state.da.forecast_sensitivity(obs, posterior, truth, forecast=posterior)


def test_a_posterior_whose_spread_hides_the_gain_is_caught():
    relaxed = PRIOR.enkf.analyze(OBS, inflation=xda.RTPS(0.9))
    with pytest.warns(xda.XdaWarning, match="times the variance of a Kalman analysis"):
        PRIOR.da.forecast_sensitivity(OBS, relaxed, 10.0)
    with pytest.raises(ValueError, match="acts after the analysis"):
        PRIOR.da.forecast_sensitivity(OBS, relaxed, 10.0, inflation=xda.RTPS(0.9))
    with pytest.raises((KeyError, ValueError), match="tmep"):
        PRIOR.da.forecast_sensitivity(OBS, PRIOR.enkf.analyze(OBS), 10.0, weights={"tmep": 1})
