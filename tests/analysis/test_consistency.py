"""Variables that are worked out from others, a stable water column, and a limit on increments."""

import gsw
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda

#: The layers are 10, 10, 20 and 30 m thick, since they meet halfway between these depths.
DEPTH, THICKNESS = np.array([5.0, 15, 25, 55]), xr.DataArray([10.0, 10, 20, 30], dims="depth")
GRID = {"depth": DEPTH, "x": np.arange(6.0)}
NEAR = xda.Localization(3, vertical=20)
ROADS = {
    "global": ({}, None),
    "local": ({"localization": NEAR}, None),
    "relaxed": ({"localization": NEAR, "inflation": [1.2, xda.RTPS(0.7)]}, None),
    "lazy": ({"localization": NEAR}, {"x": 2, "depth": 1}),
    "lazy and global": ({}, {"x": 2, "depth": 1}),
}


def field(seed, mean=0.0, std=1.0, dims=("depth", "x"), **attrs):
    shape = (8, *(len(GRID[dim]) for dim in dims))
    values = mean + std * np.random.default_rng(seed).normal(size=shape)
    return xr.DataArray(values, {dim: GRID[dim] for dim in dims}, ("member", *dims), attrs=attrs)


def analysed(prior, name, value, road="local", **keywords):
    own, chunks = ROADS[road]
    place = {"x": 1.0, "depth": 5.0} if "depth" in prior[name].dims else {"x": 1.0}
    obs = xda.observations(name, value, error_std=0.1 * prior[name].std().item(), **place)
    state = prior if chunks is None else prior.chunk(chunks)
    return state.enkf.analyze(obs, **own | keywords).compute()


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("variables", [None, ["u"]])
def test_a_depth_mean_stays_that_of_its_current(road, variables):
    u = field(0).where(~((field(0)["x"] == 2) & (field(0)["depth"] > 20)))
    mean = u.weighted(THICKNESS).mean("depth").assign_attrs(xda_depth_mean_of="u")
    posterior = analysed(xr.Dataset({"ubar": mean, "u": u}), "u", 2.0, road, variables=variables)
    assert_allclose(posterior["ubar"], posterior["u"].weighted(THICKNESS).mean("depth"))
    assert abs(posterior["ubar"] - mean).max() > 0.1


@pytest.mark.parametrize("road", ROADS)
def test_layers_stretch_with_the_surface_at_both_time_levels(road):
    now = field(1, dims=["x"])
    before = (now + field(2, std=0.1, dims=["x"])).assign_attrs(xda_follows="sshn")
    prior = xr.Dataset({"sshn": now, "sshb": before})
    for name, surface in (("e3t_n", "sshn"), ("e3t_b", "sshb")):
        layers = (1 + prior[surface] / 70) * THICKNESS.assign_coords(depth=DEPTH)
        prior[name] = layers.drop_attrs().assign_attrs(xda_stretched_by=surface)
    posterior = analysed(prior, "sshn", 2.0, road)
    assert_allclose(posterior["sshb"] - before, posterior["sshn"] - now, atol=1e-12)
    for name, surface in (("e3t_n", "sshn"), ("e3t_b", "sshb")):
        assert_allclose(posterior[name], (1 + posterior[surface] / 70) * THICKNESS)


@pytest.mark.parametrize("variables", [None, ["T", "q"], ["THM", "q"], ["q"]])
def test_moist_and_dry_potential_temperature_agree(variables):
    def moist(state):
        return (state["T"] + 300) * (1 + 461.6 / 287 * state["q"]) - 300

    prior = xr.Dataset({"T": field(3), "q": field(4, 0.01, 0.002)})
    prior["THM"] = moist(prior).assign_attrs(xda_moist="T q 300")
    posterior = analysed(prior, "T", 2.0, variables=variables)
    assert_allclose(posterior["THM"], moist(posterior), atol=1e-11)
    for name in variables or ["T", "q"]:
        plain = analysed(prior.drop_attrs(), "T", 2.0, variables=variables)
        assert_allclose(posterior[name], plain[name])


def ice(area, thickness, **more):
    """Members along the first axis, and categories along the second."""
    dims = ("member", "ncat")
    state = xr.Dataset(
        {
            "area": (dims, area, {"standard_name": "sea_ice_area_fraction", "units": "1"}),
            "ice": (
                dims,
                np.multiply(area, thickness),
                {"standard_name": "sea_ice_volume_per_unit_area", "xda_bounds": [0, np.inf]},
            ),
            "probe": ("member", np.arange(len(area), dtype=float)),
        }
        | {name: (dims, *given) for name, given in more.items()},
        {"ncat": ("ncat", [0, 1], {"standard_name": "sea_ice_category"})},
    )
    state["area"].attrs["xda_bounds"] = [0, 1]
    return state


