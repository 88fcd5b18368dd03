"""An analysis from files to files, beside the work that it cannot avoid. Disk: 35 GiB."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import basin
import numpy as np
import xarray as xr
from analysis_parts.methods import in_turns
from analysis_parts.table import Table, agreement, at_least, at_most
from reference import describe_machine, fastest
from threadpoolctl import threadpool_limits

import xda

COMMAND = Path(sys.executable).with_name("xda")
FROM_PYTHON = f"""
import xda
prior, obs = xda.open_ensemble("prior/*.nc"), xda.read_observations("obs.nc")
xda.write_members(prior.enkf.analyze(obs, localization={basin.RADIUS}), "prior/*.nc", "out")
"""
#: A process that loads nothing measures the peak of the one that it starts.
PEAK = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
LAYOUTS = {
    "With an unlimited time": basin.with_unlimited_time,
    "In netCDF-3": basin.in_netcdf3,
    "In four tiles": basin.in_tiles,
    "With land": basin.with_land,
}


def as_users_have_it(cores):
    """With bytecode cached, and nothing but the cores to limit the threads."""
    hidden = ("PYTHONDONTWRITEBYTECODE", "OMP_NUM_THREADS")
    variables = {name: value for name, value in os.environ.items() if name not in hidden}
    pin = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    return {"env": variables, "preexec_fn": pin}


def execute(*command, cores=1, folder=None):
    """Run a command, and return its peak memory in GiB."""
    options = as_users_have_it(cores) | {"cwd": folder, "stdout": subprocess.PIPE}
    done = subprocess.run([sys.executable, "-S", "-c", PEAK, *command], check=True, **options)
    return int(done.stdout) / 2**20


def analyze(folder, cores=1, inputs="prior/*", output="out"):
    words = f"analyze {inputs} --obs obs.nc --localization {basin.RADIUS} -o {output}".split()
    return execute(COMMAND, *words, cores=cores, folder=folder)


def settle(folder, cached=True):
    """Leave no output, nothing on its way to the disk, and the inputs in the page cache."""
    for output in folder.glob("out*"):
        shutil.rmtree(output)
    os.sync()
    for path in (path for path in folder.glob("prior*/**/*") if cached and path.is_file()):
        path.read_bytes()


def side_by_side(calls, rounds):
    """The shortest time of each (folder, call), and what it last gave. They take turns."""
    seconds, results = dict.fromkeys(calls, np.inf), {}
    for name in rounds * list(calls):
        settle(folder := calls[name][0])
        result, own = fastest(calls[name][1], 1)
        seconds[name], results[name] = min(seconds[name], own), result
        settle(folder, cached=False)
    return seconds, results


def parts_of(folder, copy):
    """The analysis in memory, a `copy` of the files, and the imports."""
    with xda.open_ensemble(folder / "prior/*.nc") as opened:
        prior, obs = opened.compute(), xda.read_observations(folder / "obs.nc")

    def in_memory():
        return prior.enkf.analyze(obs, localization=basin.RADIUS)["temp"][::9, ::7].values.copy()

    imports = partial(execute, sys.executable, "-c", "import xarray, netCDF4")
    calls = {"The analysis in memory": in_memory, "A copy": copy, "The imports": imports}
    return {name: (folder, call) for name, call in calls.items()}


def against_parts(table, parts, rivals, limit, rounds):
    """Print the parts, and each rival against their sum. Returns all times and results."""
    seconds, results = side_by_side(parts | rivals, rounds)
    for name in parts:
        table.row(name, seconds[name])
    for name in rivals:
        ratio = seconds[name] / sum(seconds[part] for part in parts)
        peak = at_most(results[name], 1, "peak {:.2f} GiB")
        table.row(name, seconds[name], "", at_most(ratio, limit, "{:.2f}× the parts"), peak)
    return seconds, results


def plain(table, folder, rounds):
    """Uncompressed netCDF-4 members"""
    parts = parts_of(folder, partial(shutil.copytree, folder / "prior", folder / "out"))
    rivals = {
        "xda analyze": partial(analyze, folder),
        "From Python": partial(execute, sys.executable, "-c", FROM_PYTHON, folder=folder),
        "xda analyze, two cores": partial(analyze, folder, 2),
        "From Python, two cores": partial(
            execute, sys.executable, "-c", FROM_PYTHON, folder=folder, cores=2
        ),
    }
    rivals = {name: (folder, call) for name, call in rivals.items()}
    seconds, results = against_parts(table, parts, rivals, 1.6, rounds)
    for name in ("xda analyze", "From Python"):
        two = seconds[f"{name}, two cores"]
        table.row(f"{name}, two cores", two, "", at_least(seconds[name] / two, 1.6))
    # A virtual machine may hand back memory that lies free for seconds, and fetch it page by page.
    # The copy above fills what the analysis has just freed, which a slower writer cannot do.
    settle(folder)
    time.sleep(10)
    table.row("A copy, after ten idle seconds", fastest(parts["A copy"][1], 1)[1])
    settle(folder)
    analyze(folder, 2)
    with xda.open_ensemble(folder / "out/*.nc") as written:
        found, expected = written["temp"][::9, ::7].values, results["The analysis in memory"]
    table.row("The files against memory", 0, "", agreement(found, expected, 2e-4))


def routes(table, folder, rounds):
    """From Python, by bands and through a spill, which any arithmetic on the prior calls for"""
    spilled = FROM_PYTHON.replace("prior.enkf", "prior.clip(-1e9).enkf")
    python = partial(partial, execute, sys.executable, "-c", folder=folder)
    calls = {"bands": (folder, python(FROM_PYTHON)), "spill": (folder, python(spilled))}
    seconds = side_by_side(calls, rounds)[0]
    table.row("Through a spill", seconds["spill"])
    table.row("By bands", seconds["bands"], "", at_least(seconds["spill"] / seconds["bands"], 1))


def layouts(table, folder, rounds):
    """The same members as models write them, each in turns with the plain files"""
    for name, save in LAYOUTS.items():
        other = basin.rewritten(folder, folder / "other", save)
        calls = {own: (own, partial(analyze, own)) for own in (folder, other)}
        seconds, peaks = side_by_side(calls, rounds)
        ratio = at_most(seconds[other] / seconds[folder], 1.3, "{:.2f}× the plain files'")
        table.row(name, seconds[other], "", ratio, at_most(peaks[other], 1, "peak {:.2f} GiB"))
        shutil.rmtree(other)


def compressed(table, folder, rounds):
    """Members with zlib. Their copy decompresses and compresses them"""
    other = basin.rewritten(folder, folder / "other", basin.compressed)

    def copy():
        (other / "out").mkdir()
        for path in (other / "prior").iterdir():
            xr.load_dataset(path).to_netcdf(other / "out" / path.name)

    parts = parts_of(folder, None) | {"A copy": (other, copy)}
    against_parts(table, parts, {"xda analyze": (other, partial(analyze, other))}, 1.3, 1)
    shutil.rmtree(other)


def zarr_to_zarr(table, folder, rounds):
    """A store with a chunk for each member and variable. Its copy too goes through zstd"""
    (other := folder / "other").mkdir()
    shutil.copy(folder / "obs.nc", other)
    with xda.open_ensemble(folder / "prior/*.nc") as prior:
        prior.to_zarr(other / "prior.zarr", consolidated=False)
    script = "import xarray; xarray.open_zarr('prior.zarr', consolidated=False).to_zarr('out.zarr')"
    copy = partial(execute, sys.executable, "-W", "ignore", "-c", script, folder=other)
    parts = parts_of(folder, None) | {"A copy": (other, copy)}
    del parts["The imports"]  # which the copy has done
    command = partial(analyze, other, inputs="prior.zarr", output="out.zarr")
    against_parts(table, parts, {"xda analyze": (other, command)}, 1.3, rounds)
    shutil.rmtree(other)


def cycle(table, folder, rounds):
    """The second cycle of xda cycle, whose model takes no time, with the mean and spread kept"""
    seconds = side_by_side({"one": (folder, partial(analyze, folder))}, rounds)[0]["one"]
    basin.for_cycling(folder, other := folder / "other", 3)
    options = as_users_have_it(1) | {"cwd": other, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([COMMAND, "cycle", "run.toml"], **options) as run:
        begun = [time.perf_counter() for line in run.stdout if line.startswith("Cycle ")]
    table.row("xda analyze", seconds)
    table.row(
        "A cycle", own := begun[2] - begun[1], "", at_most(own / seconds, 1.5, "{:.1f}× that")
    )
    settle(folder)
    synced = fastest(lambda: (shutil.copytree(folder / "prior", folder / "out"), os.sync()), 1)[1]
    table.row("A copy that reaches the disk", synced)
    shutil.rmtree(other)


def columns(table, folder, rounds, sides=(256, 810)):
    """Ten times the columns, which takes 65 GiB of disk. Neither case begins in the page cache"""
    times = []
    for side in sides:
        basin.write_case(other := folder / "other", side, count=round(20_000 * (side / 256) ** 2))
        os.sync()
        for path in (other / "prior").iterdir():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        peak, seconds = fastest(lambda: (analyze(other), os.sync())[0], 1)
        times.append(seconds)
        checks = at_most(peak, 1, "peak {:.2f} GiB"), at_most(seconds / times[0], 11, "{:.1f}×")
        table.row(f"{side} × {side} columns", seconds, "", *checks[: len(times)])
        shutil.rmtree(other)


def starting(table, folder, rounds):
    """Starting"""
    python = partial(partial, execute, sys.executable, "-c")
    calls = {"xda --help": partial(execute, COMMAND, "--help")}
    seconds = in_turns(calls | {c: python(c) for c in ("import xarray", "import xda")}, 9)
    table.row("import xarray", xarray := seconds["import xarray"])
    for name in ("xda --help", "import xda"):
        table.row(name, seconds[name], "", at_most(seconds[name] / xarray, 1.2, "{:.2f}× as long"))


PARTS = {"plain": plain, "routes": routes, "layouts": layouts, "compressed": compressed}
PARTS |= {"zarr": zarr_to_zarr, "cycle": cycle, "starting": starting, "columns": columns}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; all but the last")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--small", action="store_true", help="take 20 levels of one variable")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    print(describe_machine())
    table = Table(peers=False)
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"levels": 20, "variables": 1} if options.small else {}
        basin.write_case(Path(folder), **sizes)
        analyze(Path(folder), 2)  # which compiles the kernels
        for name in options.parts or list(PARTS)[:-1]:
            print(f"\n{PARTS[name].__doc__}")
            PARTS[name](table, Path(folder), options.rounds)
    return table.passed


if __name__ == "__main__":
    sys.exit(not main())
