import pytest

from tests.cli.toy_run import lay_out


@pytest.fixture
def case(tmp_path):
    return lay_out(tmp_path / "my run; $(touch x)")
