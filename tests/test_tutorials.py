import nbformat
import pytest

from ci.notebooks import NOTEBOOKS, ROOT, executed, figures, outputs


def shortened(text):
    """Veros runs for four days of its twelve."""
    return text.replace("range(30, 43, 2)", "range(30, 35, 2)")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws_without_a_warning(path):
    found = outputs(executed(path, shortened))
    assert [output["text"] for output in found if output.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", ()) for output in found)
    assert path.stat().st_size < 200_000


def test_the_front_page_has_the_pictures_that_the_tutorials_saved():
    saved = {}
    for path in NOTEBOOKS:
        saved |= figures(nbformat.read(path, 4))
    assert {path: path.read_bytes() for path in ROOT.glob("docs/figures/job-*.png")} == saved
