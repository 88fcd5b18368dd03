"""What `xda calibrate` writes for a program, and how it pairs its output with the observations."""

import contextlib
import threading
import warnings

import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli.calibrate import _parameter_summary
from xda.cli.calibrate.runfile import CalibrationFile
from xda.cli.cycle.runfile import entered
from xda.forecasting.failures import ModelFailure

FILE = """\
members = 8
[parameters]
a = {{ distribution = "lognormal", median = 1e-6, log_std = 0.5 }}
{parameters}
[model]
command = "cp {{here}}/given out"
templates = {{ "in.txt" = "in.tpl" }}
{model}
[[observations]]
files = "obs.csv"
value = "head"
error_std = 1
output = "out"
{keys}
[analysis]
rng = 1
[archive]
keep_runs = true
"""
WELLS, NUMBERED = "well,head\nw1,0\nw2,0", "well,head\n1,0\n2,0"
SERIES, DATED = "time,head\n1,0\n2,0", "date,head\n2020-01-02,0\n2020-01-03,0"
GAUGES = "site,time,head\n01013500,1,0\n01022500,1,0"
DAYFIRST = "date,head\n01/01/2020,0\n02/01/2020,10\n03/01/2020,20"


@pytest.fixture
def predict(tmp_path):
    """Run one member of a model that writes the text `output`."""

    def run(obs=WELLS, output="head\n10\n20", keys="", template="{a}", parameters="", model=""):
        text = FILE.format(keys=keys, parameters=parameters, model=model)
        files = {"obs.csv": obs, "given": output, "in.tpl": template, "run.toml": text}
        for name, content in files.items():
            if content is not None:
                (tmp_path / name).write_text(content + "\n")
        with contextlib.ExitStack() as stack:
            path = entered(tmp_path / "run.toml", stack)
            file = CalibrationFile(path, stack, resume=False, overwrite=False)
            return file.program.run(file.prior.isel(member=0), 0, threading.Event())

    return run


@pytest.mark.parametrize(
    ("obs", "output", "keys"),
    [
        (WELLS, "name,head\nw2,20\nw1,10", ""),
        ("well,layer,head\nw1,1,0\nw2,1,0", "layer,name,head\n1,W2,20\n1,W1,10", ""),
        (NUMBERED, "id,head\n2,20\n1,10", 'output_column = { well = "id" }'),
        (NUMBERED, "id,head\n1,10\n2,20", ""),
        (SERIES, "totim,head\n2,20\n1,10", 'output_column = { time = "totim" }'),
        ("totim,head\n1,0\n2,0", "totim,head\n2,20\n1,10", 'column = { time = "totim" }'),
        ("day,head\n1,0\n2,0", "day,head\n0,0\n4,40", 'column = { time = "day" }'),
        (SERIES, "time,W1\n2,20\n1,10", 'column = { well = "W1" }'),
        (WELLS, "time,W1,W2\n1,0,0\n2,10,20", "column = { time = 2 }"),
        (WELLS, "time,W2,W1\n1,20,10", ""),
        ("id,time,head\n7,1,0\n8,2,0", "time,head\n2,20\n1,10", ""),
        ("well,time,head\nw1,1,0\nw2,2,0", "time,head\n2,20\n1,10", 'column = { well = "all" }'),
        (DATED, DAYFIRST, "dayfirst = true"),
        (DATED, DAYFIRST, "dayfirst = false\noutput_dayfirst = true"),
        (DATED, DAYFIRST, 'output_date_format = "%d/%m/%Y"'),
        (WELLS, "10\n20", 'output_header = "head"'),
        (WELLS, "well;head\nw1;10,000\nw2;20,000", 'output_decimal = ","'),
        (WELLS, "well,head\nw1,10\nw2,20\nw3,********", ""),
        (GAUGES, "time,01022500,01013500\n1,20,10\n2,0,0", ""),
        (GAUGES, "time 7 1022500 1013500\n1 0 20 10\n2 0 0 0", ""),
        ("layer,well,head\n1,1,0\n1,2,0", "time,2,1\n1,20,10", ""),
        (NUMBERED, "2,1\n20.0,10.0", ""),
    ],
)
def test_each_observation_gets_its_own_prediction(predict, obs, output, keys):
    np.testing.assert_allclose(predict(obs, output, keys), [10, 20])


