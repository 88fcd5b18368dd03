import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ocean, ocean_observations
from tests.runs import LINEAR_OBS, PRIOR, assert_exact, assert_same_run, linear, twin

MODEL, TRUTH, OBS, ENSEMBLE = twin()
RANDOM = {
    "method": "stochastic",
    "localization": 4,
    "model_error": xda.ModelError(0.05, time_scale=0.3),
    "rng": 5,
}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.mark.parametrize("keep", ["members", "moments"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_stored_run_is_the_one_in_memory_and_opens_in_plain_xarray(store, keep, lazy):
    state = ocean().assign_coords(time=0.0, member=list("abcdef"))
    obs = ocean_observations().assign(
        time=("obs", [1.0, 1, 2, 2, 3]),
        cycle=7,
        ship=("obs", np.array(["é", np.nan, "b", "c", "d"], object)),
    )
    expected = state.enkf.cycle(lambda s, *_: s, obs, keep=keep)
    run = (state.chunk(member=2) if lazy else state).enkf.cycle(
        lambda s, *_: s, obs, keep=keep, store=store
    )
    assert run["analysis"]["temp"].chunks is not None
    assert_same_run(run, expected, 1e-5 * lazy)
    assert run["analysis"].attrs == state.attrs
    assert run["analysis"]["temp"].attrs == expected["analysis"]["temp"].attrs
    assert list(run["analysis"].data_vars) == list(expected["analysis"].data_vars)
    for consolidated in (True, False):
        plain = xr.open_datatree(store, engine="zarr", consolidated=consolidated)
        assert plain.attrs["xda_format"] == 1
        xr.testing.assert_equal(plain["analysis"], run["analysis"])


def failing_at(moment):
    def model(state, start, stop):
        if stop > moment:
            raise ZeroDivisionError
        return MODEL(state, start, stop)

    model.dt = MODEL.dt
    return model


@pytest.mark.parametrize(
    "keywords",
    [
        {"smoother": "enks", "lag": 3, "keep_steps": True} | RANDOM,
        {"smoother": "es-mda", "lag": 2, "keep": "moments"} | RANDOM,
        {"smoother": "ienks", "lag": 3, "method": xda.ETKF(rotate=True), "rng": 5},
    ],
    ids=lambda keywords: keywords["smoother"],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_failed_run_is_resumed_and_then_extended_bit_for_bit(store, keywords, lazy):
    ensemble, obs = ENSEMBLE.chunk(member=5) if lazy else ENSEMBLE, OBS.isel(obs=slice(72))
    with pytest.raises(ZeroDivisionError, match=r"from 0.2 to"):
        ensemble.enkf.smooth(failing_at(0.21), obs, store=store, **keywords)
    assert xda.open_run(store)["analysis"].sizes["time"] == 2
    unseeded = keywords | {"store": store, "resume": True, "rng": None}
    ensemble.enkf.smooth(MODEL, obs.isel(obs=slice(48)), **unseeded)
    expected = ensemble.enkf.smooth(MODEL, obs, **keywords)
    assert_same_run(
        ensemble.enkf.smooth(MODEL, obs.isel(obs=slice(48, None)), **unseeded), expected
    )
    assert_same_run(ensemble.enkf.smooth(MODEL, obs, **unseeded).compute(), expected)


def test_later_observations_may_have_other_columns(store):
    first, second = (
        OBS.isel(obs=slice(24)).assign(buoy=3),
        OBS.isel(obs=slice(24, 48)).assign(ship="a"),
    )
    first, second = (table.broadcast_like(table["value"]) for table in (first, second))
    second["ship"] = second["ship"].astype(object)
    ENSEMBLE.enkf.cycle(MODEL, first, store=store)
    both = xr.concat([first, second], "obs")
    run = ENSEMBLE.enkf.cycle(MODEL, both, store=store, resume=True)
    assert_same_run(run, ENSEMBLE.enkf.cycle(MODEL, both))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inflation": 1.1}, r"inflation was \[1.0\], and is now \[1.1\]"),
        ({"localization": 5}, r"localization was Localization\(radius=4.0\)"),
        ({"rng": 6}, "rng was 5"),
        ({"keep": "moments"}, "keep was members"),
        ({"mask": ENSEMBLE["x"] > 0}, "mask was None"),
        ({"times": [0.2, 0.4]}, "other times"),
        ({"model": xda.models.Lorenz96(12, 7.0)}, r"model was Lorenz96\(size=12.0\)"),
        ({"obs": OBS.assign(value=OBS["value"].where(OBS["obs"] != 3, 0))}, "observations up to"),
        ({"state": ENSEMBLE.isel(member=slice(1, None))}, "state's variables"),
    ],
)
def test_resuming_with_other_settings_is_refused_by_name(store, change, message):
    before = ENSEMBLE.enkf.cycle(MODEL, OBS.isel(obs=slice(24)), store=store, **RANDOM).compute()
    keywords = {"model": MODEL, "obs": OBS} | RANDOM | change
    with pytest.raises(ValueError, match=message):
        keywords.pop("state", ENSEMBLE).enkf.cycle(store=store, resume=True, **keywords)
    assert_same_run(xda.open_run(store), before)


def test_nothing_is_replaced_unless_asked_and_a_newer_format_is_refused(store, tmp_path):
    run = PRIOR.enkf.cycle(linear, LINEAR_OBS.isel(obs=range(5)), store=store)
    with pytest.raises(FileExistsError, match="resume=True"):
        PRIOR.enkf.cycle(linear, LINEAR_OBS, store=store)
    with pytest.raises(ValueError, match="'salt'"):
        PRIOR.enkf.cycle(linear, LINEAR_OBS.assign(field="salt"), store=store, mode="w")
    with pytest.raises(FileExistsError, match="not a zarr store"):
        PRIOR.enkf.cycle(linear, LINEAR_OBS, store=tmp_path, mode="w")
    restart = run["analysis"]["temp"].isel(time=-1)
    run = restart.enkf.cycle(linear, LINEAR_OBS.isel(obs=range(5, 8)), store=store, mode="w")
    assert list(run["analysis"]["time"]) == [5, 6]
    assert_exact(run["analysis"], lambda time: time)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["xda_format"] = 3
    (store / "zarr.json").write_text(json.dumps(root))
    for use in (
        lambda: xda.open_run(store),
        lambda: PRIOR.enkf.cycle(linear, LINEAR_OBS, store=store, resume=True),
    ):
        with pytest.raises(ValueError, match=r"xda_format 3.*Upgrade"):
            use()


WRITER = """
import os, signal, sys, time
from tests.archive.test_archive import *
from xda.cycling.output import sinks
store, fatal = sys.argv[1], int(sys.argv[2])
sinks._AT_RISK *= not fatal
count = 0

def dying(event, arguments):
    # Every file of the archive is put in place by a rename.
    global count
    if event == "os.rename" and store in str(arguments[1]):
        if (count := count + 1) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

def waiting(state, start, stop):
    time.sleep(60 * (stop > 0.25))
    return MODEL(state, start, stop)

waiting.dt = MODEL.dt
sys.addaudithook(dying)
ENSEMBLE.enkf.smooth(MODEL if fatal else waiting, OBS, lag=2, store=store, resume=True, **RANDOM)
"""


def start_writer(store, fatal):
    command = [sys.executable, "-c", WRITER, str(store), str(fatal)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2])


