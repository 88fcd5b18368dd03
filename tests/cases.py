"""Small ensembles and tables for the tests."""

import numpy as np
import xarray as xr

import xda

METHODS = ["etkf", "denkf", "stochastic", "eakf", "ensrf"]


def ensemble(members=8, seed=0, dtype=float, name="temp", **coords):
    """Random members with a part in common, so that all cells are correlated."""
    rng = np.random.default_rng(seed)
    shape = [len(values) for values in coords.values()]
    values = rng.normal(size=(members, *shape)) + rng.normal(size=(members, *[1] * len(shape)))
    return xr.DataArray(10 + values.astype(dtype), coords, ("member", *coords), name)


def plane(members=8, ny=9, nx=11, **keywords):
    return ensemble(members, y=np.arange(ny, dtype=float), x=np.arange(nx, dtype=float), **keywords)


def scattered(prior, count=12, error_std=0.7, seed=1, **columns):
    """Observations anywhere within the coordinates that `columns` does not fix."""
    rng = np.random.default_rng(seed)
    for dim in prior.dims:
        if dim != "member" and dim not in columns:
            columns[dim] = rng.uniform(prior[dim].values.min(), prior[dim].values.max(), count)
    return xda.observations(prior.name, rng.normal(10, 1, count), error_std=error_std, **columns)


def interpolated(prior, obs):
    """The predictions (N, p), by xarray."""
    where = {dim: obs[dim] for dim in prior.dims if dim != "member"}
    return prior.astype(float).interp(where).transpose("member", "obs").values


def flat(array):
    """Members as (N, n)."""
    return array.transpose("member", ...).values.reshape(array.sizes["member"], -1)


def offsets(prior, obs, dim):
    """Each cell's coordinate less each observation's, as (n, p)."""
    cells = prior[dim].broadcast_like(prior.isel(member=0)).transpose(*prior.dims[1:])
    return cells.values.reshape(-1, 1) - obs[dim].values


def distances(prior, obs):
    return np.hypot(offsets(prior, obs, "x"), offsets(prior, obs, "y"))


def ocean(members=6):
    """Layered and surface variables with land, a parameter, and things to pass through."""
    grid = {"lat": np.linspace(50, 60, 7), "lon": np.linspace(-8, 10, 10)}
    temp = ensemble(members, depth=[5.0, 50, 200], **grid)
    state = xr.Dataset(
        {
            "temp": temp.assign_attrs(units="degC"),
            "salt": ensemble(members, 1, np.float32, depth=temp["depth"].values, **grid) + 25,
            "ssh": ensemble(members, 2, **grid) - 10,
            "drag": ensemble(members, 3),
            "steps": ("member", np.arange(members)),
            "area": (("lat", "lon"), np.ones((7, 10))),
        },
        attrs={"title": "test ocean"},
    )
    for name in ("temp", "salt", "ssh"):
        state[name][..., :2, :2] = np.nan
    return state


def ocean_observations():
    profile = xda.observations(
        "temp", [11, 10.5, 9], error_std=0.5, lon=1.3, lat=55.2, depth=[5, 30, 150]
    )
    heights = xda.observations("ssh", [0.4, -0.3], error_std=0.3, lon=[-3.1, 6.5], lat=[57.5, 52])
    return xr.concat([profile, heights], "obs")


def seen(state, field="temp", **position):
    """What a state predicts at some positions."""
    return state.da.innovations(xda.observations(field, 0.0, error_std=1, **position))
