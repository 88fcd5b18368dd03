"""`.enkf.calibrate` against the exact posterior, and with models that misbehave."""

import os
import threading
import time
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import xda

MATRIX = np.random.default_rng(0).normal(size=(5, 3))
VALUES = MATRIX @ [0.5, -0.3, 0.8]
OBS = xda.observations("y", VALUES, error_std=0.3)
PRIOR = xda.parameters(dict.fromkeys("abc", stats.norm()), members=12, rng=0)
SCHEMES = [
    {"iterations": 1},
    {"iterations": 3},
    {"iterations": "auto"},
    {"iterations": [6, 3, 2]},
    {"smoother": "ies", "iterations": 1},
    {"smoother": "ies", "iterations": 6},
]
ignoring_doubts = pytest.mark.filterwarnings("ignore::xda.XdaWarning")


def vectors(parameters):
    return np.stack([parameters[name].values for name in "abc"], axis=-1)


def linear(parameters):
    return MATRIX @ vectors(parameters)


def curved(parameters):
    return linear(parameters) + 0.2 * np.sin(linear(parameters))


def posterior_of(fit):
    return fit["parameters"].to_dataset().isel(iteration=-1)


class Counting:
    """The forward function `function`, which raises `error` once it has run `most` times."""

    def __init__(self, function, most=np.inf, error=KeyboardInterrupt):
        self.function, self.most, self.error, self.calls = function, most, error, 0

    def __call__(self, parameters):
        if self.calls >= self.most:
            raise self.error
        self.calls += 1
        return self.function(parameters)


def assert_kalman(members, prior, matrix, values, error_std):
    mean, covariance = prior.mean(axis=0), np.atleast_2d(np.cov(prior.T))
    total = matrix @ covariance @ matrix.T + error_std**2 * np.eye(len(matrix))
    gain = np.linalg.solve(total, matrix @ covariance).T
    np.testing.assert_allclose(members.mean(0), mean + gain @ (values - matrix @ mean), atol=1e-8)
    expected = covariance - gain @ matrix @ covariance
    np.testing.assert_allclose(np.cov(members.T), expected, atol=1e-8)


@ignoring_doubts
@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@settings(max_examples=3)
@given(st.integers(0, 99), st.sampled_from([2, 15]), st.sampled_from(["etkf", "eakf"]))
def test_on_a_linear_problem_each_method_gives_the_exact_posterior(scheme, seed, size, method):
    rng = np.random.default_rng(seed)
    matrix, values, prior = (rng.normal(size=shape) for shape in ((4, size), 4, (7, size)))
    obs = xda.observations("y", values, error_std=0.4)
    logged = xr.DataArray(np.exp(prior), dims=("member", "index"), name="k")
    fit = logged.enkf.calibrate(
        lambda k: matrix @ np.log(k.values), obs, transform="log", method=method, **scheme
    )
    assert_kalman(np.log(posterior_of(fit)["k"].values), prior, matrix, values, 0.4)


@pytest.mark.parametrize("scheme", [{}, {"smoother": "ies"}])
def test_with_perturbed_observations_it_is_the_posterior_but_for_sampling(scheme):
    prior = xda.parameters({"a": stats.norm()}, members=150, rng=0)
    obs = xda.observations("y", 2.0, error_std=1.0)
    fit = prior.enkf.calibrate(
        lambda p: p["a"], obs, method="stochastic", iterations=2, rng=0, **scheme
    )
    found = posterior_of(fit)["a"]
    assert (found.mean(), found.var()) == pytest.approx((1, 0.5), abs=0.12)


def test_the_result_has_each_iterations_parameters_predictions_and_misfit():
    fit = PRIOR.enkf.calibrate(linear, OBS)
    assert fit["predicted"].sizes == {"iteration": 5, "member": 12, "obs": 5}
    np.testing.assert_array_equal(vectors(fit["parameters"])[0], vectors(PRIOR))
    np.testing.assert_allclose(fit["predicted"], vectors(fit["parameters"]) @ MATRIX.T)
    np.testing.assert_allclose(
        fit["misfit"], (((fit["predicted"] - VALUES) / 0.3) ** 2).mean("obs")
    )
    np.testing.assert_allclose(fit["weight"], [0, 0.25, 0.25, 0.25, 0.25])
    again = fit["parameters"].isel(iteration=-1).enkf.calibrate(linear, OBS, iterations=1)
    np.testing.assert_array_equal(vectors(again["parameters"])[0], vectors(posterior_of(fit)))


