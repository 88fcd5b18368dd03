"""Memory and time of an analysis from disk to zarr, in several layouts and on a cluster.

Each measurement is a process of its own. It needs about four times the ensemble's size on disk.
"""

import argparse
import json
import logging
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
import psutil
import xarray as xr
from reference import describe_machine, fastest, reference_case, smooth_fields

import xda

MEMBERS, LAYERS, WIDTH, GIB = 64, 32, 1024, 2**30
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
    analyse(open_prior(folder)).to_zarr(folder / "posterior.zarr")


def arithmetic(folder):
    """The analysis in memory, of a strip at a time, leaving out the time to load it."""
    prior, seconds = open_prior(folder), 0.0
    for first in range(0, prior.sizes["y"], 256):
        strip = prior.isel(y=slice(first, first + 256)).compute()
        strip["y"] = strip["y"] - first
        seconds += fastest(lambda strip=strip: analyse(strip), 1)[1]
    return {"seconds": seconds}


def cluster(folder, kill):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GiB", **local) as workers,
        Client(workers) as client,
    ):
        before = set(client.run(os.getpid).values())
        done, total = threading.Event(), folder / "posterior.zarr" / "temp" / "c"
        posterior = analyse(open_prior(folder))

        def kill_halfway():
            while not done.wait(0.2):
                written = sum(path.is_file() for path in total.rglob("*"))
                if written >= posterior["temp"].data.npartitions / 2:
                    return os.kill(min(before), signal.SIGKILL)
            return None

        if kill == "kill":
            threading.Thread(target=kill_halfway).start()
        posterior.to_zarr(folder / "posterior.zarr")
        done.set()
        return {"restarted": len(before - set(client.run(os.getpid).values()))}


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
    import resource

    warnings.filterwarnings("ignore", "Consolidated metadata")
    small, obs, radius = reference_case(32)
    small.enkf.analyze(obs, localization=radius)  # loads the kernels
    with dask.config.set({"temporary-directory": folder}):
        found, seconds = fastest(lambda: globals()[name](Path(folder), *arguments), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024) / GIB
    print(json.dumps({"seconds": seconds, "peak": peak} | (found or {})))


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


def main(size, folder):
    print(describe_machine(), f"{os.cpu_count()} cores", sep=", ")
    passed = graph_building()
    titles = ("GiB", "peak GiB", "seconds", "arithmetic", "one copy", "copies' worth")
    print(f"{'one chunk for each':<20}" + "".join(f"{title:>15}" for title in titles))
    for layout in LAYOUTS:
        for gib in (size / 10, size):
            height = round(gib * GIB / (4 * MEMBERS * LAYERS * WIDTH))
            measure(write, folder, height, layout)
            sums, plain = (measure(step, folder)["seconds"] for step in (arithmetic, copy))
            found = measure(analysis, folder)
            copies = (found["seconds"] - sums) / plain
            row = (gib, found["peak"], found["seconds"], sums, plain, copies)
            print(f"{layout:<20}" + "".join(f"{value:15.2f}" for value in row), flush=True)
        passed &= found["peak"] < 1.5 and copies <= 3
        if layout == "member":
            expected, notes = measure(checksum, folder)["checksum"], []
            for kill in ("spare", "kill"):
                found = measure(cluster, folder, kill)
                same = measure(checksum, folder)["checksum"] == expected
                passed &= same and found["restarted"] == (kill == "kill")
                notes.append(
                    f"{'One killed halfway' if kill == 'kill' else 'Two workers of 2 GiB'}: "
                    f"{found['seconds']:.0f} s, {found['restarted']} restarted, "
                    f"{'the same result' if same else 'ANOTHER RESULT'}"
                )
    print("", *notes, sep="\n")
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=8, help="the ensemble's size")
    parser.add_argument("--step", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        run_step(*options.step)
    else:
        with tempfile.TemporaryDirectory(prefix="xda-benchmark-") as scratch:
            sys.exit(not main(options.gib, Path(scratch)))
