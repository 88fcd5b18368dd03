import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests.cases import flat, seen
from tests.oracles import gaspari_cohn, local_filter

THICKNESS = {"standard_name": "cell_thickness", "units": "m"}
GRID = {"y": np.arange(4.0), "x": np.arange(5.0)}


def layered(members=6, seed=0):
    rng = np.random.default_rng(seed)
    dims = ("member", "layer", "y", "x")
    thickness = rng.uniform(5, 40, (members, 4, 4, 5)) * (rng.random((members, 4, 4, 5)) > 0.2)
    thickness[:, 0] += 10
    return xr.Dataset(
        {
            "h": (dims, thickness, THICKNESS),
            "temp": (dims, rng.normal(10, 1, thickness.shape)),
            "u": ((*dims[:3], "xq"), rng.normal(size=(members, 4, 4, 4))),
            "ssh": (("member", "y", "x"), rng.normal(size=(members, 4, 5))),
        },
        GRID | {"xq": np.arange(4) + 0.5},
    )


def between_centres(depth, thickness, values):
    return [
        np.interp(depth, (h.cumsum() - h / 2)[h > 0], v[h > 0])
        for h, v in zip(thickness.values, values.values, strict=True)
    ]


def test_the_top_layer_counts_and_an_empty_one_is_skipped():
    column = xr.Dataset(
        {"h": ("layer", [10.0, 20, 0, 30], THICKNESS), "temp": ("layer", [18.0, 12, 99, 4])}
    )
    result = seen(column, depth=[2, 20, 32.5, 59, 100, -5])
    np.testing.assert_array_equal(result["predicted"], [18, 12, 8, 4, np.nan, np.nan])
    assert list(result["status"].values[-2:]) == ["below_bottom", "outside"]
    upward = column.isel(layer=slice(None, None, -1))
    upward.coords["layer"] = ("layer", np.arange(4), {"positive": "up"})
    upward["h"] = (upward["h"] * 100).assign_attrs(THICKNESS | {"units": "cm"})
    xr.testing.assert_allclose(
        seen(upward, depth=result["depth"])["predicted"], result["predicted"]
    )


@given(seed=st.integers(0, 999))
def test_each_member_is_interpolated_in_its_own_layers(seed):
    prior = layered(seed=seed)
    depth = np.random.default_rng(seed).uniform(0, 10, 3) * [1, 3, 9]
    result, column = seen(prior, x=2, y=1, depth=depth), prior.sel(x=2, y=1)
    inside = depth <= float(column["h"].sum("layer").min())
    assert list(result["status"].values) == ["used" if fits else "below_bottom" for fits in inside]
    expected = between_centres(depth[inside], column["h"], column["temp"])
    np.testing.assert_allclose(result["predicted"][:, inside], expected)


def test_labels_and_depths_mix_in_one_table_and_velocities_borrow_the_thickness():
    prior = layered()
    result = seen(prior, x=2, y=1, depth=[1, np.nan], layer=[np.nan, 3])["predicted"]
    np.testing.assert_allclose(result, prior["temp"][:, [0, 3], 1, 2])
    expected = between_centres(12, prior["h"][:, :, 1, 1:3].mean("x"), prior["u"][:, :, 1, 1])
    np.testing.assert_allclose(seen(prior, "u", x=1.5, y=1, depth=12)["predicted"][:, 0], expected)
    with pytest.raises(ValueError, match="depth= or layer="):
        seen(prior, x=2, y=1)


def test_a_thickness_that_is_nan_in_one_member_is_refused():
    prior = layered()
    prior["h"][4, 1, 1, 2] = np.nan
    with pytest.raises(ValueError, match="members 4"):
        seen(prior, x=2, y=1, depth=3)


