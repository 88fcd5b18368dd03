import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests.cases import flat

MEMBERS = 20_000
#: The largest of many sample covariances' errors, each with a standard deviation below 0.01.
SAMPLING = 0.045


def grid(**coords):
    return xr.DataArray(np.zeros([len(c) for c in coords.values()]), coords, tuple(coords), "temp")


def gaps(like, name):
    values = like[name].broadcast_like(like).transpose(*like.dims).values.ravel()
    return abs(np.subtract.outer(values, values))


def assert_covariance(like, expected, **scales):
    fields = flat(xda.random_fields(like, MEMBERS, rng=0, **scales))
    assert abs(fields.mean(axis=0)).max() < SAMPLING
    np.testing.assert_allclose(fields.T @ fields / MEMBERS, expected, atol=SAMPLING)


class Basis:
    """In place of the streams: each member has one bump, so that the covariance is exact."""

    def normal(self, purpose, members, index):
        return (np.unique(index)[members, None, None] == index).astype(float)


@given(st.integers(1, 3), st.floats(0.3, 30), st.sampled_from([np.inf, 7.0]), st.integers(0, 1000))
def test_the_covariance_is_right_to_a_thousandth_at_any_points(axes, length, period, seed):
    from xda.kernels.covariance.bumps import Bumps

    points = np.random.default_rng(seed).uniform(0, min(7, 2 * length), (6, 3))
    points[:, axes:] = 0
    bumps = Bumps(points, (period, np.inf, np.inf), length)
    root = bumps.draw(Basis(), "", range(len(np.unique(bumps._names))), 1)[:, 0]
    apart = points[:, None] - points
    images = np.arange(-40, 41)[:, None, None] * period if period < np.inf else np.zeros((1, 1, 1))
    along = np.exp(-(((apart[..., 0] + images) / length) ** 2)).sum(axis=0)
    expected = along / along[0, 0] * np.exp(-(apart[..., 1:] ** 2).sum(axis=-1) / length**2)
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-3)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_line_has_its_ends_correlated_only_if_it_is_periodic(periodic):
    like = grid(x=np.arange(30.0))
    apart = gaps(like, "x")
    if periodic:
        like["x"].attrs["modulo"], apart = 30, np.minimum(apart, 30 - apart)
    assert_covariance(like, np.exp(-((apart / 4) ** 2)), length_scale=4)


def test_three_dimensions_on_uneven_axes_in_any_order():
    like = grid(x=[0, 1, 2.5, 6], depth=[0.0, 10, 30, 80], y=[5.0, 3, 2])
    squares = (gaps(like, "x") ** 2 + gaps(like, "y") ** 2) / 9 + (gaps(like, "depth") / 40) ** 2
    assert_covariance(like, np.exp(-squares), length_scale=3, vertical_scale=40)


def test_layers_and_uneven_dates_decay_exponentially():
    days = np.array([0, 1, 4, 5])
    like = grid(time=np.datetime64("2020-01-01") + days, layer=range(3), x=[0, 1.0])
    elapsed = gaps(like, "time") / np.timedelta64(3, "D")
    expected = 0.8 ** gaps(like, "layer") * np.exp(-elapsed) * (gaps(like, "x") == 0)
    assert_covariance(like, expected, layer_correlation=0.8, time_scale="3D")


@pytest.mark.parametrize("curvilinear", [False, True])
def test_the_scale_is_in_km_across_the_date_line_and_near_the_pole(curvilinear):
    like = grid(lat=[60.0, 66, 75, 88], lon=[170.0, 178, 186, 200])
    if curvilinear:
        lat, lon = (c.values for c in xr.broadcast(like["lat"], like["lon"]))
        bent = {"lat": (("j", "i"), lat + lon / 200), "lon": (("j", "i"), lon + lat / 9)}
        like = xr.DataArray(like.values, bent, ("j", "i"))
    lat = np.radians(like["lat"].broadcast_like(like).transpose(*like.dims).values.ravel())
    cosine = np.outer(np.sin(lat), np.sin(lat))
    cosine += np.outer(np.cos(lat), np.cos(lat)) * np.cos(np.radians(gaps(like, "lon")))
    km = 6371 * np.arccos(cosine.clip(-1, 1))
    assert_covariance(like, np.exp(-((km / 900) ** 2)), length_scale=900)


def test_a_field_is_the_same_however_it_is_sampled_or_chunked():
    like = grid(layer=range(2), lat=np.arange(40, 60.0), lon=np.arange(30.0))
    like[:, 3, 4] = np.nan
    scales = {"length_scale": 500, "layer_correlation": 0.5, "rng": 1}
    whole = xda.random_fields(like, 3, **scales)
    part = {"lat": slice(15, 2, -2), "lon": slice(5, 20, 3)}
    xr.testing.assert_allclose(xda.random_fields(like.isel(part), 3, **scales), whole.isel(part))
    xr.testing.assert_allclose(xda.random_fields(like, **scales), whole.isel(member=0))
    lazy = (like + 5).chunk(lat=7).da.perturb(3, 2.0, **scales)
    assert lazy.chunksizes["member"] == (1, 1, 1)
    xr.testing.assert_allclose(lazy, 5 + 2 * whole)
    assert whole.isnull().sum() == 6


def test_model_error_is_smooth_in_space_and_in_time():
    like = grid(x=np.arange(8.0))
    ensemble = like.expand_dims(member=MEMBERS).assign_coords(time=0.0)
    error = xda.ModelError(4.0, time_scale=2.0, length_scale=3)
    nothing = xda.observations("temp", [], error_std=1, x=[], time=[])
    run = ensemble.enkf.cycle(
        lambda s, a, b: 0 * s, nothing, times=[1, 2], model_error=error, rng=0
    )
    first, second = run["forecast"]["temp"].values / 2
    expected = np.exp(-((gaps(like, "x") / 3) ** 2))
    np.testing.assert_allclose(second.T @ second / MEMBERS, expected, atol=SAMPLING)
    np.testing.assert_allclose(first.T @ second / MEMBERS, expected * np.exp(-0.5), atol=SAMPLING)


@pytest.mark.parametrize(
    ("like", "scales", "message"),
    [
        (xr.DataArray(np.zeros((3, 3)), dims=("a", "b")), {"length_scale": 2}, "assign_coords"),
        (grid(x=[0, 1.0]), {"length_scale": -1}, "above zero"),
        (grid(x=[0, 1e6]), {"length_scale": 1}, "units"),
        (grid(x=[0, 1.0]), {"layer_correlation": 0.5}, "'layer'"),
        (grid(layer=[0, 1]), {"layer_correlation": 2}, "−1 to 1"),
        (grid(x=[0, 1.0]), {"time_scale": 2}, "time axis"),
    ],
)
def test_a_scale_that_cannot_be_used_is_refused(like, scales, message):
    with pytest.raises(ValueError, match=message):
        xda.random_fields(like, **scales)


def test_a_length_in_degrees_is_noticed():
    with pytest.warns(xda.XdaWarning, match="multiply it by 111"):
        xda.random_fields(grid(lat=np.arange(5.0), lon=np.arange(5.0)), length_scale=3)
