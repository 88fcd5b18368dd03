"""Calendar periods, a record's priors, and observations that are means over other spans."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import oracles


def record_of(times, memory=0.0, cycle=0.0, seed=0):
    """Three independent cells with unit variance, which remember this share of the last step."""
    values = np.random.default_rng(seed).normal(size=(len(times), 3))
    for step in range(1, len(times)):
        values[step] = memory * values[step - 1] + (1 - memory**2) ** 0.5 * values[step]
    record = xr.DataArray(values, {"time": times, "x": [0.0, 1, 2]}, name="tas")
    if cycle:
        record -= cycle * np.cos(2 * np.pi * (record["time.month"] - 1) / 12)
    return record


MONTHS = pd.date_range("1900", periods=1200, freq="MS")


def static_prior(members=30):
    return record_of(np.arange(members)).rename(time="member")


def test_a_month_takes_its_own_observations_and_the_records_prior_of_that_month():
    record = record_of(MONTHS, cycle=10)
    dates = pd.to_datetime(["2000-01-01", "2000-01-31T23:59", "2000-03-01"], format="ISO8601")
    obs = xda.observations("tas", [-8.0, -9.0, -4.0], error_std=0.5, x=1, time=dates)
    found = record.enkf.reconstruct(obs, freq="MS", keep="members")["tas"]
    assert_array_equal(found["time"], pd.date_range("2000", periods=3, freq="MS"))
    for month, rows in (("2000-01", [0, 1]), ("2000-03", [2])):
        expected = record.da.ensemble(month).enkf.analyze(obs.isel(obs=rows))
        assert_allclose(found.sel(time=f"{month}-01"), expected)
    assert_allclose(found.sel(time="2000-02-01"), record.da.ensemble("2000-02"))


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard"])
def test_periods_follow_the_calendar_of_the_observations_also_long_ago(calendar):
    dates = xr.date_range("0850-02-10", periods=5, freq="100D", calendar=calendar, use_cftime=True)
    obs = xda.observations("tas", 1.0, error_std=1, x=0, time=dates.values)
    found = static_prior().enkf.reconstruct(obs, freq="QS-DEC")
    assert found["time"].dt.calendar == calendar
    assert found["time"].dt.strftime("%Y-%m-%d").values[[0, 1]].tolist() == [
        "0849-12-01",
        "0850-03-01",
    ]
    assert_array_equal(found["time_bounds"][:-1, 1], found["time"][1:])


def test_dates_before_1678_need_no_other_calendar():
    dates = np.array(["1000-07-02", "1002-07-02"], "M8[s]")
    obs = xda.observations("tas", 1.0, error_std=1, x=0, time=dates)
    assert static_prior().enkf.reconstruct(obs, freq="YS")["time.year"].values.tolist() == [
        1000,
        1001,
        1002,
    ]


def test_numbered_years_take_a_record_of_dated_years_and_a_number_as_freq():
    record = record_of(xr.date_range("1860-07-01", periods=200, freq="360D", calendar="360_day"))
    obs = xda.observations("tas", [1.0, 2.0, 0.5], error_std=1, x=0, time=[1003, 1009, 1010])
    yearly = record.enkf.reconstruct(obs, keep="members")["tas"]
    assert_allclose(yearly[0], record.da.ensemble().enkf.analyze(obs.isel(obs=[0])))
    decadal = record.enkf.reconstruct(obs.isel(obs=[0, 2]), freq=10, keep="members")["tas"]
    decades = record.coarsen(time=10).mean().drop_vars("time").rename(time="member")
    assert decadal["time"].values.tolist() == [1000, 1010]
    assert_allclose(decadal[1], decades.enkf.analyze(obs.isel(obs=[2])))


@pytest.mark.parametrize(
    ("freq", "meant"), [("ME", "'MS'"), ("Y", "'YS'"), ("monthly", "'MS' for")]
)
def test_a_frequency_that_is_not_one_of_starts_is_refused(freq, meant):
    obs = xda.observations("tas", 1.0, error_std=1, x=0, time=MONTHS[:2])
    with pytest.raises(ValueError, match=meant):
        static_prior().enkf.reconstruct(obs, freq=freq)


def yearly_means(record, months):
    """The record's means over some months of each year, weighted by their days."""
    days = record["time"].dt.days_in_month * record["time.month"].isin(months)
    return (record * days).groupby("time.year").sum() / days.groupby("time.year").sum()


