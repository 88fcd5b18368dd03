"""`xda calibrate` with small programs, and the parameters and forcing files of `xda cycle`."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import xda
from tests.cli import toy_run
from xda.calibrating.outputs import Output
from xda.calibrating.program import write_field_file
from xda.cli import main
from xda.observing.table import Table

pytestmark = pytest.mark.slow

PROGRAM = """\
import os, sys
here = sys.argv[1]
open(here + "/calls", "a").write("x")
slope, offset = map(float, open("input.txt").read().split()[:2])
if os.path.exists(here + "/broken") and sys.argv[2] == "1":
    sys.exit("out of disk")
lines = (f"2020-01-0{day + 1},{slope * day + offset!r}" for day in range(5))
open("out.csv", "w").write("date,Q\\n" + "\\n".join(lines))
"""
FILE = f"""\
members = 5

[parameters]
slope = {{ distribution = "lognormal", median = 2, log_std = 0.5 }}
offset = {{ distribution = "uniform", low = -1, high = 2 }}

[model]
folder = "model"
command = [{sys.executable!r}, "-S", "line.py", "{{here}}", "{{iteration}}"]
templates = {{ "input.txt" = "input.txt.in" }}

[[observations]]
files = "gauge.csv"
value = "flow"
error_std = 0.5
output = "out.csv"
output_names = {{ flow = "Q" }}

