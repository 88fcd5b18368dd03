"""Ten million observations and 64 members, from zarr to zarr on two workers of 2 GiB.

The client, which also runs the scheduler, needs about 6 GiB, and the workers 7 GiB of disk.
"""

import argparse
import math
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from clusters import GIB, peak_gib, two_workers, worker_ids
from reference import describe_machine, fastest, smooth_fields

import xda

#: Five observations for each column, and about 200 in reach of one.
MEMBERS, DENSITY, RADIUS, PATCH = 64, 5, 3.6, 200


def write_prior(store, side):
    def member(block_id):
        return smooth_fields(np.random.default_rng(block_id[0]), (1, side, side))

    chunks, axis = ((1,) * MEMBERS, (side,), (side,)), np.arange(side, dtype=float)
    values = da.map_blocks(member, chunks=chunks, meta=np.empty((0,) * 3, "f4"))
    xr.Dataset({"sst": (("member", "y", "x"), values)}, {"y": axis, "x": axis}).to_zarr(store)


def largest_error(prior, posterior, obs, keywords):
    """Over the prior's spread, against an analysis in memory of a patch in the middle."""
    first = max((prior.sizes["x"] - PATCH) // 2, 0)
    patch = dict.fromkeys("xy", slice(first, first + PATCH))
    prior, inner = prior.isel(patch).compute(), dict.fromkeys("xy", slice(5, -5))
    inside = [(obs[dim] >= prior[dim][0]) & (obs[dim] <= prior[dim][-1]) for dim in "xy"]
    near = obs.isel(obs=np.flatnonzero(inside[0] & inside[1]))
    error = abs(posterior.isel(patch) - prior.enkf.analyze(near, **keywords)).isel(inner)
    return float(error["sst"].max() / prior["sst"].std("member").mean())


def main(count, folder):
    print(describe_machine())
    side, rng = math.isqrt(count // DENSITY), np.random.default_rng(0)
    keywords = {"localization": RADIUS, "outliers": 3}
    with two_workers(folder) as client:
        before = worker_ids(client)
        write_prior(folder / "prior.zarr", side)
        x, y = rng.uniform(0, side - 1, (2, count))
        obs = xda.observations("sst", rng.normal(size=count), error_std=2.0, x=x, y=y)
        prior = xr.open_zarr(folder / "prior.zarr")
        posterior, planning = fastest(lambda: prior.enkf.analyze(obs, **keywords), 1)
        _, seconds = fastest(lambda: posterior.to_zarr(folder / "posterior.zarr"), 1)
        peaks, restarted = client.run(peak_gib).values(), len(before - worker_ids(client))
    error = largest_error(prior, xr.open_zarr(folder / "posterior.zarr"), obs, keywords)
    print(
        f"{count:,} observations of {MEMBERS} members on {side} × {side} cells, whose predictions "
        f"take {8 * count * MEMBERS / GIB:.1f} GiB\n"
        f"The call took {planning:.0f} s, and its {len(posterior['sst'].data.dask):,} tasks "
        f"{seconds:.0f} s\n"
        f"Peak GiB: {' and '.join(f'{peak:.2f}' for peak in peaks)} on the workers, of which "
        f"{restarted} restarted, and {peak_gib():.1f} on the client with its scheduler\n"
        f"Largest difference from an analysis in memory, over the spread: {error:.1e}"
    )
    return not restarted and max(peaks) < 2 and error < 1e-3


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=float, default=10, help="of observations")
    warnings.filterwarnings("ignore", "Consolidated metadata|Sending large graph")
    with tempfile.TemporaryDirectory(prefix="xda-benchmark-") as scratch:
        sys.exit(not main(round(parser.parse_args().millions * 1e6), Path(scratch)))