def test_a_summer_mean_is_predicted_by_the_summers_of_the_years_that_it_updates():
    record = record_of(MONTHS, memory=0.5, cycle=10)
    summer = {"time": np.datetime64("2001-07-17"), "time_span": "92D"}
    obs = xda.observations("tas", 10.0, error_std=0.3, x=1, **summer)
    found = record.enkf.reconstruct(obs, freq="YS").compute()
    both = np.column_stack([yearly_means(record, m)[:, 1] for m in (range(1, 13), [6, 7, 8])])
    mean, covariance = oracles.kalman(both, np.array([[0.0, 1.0]]), np.array([10.0]), 0.09)
    assert_allclose(found["tas"].sel(x=1), mean[0], atol=0.005)
    assert_allclose(found["tas_spread"].sel(x=1), covariance[0, 0] ** 0.5, atol=0.005)


def test_a_winter_tells_of_both_years_that_it_lies_in():
    record = record_of(MONTHS)
    winter = {"time": np.datetime64("2001-01-15"), "time_span": "90D"}
    found = record.enkf.reconstruct(
        xda.observations("tas", 2.0, error_std=0.01, x=1, **winter), freq="YS"
    )
    # Of three independent months with the mean 2, one is in the old year and two are in the new.
    assert_allclose(found["tas"].sel(x=1), [2 / 12, 4 / 12], atol=0.13)


def decade_and_years(value=1.0, sites=1):
    decadal = xda.observations(
        "tas", [value] * sites, error_std=0.1, x=1, time=1005.0, time_span=9.0
    )
    annual = xda.observations(
        "tas", 0.0, error_std=1e3, x=0, time=np.arange(995.0, 1016), time_span=1.0
    )
    return xr.concat([decadal, annual], "obs")


@pytest.mark.parametrize("sites", [1, 5])
def test_with_a_static_prior_a_long_mean_is_one_of_independent_years(sites):
    prior = static_prior(500)
    found = prior.enkf.reconstruct(decade_and_years(sites=sites)).sel(x=1).compute()
    mean, variance = float(prior.sel(x=1).mean()), float(prior.sel(x=1).var(ddof=1))
    gain = (variance / 9) / (variance / 9 + 0.01 / sites)
    within = abs(found["time"] - 1005) <= 4
    assert_allclose(found["tas"], mean + within * gain * (1 - mean), atol=0.003)
    assert_allclose(found["tas_spread"] ** 2, variance * (1 - within * gain / 9), atol=0.003)


def test_with_a_record_a_long_mean_has_the_records_persistence():
    record = record_of(np.arange(200.0), memory=0.8)
    found = record.enkf.reconstruct(decade_and_years()).sel(x=1, time=1005).compute()
    series = record.sel(x=1)
    both = np.column_stack([series, series.rolling(time=9, center=True).mean()])[4:-4]
    mean, covariance = oracles.kalman(both, np.array([[0.0, 1.0]]), np.array([1.0]), 0.01)
    assert_allclose(found["tas"], mean[0], atol=0.05)
    assert_allclose(found["tas_spread"], covariance[0, 0] ** 0.5, rtol=0.12)
    assert found["tas_spread"] < 0.7 * series.std()


def test_decadal_means_of_a_record_are_the_prior_of_decades():
    record = record_of(xr.date_range("1000", periods=400, freq="YS", use_cftime=True))
    middle = xr.date_range("1505", periods=1, use_cftime=True).values
    obs = xda.observations("tas", 1.0, error_std=0.1, x=1, time=middle, time_span="3652D")
    found = record.enkf.reconstruct(obs, freq="10YS").compute()
    assert found["time.year"].values.tolist() == [1500]
    assert 0.2 < found["tas_spread"].sel(x=0).item() < 0.45
    assert found["tas"].sel(x=1).item() == pytest.approx(0.91, abs=0.05)


