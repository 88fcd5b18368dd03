"""Scores against observations, held to the same sums written out by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

RNG = np.random.default_rng(0)
X = np.arange(12.0)
STATE = xr.Dataset(
    {name: (("member", "x"), RNG.normal(size=(9, 12)), {"units": "K"}) for name in ("t", "s")},
    {"x": X},
)
OBS = xda.observations(["t"] * 8 + ["s"] * 4, RNG.normal(size=12), error_std=0.5, x=X)
MEMBERS, VALUES = STATE["t"].values[:, :8], OBS["value"].values[:8]
MISFIT, VARIANCE = MEMBERS.mean(0) - VALUES, MEMBERS.var(0, ddof=1)
EXPECTED = {
    "rmse": np.sqrt(np.mean(MISFIT**2)),
    "bias": MISFIT.mean(),
    "crps": abs(MEMBERS - VALUES).mean() - abs(MEMBERS - MEMBERS[:, None]).mean() / 2,
    "spread_error_ratio": np.sqrt((VARIANCE.mean() + 0.25) / np.mean(MISFIT**2)),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_each_score_takes_a_table(name):
    ways = [
        getattr(STATE.da, name)(OBS)["t"],
        getattr(STATE["t"].da, name)(OBS),
        getattr(STATE.chunk(member=4).da, name)(OBS)["t"],
        getattr(STATE.da.innovations(OBS).da, name)(OBS)["t"],
        getattr(STATE.chunk(x=5).da.innovations(OBS).da, name)(OBS)["t"],
    ]
    np.testing.assert_allclose([float(one) for one in ways], EXPECTED[name])


def test_chi_squared_ranks_and_the_summary_take_one_too():
    chi = np.mean(MISFIT**2 / (VARIANCE + 0.25))
    assert STATE.da.chi_squared(OBS, by="field").sel(field="t") == pytest.approx(chi)
    table = STATE.da.summary(OBS)["t"]
    assert table["withheld χ²"] == pytest.approx(chi)
    assert table["crps"] == pytest.approx(EXPECTED["crps"])
    assert table["spread"] == pytest.approx(np.sqrt(VARIANCE.mean()))
    ranks = STATE["t"].da.rank_histogram(OBS.assign(error_std=1e-9))
    np.testing.assert_array_equal(ranks, np.bincount((MEMBERS < VALUES).sum(0), minlength=10))


def test_scores_are_in_the_states_units_and_can_be_weighted_or_kept_by_row():
    celsius = OBS.assign(value=OBS["value"] - 273.15, units="degC")
    found = STATE.da.rmse(celsius)["t"]
    assert (float(found), found.units) == (pytest.approx(EXPECTED["rmse"]), "K")
    np.testing.assert_allclose(STATE.da.bias(OBS, [])["t"], [*MISFIT, *[np.nan] * 4])
    weights = xr.DataArray(X, dims="obs")
    assert STATE.da.bias(OBS, weights=weights)["t"] == pytest.approx(
        np.average(MISFIT, weights=X[:8])
    )
    with pytest.raises(ValueError, match="run along 'obs'"):
        STATE.da.rmse(OBS, "x")


def test_rows_that_cannot_be_scored_are_told_of():
    with pytest.warns(xda.XdaWarning, match="4 of 12 observations are left out .* 4 outside"):
        found = STATE.da.rmse(OBS.assign(x=OBS["x"].where(OBS["field"] == "t", 99)))
    assert found["t"] == pytest.approx(EXPECTED["rmse"])
    assert np.isnan(found["s"])
    with pytest.raises(ValueError, match="None of the 12"):
        STATE.da.rmse(OBS.assign(x=OBS["x"] + 99))


def test_a_run_is_scored_at_each_rows_time_whether_it_kept_members_or_moments():
    timed = OBS.assign(time=("obs", [1.0, 2] * 6))
    start = STATE.assign_coords(time=0.0)
    runs = [start.enkf.cycle(lambda s, *_: s, timed, keep=k) for k in ("members", "moments")]
    first = STATE.enkf.analyze(timed.isel(obs=slice(0, None, 2)))
    withheld = OBS.assign(time=("obs", [1.0] * 12))
    for run in runs:
        for name in ("rmse", "spread_error_ratio"):
            found = getattr(run.da, name)(withheld)
            for group, state in (("forecast", STATE), ("analysis", first)):
                expected = getattr(state.da, name)(OBS)
                xr.testing.assert_allclose(found[group].to_dataset(), expected)
        assert run.da.chi_squared(withheld) == pytest.approx(first.da.chi_squared(OBS))
        assert run.da.summary(withheld).loc["forecast rmse", "t"] == pytest.approx(EXPECTED["rmse"])


@pytest.mark.parametrize(
    "column",
    [
        np.array(["a", "b", np.nan] * 4, object),
        np.array(["a", 7, "b"] * 4, object),
        np.array([1.0, np.nan, 2.0] * 4),
        np.array(["2020-01-01", "NaT", "2020-01-02"] * 4, "M8[ns]"),
    ],
)
@pytest.mark.parametrize("name", ["ship", "spread"])
def test_desroziers_groups_by_any_column(column, name):
    seen = STATE.da.innovations(OBS).assign({name: ("obs", column)})
    seen["residual"] = seen["innovation"] / 4
    found = seen.da.desroziers(by=name)["estimated_error_std"]
    expected = pd.Series(seen["innovation"] ** 2 / 4).groupby(column).mean() ** 0.5
    np.testing.assert_allclose(found, expected)
    both = seen.da.desroziers(by=["field", name])["estimated_error_std"]
    assert both.shape == (2, len(expected))


def test_desroziers_tells_when_a_group_mixes_units():
    seen = STATE.da.innovations(OBS).assign(ship="a", units=("obs", ["K"] * 8 + ["psu"] * 4))
    with pytest.warns(xda.XdaWarning, match=r"by=\['field', 'ship'\]"):
        seen.assign(residual=seen["innovation"]).da.desroziers(by="ship")


@pytest.mark.parametrize(
    ("own", "dates", "message"),
    [
        (None, ["1981-01-01", "1997-12-01"], "from 1981-01-01 to 1997-12-01, .* no times"),
        (np.datetime64("1981-01-01"), ["1981-01-01", "1981-07-01"], "no times"),
        (np.datetime64("1981-01-01"), ["1990-01-01", "1990-01-02"], "state is of 1981-01-01"),
        (
            xr.date_range("1981", periods=1, calendar="noleap")[0],
            ["1980-02-29", "1980-03-01"],
            "state is of 1981-01-01",
        ),
    ],
)
def test_observations_of_other_dates_are_told_of(own, dates, message):
    state = STATE if own is None else STATE.assign_coords(time=own)
    obs = xda.observations("t", 0.0, error_std=1.0, x=[1, 2], time=dates)
    for call in (state.enkf.analyze, state.da.rmse):
        with pytest.warns(xda.XdaWarning, match=message):
            call(obs)


def test_a_months_observations_pass_for_that_month():
    obs = xda.observations("t", 0.0, error_std=1.0, x=[1, 2], time=["1981-01-01", "1981-01-31"])
    state = STATE.assign_coords(time=np.datetime64("1981-01-01"))
    xr.testing.assert_equal(state.enkf.analyze(obs), state.enkf.analyze(obs.drop_vars("time")))
