import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import linregress

import xda
from tests import cases

YEARS, SITES = np.arange(1900, 1960), {"oak": (2.5, 3.0), "coral": (7.0, 5.5), "ice": (1.0, 1.0)}
RECORD = cases.plane(60).rename(member="time").assign_coords(time=YEARS).assign_attrs(units="degC")


def at_site(name, data=RECORD):
    return data.interp(x=SITES[name][0], y=SITES[name][1])


def proxies():
    """An oak and a coral that overlap the record, and an ice core that hardly does."""
    rng, tables = np.random.default_rng(0), []
    for (name, (x, y)), slope, shift in zip(SITES.items(), (2, -0.2, 1), (0, 0, 55), strict=True):
        values = 4 + slope * (at_site(name).values + rng.normal(0, 0.5, 60))
        columns = {"x": x, "y": y, "site": name, "time": YEARS - shift, "units": "mm"}
        tables.append(xda.observations(name, values, error_std=np.nan, **columns))
    return xr.concat(tables, "obs")


def fitted():
    with pytest.warns(xda.LeftOutWarning, match="1 of 3 sites get no model.*'ice'"):
        return xda.LinearProxyModel.fit(proxies(), RECORD)


@pytest.mark.parametrize("site", ["oak", "coral"])
def test_the_lines_and_errors_are_those_of_least_squares(site):
    obs, found = proxies(), fitted().coefficients.sel(site=site)
    x, y = at_site(site).values, obs["value"].values[obs["site"] == site]
    line = linregress(x, y)
    error = np.sqrt(((y - line.intercept - line.slope * x) ** 2).sum() / 58)
    names = ["slope", "intercept", "error_std", "correlation", "count"]
    assert_allclose(found[names].to_array(), [line.slope, line.intercept, error, line.rvalue, 60])


def test_the_observations_give_the_analysis_that_the_lines_give_as_an_operator():
    model, obs = fitted(), proxies()
    prior = (cases.plane(seed=3) + 273.15).assign_attrs(units="K")
    with pytest.warns(xda.LeftOutWarning, match="60 excluded"):
        found = prior.enkf.reconstruct(model.to_observations(obs), localization=6)

    def predict(ensemble, rows):
        line = model.coefficients.sel(site=rows["site"])
        celsius = ensemble.interp(x=rows["x"], y=rows["y"]).drop_attrs() - 273.15
        return line["intercept"] + line["slope"] * celsius

    kept = obs.isel(obs=obs["site"] != "ice")
    kept["error_std"] = model.coefficients["error_std"].sel(site=kept["site"]).variable
    expected = prior.enkf.reconstruct(kept, operator=predict, localization=6)
    xr.testing.assert_allclose(found.sel(time=YEARS), expected, atol=1e-9)


def test_numbered_years_are_fitted_to_a_record_of_dated_years():
    dated = RECORD.assign_coords(time=xr.date_range("1900", periods=60, freq="YS"))
    obs = proxies().isel(obs=slice(120))
    models = (xda.LinearProxyModel.fit(obs, record) for record in (dated, RECORD))
    xr.testing.assert_allclose(*(model.coefficients for model in models))


@pytest.mark.parametrize("bounded", [True, False])
def test_a_summer_proxy_is_fitted_to_the_records_summers(bounded):
    months = pd.date_range("1900", periods=361, freq="MS")
    values = np.random.default_rng(0).normal(size=360)
    record = xr.Dataset({"tas": ("time", values)}, {"time": months[:-1]})
    if bounded:
        record["time_bnds"] = ("time", "nv"), np.column_stack([months[:-1], months[1:]])
    summers = np.average(values.reshape(30, 12)[:, 5:8], 1, [30, 31, 31])
    rings = 3 * summers + 1e-3 * np.cos(np.arange(30))
    middles = months[6::12] + pd.Timedelta("16D")
    obs = xda.observations("ring", rings, error_std=1, time=middles, time_span="92D", site=7)
    assert_allclose(xda.LinearProxyModel.fit(obs, record).coefficients["slope"], 3, atol=0.01)


def test_proxies_are_not_converted_twice():
    model = fitted()
    with pytest.raises(ValueError, match="in the variable's units already"):
        model.to_observations(model.to_observations(proxies()))


@pytest.mark.parametrize(
    ("obs", "record", "message"),
    [
        (proxies().drop_vars("site"), RECORD, "needs a name"),
        (proxies(), cases.plane(), "one state along time"),
        (proxies(), xr.Dataset({"a": RECORD, "b": RECORD}), "Name it as variable="),
        (proxies(), RECORD.assign_coords(time=YEARS + 500), "No site has 20 values"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why(obs, record, message):
    with pytest.raises(ValueError, match=message):
        xda.LinearProxyModel.fit(obs, record)


def test_yearly_proxies_beside_a_monthly_record_need_a_span():
    months = pd.date_range("1900", periods=360, freq="MS")
    record = cases.plane(360).rename(member="time").assign_coords(time=months)
    yearly = at_site("oak", record).resample(time="YS").mean()
    values = 2 * yearly.values + np.random.default_rng(0).normal(0, 0.01, 30)
    middles = yearly["time"].values + np.timedelta64(182 * 24 + 12, "h")
    columns = {"x": SITES["oak"][0], "y": SITES["oak"][1], "site": "oak", "time": middles}
    rings = xda.observations("width", values, error_std=np.nan, **columns)
    with pytest.warns(xda.XdaWarning, match="'oak' have no time_span"):
        xda.LinearProxyModel.fit(rings, record)
    spanned = xda.observations("width", values, error_std=np.nan, time_span="365D", **columns)
    slope = xda.LinearProxyModel.fit(spanned, record).coefficients["slope"]
    assert slope.item() == pytest.approx(2, abs=0.1)
