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
    assert len(table) == 10
    assert list(table["measured"]) == pytest.approx(list(table["published"]), rel=0.2)


def test_the_results_of_something_else_are_not_replaced(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert (
        "--overwrite"
        in CliRunner().invoke(main, ["experiment", "benchmarks", "-o", str(tmp_path)]).output
    )
    assert (tmp_path / "results.csv").read_text() == "mine"
