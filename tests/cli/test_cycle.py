"""`xda cycle`, against the same model as a Python function."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from tests.cli.toy_run import DAYS, FILE, Toy, cycle, edit, everything_in, in_python, members_of
from xda.cli import main
from xda.execution.memory import RunInMemory
from xda.spill.files import MembersLost


def test_a_program_gives_what_the_same_model_gives_as_a_function(case):
    output, expected = cycle(case), in_python()
    run = xda.open_run(case / "run.zarr")
    np.testing.assert_allclose(members_of(case), expected["analysis"]["temp"], 1e-10)
    for name in ("innovation", "predicted", "residual"):
        np.testing.assert_allclose(run["observations"][name], expected["observations"][name], 1e-9)
    assert list(run["analysis"].data_vars) == ["temp"]
    assert list(run["analysis"]["member"]) == ["m0", "m1", "m2", "m3"]
    assert "no file for 1 of the dates: 'obs/20200104.csv'" in output

    with xda.open_ensemble(case / "members/*/in/ocean.nc") as left:
        np.testing.assert_array_equal(left["temp"].squeeze(), members_of(case)[-1])
    assert (case / "members/m0/input.nml").read_text().endswith("${HOME} {a}\n")
    assert len(list(case.glob("run.work/restarts/*"))) == 4
    assert len(list(case.glob("run.work/output/*/m*/history_*.nc"))) == 12


@pytest.mark.parametrize(
    ("keys", "keywords"),
    [
        ('smoother = "es-mda"\niterations = 2', {"smoother": "es-mda", "iterations": 2}),
        ('update = "iau"\nsteps = 2', {"update": xda.IAU(steps=2)}),
    ],
)
def test_a_window_that_is_run_again_starts_from_its_own_restart_files(case, keys, keywords):
    edit(case, "", keys)
    edit(case, "[model]", '[model]\ndt = "6h"')
    edit(case, "stop = 2020-01-04", "stop = 2020-01-03")
    cycle(case)
    with pytest.warns(xda.XdaWarning, match="after the last"):
        expected = in_python(
            "smooth" if "smoother" in keywords else "cycle", times=DAYS[:2], **keywords
        )
    np.testing.assert_allclose(members_of(case), expected["analysis"]["temp"], 1e-9)


def test_a_large_ensemble_that_works_in_place_and_has_no_history(case):
    edit(case, "to = out", "to = in", "input.nml.in")
    edit(case, '{ "in/*.nc" = "out/*.nc" }', '["in/ocean.nc", "in/memory.nc"]')
    edit(case, '{ "in/steps.txt" = "out/steps.txt" }', '"in/steps.txt"')
    edit(case, "history = ", "output = ")

    class Daily(Toy):
        dt = "1D"

    with dask.config.set({"array.chunk-size": 64}):
        assert "meet a straight line" in cycle(case)
    np.testing.assert_allclose(
        members_of(case), in_python(model=Daily())["analysis"]["temp"], 1e-10
    )


def test_a_dry_run_tells_the_plan_and_writes_nothing(case):
    before, output = everything_in(case), cycle(case, "--dry-run")
    assert "3 from 2020-01-01T00:00:00 to 2020-01-04T00:00:00" in output
    assert "toy model.py" in output
    assert everything_in(case) == before


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        ("crash", "CFL violated at i=3"),
        ("nan", "values of 'temp' that are not finite"),
        ("idle", "wrote no out/memory.nc"),
        ("late", "ran for 108000 s and not 86400"),
        ("stalled!", "ran for 0 s and not 86400"),
    ],
)
def test_a_failure_is_named(case, fault, told):
    (case / "members/m0/fault").write_text(f"2020-01-01 {fault}")
    output = cycle(case, fails=True)
    assert told in output
    assert "Member m0" in output
    assert list(case.glob("run.work/failed/*m0/stderr.log"))


@pytest.mark.parametrize("ranged", [False, True])
def test_a_carried_variable_that_blows_up_is_a_failure_if_it_has_a_range(case, ranged):
    edit(case, "stop = 2020-01-04", "stop = 2020-01-02")
    edit(case, "", "[failures]\n" + "ranges = { memory = [-9, 9] }" * ranged)
    (case / "members/m2/fault").write_text("2020-01-01 forget!")
    output = cycle(case)
    assert ("In member m2, 'memory' is no longer finite" in output) != ranged
    assert ("will be redrawn. Member m2 has blown up" in output) == ranged
    with xr.open_dataset(case / "members/m2/in/memory.nc") as left:
        assert np.isfinite(left["memory"]).all() == ranged


def test_a_script_with_the_line_ends_of_windows_is_named(case):
    (case / "ocean").write_bytes(b"#!/bin/sh\r\ntrue\r\n")
    (case / "ocean").chmod(0o755)
    edit(case, FILE.splitlines()[6], 'command = "./ocean"')
    assert "ends as on Windows" in cycle(case, fails=True)


def test_failed_members_are_retried_and_redrawn_until_they_are_too_many(case):
    edit(case, "[model]", "[model]\ntimeout = 4")
    edit(case, "", "[failures]\nlimit = 0.25")
    (case / "members/m0/fault").write_text("2020-01-01 hang\n2020-01-03 crash!")
    (case / "members/m1/fault").write_text("2020-01-02 huge!\n2020-01-03 crash!")
    assert "Too many members failed" in cycle(case, fails=True)
    assert not psutil.pid_exists(int((case / "members/m0/pid").read_text()))
    failures = xda.open_run(case / "run.zarr")["failures"].to_dataset().to_dataframe()
    assert failures[["member", "outcome"]].values.tolist() == [["m0", "retried"], ["m1", "redrawn"]]
    assert "timeout" in failures["reason"][0]
    assert len(members_of(case)) == 2

    def blows_up(state, start, stop):
        return Toy()(state, start, stop) * (
            np.nan if (state.member, stop) == (1, DAYS[1] + pd.Timedelta(0)) else 1
        )

    for name in ("m0", "m1"):
        (case / f"members/{name}/fault").unlink()
    cycle(case, "--resume")
    blows_up.dt = "6h"
    with pytest.warns(xda.XdaWarning, match="1 had to be redrawn"):
        expected = in_python(model=blows_up, failures="replace")
    np.testing.assert_allclose(members_of(case), expected["analysis"]["temp"], 1e-10)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_run_resumes_bit_for_bit(case, how):
    whole = Path(shutil.copytree(case, case.with_name("whole")))
    (case / "members/m1/fault").write_text("2020-01-02 slow")
    command = [sys.executable, "-m", "xda", "cycle", case / "run.toml"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (case / "members/m1/pid").exists():
            time.sleep(0.01)
        process.send_signal(how)
    assert len(members_of(case)) == 1
    assert "--resume" in cycle(case, fails=True)
    assert "of which 1 are done" in cycle(case, "--resume")
    cycle(whole)
    np.testing.assert_array_equal(members_of(case), members_of(whole))


def test_a_run_is_extended_repeated_or_refused_but_never_starts_from_the_wrong_files(case):
    edit(case, "stop = 2020-01-04", "stop = 2020-01-02")
    cycle(case)
    first = members_of(case)
    edit(case, "stop = 2020-01-02", "stop = 2020-01-03")
    edit(case, "1.1", "1.2")
    assert "inflation was" in cycle(case, "--resume", "--dry-run", fails=True)
    edit(case, "1.2", "1.1")
    shelved = next(case.glob("run.work/restarts/*/*/steps.txt"))
    shelved.write_text("5")
    assert "has changed since the model wrote it" in cycle(case, "--resume", fails=True)
    shelved.write_text("4")
    cycle(case, "--resume")
    np.testing.assert_allclose(members_of(case), in_python()["analysis"]["temp"][:2], 1e-10)

    edit(case, "", '[archive]\nstore = "again.zarr"')
    edit(case, "start = 2020-01-01", "start = 2020-01-02")
    assert "left its analysis of 2020-01-03" in cycle(case, fails=True)
    edit(case, "start = 2020-01-02", "start = 2020-01-01")
    edit(case, "stop = 2020-01-03", "stop = 2020-01-02")
    assert "starts from the copies" in cycle(case)
    np.testing.assert_array_equal(members_of(case, store="again.zarr"), first)


def test_a_batch_job_that_hangs_is_cancelled(case, monkeypatch):
    scripts = {"sbatch": "echo Submitted batch job 77; sleep 60", "scancel": 'echo "$1" > "$0.log"'}
    for name, text in scripts.items():
        (case / name).write_text(f"#!/bin/sh\n{text}\n")
        (case / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{case}{os.pathsep}{os.environ['PATH']}")
    edit(case, FILE.splitlines()[6], 'command = "sbatch --wait job.sh"\ntimeout = 0.3')
    assert "more than the timeout" in cycle(case, fails=True)
    assert (case / "scancel.log").read_text() == "77\n"


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        (
            "localization",
            "localisation",
            "no key analysis.localisation. Did you mean 'localization'",
        ),
        ("rng = 1", "every = 1", "analysis.every. It belongs before the first table"),
        ("inflation = 1.1", "inflation = -1", "analysis.inflation: "),
        ("inflation = 1.1", 'rtps = "much"', "analysis.rtps: 'much' is not a valid float"),
        ("inflation = 1.1", "bounds = { tmep = [0, inf] }", "analysis.bounds: "),
        ("inflation = 1.1", "lag = 2", "analysis.lag is an option of analysis.smoother"),
        ('["temp"]', '["tmp"]', "analysis.variables: "),
        ('"1D"', "1D", 'Text needs quotes, as in every = "6h"'),
        ('"1D"', "1", "every is 1. Give a length of time"),
        ('"1D"', '"2D"', "every is '2D'. Give a time that divides"),
        ("start = 2020-01-01", "start = 2019-12-31", "the restart files are for 2020-01-01"),
        ("stop = 2020-01-04", 'stop = "04/01/2020"', "stop is '04/01/2020'. Give a date"),
        ("members/*", "memebrs/*", "model.members: No file matches"),
        ('"in/steps.txt"', '"in/step.txt"', "model.carried: .* Did you mean 'steps.txt'"),
        ('"in/steps.txt"', '"../steps.txt"', "model.carried is .* within a member's folder"),
        ('"input.nml" =', "input.nml =", "model.templates is .* has a dot in quotes"),
        ("{here}", "{heer}", "model.command has the unknown {heer}. Did you mean 'here'"),
        ("{here}", "{steps}", "model.command has {steps}, which needs the model's step"),
        (FILE.splitlines()[6], 'command = "./ocean > log"', "model.command: no shell"),
        (FILE.splitlines()[6], 'command = "./ocean"', "model.command: there is no executable"),
        ("[model]", '[model]\ndt = "7h"', "model.dt: .* not a whole number"),
        ("[model]", "[model]\nworkers = 0", "model.workers is 0"),
        ("[model]", '[model]\nworkers = "2"', "model.workers is '2'.* without quotes"),
        ("{here}", "{{here}}", "model.command has {{here}}. Write single braces"),
        ("%Y%m%d", "%Y%M%d", "observations.files: .* The month is %m"),
        ("obs/{date", "ob/{date", "observations.files: there is no file for any date"),
        ('value = "temp"', 'value = "tmp"', "observations: .*'tmp'"),
        ("error_std = 0.5", "", "observations.error_std"),
        ("", "[failures]\nlimit = 2", "failures.limit: "),
        ("", '[archive]\nkeep = "all"', "archive.keep: "),
    ],
)
def test_a_mistake_is_named_by_its_key(case, old, new, told):
    edit(case, old, new)
    assert re.search(told, output := cycle(case, "--dry-run", fails=True)), output


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_read(case, encoding):
    clean = cycle(case, "--dry-run")
    (case / "run.toml").write_text(
        FILE.replace("start = 2020-01-01\n", ""), encoding, newline="\r\n"
    )
    assert cycle(case, "--dry-run") == clean


def test_it_goes_on_when_a_cluster_loses_members(case, monkeypatch):
    expected, calls, update = in_python(), iter(range(9)), RunInMemory.update

    def losing(*arguments):
        if next(calls) in (0, 3):
            raise MembersLost("A worker has left.")
        return update(*arguments)

    monkeypatch.setattr(RunInMemory, "update", losing)
    printed = cycle(case)
    assert "starts again" in printed
    assert "goes on from cycle 2" in printed
    found = xda.open_run(case / "run.zarr")["analysis"]["temp"]
    np.testing.assert_allclose(found, expected["analysis"]["temp"], rtol=0, atol=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="needs a shell")
@pytest.mark.parametrize("start", ["sleep 90 &", "setsid sleep 90 &", "nohup sleep 90 >log &"])
def test_a_timeout_ends_what_the_program_put_in_the_background(case, start):
    (case / "job.sh").write_text(f"sh -c '{start} echo $! > pid'\nsleep 90\n")
    edit(case, FILE.splitlines()[6], 'command = ["sh", "{here}/job.sh"]\ntimeout = 0.5')
    assert "more than the timeout" in cycle(case, fails=True)
    started = [int(path.read_text()) for path in case.glob("members/*/pid")]
    alive = [p for p in psutil.process_iter() if p.pid in started and p.status() != "zombie"]
    for process in alive:
        process.kill()
    assert started
    assert alive == []


def test_an_unknown_field_is_told_with_the_models_own_variables(case):
    edit(case, 'value = "temp"', 'value = "temp"\nfield = "salt"')
    said = cycle(case, "--dry-run", fails=True)
    assert "'memory'" in said
    assert "restart_number" not in said


def test_the_command_to_resume_works_from_where_the_run_was_started(case, monkeypatch):
    monkeypatch.chdir(case.parent)
    edit(case, "stop = 2020-01-04", "stop = 2020-01-03")
    (fault := case / "members/m1/fault").write_text("2020-01-02 crash!")
    said = CliRunner().invoke(main, ["cycle", f"{case.name}/run.toml"]).output
    fault.unlink()
    advice = re.search(r"xda (cycle .* --resume)", said)[1]
    assert CliRunner().invoke(main, shlex.split(advice)).exit_code == 0
    assert len(members_of(case)) == 2
