"""Local clusters for the benchmarks, and their comparison with threads."""

import contextlib
import logging
import os
import resource

import psutil
from distributed import Client, Nanny, Scheduler, SpecCluster
from reference import fastest, reference_case

GIB, BOUND = 2**30, 1.15


@contextlib.contextmanager
def two_workers(folder, apart=True):
    """A client of two processes with one thread and 2 GiB each, and otherwise dask's defaults.

    Workers that are `apart` have a temporary directory each, and send each other what they need.
    """
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    own = local | {"nthreads": 1, "memory_limit": "2GiB", "silence_logs": logging.ERROR}
    workers = {
        name: {"cls": Nanny, "options": own | {"local_directory": str(folder / (name * apart))}}
        for name in ("one", "other")
    }
    scheduler = {"cls": Scheduler, "options": local}
    with (
        SpecCluster(workers, scheduler, silence_logs=logging.ERROR) as cluster,
        Client(cluster) as client,
    ):
        client.wait_for_workers(2)
        yield client


def warm_up():
    """Import all that an analysis on dask needs, and load its kernels."""
    small, obs, radius = reference_case(32)
    small.chunk(member=32).enkf.analyze(obs, localization=radius).compute(scheduler="synchronous")


def peak_gib():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024) / GIB


def worker_ids(client):
    return set(client.run(os.getpid).values())


def processor_seconds(client=None):
    """Those of this process and of the workers, so far."""
    ids = [os.getpid(), *(worker_ids(client) if client else ())]
    return sum(sum(psutil.Process(one).cpu_times()[:2]) for one in ids)


def compare(title, threads, workers):
    """Print the best rounds of each, and tell whether the workers keep to the bound.

    Their `seconds` include starting and stopping them, which `work` leaves out.
    """
    one, other = (min(rounds, key=lambda found: found["seconds"]) for rounds in (threads, workers))
    ratio = other["seconds"] / one["seconds"]
    print(
        f"{title}: two threads {one['seconds']:.1f} s, two workers {other['seconds']:.1f} s, "
        f"{ratio:.2f}× (at most {BOUND})\n"
        f"  On workers that are already running: {other['work']:.1f} s, "
        f"{other['work'] / one['seconds']:.2f}×, and in processor time "
        f"{other['processor']:.1f} s against {one['processor']:.1f} s",
        flush=True,
    )
    return ratio <= BOUND


def timed(work, client=None):
    """The seconds that `work` takes, on the clock and on the processors."""
    before = processor_seconds(client)
    seconds = fastest(work, 1)[1]
    return {"work": seconds, "processor": processor_seconds(client) - before}
