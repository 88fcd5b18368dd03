"""Workers that share only the inputs and the output, and that may die."""

import contextlib
import os
import sys
import threading
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, Nanny, Scheduler, SchedulerPlugin, SpecCluster, get_worker

import xda
from tests.cases import plane, scattered
from tests.runs import assert_same_run

PRIOR = plane(8, 16, 16).assign_coords(time=0.0)
FEW, MANY = scattered(plane(8, 16, 16)), scattered(plane(8, 16, 16), 150)
LOCAL = {"method": "stochastic", "localization": 5, "rng": 0}
#: Each process may touch only its own folder among those beside it, and tells of any other.
CONFINED = """
import os, sys, tempfile

def confine(own):
    def refuse(event, arguments):
        if event == "open" or event.startswith(("os.", "shutil.", "tempfile.")):
            for path in (a for a in arguments if isinstance(a, (str, os.PathLike))):
                path = os.fspath(path)
                if path.startswith(os.path.dirname(own) + os.sep) and not path.startswith(own):
                    raise PermissionError(13, "That is on another machine", path)
    return refuse

def dask_setup(worker):
    sys.addaudithook(confine(os.environ["TMPDIR"]))
"""


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    """Where each worker and the client have their temporary folder."""
    root = tmp_path_factory.mktemp("machines")
    for name in ("one", "other", "client"):
        (root / name).mkdir()
    return root


@pytest.fixture(scope="module")
def cluster(machines):
    """One worker is told where to work. The other would take the client's folder if it could."""
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    workers = {
        name: {
            "cls": Nanny,
            "options": local
            | {"nthreads": 1, "silence_logs": 50, "preload": [CONFINED]}
            | {"env": {"TMPDIR": str(machines / name)}, "local_directory": str(machines / name)},
        }
        for name in ("one", "other")
    }
    workers["one"]["options"]["local_directory"] += "/told"
    with SpecCluster(workers, {"cls": Scheduler, "options": local}, silence_logs=50) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def guards():
    """The client's audit hook, which cannot be removed, does whatever is in this list.

    It spares the other threads, on which the nannies start their workers.
    """

    def hook(*event):
        for guard in active:
            if threading.get_ident() == client:
                guard(*event)

    active, client = [], threading.get_ident()
    sys.addaudithook(hook)
    return active


@pytest.fixture
def client(cluster, machines, guards):
    small = {"array.chunk-size": "4kiB", "temporary-directory": str(machines / "client")}
    exec(CONFINED, scope := {})
    with Client(cluster) as client, dask.config.set(small):
        client.wait_for_workers(2, timeout=60)
        guards.append(scope["confine"](str(machines / "client")))
        try:
            yield client
        finally:
            guards.clear()
        deadline = time.monotonic() + 20
        while any(client.run(spills).values()) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not any(client.run(spills).values())
    assert not list((machines / "client").iterdir())


def spills(dask_worker):
    return [path.name for path in Path(dask_worker.local_directory).glob("xda-spill*")]


def on_both(client):
    """The prior, with half of its members on each worker, so that every tile needs both."""
    halves = [PRIOR.isel(member=slice(4)), PRIOR.isel(member=slice(4, None))]
    for number, worker in enumerate(client.nthreads()):
        values = client.scatter(list(halves[number].values[:, None]), workers=[worker], hash=False)
        blocks = [da.from_delayed(one, (1, 16, 16), float) for one in values]
        halves[number] = halves[number].copy(data=da.concatenate(blocks))
    return xr.concat(halves, "member")


def interpolating(members, obs):
    return members.interp(x=obs["x"], y=obs["y"]).drop_vars(["x", "y"])


def test_the_machines_are_apart(client, machines):
    def touch(name):
        with contextlib.suppress(PermissionError):
            return bool(list((machines / name).iterdir())) or True

    for name in ("one", "other", "client"):
        assert [*client.run(touch, name).values(), touch(name)].count(True) == 1


@pytest.mark.parametrize(
    ("obs", "keywords"),
    [
        (FEW, {"localization": "auto", "inflation": "auto"}),
        (FEW, {"operator": interpolating, "inflation": 1.2, "method": "eakf"}),
        (MANY, LOCAL | {"operator": interpolating}),
        (MANY, {"static": xda.Static(plane(6, 16, 16, seed=3).chunk(member=1), 0.5)}),
        (MANY, LOCAL | {"static": xda.Static(plane(6, 16, 16, seed=3).chunk(member=1), 0.5)}),
    ],
    ids=["auto", "operator", "regions", "global hybrid", "local hybrid"],
)
@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
def test_an_analysis_needs_no_shared_folder(client, obs, keywords):
    found = on_both(client).enkf.analyze(obs, **keywords).compute()
    with dask.config.set({"scheduler": "synchronous", "array.chunk-size": "128MiB"}):
        xr.testing.assert_allclose(found, PRIOR.enkf.analyze(obs, **keywords), atol=1e-10, rtol=0)


