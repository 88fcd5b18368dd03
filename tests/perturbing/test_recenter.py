import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

RNG = np.random.default_rng(0)
GRID = {"lat": [0.0, 1.0], "lon": [10.0, 11.0, 12.0]}
TEMP, CONTROL = RNG.normal(10, 1, (4, 2, 3)), RNG.normal(20, 1, (2, 3))
EXPECTED = TEMP - TEMP.mean(0) + CONTROL
DAYS = np.array(["2020-01-01", "2020-01-02"], "M8[ns]")


@pytest.fixture
def ensemble():
    return xr.Dataset({"temp": (("member", *GRID), TEMP.copy(), {"units": "degC"})}, GRID)


@pytest.fixture
def control():
    return xr.Dataset({"temp": (tuple(GRID), CONTROL.copy(), {"units": "degC"})}, GRID)


@pytest.mark.parametrize(
    "changed",
    [
        lambda c: c,
        lambda c: c["temp"],
        lambda c: xr.DataTree(c),
        lambda c: c.chunk(lon=1),
        lambda c: c.transpose("lon", "lat").isel(lat=[1, 0]),
        lambda c: c.assign(temp=(c["temp"] + 273.15).assign_attrs(units="K"), other=1.0),
        lambda c: c.expand_dims(member=[7], time=DAYS[:1]),
    ],
)
def test_the_mean_is_the_controls_however_that_is_laid_out(ensemble, control, changed):
    moved = ensemble.da.recenter(changed(control))
    assert not moved.chunks
    assert "recenter" in moved.attrs["history"]
    expected = ensemble["temp"].copy(data=EXPECTED)
    xr.testing.assert_allclose(moved["temp"], expected, rtol=1e-12)
    assert moved["temp"].attrs == {"units": "degC"}
    assert_array_equal(ensemble["temp"], TEMP)


def test_it_is_lazy_and_keeps_precision_and_order(ensemble, control):
    lazy = ensemble["temp"].astype("f4").transpose("lon", "member", "lat").chunk(member=1, lon=2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It computed.")):
        moved = lazy.da.recenter(control.chunk(lat=1))
    assert (moved.dims, moved.chunks, moved.compute().dtype) == (lazy.dims, lazy.chunks, "f4")
    assert_allclose(moved.transpose("member", *GRID), EXPECTED, rtol=1e-6)


def test_land_stays_and_a_gap_in_the_control_is_warned_of(ensemble, control):
    ensemble["temp"][:, 0, 0] = np.nan
    control["temp"][0, :2] = np.nan
    expected = EXPECTED.copy()
    expected[:, 0, :2] = ensemble["temp"][:, 0, :2]
    with pytest.warns(xda.XdaWarning, match="control has no value of 'temp'"):
        assert_allclose(ensemble.da.recenter(control)["temp"], expected)
    ensemble.coords["sea"] = control["temp"].notnull().drop_attrs()
    assert_allclose(ensemble.da.recenter(control, mask=ensemble["sea"])["temp"], expected)
    ensemble["temp"].attrs["xda_mask"] = "sea"
    assert_allclose(ensemble.da.recenter(control.fillna(0))["temp"], expected)
    ensemble["temp"][2, 1, 1] = np.nan
    with pytest.raises(ValueError, match="NaN in some members"):
        ensemble.da.recenter(control)


def test_time_levels_follow_and_fixed_variables_stay(ensemble, control):
    ensemble["before"] = (ensemble["temp"] - 1).assign_attrs(xda_follows="temp")
    ensemble["fixed"] = ensemble["temp"].assign_attrs(xda_fixed=1)
    control["fixed"] = control["temp"]
    moved = ensemble.da.recenter(control)
    assert_allclose(moved["before"], EXPECTED - 1)
    assert_array_equal(moved["fixed"], TEMP)
    assert_allclose(ensemble.da.recenter(control, variables="fixed")["fixed"], EXPECTED)
    control["before"] = control["temp"] - 3
    assert_allclose(ensemble.da.recenter(control)["before"], EXPECTED - 3)


def test_bounds_are_kept(ensemble, control):
    ensemble["temp"].attrs["xda_bounds"] = [0, 20]
    assert_allclose(ensemble.da.recenter(control)["temp"], EXPECTED.clip(0, 20))


def test_a_variable_that_the_control_lacks_is_named(ensemble, control):
    ensemble["salt"] = ensemble["temp"]
    with pytest.warns(xda.XdaWarning, match="lacks 'salt'"):
        assert_array_equal(ensemble.da.recenter(control)["salt"], TEMP)
    assert_allclose(ensemble.da.recenter(control, variables="temp")["temp"], EXPECTED)
    with pytest.raises(ValueError, match="lacks 'salt'"):
        ensemble.da.recenter(control, variables=["temp", "salt"])


def test_times_are_matched(ensemble, control):
    run = xr.concat([control + 5, control], "time").assign_coords(time=DAYS)
    now = ensemble.assign_coords(time=DAYS[1])
    assert_allclose(now.da.recenter(run)["temp"], EXPECTED)
    assert_allclose(now.expand_dims("time").da.recenter(run)["temp"][0], EXPECTED)
    both = ensemble.expand_dims(time=DAYS[::-1]).da.recenter(run)
    assert_allclose(both["temp"], [EXPECTED, EXPECTED + 5])
    with pytest.warns(xda.XdaWarning, match="control is at 2020-01-01"):
        assert now.da.recenter(run.isel(time=0))["time"] == DAYS[1]


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda c: c.expand_dims(member=2), "has 2 members"),
        (lambda c: c.rename(temp="sst"), "lacks 'temp'"),
        (lambda c: c.isel(lon=0, drop=True), "has the sizes"),
        (lambda c: c.expand_dims(time=DAYS), "has the sizes"),
        (lambda c: c.assign_coords(lon=c["lon"] + 0.5), "labels along 'lon'"),
        (lambda c: c.assign(temp=c["temp"].assign_attrs(units="m")), "cannot be converted"),
    ],
)
def test_a_control_that_does_not_fit_is_refused(ensemble, control, changed, message):
    with pytest.raises(ValueError, match=message):
        ensemble.da.recenter(changed(control))


def test_positions_that_are_no_index_must_agree(ensemble, control):
    stations, other = (
        one.isel(lat=0).swap_dims(lon="station") for one in (ensemble, control.isel(lon=[2, 1, 0]))
    )
    with pytest.raises(ValueError, match="'lon' differs"):
        stations.da.recenter(other)
    with pytest.raises(ValueError, match="no members"):
        control.da.recenter(ensemble)


def test_ice_does_not_overfill_a_cell():
    attrs, dims = {"standard_name": "sea_ice_area_fraction"}, ("member", "ncat")
    ensemble = xr.DataArray([[0.3, 0.3], [0.1, 0.1]], dims=dims, attrs=attrs)
    moved = ensemble.da.recenter(xr.DataArray([0.65, 0.25], dims="ncat"))
    assert_allclose(moved, [[0.75 / 1.1, 0.35 / 1.1], [0.55, 0.15]])


def test_a_depth_mean_that_the_control_lacks_follows_its_source_without_a_warning(ensemble):
    u = ensemble["temp"].expand_dims(depth=[5.0, 15.0], axis=1).drop_attrs()
    mean = u.mean("depth").assign_attrs(xda_depth_mean_of="u")
    state = xr.Dataset({"u": u, "ubar": mean})
    moved = state.da.recenter(state[["u"]].mean("member") + 1)
    assert_allclose(moved["ubar"], mean + 1)
