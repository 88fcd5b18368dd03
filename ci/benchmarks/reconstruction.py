"""A reconstruction of 1,000 years against the NumPy loop that a user would write, on one core.

The prior has 100 members on 37 × 49 cells, and there are 137 proxies. The loop predicts the prior
once, and then solves each year's ETKF for the mean and the variance alone.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial

import dask
import numpy as np
import xarray as xr
from reference import describe_machine, fastest, smooth_fields
from threadpoolctl import threadpool_limits

import xda

MEMBERS, PROXIES, ERROR = 100, 137, 0.5
#: The share of the proxies that each year has, as a function of its age from 0 to 1.
NETWORKS = {
    "steady": lambda age, rng: np.ones((len(age), PROXIES), bool),
    "growing": lambda age, rng: age[:, None] <= np.linspace(1, 0.1, PROXIES),
    "random gaps": lambda age, rng: rng.random((len(age), PROXIES)) < 0.9,
}


def case(years, network="steady"):
    rng = np.random.default_rng(0)
    grid = {"lat": np.linspace(15, 60, 37), "lon": np.linspace(225, 315, 49)}
    values = 285 + smooth_fields(rng, (MEMBERS, 37, 49)).astype(float)
    prior = xr.DataArray(values, grid, ("member", "lat", "lon"), "tas")
    lon, lat = rng.uniform(225, 315, PROXIES), rng.uniform(15, 60, PROXIES)
    year, site = np.nonzero(NETWORKS[network](np.linspace(1, 0, years), rng))
    columns = {"lon": lon[site], "lat": lat[site], "time": 1000 + year, "site": site}
    return prior, xda.observations("tas", rng.normal(285, 1, len(year)), error_std=ERROR, **columns)


def numpy_loop(prior, obs):
    site, year, value = (obs[name].values for name in ("site", "time", "value"))
    sites = obs.isel(obs=np.unique(site, return_index=True)[1])
    predicted = prior.interp(lon=sites["lon"], lat=sites["lat"]).values.T
    members = prior.values.reshape(MEMBERS, -1)
    mean, scale = members.mean(axis=0), ERROR * np.sqrt(MEMBERS - 1)
    anomalies, expected = members - mean, predicted.mean(axis=1)
    seen = (predicted - expected[:, None]) / scale
    years = np.split(np.arange(len(year)), np.flatnonzero(np.diff(year)) + 1)
    means, variances = np.empty((2, len(years), len(mean)))
    for number, rows in enumerate(years):
        own, innovation = seen[site[rows]], (value[rows] - expected[site[rows]]) / scale
        values, basis = np.linalg.eigh(np.eye(MEMBERS) + own.T @ own)
        means[number] = mean + basis @ (basis.T @ (own.T @ innovation) / values) @ anomalies
        after = (basis / np.sqrt(values)).T @ anomalies
        variances[number] = np.einsum("mc,mc->c", after, after) / (MEMBERS - 1)
    return means, variances


def in_memory(prior, obs, **keywords):
    return prior.enkf.reconstruct(obs, **keywords).compute()


def into_zarr(prior, obs):
    with tempfile.TemporaryDirectory() as folder:
        prior.enkf.reconstruct(obs).to_zarr(f"{folder}/product.zarr")


def peak_memory(years):
    """The most bytes beyond the table, while it is planned and while the product is written."""
    prior, obs = case(years)
    into_zarr(*case(100))
    tracemalloc.start()
    product = prior.enkf.reconstruct(obs)
    planning, kept = tracemalloc.get_traced_memory()[::-1]
    tracemalloc.reset_peak()
    with tempfile.TemporaryDirectory() as folder:
        product.to_zarr(f"{folder}/product.zarr")
    return obs.nbytes, planning, kept, tracemalloc.get_traced_memory()[1] - kept, product.nbytes


def main():
    print(describe_machine(), end="\n\n")
    print(
        f"{'network':<14}{'NumPy (s)':>10}{'in memory':>12}{'into zarr':>12}{'largest error':>16}"
    )
    passed = True
    for network in NETWORKS:
        prior, obs = case(1000, network)
        (means, variances), loop = fastest(partial(numpy_loop, prior, obs))
        product, ours = fastest(partial(in_memory, prior, obs))
        stored = fastest(partial(into_zarr, prior, obs))[1]
        pairs = (product["tas"], means), (product["tas_spread"] ** 2, variances)
        error = max(abs(one.values.reshape(1000, -1) - other).max() for one, other in pairs)
        print(f"{network:<14}{loop:10.2f}{ours / loop:11.2f}×{stored / loop:11.2f}×{error:16.1e}")
        passed &= error < 1e-9 and ours < loop and stored < 1.5 * loop
    prior, obs = case(1000)
    local = fastest(partial(in_memory, prior, obs, localization=3000))[1]
    year = obs.isel(obs=obs["time"].values == 1000)
    one = fastest(partial(prior.enkf.analyze, year, localization=3000))[1]
    print(f"\nWith a radius of 3,000 km: {local:.2f} s, or {local / one:.0f} single analyses.\n")
    print(f"{'MiB':<8}{'table':>8}{'planning':>10}{'plan':>8}{'writing':>9}{'product':>9}")
    for years in (2000, 20_000):
        found = subprocess.check_output([sys.executable, __file__, str(years)], text=True).split()
        sizes = zip(found, (8, 10, 8, 9, 9), strict=True)
        print(f"{years:<8}" + "".join(f"{int(size) / 2**20:{width}.0f}" for size, width in sizes))
    return passed


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    dask.config.set(scheduler="synchronous")
    warnings.filterwarnings("ignore", "Consolidated metadata")
    if len(sys.argv) > 1:
        print(*peak_memory(int(sys.argv[1])))
    else:
        sys.exit(not main())
