import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from dask.callbacks import Callback
from distributed import LocalCluster

import xda
from tests import routes
from tests.cases import ocean
from xda.cli import main

OCEAN = ocean(11).drop_vars("area")
OBS = xda.observations(
    "ssh", [2.4, -0.3, 1, np.nan], error_std=0.3, lon=[-3.1, 6.5, 90, 0], lat=[57.5, 52, 0, 55]
)
EXPECTED = OCEAN.enkf.analyze(OBS.isel(obs=[0, 1]), localization=600)
FLAGS = "--obs buoys.csv --field ssh --value level_m --error-std 0.3 --localization 600"
MEMBERS = " ".join(sorted(f"mem{number}.nc" for number in range(11)))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(11):
        state = OCEAN.isel(member=number).assign(
            name=np.bytes_("run"), when=((), 3.0, {"units": "days since start"})
        )
        state.to_netcdf(
            f"mem{number}.nc", format="NETCDF3_64BIT", encoding={"temp": {"_FillValue": 1e20}}
        )
    OBS[["lon", "lat", "value"]].rename(value="level_m").to_dataframe().to_csv(
        "buoys.csv", index=False
    )


def run(arguments, succeeds=True):
    result = CliRunner().invoke(main, ["analyze", *arguments.split()], catch_exceptions=False)
    assert (result.exit_code == 0) == succeeds, result.output
    return result.output


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_analysed(paths, expected=EXPECTED):
    with xda.open_ensemble(paths, decode_times=False) as result:
        xr.testing.assert_allclose(result[list(expected)], expected, rtol=1e-6)


@pytest.mark.parametrize("output", ["post.zarr", "post.nc", "post"])
@pytest.mark.parametrize("block", ["128MiB", "1kiB"])
def test_the_command_gives_what_the_call_gives_and_leaves_its_inputs(output, block):
    before = snapshot()
    with dask.config.set({"array.chunk-size": block}):
        printed = run(f"{MEMBERS} {FLAGS} -o {output}")
    assert_analysed("post/*.nc" if output == "post" else output)
    assert before.items() <= snapshot().items()
    assert not list(Path().glob(".*"))
    misfits = (state.da.innovations(OBS)["innovation"][:2] for state in (OCEAN, EXPECTED))
    row = ["ssh", "2", "2", *(f"{np.sqrt((m**2).mean()):#.4g}" for m in misfits)]
    assert row in [line.split()[:5] for line in printed.splitlines()]
    assert all(text in printed for text in ("1 outside", "1 missing"))
    assert "%" not in printed


def test_member_files_keep_their_format_layout_and_other_variables():
    run(f"mem*.nc {FLAGS} --variables temp,ssh -o post")
    for number in (0, 10):
        with (
            netCDF4.Dataset(f"mem{number}.nc") as old,
            netCDF4.Dataset(f"post/mem{number}.nc") as new,
        ):
            old.set_auto_mask(False), new.set_auto_mask(False)
            assert (new.data_model, new.title) == (old.data_model, old.title)
            assert list(new.variables) == list(old.variables)
            assert "enkf.analyze" in new.history
            for name, variable in old.variables.items():
                assert repr(new[name]) == repr(variable)
                same = new[name][:].tobytes() == variable[:].tobytes()
                assert same == (name not in ("temp", "ssh"))
            assert new["temp"][0, 0, 0] == 1e20


@pytest.mark.parametrize("unsigned", [False, True])
def test_packed_members_hold_an_analysis_beyond_their_range(unsigned):
    packing = {
        "dtype": "int16",
        "scale_factor": np.float32(2e-4),
        "add_offset": np.float32(0),
        "_FillValue": -32767,
    }
    if unsigned:
        packing |= {"_Unsigned": "true", "add_offset": np.float32(-6.5), "_FillValue": np.int16(-1)}
    for number in range(11):
        OCEAN[["ssh"]].isel(member=number).to_netcdf(f"mem{number}.nc", encoding={"ssh": packing})
    Path("far.csv").write_text("lon,lat,ssh\n4,55,20\n")
    for output in ("post", "post.nc"):
        run(f"mem*.nc --obs far.csv --error-std 0.1 -o {output}")
    with xda.open_ensemble("post/*.nc") as packed, xr.open_dataset("post.nc") as whole:
        assert whole["ssh"].max() > 19
        xr.testing.assert_allclose(packed["ssh"], whole["ssh"], atol=3e-4)


