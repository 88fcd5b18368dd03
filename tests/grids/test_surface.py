"""Depths count from the moving surface, layers from the top, and nominal levels not at all."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

TIDE = xr.DataArray([-1.0, 0.5, 2.0], dims="member")
SIGMA = xr.DataArray((np.arange(10) + 0.5) / 10 - 1, dims="level")


def seen(prior, **position):
    count = max(map(np.size, position.values()))
    obs = xda.observations("t", np.zeros(count), error_std=99, **position)
    return prior.da.innovations(obs)["predicted"].values


def column(kind):
    """In each member, t is the depth below its own surface, over a floor at 10 m."""
    data = xr.Dataset({"zeta": TIDE, "h": 10.0, "t": -(10 + TIDE) * SIGMA})
    if kind == "formula":
        terms = "sigma: level eta: zeta depth: h"
        attrs = {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
        return data.assign_coords(level=SIGMA.assign_attrs(attrs))
    if kind == "heights":
        return data.assign_coords(z_rho=TIDE - data["t"])
    if kind == "depths":
        return data.assign_coords(depth=data["t"])
    levels = xr.DataArray(np.arange(1.0, 12), dims="depth")
    data = xr.Dataset({"zeta": TIDE, "t": TIDE + levels})
    return data.assign_coords(depth=levels.assign_attrs(standard_name="depth_below_geoid"))


@pytest.mark.parametrize("kind", ["formula", "heights", "depths", "fixed"])
def test_each_member_has_its_own_tide(kind):
    assert_allclose(seen(column(kind), depth=[3.5, 5.0]), [[3.5, 5]] * 3)
    assert np.isnan(seen(column(kind), depth=-0.5)).all()
    truth = column(kind).isel(member=[2]).expand_dims(x=[0.0]).squeeze("member")
    obs = truth.da.observe(variables="t", error_std=1e-9, rng=0)
    assert np.nanmax(abs(truth.da.innovations(obs)["innovation"])) < 1e-6


def test_the_tide_deepens_the_water():
    assert_allclose(seen(column("formula").isel(member=[2, 2]), depth=11.4), 11.4)


def test_plain_depth_levels_already_count_from_the_surface():
    prior = column("fixed")
    prior["depth"].attrs = {"standard_name": "depth"}
    assert_allclose(seen(prior, depth=5.0)[:, 0], 5 + TIDE)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        ([1025.0, 1026.5, 1027.8], {"units": "kg m-3"}),
        ([25.0, 26, 27], {"long_name": "Layer Target Potential Density"}),
        ([50.0, 150, 250], {"units": "meter", "long_name": "Layer pseudo-depth, -z*"}),
        ([-50.0, -150, -250], {"units": "m"}),
        ([-0.2, -0.5, -0.8], {"standard_name": "ocean_s_coordinate_g2"}),
    ],
)
def test_layers_are_stacked_from_the_top_whatever_positive_says(values, attrs, order):
    prior = xr.Dataset(
        {
            "t": TIDE * 0 + xr.DataArray([20.0, 10, 4], dims="Layer"),
            "h": ("Layer", [100.0] * 3, {"standard_name": "cell_thickness"}),
        },
        {"Layer": ("Layer", values, attrs | {"positive": "up"})},
    )
    assert_allclose(seen(prior.isel(Layer=slice(None, None, order)), depth=[50, 250])[0], [20, 4])


HYBRID = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}


@pytest.mark.parametrize(
    "attrs",
    [
        {},
        HYBRID,
        {"long_name": "hybrid level at midpoints (1000*(A+B))"},
        HYBRID | {"formula_terms": "a: hyam b: hybm p0: P0 ps: PS"},
        HYBRID | {"formula_terms": "a: hyam b: hybm ps: PS"},
    ],
)
def test_hybrid_levels_without_their_terms_are_no_pressures(attrs):
    prior = xr.Dataset(
        {"t": TIDE + xr.DataArray([220.0, 280], dims="lev"), "PS": 6e4},
        {"lev": ("lev", [300.0, 900], attrs | {"units": "hPa", "positive": "down"})},
    )
    if not attrs or "formula_terms" in attrs:
        prior = prior.assign(hyam=("lev", [0.1, 0.0]), hybm=("lev", [0.2, 0.9]))
    with pytest.raises(ValueError, match="formula"):
        seen(prior, pressure=5e4)
    assert_allclose(seen(prior, lev=900.0)[:, 0], 280 + TIDE)
    obs = xda.observations("t", 280.0, error_std=1.0, lev=900.0)
    with pytest.raises(ValueError, match="formula"):
        prior.enkf.analyze(obs, localization=xda.Localization(None, vertical=500))
