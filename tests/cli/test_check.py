"""`xda check`, the user's own commands, and the comparison that a run makes each cycle."""

import os
import shutil
import sys

import netCDF4
import numpy as np
import pytest
from click.testing import CliRunner

from tests.cli.toy_run import cycle, edit, everything_in, members_of
from xda.cli import main

#: It reads its settings from standard input, and the restart's level only if those say so.
MODEL = """\
import os, sys, netCDF4, numpy as np
hours, flaws = float(sys.stdin.readline()), sys.stdin.read().split()
with netCDF4.Dataset("in.nc") as file:
    time, temp, level = file["time"][0], file["temp"][0], file["level"][0]
    temp = temp + ("picky" in flaws and "-copy-" in os.getcwd())
level = level if "reads" in flaws else np.load("level.npy") if os.path.exists("level.npy") else temp
if os.path.exists("increment.nc"):
    with netCDF4.Dataset("increment.nc") as file:
        temp, level = temp + file["temp"][0], level + file["level"][0]
temp = temp + 1e-9 * np.random.rand() * ("random" in flaws)
end = temp + 0.01 * hours * (np.roll(temp, 1) - temp + level), 0.9 * level
np.save("level.npy", np.array(end[1]))
end = (end[0] * np.nan, end[1]) if "explodes" in flaws else end
hours = 24 if "daily" in flaws else hours
for name, when, fields in [("his.nc", time, (temp, level)), ("out.nc", time + hours, end)]:
    with netCDF4.Dataset(name, "w") as file:
        file.createDimension("time", 1), file.createDimension("x", 12)
        file.createVariable("time", "f8", "time")[:] = when
        file["time"].units = "hours since 2020-01-01"
        file.createVariable("x", "f8", "x")[:] = range(12)
        for field, values in zip(("temp", "level"), fields):
            file.createVariable(field, "f8", ("time", "x"))[0] = values
"""
RUN = f"""\
stop = 2020-01-03
every = "1D"

[[observations]]
files = "obs.csv"
error_std = 0.2

[model]
members = "members/*"
command = [{sys.executable!r}, "{{here}}/model.py"]
restarts = {{ "in.nc" = "out.nc" }}
templates = {{ "settings" = "settings.in" }}
stdin = "settings"
dt = "1h"
"""


@pytest.fixture
def run(tmp_path):
    for number in range(3):
        (folder := tmp_path / f"members/m{number}").mkdir(parents=True)
        with netCDF4.Dataset(folder / "in.nc", "w") as file:
            file.createDimension("time", 1), file.createDimension("x", 12)
            file.createVariable("time", "f8", "time")[:] = 0
            file["time"].units = "hours since 2020-01-01"
            file.createVariable("x", "f8", "x")[:] = range(12)
            for name in ("temp", "level"):
                values = np.random.default_rng([number, len(name)]).normal(5, 1, 12)
                file.createVariable(name, "f8", ("time", "x"))[0] = values
    for name, text in {"model.py": MODEL, "run.toml": RUN, "settings.in": "{hours}\n"}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "obs.csv").write_text("time,x,temp\n2020-01-02,3,7\n2020-01-03,3,7\n")
    return tmp_path


def check(run, *flags, fails=False):
    result = CliRunner().invoke(
        main, ["check", str(run / "run.toml"), *flags], catch_exceptions=False
    )
    assert result.exit_code == fails, result.output
    return " ".join(result.output.split())


@pytest.mark.parametrize("history", ["", 'history = "his.nc"'])
def test_a_sound_set_up_passes_and_is_left_as_it_was(run, history):
    edit(run, "", history)
    edit(run, "", "reads", "settings.in")
    before = everything_in(run)
    printed = check(run)
    assert "to 2020-01-01T02:00:00" in printed
    assert "the same result, bit for bit" in printed
    assert ("level 100% at the start" if history else "level 90% at the end") in printed
    assert everything_in(run) == before
    assert not list(run.glob("members/.*"))


@pytest.mark.parametrize("history", ["", 'history = "his.nc"'])
def test_a_field_that_the_model_ignores_fails(run, history):
    edit(run, "", history)
    assert "ignores the increment of 'level'." in check(run, fails=True)
    edit(run, "", '[analysis]\nvariables = ["temp"]')
    assert "The model starts from what xda writes" in check(run)


def test_a_copy_that_gives_another_result_fails(run):
    edit(run, "", "reads", "settings.in")
    edit(run, "", "picky", "settings.in")
    assert "'temp' came out otherwise" in check(run, fails=True)