def test_members_in_folders_of_their_own_keep_them():
    for number in range(11):
        Path(f"run{number}").mkdir()
        Path(f"mem{number}.nc").rename(f"run{number}/restart.nc")
    run(f"run*/restart.nc {FLAGS} -o post")
    assert_analysed("post/run*/restart.nc")


def test_flags_mirror_the_keywords():
    OCEAN.assign(wet=OCEAN["lon"] < 9).to_zarr("prior.zarr")
    Path("casts.csv").write_text("lon,lat,T\n1.3,55.2,284\n")
    run(
        "prior.zarr --obs buoys.csv --obs casts.csv --field ssh --field temp --value level_m "
        "--value T --error-std 0.3 --units m --units K --column depth=20 --method stochastic "
        "--rng 3 "
        "--localization ssh=600 --localization temp=400 --vertical 90 --taper gaussian --stride 2 "
        "--inflation 1.1 --rtps 0.5 --bounds temp=9:11.5 --mask wet --outliers 9 -o post.zarr"
    )
    cast = xda.observations("temp", 10.85, error_std=0.3, lon=1.3, lat=55.2)
    expected = OCEAN.enkf.analyze(
        xr.concat([OBS.isel(obs=[0, 1]), cast], "obs").assign(depth=20.0),
        method="stochastic",
        rng=3,
        localization=xda.Localization({"ssh": 600, "temp": 400}, "gaussian", 90, stride=2),
        inflation=[1.1, xda.RTPS(0.5)],
        bounds={"temp": (9, 11.5)},
        mask=OCEAN["lon"] < 9,
    )
    assert_analysed("post.zarr", expected)


@pytest.mark.parametrize("output", ["post.zarr", "post.nc", "post"])
def test_an_output_is_replaced_only_when_asked(output):
    run(f"mem*.nc {FLAGS} --inflation 2 -o {output}")
    before = snapshot()
    assert "--overwrite" in run(f"mem*.nc {FLAGS} -o {output}", succeeds=False)
    assert snapshot() == before
    run(f"mem*.nc {FLAGS} -o {output} --overwrite")
    assert_analysed("post/*.nc" if output == "post" else output)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mem*.nc -o mem3.nc", "input mem3.nc"),
        ("mem*.nc -o link.nc", "input mem3.nc"),
        ("mem*.nc -o .", "input mem0.nc"),
        ("prior.zarr -o prior.zarr/post.zarr", "input prior.zarr"),
        ("mem*.nc -o notes", "also holds 'keep.txt'"),
        ("mem*.nc -o a.zarr --method etfk", "Did you mean 'etkf'"),
        ("mem*.nc -o a.zarr --mask wet", "--mask names 'wet'"),
        ("mem*.nc -o a.zarr --bounds 0:1", "salt=0:"),
        ("mem1.nc -o a.zarr", "at least 2 members"),
        ("absent.nc -o a.zarr", "no file absent.nc"),
        ("prior.zarr -o folder", ".zarr or .nc"),
    ],
)
def test_mistakes_are_refused_in_a_line_and_change_nothing(arguments, message):
    OCEAN.to_zarr("prior.zarr")
    Path("link.nc").symlink_to("mem3.nc")
    Path("notes").mkdir()
    Path("notes/keep.txt").write_text("mine")
    before = snapshot()
    assert message in run(f"{arguments} {FLAGS} --overwrite", succeeds=False)
    assert snapshot() == before


def start(arguments, **keywords):
    command = [sys.executable, "-m", "xda", "analyze", *arguments.split()]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **keywords)


@pytest.mark.parametrize("output", ["post.zarr", "post.nc", "post"])
def test_a_full_disk_leaves_the_old_output_whole(output):
    run(f"mem*.nc {FLAGS} -o {output}")
    before = snapshot()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2500, 2500))

    process = start(f"mem*.nc {FLAGS} --inflation 2 -o {output} --overwrite", preexec_fn=limit)
    printed = process.communicate()[1]
    assert process.returncode == 1
    assert "Traceback" not in printed
    assert snapshot() == before


