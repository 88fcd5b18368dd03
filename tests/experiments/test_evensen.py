import numpy as np
import pytest

from tests.experiments.helpers import quickly
from xda.experiments.evensen_lorenz63.twin import Twin, estimate, rmse
from xda.experiments.results import divergence_expected


def test_the_enkf_nears_the_kalman_filter_and_needs_its_perturbations(tmp_path):
    measured = quickly("evensen-1d", tmp_path)["measured"]
    assert measured["Kalman filter: mean variance"] == pytest.approx(0.1851, abs=0.002)
    assert measured["Unperturbed observations: mean variance"] < 0.09
    for size, mean, variance in ((100, 0.15, 0.04), (500, 0.06, 0.018), (1000, 0.045, 0.013)):
        assert measured[f"N = {size}: RMS difference from the KF's mean"] < mean
        assert measured[f"N = {size}: RMS difference from the KF's variance"] < variance


def test_lorenz63_in_a_short_window(tmp_path):
    measured = quickly("evensen-lorenz63", tmp_path)["measured"]
    assert measured["A, weak constraint: RMSE"] < measured["A, EnKF, N = 1000: RMSE"]
    assert 0.8 < measured["A, hybrid Monte Carlo: variance over the Hessian's"] < 1.5
    assert measured["Strong constraint, window of 2: local minima"] == 1
    assert measured["Strong constraint, window of 15: local minima"] > 100


@pytest.mark.parametrize(
    ("name", "method", "option", "low", "high"),
    [
        ("A", "inverse", None, 0.3, 0.6),
        ("A", "enkf", 100, 1.0, 1.7),
        ("B", "inverse", {"first_guess": "truth"}, 0.4, 0.8),
    ],
)
def test_full_windows_are_within_independent_bands(name, method, option, low, high):
    twins = [Twin(name, seed) for seed in range(5)]
    with divergence_expected():
        assert low < np.median([rmse(t, estimate(t, method, option)) for t in twins]) < high