def test_new_ice_gets_the_heat_of_the_members_that_had_ice():
    area = np.array([[0.0, 0.1], [0.2, 0.1], [0.4, 0.1]])
    heat = np.array([[0.0, -3.3], [-3.0, -3.2], [-2.4, -3.1]])
    fixed = {"xda_fixed": 1, "xda_default": -9.0}
    prior = ice(
        area,
        [0.5, 2],
        enthalpy=(heat, fixed | {"xda_property_of": "ice"}),
        content=(heat * area * [0.5, 2], fixed | {"xda_scales_with": "ice"}),
    )
    posterior = prior.enkf.analyze(xda.observations("probe", 1.5, error_std=0.1))
    heat[0, 0] = (-3.0 * 0.2 - 2.4 * 0.4) / 0.6
    assert_allclose(posterior["enthalpy"], heat)
    assert_allclose(posterior["content"], heat * posterior["ice"])


def test_ice_categories_stay_in_the_order_of_their_thickness():
    prior = ice(np.array([[0.3, 0.3], [0.2, 0.3], [0.1, 0.3]]), [[0.3, 1.0], [0.45, 1], [0.9, 1]])
    posterior = prior.enkf.analyze(xda.observations("probe", 2.5, error_std=0.01))
    assert_allclose(posterior["area"][:, 0], 0.05, atol=0.002)
    assert_allclose(posterior["ice"] / posterior["area"], prior["ice"] / prior["area"])


def test_ice_whose_area_alone_is_analysed_keeps_its_thickness():
    prior = ice(np.array([[0.0, 0.3], [0.2, 0.4], [0.4, 0.5]]), [[0.0, 1.0], [0.3, 2], [0.6, 3]])
    posterior = prior.enkf.analyze(xda.observations("probe", 1.2, error_std=0.1), variables="area")
    assert_allclose(posterior["ice"] / posterior["area"], [[0.5, 1], [0.3, 2], [0.6, 3]])


def test_snow_that_alone_is_analysed_lies_only_on_ice():
    labels = {"standard_name": "surface_snow_volume_per_unit_area", "xda_bounds": [0, np.inf]}
    area = np.array([[0.0, 0.3], [0.2, 0.4], [0.4, 0.5]])
    prior = ice(area, [0.5, 2], snow=(area / 10, labels))
    posterior = prior.enkf.analyze(xda.observations("probe", 1.2, error_std=0.1), variables="snow")
    assert_array_equal(posterior["snow"] > 0, area > 0)
    assert_array_equal(posterior["area"], area)


def test_a_trace_of_area_does_not_get_a_tower_of_ice():
    prior = ice(np.array([[0.3, 1e-9], [0.3, 0.1]]), [[0.5, 2], [0.5, 3]])
    posterior = prior.enkf.analyze(xda.observations("probe", 0.5, error_std=0.1), variables="ice")
    assert_allclose(posterior["ice"][0] / posterior["area"][0], [0.5, 2])


def sea(seed):
    heat = {"standard_name": "sea_water_conservative_temperature", "units": "degC"}
    salt = {"standard_name": "sea_water_absolute_salinity", "units": "g kg-1"}
    temp = field(seed, 12, 0.5) - 0.02 * xr.DataArray(DEPTH, dims="depth")
    return xr.Dataset({"temp": temp.assign_attrs(heat), "salt": field(seed + 1, 35, 0.05, **salt)})


def density_steps(state):
    temp, salt = (state[name].transpose("depth", ...).values for name in ("temp", "salt"))
    pressure = np.cumsum(THICKNESS.values)[:-1, None, None]
    return gsw.rho(salt[1:], temp[1:], pressure) - gsw.rho(salt[:-1], temp[:-1], pressure)


@given(st.integers(0, 99), st.sampled_from(sorted(ROADS)), st.booleans())
def test_a_stable_analysis_overturns_nothing_and_keeps_heat_and_salt(seed, road, upward):
    prior = sea(seed)
    given_as = prior.isel(depth=slice(None, None, -1)) if upward else prior
    plain = analysed(prior, "temp", 10.0, road)
    stable = analysed(given_as, "temp", 10.0, road, stable=True).sortby("depth")
    allowed = np.minimum(density_steps(prior), 0) - 2e-5
    assert (density_steps(plain) < allowed).any()
    assert (density_steps(stable) >= allowed).all()
    for name in prior:
        assert_allclose(stable[name].dot(THICKNESS), plain[name].dot(THICKNESS))
    untouched = (density_steps(plain) >= allowed + 2e-5).all(axis=0)
    assert_allclose(
        *(s["temp"].transpose("depth", ...).values[:, untouched] for s in (stable, plain))
    )