def test_nor_do_member_files(client, tmp_path):
    for number, member in enumerate(PRIOR):
        member.to_netcdf(tmp_path / f"mem{number}.nc")
    with xda.open_ensemble(tmp_path / "mem*.nc") as prior:
        posterior = prior.enkf.analyze(FEW, **LOCAL)
        copies = xda.write_members(posterior, tmp_path / "mem*.nc", tmp_path / "post")
    found = [xr.load_dataset(path)["temp"].values for path in copies]
    np.testing.assert_allclose(found, PRIOR.enkf.analyze(FEW, **LOCAL), rtol=0, atol=1e-10)


@pytest.fixture(scope="module")
def early():
    """A posterior from before there is any client, and its values on threads."""
    with dask.config.set({"array.chunk-size": "4kiB"}):
        lazy = PRIOR.chunk(member=1).enkf.analyze(MANY, **LOCAL)
    return lazy, lazy.compute(scheduler="threads")


def die_once(marker):
    with contextlib.suppress(FileExistsError):
        marker.touch(exist_ok=False)
        os._exit(9)


def test_a_killed_worker_changes_no_bit(early, client, tmp_path):
    def deadly(block):
        if spills(get_worker()):
            die_once(tmp_path / "killed")
        return block

    lazy, expected = early
    found = lazy.copy(data=lazy.data.map_blocks(deadly, meta=np.empty((0, 0, 0)))).compute()
    assert (tmp_path / "killed").exists()
    xr.testing.assert_identical(found, expected)


def test_a_run_that_loses_a_worker_says_so_and_goes_on(client, tmp_path):
    def model(state, start, stop):
        if start == 2 and spills(get_worker()):
            die_once(tmp_path / "killed")
        return state.roll(x=1)

    def run(**more):
        return PRIOR.chunk(member=2).enkf.smooth(model, obs, lag=1, **LOCAL, **more)

    obs = scattered(plane(8, 16, 16), 12, error_std=2.0).assign(
        time=("obs", 1.0 + np.arange(12) // 3)
    )
    with pytest.warns(xda.XdaWarning, match="has left the cluster.*goes on from cycle 2"):
        found = run(store=tmp_path / "run.zarr")
    assert_same_run(found, run())


def test_a_cancelled_analysis_leaves_no_files(client, tmp_path):
    def stuck(block, block_id):
        while block_id[0] == 7 and not (tmp_path / "cancelled").exists():
            time.sleep(0.01)
        return block

    prior = PRIOR.chunk(member=1)
    prior = prior.copy(data=prior.data.map_blocks(stuck, meta=np.empty((0, 0, 0))))
    future, deadline = client.compute(prior.enkf.analyze(FEW, **LOCAL).data), time.monotonic() + 30
    try:
        while not (written := any(client.run(spills).values())) and time.monotonic() < deadline:
            time.sleep(0.02)
        time.sleep(0.2)
        future.cancel()
    finally:
        (tmp_path / "cancelled").touch()
    assert written  # The fixture checks that they go.


def test_variables_that_are_not_analysed_outlast_those_that_are(client):
    def model(state, start, stop):
        time.sleep(0.02)
        return state.assign(temp=state["temp"] + 0.1 * state["salt"])

    prior = xr.Dataset({"temp": PRIOR, "salt": PRIOR**2})[{"x": slice(4), "y": slice(4)}]
    obs = xda.observations("temp", 10.0, error_std=30.0, x=1, y=1, time=[1.0, 2.0])
    keywords = {"variables": "temp", "localization": 2}
    found = prior.chunk(member=4).enkf.cycle(model, obs, **keywords)
    assert_same_run(found, prior.enkf.cycle(model, obs, **keywords), 1e-9)


def test_the_scheduler_forgets_each_cycle(client, cluster):
    def model(state, start, stop):
        get_worker().log_event("cycle", start)
        return state

    known = {}

    def count(key, start, finish, *_, **__):
        cycle = len(cluster.scheduler.get_events("cycle"))
        known[cycle] = max(known.get(cycle, 0), len(cluster.scheduler.tasks))

    class Counter(SchedulerPlugin):
        transition = staticmethod(count)

    obs = xda.observations("temp", 10.0, error_std=3.0, x=1, y=1, time=np.arange(1.0, 11))
    cluster.scheduler.add_plugin(Counter(), name="counter")
    PRIOR[:4, :4, :4].chunk().enkf.cycle(model, obs, keep="moments", localization=2)
    cluster.scheduler.remove_plugin("counter")
    # The first cycles have fewer arrays to keep.
    assert known[9] <= max(known[n] for n in range(6)) + 4
