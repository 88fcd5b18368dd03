"""Reading a million observations: CSV against pandas, and DART against release 0.1.0."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from reference import describe_machine

ROOT, RELEASE = Path(__file__).resolve().parents[2], "7627fcc"
ROWS, TURNS = 10**6, 3
#: Each reading has a new process, which first reads a small file, so that no import is timed.
TIMER = """
import sys, time, pandas, xda
assert xda.__file__.startswith(sys.argv[1]), xda.__file__
def read(path): return {}
read(sys.argv[2] + ".small")
start = time.process_time()
table = read(sys.argv[2])
seconds = time.process_time() - start
assert table["time"].dtype.kind == "M"
print(seconds, float(table["temp" if "temp" in table else "value"].sum()))
"""
WITH_PANDAS = "pandas.read_csv(path, parse_dates=['time'])"
WITH_XDA = "xda.read_observations(path, error_std=0.5)"


def write_dart(frame, path):
    """An obs_seq with the widths and the digits that gfortran gives it."""
    record = (
        " OBS {:12d}\n{:22.15f}     \n   0.0000000000000000     \n{:12d}{:12d}          -1\n"
        "obdef\nloc3d\n{:22.15f}     {:21.15f}     {:21.15f}         3\nkind\n           1\n"
        "{:6d}{:11d}\n  0.25000000000000000     \n"
    )
    count, number = len(frame), np.arange(1, len(frame) + 1)
    since = frame["time"].to_numpy().astype("M8[s]") - np.datetime64("1601-01-01")
    days, seconds = np.divmod(since.astype(int), 86400)
    columns = [number, frame["temp"], np.where(number > 1, number - 1, -1)]
    columns += [
        np.where(number < count, number + 1, -1),
        *np.radians(frame[["lon", "lat"]].T.values),
    ]
    columns += [frame["depth"], seconds, days]
    path.write_text(
        " obs_sequence\nobs_type_definitions\n 1\n 1 FLOAT_TEMPERATURE\n num_copies: 1 num_qc: 1\n"
        f" num_obs: {count} max_num_obs: {count}\nobservation\nData QC\n first: 1 last: {count}\n"
        + "".join(map(record.format, *(column.tolist() for column in columns)))
    )


def measurements():
    lon, lat, depth, temp = np.random.default_rng(0).uniform(0, 30, (4, ROWS)).round(4)
    times = pd.date_range("2020-01-01", periods=ROWS, freq="s")
    return pd.DataFrame({"lon": lon, "lat": lat, "depth": depth, "time": times, "temp": temp})


def released(folder):
    """The release's package, from the history of this checkout."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "xda"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def compare(title, frame, write, rival, target):
    """Whether xda takes at most `target` times as long as the `rival`: a name, package and call."""
    with tempfile.TemporaryDirectory() as scratch:
        write(frame, path := Path(scratch, "obs"))
        write(frame[:1000], path.with_suffix(".small"))
        readers, best = [rival, ("xda", ROOT, WITH_XDA)], {}
        for name, package, call in readers * TURNS:
            command = [sys.executable, "-c", TIMER.format(call), package, path]
            seconds, total = map(float, subprocess.check_output(command, cwd=package).split())
            np.testing.assert_allclose(total, frame["temp"].sum(), rtol=1e-12)
            best[name] = min(seconds, best.get(name, np.inf))
    theirs, ours = best.values()
    print(f"{title}\n  {rival[0]:<18}{theirs:6.2f} s")
    print(f"  {'xda':<18}{ours:6.2f} s, {ours / theirs:.2f}×; the target is {target}×", flush=True)
    return ours <= target * theirs


def main(folder):
    frame, pandas = measurements(), ("pandas.read_csv", ROOT, WITH_PANDAS)
    old = "release 0.1.0", released(folder), WITH_XDA
    return [
        compare("CSV", frame, lambda rows, path: rows.to_csv(path, index=False), pandas, 2),
        compare("DART's obs_seq, in ASCII", frame, write_dart, old, 0.2),
    ]


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    print(f"{describe_machine()}, pandas {pd.__version__}")
    print(f"{ROWS:,} observations, in processor time, the best of {TURNS}\n")
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not all(main(Path(scratch).resolve())))
