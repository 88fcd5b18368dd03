import pytest

from ci.notebooks import NOTEBOOKS, executed, outputs


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws_without_a_warning(path):
    found = outputs(executed(path))
    assert [output["text"] for output in found if output.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", ()) for output in found)
    assert path.stat().st_size < 200_000
