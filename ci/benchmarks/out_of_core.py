"""Memory and time of an analysis from disk to zarr, in several layouts and on a cluster.

Each measurement is a process of its own. It needs about four times the ensemble's size on disk.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from clusters import GIB, compare, peak_gib, timed, two_workers, warm_up, worker_ids
from reference import describe_machine, fastest, smooth_fields

import xda

MEMBERS, LAYERS, WIDTH = 64, 32, 1024
#: One observation in 64 columns, and about 50 of them in reach of each.
DENSITY, RADIUS = 1 / 64, 32.0
LAYOUTS = {
    "member": {"member": 1},
    "member and layer": {"member": 1, "layer": 1},
    "member and tile": {"member": 1, "y": 256, "x": 256},
    "netCDF files": None,
}


def make_prior(height):
    def member(block_id):
        rng = np.random.default_rng(block_id[0])
        profile = rng.normal(1, 0.2, (1, LAYERS, 1, 1)).astype("f4")
        return profile * smooth_fields(rng, (height, WIDTH))

    chunks = ((1,) * MEMBERS, (LAYERS,), (height,), (WIDTH,))
    values = da.map_blocks(member, chunks=chunks, meta=np.empty((0,) * 4, "f4"))
    coords = {"y": np.arange(height, dtype=float), "x": np.arange(WIDTH, dtype=float)}
    return xr.Dataset({"temp": (("member", "layer", "y", "x"), values)}, coords)


def analyse(prior):
    height, rng = prior.sizes["y"], np.random.default_rng(0)
    x, y = rng.uniform(0, [[WIDTH - 1], [height - 1]], (2, int(DENSITY * height * WIDTH)))
    obs = xda.observations("temp", rng.normal(size=len(x)), error_std=0.5, x=x, y=y, layer=0)
    return prior.enkf.analyze(obs, localization=RADIUS)


def open_prior(folder):
    store = folder / "prior" / "prior.zarr"
    return xr.open_zarr(store) if store.exists() else xda.open_ensemble(folder / "prior" / "*.nc")


def write(folder, height, layout):
    shutil.rmtree(folder / "prior", ignore_errors=True)
    (folder / "prior").mkdir()
    prior = make_prior(int(height))
    if LAYOUTS[layout] is not None:
        chunks = [min(LAYOUTS[layout].get(d, n), n) for d, n in prior["temp"].sizes.items()]
        prior.to_zarr(folder / "prior" / "prior.zarr", encoding={"temp": {"chunks": chunks}})
    for number in range(MEMBERS if LAYOUTS[layout] is None else 0):
        prior.isel(member=number).to_netcdf(folder / "prior" / f"mem{number}.nc")


def copy(folder):
    open_prior(folder).to_zarr(folder / "posterior.zarr")


def analysis(folder):
    return timed(lambda: analyse(open_prior(folder)).to_zarr(folder / "posterior.zarr"))


def two_threads(folder):
    with dask.config.set(num_workers=2):
        return analysis(folder)


def arithmetic(folder):
    """The analysis in memory, of a strip at a time, leaving out the time to load it."""
    prior, seconds = open_prior(folder), 0.0
    for first in range(0, prior.sizes["y"], 256):
        strip = prior.isel(y=slice(first, first + 256)).compute()
        strip["y"] = strip["y"] - first
        seconds += fastest(lambda strip=strip: analyse(strip), 1)[1]
    return {"seconds": seconds}


def cluster(folder, kill):
    with two_workers(folder) as client:
        client.run(warm_up)
        before, done = worker_ids(client), threading.Event()

        def kill_halfway(chunks):
            while not done.wait(0.2):
                paths = (folder / "posterior.zarr" / "temp" / "c").rglob("*")
                if sum(path.is_file() for path in paths) >= chunks / 2:
                    return os.kill(min(before), signal.SIGKILL)
            return None

        def work():
            posterior = analyse(open_prior(folder))
            if kill == "kill":
                chunks = posterior["temp"].data.npartitions
                threading.Thread(target=kill_halfway, args=(chunks,), daemon=True).start()
            posterior.to_zarr(folder / "posterior.zarr")
            done.set()

        found = timed(work, client)
        return found | {"restarted": len(before - worker_ids(client))}


def checksum(folder):
    import zlib

    blocks = xr.open_zarr(folder / "posterior.zarr")["temp"].data.blocks.ravel()
    return {"checksum": sum(zlib.crc32(np.ascontiguousarray(b.compute())) for b in blocks)}


def measure(step, folder, *arguments):
    """Run a step in a new process. Returns its seconds, its peak in GiB, and what it found."""
    if step is not checksum:
        shutil.rmtree(folder / "posterior.zarr", ignore_errors=True)
    os.sync()
    command = [sys.executable, __file__, "--step", step.__name__, folder, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def run_step(name, folder, *arguments):
    warnings.filterwarnings("ignore", "Consolidated metadata|Sending large graph")
    warm_up()
    with dask.config.set({"temporary-directory": folder}):
        found, seconds = fastest(lambda: globals()[name](Path(folder), *arguments), 1)
    print(json.dumps({"seconds": seconds, "peak": peak_gib()} | (found or {})))


def graph_building():
    values = da.zeros((256, 20, 1000, 1000), chunks=(1, -1, -1, -1), dtype="f4")
    axis = np.arange(1000.0)
    prior = xr.DataArray(values, {"y": axis, "x": axis}, ("member", "layer", "y", "x"), "temp")
    x, y = np.random.default_rng(0).uniform(0, 999, (2, 10**6))
    obs = xda.observations("temp", 0.0, error_std=1.0, x=x, y=y, layer=0)
    posterior, seconds = fastest(lambda: prior.enkf.analyze(obs, localization=10))
    tasks = len(posterior.data.dask)
    print(f"Graph for 256 members and a million observations: {seconds:.2f} s, {tasks:,} tasks\n")
    return seconds < 2


def height_of(gib):
    return round(gib * GIB / (4 * MEMBERS * LAYERS * WIDTH))


def against_threads(size, folder, rounds):
    """Two workers with no folder in common, in turns with two threads. Then one is killed."""
    measure(write, folder, height_of(size), "member")
    threads, workers, sums = [], [], []
    for _ in range(rounds):
        workers.append(measure(cluster, folder, "spare"))
        if not sums:
            sums.append(measure(checksum, folder)["checksum"])
        threads.append(measure(two_threads, folder))
    sums.append(measure(checksum, folder)["checksum"])
    passed = compare(f"{size:g} GiB", threads, workers)
    killed = measure(cluster, folder, "kill")
    same = sums == [measure(checksum, folder)["checksum"]] * 2
    restarted = sum(found["restarted"] for found in workers)
    print(
        f"  The threads held {max(found['peak'] for found in threads):.2f} GiB, and {restarted} "
        f"workers of 2 GiB restarted\n"
        f"  With {killed['restarted']} killed halfway: {killed['seconds']:.1f} s\n"
        f"  {'All give the same result, bit for bit' if same else 'THE RESULTS DIFFER'}"
    )
    return passed and same and not restarted and killed["restarted"] == 1


def layouts(size, folder):
    passed = graph_building()
    titles = ("GiB", "peak GiB", "seconds", "arithmetic", "one copy", "copies' worth")
    print(f"{'one chunk for each':<20}" + "".join(f"{title:>15}" for title in titles))
    for layout in LAYOUTS:
        for gib in (size / 10, size):
            measure(write, folder, height_of(gib), layout)
            sums, plain = (measure(step, folder)["seconds"] for step in (arithmetic, copy))
            found = measure(analysis, folder)
            copies = (found["seconds"] - sums) / plain
            row = (gib, found["peak"], found["seconds"], sums, plain, copies)
            print(f"{layout:<20}" + "".join(f"{value:15.2f}" for value in row), flush=True)
        passed &= found["peak"] < 1.5 and copies <= 3
    print()
    return passed


def main(options, folder):
    print(describe_machine(), f"{os.cpu_count()} cores", sep=", ")
    passed = options.only == "cluster" or layouts(options.gib, folder)
    if options.only == "layouts":
        return passed
    return against_threads(options.gib, folder, options.rounds) and passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=8, help="the ensemble's size")
    parser.add_argument("--only", choices=["layouts", "cluster"])
    parser.add_argument("--rounds", type=int, default=2, help="of threads against workers")
    parser.add_argument("--step", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        run_step(*options.step)
    else:
        with tempfile.TemporaryDirectory(prefix="xda-benchmark-") as scratch:
            sys.exit(not main(options, Path(scratch)))