def test_killed_in_the_middle_of_writes_it_opens_and_resumes_bit_for_bit(store):
    expected, lengths = ENSEMBLE.enkf.smooth(MODEL, OBS, lag=2, **RANDOM), []
    for fatal in (1, 9, 61, 97, 133, 148, 120):
        assert start_writer(store, fatal).wait() == -signal.SIGKILL
        if fatal == 1 or not (run := xda.open_run(store)).children:
            continue
        lengths.append(run["analysis"].sizes["time"])
        assert run["forecast"].sizes["time"] == run["observations"].sizes["obs"] / 12 == lengths[-1]
        for name, group in run.children.items():
            part = expected[name].to_dataset().isel({d: slice(n) for d, n in group.sizes.items()})
            xr.testing.assert_equal(group.to_dataset(), part)
        assert xr.open_datatree(store, engine="zarr")["analysis"].sizes["time"] == lengths[-1]
    assert 0 < lengths[0] < lengths[-1] < 12
    assert_same_run(
        ENSEMBLE.enkf.smooth(MODEL, OBS, lag=2, store=store, resume=True, **RANDOM), expected
    )


def test_a_live_writer_blocks_a_second_and_a_dead_one_does_not(store):
    with start_writer(store, 0) as writer:
        try:
            while writer.poll() is None and not (store / "checkpoint" / "2").exists():
                time.sleep(0.05)
            for keywords in ({"resume": True}, {"mode": "w"}):
                with pytest.raises(ValueError, match="Another run is writing"):
                    ENSEMBLE.enkf.smooth(MODEL, OBS, lag=2, store=store, **keywords, **RANDOM)
            assert xda.open_run(store)["analysis"].sizes["time"] in (1, 2)
        finally:
            os.kill(writer.pid, signal.SIGKILL)
    run = ENSEMBLE.enkf.smooth(MODEL, OBS, lag=2, store=store, resume=True, **RANDOM)
    assert run["smoothed"].sizes["time"] == 12


