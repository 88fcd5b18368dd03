"""One table gives the keywords' flags and keys, and each front end spells them its own way."""

import inspect
import re

import pytest
import xarray as xr
from click.testing import CliRunner

from tests.cases import plane, scattered
from tests.cli.toy_run import cycle, edit
from xda.analysis.keywords import KEYWORDS
from xda.cli import main
from xda.cli.flags import TABLES, keys_of

PRIOR = plane()
#: Text that looks like what messages spell.
TEXTS = ["model=a", "grid=x", "error_std=1", "localization=5", "xda.Localization(3)", "--obs"]


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRIOR.to_netcdf("prior.nc")
    scattered(PRIOR).to_dataframe().to_csv("obs.csv", index=False)

    def run(*flags, prior="prior.nc", obs="obs.csv"):
        return CliRunner().invoke(main, ["analyze", prior, "--obs", obs, "-o", "post.nc", *flags])

    return run


def test_the_table_has_the_keywords_of_analyze_with_their_defaults():
    parameters = inspect.signature(xr.Dataset.enkf.analyze).parameters.values()
    keywords = {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}
    assert keywords == {name: row.default for name, row in KEYWORDS.items()}


def test_every_flag_is_in_the_help():
    shown = set(re.findall(r"--([\w-]+)", CliRunner().invoke(main, ["analyze", "--help"]).output))
    assert {flag.name.replace("_", "-") for flags in TABLES.values() for flag in flags} <= shown


def test_every_flag_of_an_analysis_is_a_key_of_a_runs_file():
    flags = {flag.name for row in KEYWORDS.values() for flag in row.flags}
    assert flags <= keys_of(TABLES["analysis"]).keys()


@pytest.mark.parametrize("text", TEXTS)
def test_the_command_reports_a_users_text_as_typed(analyze, text):
    assert f"runs/{text}/mem1.nc" in analyze(prior=f"runs/{text}/mem1.nc").output
    assert f"obs/{text}.csv" in analyze(obs=f"obs/{text}.csv").output
    assert repr(text) in analyze(f"--variables={text}").output


@pytest.mark.parametrize("text", TEXTS)
def test_a_run_reports_a_users_text_as_typed(case, text):
    edit(case, 'variables = ["temp"]', f'variables = ["{text}"]')
    assert repr(text) in cycle(case, "--dry-run", fails=True)
    edit(case, "input.nml.in", f"{text}/input.nml.in")
    assert f"{text}/input.nml.in" in cycle(case, "--dry-run", fails=True)


def test_a_keyword_is_spelled_as_its_front_end_takes_it(analyze, case):
    assert "--taper needs a radius. Give --localization" in analyze("--taper", "uniform").output
    edit(case, "localization = 4", 'taper = "uniform"')
    assert "Give analysis.localization" in cycle(case, "--dry-run", fails=True)
