"""The client, a worker and the server are killed at random moments."""

import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import pytest

import xda
from tests.runs import assert_same_run, twin
from tests.s3_server import HOST
from xda.archive.media.objects import ABSENT
from xda.archive.media.s3 import S3Objects
from xda.spill.files import MembersLost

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
from tests.archive.test_archive_kills import run
from xda.cycling.output import sinks

sinks._AT_RISK = 0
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


def test_killing_the_server_loses_at_most_one_cycle(s3, monkeypatch):
    monkeypatch.setattr("xda.cycling.output.sinks._AT_RISK", 0)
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


@pytest.mark.filterwarnings("ignore:The worker .* has left the cluster")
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
            found = lazy.enkf.cycle(MODEL, obs, store=url, **keywords)
        finally:
            over.set()
            killer.join()
        assert_same_run(found, expected)
        assert pid not in client.run(os.getpid).values()
        with pytest.raises(FileNotFoundError, match="workers do not share it"):
            lazy.enkf.cycle(MODEL, obs, store="memory://unshared.zarr", mode="w", **keywords)


def test_a_write_that_dies_before_its_body_leaves_the_old_object(s3):
    def relay():
        with listener.accept()[0] as client, socket.create_connection((HOST, s3.port)) as server:
            listener.close()
            head = b""
            while b"\r\n\r\n" not in head:
                head += client.recv(1)
            server.sendall(head)
            server.shutdown(socket.SHUT_WR)
            while server.recv(4096):
                pass

    whole = S3Objects(s3.fs, path := s3.new_url().removeprefix("s3://"))
    version = whole.write("chunk", b"old", ABSENT)
    with socket.create_server((HOST, 0)) as listener:
        (thread := threading.Thread(target=relay)).start()
        options = s3.fs.storage_options | {
            "endpoint_url": f"http://{HOST}:{listener.getsockname()[1]}"
        }
        cut = S3Objects(type(s3.fs)(**options), path)
        with pytest.raises(Exception, match="onnect"):
            cut.write("chunk", b"new", version)
        thread.join()
    assert whole.read("chunk") == b"old"


def losing(*cycles):
    """Members are lost as each of these cycles begins, in turn."""
    left = list(cycles)

    def beginning(cycle):
        if left[:1] == [cycle]:
            raise MembersLost(f"Loss {left.pop(0)}.")

    return beginning


@pytest.mark.parametrize("stored", [False, True])
def test_a_run_outlasts_lost_members(stored, tmp_path):
    losses = (0, 2, 2, 5) if stored else (2, 5)
    with pytest.warns(xda.XdaWarning, match="Loss") as seen:
        found = run(tmp_path / "run.zarr" if stored else None, losing(*losses))
    assert len(seen) == len(losses)
    assert ("goes on from cycle 5" if stored else "starts again") in str(seen[-1].message)
    assert_same_run(found, run(None))


@pytest.mark.filterwarnings("ignore:Loss")
def test_but_not_three_losses_in_one_cycle(tmp_path):
    with pytest.raises(OSError, match=r"Loss 2.*resume=True"):
        run(tmp_path / "run.zarr", losing(2, 2, 2))
    assert_holds(tmp_path / "run.zarr", 2, run(None))


def test_nor_one_before_the_first_commit_to_an_archive_that_it_has_replaced(tmp_path):
    def model(state, start, stop):
        raise MembersLost("Loss.")

    run(tmp_path / "run.zarr")
    with pytest.raises(OSError, match="Loss"):
        ENSEMBLE.enkf.cycle(model, OBS, store=tmp_path / "run.zarr", mode="w")