@pytest.mark.parametrize("radius", [None, 3.0])
@pytest.mark.parametrize("chunks", [None, {"member": 1}, {"x": 2, "xq": 3}])
def test_vertical_localization_is_in_metres_of_the_mean_layers(radius, chunks):
    prior = layered()
    obs = xda.observations(
        "temp", [11, 9], error_std=0.5, x=[2, 3], y=[1, 2], depth=[8, np.nan], layer=[np.nan, 2]
    )
    state = prior if chunks is None else prior.chunk(chunks)
    posterior = state.enkf.analyze(obs, localization=xda.Localization(radius, vertical=70))
    mean = prior["h"].mean("member")
    centre = mean.cumsum("layer") - mean / 2
    predicted = prior.da.innovations(obs)["predicted"].values
    depths = {"temp": centre, "u": centre.interp(x=prior["xq"].values), "ssh": 0 * centre[0]}
    for name, depth in depths.items():
        cells = [c.values.reshape(-1, 1) for c in xr.broadcast(depth, depth["x"], depth["y"])]
        weights = gaspari_cohn(cells[0] - [8, float(centre[2, 2, 3])], 70)
        if radius:
            weights *= gaspari_cohn(np.hypot(cells[1] - [2, 3], cells[2] - [1, 2]), radius)
        expected = local_filter(flat(prior[name]), predicted, obs["value"].values, 0.5, weights)
        np.testing.assert_allclose(flat(posterior[name]), expected, atol=1e-10)


def test_a_stride_sees_the_same_depths_in_any_chunks():
    prior, obs = layered(), xda.observations("temp", 11, error_std=0.5, x=2, y=1, depth=8)
    localization = xda.Localization(4, vertical=70, stride=3)
    lazy = prior.chunk(x=2, y=2).enkf.analyze(obs, localization=localization)
    xr.testing.assert_allclose(lazy, prior.enkf.analyze(obs, localization=localization))


def test_thicknesses_stay_positive_and_keep_their_analysed_total():
    prior = layered()
    obs = xda.observations("ssh", [3.0, -3], error_std=0.3, x=[1, 3], y=[1, 2])
    posterior = prior.enkf.analyze(obs)["h"]
    free = prior.assign(h=prior["h"].drop_attrs()).enkf.analyze(obs)["h"]
    assert free.min() < -1 < 0 <= posterior.min()
    np.testing.assert_allclose(posterior.sum("layer"), free.sum("layer").clip(0), atol=1e-10)


S = (np.arange(8) + 0.5) / 8 - 1
C = -(S**2)
STRETCHED = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.2 * (np.tanh(5 * S + 2.5) / np.tanh(2.5) - 1)
HEIGHTS = {
    "ocean_sigma_coordinate": lambda h, eta: eta + S * (h + eta),
    "ocean_s_coordinate": lambda h, eta: eta * (1 + S) + 20 * S + (h - 20) * STRETCHED,
    "ocean_s_coordinate_g1": lambda h, eta: (20 * (S - C) + h * C) * (1 + eta / h) + eta,
    "ocean_s_coordinate_g2": lambda h, eta: eta + (eta + h) * (20 * S + h * C) / (20 + h),
}


def terrain_following(name):
    """Temperature is the height of each cell, so a prediction is the tide less the depth."""
    rng = np.random.default_rng(0)
    h, eta = rng.uniform(100, 300, (4, 5)), rng.normal(0, 0.2, (3, 2, 4, 5))
    terms = "s: s_rho sigma: s_rho C: Cs_r eta: zeta depth: h depth_c: hc a: theta_s b: theta_b"
    attrs = {"standard_name": name, "formula_terms": terms, "positive": "up"}
    return xr.Dataset(
        {
            "temp": (
                ("member", "time", "y", "x", "s_rho"),
                HEIGHTS[name](h[..., None], eta[..., None]),
            ),
            "zeta": (("member", "time", "y", "x"), eta),
            "h": (("y", "x"), h, {"units": "meter"}),
            "Cs_r": ("s_rho", C),
            "hc": 20.0,
            "theta_s": 5.0,
            "theta_b": 0.4,
        },
        GRID | {"s_rho": ("s_rho", S, attrs), "time": [0.0, 1.0]},
    )


