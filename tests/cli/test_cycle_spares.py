"""`xda cycle` removes or replaces only what it can show that it made, for this run."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr

from tests.cli import toy_model
from tests.cli.toy_run import MEMORY, TEMP, cycle, edit, everything_in, in_python, members_of

#: A stranger's file at each kind of place that a run writes to or tidies.
STRANGERS = [
    "run.work/notes.txt",
    "run.work/restarts/20191231/spinup.nc",
    "run.work/restarts/7/0/ocean.nc",
    "run.work/restarts/7/contents.json",
    "run.work/failed/mine.log",
    "run.work/displaced/m0/input.nml",
    "run.work/earlier/first/keep.nc",
    "members/m0/input.nml",
    "members/m1/history_spinup.nc",
    "members/m2/out/notes.txt",
]


@pytest.fixture
def short(case):
    edit(case, "stop = 2020-01-04", "stop = 2020-01-02")
    return case


def plant(case, names):
    for name in names:
        (case / name).parent.mkdir(parents=True, exist_ok=True)
        (case / name).write_text(f"the user's {name}")
    return {name: (case / name).read_bytes() for name in names}


def lost(files, case):
    """The files whose contents are nowhere within `case` any more."""
    held = set(everything_in(case).values())
    return [name for name, contents in files.items() if contents not in held]


def renew(case, numbers, shift=1.0, hours=0):
    for number in numbers:
        folder = case / f"members/m{number}/in"
        toy_model.write_restart(folder, hours, TEMP[number] + shift, MEMORY[number], 0)
    return {n: (case / f"members/m{n}/in/ocean.nc").read_bytes() for n in numbers}


def first_forecast(temp):
    memory = MEMORY
    for _ in range(4):
        temp, memory = toy_model.step(temp, memory)
    return temp


def test_strangers_files_outlast_a_run_its_resumption_and_its_repeat(short):
    files = plant(short, STRANGERS)
    assert "cannot show to be its own" in cycle(short)
    made = [
        path for path in (short / "run.work").glob("*/*/**/") if (path / ".xda-files.json").exists()
    ]
    assert {path.relative_to(short).parts[1] for path in made} >= {"restarts", "output"}
    files |= plant(short, [str(path.relative_to(short) / "added.txt") for path in made])
    files |= plant(short, ["run.zarr/README", "run.zarr/checkpoint/README"])
    edit(short, "stop = 2020-01-02", "stop = 2020-01-03")
    cycle(short, "--resume")
    np.testing.assert_allclose(members_of(short), in_python()["analysis"]["temp"][:2], 1e-10)
    assert lost(files, short) == []
    edit(short, "stop = 2020-01-03", "stop = 2020-01-02")
    cycle(short, "--overwrite")
    np.testing.assert_allclose(members_of(short), in_python()["analysis"]["temp"][:1], 1e-10)
    assert lost(files, short) == []
    in_place = [name for name in files if name.startswith("run.work/") and "/first/" not in name]
    assert all((short / name).read_bytes() == files[name] for name in in_place)


@pytest.mark.parametrize("name", ["first/spinup.nc", "members.json"])
def test_a_work_folder_with_a_strangers_file_under_one_of_its_names_is_refused(short, name):
    edit(short, "", '[archive]\nwork = "scratch"')
    plant(short, [f"scratch/{name}"])
    before = everything_in(short)
    assert "that xda did not make" in cycle(short, fails=True)
    assert everything_in(short) == before


@pytest.mark.slow
def test_an_output_of_the_run_that_the_user_has_edited_stays(short):
    cycle(short)
    (edited := next(short.glob("run.work/output/*/m0/history_*.nc"))).write_text("edited")
    cycle(short, "--overwrite")
    assert edited.read_text() == "edited"


@pytest.mark.parametrize("ending", ["failed", "finished"])
@pytest.mark.parametrize("numbers", [[0, 1, 2, 3], [2]], ids=["all", "one"])
@pytest.mark.slow
def test_new_restarts_are_kept_and_are_what_a_new_run_begins_with(case, ending, numbers):
    if ending == "failed":
        (case / "members/m1/fault").write_text("2020-01-02 crash!")
    else:
        edit(case, "stop = 2020-01-04", "stop = 2020-01-02")
    cycle(case, fails=ending == "failed")
    new = renew(case, numbers)
    if ending == "failed":
        edit(case, "stop = 2020-01-04", "stop = 2020-01-02")
    cycle(case, "--overwrite")
    assert lost(new, case) == []
    shifts = np.isin(np.arange(4), numbers)[:, None]
    with xr.open_dataset(next(case.glob("run.work/output/*/m2/history_2020-01-01.nc"))) as history:
        found = history["theta"].values[-1] - 273.15
    np.testing.assert_allclose(found, first_forecast(TEMP + shifts)[2])


@pytest.mark.slow
def test_a_new_restart_for_another_time_than_the_others_is_refused(short):
    cycle(short)
    renew(short, [2], hours=6)
    before = everything_in(short)
    assert "is not for the time" in cycle(short, "--overwrite", fails=True)
    assert everything_in(short) == before


@pytest.mark.slow
def test_a_restart_that_is_put_in_place_before_resuming_is_set_aside(short):
    cycle(short)
    new = renew(short, [1])
    edit(short, "stop = 2020-01-02", "stop = 2020-01-03")
    assert "displaced" in cycle(short, "--resume")
    assert lost(new, short / "run.work/displaced") == []
    np.testing.assert_allclose(members_of(short), in_python()["analysis"]["temp"][:2], 1e-10)


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.slow
def test_the_file_behind_a_linked_restart_is_not_written_to(short, tmp_path, link):
    (spinup := tmp_path / "spinup").mkdir()
    for number, path in enumerate(sorted(short.glob("members/*/in/ocean.nc"))):
        link(shutil.move(path, spinup / f"{number}.nc"), path)
    before = everything_in(spinup)
    cycle(short)
    assert everything_in(spinup) == before


@pytest.mark.parametrize("work", ["", 'work = "shared"'], ids=["by default", "named"])
@pytest.mark.slow
def test_a_second_experiment_leaves_the_first_resumable(short, work):
    edit(short, "", f'[archive]\nstore = "run.loc100"\n{work}')
    cycle(short)
    edit(short, "run.loc100", "run.loc300")
    said = cycle(short, fails=bool(work))
    assert ("that the run in" in said) == bool(work)
    edit(short, "run.loc300", "run.loc100")
    edit(short, "stop = 2020-01-02", "stop = 2020-01-03")
    cycle(short, "--resume")
    expected = in_python()["analysis"]["temp"][:2]
    np.testing.assert_allclose(members_of(short, store="run.loc100"), expected, 1e-10)


@pytest.mark.slow
def test_a_run_whose_archive_was_renamed_keeps_its_restarts(short):
    cycle(short)
    needed = everything_in(short / "run.work/restarts")
    (short / "run.zarr").rename(short / "kept.zarr")
    assert "which stay" in cycle(short)
    assert all(path.read_bytes() == contents for path, contents in needed.items())


@pytest.mark.slow
def test_files_at_the_names_that_the_model_writes_are_copied_first(short):
    files = plant(short, ["members/m0/out/ocean.nc", "members/m1/history_2020-01-01.nc"])
    assert "matches what the model writes" in cycle(short)
    cycle(short, "--overwrite")
    assert lost(files, short / "run.work/displaced") == []


@pytest.mark.slow
def test_a_run_is_repeated_from_its_own_first_files_and_not_from_a_later_experiments(short):
    cycle(short)
    before = members_of(short)
    renew(short, range(4))
    edit(short, "", '[archive]\nstore = "other.zarr"')
    cycle(short)
    edit(short, "other.zarr", "run.zarr")
    cycle(short, "--overwrite")
    np.testing.assert_array_equal(members_of(short), before)
