"""A vertical scale in metres, on levels whose depths differ from column to column."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

X, BOTTOM, SIGMA = np.arange(3.0), np.array([40.0, 100.0, 400.0]), np.array([-0.9, -0.5, -0.2, 0])


def terrain_following():
    terms = {"formula_terms": "sigma: s eta: zeta depth: h"}
    state = xr.Dataset(
        {"temp": (("s", "x"), np.zeros((4, 3))), "zeta": ("x", np.zeros(3)), "h": ("x", BOTTOM)},
        {"s": ("s", SIGMA, {"standard_name": "ocean_sigma_coordinate", **terms}), "x": X},
    )
    return state, -np.outer(SIGMA, BOTTOM)


def layered():
    thickness = np.array([[10.0, 30, 5], [0, 30, 80], [60, 30, 300]])
    attrs = {"standard_name": "cell_thickness", "units": "m"}
    dims = "layer", "x"
    state = xr.Dataset({"temp": (dims, np.zeros((3, 3))), "h": (dims, thickness, attrs)}, {"x": X})
    return state, thickness.cumsum(0) - thickness / 2


@pytest.mark.parametrize("case", [terrain_following, layered])
@pytest.mark.parametrize("length", [None, 2.0])
def test_the_correlation_is_gaussian_in_depth_within_and_between_columns(case, length):
    state, depths = case()
    scales = {"length_scale": length, "vertical_scale": 40}
    noise = state.da.perturb(8000, {"temp": 1.0}, rng=0, **scales)["temp"].values
    z, x = depths.ravel(), np.tile(X, len(depths))
    expected = np.exp(-((np.subtract.outer(z, z) / 40) ** 2))
    expected *= np.exp(-((np.subtract.outer(x, x) / (length or 1e-3)) ** 2))
    assert_allclose(np.cov(noise.reshape(8000, -1).T), expected, atol=0.05)


def test_the_noise_does_not_depend_on_chunks_order_or_land():
    state, _ = terrain_following()
    options = {"std": {"temp": 1.0}, "length_scale": 2, "vertical_scale": 40, "rng": 0}
    eager = state.da.perturb(3, **options)["temp"]
    assert_array_equal(state.chunk(x=1).da.perturb(3, **options)["temp"], eager)
    assert_array_equal(state.expand_dims(member=3).da.perturb(**options)["temp"], eager)
    other = state.where(state["x"] > 0).transpose().expand_dims(time=[0.0])
    other = other.da.perturb(3, **options)["temp"].isel(time=0).transpose(*eager.dims)
    assert_allclose(other, eager.where(eager["x"] > 0))
