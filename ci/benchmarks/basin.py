"""The files of an ocean basin's ensemble, in the ways that models write them."""

import shutil

import numpy as np
import xarray as xr
from reference import smooth_fields

import xda  # noqa: F401  (for the accessor)

MEMBERS, RADIUS, NAMES = 64, 161, ("temp", "salt", "u", "v")
ZLIB = {"zlib": True, "complevel": 1, "shuffle": True}


def write_case(folder, side=256, levels=50, variables=4, count=20_000):
    """Write prior/mem000.nc and so on, and obs.nc, which observes one more state at its surface."""
    rng, axis = np.random.default_rng(0), 0.1 * np.arange(side)
    coords = {
        "depth": ("depth", 10.0 * np.arange(levels), {"units": "m", "positive": "down"}),
        "lat": ("lat", axis - axis.mean(), {"units": "degrees_north"}),
        "lon": ("lon", axis, {"units": "degrees_east"}),
    }
    # Smoothing each field anew would take minutes, so they are drawn from a pool and moved.
    pool = smooth_fields(rng, (4 * levels, side, side))

    def field():
        return np.roll(
            pool[rng.choice(len(pool), levels, False)], rng.integers(side, size=2), (1, 2)
        )

    (folder / "prior").mkdir(parents=True)
    for member in range(MEMBERS + 1):
        state = xr.Dataset({name: (tuple(coords), field()) for name in NAMES[:variables]}, coords)
        if member < MEMBERS:
            state.to_netcdf(folder / "prior" / f"mem{member:03}.nc")
    lon, lat = rng.uniform(0, axis[-1], (2, count))
    where = {"lon": lon, "lat": lat - axis.mean(), "depth": 0.0}
    state["temp"].da.observe(error_std=0.5, rng=rng, **where).to_netcdf(folder / "obs.nc")


def with_unlimited_time(state, path):
    state.expand_dims("time").to_netcdf(path, unlimited_dims=["time"])


def in_netcdf3(state, path):
    state.to_netcdf(path, format="NETCDF3_64BIT", engine="netcdf4")


def in_tiles(state, path):
    """Two by two, as MOM6 writes them."""
    half = state.sizes["lon"] // 2
    for number, (top, left) in enumerate([(0, 0), (0, half), (half, 0), (half, half)]):
        tile = state.isel(lat=slice(top, top + half), lon=slice(left, left + half)).copy()
        for dim, first in (("lat", top), ("lon", left)):
            ends = np.array([1, 2 * half, first + 1, first + half], "i4")
            tile[dim].attrs["domain_decomposition"] = ends
        tile.to_netcdf(f"{path}.{number:04}")


def with_land(state, path):
    """A tenth of the cells hold a fill value."""
    wet = state["lon"] > 0.2 * state["lon"].max() * state["depth"] / state["depth"].max()
    fills = {name: {"_FillValue": 1e20} for name in state.data_vars}
    state.where(wet).transpose(*state["temp"].dims).to_netcdf(path, encoding=fills)


def compressed(state, path):
    state.to_netcdf(path, encoding=dict.fromkeys(state.data_vars, ZLIB))


def rewritten(source, folder, save):
    """Save the case in `source` again, in another `folder`."""
    (folder / "prior").mkdir(parents=True)
    for path in sorted((source / "prior").iterdir()):
        save(xr.load_dataset(path).drop_encoding(), folder / "prior" / path.name)
    shutil.copy(source / "obs.nc", folder)
    return folder


def for_cycling(source, folder, cycles):
    """Make a run of the case in `source`, whose model takes no time: it links its input."""
    for path in (source / "prior").iterdir():
        (member := folder / "members" / path.stem).mkdir(parents=True)
        shutil.copy(path, member / "in.nc")
    obs, days = xr.load_dataset(source / "obs.nc"), np.arange(1, cycles + 1).astype("m8[D]")
    times = np.repeat(np.datetime64("2020-01-01", "ns") + days, obs.sizes["obs"])
    xr.concat([obs] * cycles, "obs").assign(time=("obs", times)).to_netcdf(folder / "obs.nc")
    (folder / "run.toml").write_text(f"""
        start = 2020-01-01
        stop = 2020-01-{1 + cycles:02}
        every = "1D"
        [model]
        members = "members/*"
        command = "ln in.nc out.nc"
        restarts = {{ "in.nc" = "out.nc" }}
        [[observations]]
        files = "obs.nc"
        [analysis]
        localization = {RADIUS}
        [archive]
        keep = "moments"
    """)
