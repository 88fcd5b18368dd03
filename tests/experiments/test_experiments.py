import pandas as pd
import pytest
from click.testing import CliRunner

from xda.cli import main


def quickly(name, folder):
    result = CliRunner().invoke(
        main, ["experiment", name, "-o", str(folder), "--quick"], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    assert list(folder.glob(f"{name}-*.png"))
    table = pd.read_csv(folder / "results.csv")
    assert list(table) == ["quantity", "published", "measured"]
    return table.set_index("quantity")


def test_the_benchmarks_are_near_their_published_scores_even_in_short_runs(tmp_path):
    table = quickly("benchmarks", tmp_path)
    assert len(table) == 11
    assert list(table["measured"]) == pytest.approx(list(table["published"]), rel=0.2)


def test_the_results_of_something_else_are_not_replaced(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert (
        "--overwrite"
        in CliRunner().invoke(main, ["experiment", "benchmarks", "-o", str(tmp_path)]).output
    )
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_miyoshis_study_is_within_its_bands_even_in_short_runs(tmp_path):
    measured = quickly("miyoshi", tmp_path)["measured"]
    assert measured.index.is_unique
    bands = {
        "Free run": (4.8, 5.4),
        "Stable EKF, 40 obs, 6 h, delta = 0.1": (0.19, 0.24),
        "Stable EKF, 40 obs, 24 h, delta = 1.2": (0.45, 0.60),
        "Stable iterated KF, 40 obs, 24 h, delta = 0.5": (0.32, 0.42),
        "Stable RTS lag 6, 40 obs, delta = 0.1": (0.125, 0.17),
        "Table 3.6: OI, b0 = 0": (0.63, 0.68),
        "Table 3.6: KF, b0 = 0.1, delta = 0.5": (0.45, 0.56),
        "Sawtooth filter, cycles before it blows up": (1, 100),
    }
    outside = {
        row: measured[row] for row, (low, high) in bands.items() if not low < measured[row] < high
    }
    assert not outside
