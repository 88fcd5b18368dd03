"""`xda analyze` from member files to member files, beside the work that it cannot avoid."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from analysis_parts.methods import in_turns
from analysis_parts.table import Table, agreement, at_least, at_most
from reference import describe_machine, fastest, smooth_fields
from threadpoolctl import threadpool_limits

import xda

#: The side, the levels, the variables and the observations.
CASES = {"reference": (256, 20, 1, 20_000), "deep": (128, 50, 4, 5000)}
#: With the reference case's levels, these are 0.8 and 8 GiB.
SIDES = 410, 1296
MEMBERS, RADIUS = 64, 161
COMMAND = Path(sys.executable).with_name("xda")


def write_case(folder, side, levels, variables, count):
    rng, axis = np.random.default_rng(0), 0.1 * np.arange(side)
    coords = {
        "depth": ("depth", 10.0 * np.arange(levels), {"units": "m", "positive": "down"}),
        "lat": ("lat", axis - axis.mean(), {"units": "degrees_north"}),
        "lon": ("lon", axis, {"units": "degrees_east"}),
    }
    (folder / "prior").mkdir()
    for member in range(MEMBERS + 1):
        names = ["temp", "salt", "u", "v"][:variables]
        fields = {name: (tuple(coords), smooth_fields(rng, (levels, side, side))) for name in names}
        state = xr.Dataset(fields, coords)
        if member < MEMBERS:
            state.to_netcdf(folder / "prior" / f"mem{member:03}.nc")
    lon, lat = rng.uniform(0, axis[-1], (2, count))
    where = {"lon": lon, "lat": lat - axis.mean(), "depth": 0.0}
    state["temp"].da.observe(error_std=0.5, rng=rng, **where).to_netcdf(folder / "obs.nc")


def execute(*command, cores=1, folder=None):
    """As users have it: with bytecode cached, and nothing but the cores to limit its threads."""
    hidden = ("PYTHONDONTWRITEBYTECODE", "OMP_NUM_THREADS")
    variables = {name: value for name, value in os.environ.items() if name not in hidden}
    pin = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    return subprocess.run(
        command, cwd=folder, env=variables, preexec_fn=pin, check=True, capture_output=True
    ).stdout


def arguments(cores):
    return f"analyze prior/*.nc --obs obs.nc --localization {RADIUS} -o posterior{cores}".split()


def analyze(folder, cores):
    execute(COMMAND, *arguments(cores), cores=cores, folder=folder)


def whole_command(table, folder, name):
    write_case(folder, *CASES[name])
    with xda.open_ensemble(folder / "prior/*.nc") as opened:
        prior, obs = opened.compute(), xda.read_observations(folder / "obs.nc")
    calls = {
        "The analysis in memory": partial(prior.enkf.analyze, obs, localization=RADIUS),
        "A copy of the files": partial(shutil.copytree, folder / "prior", folder / "copy"),
        "Importing xarray and netCDF4": partial(
            execute, sys.executable, "-c", "import xarray, netCDF4"
        ),
        "one": partial(analyze, folder, 1),
        "two": partial(analyze, folder, 2),
    }
    seconds = dict.fromkeys(calls, np.inf)
    for key in 7 * list(calls):
        # Each finds the page cache as the others do: with the inputs alone in it.
        for output in ("copy", "posterior1", "posterior2"):
            shutil.rmtree(folder / output, ignore_errors=True)
        seconds[key] = min(seconds[key], fastest(calls[key], 1)[1])
    one, two = seconds.pop("one"), seconds.pop("two")
    for part, own in seconds.items():
        table.row(part, own)
    with xda.open_ensemble(folder / "posterior2/*.nc") as written:
        same = agreement(
            written["temp"].values, calls["The analysis in memory"]()["temp"].values, 2e-4
        )
    ratio = at_most(one / sum(seconds.values()), 1.25, "{:.2f}× their sum")
    table.row("xda analyze", one, "", ratio, same)
    table.row("xda analyze, two cores", two, "", at_least(one / two, 1.6))


def large(table, folder):
    """One column in 64 is observed. A process that loads nothing measures the peak."""
    script = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    times = []
    for side in SIDES:
        (own := folder / str(side)).mkdir()
        write_case(own, side, 20, 1, side**2 // 64)
        os.sync()
        copy = fastest(partial(shutil.copytree, own / "prior", own / "copy"), 1)[1]
        shutil.rmtree(own / "copy")
        os.sync()
        printed = execute(sys.executable, "-c", script, COMMAND, *arguments(1), folder=own)
        seconds, peak = map(float, printed.split())
        times.append(seconds)
        size, note = MEMBERS * 80 * side**2 / 2**30, f"a copy takes {copy:.2g} s"
        checks = [at_most(peak / 2**20, 1 if size > 1 else size + 0.6, "peak {:.2f} GiB")]
        checks.append(at_most(seconds / times[0], 11, "{:.1f}× the time"))
        table.row(f"{size:.1f} GiB", seconds, note, *checks[: len(times)])


def starting(table):
    python = partial(partial, execute, sys.executable, "-c")
    calls = {"xda --help": partial(execute, COMMAND, "--help")}
    seconds = in_turns(calls | {c: python(c) for c in ("import xarray", "import xda")}, 9)
    table.row("import xarray", plain := seconds["import xarray"])
    for name, most in (("xda --help", 1.2), ("import xda", 1.2)):
        table.row(name, seconds[name], "", at_most(seconds[name] / plain, most, "{:.2f}× as long"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["reference", "deep"], help="those, or large")
    cases = parser.parse_args().cases
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    print(describe_machine(), "\n\nStarting")
    starting(table := Table(peers=False))
    for name in cases:
        print(f"\nThe {name} case")
        with tempfile.TemporaryDirectory() as folder:
            (large if name == "large" else partial(whole_command, name=name))(table, Path(folder))
    return table.passed


if __name__ == "__main__":
    sys.exit(not main())
