import pytest

from tests.experiments.helpers import quickly
from xda.experiments.mollified.twin import Twin, score


def test_the_quick_experiment_draws_all_six_figures(tmp_path):
    measured = quickly("mollified", tmp_path)["measured"]
    assert sorted(path.name[10] for path in tmp_path.glob("*.png")) == list("123456")
    assert measured["δ = 0.1: mean of x"] == pytest.approx(2.3, abs=0.15)
    assert measured["δ = 0.1: standard deviation of x"] == pytest.approx(3.67, abs=0.1)
    assert measured["δ = 0.1, MEnKF, r₀ = 4: RMSE of h"] < 0.4


def test_gradual_updates_keep_the_balance_that_the_enkf_loses():
    sudden, *gradual = (score(Twin(cycles=500), name, 2, 1.02) for name in ("EnKF", "MEnKF", "IAU"))
    assert 4 < sudden.imbalance[-100:].mean() < 13
    for found in gradual:
        assert found.imbalance[-100:].mean() < sudden.imbalance[-100:].mean() / 5
        assert 0.28 < found.fast < min(0.41, sudden.fast)