@pytest.mark.parametrize("scheme", [{"iterations": "auto"}, {"smoother": "ies", "iterations": 10}])
def test_on_a_curved_problem_it_comes_near_the_posterior_by_quadrature(scheme):
    grid = np.linspace(-4, 4, 8001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(np.exp(grid), 4.0, 0.2)
    mean = np.average(grid, weights=density)
    spread = np.average((grid - mean) ** 2, weights=density) ** 0.5
    prior = xda.parameters({"a": stats.norm()}, members=20, rng=0)
    obs = xda.observations("y", 4.0, error_std=0.2)
    found = posterior_of(prior.enkf.calibrate(lambda p: np.exp(p["a"]), obs, **scheme))["a"]
    assert found.mean() == pytest.approx(mean, abs=spread / 2)
    assert found.std() == pytest.approx(spread, rel=0.3)


@ignoring_doubts
@pytest.mark.parametrize("smoother", ["es-mda", "ies"])
@pytest.mark.parametrize("local", [15, xda.Localization(None, correlation=True)], ids=["far", "r"])
def test_localization_recovers_a_field_that_has_more_values_than_members(smoother, local):
    grid = xr.DataArray(np.zeros(120), {"x": np.arange(120.0)})
    truth, prior = (xda.random_fields(grid, n, length_scale=4, rng=n or 1) for n in (None, 20))
    obs = xda.observations("y", np.exp(truth.values[::2] / 2), error_std=0.05, x=grid["x"][::2])

    def error(localization):
        fit = prior.rename("k").enkf.calibrate(
            lambda k: np.exp(k.values[::2] / 2), obs, smoother=smoother, localization=localization
        )
        return posterior_of(fit)["k"].da.rmse(truth)

    assert error(local) < error(None) / 2


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        pd.Series,
        lambda values: values[:, None],
        lambda values: xr.DataArray(values / 100, attrs={"units": "m"}),
        lambda values: pd.Series(values, pd.date_range("2020", periods=5))[::-1],
    ],
)
def test_a_forward_function_may_return_any_kind_of_array(wrap):
    obs = xda.observations(
        "y", VALUES, error_std=0.3, units="cm", time=pd.date_range("2020", periods=5)
    )
    found = PRIOR.enkf.calibrate(lambda p: wrap(linear(p)), obs, iterations=1)
    assert_kalman(vectors(posterior_of(found)), vectors(PRIOR), MATRIX, VALUES, 0.3)


@pytest.mark.parametrize("failures", ["raise", "replace"])
@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda p: linear(p)[:4], ValueError, r"shape \(4,\).*each of the 5 observations"),
        (lambda p: None, TypeError, "returned a NoneType"),
        (lambda p: p, TypeError, "returned a Dataset"),
        (lambda p: p["d"], KeyError, "'d'"),
    ],
)
def test_a_mistake_in_the_function_costs_one_run(function, error, words, failures):
    forward = Counting(function)
    with pytest.raises(error, match=words):
        PRIOR.enkf.calibrate(forward, OBS, failures=failures, workers=3)
    assert forward.calls == 1


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"transform": {"a": "log"}}, "A member of 'a' is -"),
        ({"transform": {"a": "logit"}}, "lacks a lower or an upper"),
        ({"transform": {"aa": "log"}}, "Did you mean 'a'"),
        ({"transform": {"a": (np.exp, np.exp)}}, "does not undo the first"),
        ({"iterations": [2, 3]}, "add up to 1"),
        ({"iterations": 0}, "from 1 up"),
        ({"method": "es-mda"}, "smoother='es-mda'"),
        ({"smoother": "ies", "inflation": 1.1}, "Widen the prior"),
        ({"localization": 10}, "needs positions"),
        ({"operator": linear}, "no use in a calibration"),
    ],
)
def test_a_mistake_in_the_settings_costs_no_run(keywords, words):
    with pytest.raises(ValueError, match=words):
        PRIOR.enkf.calibrate(Counting(linear, 0, AssertionError), OBS, **keywords)


def crashing(parameters):
    if parameters["a"] < -1.3:
        raise RuntimeError("no convergence")
    return linear(parameters) * ([1, np.nan, 1, 1, 1] if parameters["b"] > 1.3 else 1)


def test_members_that_crash_or_give_nan_are_replaced_and_listed():
    with pytest.warns(xda.XdaWarning, match="had to be redrawn"):
        fit = PRIOR.enkf.calibrate(crashing, OBS, failures=xda.Replace(limit=0.4), rng=0)
    failed = np.flatnonzero((PRIOR["a"] < -1.3) | (PRIOR["b"] > 1.3))
    assert set(fit["failures"]["failed_member"].values) == set(failed)
    assert "no convergence" in " ".join(fit["failures"]["reason"].values)
    members = vectors(fit["parameters"])
    np.testing.assert_allclose(fit["predicted"], members @ MATRIX.T)
    assert_kalman(members[-1], members[0], MATRIX, VALUES, 0.3)