@pytest.mark.parametrize(
    ("obs", "output", "words"),
    [
        (WELLS, "name,head\nw1,10", "no line for the observation with well = w2"),
        (WELLS, "head\n10", "does not tell the well 'w1', 'w2' apart"),
        (NUMBERED, "id,head\n2,20\n1,10", 'output_column = { well = "id" }'),
        (SERIES, "totim,head\n2,20\n1,10", 'output_column = { time = "totim" }'),
        (SERIES, "clock,head\n2,20\n1,10", 'output_column = { time = "clock" }'),
        (WELLS, "time,W1,W2\n1,0,0\n2,10,20", "column = { time = 2 }"),
        (WELLS, "time,head\n1,10\n2,20", "column = { time = 2 }"),
        (WELLS, "W1,W2\n0,0\n10,20", "no column in common"),
        (WELLS, "time,W1,W3\n1,10,20", "no column for the well 'w2'"),
        (GAUGES, "time,01022500,7\n1,20,10", "no column for the site '01013500'"),
        (WELLS, "10\n20", "observations.output_header"),
        (DATED, DAYFIRST, "observations.output_dayfirst = true"),
        (WELLS, "head\n10\n-9999", "observations.output_missing = '-9999'"),
    ],
)
def test_an_output_that_is_in_doubt_is_refused_with_a_remedy(predict, obs, output, words):
    with pytest.raises(ValueError, match=words):
        predict(obs, output)


@pytest.mark.parametrize("key", ["missing", "output_missing"])
def test_a_missing_code_is_no_prediction(predict, key, tmp_path):
    keys = f'{key} = "-9999"'
    np.testing.assert_equal(predict(WELLS, "head\n10\n-9999", keys), [10, np.nan])
    xr.Dataset({"head": ("obs", [10.0, -9999])}).to_netcdf(tmp_path / "given")
    np.testing.assert_equal(predict(WELLS, None, keys), [10, np.nan])


@pytest.mark.parametrize("output", ["head\n10\n********", "time head\n1 10.0\n2********"])
def test_fortrans_asterisks_are_a_failed_run(predict, output):
    with pytest.raises(ModelFailure, match="asterisks"):
        predict(SERIES, output)


def test_a_format_must_keep_the_members_apart(predict):
    with pytest.raises(ValueError, match=r"writes 0\.0000 for 8 members"):
        predict(template="{a:10.4f}")
    with pytest.warns(xda.XdaWarning, match="coarse"):
        predict(template="{a:.0e}")
    with warnings.catch_warnings(action="error"):
        predict(template="{a:10.3e}")


def test_masked_cells_get_the_fill_value(predict, tmp_path):
    xr.Dataset({"top": ("x", [1, np.nan, 1])}, {"x": [0.0, 1, 2]}).to_netcdf(tmp_path / "g.nc")
    field = (
        'k = { distribution = "normal", mean = 5, std = 1, grid = "g.nc:top", length_scale = 1 }'
    )
    model = 'fields = { "k.txt" = "k" }'
    with pytest.raises(ValueError, match=r"model\.fill_value is missing"):
        predict(parameters=field, model=model)
    predict(parameters=field, model=f"{model}\nfill_value = -1")
    assert np.loadtxt(tmp_path / "run.work/iteration-0/member-0/k.txt")[1] == -1


def test_the_summary_passes_over_masked_cells_in_silence():
    field = xr.Dataset({"k": (("iteration", "member", "x"), [[[1, np.nan], [3, np.nan]]] * 2)})
    with warnings.catch_warnings(action="error"):
        assert _parameter_summary(field.chunk()).split()[-2:] == ["2", "1.414"]
