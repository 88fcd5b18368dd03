"""How an analysis's graph and its scheduling grow, up to a global quarter-degree ocean.

The graph is the real one, from members in slabs of levels. To schedule it on two workers, each
task keeps its key and its inputs, and does nothing. Those that spill write an empty file.
"""

import argparse
import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from clusters import GIB, two_workers
from dask.core import flatten
from dask.task_spec import Task, TaskRef
from reference import describe_machine

import xda
from xda.spill.writer import SpillWriter

ROWS, COLUMNS, LEVELS, OBSERVATIONS = 1021, 1440, 75, 10**6
#: Members, and the share of the globe's rows and observations.
SIZES = [(64, 1 / 8), (64, 1 / 2), (64, 1), (128, 1), (256, 1)]
#: Tiles are found by halving, so their number for each GiB varies by up to this much.
ALLOWANCE = 2


def analysis(members, share):
    rows, count, rng = round(ROWS * share), round(OBSERVATIONS * share), np.random.default_rng(0)
    lat, lon = np.linspace(-77, 89, ROWS)[:rows], np.arange(COLUMNS) / 4
    shape, slab = (members, LEVELS, rows, COLUMNS), min(2**24 // (rows * COLUMNS), LEVELS)
    dims, chunks = ("member", "depth", "lat", "lon"), (1, slab, -1, -1)
    prior = xr.Dataset(
        {
            name: (dims, da.full(shape, number, chunks=chunks, dtype="f4"))
            for number, name in enumerate(("temp", "salt", "u", "v"))
        },
        {"depth": np.linspace(1, 5900, LEVELS), "lat": lat, "lon": lon},
    )
    # Four in five are at the surface, and the others at any depth.
    depth = np.where(np.arange(count) % 5, 1.0, rng.uniform(1, 5900, count))
    where = {"lon": rng.uniform(0, 360, count), "lat": rng.uniform(lat[0], lat[-1], count)}
    obs = xda.observations("temp", 0.0, error_std=1.0, depth=depth, **where)
    return prior.enkf.analyze(obs, localization=150)


def nothing(*_):
    pass


def spill(spill_writer, *_):
    return spill_writer.put([])


def without_work(graph):
    spill_writer, tasks = SpillWriter(), {}
    for key, task in graph.items():
        spills = str(key).startswith(("('xda-spill", "('xda-pick", "('xda-region"))
        work = (spill, spill_writer) if spills else (nothing,)
        tasks[key] = Task(key, *work, *map(TaskRef, task.dependencies))
    return tasks


def measure(client, members, share):
    """The ensemble's GiB, and what it costs. The scheduler runs in this process."""
    start = time.process_time()
    posterior = analysis(members, share)
    keys = list(flatten([one.data.__dask_keys__() for one in posterior.values()]))
    graph = dict(da.optimize(posterior.__dask_graph__(), keys))
    built, sent = time.process_time() - start, len(pickle.dumps(graph))
    graph, start = without_work(graph), time.process_time()
    client.get(graph, keys)
    scheduled, edges = time.process_time() - start, sum(len(t.dependencies) for t in graph.values())
    return posterior.nbytes / GIB, np.array([len(graph), edges, sent / 2**20, built, scheduled])


def main(most, folder):
    print(describe_machine())
    titles = ("members", "GiB", "tasks", "edges", "graph, MiB", "building, s", "scheduler, s")
    print("".join(f"{title:>14}" for title in titles))
    rates = []
    with two_workers(folder) as client, dask.config.set({"temporary-directory": folder}):
        measure(client, 8, 1 / 8)
        for members, share in (size for size in SIZES if size[0] <= most):
            gib, costs = measure(client, members, share)
            rates.append(costs / gib)
            print(
                f"{members:14}{gib:14.0f}{costs[0]:14,.0f}{costs[1]:14,.0f}",
                *(f"{value:13.1f}" for value in costs[2:]),
                flush=True,
            )
    growth = rates[-1] / rates[0]
    print(f"{'Last over first, for a GiB':>28}" + "".join(f"{value:14.2f}" for value in growth))
    return (growth <= ALLOWANCE).all()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=256, help="the most")
    warnings.filterwarnings("ignore", "Sending large graph")
    with tempfile.TemporaryDirectory(prefix="xda-benchmark-") as scratch:
        sys.exit(not main(parser.parse_args().members, Path(scratch)))