def test_a_killed_run_leaves_the_old_output_whole_and_the_next_one_clears_up():
    run(f"mem*.nc {FLAGS} -o post.zarr")
    Path("slow.py").write_text(
        "import time, xda\nclass Wait(xda.Method):\n    weights = lambda *_: time.sleep(60)\n"
    )
    before = snapshot()
    arguments = f"mem*.nc {FLAGS} --method slow:Wait -o post.zarr --overwrite"
    with start(
        arguments,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "DASK_ARRAY__CHUNK_SIZE": "1kiB"},
    ) as process:
        while not list(Path().glob(".*/*/ssh/zarr.json")) and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -9
    assert {p: b for p, b in snapshot().items() if not p.parts[0].startswith(".")} == before
    run(f"mem*.nc {FLAGS} -o post.zarr --overwrite")
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGHUP", "SIGXCPU", "SIGUSR1"])
def test_a_command_that_is_told_to_stop_removes_its_spills_and_its_unfinished_output(how):
    Path("stopping.py").write_text(
        "import glob, os\n"
        "def cone(ratio):\n"
        "    if glob.glob('temporary/*/*') and not os.path.exists('sent'):\n"
        "        os.mkdir('sent')\n"
        f"        os.kill(os.getpid(), {int(getattr(signal, how))})\n"
        "    return 1 - ratio\n"
    )
    Path("temporary").mkdir()
    before, env = snapshot(), {"DASK_TEMPORARY_DIRECTORY": "temporary"}
    env |= {"PYTHONDONTWRITEBYTECODE": "1", "DASK_ARRAY__CHUNK_SIZE": "1kiB"}
    process = start(
        f"mem*.nc {FLAGS} --taper stopping:cone -o post",
        env=os.environ | env,
        preexec_fn=lambda: signal.signal(getattr(signal, how), signal.SIG_DFL),
    )
    assert "Traceback" not in process.communicate()[1]
    assert Path("sent").exists()
    assert process.returncode == 1
    assert snapshot() == before


def test_the_command_joins_a_cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        for output in ("post.zarr", "post.nc", "post"):
            printed = run(f"mem*.nc {FLAGS} -o {output} --scheduler {cluster.scheduler_address}")
            assert "%" not in printed
            assert_analysed("post/*.nc" if output == "post" else output)
        assert cluster.scheduler.n_tasks > 0


@pytest.mark.parametrize("output", ["post.zarr", "post.nc", "post"])
def test_it_tunes_itself_and_says_what_it_chose(output):
    obs = (OCEAN["ssh"][0] * 2).da.observe(error_std=0.3, rng=0)
    obs[["lon", "lat", "value"]].rename(value="level_m").to_dataframe().to_csv("buoys.csv")
    expected = OCEAN.enkf.analyze(obs, localization="auto", inflation="auto")
    printed = run(f"{MEMBERS} {FLAGS.replace('600', 'auto')} --inflation auto -o {output}")
    radius = f"{float(expected['localization_radius']):.4g}".replace("inf", "global")
    assert f"Chosen localization radius: {radius}" in printed
    assert f" {float(expected['inflation_factor'].max()):.4g}\nWrote" in printed
    with xda.open_ensemble(
        "post/*.nc" if output == "post" else output, decode_times=False
    ) as found:
        np.testing.assert_allclose(found["ssh"], expected["ssh"], rtol=1e-6)


def test_members_along_an_unknown_dimension_are_pointed_out():
    OCEAN.rename(member="run").to_netcdf("all.nc")
    assert "rename it 'member'" in run(f"all.nc {FLAGS} -o post.nc", succeeds=False)


def test_it_says_so_if_no_observation_is_used_and_fails_if_asked():
    Path("buoys.csv").write_text("lon,lat,level_m\n90,0,1.5\n")
    before = snapshot()
    printed = run(f"{MEMBERS} {FLAGS} --require-observations -o post.nc", succeeds=False)
    assert "No observation could be used" in printed
    assert "1 outside" in printed
    assert snapshot() == before
    assert "No observation was used" in run(f"{MEMBERS} {FLAGS} -o post.nc")
    assert_analysed("post.nc", OCEAN)


