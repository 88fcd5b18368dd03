"""A model that is a program: a tracer on a ring, whose time step remembers the last.

It reads `input.nml`, `in/ocean.nc`, `in/memory.nc` and `in/steps.txt`, writes the same in `out`,
and a history in other units and under another name. A file `fault` tells it to misbehave.
"""

import os
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np

SIZE, STEP_HOURS, UNITS = 12, 6, "hours since 2020-01-01"


def step(temp, memory):
    rate = 0.2 * (np.roll(temp, 1, -1) - temp) + 0.1 * np.sin(temp)
    return temp + 1.5 * rate - 0.5 * memory, rate


def write(path, name, units, hours, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w") as file:
        for dim, labels in (("time", hours), ("x", range(SIZE))):
            file.createDimension(dim, len(labels))
            file.createVariable(dim, "f8", (dim,))[:] = labels
        file["time"].units, file["x"].modulo = UNITS, SIZE
        file.createVariable(name, "f8", ("time", "x"))[:] = values
        file[name].units = units


def write_restart(folder, hours, temp, memory, steps):
    write(folder / "ocean.nc", "temp", "degC", [hours], temp)
    write(folder / "memory.nc", "memory", "K", [hours], memory)
    (folder / "steps.txt").write_text(str(steps))


def due_fault(start):
    """Each line is a start time and a word, and is used up unless the word ends in !."""
    lines = Path("fault").read_text().splitlines() if Path("fault").exists() else []
    for line in (line for line in lines if line.startswith(start)):
        if not line.endswith("!"):
            lines.remove(line)
            Path("fault").write_text("\n".join(lines))
        return line.split()[1].rstrip("!")
    return None


def main():
    settings = dict(line.split(" = ") for line in Path("input.nml").read_text().splitlines())
    with netCDF4.Dataset("in/ocean.nc") as ocean, netCDF4.Dataset("in/memory.nc") as last:
        hours, temp, memory = float(ocean["time"][0]), ocean["temp"][0], last["memory"][0]
    steps = int(Path("in/steps.txt").read_text())
    if (str(netCDF4.num2date(hours, UNITS)), steps) != (settings["start"], hours / STEP_HOURS):
        sys.exit(f"The restart is for hour {hours} and step {steps}, and not for {settings}")
    if (fault := due_fault(settings["start"][:10])) == "crash":
        sys.exit("CFL violated at i=3")
    if fault in ("hang", "slow"):
        Path("pid").write_text(str(os.getpid()))
        time.sleep(60 if fault == "hang" else 1.5)
    count, records = round(float(settings["hours"]) / STEP_HOURS) + (fault == "late"), []
    for _ in range(count):
        temp, memory = step(temp, memory)
        records.append(temp + 273.15)
    times = hours + STEP_HOURS * np.arange(1, count + 1)
    write(f"history_{settings['start'][:10]}.nc", "theta", "K", times, records)
    if fault == "stalled":
        write_restart(Path(settings["to"]), hours, temp, memory, steps)
    elif fault != "idle":
        temp = temp * {"nan": np.nan, "huge": 1e20}.get(fault, 1)
        memory = memory * (np.nan if fault == "forget" else 1)
        write_restart(Path(settings["to"]), times[-1], temp, memory, steps + count)


if __name__ == "__main__":
    main()
