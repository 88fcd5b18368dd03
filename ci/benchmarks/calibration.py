"""The update of a million parameters, beside iterative_ensemble_smoother's.

Both update 100 members with the same 1,000 perturbed observations, so they must agree to round-off.
Memory is the most that NumPy holds at once, besides the prior.
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from peers import run_peer

import xda
from xda.analysis.methods.stochastic import observation_noise
from xda.kernels.random import Streams

MEMBERS, OBSERVATIONS, ERROR, SEED, REPEATS = 100, 1000, 3.0, 0, 3


def measured(work, repeats):
    """The least seconds that `work` takes, and the most bytes that it holds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": min(seconds), "bytes": peak}


def make_case(size, folder):
    """The prior, the observations and their predictions. The peer reads them from `folder`."""
    rng = np.random.default_rng(SEED)
    prior = rng.normal(size=(MEMBERS, size))
    predicted = np.tanh(prior[:, rng.integers(size, size=(OBSERVATIONS, 20))]).sum(axis=2)
    value = predicted[0] + ERROR * rng.normal(size=OBSERVATIONS)
    # The very perturbations that xda's stochastic update draws from this seed.
    noise = observation_noise(np.arange(OBSERVATIONS), MEMBERS, Streams(SEED), "observation noise")
    columns = {"value": value, "error_std": np.full(OBSERVATIONS, ERROR), "predicted": predicted}
    np.savez(folder / "observations.npz", **columns, noise=noise * ERROR * (MEMBERS - 1) ** 0.5)
    np.save(folder / "prior.npy", prior)
    return xda.observations("rate", value, error_std=ERROR), predicted


def main(size):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        obs, predicted = make_case(size, folder)
        rows = {"iterative_ensemble_smoother": run_peer("ies", folder, str(REPEATS))}
        theirs = np.load(folder / "theirs.npy")
        prior = xr.DataArray(np.load(folder / "prior.npy"), dims=("member", "cell"), name="k")

        def update(members):
            return members.enkf.analyze(obs, predicted=predicted, method="stochastic", rng=SEED)

        rows["xda, in memory"] = measured(lambda: update(prior), REPEATS)
        differences = [abs(update(prior).values[:, ::97] - theirs).max()]
        uncompressed = {"encoding": {"k": {"compressors": None}}, "mode": "w"}
        prior.chunk(cell=20_000).to_zarr(folder / "prior.zarr", **uncompressed)

        def from_disk_to_disk():
            lazy = xr.open_zarr(folder / "prior.zarr")["k"]
            update(lazy).to_zarr(folder / "posterior.zarr", **uncompressed)

        with dask.config.set(num_workers=2):
            rows["xda, from zarr to zarr"] = measured(from_disk_to_disk, 1)
        stored = xr.open_zarr(folder / "posterior.zarr")["k"]
        differences.append(abs(stored[:, ::97].values - theirs).max())
    peer = rows["iterative_ensemble_smoother"]["seconds"]
    print(f"{size:,} parameters, {MEMBERS} members, {OBSERVATIONS:,} observations")
    print(f"{'':30}{'seconds':>8}{'of the peer':>13}{'memory / prior':>16}")
    for label, row in rows.items():
        share = row["bytes"] / prior.nbytes
        print(f"{label:30}{row['seconds']:8.2f}{row['seconds'] / peer:13.2f}{share:16.2f}")
    print(f"The members differ from the peer's by at most {max(differences):.1e}.")
    if max(differences) > 1e-9:
        sys.exit("The updates disagree.")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Consolidated metadata")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", type=int, default=1_000_000)
    main(parser.parse_args().parameters)
