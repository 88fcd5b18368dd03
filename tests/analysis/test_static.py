"""EnOI, hybrid covariances and the gain-form ETKF."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.cases import distances, ensemble, flat, interpolated, ocean, plane, scattered
from tests.oracles import gaspari_cohn
from tests.plugins import Square
from tests.twins import anomalies, gain_form
from xda.diagnostics.report import report

PRIOR, HISTORY = plane(6), 2 * plane(11, seed=5)
STATE, OBS = PRIOR.isel(member=0, drop=True), scattered(PRIOR)
VALUES, OPERATOR = (
    OBS["value"].values,
    interpolated(PRIOR[:1].isel(member=[0] * 99).copy(data=np.eye(99).reshape(99, 9, 11)), OBS).T,
)


def taper(radius):
    return np.ones((99, 12)) if radius is None else gaspari_cohn(distances(PRIOR, OBS), radius)


def hybrid(members, own, static, radius, **more):
    z = np.vstack(
        [anomalies(members) * np.sqrt(own / 5), anomalies(flat(HISTORY)) * np.sqrt(static / 10)]
    )
    return gain_form(
        members, members @ OPERATOR.T, z, z @ OPERATOR.T, VALUES, 0.7, taper(radius), **more
    )


@pytest.mark.parametrize("radius", [None, 4.0])
@pytest.mark.parametrize("method", ["etkf", "denkf", Square()])
@pytest.mark.parametrize(
    ("weight", "own"), [(0.3, None), (1.0, None), (0.0, None), (0.4, 1.0), (0, 2)]
)
def test_a_hybrid_is_the_gain_form(radius, method, weight, own):
    static = xda.Static(HISTORY, weight, 0.6, ensemble_weight=own)
    found = PRIOR.enkf.analyze(OBS, static=static, localization=radius, method=method)
    own = 1 - weight if own is None else own
    assert_allclose(
        flat(found),
        hybrid(flat(PRIOR), own, 0.36 * weight, radius, half=method == "denkf"),
        atol=2e-8,
    )


@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic", "eakf", "continuous"])
def test_the_global_mean_is_kalmans_for_the_blended_covariance(method):
    found = PRIOR.enkf.analyze(
        OBS, static=xda.Static(HISTORY, 0.3, 0.5), method=method, inflation=1.2
    )
    b = 0.7 * 1.44 * np.cov(flat(PRIOR).T) + 0.3 * 0.25 * np.cov(flat(HISTORY).T)
    gain = b @ OPERATOR.T @ np.linalg.inv(OPERATOR @ b @ OPERATOR.T + 0.49 * np.eye(12))
    mean = flat(PRIOR).mean(axis=0)
    assert_allclose(flat(found).mean(axis=0), mean + gain @ (VALUES - OPERATOR @ mean), atol=1e-10)


@pytest.mark.parametrize("method", ["etkf", "stochastic", "eakf", "continuous"])
@pytest.mark.parametrize("inflation", [None, xda.RTPS(0.5)])
def test_the_ensemble_as_its_own_static_one_changes_nothing(method, inflation):
    keywords = {"method": method, "localization": 4, "inflation": inflation, "rng": 1}
    found = PRIOR.enkf.analyze(OBS, static=PRIOR + 3, **keywords)
    assert_allclose(found, PRIOR.enkf.analyze(OBS, **keywords), atol=1e-9)


def squared(members, obs):
    return members.interp(x=obs["x"], y=obs["y"]) ** 2 / 10


@pytest.mark.parametrize("radius", [None, 4.0, xda.Localization(6, stride=2)])
@pytest.mark.parametrize("chunked", ["neither", "state", "static"])
def test_enoi_is_the_mean_of_the_state_plus_scaled_anomalies(radius, chunked):
    members = STATE + 0.4 * (HISTORY - HISTORY.mean("member"))
    state = STATE.chunk(x=4) if chunked == "state" else STATE
    history = HISTORY.chunk(member=3) if chunked == "static" else HISTORY
    found = state.enkf.analyze(OBS, static=xda.Static(history, scale=0.4), localization=radius)
    assert found.dims == STATE.dims
    assert (found.chunks is None) == (chunked == "neither")
    assert_allclose(
        found, members.enkf.analyze(OBS, localization=radius).mean("member"), atol=1e-10
    )


@pytest.mark.parametrize("chunks", [None, {"member": 4}])
def test_a_nonlinear_operator_sees_the_state_plus_scaled_anomalies(chunks):
    z = 0.4 * anomalies(flat(HISTORY))
    seen = anomalies(((flat(PRIOR)[0] + z) @ OPERATOR.T) ** 2 / 10)
    predicted = (flat(PRIOR)[:1] @ OPERATOR.T) ** 2 / 10
    expected = gain_form(
        flat(PRIOR)[:1], predicted, z / 10**0.5, seen / 10**0.5, VALUES, 0.7, taper(4)
    )
    static = xda.Static(HISTORY.chunk(chunks) if chunks else HISTORY, scale=0.4)
    found = STATE.enkf.analyze(OBS, static=static, operator=squared, localization=4)
    assert_allclose(found.values.ravel(), expected[0], atol=1e-10)


def test_the_static_ensemble_is_matched_by_its_labels_and_units():
    state = STATE.assign_attrs(units="m")
    other = (100 * HISTORY).assign_attrs(units="cm").rename(member="realization")
    other = other.transpose("x", "realization", "y").isel(y=slice(None, None, -1))
    other = other.assign_coords(time=("realization", np.arange(11.0))).astype("f4")
    assert_allclose(
        state.enkf.analyze(OBS, static=other), state.enkf.analyze(OBS, static=HISTORY), atol=1e-5
    )


def test_land_is_the_states_and_all_else_passes_through():
    sea = ocean(9)
    state = sea.isel(member=0, drop=True)
    obs = xda.observations(
        "temp", 11.0, error_std=0.5, lon=np.linspace(-7, 9, 9), lat=55.2, depth=5.0
    )
    obs = obs.isel(obs=state.da.innovations(obs)["status"] == "used")
    with pytest.warns(xda.XdaWarning, match="stay as they are"):
        found = state.enkf.analyze(obs, static=sea[["temp"]].fillna(0), localization=500)
    expected = state.enkf.analyze(obs, static=sea, localization=500, variables="temp")
    xr.testing.assert_allclose(found, expected)
    xr.testing.assert_identical(
        found.drop_vars("temp").drop_attrs(deep=False),
        state.drop_vars("temp").drop_attrs(deep=False),
    )
    assert (found["temp"] != state["temp"]).where(state["temp"].notnull(), False).any()


def test_outliers_are_judged_by_the_blended_spread():
    state, history = (
        xr.DataArray(0.0, name="t"),
        xr.DataArray([-4.0, 0, 4], dims="member", name="t"),
    )
    seen = state.da.innovations(
        xda.observations("t", [14.0, 16.0], error_std=3), static=history, outliers=3
    )
    assert seen["status"].values.tolist() == ["used", "outlier"]
    assert_allclose(seen["predicted_spread"], 4)


@pytest.mark.parametrize(
    ("history", "keywords", "message"),
    [
        (HISTORY.rename(member="time"), {}, "no dimension 'member'"),
        (HISTORY[:1], {}, "at least 2"),
        (HISTORY.isel(x=slice(5)), {}, "lacks 6 of the 11 labels"),
        (HISTORY.isel(x=0), {}, "one grid"),
        (HISTORY.rename("other"), {}, "Rename the static"),
        (HISTORY.where(HISTORY["x"] > 0), {}, "NaN in .* cells"),
        (HISTORY.where(HISTORY["member"] != 3), {}, "static 3"),
        (HISTORY, {"inflation": 1.1}, "no anomalies to inflate"),
        (HISTORY, {"method": "enkf-n"}, "draw from the prior"),
        (HISTORY, {"method": "rank_histogram"}, "ranks among"),
    ],
)
def test_what_cannot_serve_as_a_static_ensemble_is_refused(history, keywords, message):
    with pytest.raises(ValueError, match=message):
        STATE.enkf.analyze(OBS.isel(obs=OBS["x"] > 1), static=history, **keywords)


def test_a_curvilinear_grid_of_the_same_shape_is_refused():
    lon, lat = xr.broadcast(PRIOR["x"], PRIOR["y"])
    state, history = (
        one.assign_coords(lon=lon + s, lat=lat) for one, s in ((STATE, 0), (HISTORY, 1))
    )
    with pytest.raises(ValueError, match="another grid"):
        state.enkf.analyze(xda.observations("temp", 9.0, error_std=1, lon=2, lat=2), static=history)


def drifting(state, start, stop):
    assert "member" not in state.dims
    return 10 + 0.9 * (state.roll(x=1) - 10)


@pytest.mark.parametrize("chunks", [None, {"member": 4}])
@pytest.mark.parametrize("keep", ["members", "moments"])
def test_enoi_cycles_one_state_and_resumes(tmp_path, chunks, keep):
    obs, state = OBS.assign(time=("obs", np.repeat([1.0, 2, 3], 4))), STATE.assign_coords(time=0.0)
    keywords = {
        "static": HISTORY.chunk(chunks) if chunks else HISTORY,
        "localization": 5,
        "keep": keep,
    }
    stored = keywords | {"store": tmp_path / "run.zarr", "resume": True}
    state.enkf.cycle(drifting, obs.isel(obs=slice(8)), **stored)
    runs = state.enkf.cycle(drifting, obs, **keywords), state.enkf.cycle(drifting, obs, **stored)
    for number in range(3):
        own = OBS.isel(obs=slice(4 * number, 4 * number + 4))
        state = drifting(state, 0, 1).enkf.analyze(own, static=HISTORY, localization=5)
        for run in runs:
            assert_allclose(run["analysis"]["temp"][number], state, atol=1e-10)
    assert (runs[1]["observations"]["predicted_spread"] > 1).all()
    with pytest.raises(ValueError, match="static was"):
        STATE.assign_coords(time=0.0).enkf.cycle(drifting, obs, **stored | {"static": 2 * HISTORY})


def test_a_smoother_updates_the_past_through_the_ensemble_alone():
    start, obs = PRIOR.assign_coords(time=0.0), OBS.assign(time=2.0)
    run = start.enkf.smooth(lambda state, *_: state, obs, times=[1.0, 2.0], static=HISTORY)
    z = np.vstack([anomalies(flat(PRIOR)) / 10**0.5, anomalies(flat(HISTORY)) / 20**0.5])
    past = z * (np.arange(17) < 6)[:, None]
    expected = gain_form(
        flat(PRIOR), flat(PRIOR) @ OPERATOR.T, past, z @ OPERATOR.T, VALUES, 0.7, taper(None)
    )
    assert_allclose(flat(run["smoothed"]["temp"][0]), expected, atol=1e-10)


DEPTHS = np.array([0.0, 10, 25, 45, 70, 100])
COLUMNS = xr.Dataset(
    {"temp": ensemble(5, depth=DEPTHS, x=np.arange(4.0)), "ssh": ensemble(5, 3, x=np.arange(4.0))}
)
KERNEL = np.exp(-(((DEPTHS - np.array([[10.0], [60], [90]])) / 40) ** 2))
RADIANCES = xda.observations("radiance", [25.0, 40, 28], error_std=0.5, x=[0.0, 1, 3])


def radiance(members, obs):
    kernel = xr.DataArray(KERNEL, dims=("obs", "depth"))
    return (members["temp"].sel(x=obs["x"]) * kernel).sum("depth")


def joined(state):
    return np.hstack([flat(state["temp"]), flat(state["ssh"])])


@pytest.mark.parametrize("radius", [None, 2.5])
@pytest.mark.parametrize("chunks", [None, {"member": 2, "depth": 2}])
def test_the_getkf_is_the_gain_form_for_the_tapered_covariance(radius, chunks):
    depth, x = np.r_[np.repeat(DEPTHS, 4), np.zeros(4)], np.tile(np.arange(4.0), 7)
    members = joined(COLUMNS)
    members = members.mean(axis=0) + 1.1 * anomalies(members)
    spectrum, u = np.linalg.eigh(gaspari_cohn(depth[:, None] - depth, 60) * np.cov(members.T))
    z, sites = (u * np.sqrt(spectrum.clip(0))).T, RADIANCES["x"].values
    h = np.c_[np.repeat(KERNEL, 4, axis=1), np.zeros((3, 4))] * (x == sites[:, None])
    weights = gaspari_cohn(x[:, None] - sites, radius or 1e9)
    expected = gain_form(
        members, members @ h.T, z, z @ h.T, RADIANCES["value"].values, 0.5, weights
    )
    found = (COLUMNS.chunk(chunks) if chunks else COLUMNS).enkf.analyze(
        RADIANCES,
        method=xda.GETKF(share=1),
        localization=xda.Localization(radius, vertical=60),
        operator=radiance,
        inflation=1.1,
    )
    assert_allclose(joined(found), expected, atol=1e-7)


@pytest.mark.parametrize("vertical", [None, 1e9])
def test_one_flat_mode_gives_the_etkf(vertical):
    local = xda.Localization(2.5, vertical=vertical)
    found = COLUMNS.enkf.analyze(RADIANCES, method="getkf", localization=local, operator=radiance)
    xr.testing.assert_allclose(
        found, COLUMNS.enkf.analyze(RADIANCES, localization=2.5, operator=radiance), atol=1e-7
    )


def test_the_modes_keep_each_levels_variance():
    obs = xda.observations("temp", 10.0, error_std=1, depth=DEPTHS[3], x=1.0)
    for vertical in (5, 60):
        local, method = xda.Localization(None, vertical=vertical), xda.GETKF(share=0.6)
        found = COLUMNS.enkf.analyze(obs, method=method, localization=local)
        assert_allclose(
            found["temp"][:, 3, 1], COLUMNS.enkf.analyze(obs)["temp"][:, 3, 1], atol=1e-7
        )


def test_the_getkf_needs_typical_depths_where_they_vary():
    h = (COLUMNS["temp"] * 0 + 20).assign_attrs(standard_name="cell_thickness", units="m")
    state = COLUMNS.assign(h=h).rename(depth="layer").drop_vars("layer")
    obs = xda.observations("ssh", 11.0, error_std=1, x=1.0)
    local = xda.Localization(None, vertical=60)
    with pytest.raises(ValueError, match=r"GETKF\(depths="):
        state.enkf.analyze(obs, method="getkf", localization=local)
    found = state.enkf.analyze(obs, method=xda.GETKF(depths=DEPTHS), localization=local)
    expected = COLUMNS.enkf.analyze(obs, method="getkf", localization=local)
    assert_allclose(found["temp"], expected["temp"], atol=1e-7)


def test_the_report_of_one_state_needs_no_truth():
    obs = OBS.assign(time=("obs", np.repeat([1.0, 2, 3], 4)))
    run = STATE.assign_coords(time=0.0).enkf.cycle(drifting, obs, static=HISTORY)
    assert "The last analysis less its forecast" in report(run, None, 0, "run")


def test_the_report_has_the_last_estimate_of_the_bias():
    obs = OBS.assign(time=("obs", np.repeat([1.0, 2, 3], 4)))
    keywords = {"static": HISTORY, "obs_bias": xda.ObservationBias()}
    run = STATE.assign_coords(time=0.0).enkf.cycle(drifting, obs, **keywords)
    first, _, last = (f"<td>{value:#.3g}</td>" for value in run["obs_bias"]["coefficient"].values)
    section = report(run, None, 0, "run").split("bias at the end")[1].split("<h2>")[0]
    assert last in section
    assert first not in section


def test_model_error_on_one_state_warns():
    start, obs = PRIOR.assign_coords(time=0.0), OBS.assign(time=1.0)
    start.enkf.cycle(lambda state, *_: state, obs, static=HISTORY, model_error=0.1)
    with pytest.warns(xda.XdaWarning, match="adds noise to the one state"):
        start.isel(member=0, drop=True).enkf.cycle(drifting, obs, static=HISTORY, model_error=0.1)


def test_a_gap_in_the_history_is_not_looked_for_in_the_state():
    history = HISTORY.copy()
    history[3] = np.nan
    with pytest.raises(ValueError, match="'static 3'") as caught:
        STATE.enkf.analyze(OBS, static=history)
    assert "gaps are at ." not in str(caught.value)


@pytest.mark.parametrize("chunks", [None, {"x": 2}])
@pytest.mark.parametrize("lid", [False, True])
def test_enoi_changes_a_columns_sum_if_the_history_does(chunks, lid):
    h = ensemble(12, 1, depth=[5.0, 15, 25], x=np.arange(4.0), name="h")
    h = 30 * h / h.sum("depth") if lid else h
    history = h.assign_attrs(standard_name="cell_thickness", units="m").rename("h")
    obs = xda.observations("h", 13.0, error_std=0.5, x=1.0, depth=5.0)
    state, local = history.isel(member=0, drop=True), xda.Localization(3, vertical=15)
    static = history.chunk(chunks) if chunks else history
    found = state.enkf.analyze(obs, static=static, localization=local)
    assert (abs((found - state).sum("depth")).max() < 1e-9) == lid


def test_a_validation_says_that_it_lacks_the_static_spread():
    with pytest.warns(xda.XdaWarning, match="do not see the static"):
        found = STATE.enkf.validate(OBS, static=HISTORY)
    assert (found.assimilated["predicted_spread"] > 0).all()