def test_without_replacement_or_beyond_its_limit_a_failure_stops_it():
    with pytest.raises(RuntimeError, match="no convergence"):
        PRIOR.enkf.calibrate(crashing, OBS)
    forward = Counting(lambda p: 1 / 0)
    with pytest.raises(xda.models.ModelFailure, match=r"Too many members.*ZeroDivisionError"):
        PRIOR.enkf.calibrate(forward, OBS, failures=xda.Replace(retries=0))
    assert forward.calls == 4


def test_any_name_and_a_bound_on_one_side_do_for_a_parameter():
    prior = xda.parameters({"lon": stats.norm(), "k": stats.lognorm(0.1)}, members=8, rng=0)
    obs = xda.observations("y", 1.0, error_std=0.5)
    found = posterior_of(prior.enkf.calibrate(lambda p: p["lon"], obs))["lon"].values
    assert_kalman(found[:, None], prior["lon"].values[:, None], np.eye(1), 1.0, 0.5)


def test_predictions_for_other_dates_are_refused():
    days = pd.date_range("2020", periods=6)
    with pytest.raises(ValueError, match="lack the label 2020-01-01"):
        PRIOR.enkf.calibrate(
            lambda p: pd.Series(VALUES, days[1:]), OBS.assign(time=("obs", days[:5]))
        )


def test_an_observation_that_no_member_predicts_is_left_out():
    with pytest.warns(xda.LeftOutWarning, match="1 missing"):
        fit = PRIOR.enkf.calibrate(lambda p: linear(p) * [np.nan, 1, 1, 1, 1], OBS)
    assert fit["observations"]["status"][0] == "missing"
    assert_kalman(vectors(posterior_of(fit)), vectors(PRIOR), MATRIX[1:], VALUES[1:], 0.3)


def noisy(parameters, rng):
    return crashing(parameters) + 0.01 * rng.normal(size=5)


