"""River networks, distances of the user's own, members' forcing, and the particle smoother."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from tests.cases import ensemble
from xda.analysis.localization import distances


def river(seed, size=30):
    """A forest of random rivers, whose reaches are in no order."""
    rng = np.random.default_rng(seed)
    below = np.array([rng.integers(max(n - 4, 0), n) if n % 12 else -1 for n in range(size)])
    ids = 100 + rng.permutation(size)
    coords = {"reach": ids, "to_id": ("reach", np.where(below < 0, 0, ids[below]))}
    coords["km"] = "reach", rng.uniform(2, 9, size)
    flow = xr.DataArray(rng.normal(size=(7, size)), coords, ("member", "reach"), "flow")
    return flow, below


def walked(below, km, one, other, flow_connected):
    """The distance between the middles of two reaches, by walking both down to where they meet."""
    ways = []
    for reach in (one, other):
        way, length = {}, 0.0
        while reach >= 0:
            way[reach] = length
            length, reach = length + (km[reach] + km[below[reach]]) / 2, below[reach]
        ways.append(way)
    meeting = ways[0].keys() & ways[1].keys() & ({one, other} if flow_connected else ways[0].keys())
    return min((ways[0][reach] + ways[1][reach] for reach in meeting), default=np.inf)


@settings(max_examples=10)
@given(st.integers(0, 99), st.booleans(), st.booleans())
def test_each_reach_gets_the_analysis_of_the_gauges_along_its_river(seed, flow_connected, lazy):
    (prior, below), gauges = river(seed), [3, 7, 7, 20]
    obs = xda.observations("flow", [1, 2, 1.5, -1], error_std=0.7, reach=prior["reach"][gauges])
    network = xda.Network("to_id", "km", flow_connected=flow_connected)
    local = xda.Localization(20, lambda r: 1 - r, distance=network)
    found = (prior.chunk(reach=11) if lazy else prior).enkf.analyze(obs, localization=local).values
    for reach in range(len(below)):
        far = np.array(
            [walked(below, prior["km"].values, g, reach, flow_connected) for g in gauges]
        )
        if not (near := far < 20).any():
            np.testing.assert_array_equal(found[:, reach], prior[:, reach])
            continue
        tapered = obs.isel(obs=near).assign(error_std=("obs", 0.7 / np.sqrt(1 - far[near] / 20)))
        np.testing.assert_allclose(
            found[:, reach], prior.enkf.analyze(tapered)[:, reach], atol=1e-9
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"to_id": ("reach", [2, 3, 1])}, "flow in a circle"),
        ({"to_id": ("reach", [7, 8, 9])}, "is among the reaches' ids"),
        ({"km": ("reach", [1, np.nan, 1])}, "is nan for the reach 2"),
    ],
)
def test_a_broken_network_is_refused(change, words):
    coords = {"reach": [1, 2, 3], "to_id": ("reach", [2, 3, 0]), "km": ("reach", [1, 1, 1])}
    prior = xr.DataArray(np.eye(3), coords | change, ("member", "reach"), "flow")
    local = xda.Localization(5, distance=xda.Network("to_id", "km"))
    with pytest.raises(ValueError, match=words):
        prior.enkf.analyze(xda.observations("flow", 1, error_std=1, reach=2), localization=local)


def straight(state, obs):
    return np.hypot(state["x"] - obs["x"], state["y"] - obs["y"])


@pytest.mark.parametrize("method", ["etkf", "stochastic", "eakf", "continuous"])
def test_a_straight_distance_of_your_own_is_the_usual_one(method, monkeypatch):
    monkeypatch.setattr(distances, "_AT_ONCE", 70)
    grid = {"y": np.arange(5.0), "x": np.arange(7.0)}
    prior = xr.Dataset({"h": ensemble(8, 0, layer=[0, 1], **grid), "rate": ensemble(8, 1)})
    where = {"x": [1, 5, 1, 2, 6], "y": [1, 3, 1, 4, 0], "layer": 0}
    obs = xda.observations("h", 10 + np.sin(np.arange(5)), error_std=0.5, **where)
    found, expected = (
        prior.enkf.analyze(obs, method=method, rng=0, localization=local)
        for local in (xda.Localization(3.5, distance=f, vertical=3) for f in (straight, None))
    )
    xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda state, obs: state["x"] - obs["x"], "absolute value"),
        (lambda state, obs: state["x"], "must return a DataArray along 'obs'"),
        (lambda state, obs: np.ones((1, 3)), "returned a ndarray"),
    ],
)
def test_a_distance_that_is_none_is_refused(function, words):
    prior, local = ensemble(5, 0, x=[0, 1, 2]), xda.Localization(2, distance=function)
    with pytest.raises((ValueError, TypeError), match=words):
        prior.enkf.analyze(xda.observations("temp", 10, error_std=1, x=1), localization=local)


DAYS = pd.date_range("2020-01-01", periods=6)
RAIN = xr.DataArray(np.arange(24.0).reshape(4, 6), {"member": list("abcd"), "time": DAYS})
STORAGE = xr.DataArray(np.zeros(4), {"member": list("abcd"), "time": DAYS[0]}, "member", "water")
GAUGE = xda.observations("water", 1.0, error_std=1e9, time=DAYS[[2, 5]])


def bucket(state, start, stop, forcing):
    return state + forcing.sel(time=slice(start, stop))[..., 1:].sum("time")


@pytest.mark.parametrize(
    ("lazy", "failures"), [(False, "raise"), (True, "raise"), (False, "replace")]
)
def test_each_member_gets_its_own_forcing(lazy, failures):
    prior, rain = (one.chunk(member=3) if lazy else one for one in (STORAGE, RAIN[::-1]))
    run = prior.enkf.smooth(bucket, GAUGE, forcing=rain, failures=failures)
    np.testing.assert_allclose(run["forecast"]["water"][-1], RAIN[:, 1:].sum("time"))


def test_a_program_finds_its_members_forcing_in_a_file():
    model, amounts = (
        xda.models.External(["cp", "forcing.nc", "{output}"]),
        RAIN[:, 1].rename("water"),
    )
    run = STORAGE.enkf.cycle(model, GAUGE.isel(obs=[0]), forcing=amounts)
    np.testing.assert_array_equal(run["forecast"]["water"][0], amounts)


def test_a_forcing_that_does_not_fit_is_refused():
    for forcing, words in ((RAIN[:3], "lacks 1 of the 4 labels"), (RAIN[:, :3], "whole run")):
        with pytest.raises(ValueError, match=words):
            STORAGE.enkf.cycle(bucket, GAUGE, forcing=forcing)
    with pytest.raises(TypeError, match="which this model lacks"):
        STORAGE.enkf.cycle(lambda state, start, stop: state, GAUGE, forcing=RAIN)
    with pytest.raises(TypeError, match="needs a forcing"):
        STORAGE.enkf.cycle(bucket, GAUGE)


def test_perturbed_forcing_is_lognormal_unbiased_and_correlated_in_time():
    one = xr.Dataset({"rain": ("time", [0, 4, 4, 4, 4, 4]), "temp": ("time", np.ones(6))})
    one = one.assign(wind=3.0).assign_coords(time=DAYS)
    many = xda.perturb_forcing(
        one, 20_000, relative_std={"rain": 0.5}, std={"temp": 2}, time_scale="2D", rng=0
    )
    rain = many["rain"].values
    assert (rain[:, 0].any(), many["wind"].dims) == (False, ())
    assert (rain[:, 1:].mean(), rain[:, 1:].std()) == pytest.approx((4, 2), rel=0.02)
    assert np.median(rain[:, 1:]) == pytest.approx(4 / 1.25**0.5, rel=0.02)
    lagged = np.corrcoef(np.log(rain[:, 1:].T))[0]
    np.testing.assert_allclose(lagged, np.exp(-np.arange(5) / 2), atol=0.02)
    assert many["temp"].std() == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("by_id", [False, True])
def test_each_cells_weights_are_the_likelihoods_of_its_own_observations(lazy, by_id):
    place = "basin" if by_id else "x"
    prior = ensemble(12, 0, time=np.arange(4.0), **{place: [10, 20, 30]}).rename("swe")
    values, times, cells = [10.5, 9.0, 11.0], [1, 3, 2], [0, 0, 2]
    obs = xda.observations("swe", values, error_std=1.0, time=times, **{place: [10, 10, 30]})
    found = (prior.chunk(member=5) if lazy else prior).enkf.weigh(obs)
    assert (found["weight"].chunks is not None) == lazy
    likelihood = np.ones((12, 3))
    for value, time, cell in zip(values, times, cells, strict=True):
        likelihood[:, cell] *= np.exp(-((prior.values[:, time, cell] - value) ** 2) / 2)
    weight = likelihood / likelihood.sum(axis=0)
    np.testing.assert_allclose(found["weight"], weight)
    np.testing.assert_allclose(found["effective_size"], 1 / (weight**2).sum(axis=0))
    np.testing.assert_allclose(found["swe"], np.einsum("mtc,mc->tc", prior, weight))
    np.testing.assert_allclose(found["swe_spread"][:, 1], prior[..., 1].std("member", ddof=1))


def test_a_radius_shares_an_observation_with_the_cells_around_it():
    prior = ensemble(12, 0, x=np.arange(4.0)).rename("swe")
    obs = xda.observations("swe", 10.0, error_std=1.0, x=0)
    found = prior.enkf.weigh(obs, localization=xda.Localization(2, lambda r: 1 - r))["weight"]
    likelihood = np.exp(-((prior.values[:, :1] - 10) ** 2) / 2 * [1, 0.5, 0, 0])
    np.testing.assert_allclose(found, likelihood / likelihood.sum(axis=0))
    with pytest.warns(xda.XdaWarning, match="nearly all weight is on one member"):
        prior.enkf.weigh(obs.assign(error_std=1e-3))


def test_other_ids_along_the_reaches_do_not_join_two_rivers():
    ids = {"reach": [1, 2, 3, 4], "to_id": [2, 0, 4, 0], "km": [10.0] * 4, "hru_id": [0, 1, 2, 3]}
    values = np.random.default_rng(0).normal(10, 2, (20, 4))
    prior = xr.Dataset(
        {"q": (("member", "reach"), values)}, {k: ("reach", v) for k, v in ids.items()}
    )
    along = xda.Localization(50, distance=xda.Network(downstream="to_id", length="km"))
    obs = xda.observations("q", 15.0, error_std=1, reach=1)
    moved = (prior.enkf.analyze(obs, localization=along) != prior)["q"].any("member")
    assert moved.values.tolist() == [True, True, False, False]
    unnamed = prior.assign_coords(link_id=prior["reach"].variable.to_base_variable()).drop_vars(
        "reach"
    )
    with pytest.raises(ValueError, match="could refer to any of"):
        unnamed.enkf.analyze(obs.rename(reach="link_id"), localization=along)
