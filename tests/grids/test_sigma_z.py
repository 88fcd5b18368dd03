import numpy as np
import pytest
import xarray as xr

import xda

NAN = np.nan


def level_at(depth, sigma, zlev, order=1, **nsigma):
    """The number of the level, from the top, at which a depth is found."""
    terms = "sigma: sigma eta: eta depth: H depth_c: depth_c zlev: zlev"
    terms += " nsigma: n" * len(nsigma)
    attrs = {"standard_name": "ocean_sigma_z_coordinate", "formula_terms": terms}
    flat = xr.DataArray(np.ones((2, 2)), {"lat": [0, 1.0], "lon": [0, 1.0]})
    state = xr.Dataset(
        {"sigma": ("lev", sigma), "zlev": ("lev", zlev), "eta": 0 * flat, "H": 1000 * flat},
        {"lev": ("lev", np.arange(4.0), attrs)},
    ).assign(depth_c=100.0, **nsigma)
    state["T"] = (xr.DataArray(np.arange(4.0), dims="lev") * flat).expand_dims(member=2)
    obs = xda.observations("T", 0.0, error_std=1.0, lon=0.5, lat=0.5, depth=depth)
    return -state.isel(lev=slice(None, None, order)).da.innovations(obs)["innovation"].values


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("sigma", "zlev", "nsigma"),
    [
        ([-0.25, -0.75, NAN, NAN], [NAN, NAN, -200, -400], {}),
        ([-0.25, -0.75, 0, 0], [NAN, NAN, -200, -400], {}),
        ([-0.25, -0.75, NAN, NAN], [0, 0, -200, -400], {"n": 2}),
        ([-0.25, -0.75, 0, 0], [0, 0, -200.0, -400], {"n": 2}),
        ([-0.25, -0.75, -1, -1], [-10, -50, -200.0, -400], {"n": 2}),
    ],
)
def test_sigma_and_z_levels_are_told_apart(sigma, zlev, nsigma, order):
    np.testing.assert_allclose(level_at([50.0, 300.0], sigma, zlev, order, **nsigma), [0.5, 2.5])


def test_levels_that_nothing_tells_apart_are_refused():
    with pytest.raises(ValueError, match="nsigma"):
        level_at([50.0], [-0.25, -0.75, 0, 0], [0, 0, -200.0, -400])