@ignoring_doubts
@pytest.mark.slow
@pytest.mark.parametrize("smoother", ["es-mda", "ies"])
@pytest.mark.parametrize("chunks", [None, 5])
def test_a_stored_calibration_resumes_bit_for_bit(smoother, chunks, tmp_path):
    prior = PRIOR.assign(field=(("x", "member"), np.random.default_rng(1).normal(size=(4, 12))))
    prior = prior if chunks is None else prior.chunk(member=chunks)
    keywords = {"smoother": smoother, "method": "stochastic", "iterations": 3, "outliers": 5}
    keywords |= {"failures": xda.Replace(limit=0.5)}
    stored = keywords | {"store": tmp_path / "fit.zarr", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        prior.enkf.calibrate(Counting(crashing, 35), OBS, rng=3, **stored)
    assert xda.open_run(stored["store"]).sizes["iteration"] == 2
    resumed = prior.enkf.calibrate(forward := Counting(crashing), OBS, **stored).compute()
    assert forward.calls == 12 * (resumed.sizes["iteration"] - 2)
    whole = prior.enkf.calibrate(crashing, OBS, rng=3, store=tmp_path / "other.zarr", **keywords)
    xr.testing.assert_equal(resumed, whole.compute())
    in_memory = prior.compute().enkf.calibrate(crashing, OBS, rng=3, **keywords)
    for name in ("predicted", "parameters/field", "parameters/a"):
        np.testing.assert_allclose(resumed[name], in_memory[name], 0, 1e-10 if chunks else 0)
    assert "parameters" in xr.open_datatree(stored["store"], engine="zarr")


@pytest.mark.slow
def test_a_store_is_neither_lost_nor_resumed_with_something_else(tmp_path):
    stored = {"store": tmp_path / "fit.zarr", "iterations": 1}
    PRIOR.assign(shared=("x", [1.0, 2.0])).enkf.calibrate(linear, OBS, **stored)
    with pytest.raises(FileExistsError):
        PRIOR.enkf.calibrate(linear, OBS, **stored)
    with pytest.raises(ValueError, match="the prior was"):
        (PRIOR + 1).enkf.calibrate(linear, OBS, resume=True, **stored)
    with pytest.raises(ValueError, match="the observations was"):
        PRIOR.enkf.calibrate(linear, OBS.assign(value=OBS["value"] + 1), resume=True, **stored)
    with pytest.raises(ValueError, match="returned the shape"):
        PRIOR.enkf.calibrate(lambda p: [1.0], OBS, mode="w", **stored)
    timed = xda.observations("a", 1.0, error_std=1.0, time=1.0)
    with pytest.raises(ValueError, match="holds a calibration"):
        PRIOR.assign_coords(time=0.0).enkf.cycle(
            lambda state, start, stop: state, timed, store=stored["store"], resume=True
        )
    last = xda.open_run(stored["store"])["parameters"].isel(iteration=-1)
    expected = vectors(last)
    again = last.enkf.calibrate(linear, OBS, mode="w", **stored)
    np.testing.assert_array_equal(vectors(again["parameters"])[0], expected)
    np.testing.assert_array_equal(again["parameters"]["shared"], [1, 2])


@ignoring_doubts
def test_members_run_side_by_side_on_threads_with_the_same_result():
    meeting = threading.Barrier(2, timeout=20)

    def forward(parameters, rng):
        if parameters["member"] in (1, 2):
            meeting.wait()
        return linear(parameters) + 0.01 * rng.normal(size=5)

    found = PRIOR.enkf.calibrate(forward, OBS, workers=2, rng=0)
    meeting = threading.Barrier(1)
    xr.testing.assert_equal(found, PRIOR.enkf.calibrate(forward, OBS, rng=0))


@ignoring_doubts
@pytest.mark.slow
def test_on_a_cluster_the_members_run_in_its_workers_with_the_same_result():
    import distributed

    def forward(parameters, rng):
        distributed.get_worker()
        return noisy(parameters, rng)

    keywords = {"failures": xda.Replace(limit=0.5), "rng": 0, "iterations": 2}
    local = {"processes": False, "n_workers": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster):
        found = PRIOR.enkf.calibrate(forward, OBS, **keywords)
    xr.testing.assert_equal(found, PRIOR.enkf.calibrate(noisy, OBS, **keywords))


@ignoring_doubts
@pytest.mark.slow
def test_a_process_that_dies_or_hangs_costs_one_member():
    first, second = PRIOR["a"].values[[3, 4]]

    def forward(parameters):
        if parameters["a"] == first:
            os._exit(1)
        if parameters["a"] == second:
            time.sleep(600)
        return [float(parameters["a"])] * 5

    failures = xda.Replace(retries=0, timeout=5)
    fit = PRIOR.enkf.calibrate(
        forward, OBS, iterations=1, scheduler="processes", workers=2, failures=failures
    )
    lost, late = fit["failures"]["reason"].values
    assert ("process was lost" in lost, "timeout" in late) == (True, True)


@pytest.mark.parametrize(
    ("value", "error_std", "transform", "expected"),
    [
        (0.4, 0.05, None, []),
        (0.4, 1e-6, None, ["has collapsed"]),
        (1.1, 0.05, None, ["'n' on its upper bound"]),
        (3.0, 0.05, None, ["cannot reach the data", "misses the obs", "'n' on its upper bound"]),
        (3.0, 0.05, "logit", ["cannot reach the data", "'n' on its upper bound"]),
    ],
)
def test_it_warns_of_results_that_are_not_to_be_trusted(value, error_std, transform, expected):
    prior = xda.parameters({"n": stats.uniform(0, 1)}, members=20, rng=0)
    obs = xda.observations("y", [value] * 3, error_std=error_std)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prior["n"].enkf.calibrate(lambda n: [float(n)] * 3, obs, transform=transform)
    told = " ".join(str(one.message) for one in caught)
    assert [words for words in expected if words not in told] == []
    assert bool(told) == bool(expected)


@given(st.integers(2, 40), st.integers(0, 9))
def test_each_equally_likely_interval_of_a_prior_gets_one_member(members, seed):
    priors = {"k": stats.lognorm(1.0), "n": stats.beta(2, 5)}
    found = xda.parameters(priors, members, rng=seed)
    for name, prior in priors.items():
        assert sorted((prior.cdf(found[name]) * members).astype(int)) == list(range(members))
    xr.testing.assert_identical(
        found["n"], xda.parameters({"n": priors["n"]}, members, rng=seed)["n"]
    )


def test_fields_and_constants_go_beside_the_distributions():
    field = xr.DataArray(np.ones((4, 2)), {"x": [0, 1]}, ("realization", "x"), attrs={"units": "m"})
    found = xda.parameters({"k": field, "n": stats.uniform(1, 2), "g": 9.8})
    assert (found["k"].dims, found["k"].units, found["g"].dims) == (("member", "x"), "m", ())
    assert found["n"].attrs["xda_bounds"] == [1, 3]
    with pytest.raises(ValueError, match="has 4 members"):
        xda.parameters({"k": field}, 5)
    with pytest.raises(ValueError, match="different labels"):
        xda.parameters({"k": field, "s": field.assign_coords(x=[1, 2])})


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (stats.norm, "without its arguments"),
        (stats.norm(0, -1), "does not allow"),
        (stats.norm([0, 1], 1), "arrays as its arguments"),
        (stats.poisson(3), "discrete"),
        ((0, 1), "is a tuple"),
        (stats.multivariate_normal([0, 0]), "of one number"),
    ],
)
def test_a_prior_that_is_no_distribution_of_one_number_is_named(prior, words):
    with pytest.raises((TypeError, ValueError), match=f"prior of 'k'.*{words}"):
        xda.parameters({"k": prior}, 5)


