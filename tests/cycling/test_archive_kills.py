"""The client, a worker and the server are killed at random moments."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import pytest

import xda
from tests.runs import assert_same_run, twin

MODEL, _, OBS, ENSEMBLE = twin(cycles=8, members=6)
RANDOM = {"method": "stochastic", "model_error": xda.ModelError(0.05, time_scale=0.3), "rng": 5}


def run(store, beginning=lambda cycle: None, ensemble=ENSEMBLE, **keywords):
    """`beginning` is told the number of cycles that are done, as the next one begins."""

    def model(state, start, stop):
        beginning(int(start / 0.1 + 1e-6))
        time.sleep(0.01)
        return MODEL(state, start, stop)

    model.dt = MODEL.dt
    keywords |= {"store": store, "resume": store is not None}
    return ensemble.enkf.cycle(model, OBS, **RANDOM, **keywords)


def assert_holds(store, done, expected):
    """All cycles but the one that was under way are there, and as they should be."""
    found = xda.open_run(store)
    assert found["analysis"].sizes["time"] in (done, done + 1)
    sizes = {"time": found["analysis"].sizes["time"], "obs": 12 * found["analysis"].sizes["time"]}
    assert_same_run(found, expected.isel({dim: slice(size) for dim, size in sizes.items()}))


CLIENT = """
import sys
from tests.cycling.test_archive_kills import run
from xda.cycling.output import sinks

sinks._ALWAYS_COMMITTED = 0
run(sys.argv[1], lambda cycle: print(cycle, flush=True))
sys.stdin.read()
"""


@pytest.mark.parametrize("url", ["disk", "s3"], indirect=True)
def test_killing_the_client_loses_at_most_one_cycle(url):
    expected, chance, done = run(None), random.Random(url[:2]), 0
    for _ in range(2):
        with subprocess.Popen(
            [sys.executable, "-c", CLIENT, url],
            cwd=Path(__file__).parents[2],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        ) as client:
            times = {}
            for line in client.stdout:
                times.setdefault(done := int(line), time.monotonic())
                if len(times) == 3:
                    # Anywhere within about a cycle, most of which is its commit.
                    time.sleep(chance.random() * (times[done] - times[done - 1]))
                    break
            client.kill()
            done = max([done, *map(int, client.stdout)])
        assert client.returncode == -signal.SIGKILL
        assert_holds(url, done, expected)
        if done > 4:
            break
    assert_same_run(run(url), expected)


def test_killing_the_server_loses_at_most_one_cycle(s3):
    expected, url, begun = run(None), s3.new_url(), []
    killer = threading.Timer(random.Random(1).uniform(0.02, 0.1), s3.kill)

    def beginning(cycle):
        if cycle == 3 and cycle not in begun:
            killer.start()
        if cycle == 7:
            killer.join()
        begun.append(cycle)

    hasty = {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
    try:
        with pytest.raises(OSError, match="resume=True"):
            run(url, beginning, storage_options=hasty)
    finally:
        killer.join()
        s3.start()
    assert_holds(url, begun[-1], expected)
    assert_same_run(run(url), expected)


def test_killing_a_worker_changes_no_bit(s3):
    url, lazy = s3.new_url(), ENSEMBLE.chunk(member=3)
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    keywords = {"times": OBS["time"].values[:36:12], **RANDOM}
    obs = OBS.isel(obs=slice(36))
    expected = lazy.enkf.cycle(MODEL, obs, **keywords).compute()
    with (
        distributed.LocalCluster(1, threads_per_worker=2, host="127.0.0.1", **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        (pid,), over = client.run(os.getpid).values(), threading.Event()

        def kill():
            while not over.is_set() and not s3.fs.exists(f"{url}/analysis/state/c/1/0/0"):
                time.sleep(0.01)
            time.sleep(random.Random(2).uniform(0, 0.1))
            os.kill(pid, signal.SIGKILL)

        (killer := threading.Thread(target=kill)).start()
        try:
            with contextlib.suppress(distributed.KilledWorker):
                lazy.enkf.cycle(MODEL, obs, store=url, **keywords)
        finally:
            over.set()
            killer.join()
        found = lazy.enkf.cycle(MODEL, obs, store=url, resume=True, **keywords)
        assert_same_run(found, expected)
        with pytest.raises(FileNotFoundError, match="workers do not share it"):
            lazy.enkf.cycle(MODEL, obs, store="memory://unshared.zarr", mode="w", **keywords)