def test_a_users_method_taper_and_operator_have_flags():
    Path("mine.py").write_text(
        "def height(members, obs):\n"
        "    return 2 * members['ssh'].interp(lon=obs['lon'], lat=obs['lat'])\n"
    )
    Path("buoys.csv").write_text("lon,lat,level_m\n-3.1,57.5,4.8\n6.5,52,-0.6\n")
    own = "--method tests.plugins:Square --taper tests.plugins:cone --operator twice=mine:height"
    flags = FLAGS.replace("ssh", "twice").replace("0.3", "0.6")
    run(f"{MEMBERS} {flags} {own} --require-observations -o post.nc")
    radius = xda.Localization(600, taper=lambda ratio: 1 - ratio)
    assert_analysed("post.nc", OCEAN.enkf.analyze(OBS.isel(obs=[0, 1]), localization=radius))


def test_a_run_that_is_killed_between_two_members_leaves_the_old_ones_and_the_inputs():
    run(f"mem*.nc {FLAGS} -o post")
    before = snapshot()
    script = (
        "import os, shutil, xda.cli\n"
        "copy = shutil.copyfile\n"
        "shutil.copyfile = lambda a, b: os.kill(os.getpid(), 9) if '5' in a.name else copy(a, b)\n"
        "xda.cli.start()"
    )
    arguments = f"analyze mem*.nc {FLAGS} --inflation 2 -o post --overwrite".split()
    assert subprocess.run([sys.executable, "-c", script, *arguments]).returncode == -9
    assert list(Path().glob(".*/*/mem0.nc"))
    assert {p: b for p, b in snapshot().items() if not p.parts[0].startswith(".")} == before


@pytest.mark.parametrize("threads", [1, 2])
def test_a_copy_that_fails_early_is_reported_and_leaves_nothing(threads, monkeypatch):
    def copy(source, target):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("xda.execution.route.available_threads", lambda: threads)
    monkeypatch.setattr("shutil.copyfile", copy)
    before = snapshot()
    assert "No space left" in run(f"mem*.nc {FLAGS} -o post", succeeds=False)
    assert snapshot() == before


@pytest.mark.parametrize("way", ["bands", "chunks"])
def test_files_that_were_copied_early_may_prove_too_large_to_load(way, monkeypatch):
    monkeypatch.setattr("xda.cli.output.copies_ahead", lambda size: True)
    routes.take(way, monkeypatch)
    run(f"mem*.nc {FLAGS} -o post")
    assert_analysed("post/*.nc")


@pytest.mark.parametrize(("free", "lazy"), [(2**40, False), (2**15, True)])
def test_an_ensemble_is_loaded_only_if_there_is_room(free, lazy, monkeypatch):
    monkeypatch.setattr("xda.execution.route.free_memory", lambda: free)
    ran = []
    with Callback(pretask=lambda key, *_: ran.append(key)):
        run(f"mem*.nc {FLAGS} -o post")
    assert any("xda-update" in str(key) for key in ran) == lazy
    assert_analysed("post/*.nc")


def test_the_cells_of_a_gap_are_not_taken_for_flags():
    broken = OCEAN.isel(member=3).copy(deep=True)
    broken["ssh"][:] = np.inf
    xr.load_dataset("mem3.nc", decode_times=False).assign(ssh=broken["ssh"]).to_netcdf("mem3.nc")
    cells = run(f"mem*.nc {FLAGS} -o post".replace("ssh", "temp --column depth=5"), False)
    assert "lon=" in cells.partition("The gaps are at")[2]
    assert "--column" not in cells


@pytest.mark.parametrize("way", routes.WAYS)
def test_the_summary_names_the_observation_behind_the_largest_increment(way, monkeypatch):
    Path("floats.csv").write_text(
        "lon,lat,level_m,platform\n6.5,52,0.1,good\n-3.1,57.5,9,wild\n-2,57,0.2,fine\n"
    )
    routes.take(way, monkeypatch)
    lines = run(f"{MEMBERS} {FLAGS.replace('buoys', 'floats')} -o new").splitlines()
    first = next(n for n, line in enumerate(lines) if line.startswith("Largest increments"))
    assert "platform wild" in lines[first + 2]
    _, total, _, _, a, _, b = lines[first + 1].replace(",", "").split()
    place = dict(zip(lines[first + 1].split()[3::2], map(float, (a, b)), strict=True))
    increment = xda.open_ensemble("new/*.nc")["ssh"].mean("member") - OCEAN["ssh"].mean("member")
    assert float(total) == pytest.approx(float(increment.sel(place, method="nearest")), rel=0.01)