@pytest.mark.slow
def test_the_plots_show_the_members_and_the_observations():
    from matplotlib.figure import Figure

    from xda.calibrating import plots

    fit = PRIOR.enkf.calibrate(curved, OBS.assign(time=("obs", [4.0, 3, 2, 1, 0])))
    assert len(plots.parameters(fit, None, Figure().subplots()).get_yticklabels()) == 3
    bars = plots.parameters(fit, "a", Figure().subplots()).patches
    assert sum(bar.get_height() for bar in bars) == 24
    *_, posterior, observed = plots.fit(fit, None, None, Figure().subplots()).lines
    np.testing.assert_allclose(observed.get_ydata(), VALUES[::-1])
    np.testing.assert_allclose(posterior.get_ydata(), fit["predicted"][-1].median("member")[::-1])


def recession(**keywords):
    days = np.arange(30.0)
    obs = xda.observations("q", 10 * np.exp(-0.12 * days), error_std=0.3, time=days)
    priors = {"k": stats.lognorm(1, scale=0.1), "s": stats.uniform(5, 10)}
    return xda.parameters(priors, members=100, rng=0).enkf.calibrate(
        lambda one: float(one.s) * np.exp(-float(one.k) * days),
        obs,
        transform={"k": "log", "s": "logit"},
        **keywords,
    )


@pytest.mark.parametrize("iterations", [4, "auto"])
def test_members_of_a_nonlinear_model_do_not_clump(iterations):
    storage = posterior_of(recession(iterations=iterations))["s"].values
    # The posterior by quadrature is Gaussian, with an interquartile range of 0.25.
    assert 0.18 < stats.iqr(storage) < 0.36
    assert stats.kurtosis(storage) < 2


def test_members_that_clump_and_cannot_be_mixed_get_a_warning(monkeypatch):
    monkeypatch.setattr("xda.calibrating.schemes._may_mix", lambda _: False)
    with pytest.warns(xda.XdaWarning, match="in a clump"):
        recession()


def test_whole_numbers_are_said_not_to_be_calibrated():
    prior = PRIOR.assign(lag=("member", np.arange(12)))
    with pytest.warns(xda.XdaWarning, match="'lag' holds whole numbers"):
        prior.enkf.calibrate(linear, OBS, iterations=1)


WELLS = OBS.assign(well=("obs", list("aabbc")), time=("obs", [1.0, 2, 1, 2, 1]))
SHUFFLED = [2, 4, 0, 3, 1]


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_arrays([WELLS.time.values, WELLS.well.values], names=["time", "well"]),
        pd.Index(WELLS.well.values),
        pd.Index(WELLS.well.values, name="name"),
    ],
)
def test_labelled_predictions_are_matched(index):
    expected = vectors(PRIOR.enkf.analyze(WELLS, predicted=vectors(PRIOR) @ MATRIX.T))
    frame = pd.DataFrame(vectors(PRIOR) @ MATRIX.T, columns=index).iloc[::-1, SHUFFLED]
    np.testing.assert_allclose(vectors(PRIOR.enkf.analyze(WELLS, predicted=frame)), expected)
    fit = PRIOR.enkf.calibrate(
        lambda one: pd.Series(linear(one), index).iloc[SHUFFLED], WELLS, iterations=1
    )
    np.testing.assert_allclose(vectors(posterior_of(fit)), expected)


def test_predictions_may_be_at_the_nearest_times_but_not_a_step_late():
    obs = OBS.assign(time=("obs", np.arange(5.0)))

    def calibrated(shift):
        return PRIOR.enkf.calibrate(
            lambda one: xr.DataArray(linear(one), {"time": np.arange(5) + shift}), obs
        )

    xr.testing.assert_equal(posterior_of(calibrated(0.1)), posterior_of(calibrated(0)))
    with pytest.raises(ValueError, match="lack the label 0"):
        calibrated(1)
