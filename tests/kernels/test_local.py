"""The compiled kernel, through the public call, against a naive twin."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import oracles
from tests.cases import METHODS, distances, ensemble, flat, interpolated, plane, scattered
from xda.analysis.localization.boxes import Boxes
from xda.grids.horizontal.metric import Metric
from xda.kernels.ensemble import local

TOLERANCE = {np.float32: 2e-4, np.float64: 1e-10}


def twin(prior, obs, radius, method="etkf"):
    weights = oracles.gaspari_cohn(distances(prior, obs), radius)
    errors = obs["error_std"].values
    return oracles.local_filter(
        flat(prior), interpolated(prior, obs), obs["value"].values, errors, weights, method
    )


@given(
    members=st.integers(2, 37),
    shape=st.tuples(st.integers(2, 6), st.integers(2, 7), st.integers(2, 9)),
    count=st.integers(1, 150),
    radius=st.floats(0.6, 12),
    error=st.floats(0.05, 5),
    dtype=st.sampled_from(list(TOLERANCE)),
    method=st.sampled_from(["etkf", "denkf"]),
)
def test_generated_shapes(members, shape, count, radius, error, dtype, method):
    axes = {dim: np.arange(size, dtype=float) for dim, size in zip("zyx", shape, strict=True)}
    prior = ensemble(members, dtype=dtype, **axes)
    obs = scattered(prior, count, error)
    posterior = prior.enkf.analyze(obs, localization=radius, method=method)
    assert posterior.dtype == dtype
    assert_allclose(
        flat(posterior), twin(prior, obs, radius, method), rtol=0, atol=TOLERANCE[dtype]
    )


@pytest.mark.parametrize("lanes", [True, False])
@pytest.mark.parametrize("dtype", list(TOLERANCE))
@pytest.mark.parametrize("members", [2, 3, 130, 1000])
def test_both_solvers_from_two_members_to_a_thousand(members, dtype, lanes, monkeypatch):
    monkeypatch.setattr("xda.analysis.methods.algorithm._lanes_are_cheaper", lambda *_: lanes)
    prior = plane(members, 3, 5, dtype=dtype)
    obs = scattered(prior, 20)
    posterior = prior.enkf.analyze(obs, localization=3)
    assert_allclose(flat(posterior), twin(prior, obs, 3), rtol=0, atol=TOLERANCE[dtype])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-8)])
@pytest.mark.parametrize("count", [4, 200])
def test_observations_a_thousand_times_more_accurate_than_the_spread(dtype, tolerance, count):
    prior = plane(24, 6, 7, dtype=dtype)
    obs = scattered(prior, count, error_std=1e-3)
    weights = oracles.gaspari_cohn(distances(prior, obs), 5)
    predicted, expected = interpolated(prior, obs), flat(prior).astype(float)
    # The twin's gain is ill-conditioned here, so this is the same analysis by least squares.
    for cell, root in enumerate(np.sqrt(weights) / 1e-3 / np.sqrt(23)):
        system = np.vstack([((predicted - predicted.mean(axis=0)) * root).T, np.eye(24)])
        misfit = np.append((obs["value"].values - predicted.mean(axis=0)) * root, np.zeros(24))
        _, singular, right = np.linalg.svd(system, full_matrices=False)
        mean, x = expected[:, cell].mean(), expected[:, cell] - expected[:, cell].mean()
        expected[:, cell] = mean + x @ np.linalg.lstsq(system, misfit)[0]
        expected[:, cell] += right.T @ (right @ x / singular)
    posterior = prior.enkf.analyze(obs, localization=5)
    assert_allclose(flat(posterior), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", ["etkf", "eakf", "stochastic"])
@pytest.mark.parametrize("radius", [None, 3])
def test_a_nearly_perfect_observation_pins_every_member(method, radius):
    prior = plane()
    obs = xda.observations("temp", 12.5, error_std=1e-10, x=4, y=4)
    posterior = prior.enkf.analyze(obs, method=method, localization=radius)
    assert_allclose(posterior.sel(x=4, y=4), 12.5, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("radius", [None, 4])
def test_a_large_mean_costs_no_digits_in_single_precision(method, radius):
    prior = (plane(20) + 1e5).astype(np.float32)
    obs = scattered(prior)
    obs["value"] += 1e5
    single, double = (
        state.enkf.analyze(obs, method=method, localization=radius, rng=0)
        for state in (prior, prior.astype(float))
    )
    assert abs(single - double).max() <= 0.51 * np.spacing(np.float32(1e5))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_size_of_the_units_changes_nothing(scale):
    prior = plane(dtype=np.float32)
    obs = scattered(prior)
    scaled = obs.assign(value=obs["value"] * scale, error_std=obs["error_std"] * scale)
    keywords = {"localization": 4, "inflation": xda.RTPS(0.5)}
    posterior = (prior * np.float32(scale)).enkf.analyze(scaled, **keywords)
    assert_allclose(posterior / scale, prior.enkf.analyze(obs, **keywords), rtol=0, atol=2e-5)


def test_many_tiles_with_land_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("xda.analysis.localization.tiling.TILE_BYTES", 2**13)
    prior = plane(5, 21, 38)
    obs = scattered(prior, 300, y=np.linspace(0, 11, 300))
    prior = prior.where((prior.y < 12) | (prior.x % 7 < 3))
    results = []
    for threads in (1, 3):
        monkeypatch.setattr("xda.execution.memory.available_threads", lambda n=threads: n)
        results.append(prior.enkf.analyze(obs, localization=4.5))
    assert_array_equal(*results)
    weights = oracles.gaspari_cohn(distances(prior, obs), 4.5)
    predicted = interpolated(prior.fillna(0), obs)
    expected = oracles.local_filter(flat(prior), predicted, obs["value"].values, 0.7, weights)
    assert_allclose(flat(results[0]), expected, rtol=0, atol=1e-11)


def test_the_kernel_on_a_plain_processor_and_its_cache(tmp_path):
    script = (
        "import sys; from tests.cases import *\n"
        "from xda.kernels.ensemble.local import _transform\n"
        "prior = plane(dtype=np.float32)\n"
        "prior.enkf.analyze(scattered(prior), localization=4).to_netcdf(sys.argv[1])\n"
        "print(len(_transform.stats.cache_hits))"
    )
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", script, str(tmp_path / "result.nc")]
    runs = [subprocess.run(command, env=env, text=True, capture_output=True) for _ in range(2)]
    assert [one.stdout.strip() for one in runs] == ["0", "1"]
    assert [one.stderr.count("is compiling") for one in runs] == [1, 0]
    prior = plane(dtype=np.float32)
    result = flat(xr.load_dataarray(tmp_path / "result.nc"))
    assert_allclose(result, twin(prior, scattered(prior), 4), rtol=0, atol=2e-5)


@given(
    members=st.integers(2, 14),
    count=st.integers(1, 60),
    dtype=st.sampled_from(list(TOLERANCE)),
    method=st.sampled_from(["etkf", "denkf", "stochastic"]),
)
def test_many_rows_get_what_each_would_get_by_itself(members, count, dtype, method):
    prior = ensemble(members, dtype=dtype, z=np.arange(70.0), y=np.arange(3.0), x=np.arange(7.0))
    obs, keywords = scattered(prior, count, z=0.0), {"localization": 4, "method": method, "rng": 0}
    together = prior.enkf.analyze(obs, **keywords)
    alone = prior.isel(z=[0, 69]).enkf.analyze(obs, **keywords)
    assert_allclose(together.isel(z=[0, 69]), alone, rtol=0, atol=TOLERANCE[dtype])


@given(
    members=st.integers(2, 24),
    count=st.integers(1, 80),
    depth=st.floats(0, 60),
    dtype=st.sampled_from(list(TOLERANCE)),
    method=st.sampled_from(["etkf", "denkf", "stochastic"]),
)
def test_one_solve_for_observations_at_one_depth_is_one_for_each_level(
    members, count, depth, dtype, method
):
    axes = {"y": np.arange(3.0), "x": np.arange(7.0)}
    temp = ensemble(members, dtype=dtype, depth=np.arange(0.0, 70, 10), **axes)
    prior = xr.Dataset({"temp": temp, "ssh": ensemble(members, 1, dtype, **axes)})
    rng = np.random.default_rng(count)
    where = {"x": rng.uniform(0, 6, count), "y": rng.uniform(0, 2, count), "depth": depth}
    obs = xda.observations("temp", rng.normal(10, 1, count), error_std=0.7, **where)
    keywords = {"localization": xda.Localization(3, vertical=35), "method": method, "rng": 0}
    joined = prior.enkf.analyze(obs, inflation=1.1, **keywords)
    with mock.patch("xda.analysis.update.solvers.Reach.shares", return_value=None):
        apart = prior.enkf.analyze(obs, inflation=1.1, **keywords)
    xr.testing.assert_allclose(joined, apart, rtol=0, atol=TOLERANCE[dtype])
    beyond = abs(temp["depth"] - depth) >= 35
    assert_array_equal(joined["temp"][:, beyond], temp[:, beyond])


@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic"])
def test_thousands_of_observations_in_reach_cost_single_precision_no_digits(method):
    prior = plane(22, 6, 7, dtype=np.float32)
    obs, keywords = scattered(prior, 6000, 1.0), {"localization": 5, "method": method, "rng": 0}
    with mock.patch.object(local, "room_for_products", wraps=local.room_for_products) as mixed:
        single = prior.enkf.analyze(obs, **keywords)
    assert mixed.called
    assert_allclose(single, prior.astype(float).enkf.analyze(obs, **keywords), rtol=0, atol=5e-5)


@pytest.mark.parametrize("width", [127, 128])
def test_a_variable_that_is_moved_four_columns_at_a_time_with_ragged_land(width):
    prior = ensemble(9, z=np.arange(12.0), y=np.arange(11.0), x=np.arange(float(width)))
    obs = scattered(prior, 400, z=0.0, y=np.linspace(0, 4, 400))
    prior = prior.where((prior.y < 5) | (prior.x % 23 > prior.z))
    assert prior.nbytes > 2**20
    small = prior.isel(z=[0, 11]).enkf.analyze(obs, localization=5)
    assert_allclose(prior.enkf.analyze(obs, localization=5).isel(z=[0, 11]), small, 0, 1e-11)


@given(
    count=st.integers(1, 3000),
    period=st.sampled_from([np.inf, 50.0]),
    longest=st.sampled_from([0.0, 3.0, np.inf]),
    centre=st.floats(0, 50),
)
def test_the_boxes_lose_no_observation_that_is_in_reach(count, period, longest, centre):
    rng, metric = np.random.default_rng(count), Metric(("x", "y"), (period, np.inf, np.inf))
    sites = rng.uniform(0, 50, (count, 3)) * [1, 1, 0]
    cutoff = np.where(rng.random(count) < 0.01, longest, rng.uniform(0, 2, count))
    strip = metric.wrap(np.array([[centre + x, 20 + y, 0] for x in range(12) for y in (0, 1.0)]))
    found = Boxes(metric, sites, cutoff).reaching(strip)
    apart = np.linalg.norm(metric.offset(sites[:, None], strip), axis=2).min(axis=1)
    assert set(np.flatnonzero(apart <= cutoff)) <= set(found)
    assert (apart[found] <= 1.5 * cutoff[found] + 1).all()