@pytest.mark.parametrize("name", HEIGHTS)
@pytest.mark.parametrize("lazy", [False, True])
def test_terrain_following_levels_are_where_their_formula_puts_them(name, lazy):
    prior = terrain_following(name)
    floor = float(prior["h"][1, 2])
    state = prior.chunk(member=1, s_rho=3) if lazy else prior
    result = seen(
        state,
        x=[1.3, 3.5, 2, 2, 2],
        y=[0.2, 2.7, 1, 1, 1],
        depth=[30, 70, 0, floor - 1, floor + 1],
        time=[0.4, 1, 0, 0, 0],
    )
    tide = prior["zeta"].interp(time=result["time"][:2], x=result["x"][:2], y=result["y"][:2])
    np.testing.assert_allclose(result["predicted"][:, :2], tide.values - [30, 70])
    np.testing.assert_allclose(result["predicted"][:, 2:4], prior["temp"][:, 0, 1, 2, [-1, 0]])
    assert result["status"][4] == "below_bottom"


@pytest.mark.filterwarnings("ignore:The innovations")
def test_vertical_localization_follows_the_terrain():
    prior = terrain_following("ocean_s_coordinate_g2")
    obs = xda.observations("temp", -55.0, error_std=0.1, x=2, y=1, s_rho=S[4], time=1.0)
    posterior = prior.enkf.analyze(obs, localization=xda.Localization(None, "uniform", vertical=40))
    height = (prior["temp"] - prior["zeta"]).mean("member")
    near = abs(height - height[1, 1, 2, 4]) < 40
    np.testing.assert_array_equal((posterior["temp"] != prior["temp"]).any("member"), near)


def test_missing_formula_terms_are_named():
    prior = terrain_following("ocean_s_coordinate_g2").drop_vars("hc")
    with pytest.raises(ValueError, match="needs 'hc'"):
        seen(prior, x=1, y=1, depth=5, time=0)
    obs = xda.observations("temp", 0.0, error_std=1, x=2, y=1, s_rho=S[4], time=1.0)
    with pytest.raises(ValueError, match="needs 'hc'"):
        prior.enkf.analyze(obs, localization=xda.Localization(3, vertical=40))


def test_hybrid_pressure_levels_interpolate_in_log_pressure():
    a, b = np.array([0.1, 0.2, 0.1, 0.0]), np.array([0.0, 0.2, 0.6, 0.98])
    surface = np.array([[1000.0, 900], [1010, 880]])
    pressure = 100 * (1000 * a + b * surface[..., None])
    attrs = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "a: hyam b: hybm p0: P0 ps: PS",
    }
    prior = xr.Dataset(
        {
            "temp": (("member", "x", "lev"), np.log(pressure)),
            "PS": (("member", "x"), surface, {"units": "hPa"}),
            "hyam": ("lev", a),
            "hybm": ("lev", b),
            "P0": ((), 1e5, {"units": "Pa"}),
        },
        {"x": [0, 1], "lev": ("lev", 1000 * (a + b), attrs)},
    )
    result = seen(prior, x=[0.5, 1, 1], pressure=[50000, 5000, 104000])
    np.testing.assert_allclose(result["predicted"][:, 0], np.log(50000))
    assert list(result["status"].values) == ["used", "outside", "outside"]


def test_a_coordinate_may_hold_the_depth_of_every_cell():
    height = -np.array([5.0, 20, 60])[:, None] * [1, 2]
    state = xr.DataArray(height, {"x": [0, 1], "z_rho": (("s", "x"), height)}, ("s", "x"), "temp")
    assert seen(state, x=0.5, depth=30)["predicted"].item() == pytest.approx(-30)


def test_the_repr_shows_what_was_detected_and_keeps_names_as_text():
    prior = layered().rename(ssh="<script>ssh").assign(drag=("member", np.arange(6.0)))
    text, page = repr(prior.da), prior.da._repr_html_()
    for fact in ("6 members", "thickness from 'h' on 'layer'", "on 'xq', 'y'", "updated globally"):
        assert fact in text
    assert "&lt;script&gt;ssh" in page
    assert "<script>" not in page


def test_a_profile_is_not_taken_for_the_surface():
    surface = layered()["ssh"]
    status = seen(surface.rename("sst"), "sst", x=1, y=1, depth=[0, 5, 500])["status"]
    assert list(status.values) == ["used", "used", "outside"]
    with pytest.warns(xda.XdaWarning, match="0 to 500 m deep"):
        seen(surface.rename("temp"), x=1, y=1, depth=[0, 5, 500])
