from click.testing import CliRunner

from xda import experiments
from xda.cli import main


def test_each_method_wins_its_own_case_and_says_where_it_loses(tmp_path, monkeypatch):
    table = experiments.run("methods", tmp_path, quick=True)
    found = table.set_index("quantity")["measured"]
    assert found.index.is_unique
    assert found.notna().all()
    assert len(list(tmp_path.glob("methods-*.png"))) == 7
    for case, method, rival, score, most in [
        ("Lorenz-96, 10 members", "EnOI of one state", "EnOI, unscaled", "RMSE", 0.6),
        ("Ice", "anamorphosis", "ETKF, clipped", "CRPS", 1),
        ("Ice", "ETKF, clipped", "rank histogram", "share on a bound", 0.6),
        ("Biased observations", "bias estimated", "ETKF", "RMSE", 0.7),
        ("Errors correlated over 5 sites", "correlated errors", "ETKF", "RMSE", 0.8),
        ("5% of errors ten times larger", "K = 2", "ETKF", "RMSE", 0.8),
        ("Ten parameters", "correlation=", "ETKF", "RMSE", 0.9),
        ("Two-peaked channels", "GETKF", "ETKF, best taper", "RMSE", 0.8),
        ("Lorenz-96, half observed every 0.4", "LKNETF", "LNETF", "CRPS", 1),
    ]:
        assert found[f"{case}; {method}: {score}"] < most * found[f"{case}; {rival}: {score}"]
    monkeypatch.setattr(experiments, "run", lambda *_, **__: table)
    printed = CliRunner().invoke(main, ["experiment", "methods"]).output
    assert "10 members: hybrid loses to the ETKF" in printed
    assert "Ice: anamorphosis loses" not in printed
