import numpy as np
import pytest
import xarray as xr

import xda
from tests.models import naive_ocean
from tests.runs import assert_same_run
from xda.models import LayeredOcean

MODEL, FIELDS = LayeredOcean.small(), ("thickness", "u", "v", "sst")
UNFORCED = {"wind": 0, "heat_exchange": 0, "stirring": 0}


@pytest.fixture(scope="module")
def state():
    return MODEL.initial_state(years=4)


@pytest.fixture(scope="module")
def members(state):
    return MODEL(MODEL.ensemble(state, 6, rng=0), 1455.0, 1470.0)


def heat(state):
    return (state["thickness"] * state["temp"]).sum(["layer", "y", "x"])


@pytest.mark.parametrize("day", [1455, 1560], ids=["winter", "spring"])
def test_against_a_naive_twin_whose_heat_budget_closes(state, day):
    start = MODEL(state, 1455, day)
    arrays, gained = [start[name].values for name in FIELDS], 0
    for step in range(12):
        *arrays, flux = naive_ocean.step(*arrays, day + step // 8)
        gained += flux
    end = MODEL(start, day, day + 1.5)
    for name, expected in zip(FIELDS, arrays, strict=True):
        np.testing.assert_allclose(end[name], expected, rtol=0, atol=1e-8)
    assert float(heat(end) - heat(start)) == pytest.approx(gained, rel=1e-10)


def test_a_year_of_weather_keeps_volume_and_an_insulated_oceans_heat(members):
    path = LayeredOcean(heat_exchange=0).run(members, 1470 + 30 * np.arange(13))
    for total in (path["thickness"].sum(["layer", "y", "x"]), heat(path)):
        assert float(abs(total / total[0] - 1).max()) < 1e-12
    assert float(path["thickness"].min()) == 0
    assert float(path["thickness"].isel(layer=0).min()) > 20 - 1e-9


def level(model):
    state = model.at_rest()
    state["sst"][:] = state["temp"][0] = 24.0
    return state


def test_an_unforced_level_ocean_stays_at_rest():
    model = LayeredOcean(**UNFORCED)
    xr.testing.assert_equal(
        model(level(model), 0, 100).drop_vars("time"), level(model).drop_vars("time")
    )


@pytest.mark.parametrize("mode", [0, 1])
def test_an_internal_wave_has_its_theoretical_speed(mode):
    model = LayeredOcean(100, coriolis=0, beta=0, viscosity=0, diffusivity=0, **UNFORCED)
    start = level(model)
    depths, buoyancy = start["thickness"].values[:, 0, 0], 9.81 * 2e-4 * np.arange(24, 3, -2)
    coupling = depths[:, None] * np.minimum.outer(buoyancy, buoyancy)
    squares, shapes = map(np.real, np.linalg.eig(coupling))
    chosen = np.argsort(-squares)[mode]
    wave = shapes[:, chosen, None, None] * np.cos(2 * np.pi * start["x"].values / 4000)
    period = 4e6 / squares[chosen] ** 0.5 / 86400
    start["thickness"] += 0.01 * wave
    times = model.dt * np.arange(round(period / model.dt))
    height = ((model.run(start, times)["thickness"].values - depths[:, None, None]) * wave).sum(
        (1, 2, 3)
    )
    nodes = np.flatnonzero(np.diff(np.sign(height)))
    crossings = times[nodes] + model.dt * height[nodes] / (height[nodes] - height[nodes + 1])
    assert 2 * np.diff(crossings).item() == pytest.approx(period, rel=0.005)


def test_two_gyres_are_strongest_in_the_west(state):
    between = state["thickness"].rolling(y=2).mean()[:, 1:].values
    sverdrups = (between * state["v"].values[:, 1:-1]).sum(axis=0) * 0.2
    for row, sign in ((5, 1), (17, -1)):
        flow = sign * sverdrups[row]
        assert flow.argmax() == 0
        assert flow[0] > 3 * abs(flow[5:]).max()
        assert 12 < flow.cumsum().max() < 28


def test_the_weather_has_its_size_and_its_memory():
    from xda.models.ocean.stepping import Weather

    weather = Weather(np.array([0.0, 1000]), np.zeros(1), [0.04, 0.04, 3.0], 1000, 3.0, seed=0)
    days = np.array([weather.from_day(member, 0)[:4000] for member in range(8)])[..., 0]
    np.testing.assert_allclose(days.std(axis=(0, 1, 3)), [0.04, 0.04, 3], rtol=0.03)
    air = days[:, :, 2] / 3
    assert (air[:, 3:] * air[:, :-3]).mean() == pytest.approx(np.exp(-1), abs=0.03)
    assert (air[..., 0] * air[..., 1]).mean() == pytest.approx(np.exp(-1), abs=0.03)
    assert abs((air[1:] * air[:-1]).mean()) < 0.03


def test_a_members_weather_follows_its_label_and_the_day_alone(members):
    members = members.assign_coords(member=[7, 3, 9, 0, 1, 2])
    whole = MODEL(members, 1470, 1530)
    pieces = MODEL(MODEL(members.isel(member=[2, 0]), 1470, 1481.625), 1481.625, 1530)
    xr.testing.assert_identical(pieces, whole.isel(member=[2, 0]))
    xr.testing.assert_identical(MODEL(members.sel(member=9), 1470, 1530), whole.sel(member=9))
    xr.testing.assert_identical(MODEL(members.transpose(), 1470, 1530), whole.transpose())
    assert float(abs(LayeredOcean(rng=1)(members, 1470, 1530) - whole)["sst"].mean()) > 0.1


def test_perturbed_interfaces_have_their_spread_and_do_not_cross(state):
    ensemble = MODEL.ensemble(state, 100, rng=0)
    assert float(ensemble["thickness"].min()) >= 0
    assert float(ensemble["thickness"].sum("layer").da.spread()) == pytest.approx(50, rel=0.05)
    lazy = MODEL.ensemble(state.chunk(), 100, rng=0)
    assert lazy["thickness"].chunksizes["member"] == (1,) * 100
    xr.testing.assert_identical(lazy.compute(), ensemble)


def test_a_finer_grid_starts_from_the_coarse_spin_up_and_stays_near_it():
    fine, coarse = LayeredOcean(50), MODEL.initial_state(years=1)
    assert (fine.dt, LayeredOcean.large().at_rest()["sst"].shape) == (1 / 32, (384, 320))
    later = fine(fine.initial_state(years=1), 375, 385)["sst"].coarsen(x=4, y=4).mean()
    assert float((later - MODEL(coarse, 375, 385)["sst"]).std()) < 0.2


def test_cycles_depend_on_neither_chunks_nor_a_resume(state, members, tmp_path):
    truth = MODEL.run(state, [1455, 1471, 1472, 1473]).isel(time=slice(1, None))
    profile = {"x": 1500, "y": 2000, "depth": [50, 300, 700], "time": truth["time"].values}
    obs = [truth["sst"][:, ::6, ::6].da.observe(error_std=0.3, rng=0)]
    obs += [truth.da.observe(variables="temp", error_std=0.3, rng=1, **profile)]
    obs, keywords = xr.concat(obs, "obs"), {"localization": 1500, "bounds": MODEL.bounds}
    whole = members.enkf.cycle(MODEL, obs, **keywords)
    assert (whole["observations"]["status"] == "used").all()
    assert float(whole["analysis"]["thickness"].isel(layer=0).min()) >= 20

    keywords |= {"store": tmp_path / "run", "resume": True}
    members.chunk(member=4).enkf.cycle(MODEL, obs.isel(obs=obs["time"] < 1472), **keywords)
    assert_same_run(members.chunk(member=2).enkf.cycle(MODEL, obs, **keywords), whole, 1e-7)


def test_bad_input_is_refused(state):
    with pytest.raises(ValueError, match="does not fit the basin"):
        LayeredOcean(150)
    with pytest.raises(ValueError, match="air_noise is -1"):
        LayeredOcean(air_noise=-1)
    with pytest.raises(ValueError, match="the state's resolution"):
        LayeredOcean(100)(state, 0, 1)
    with pytest.raises(xda.models.ModelFailure, match="blown up"):
        LayeredOcean(viscosity=1e6)(state, 15, 200)
    with pytest.raises(ValueError, match="initial_state"):
        MODEL(state.drop_vars("u"), 0, 1)
    with pytest.raises(ValueError, match=r"bounds=model\.bounds"):
        MODEL(state.assign(thickness=state["thickness"] - 1), 0, 1)
    obs = xda.observations("sst", 15.0, error_std=1, x=500, y=500, time=1456)
    with pytest.raises(ValueError, match="without its noise"):
        state.kalman.cycle(MODEL, obs, covariance=1.0)
