from tests.experiments.helpers import quickly


def test_even_short_runs_come_near_the_best_settings(tmp_path):
    measured = quickly("self-tuning", tmp_path)["measured"]
    assert measured["OSTIA, N = 48: auto radius over best, mean"] < 1.05
    assert measured["OSTIA, N = 48: worst radius over best, mean"] > 2
    assert measured.filter(like="lost track with auto").sum() == 0
    assert measured["Lorenz-96, wrong forcing: auto over best"] < 1.2
    assert measured["Ocean, error of SST: auto over hand-set"] < 1.15
    assert 0.17 < measured["Lorenz-96, EnKF-N, N = 24: RMSE"] < 0.25
