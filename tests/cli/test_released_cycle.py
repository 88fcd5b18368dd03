"""Runs of `xda cycle` that release 0.2.0 left are resumed, and started again.

That release wrote `cycle-0.2.0.zip` by calling `stop`.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import xda
from tests.cli.toy_run import cycle, edit, in_python, lay_out, members_of

ENDINGS = "failed", "killed", "finished"
LEFT = "members", "run.work", "run.zarr"


def stop(folder):
    for ending in ENDINGS:
        case = lay_out(folder / ending)
        edit(case, repr(sys.executable), '"python"')
        fault = case / "members/m1/fault"
        fault.write_text(f"2020-01-02 {'slow' if ending == 'killed' else 'crash'}")
        if ending == "finished":
            edit(case, "stop = 2020-01-04", "stop = 2020-01-02")
        with subprocess.Popen([sys.executable, "-m", "xda", "cycle", case / "run.toml"]) as process:
            while process.poll() is None and not fault.with_name("pid").exists():
                time.sleep(0.01)
            process.kill()
        time.sleep(3)
        fault.unlink()
        for path in (path for path in case.iterdir() if path.name not in LEFT):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.fixture(params=ENDINGS)
def stopped(request, case, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("cycle-0.2.0.zip"), tmp_path / "released")
    shutil.rmtree(case / "members")
    shutil.copytree(tmp_path / "released" / request.param, case, dirs_exist_ok=True)
    # A zip file loses the times by which that release knew the files that it had left.
    for note in case.glob("members/*/.xda-member.json"):
        for name, (_, changed) in json.loads(note.read_text()).get("left", {}).items():
            os.utime(note.parent / name, ns=(changed, changed))
    return case


def test_a_stopped_run_ends_as_an_unbroken_one_does(stopped):
    numbers = xda.open_run(stopped / "run.zarr")["checkpoint"]["restart_number"].values
    needed = [stopped / f"run.work/restarts/{number}" for number in numbers]
    assert all(path.exists() for path in needed)
    assert "of which 1 are done" in cycle(stopped, "--resume")
    np.testing.assert_allclose(members_of(stopped), in_python()["analysis"]["temp"], 1e-9)
    assert not any(path.exists() for path in needed)


def test_a_stopped_run_is_started_again_from_the_files_that_it_began_with(stopped):
    assert "starts from the copies" in cycle(stopped, "--overwrite")
    np.testing.assert_allclose(members_of(stopped), in_python()["analysis"]["temp"], 1e-9)
