"""Moderation, correlated errors and the observations' bias."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xda
from tests.cases import distances, ensemble, flat, interpolated, offsets, plane, scattered
from tests.oracles import gaspari_cohn, haversine, kalman
from tests.plugins import Square
from tests.twins import correlated_filter

PRIOR = plane(9)
TRACK = np.array(["a", "b", "a", "a", "b", None, "c", "a", "b", None, "b", "a"], object)
OBS = scattered(PRIOR, error_std=np.linspace(0.5, 1, 12), track=TRACK, angle=np.cos(np.arange(12)))
SEEN, VALUES, STD = interpolated(PRIOR, OBS), OBS["value"].values, OBS["error_std"].values
APART = np.hypot(*(np.subtract.outer(OBS[d].values, OBS[d].values) for d in "xy"))
SAME = (TRACK[:, None] == TRACK) & (TRACK != None)  # noqa: E711


def covariance(correlation, std=STD):
    return np.where(np.eye(len(std)), 1, correlation) * np.outer(std, std)


@pytest.mark.parametrize("radius", [None, 4])
def test_moderation_is_an_analysis_with_the_widened_errors(radius):
    variance, misfit = 1.44 * SEEN.var(axis=0, ddof=1), VALUES - SEEN.mean(axis=0)
    wider = np.sqrt(np.sqrt((variance + STD**2) ** 2 + variance * misfit**2 / 0.25) - variance)
    keywords = {"localization": radius, "inflation": 1.2}
    found = PRIOR.enkf.analyze(OBS, outliers=xda.Moderated(0.5), **keywords)
    assert_allclose(found, PRIOR.enkf.analyze(OBS.assign(error_std=("obs", wider)), **keywords))
    found = PRIOR.enkf.analyze(OBS, outliers=xda.Moderated(np.inf), **keywords)
    assert_allclose(found, PRIOR.enkf.analyze(OBS, **keywords))


@pytest.mark.filterwarnings("ignore:The innovations")
def test_one_observation_moves_the_mean_by_at_most_k_spreads():
    prior, obs = (
        xr.DataArray([-3.0, 0, 3], dims="member", name="t"),
        xda.observations("t", 1e7, error_std=1),
    )
    assert prior.enkf.analyze(obs, outliers=xda.Moderated(2)).mean() == pytest.approx(6, 1e-6)
    found = xr.Dataset({"t": 0.0}).kalman.analyze(obs, covariance=9.0, outliers=xda.Moderated(2))
    assert found["t"] == pytest.approx(6, 1e-6)
    seen = prior.da.innovations(obs, outliers=xda.Moderated(2, reject=10))
    assert seen["status"] == "outlier"


@pytest.mark.parametrize(
    "scheme", [{"smoother": "es-mda"}, {"smoother": "ienks"}, {"update": "mollified"}]
)
def test_an_analysis_in_portions_moderates_once(scheme):
    def still(state, start, stop):
        return state

    still.dt, start, keywords = 1.0, PRIOR.assign_coords(time=0.0), {"outliers": xda.Moderated(0.5)}
    verb = start.enkf.smooth if "smoother" in scheme else start.enkf.cycle
    run = verb(still, OBS.assign(time=4.0), **scheme, **keywords)
    assert_allclose(run["analysis"]["temp"][0], PRIOR.enkf.analyze(OBS, **keywords), atol=1e-8)
    assert_allclose(run["observations"]["error_std"], STD)


@pytest.mark.parametrize("radius", [None, 5.0])
@pytest.mark.parametrize("length", [None, 3.0])
@pytest.mark.parametrize("method", ["etkf", Square()])
def test_correlated_errors_are_tapered_by_the_larger_weight(radius, length, method):
    errors = xda.CorrelatedErrors(length, 0.8, "track")
    state = xr.Dataset({"temp": PRIOR, "rate": PRIOR.isel(x=0, y=0, drop=True)})
    found = state.enkf.analyze(OBS, error_covariance=errors, localization=radius, method=method)
    matrix = covariance(SAME * 0.8 * np.exp(-APART / (length or np.inf)))
    weights = gaspari_cohn(distances(PRIOR, OBS), radius or 1e9)
    assert_allclose(
        flat(found["temp"]),
        correlated_filter(flat(PRIOR), SEEN, VALUES, matrix, weights),
        atol=1e-9,
    )
    assert_allclose(found["rate"], state.enkf.analyze(OBS, error_covariance=matrix)["rate"])


@pytest.mark.parametrize("vertical", [None, 25.0])
def test_errors_within_profiles(vertical):
    prior, cast = ensemble(7, depth=[0.0, 10, 20, 30], x=np.arange(8.0)), np.repeat([0, 1, 2], 4)
    obs = scattered(prior, x=np.array([1.5, 3, 6.2])[cast], cast=cast)
    errors = xda.CorrelatedErrors(fraction=0.7, within="cast", vertical=15)
    found = prior.enkf.analyze(
        obs, error_covariance=errors, localization=xda.Localization(4, vertical=vertical)
    )
    apart = abs(np.subtract.outer(obs["depth"].values, obs["depth"].values))
    matrix = covariance((cast[:, None] == cast) * 0.7 * np.exp(-apart / 15), np.full(12, 0.7))
    weights = gaspari_cohn(offsets(prior, obs, "x"), 4) * gaspari_cohn(
        offsets(prior, obs, "depth"), vertical or 1e9
    )
    expected = correlated_filter(
        flat(prior), interpolated(prior, obs), obs["value"].values, matrix, weights
    )
    assert_allclose(flat(found), expected, atol=1e-9)


def test_the_length_is_in_km_and_rejected_rows_are_dropped_first():
    prior = ensemble(9, lat=np.arange(50.0, 55), lon=np.arange(6.0))
    obs = scattered(prior)
    obs["value"][3] = 99
    lon, lat = obs["lon"].values, obs["lat"].values
    matrix = covariance(
        0.5 * np.exp(-haversine(lon[:, None], lat[:, None], lon, lat) / 150), np.full(12, 0.7)
    )
    with pytest.warns(xda.XdaWarning, match="1 outlier"):
        found = prior.enkf.analyze(obs, error_covariance=xda.CorrelatedErrors(150), outliers=9)
    kept = np.arange(12) != 3
    assert_allclose(
        found, prior.enkf.analyze(obs.isel(obs=kept), error_covariance=matrix[kept][:, kept])
    )


def test_a_local_analysis_has_no_limit_on_the_size_of_a_block(monkeypatch):
    errors = xda.CorrelatedErrors(1.0)
    prior = ensemble(5, x=np.arange(320.0))
    obs = scattered(prior, 160)
    expected = prior.enkf.analyze(obs, error_covariance=errors, localization=3)
    monkeypatch.setattr("xda.analysis.correlation.LARGEST_BLOCK", 40)
    assert_allclose(prior.enkf.analyze(obs, error_covariance=errors, localization=3), expected)
    with pytest.raises(ValueError, match="160 observations with correlated errors"):
        prior.enkf.analyze(obs, error_covariance=errors)


BIAS = xda.ObservationBias("track", 0.8, {"angle": (0.2, 0.5)}, anchors=["c"])
DESIGN = np.column_stack(
    [(g == TRACK) * p for g in "ab" for p in (1.0, (OBS["angle"].values - 0.2) / 0.5)]
)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("localization", [None, xda.Localization(99, "uniform")])
def test_state_and_bias_are_the_joint_kalman_estimate(correlated, localization):
    keywords = {"obs_bias": BIAS, "localization": localization}
    keywords["error_covariance"] = xda.CorrelatedErrors(3, 0.6, "track") if correlated else None
    matrix = covariance(correlated * SAME * 0.6 * np.exp(-APART / 3)) + 0.64 * DESIGN @ DESIGN.T
    posterior = PRIOR.enkf.analyze(OBS, **keywords)
    mean, spread = kalman(np.hstack([flat(PRIOR), SEEN]), np.eye(111)[99:], VALUES, matrix)
    assert_allclose(flat(posterior).mean(axis=0), mean[:99], atol=1e-10)
    assert_allclose(np.cov(flat(posterior).T), spread[:99, :99], atol=1e-10)
    expected = (
        0.64 * DESIGN.T @ np.linalg.solve(np.cov(SEEN.T) + matrix, VALUES - SEEN.mean(axis=0))
    )
    found = PRIOR.da.observation_bias(OBS, posterior, **keywords)
    assert found["group"].values.tolist() == ["a", "a", "b", "b"]
    assert_allclose(found["coefficient"], expected, atol=1e-10)


@pytest.mark.parametrize("localization", [None, 5])
@pytest.mark.parametrize(
    "keywords",
    [
        {"obs_bias": BIAS},
        {"obs_bias": BIAS, "error_covariance": xda.CorrelatedErrors(within="track")},
        {
            "obs_bias": BIAS,
            "error_covariance": xda.CorrelatedErrors(3, 0.6, "track"),
            "outliers": xda.Moderated(1),
        },
    ],
    ids=["independent", "shared", "by distance and moderated"],
)
@settings(max_examples=4)
@given(st.permutations(range(12)))
def test_neither_state_nor_bias_depends_on_the_order_of_the_rows(keywords, localization, order):
    prior, keywords = PRIOR * (1 + PRIOR["x"] / 9), keywords | {"localization": localization}

    def estimates(table):
        posterior = prior.enkf.analyze(table, **keywords)
        bias = prior.da.observation_bias(table, posterior, **keywords).to_dataframe()
        return posterior, bias.sort_values(["group", "predictor"])[["coefficient", "std"]]

    for found, expected in zip(estimates(OBS.isel(obs=order)), estimates(OBS), strict=True):
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("cells", [6, 40])
def test_a_local_analysis_holds_few_copies_of_a_large_groups_matrix(cells):
    prior, rows = ensemble(x=np.arange(float(cells))), 400
    obs = scattered(prior, rows, track=1)
    keywords = {"error_covariance": xda.CorrelatedErrors(3, within="track"), "localization": 500}
    prior.enkf.analyze(obs.isel(obs=slice(9)), **keywords)
    tracemalloc.start()
    try:
        prior.enkf.analyze(obs, **keywords)
        assert tracemalloc.get_traced_memory()[1] < 16 * 8 * rows**2
    finally:
        tracemalloc.stop()


def test_outliers_are_judged_after_the_correction():
    prior = xr.DataArray([-0.1, 0, 0.1], dims="member", name="t")
    obs = xda.observations("t", [0.0, 5.0], error_std=0.1, platform=[1, 2])
    bias = xda.ObservationBias("platform", 9.0, anchors=1.0)
    start = prior.da.observation_bias(obs, prior.enkf.analyze(obs, obs_bias=bias), obs_bias=bias)
    later = xda.observations("t", [5.1, 0.0], error_std=0.1, platform=2.0)
    seen = prior.da.innovations(
        later, obs_bias=xda.ObservationBias("platform", start=start), outliers=4
    )
    assert seen["status"].values.tolist() == ["used", "outlier"]
    assert_allclose(seen["estimated_bias"], 5, atol=0.01)


def lorenz(cycles):
    model = xda.models.Lorenz96()
    truth = model.run(model.initial_state(rng=0), 0.05 * np.arange(cycles + 1))
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=1)
    odd = obs["x"] % 2 == 1
    obs = obs.assign(
        value=obs["value"] + 1.5 * odd, platform=xr.where(odd, "ship", "buoy").astype(object)
    )
    return model, truth, obs, truth.isel(time=0).da.perturb(members=15, std=1.0, rng=2)


def test_a_run_learns_the_bias_and_records_it():
    model, truth, obs, start = lorenz(150)
    bias = xda.ObservationBias("platform", anchors="buoy")
    run = start.enkf.cycle(model, obs, obs_bias=bias, localization=14, inflation=1.03)
    table, rows = run["obs_bias"], run["observations"].to_dataset()
    assert_allclose(table["time"], truth["time"][1:])
    assert table["coefficient"][-1] == pytest.approx(1.5, abs=0.1)
    assert run["analysis"].da.rmse(truth)["state"] < 0.3
    assert_allclose(rows["estimated_bias"][-1], table["coefficient"][-2])
    assert_allclose(
        rows["innovation"],
        rows["value"] - rows["predicted"].mean("member") - rows["estimated_bias"],
    )


@pytest.mark.slow
def test_a_resumed_run_keeps_the_bias_of_absent_groups_and_takes_new_ones(tmp_path):
    model, _, obs, start = lorenz(6)
    cycle = np.rint(obs["time"] / 0.05)
    obs["platform"] = obs["platform"].where(
        (obs["platform"] == "buoy") | ~cycle.isin([3, 4]), "=glider"
    )
    keywords = {"obs_bias": xda.ObservationBias("platform", anchors="buoy"), "localization": 14}
    stored = keywords | {"store": tmp_path / "run.zarr", "resume": True}
    for last in (2, 4, 6):
        resumed = start.enkf.cycle(model, obs.isel(obs=cycle <= last), **stored)
    whole = start.enkf.cycle(model, obs, **keywords)
    for group in ("analysis", "obs_bias"):
        xr.testing.assert_equal(resumed[group].to_dataset(), whole[group].to_dataset())
    assert_allclose(
        whole["observations"]["estimated_bias"][199], whole["obs_bias"]["coefficient"][1]
    )
    with pytest.raises(ValueError, match="observations up to its last analysis"):
        start.enkf.cycle(model, obs.assign(platform=obs["platform"].roll(obs=1)), **stored)
    with pytest.raises(ValueError, match="obs_bias was"):
        start.enkf.cycle(model, obs, **stored | {"obs_bias": None})


def test_a_misspelt_anchor_is_told():
    with pytest.warns(xda.XdaWarning, match="'A' in its anchors"):
        PRIOR.enkf.analyze(OBS, obs_bias=xda.ObservationBias("track", anchors="A"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda: {"outliers": xda.Moderated(0)}, "above zero"),
        (lambda: {"error_covariance": xda.CorrelatedErrors(fraction=1)}, "very same error"),
        (lambda: {"error_covariance": xda.CorrelatedErrors(within="trak")}, "Did you mean 'track'"),
        (lambda: {"error_covariance": xda.CorrelatedErrors(vertical=3)}, "column 'depth'"),
        (
            lambda: {
                "error_covariance": xda.CorrelatedErrors(),
                "method": "eakf",
                "localization": 3,
            },
            "own place",
        ),
        (
            lambda: {"error_covariance": xda.CorrelatedErrors(), "obs_bias": BIAS},
            "different groups",
        ),
        (lambda: {"obs_bias": xda.ObservationBias("ship")}, "column 'ship'"),
        (lambda: {"obs_bias": xda.ObservationBias(predictors="track")}, "must hold numbers"),
        (lambda: {"obs_bias": "track"}, "Give xda.ObservationBias"),
    ],
)
def test_bad_settings_are_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PRIOR.enkf.analyze(OBS, **keywords())


def test_scores_and_ranks_of_innovations_allow_for_the_estimated_bias():
    labels = {"field": "temp", "group": "temp", "predictor": "constant"}
    known = labels | {"coefficient": 5.0, "std": 0.01}
    start = xr.Dataset({name: ("entry", [value]) for name, value in known.items()})
    shifted = OBS.assign(value=OBS["value"] + 5)
    found = PRIOR.da.innovations(shifted, obs_bias=xda.ObservationBias(start=start))
    plain = PRIOR.da.innovations(OBS)
    xr.testing.assert_allclose(found.da.rank_histogram(), plain.da.rank_histogram())
    xr.testing.assert_allclose(found.da.crps(shifted), plain.da.crps(OBS))
    xr.testing.assert_allclose(found.da.rmse(shifted), plain.da.rmse(OBS))
