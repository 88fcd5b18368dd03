"""Runs are kept apart on a file system that has no locks."""

import errno
import socket
import subprocess
import sys

import numpy as np
import pytest

import xda
from tests.cli import toy_run
from xda.files.locks import InUse, RunLock

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def lockless(request, monkeypatch, tmp_path):
    def flock(*_):
        raise OSError(request.param, "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)
    return tmp_path


def cycle(store, **options):
    model = xda.models.Lorenz96(size=8)
    truth = model.run(model.initial_state(rng=0), np.arange(3) * 0.05)
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=1)
    ensemble = truth.isel(time=0).da.perturb(members=4, std=1.0, rng=2)
    return ensemble.enkf.cycle(model, obs, store=store, **options)


def test_a_run_is_stored_and_a_second_writer_refused(lockless):
    store = lockless / "run.zarr"
    # As a run on a machine with locks leaves it.
    (lockless / ".run.zarr.lock").touch()
    assert cycle(store)["analysis"].sizes["time"] == 2
    held = RunLock(store)
    with pytest.raises(ValueError, match=r"Another run is writing.*has no locks"):
        cycle(store, resume=True)
    held.release()
    cycle(store, resume=True)
    assert {path.name for path in lockless.iterdir()} == {"run.zarr", ".run.zarr.lock"}


def test_a_dead_run_of_this_machine_is_cleared_away(lockless):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        ended.wait()
    (lockless / f".run.lock.{socket.gethostname()}-{ended.pid}-{'0' * 32}").touch()
    RunLock(lockless / "run").release()
    assert list(lockless.iterdir()) == []


def test_a_claim_from_another_machine_is_named_and_stays(lockless, monkeypatch):
    (claim := lockless / f".run.lock.node-17-4000000-{'0' * 32}").touch()
    with pytest.raises(InUse, match=f"process 4000000 on node-17.*remove .*{claim.name}"):
        RunLock(lockless / "run")
    assert list(lockless.iterdir()) == [claim]
    RunLock(lockless / "another").release()
    monkeypatch.undo()
    with pytest.raises(InUse, match="node-17"):
        RunLock(lockless / "run")


@pytest.mark.slow
@pytest.mark.parametrize("lockless", [errno.ENOSYS], indirect=True)
def test_an_outside_model_is_cycled_and_its_work_folder_guarded(lockless):
    case = toy_run.lay_out(lockless)
    held = RunLock(case / "run.work")
    assert "Another run is using" in toy_run.cycle(case, fails=True)
    held.release()
    assert "See that no earlier job runs there" in toy_run.cycle(case)
    assert list(case.glob(".*.lock*")) == []