def test_a_long_run_takes_few_files_and_no_more_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("xda.cycling.output.sinks._WAITING_BYTES", 2**21)
    # What waits to be written must not depend on how busy the machine is.
    monkeypatch.setattr("xda.cycling.output.sinks._AT_RISK", np.inf)
    monkeypatch.setattr("xda.cycling.output.recorder._PAUSE", np.inf)
    state, peaks = (
        xr.DataArray(np.zeros(200), {"x": np.arange(200), "time": 0.0}, "x", "temp").da.perturb(
            10, 1.0, rng=0
        ),
        [],
    )
    for cycles in (2, 300, 1500):
        obs = xda.observations("temp", 0.0, error_std=30, x=1, time=np.arange(1.0, cycles + 1))
        tracemalloc.start()
        state.enkf.cycle(
            xda.models.Lorenz96(200, dt=0.02),
            obs.assign(time=obs["time"] / 50),
            store=tmp_path / str(cycles),
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The longer run stores 38 MB more. zarr's threads hold a few chunks of 2 MiB, by chance.
    assert peaks[2] - peaks[1] < 3 * 2**21
    assert sum(path.is_file() for path in (tmp_path / "1500").rglob("*")) < 100


def test_an_archive_of_format_1_opens_whole_and_resumes(store):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), store)
    keywords = {"lag": 2, "method": xda.ETKF(rotate=True), "times": range(1, 7)}
    run = xda.open_run(store)
    assert list(run["smoothed"]["time"]) == [1, 2, 3]
    assert_exact(run["analysis"], lambda time: time)
    assert_exact(run["smoothed"], lambda time: 3)
    xr.testing.assert_equal(
        run["observations"].to_dataset()[list(LINEAR_OBS)], LINEAR_OBS.isel(obs=range(5))
    )
    run = PRIOR.enkf.smooth(linear, LINEAR_OBS, store=store, resume=True, **keywords)
    assert_exact(run["smoothed"], lambda time: time + 2)
    assert_same_run(run, PRIOR.enkf.smooth(linear, LINEAR_OBS, rng=11, **keywords), 1e-9)


def flip_a_bit(path):
    contents = bytearray(path.read_bytes())
    contents[3] ^= 1
    path.write_bytes(contents)


DAMAGE = {
    "missing": Path.unlink,
    "0 bytes": lambda path: path.write_bytes(b""),
    "checksum": flip_a_bit,
}


@pytest.mark.parametrize("fault", DAMAGE)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_damaged_checkpoint_is_never_resumed_from(store, fault, lazy):
    prior = PRIOR.chunk(member=2) if lazy else PRIOR
    prior.enkf.cycle(linear, LINEAR_OBS.isel(obs=range(5)), store=store)
    DAMAGE[fault](max((store / "checkpoint").rglob("c.*")))
    before = xda.open_run(store)["analysis"].compute()
    with pytest.raises(ValueError, match=f"checkpoint is damaged: .*ensemble temp.*{fault}"):
        prior.enkf.cycle(linear, LINEAR_OBS, store=store, resume=True)
    xr.testing.assert_identical(xda.open_run(store)["analysis"], before)


@pytest.mark.parametrize("fault", ["missing", "0 bytes"])
def test_nor_is_one_that_has_no_checksums(store, fault):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), store)
    DAMAGE[fault](next((store / "checkpoint").rglob("ensemble temp/c.*")))
    keywords = {"lag": 2, "method": xda.ETKF(rotate=True), "times": range(1, 7)}
    with pytest.raises(ValueError, match=f"checkpoint is damaged: .*{fault}"):
        PRIOR.enkf.smooth(linear, LINEAR_OBS, store=store, resume=True, **keywords)


def test_a_chunk_that_is_all_land_is_not_taken_for_a_lost_one(store):
    prior = PRIOR.to_dataset().assign(ice=PRIOR * np.nan)

    def same(state, start, stop):
        return state

    prior.enkf.cycle(same, LINEAR_OBS.isel(obs=range(5)), store=store)
    run = prior.enkf.cycle(same, LINEAR_OBS, store=store, resume=True)
    assert_same_run(run, prior.enkf.cycle(same, LINEAR_OBS), 0)


def test_extending_a_smoother_within_its_window_warns(store):
    PRIOR.enkf.smooth(linear, LINEAR_OBS.isel(obs=range(5)), smoother="es", lag=2, store=store)
    with pytest.warns(xda.XdaWarning, match="within the smoother's window"):
        PRIOR.enkf.smooth(linear, LINEAR_OBS, smoother="es", lag=2, store=store, resume=True)