def layered(thickness, temp):
    dims, heat = ("member", "layer"), {"standard_name": "sea_water_potential_temperature"}
    return xr.Dataset(
        {
            "h": (dims, thickness, {"standard_name": "cell_thickness"}),
            "temp": (dims, temp, heat | {"units": "degC"}),
            "probe": ("member", [0.0, 1]),
        }
    )


def test_mixing_passes_through_a_layer_that_has_vanished():
    prior = layered([[10.0, 0, 30]] * 2, [[12.0, 11, 10], [11, 10.9, 10.8]])
    posterior = prior.enkf.analyze(xda.observations("probe", 3.0, error_std=1e-5), stable=True)
    assert_allclose(posterior["temp"], (9 * 10 + 12.4 * 30) / 40, atol=1e-4)


def test_limited_layers_still_add_up():
    prior = layered([[10.0, 10, 10], [14, 8, 8]], [[12.0, 11, 10]] * 2)
    obs = xda.observations("probe", 1.0, error_std=1e-3)
    assert_allclose(prior.enkf.analyze(obs, max_increment={"h": 2.5})["h"].sum("layer"), 30)


def currents():
    mean = field(0).weighted(THICKNESS).mean("depth").assign_attrs(xda_depth_mean_of="u")
    return xr.Dataset({"u": field(0), "ubar": mean})


def test_a_derived_variable_takes_no_limit():
    with pytest.raises(ValueError, match="'ubar', which is worked out"):
        analysed(currents(), "u", 1.0, max_increment={"ubar": 0.1})


@pytest.mark.parametrize("chunks", [None, {"x": 2}])
def test_recentring_a_current_moves_its_depth_mean(chunks):
    prior = currents() if chunks is None else currents().chunk(chunks)
    moved = prior.da.recenter(currents().isel(member=0, drop=True), variables="u")
    assert (moved["ubar"].chunks is None) == (chunks is None)
    assert_allclose(moved["ubar"], moved["u"].weighted(THICKNESS).mean("depth"))


def test_a_redrawn_member_mixes_in_no_enthalpy_of_absent_ice():
    area = np.array([[0.1, 0.1], [0.2, 0.0], [0.0, 0.3]])
    prior = ice(
        area, [0.5, 2], heat=(-3.0 * (area > 0), {"xda_property_of": "ice", "xda_fixed": 1})
    )

    def first_fails(state, start, stop):
        return state.assign(probe=state["probe"].where(state["probe"] > 0))

    obs = xda.observations("probe", 1.5, error_std=1e3, time=1.0)
    failures = xda.Replace(retries=0, limit=0.5)
    with pytest.warns(xda.XdaWarning, match="redrawn"):
        run = prior.assign_coords(time=0.0).enkf.cycle(first_fails, obs, failures=failures, rng=0)
    assert_allclose(run["forecast"]["heat"].isel(member=0), -3)


def test_stability_needs_a_temperature_that_says_so():
    with pytest.raises(ValueError, match=r"stable=True needs a temperature .* standard name"):
        analysed(field(0).to_dataset(name="t"), "t", 1.0, stable=True)


@pytest.mark.parametrize("road", ROADS)
def test_increments_beyond_the_limit_shrink_alike(road):
    prior = xr.Dataset({"u": field(0), "v": field(1)})
    plain = analysed(prior, "u", 3.0, road) - prior
    limited = analysed(prior, "u", 3.0, road, max_increment={"u": 1.5}) - prior
    largest = abs(plain["u"]).max("member")
    assert largest.max() > 1.5 > largest.min()
    assert_allclose(limited["u"], plain["u"] * 1.5 / largest.clip(1.5), atol=1e-12)
    assert_array_equal(limited["v"], plain["v"])


@pytest.mark.parametrize("limit", [2.0, {"u": 0}, {"w": 1}])
def test_a_limit_must_be_a_size_for_a_variable(limit):
    with pytest.raises(ValueError, match="max_increment"):
        analysed(field(0).to_dataset(name="u"), "u", 1.0, max_increment=limit)


@pytest.mark.parametrize(
    "keywords", [{}, {"update": "iau"}, {"inflation": xda.ForecastInflation(1.1)}]
)
def test_a_run_keeps_its_depth_means(keywords):
    def drifting(state, start, stop):
        return state.assign(u=state["u"] + (stop - start), ubar=state["ubar"] + (stop - start))

    drifting.dt = 0.5
    prior = currents().assign_coords(time=0.0)
    obs = xda.observations("u", 4.0, error_std=0.3, x=1.0, depth=5.0, time=[1.0, 2.0])
    analysis = prior.enkf.cycle(drifting, obs, localization=NEAR, **keywords)["analysis"]
    assert_allclose(analysis["ubar"], analysis["u"].weighted(THICKNESS).mean("depth"))
