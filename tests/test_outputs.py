"""Each place but `xda cycle` that replaces or removes files, against a stranger's."""

import os
import socket
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import xda
from tests.cases import plane, scattered
from tests.runs import LINEAR_OBS, PRIOR, linear
from xda.cli import main
from xda.files.outputs import staged
from xda.files.scratch import make_folder

MEMBERS = plane(3)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, member in enumerate(MEMBERS):
        member.to_netcdf(f"mem{number}.nc")
    scattered(MEMBERS).to_dataframe().to_csv("obs.csv", index=False)


def analyze(*flags):
    return CliRunner().invoke(main, ["analyze", "mem*.nc", "--obs", "obs.csv", *flags])


def plant(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("the user's")
    return path


@pytest.mark.parametrize(
    ("output", "stranger"),
    [
        ("post", "post/notes.txt"),
        ("post", "post/deep/mem0.nc"),
        ("post", "post/.hidden"),
        ("post.zarr", "post.zarr/notes.txt"),
        ("post.zarr", "post.zarr/temp/figure.png"),
    ],
)
def test_overwriting_an_output_that_holds_a_strangers_file_is_refused(tmp_path, output, stranger):
    assert analyze("-o", output).exit_code == 0
    assert analyze("-o", output, "--overwrite").exit_code == 0
    path = plant(tmp_path / stranger)
    assert path.name in analyze("-o", output, "--overwrite").output
    assert path.read_text() == "the user's"


@pytest.mark.parametrize("output", ["post.nc", "post.zarr", "post"])
def test_a_folder_of_other_files_is_never_replaced(tmp_path, output):
    path = plant(tmp_path / output / "thesis.tex")
    assert analyze("-o", output, "--overwrite").exit_code == 1
    assert path.read_text() == "the user's"


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_output_that_is_a_link_to_an_input_is_refused(tmp_path, link):
    before = (tmp_path / "mem0.nc").read_bytes()
    link("mem0.nc", "post.nc")
    assert "Inputs are never written to" in analyze("-o", "post.nc", "--overwrite").output
    assert (tmp_path / "mem0.nc").read_bytes() == before


def test_what_is_put_at_an_output_while_it_is_being_written_stays(tmp_path):
    def write():
        with staged(tmp_path / "post.nc") as path:
            path.write_text("result")
            plant(tmp_path / "post.nc")

    with pytest.raises(FileExistsError, match=r"post-new\.nc"):
        write()
    assert (tmp_path / "post.nc").read_text() == "the user's"
    assert (tmp_path / "post-new.nc").read_text() == "result"


def test_observations_replace_a_file_only_if_asked(tmp_path):
    path = plant(tmp_path / "table.csv")
    with pytest.raises(FileExistsError):
        xda.write_observations(scattered(MEMBERS), path)
    assert path.read_text() == "the user's"


@pytest.mark.parametrize("again", [{"mode": "w"}, {"resume": True}], ids=["replaced", "resumed"])
def test_files_and_groups_that_a_user_added_to_an_archive_stay(tmp_path, again):
    store = tmp_path / "run.zarr"
    PRIOR.enkf.cycle(linear, LINEAR_OBS.isel(obs=slice(3)), store=store)
    added = [plant(store / folder / "notes.txt") for folder in ("", "analysis", "checkpoint")]
    scores = xr.Dataset({"rmse": ("time", [1.0, 2.0])})
    scores.to_zarr(store, group="my_scores", mode="a", consolidated=False)
    PRIOR.enkf.cycle(linear, LINEAR_OBS, store=store, **again)
    assert [path.read_text() for path in added] == ["the user's"] * 3
    xr.testing.assert_equal(xr.open_zarr(store, group="my_scores", consolidated=False), scores)


def test_an_archive_does_not_replace_a_folder_of_other_files(tmp_path):
    path = plant(tmp_path / "results/thesis.tex")
    with pytest.raises((FileExistsError, ValueError), match="results"):
        PRIOR.enkf.cycle(linear, LINEAR_OBS, store=path.parent, mode="w")
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["results.csv", "evensen-1d-mine.png"])
def test_an_experiment_spares_results_that_are_not_its_own(tmp_path, name):
    path = plant(tmp_path / "out" / name)
    with pytest.raises(FileExistsError, match="not from this experiment"):
        xda.experiments.run("evensen-1d", path.parent, quick=True)
    assert path.read_text() == "the user's"


def test_only_temporary_folders_of_this_machines_dead_processes_are_swept(tmp_path):
    host, dead = socket.gethostname(), 2**22 + 1
    names = "xda-spill-notes", f"xda-spill-other-{dead}-a", f"xda-spill-{host}-{os.getpid()}-a"
    kept = [plant(tmp_path / name / "file") for name in names]
    orphan = plant(tmp_path / f"xda-spill-{host}-{dead}-a/file")
    make_folder(tmp_path, "xda-spill-", "owner")
    assert [path.exists() for path in [*kept, orphan]] == [True, True, True, False]


def test_an_outside_model_removes_only_its_members_folders(tmp_path):
    path = plant(tmp_path / "scratch/xda-member-0-mine/notes.txt")
    command = [sys.executable, "-c", "import shutil; shutil.copy('input.nc', 'output.nc')"]
    found = xda.models.External(command, folder=tmp_path / "scratch")(MEMBERS, 0.0, 1.0)
    np.testing.assert_array_equal(found, MEMBERS)
    assert list((tmp_path / "scratch").glob("*/*")) == [path]


def test_an_archive_does_not_replace_a_zarr_store_that_holds_no_run(tmp_path):
    PRIOR.to_zarr(store := tmp_path / "prior.zarr")
    with pytest.raises(ValueError, match="holds no run"):
        xr.open_zarr(store).enkf.cycle(linear, LINEAR_OBS, store=store, mode="w")
    xr.testing.assert_equal(xr.open_zarr(store)["temp"], PRIOR)


@pytest.mark.parametrize("group", ["bias", "analysis"])
@pytest.mark.slow
def test_an_array_that_a_user_added_under_a_name_of_xdas_stays(tmp_path, group):
    PRIOR.enkf.cycle(linear, LINEAR_OBS, store=(store := tmp_path / "run.zarr"))
    xr.Dataset({"mine": ("q", [1.0, 2])}).to_zarr(store, group=group, mode="a", consolidated=False)
    PRIOR.enkf.cycle(linear, LINEAR_OBS, store=store, mode="w")
    assert zarr.open_array(store / group / "mine")[:].tolist() == [1, 2]
