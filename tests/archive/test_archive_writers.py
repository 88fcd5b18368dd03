"""Two writers on a store that has no lock."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run, linear
from tests.s3_server import BUCKET
from xda.archive.media.objects import ABSENT, MemoryObjects
from xda.archive.media.s3 import S3Objects

OBS = LINEAR_OBS


def run(store, rows=5, model=linear, **keywords):
    return PRIOR.enkf.cycle(model, OBS.isel(obs=range(rows)), store=store, **keywords)


def contents(url):
    fs, path = fsspec.url_to_fs(url)
    fs.invalidate_cache()
    return fs.cat(fs.find(path))


def intercept(monkeypatch, before):
    """Call `before(objects, method, key)` ahead of every change, once its condition is chosen."""
    for kind in (MemoryObjects, S3Objects):
        for method in ("write", "remove"):

            def change(self, key, *arguments, method=method, real=getattr(kind, method)):  # noqa: B008
                before(self, method, key)
                return real(self, key, *arguments)

            monkeypatch.setattr(kind, method, change)


def test_the_server_enforces_the_conditions_even_in_a_race(s3):
    objects = S3Objects(s3.fs, f"{BUCKET}/race")
    versions = [ABSENT]
    with ThreadPoolExecutor(2) as pool:
        for pair in ([b"a", b"b"], [b"c", b"d"]):
            tries = pool.map(lambda data: objects.write("key", data, versions[-1]), pair)
            (winner,) = filter(None, tries)
            versions.append(winner)
    objects.remove("key", versions[1])
    assert objects.version("key") == versions[2]
    objects.remove("key", versions[2])
    assert objects.write("key", b"e", versions[2]) is None


#: The first writer's mode, and the request that it stalls at: the kind, the key, and which of them.
STALLS = {
    "a shared chunk": ("resume", "write", "analysis/temp/c/", 1),
    "a chunk that it wrote before": ("resume", "write", "analysis/temp/c/", 2),
    "its checkpoint": ("resume", "write", "checkpoint/2-", 1),
    "an array's metadata": ("resume", "write", "analysis/temp/zarr.json", 2),
    "a commit": ("resume", "write", "zarr.json", 3),
    "removing a checkpoint": ("resume", "remove", "checkpoint/1-", 1),
    "a new chunk": ("w", "write", "forecast/temp/c/", 1),
    "clearing the store": ("w", "remove", "analysis/", 1),
}


@pytest.mark.parametrize(
    ("url", "stall"),
    [("memory", stall) for stall in STALLS]
    + [("s3", stall) for stall in ("a shared chunk", "a commit", "clearing the store")],
    indirect=["url"],
)
def test_a_stalled_writer_that_wakes_changes_nothing_of_its_successors(url, stall, monkeypatch):
    mode, kind, start, number = STALLS[stall]
    # When it clears the store, the successor then writes the same values as were there.
    rows = 3 if mode == "w" else 6
    run(url, 3 if mode == "w" else 2)
    lock, seen, left, first = threading.Lock(), [], {}, []

    def before(objects, method, key):
        first.append(objects)
        if objects is first[0]:
            with lock:
                if method == kind and key.startswith(start) and len(seen) < number:
                    seen.append(key)
                    if len(seen) == number:
                        run(url, rows, resume=True)
                        left.update(contents(url))

    intercept(monkeypatch, before)
    with pytest.raises(ValueError, match="has taken it over"):
        run(url, **({"mode": "w"} if mode == "w" else {"resume": True}))
    assert left.items() <= contents(url).items()
    assert_same_run(xda.open_run(url), run(None, rows))


@pytest.mark.parametrize("url", ["memory"], indirect=True)
def test_a_run_that_is_refused_does_not_stop_the_live_one(url):
    def model(state, start, stop):
        if stop == 2:
            with pytest.raises(ValueError, match="inflation was"):
                run(url, resume=True, inflation=2.0)
            with pytest.raises(ValueError, match="observations up to"):
                PRIOR.enkf.cycle(linear, OBS.assign(value=-OBS["value"]), store=url, resume=True)
        return linear(state, start, stop)

    assert_same_run(run(url, model=model), run(None))


@pytest.mark.parametrize("url", ["memory"], indirect=True)
@pytest.mark.parametrize("earlier", [0, 2])
def test_a_run_that_finds_the_archive_changed_as_it_starts_gives_way(url, earlier, monkeypatch):
    if earlier:
        run(url, earlier)
    first = []

    def before(objects, method, key):
        if not first:
            first.append(objects)
            run(url, resume=True)

    intercept(monkeypatch, before)
    with pytest.raises(ValueError, match=r"Another run is writing.*Wait for it"):
        run(url, 3, resume=True)
    assert_same_run(xda.open_run(url), run(None))


@pytest.mark.parametrize("url", ["memory"], indirect=True)
def test_a_write_that_is_repeated_because_its_answer_was_lost_is_no_takeover(url, monkeypatch):
    write, chance = MemoryObjects.write, random.Random(0)

    def twice(self, key, data, expected):
        if (key == "zarr.json" and data != self.read(key)) or (
            "/" in key and data != self.read(key) and chance.random() < 0.5
        ):
            write(self, key, data, expected)
        return write(self, key, data, expected)

    monkeypatch.setattr(MemoryObjects, "write", twice)
    assert_same_run(run(url), run(None))