[analysis]
transform = {{ slope = "log" }}
iterations = 2
rng = 1
"""


@pytest.fixture
def line(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/line.py").write_text(PROGRAM)
    (tmp_path / "model/out.csv").write_text("date,Q\n2020-01-01,99\n2020-01-09,99\n")
    (tmp_path / "input.txt.in").write_text("{slope} {offset:.17g} ${HOME} {'a': 1}\n")
    (tmp_path / "gauge.csv").write_text("time,flow\n2020-01-04,7.5\n2020-01-02T12:00,4\n")
    (tmp_path / "run.toml").write_text(FILE)
    return tmp_path


def calibrate(case, *flags, fails=False):
    arguments = ["calibrate", str(case / "run.toml"), *flags]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == fails, result.output
    return result.output


def test_a_stopped_calibration_resumes_to_what_python_gives(line):
    (line / "broken").touch()
    assert "out of disk" in calibrate(line, fails=True)
    assert "--resume" in calibrate(line, fails=True)
    (line / "broken").unlink()
    (line / "run.work/notes.txt").write_text("mine")
    assert "Warning" not in calibrate(line, "--resume")
    assert (line / "run.work/notes.txt").exists()
    assert not (line / "run.work/iteration-2").exists()
    priors = {"slope": stats.lognorm(0.5, 0, 2), "offset": stats.uniform(-1, 3)}
    expected = xda.parameters(priors, 5, rng=1).enkf.calibrate(
        lambda p: p["slope"].item() * np.array([3, 1.5]) + p["offset"].item(),
        xda.observations("flow", [7.5, 4], error_std=0.5),
        transform={"slope": "log"},
        iterations=2,
    )
    found = xda.open_run(line / "run.zarr")
    for name in ("predicted", "parameters/slope", "parameters/offset"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "old", "new", "words", "runs"),
    [
        ("input.txt.in", "{slope}", "{slop}", "Did you mean 'slope'", 0),
        ("input.txt.in", "{slope}", "3", "'slope' never reaches the model", 0),
        ("input.txt.in", "{slope}", "{slope:d}", "that format does not fit", 0),
        ("run.toml", "high = 2", "high = -2", "parameters.offset: there is no uniform", 0),
        ("run.toml", "log_std", "std", "no key parameters.slope.std", 0),
        ("run.toml", '"lognormal"', '"lognorm"', "Did you mean 'lognormal'", 0),
        ("run.toml", '{ slope = "log" }', '{ offset = "log" }', "A member of 'offset'", 0),
        ("run.toml", '"out.csv"', '"output.csv"', "wrote no output.csv", 1),
        ("run.toml", '"Q"', '"discharge"', "has no column 'discharge'", 1),
        ("gauge.csv", "01-04", "02-04", "no line for the observation with time", 1),
    ],
)
def test_a_mistake_is_named_before_the_second_run(line, name, old, new, words, runs):
    toy_run.edit(line, "members = 5", 'members = 5\nfailures = "replace"')
    toy_run.edit(line, old, new, name)
    (line / "calls").touch()
    assert words in calibrate(line, fails=True)
    assert len((line / "calls").read_text()) == runs
    assert not (line / "run.zarr").exists()


WELLS = xda.observations("head", [0, 0, 0], error_std=1, well=["B", "A", "A"], time=[1.0, 1.5, 2.0])


@pytest.mark.parametrize(
    "text",
    [
        "time,A,B\n1,10,30\n2,20,40\n",
        "well;time;head\nA;2;20,0\nB;1;30,0\nA;1;10,0\nB;2;40,0\n",
        "head\n30\n15\n20\n",
    ],
)
def test_predictions_are_found_in_wide_long_and_bare_tables(text, tmp_path):
    (tmp_path / "out.csv").write_text(text)
    found = Output("out.csv", Table(WELLS), {}).predictions(tmp_path)
    np.testing.assert_allclose(found, [30, 15, 20])


def test_a_netcdf_output_is_interpolated_and_converted(tmp_path):
    head = xr.DataArray([[1.0, 2], [3, 4]], {"time": [0.0, 2], "x": [0, 10]}, attrs={"units": "m"})
    head.rename("H").to_netcdf(tmp_path / "out.nc")
    obs = xda.observations("head", [0, 0], error_std=1, units="cm", x=[5, 10], time=[1.0, 0])
    found = Output("out.nc", Table(obs), {"head": "H"}).predictions(tmp_path)
    np.testing.assert_allclose(found, [250, 200])


def test_a_field_replaces_its_variable_in_the_models_own_file(tmp_path):
    field = xr.DataArray([[1.0, 2], [3, 4]], {"y": [1, 0], "x": [0, 5]})
    own = xr.Dataset({"k": 0 * field.T.sortby("y"), "top": field})
    own.to_netcdf(tmp_path / "in.nc")
    write_field_file(field.to_dataset(name="k"), tmp_path / "in.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "in.nc"), own.assign(k=own["k"] + field))


def test_a_cycles_templates_get_each_members_analysed_parameters_and_its_forcing(tmp_path):
    case = toy_run.lay_out(tmp_path)
    toy_run.edit(case, "stop = 2020-01-04", "stop = 2020-01-03")
    toy_run.edit(case, 'variables = ["temp"]', 'variables = ["temp", "drag"]')
    toy_run.edit(case, "", 'transform = { drag = "log" }\n[parameters]')
    toy_run.edit(case, "", 'drag = { distribution = "loguniform", low = 1, high = 9 }')
    toy_run.edit(case, "history =", 'forcing = { "rain" = "rain/{member}-{start:%d}" }\nhistory =')
    toy_run.edit(case, "", "drag = {drag}", "input.nml.in")
    (case / "rain").mkdir()
    names = [f"m{number}-{day}" for number in range(4) for day in ("01", "02")]
    for name in names[:-1]:
        (case / "rain" / name).write_text(name)
    assert "m3-02, for the member m3" in toy_run.cycle(case, fails=True)
    (case / "rain/m3-02").write_text("m3-02")
    toy_run.edit(case, "stop = 2020-01-03", "stop = 2020-01-02")
    toy_run.cycle(case)
    toy_run.edit(case, "stop = 2020-01-02", "stop = 2020-01-03")
    toy_run.cycle(case, "--resume")
    run = xda.open_run(case / "run.zarr")
    before, after = run["forecast"]["drag"].values, run["analysis"]["drag"].values
    assert (before[0] != after[0]).all()
    for number in range(4):
        folder = case / f"members/m{number}"
        assert float((folder / "input.nml").read_text().split()[-1]) == after[0, number]
        assert (folder / "rain").read_text() == f"m{number}-02"


def test_the_flags_of_an_analysis_give_what_its_keywords_do(tmp_path):
    coords = {"reach": [1, 2, 3], "to_id": ("reach", [2, 0, 0]), "km": ("reach", [1.0, 1, 1])}
    values = np.random.default_rng(0).lognormal(size=(5, 3))
    prior = xr.DataArray(values, coords, ("member", "reach"), "flow")
    prior.to_netcdf(tmp_path / "prior.nc")
    pd.DataFrame({"reach": [2], "flow": [2.0]}).to_csv(tmp_path / "obs.csv", index=False)
    flags = f"--obs {tmp_path}/obs.csv --value flow --error-std 0.2 -o {tmp_path}/out.nc"
    flags += " --transform flow=log --localization 5 --network to_id,km --skip-gaps flow"
    result = CliRunner().invoke(main, ["analyze", str(tmp_path / "prior.nc"), *flags.split()])
    assert result.exit_code == 0, result.output
    local = xda.Localization(5, distance=xda.Network("to_id", "km"))
    obs = xda.observations("flow", 2.0, error_std=0.2, reach=2)
    expected = prior.enkf.analyze(obs, transform="log", localization=local)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc")["flow"], expected)
