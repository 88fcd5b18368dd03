"""An analysis with a covariance model is the dense formula, on every kind of grid."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import xda
from tests.mapping.dense import covariance, drawn, misfit, plane, points_of, posterior, table
from xda.kernels.covariance import kriging
from xda.kernels.covariance.tree import Tree


@pytest.fixture(params=["dense", "sparse"])
def tolerance(request, monkeypatch):
    """Takes each of the two solvers, whatever the size, and gives the error that it may have."""
    if request.param == "sparse":
        monkeypatch.setattr(kriging, "is_small", lambda observations, targets: not observations)
    return 0.05 if request.param == "sparse" else 1e-4


def check(guess, model, between, names, observed, error_std, tolerance, columns=None):
    rng = np.random.default_rng(1)
    innovations = drawn(between(observed, observed), rng) + rng.normal(0, error_std, len(observed))
    obs = table(innovations, observed, error_std, names).assign(columns or {})
    expected = posterior(between, observed, points_of(guess, *names), innovations, error_std)
    assert misfit(guess.kalman.analyze(obs, covariance=model), *expected) < tolerance


@pytest.mark.parametrize("error_std", [0.05, 3.0])
@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_around_a_wide_gap(smoothness, error_std, tolerance):
    observed = np.random.default_rng(0).uniform(0, 23, (800, 2))
    observed = observed[np.hypot(*(observed - 10).T) > 7]

    def between(a, b):
        return covariance(a / 5, b / 5, 1.5, smoothness)

    check(plane(24), xda.Matern(1.5, 5, smoothness), between, "xy", observed, error_std, tolerance)


def test_a_turned_term_plus_one_with_a_map_of_its_std(tolerance):
    guess, turn = plane(16), np.radians(30)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / [9, 3]

    def between(a, b):
        mapped = np.outer(0.1 * a[:, 0], 0.1 * b[:, 0]) * covariance(a / 2, b / 2)
        return covariance(a @ axes, b @ axes, 2.0, 1.5) + mapped

    model = xda.Matern(2.0, (9, 3), 1.5, angle=30) + xda.Matern(0.1 * guess["x"], 2)
    observed = np.random.default_rng(0).uniform(0, 15, (200, 2))
    check(guess, model, between, "xy", observed, 0.3, tolerance)


def test_in_depth_and_time(tolerance):
    guess = plane(5, time=[0.0, 1, 3], depth=[0.0, 10, 30, 70])
    observed = np.random.default_rng(0).uniform(0, [4, 4, 70, 3], (250, 4))

    def between(a, b):
        return covariance(a / [3, 3, 25, 2], b / [3, 3, 25, 2])

    model = xda.Matern(1.0, 3, vertical=25, time=2)
    check(guess, model, between, ("x", "y", "depth", "time"), observed, 0.3, tolerance)


def test_by_great_circles_over_the_pole_and_the_date_line(tolerance):
    coords = {"lat": np.arange(90.0, 59, -5), "lon": np.arange(-180.0, 180, 15)}
    guess = xr.DataArray(np.zeros((7, 24)), coords, name="temp")

    def between(a, b):
        (lon, lat), (to_lon, to_lat) = np.radians(a).T[..., None], np.radians(b).T
        half = np.sin((lat - to_lat) / 2) ** 2
        half = half + np.cos(lat) * np.cos(to_lat) * np.sin((lon - to_lon) / 2) ** 2
        return np.exp(-2 * 6371 * np.arcsin(half**0.5) / 800)

    observed = np.random.default_rng(0).uniform([0, 60], [360, 90], (150, 2))
    check(guess, xda.Matern(1, 800), between, ("lon", "lat"), observed, 0.3, max(tolerance, 0.005))


def test_many_precise_observations_in_one_place_count_as_their_mean(tolerance):
    observed = np.repeat([[3.0, 3.0], [8.5, 2.0]], 100, axis=0)
    analysis = plane().kalman.analyze(
        table(np.repeat([1.0, -1.0], 100), observed, 1e-3), covariance=xda.Matern(1, 4)
    )
    cells = points_of(analysis, "x", "y") / 4
    expected = posterior(covariance, observed[[0, -1]] / 4, cells, np.array([1, -1]), 1e-4)
    assert misfit(analysis, *expected) < tolerance


def test_the_members_have_the_posterior_mean_and_covariance(tolerance):
    rng, guess = np.random.default_rng(0), plane(7)
    observed, innovations = rng.uniform(0, 4, (40, 2)), rng.normal(size=40)
    members = guess.kalman.analyze(
        table(innovations, observed, 0.7), covariance=xda.Matern(1, 3), members=1500, rng=0
    ).values.reshape(1500, -1)
    mean, matrix = posterior(
        covariance, observed / 3, points_of(guess, "x", "y") / 3, innovations, 0.7
    )
    std = np.sqrt(matrix.diagonal())
    assert abs((members.mean(axis=0) - mean) / std).max() < 0.1
    assert abs((np.cov(members.T) - matrix) / np.outer(std, std)).max() < 0.12


def test_the_sparse_result_does_not_depend_on_the_threads(monkeypatch):
    rng, found = np.random.default_rng(0), []
    obs = table(rng.normal(size=4500), rng.uniform(0, 69, (4500, 2)), 0.5)
    for threads in (1, 3):
        monkeypatch.setattr(
            "xda.kernels.covariance.batches.available_threads", partial(int, threads)
        )
        found.append(plane(70).kalman.analyze(obs, covariance=xda.Matern(1, 9)))
    xr.testing.assert_identical(*found)


def influence(guess, model, **position):
    """The correlation of every cell with one place."""
    obs = xda.observations("temp", 1.0, error_std=1e-6, **position)
    return guess.kalman.analyze(obs, covariance=model)


@pytest.mark.parametrize("angle", [0, 40, 90, -60])
def test_two_lengths_on_the_sphere_are_km_along_and_across_the_angle(angle):
    coords = {"lat": np.linspace(49, 51, 21), "lon": np.linspace(179, 181, 21)}
    guess = xr.DataArray(np.zeros((21, 21)), coords, name="temp")
    north = 111.195 * (guess["lat"] - 50)
    east = 111.195 * (guess["lon"] - 180) * np.cos(np.radians((50 + guess["lat"]) / 2))
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    r = np.hypot((north * sin + east * cos) / 150, (north * cos - east * sin) / 50)
    found = influence(guess, xda.Matern(1, (150, 50), angle=angle), lon=-180, lat=50)
    assert_allclose(found, np.exp(-r), atol=0.005)


def test_a_periodic_axis_wraps_round():
    guess = xr.DataArray(np.zeros(40), {"x": ("x", np.arange(40.0), {"modulo": 40})}, name="temp")
    found = influence(guess, xda.Matern(1, 2), x=0.0)
    assert_allclose(found[[1, 39, 2, 38]], np.exp([-0.5, -0.5, -1, -1]), atol=0.002)


def test_layers_are_measured_by_their_own_depths_in_each_column():
    temp = plane(2, layer=[0, 1, 2])
    thickness = (10 + 30 * temp["x"] + temp).transpose(*temp.dims)
    state = xr.Dataset(
        {"temp": temp, "h": thickness.assign_attrs(standard_name="cell_thickness", units="m")}
    )
    found = influence(state, xda.Matern(1, 1e9, vertical=50), x=0.0, y=0.0, depth=12.0)
    depth = thickness.cumsum("layer") - thickness / 2
    assert_allclose(found["temp"], np.exp(-abs(depth - 12) / 50), atol=1e-6)
    assert_array_equal(found["h"], thickness)


def test_dates_take_a_duration_and_zero_keeps_times_apart():
    guess, where = plane(2, time=pd.date_range("2020-01-01", periods=3)), {"x": 0.0, "y": 0.0}
    for scale, expected in (("2D", np.exp([-0.5, 0, -0.5])), (0, [0, 1, 0]), (np.inf, [1, 1, 1])):
        found = influence(guess, xda.Matern(1, 1, time=scale), time="2020-01-02", **where)
        assert_allclose(found.sel(where), expected, atol=1e-6)


def test_levels_with_no_scale_are_independent_and_that_is_said():
    with pytest.warns(xda.XdaWarning, match="no scale along 'depth'"):
        found = influence(plane(2, depth=[0.0, 10]), xda.Matern(1, 1), x=0.0, y=0.0, depth=9.0)
    assert_allclose(found.sel(x=0, y=0), [0, 1], atol=1e-6)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 200), st.integers(1, 4), st.integers(0, 999))
def test_the_tree_finds_the_nearest_earlier_points(count, axes, seed):
    points = np.random.default_rng(seed).integers(0, 12, (count, axes)) ** 2.0
    tree = Tree.of(points)
    order = tree.coarse_to_fine()
    assert sorted(order) == list(range(count))
    distance = cdist(points[order], points[order])
    for rank, found in enumerate(tree.nearest_earlier(order, np.arange(count), 8)):
        found = found[found >= 0]
        assert len(set(found)) == min(rank, 8)
        assert (found < rank).all()
        assert_allclose(distance[rank, found], np.sort(distance[rank, :rank])[:8])
