"""Runs whose states have forcings or stacked dimensions, and selections of a run's times."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xda

DAYS = pd.date_range("2015-06-01", periods=7)
NOISE = np.random.default_rng(0).normal(size=(6, 4))
PRIOR = xr.Dataset({"t": (("member", "x"), NOISE)}, {"time": DAYS[0], "x": np.arange(4.0)})


def persistence(state, start, stop):
    return state


def observed(days, **columns):
    values = np.linspace(0.0, 1.0, len(days))
    return xda.observations("t", values, error_std=1.0, time=days, **({"x": 1.0} | columns))


@pytest.mark.parametrize("keep", ["members", "moments"])
@pytest.mark.parametrize("dim", ["day", "valid_time"])
def test_members_may_carry_a_dated_forcing(dim, keep, tmp_path):
    heat = xr.DataArray(np.ones((6, 7)).cumsum(0), {dim: DAYS}, ("member", dim))
    prior = PRIOR.assign(heat=heat.assign_attrs(xda_carried=1))

    def warming(state, start, stop):
        gain = state["heat"].sel({dim: slice(start, stop)}).isel({dim: slice(1, None)}).sum(dim)
        return state.assign(t=state["t"] + gain)

    run = prior.enkf.cycle(warming, observed(DAYS[[2]]), keep=keep, store=tmp_path / "run.zarr")
    assert_allclose(run["forecast"]["t"].mean(), NOISE.mean() + 2 * 3.5)
    assert run["checkpoint"]["heat"].shape == heat.shape
    assert run.da.summary().loc["observations used", "t"] == 1


@pytest.mark.parametrize("keep", ["members", "moments"])
def test_stacked_dimensions_are_stored_and_come_back(keep, tmp_path):
    labels = {"model": ["a", "b"], "year": [1, 2, 3], "y": [0.0, 1], "x": [0.0, 1]}
    prior = xr.DataArray(NOISE.reshape(2, 3, 2, 2), labels, name="t").assign_coords(time=DAYS[0])
    prior, obs = prior.stack(member=["model", "year"], cell=["y", "x"]), observed(DAYS[1:3], y=0.0)
    stored = {"store": tmp_path / "run.zarr", "resume": True, "keep": keep}
    prior.enkf.cycle(persistence, obs.isel(obs=[0]), **stored)
    run = prior.enkf.cycle(persistence, obs, **stored)
    expected = prior.enkf.cycle(persistence, obs, keep=keep)
    members = "analysis" if keep == "members" else "checkpoint"
    for one in (run, expected):
        assert one[members]["t"].sel(model="b").unstack("cell").sizes["year"] == 3
    xr.testing.assert_allclose(run[members]["t"], expected[members]["t"])


@pytest.mark.parametrize("stored", [False, True])
def test_diagnostics_of_some_times_count_their_observations(stored, tmp_path):
    obs = observed(DAYS[[1, 1, 2, 4, 4, 4, 6]] - pd.Timedelta("3h"))
    store = tmp_path / "run.zarr" if stored else None
    run = PRIOR.enkf.cycle(persistence, obs, times=DAYS[1:], store=store)

    def used(part, **keywords):
        return part.da.summary(**keywords).loc["observations used", "t"]

    later = run.sel(time=slice(DAYS[3], None))
    assert (used(run), used(later), used(later, burn_in=2)) == (7, 4, 1)
    assert (used(run.isel(time=[0, 5])), used(run.isel(time=3))) == (3, 3)
    own = run["observations"].to_dataset().isel(obs=slice(3, None))
    assert_allclose(later.da.chi_squared(), own.da.chi_squared())
    drawn = later.da.plot.innovations(ax=Figure().gca()).lines[0].get_xdata()
    assert list(drawn) == list(DAYS[[4, 6]].values)


def test_a_selection_whose_cycles_are_unknown_gives_a_warning(tmp_path):
    PRIOR.enkf.cycle(persistence, observed(DAYS[1:]), store=tmp_path / "run.zarr")
    with pytest.warns(xda.XdaWarning, match="all its observations count"):
        xr.open_datatree(tmp_path / "run.zarr").isel(time=[0]).da.chi_squared()


@pytest.mark.parametrize("by_field", [False, True])
@pytest.mark.parametrize("prior", [PRIOR, PRIOR["t"].T, PRIOR.expand_dims("time")])
def test_validation_gives_an_operator_the_state_as_the_run_does(prior, by_field):
    def pick(state, rows):
        assert type(state) is type(prior)
        array = state if isinstance(state, xr.DataArray) else state["t"]
        assert array.shape == (prior if state is array else prior["t"]).shape
        cells = xr.Variable("obs", rows["x"].values.astype(int))
        return array.squeeze().isel(x=cells).drop_vars("time")

    def drifting(state, start, stop):
        return state + (stop - start) / np.timedelta64(10, "D")

    obs = observed(np.repeat(DAYS[[2, 3, 4]], 4), x=np.tile(np.arange(4.0), 3))
    keywords = {"model": drifting, "folds": 2, "times": DAYS[[2, 4]]}
    own = prior.enkf.validate(obs, operator={"t": pick} if by_field else pick, **keywords)
    pd.testing.assert_frame_equal(own.scores(), prior.enkf.validate(obs, **keywords).scores())
