"""When a commit is made, and that a power cut cannot undo one."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run, linear
from xda.archive.media import folder
from xda.archive.writer import Archive
from xda.cycling.output import recorder, sinks
from xda.cycling.output.journal import StoredJournal


@pytest.mark.parametrize("lazy", [False, True])
def test_all_that_a_commit_shows_is_on_the_disk_before_it(tmp_path, monkeypatch, lazy):
    store, sync, replace, sweep = (
        tmp_path / "a/b.zarr",
        folder._sync,
        Path.replace,
        folder.Folder.sweep,
    )
    # What a power cut would leave: the size of each file, and the entries of each folder.
    sizes, entries, commits = {}, {}, []

    def syncing(descriptor):
        status = os.fstat(descriptor)
        if os.path.isdir(descriptor):  # noqa: PTH112
            held = {(entry.name, entry.inode()) for entry in os.scandir(descriptor)}
            entries.setdefault(status.st_ino, set()).update(held)
        sizes[status.st_ino] = status.st_size
        sync(descriptor)

    def assert_lasts(paths):
        for path in paths:
            assert (path.name, path.stat().st_ino) in entries[path.parent.stat().st_ino], path

    def replacing(source, target):
        if store in source.parents:
            assert sizes.pop(source.stat().st_ino) == source.stat().st_size
        if target == store / "zarr.json":
            assert_lasts([store.parent, store, *(p for p in store.rglob("*") if p != source)])
            commits.append(target)
        return replace(source, target)

    def sweeping(*arguments):
        assert_lasts([store / "zarr.json"])
        sweep(*arguments)

    monkeypatch.setattr(folder, "_sync", syncing)
    monkeypatch.setattr(Path, "replace", replacing)
    monkeypatch.setattr(folder.Folder, "sweep", sweeping)
    prior = PRIOR.chunk(member=4) if lazy else PRIOR
    prior.enkf.cycle(linear, LINEAR_OBS.isel(obs=range(3)), store=store)
    assert len(commits) > 2


@pytest.mark.parametrize(
    ("seconds", "committed"),
    [
        ([1.1] * 8, [1, 2, 3, 4, 5, 6, 7, 8]),
        ([0.02] * 8, [1, 8]),
        ([0.6] * 8, [1, 4, 7, 8]),
        ([0.001] * 4 + [5] + [0.001] * 3, [1, 5, 8]),
    ],
)
def test_cycles_share_a_commit_while_two_seconds_of_work_are_at_risk(
    monkeypatch, seconds, committed
):
    clock, commits, commit = [0.0], set(), Archive.commit

    def model(state, start, stop):
        clock[0] += seconds[round(start)]
        return state

    def committing(self, attrs):
        clock[0] += 0.01
        commits.add(attrs["xda_progress"]["cycles"])
        commit(self, attrs)

    monkeypatch.setattr(sinks, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(Archive, "commit", committing)
    obs = xda.observations("temp", 10.0, error_std=3.0, x=1, time=np.arange(1.0, 9))
    PRIOR.enkf.cycle(model, obs, store="memory://spaced.zarr", mode="w")
    assert sorted(commits) == committed


def test_saving_again_finishes_a_commit_that_was_interrupted(tmp_path, monkeypatch):
    monkeypatch.setattr(sinks, "_AT_RISK", 0)
    commit, complete, store = Archive.commit, StoredJournal.complete, tmp_path / "run.zarr"

    def interrupted(self, attrs):
        monkeypatch.setattr(Archive, "commit", commit)
        raise KeyboardInterrupt

    def completing(self, restart, cycle):
        monkeypatch.setattr(Archive, "commit", interrupted)
        with pytest.raises(KeyboardInterrupt):
            complete(self, restart, cycle)
        self.save()
        assert xda.open_run(store)["analysis"].sizes["time"] == cycle.number + 1

    monkeypatch.setattr(StoredJournal, "complete", completing)
    obs = LINEAR_OBS.isel(obs=range(3))
    assert_same_run(PRIOR.enkf.cycle(linear, obs, store=store), PRIOR.enkf.cycle(linear, obs))


@pytest.mark.parametrize("place", ["recorder", "handover"])
def test_an_interrupt_that_takes_rows_on_their_way_leaves_the_last_commit(
    tmp_path, monkeypatch, place
):
    obs, store, cycles = LINEAR_OBS.isel(obs=range(6)), tmp_path / "run.zarr", []
    owner, name = (
        (recorder.Screened, "join") if place == "recorder" else (sinks.ThreadPoolExecutor, "submit")
    )
    original = getattr(owner, name)

    def model(state, start, stop):
        cycles.append(stop)
        return linear(state, start, stop)

    def interrupted(*arguments, **keywords):
        if len(cycles) < 4:
            return original(*arguments, **keywords)
        monkeypatch.setattr(owner, name, original)
        raise KeyboardInterrupt

    monkeypatch.setattr(sinks, "_AT_RISK", np.inf)
    monkeypatch.setattr(sinks, "_WAITING_BYTES", 5 * PRIOR.nbytes)
    monkeypatch.setattr(recorder, "_PAUSE", np.inf)
    monkeypatch.setattr(recorder, "_TOGETHER", 3)
    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        PRIOR.enkf.cycle(model, obs, store=store)
    assert xda.open_run(store)["analysis"].sizes["time"] == 1
    resumed = PRIOR.enkf.cycle(model, obs, store=store, resume=True)
    assert_same_run(resumed, PRIOR.enkf.cycle(model, obs))
