"""The reference case, and the NumPy baseline that xda is measured against."""

import time

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import xda

DENSITY = 20_000 / 256**2


def smooth_fields(rng, shape):
    """Unit variance, with a correlation of exp(−r²/10²) over the last two axes."""
    noise = rng.standard_normal(shape, dtype=np.float32)
    fields = gaussian_filter(noise, 5.0, axes=(-2, -1), mode="wrap")
    return fields / fields.std()


def reference_case(side=256, layers=20, members=64, density=DENSITY, in_reach=200):
    """A float32 prior, surface observations with error 0.5, and the radius."""
    rng = np.random.default_rng(0)
    axis = np.arange(side, dtype=float)
    values = np.stack([smooth_fields(rng, (layers, side, side)) for _ in range(members + 1)])
    fields = xr.DataArray(values, {"y": axis, "x": axis}, ("member", "layer", "y", "x"), "temp")
    x, y = rng.uniform(0, side - 1, (2, round(density * side**2)))
    obs = fields[0].da.observe(error_std=0.5, x=x, y=y, layer=0, rng=rng)
    return fields[1:], obs, float(np.sqrt(in_reach / (np.pi * density)))


def gaspari_cohn(z):
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z + 1e-300)
    return np.where(z <= 1, near, far)


def predictions(prior, obs):
    surface = prior.isel(layer=0).astype(float)
    return surface.interp(x=obs["x"], y=obs["y"]).transpose("obs", "member").values


def baseline(prior, obs, radius, every=1):
    """The local ETKF as a NumPy loop with one `eigh` for `every`-th column each way, in float64.

    Returns the posterior, and the seconds spent on the linear algebra alone: interpolation, the
    search for neighbours, the taper and moving data are not charged to it.
    """
    members = prior.sizes["member"]
    predicted, prior = predictions(prior, obs), prior[..., ::every, ::every]
    scale = obs["error_std"].values * np.sqrt(members - 1)
    anomalies = (predicted - predicted.mean(axis=1, keepdims=True)) / scale[:, None]
    innovation = (obs["value"].values - predicted.mean(axis=1)) / scale
    sites = np.column_stack([obs["y"], obs["x"]])
    tree, identity = KDTree(sites), np.eye(members)
    state = np.array(prior.transpose("y", "x", "layer", "member").values, float, order="C")
    seconds = 0.0
    for column in np.ndindex(state.shape[:2]):
        place = every * np.array(column)
        near = np.array(tree.query_ball_point(place, radius), int)
        weight = gaspari_cohn(2 * np.hypot(*(sites[near] - place).T) / radius)
        s, d, rows = anomalies[near], innovation[near], state[column]
        start = time.perf_counter()
        weighted = s.T * weight
        values, vectors = np.linalg.eigh(identity + weighted @ s)
        mean = rows.mean(axis=1, keepdims=True)
        rotated = (rows - mean) @ vectors
        shift = rotated @ (vectors.T @ (weighted @ d) / values)
        state[column] = mean + shift[:, None] + (rotated / np.sqrt(values)) @ vectors.T
        seconds += time.perf_counter() - start
    return state.transpose(3, 2, 0, 1), seconds


def fastest(call, repeats=3):
    """The result of `call`, and its shortest time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, min(times)


def describe_machine():
    import llvmlite.binding
    import threadpoolctl

    kernels = {pool.get("architecture") for pool in threadpoolctl.threadpool_info()} - {None}
    cpu = llvmlite.binding.get_host_cpu_name()
    return f"xda {xda.__version__}, NumPy {np.__version__}, CPU {cpu}, BLAS {', '.join(kernels)}"
