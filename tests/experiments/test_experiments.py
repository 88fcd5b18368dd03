import pytest
from click.testing import CliRunner

from tests.experiments.helpers import quickly
from xda.cli import main
from xda.experiments.miyoshi.tables import HALF_YEAR
from xda.experiments.miyoshi.twin import Twin, Twins
from xda.experiments.results import divergence_expected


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


def test_miyoshis_study_has_all_its_rows_in_short_runs(tmp_path):
    table = quickly("miyoshi", tmp_path)
    assert table.index.is_unique
    assert table.index.str.startswith("Table").sum() == 36 + 21 + 44
    assert table["measured"]["Sawtooth filter, cycles before it blows up"] < 100


@pytest.mark.parametrize(
    ("twin", "delta", "keywords", "low", "high"),
    [
        (Twin(), 0.1, {}, 0.19, 0.24),
        (Twin(40, 24), 1.2, {}, 0.45, 0.60),
        (Twin(40, 24), 0.5, {"method": "iterated"}, 0.32, 0.42),
        (HALF_YEAR, 0.1, {"lag": 6}, 0.125, 0.17),
        (HALF_YEAR, 0, {"method": "oi", "covariance": 1.5}, 0.63, 0.68),
        (HALF_YEAR._replace(constant=0.1), 0.5, {}, 0.45, 0.56),
    ],
)
def test_miyoshis_runs_at_full_length_are_within_independent_bands(
    twin, delta, keywords, low, high
):
    with divergence_expected():
        assert low < Twins(range(3), 1.0).score(twin, delta, **keywords) < high