def test_a_withheld_summer_is_compared_with_the_analysed_summer():
    record = record_of(MONTHS, cycle=10)
    summer = {"time": np.datetime64("2001-07-17"), "time_span": "92D"}
    obs = xda.observations("tas", [10.0, 10.0], error_std=0.01, x=1, site=["a", "b"], **summer)
    found = record.enkf.validate(obs, freq="YS", withhold={"site": "b"})
    assert_allclose(
        found.prior["predicted"].mean(), yearly_means(record, [6, 7, 8])[:, 1].mean(), atol=0.01
    )
    assert_allclose(found.posterior["predicted"].mean(), 10, atol=0.01)


def test_a_withheld_decade_is_compared_with_the_mean_of_its_years():
    obs = decade_and_years().assign(x=1.0, error_std=0.5, value=lambda o: (o["time"] - 1000) / 9)
    prior = static_prior()
    found = prior.enkf.validate(obs, withhold=(obs["time_span"] > 1).values, reconstruct=True)
    years = prior.enkf.reconstruct(obs.isel(obs=slice(1, None))).sel(x=1, time=slice(1001, 1009))
    assert_allclose(found.posterior["predicted"].mean(), years["tas"].mean())
    assert_allclose(found.posterior["predicted"].std(ddof=1), years["tas_spread"][0] / 3)


@pytest.mark.parametrize(
    ("prior", "columns", "freq", "message"),
    [
        (
            "static",
            {"time": ["2001-07-17"], "time_span": "92D"},
            "YS",
            "no seasons within a period",
        ),
        ("static", {"time": ["2001-01-01"], "time_span": "365D"}, "YS", "stamp them at its middle"),
        ("record", {"time": ["2001-02-01", "2001-07-01"]}, "YS", "mean of the whole period"),
        ("record", {"time": ["2001-07-17"], "time_span": "92D"}, None, "To reconstruct every step"),
        ("record", {"time": ["2001-07-17"]}, "D", "shorter than a step of the record"),
    ],
)
def test_a_span_that_may_be_misread_is_named(prior, columns, freq, message):
    data = static_prior() if prior == "static" else record_of(MONTHS)
    with pytest.warns(xda.XdaWarning, match=message):
        data.enkf.reconstruct(xda.observations("tas", 1.0, error_std=1, x=1, **columns), freq=freq)


def test_sums_of_a_record_are_not_averaged():
    record = record_of(MONTHS).assign_attrs(cell_methods="time: sum")
    with pytest.raises(ValueError, match="is a sum over each step"):
        record.enkf.reconstruct(
            xda.observations("tas", 1.0, error_std=1, x=1, time=MONTHS[:1]), freq="YS"
        )


@pytest.mark.parametrize(("freq", "days"), [("QS-DEC", 92), ("6MS", 183), ("W", 7), ("10D", 10)])
def test_the_prior_of_a_longer_period_is_the_records_mean_over_such_periods(freq, days):
    dates = pd.date_range("1950", "1990")
    cycle = -15 * np.cos(2 * np.pi * (dates.day_of_year.values[:, None] - 1) / 365.25)
    record = record_of(dates) + cycle
    obs = xda.observations("tas", 0.0, error_std=1e3, x=1, time=["2001-04-01"])
    found = record.enkf.reconstruct(obs, freq=freq).isel(time=0)
    within = pd.date_range(found["time"].item(), periods=days).day_of_year.values
    expected = -15 * np.cos(2 * np.pi * (within - 1) / 365.25).mean()
    assert_allclose(found["tas"], expected, atol=0.3)


def test_a_product_of_years_before_zero_can_be_saved(tmp_path):
    dates = xr.date_range("-12000-07-01", periods=2, freq="YS", calendar="noleap", use_cftime=True)
    obs = xda.observations("tas", 1.0, error_std=1, x=0, time=dates.values)
    static_prior().enkf.reconstruct(obs, freq="YS").to_zarr(tmp_path / "product.zarr")
    assert_array_equal(xr.open_zarr(tmp_path / "product.zarr")["time"], dates)


@pytest.mark.parametrize("middle", [1004.5, 1005])
def test_a_decade_that_misses_its_period_by_half_a_year_is_that_period(middle):
    obs = xda.observations("tas", 1.0, error_std=1, x=0, time=middle, time_span=10)
    assert static_prior().enkf.reconstruct(obs, freq=10)["time"].values.tolist() == [1000]
