"""`.da.explain` against the increments of `analyze`, and against the Kalman gain written out."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xda
from tests import cases, oracles


def case(members=6, count=40):
    field = cases.plane(members).assign_attrs(units="K")
    prior = xr.Dataset({"temp": field, "index": field.mean(["x", "y"])})
    return prior, cases.scattered(field, count, ship=np.arange(count) % 9)


def increment(prior, obs, **keywords):
    change = prior.enkf.analyze(obs, **keywords) - prior
    return change.mean("member") if "member" in change.dims else change


@given(st.integers(2, 9), st.integers(1, 40), st.sampled_from([None, 3.0, 9.0]))
def test_each_observation_adds_its_gain_times_its_innovation(members, count, radius):
    prior, obs = case(members, count)
    field, predicted = prior["temp"], cases.interpolated(prior["temp"], obs)
    taper = oracles.gaspari_cohn(cases.distances(field, obs), radius or np.inf)[3 * 11 + 4]
    reach = taper > 1e-12
    joint = np.cov(np.column_stack([field.sel(x=4, y=3), predicted[:, reach]]).T).reshape(
        reach.sum() + 1, -1
    )
    gain = np.linalg.solve(joint[1:, 1:] + np.diag(0.7**2 / taper[reach]), joint[0, 1:])
    expected = np.zeros(count)
    expected[reach] = gain * (obs["value"].values - predicted.mean(axis=0))[reach]
    parts = prior.da.explain(obs, by="obs", localization=radius)["temp"].sel(x=4, y=3)
    assert_allclose(parts, expected, atol=1e-10)
    ranked = prior.da.explain(obs, at={"x": 4, "y": 3}, variable="temp", localization=radius)
    assert_allclose(ranked["contribution"], expected[ranked["observation"]], atol=1e-10)
    assert_allclose(ranked["contribution"].sum(), expected.sum(), atol=1e-10)
    assert (np.diff(abs(ranked["contribution"])) <= 0).all()


KEYWORDS = {
    "global": {},
    "denkf": {"method": "denkf", "localization": 4},
    "stochastic": {"method": "stochastic", "localization": 4, "rng": 0},
    "serial": {"method": "eakf"},
    "inflated": {"localization": 3, "inflation": [1.3, xda.RTPS(0.5)]},
    "global inflated": {"inflation": 1.3},
    "auto": {"localization": "auto", "inflation": "auto"},
    "stride": {"localization": xda.Localization(9, stride=3)},
    "by correlation": {"localization": xda.Localization(6, correlation=1)},
    "outliers": {"outliers": 1.0, "localization": 5},
    "moderated": {"outliers": xda.Moderated(1.0), "localization": 5},
    "correlated": {"error_covariance": xda.CorrelatedErrors(length=3)},
    "matrix": {"error_covariance": 0.3 * np.eye(40) + 0.1},
    "local correlated": {"error_covariance": xda.CorrelatedErrors(length=3), "localization": 6},
    "bias": {"obs_bias": xda.ObservationBias(by="ship", std=0.3), "localization": 6},
    "hybrid": {"static": xda.Static(case(5)[0] * 1.1, weight=0.5, scale=0.7), "localization": 6},
    "operator": {"operator": lambda state, obs: state["temp"].interp(x=obs.x, y=obs.y) ** 2 / 10},
}


@pytest.mark.filterwarnings("ignore::xda.LeftOutWarning")
@pytest.mark.parametrize("name", KEYWORDS)
def test_the_parts_add_up_to_the_increment_and_agree_with_the_ranking(name):
    (prior, obs), keywords = case(), KEYWORDS[name]
    whole, parts = increment(prior, obs, **keywords), prior.da.explain(obs, by="ship", **keywords)
    assert parts["temp"].dims == ("ship", "y", "x")
    for variable, at in (("temp", {"x": 4.3, "y": 1.6}), ("index", {})):
        assert_allclose(parts[variable].sum("ship"), whole[variable], atol=1e-8)
        ranked = prior.da.explain(obs, at=at, variable=variable, **keywords)
        by_ship = np.bincount(ranked["ship"], ranked["contribution"], 9)
        assert_allclose(by_ship, parts[variable].interp(at), atol=1e-8)


@pytest.mark.parametrize("name", ["inflated", "correlated", "bias"])
def test_a_part_is_what_the_innovations_of_its_group_alone_would_do(name):
    (prior, obs), keywords = case(), KEYWORDS[name]
    expected = obs["value"] - prior.da.innovations(obs)["innovation"]
    alone = obs.assign(value=obs["value"].where(obs["ship"] == 7, expected))
    part = prior.da.explain(obs, by="ship", **keywords).sel(ship=7)
    assert_allclose(part["temp"], increment(prior, alone, **keywords)["temp"], atol=1e-10)


def test_one_state_with_a_static_ensemble_is_explained_too():
    static, obs = case()
    state, keywords = static.isel(member=0, drop=True), {"static": static, "localization": 5}
    whole = increment(state, obs, **keywords)["temp"]
    assert_allclose(
        state.da.explain(obs, by="ship", **keywords)["temp"].sum("ship"), whole, atol=1e-10
    )
    ranked = state.da.explain(obs, at={"x": 2, "y": 2}, variable="temp", **keywords)
    assert_allclose(ranked["contribution"].sum(), whole.sel(x=2, y=2))


def test_on_dask_the_parts_are_lazy_and_the_same():
    (prior, obs), keywords = case(), KEYWORDS["inflated"]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("The prior was read.")):
        lazy = prior.chunk(member=2, x=5).da.explain(obs, by="ship", **keywords)
    xr.testing.assert_allclose(lazy, prior.da.explain(obs, by="ship", **keywords), atol=1e-10)
    place = {"at": {"x": 1, "y": 1}, "variable": "temp", **keywords}
    xr.testing.assert_allclose(
        prior.chunk(member=2).da.explain(obs, **place), prior.da.explain(obs, **place)
    )


def test_a_planted_bad_float_comes_first_at_any_depth_and_beside_land():
    prior, rng = cases.ocean(30), np.random.default_rng(0)
    where = {"lon": rng.uniform(-3, 10, 12).repeat(3), "lat": rng.uniform(50, 60, 12).repeat(3)}
    where["lon"][15:18], where["lat"][15:18] = -4.5, 52.5
    obs = (
        prior[["temp"]]
        .mean("member")
        .da.observe(error_std=0.3, depth=np.tile([5, 50, 200], 12), rng=1, **where)
    )
    obs["float"] = "obs", np.repeat([f"F{n}" for n in range(12)], 3).astype(object)
    obs["value"] += 5 * (obs["float"] == "F5")
    keywords = {"localization": xda.Localization(900, vertical=300)}
    whole = increment(prior[["temp", "salt", "ssh"]], obs, **keywords)
    parts = prior.da.explain(obs, by="float", **keywords)
    assert abs(parts["temp"]).max(["depth", "lat", "lon"]).idxmax().item() == "F5"
    assert_allclose(parts["salt"].sum("float", skipna=False), whole["salt"], atol=5e-5)
    at = {"lon": -5.0, "lat": 52.5, "depth": 30.0}
    ranked = prior.da.explain(obs, at=at, variable="temp", **keywords)
    assert ranked["float"][0] == "F5"
    seen = [cases.seen(state, **at)["predicted"].mean() for state in (prior + whole, prior)]
    assert_allclose(ranked["contribution"].sum(), seen[0] - seen[1])


def test_observations_with_no_label_make_a_group_of_their_own():
    prior, obs = case()
    obs["name"] = xr.where(obs["ship"] < 3, "near", "").astype(object)
    for by, labels in (("name", ["near", ""]), ({"x": [0, 5]}, [2.5, np.nan])):
        parts = prior["temp"].da.explain(obs, by=by)
        np.testing.assert_equal(parts[parts.dims[0]].values.tolist(), labels)
        assert_allclose(parts.sum(parts.dims[0]), increment(prior, obs)["temp"], atol=1e-10)


class Own(xda.ETKF):
    def weights(self, anomalies, innovation, rng):
        return super().weights(anomalies, innovation, rng)


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"method": "lnetf"}, "likelihood weights"),
        ({"method": "rank_histogram"}, "ranks"),
        ({"anamorphosis": ["temp"]}, "ranks"),
        ({"transform": {"temp": "log"}}, "nonlinear function"),
        ({"method": "enkf-n"}, "chooses its inflation"),
        ({"method": "eakf", "localization": 5}, "innovations of the later ones"),
        ({"method": "continuous"}, "only approximates"),
        ({"method": Own()}, "in any way"),
        ({"bounds": {"temp": (0, None)}}, "bounds= changes the increment"),
        ({"max_increment": {"temp": 1}}, "max_increment= changes"),
        ({"at": {"x": 1, "y": 1}}, "Say which variable"),
        ({"at": {"x": 99, "y": 1}, "variable": "temp"}, "it is outside"),
        ({"by": "shp"}, "Did you mean 'ship'"),
    ],
)
def test_what_cannot_be_split_exactly_is_refused_with_the_reason(keywords, reason):
    prior, obs = case()
    with pytest.raises(ValueError, match=reason):
        prior.da.explain(obs, **keywords)


def test_a_variable_with_limits_of_its_own_is_named():
    prior = (
        cases.plane()
        .expand_dims(layer=[0, 1])
        .assign_attrs(standard_name="cell_thickness", units="m")
    )
    obs = cases.scattered(cases.plane(), layer=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prior.da.explain(obs)
    assert any("keeps 'temp' within limits" in str(one.message) for one in caught)