def test_a_model_that_is_not_reproducible_is_told_from_a_bad_copy(run):
    edit(run, "", "reads random", "settings.in")
    assert "Two runs from its own restart differ" in check(run)


def test_a_model_that_blows_up_fails(run):
    edit(run, "", "reads explodes", "settings.in")
    assert "values of 'temp' that are not finite" in check(run, fails=True)


def test_a_model_that_cannot_run_briefly_runs_a_cycle(run):
    edit(run, "", "reads daily", "settings.in")
    assert "ran for 86400 s and not 7200. A whole cycle" in check(run)
    printed = check(run, "--steps", "3", fails=True)
    (kept,) = run.glob("members/.xda-check-own-*")
    assert str(kept) in printed


def test_links_are_not_written_through(run):
    edit(run, "", "reads", "settings.in")
    (run / "members/m0/in.nc").rename(run / "precious.nc")
    (run / "members/m0/in.nc").symlink_to(run / "precious.nc")
    (run / "old.nc").write_text("mine")
    (run / "members/m0/out.nc").symlink_to(run / "old.nc")
    (run / "members/m0/mine.npy").write_text("mine too")
    (run / "members/m0/level.npy").symlink_to("mine.npy")
    before = everything_in(run)
    check(run)
    assert everything_in(run) == before


def test_a_run_warns_of_a_field_that_its_history_shows_to_be_ignored(run):
    edit(run, "", 'history = "his.nc"')
    printed = " ".join(cycle(run).split())
    assert "less than half of the increment of 'level'" in printed
    assert "increment of 'temp'" not in printed


@pytest.mark.skipif(os.name != "posix", reason="The commands are shell scripts.")
def test_the_users_commands_run_around_each_analysis(run):
    for key, name in (("before_analysis", "out.nc"), ("after_analysis", "in.nc")):
        edit(run, "", f'{key} = ["sh", "-c", "test -f {name} && echo {key} {{start:%d}} >> told"]')
    cycle(run)
    told = (run / "members/m1/told").read_text().splitlines()
    assert told == [f"{when}_analysis 0{day}" for day in "123" for when in ("after", "before")][:-1]
    assert members_of(run).shape[0] == 2


@pytest.mark.skipif(os.name != "posix", reason="The command is a shell script.")
def test_a_command_of_the_users_that_fails_stops_the_run(run):
    edit(run, "", 'before_analysis = ["sh", "-c", "echo no boundary file; exit 3"]')
    printed = cycle(run, fails=True)
    assert "has a model.before_analysis that exited with status 3" in printed
    assert "no boundary file" in printed


def test_a_model_that_adds_the_increments_itself_comes_to_the_same(run):
    edit(run, "", "reads", "settings.in")
    shutil.copytree(run, other := run / "other")
    edit(other, "", 'increments = { "in.nc" = "increment.nc" }')
    assert "The model starts from what xda writes" in check(other)
    cycle(run), cycle(other)
    np.testing.assert_allclose(members_of(other), members_of(run))
    with netCDF4.Dataset(other / "members/m0/in.nc") as file:
        np.testing.assert_array_equal(file["temp"][0], members_of(other, "forecast")[-1, 0])


def test_standard_input_that_is_not_there_is_refused_at_once(run):
    edit(run, 'stdin = "settings"', 'stdin = "roms.in"')
    assert "model.stdin" in cycle(run, "--dry-run", fails=True)


@pytest.mark.skipif(os.name != "posix", reason="The stand-ins for Slurm are shell scripts.")
@pytest.mark.parametrize(
    ("printed", "cancelled"),
    [
        ("4711", "4711"),
        ("4711;gpu", "--clusters=gpu 4711"),
        ("Submitted batch job 4711 on cluster gpu", "--clusters=gpu 4711"),
    ],
)
def test_a_job_is_cancelled_however_sbatch_tells_its_number(run, monkeypatch, printed, cancelled):
    for name, text in {
        "sbatch": f"echo '{printed}'; exec sleep 30",
        "scancel": 'echo "$@" > "$0.log"',
    }.items():
        (run / name).write_text(f"#!/bin/sh\n{text}\n")
        (run / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{run}{os.pathsep}{os.environ['PATH']}")
    edit(
        run,
        f'[{sys.executable!r}, "{{here}}/model.py"]',
        '"sbatch --wait job.sh"\ntimeout = 1\nworkers = 1',
    )
    assert "timeout" in cycle(run, fails=True)
    assert (run / "scancel.log").read_text().strip() == cancelled
