"""Three cycles of the large layered ocean into an archive, on threads and on two workers.

Each run is a process of its own. With 256 members it needs about 30 GiB of disk.
"""

import argparse
import contextlib
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import dask
import psutil
import xarray as xr
from clusters import GIB, compare, timed, two_workers, warm_up
from reference import describe_machine, fastest

import xda

MODEL, CYCLES, INTERVAL = xda.models.LayeredOcean.large(), 3, 0.125


def prepare(folder, members):
    """The ensemble, with a chunk for each member, and the truth, which is one more like them."""
    state = MODEL.initial_state().drop_vars("temp").astype("float32").chunk()
    everyone = MODEL.ensemble(state, members + 1, rng=0)
    everyone = everyone.da.perturb(std={"sst": 0.5}, length_scale=500, rng=1)
    everyone.isel(member=slice(members)).to_zarr(folder / "prior.zarr", consolidated=False)
    times = [float(state["time"]) + INTERVAL * cycle for cycle in range(CYCLES + 1)]
    MODEL.run(everyone.isel(member=-1), times).drop_vars("member").to_netcdf(folder / "truth.nc")


def cycle(folder, store):
    sst = xr.load_dataset(folder / "truth.nc")["sst"][1:, 4::8, 4::8]
    xr.open_zarr(folder / "prior.zarr", consolidated=False).enkf.cycle(
        MODEL,
        sst.da.observe(error_std=0.3, rng=2),
        localization=300,
        bounds=MODEL.bounds,
        keep="moments",
        store=folder / store,
        resume=True,
    )


def load_kernels():
    warm_up()
    state = MODEL.initial_state().drop_vars("temp").astype("float32").assign_coords(member=0)
    MODEL(state, float(state["time"]), float(state["time"]) + MODEL.dt)


def on_threads(folder, _):
    load_kernels()
    with dask.config.set(num_workers=2):
        found = timed(lambda: cycle(folder, "threads.zarr"))
    (folder / "found.json").write_text(json.dumps(found | {"seconds": found["work"]}))


def on_a_cluster(folder, _):
    def work():
        with two_workers(folder) as client:
            client.run(load_kernels)
            return timed(lambda: cycle(folder, "cluster.zarr"), client)

    load_kernels()
    found, seconds = fastest(work, 1)
    (folder / "found.json").write_text(json.dumps(found | {"seconds": seconds}))


def score(folder, _):
    truth = xr.load_dataset(folder / "truth.nc")
    one, other = (xda.open_run(folder / name) for name in ("threads.zarr", "cluster.zarr"))
    print(one.da.summary(truth).to_string(float_format="{:.3g}".format))
    for group in ("analysis", "checkpoint"):
        if not one[group].to_dataset().equals(other[group].to_dataset()):
            sys.exit(f"The two runs differ in their {group}.")
    print("The two runs are the same, bit for bit.")


def cycles_in(store):
    with contextlib.suppress(OSError, KeyError):
        return json.loads((store / "zarr.json").read_text())["attributes"]["xda_progress"]["cycles"]
    return 0


def measure(title, step, folder, members, kill_after=None):
    """Run a step, and print its time and the most memory that its processes held together."""
    command = [sys.executable, __file__, "--members", str(members), "--step", step.__name__, folder]
    process, start, peak, doom = psutil.Popen(command), time.perf_counter(), 0, float("inf")
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(one.memory_info().rss for one in family))
            if kill_after and cycles_in(folder / "cluster.zarr") >= kill_after:
                doom = min(doom, time.perf_counter() + members / 10)
            for one in family if time.perf_counter() > doom else ():
                one.kill()
        time.sleep(0.05)
    print(f"{title:<48}{time.perf_counter() - start:8.0f} s{peak / GIB:8.2f} GiB", flush=True)
    if process.returncode and not kill_after:
        sys.exit(f"{title} failed.")
    return peak / GIB


def model_speed():
    """Nanoseconds for each layer cell and step, on one core."""
    for name, steps in (("small", 2880), ("large", 64)):
        model = getattr(xda.models.LayeredOcean, name)()
        state = model.initial_state().assign_coords(member=0)
        start, cells = float(state["time"]), state["thickness"].size
        seconds = fastest(lambda m=model, s=state, t=start, n=steps: m(s, t, t + n * m.dt))[1]
        print(
            f"The {name} model takes {1e9 * seconds / steps / cells:.1f} ns a layer cell and step"
        )


def main(folder, members, only):
    print(describe_machine())
    model_speed()
    measure(f"Making {members} members", prepare, folder, members)
    size = xr.open_zarr(folder / "prior.zarr", consolidated=False).nbytes / GIB
    peak = measure(f"{CYCLES} cycles of {size:.1f} GiB, on threads", on_threads, folder, members)
    threads, passed = json.loads((folder / "found.json").read_text()), peak < 2
    if only != "resume":
        measure("On two workers with no folder in common", on_a_cluster, folder, members)
        workers = json.loads((folder / "found.json").read_text())
        measure("Scoring one archive, and comparing the two", score, folder, members)
        passed &= compare(f"{members} members", [threads], [workers])
        shutil.rmtree(folder / "cluster.zarr")
    if only != "cluster":
        measure("On two workers, killed in the second cycle", on_a_cluster, folder, members, 1)
        measure("Resumed on two workers", on_a_cluster, folder, members)
        measure("Scoring one archive, and comparing the two", score, folder, members)
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=256)
    parser.add_argument("--only", choices=["cluster", "resume"], help="besides the threads")
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        with dask.config.set({"temporary-directory": options.step[1]}):
            globals()[options.step[0]](Path(options.step[1]), options.members)
    else:
        with tempfile.TemporaryDirectory(prefix="xda-benchmark-") as scratch:
            sys.exit(not main(Path(scratch), options.members, options.only))
