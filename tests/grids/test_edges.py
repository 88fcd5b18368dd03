"""Observations beyond the outermost centres, and in a periodic seam."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

SPREAD = xr.DataArray([-1.0, 0.0, 1.0], dims="member")
KINDS = ["rectilinear", "curvilinear", "unstructured"]


def seen(prior, **position):
    count = max(map(np.size, position.values()))
    obs = xda.observations("t", np.zeros(count), error_std=99, **position)
    return -prior.da.innovations(obs)["innovation"].values


def grid(kind, lon, lat, shear=0.0, reach=None, **attrs):
    """t = 10 j + i. With `reach`, the bounds lie that many steps from the centres."""
    data = xr.Dataset(coords={"lon": ("i", lon, attrs), "lat": ("j", lat)})
    data["t"] = (SPREAD + 10 * data.j + data.i).transpose("member", "j", "i")
    signs = {"lon": [-1, 1], "lat": [-1, 1]}
    if kind != "rectilinear":
        signs = {"lon": [-1, 1, 1, -1], "lat": [-1, -1, 1, 1]}
        data.coords["lon"] = ("j", "i"), lon + shear * np.arange(len(lat))[:, None], attrs
        data.coords["lat"] = ("j", "i"), lat[:, None] + 0 * lon
    for name, step in (("lon", lon[1] - lon[0]), ("lat", lat[1] - lat[0])) if reach else ():
        data[f"{name}_b"] = data[name].variable + xr.Variable("v", signs[name]) * reach * step
        data[f"{name}_b"].attrs = {}
        data[name].attrs["bounds"] = f"{name}_b"
    return data.stack(cell=["j", "i"], create_index=False) if kind == "unstructured" else data


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reach", [None, 0.2, 0.8])
def test_an_edge_cell_ends_at_its_bounds_or_half_a_step_out(kind, reach):
    prior = grid(kind, np.arange(100.0, 106), np.arange(4.0, -4, -2), 1e-5, reach)
    for out, used in (((reach or 0.5) - 0.03, True), ((reach or 0.5) + 0.03, False)):
        lon, lat = [-out, 5 + out, 2.1, 2.1, -out], [2, 0, 4 + 2 * out, -2 - 2 * out, 4 + 2 * out]
        expected = [10, 25, 2.1, 32.1, 0] if used else np.nan
        assert_allclose(seen(prior, lon=np.add(lon, 100), lat=lat), expected, atol=0.03)


def test_the_edge_of_a_sheared_grid_follows_its_lines():
    prior = grid("curvilinear", np.arange(6.0), np.arange(4.0), shear=0.6)
    j, i = np.array([1.5, 1.5, -0.45, -0.55, 3.4]), np.array([-0.45, -0.55, 2, 2, 5.4])
    found = seen(prior, lon=i + 0.6 * j, lat=j)
    assert np.isfinite(found).tolist() == [True, False, True, False, True]


@pytest.mark.parametrize("kind", KINDS)
def test_a_channel_wraps_at_its_own_period(kind):
    lon, lat = np.arange(1.0, 60, 2), np.arange(-50.0, -38, 2)
    prior = grid(kind, lon, lat, 1e-6, modulo=60)
    assert_allclose(seen(prior, lon=[59.5, -0.5, 0.5], lat=-46.0), [41.75, 41.75, 27.25], atol=0.2)
    obs = xda.observations("t", 50.0, error_std=1.0, lon=59.0, lat=-46.0)
    local = xda.Localization(1500, taper=lambda r: 1 - r)
    moved = (prior.enkf.analyze(obs, localization=local) - prior)["t"].mean("member")
    east, north, own = (
        np.radians((moved.lon - 29) % 60 - 30),
        np.radians(moved.lat),
        np.radians(-46),
    )
    cosine = np.sin(north) * np.sin(own) + np.cos(north) * np.cos(own) * np.cos(east)
    weight = (1 - 6371 * np.arccos(cosine.clip(max=1)) / 1500).clip(0)
    assert abs(moved - weight / (1 + weight)).max() < 1e-3


def test_the_serial_filter_tapers_between_observations_across_the_seam():
    prior = grid("rectilinear", np.arange(1.0, 60, 2), np.arange(-50.0, -38, 2), modulo=60)
    obs = xda.observations("t", [50.0, 22], error_std=1.0, lon=[59.0, 5], lat=[-46.0, -44])
    wrapped = prior.enkf.analyze(obs, localization=1200, method="eakf")
    opened = prior.assign_coords(lon=("i", (prior.lon.values + 30) % 60 - 30))
    plain = opened.enkf.analyze(
        obs.assign(lon=("obs", [-1.0, 5])), localization=1200, method="eakf"
    )
    assert_allclose(wrapped["t"], plain["t"])
