import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure

import xda
from tests.cases import ocean, ocean_observations
from tests.grids.test_curvilinear import field, patch
from tests.grids.test_varying import layered
from tests.runs import twin
from xda.cli import main

MODEL, TRUTH, OBS, ENSEMBLE = twin()


def axes():
    return Figure().subplots()


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


@pytest.mark.parametrize("keep", ["members", "moments"])
def test_the_plots_of_a_run_show_its_numbers(keep):
    run = ENSEMBLE.enkf.cycle(MODEL, OBS, keep=keep)
    mean = (
        run["analysis"]["state"] if keep == "moments" else run["analysis"]["state"].mean("member")
    )
    error = (mean - TRUTH["state"]).values
    drawn = lines(run.da.plot(TRUTH, ax=axes()))
    np.testing.assert_allclose(drawn["analysis RMSE"], np.sqrt((error**2).mean(axis=1)))
    np.testing.assert_allclose(drawn["forecast spread"], run["forecast"].da.spread("x")["state"])
    ax = run.da.plot.ensemble(TRUTH, x=3, ax=axes())
    np.testing.assert_allclose(lines(ax)["mean"], mean.sel(x=3))
    points = OBS.isel(obs=OBS["x"].values == 3)[["time", "value"]].to_dataarray().values.T
    np.testing.assert_allclose(ax.containers[0].lines[0].get_xydata(), points)
    np.testing.assert_allclose(
        run.da.plot.hovmoller(TRUTH, ax=axes()).collections[0].get_array(), error.T
    )
    np.testing.assert_allclose(
        lines(run.da.plot.innovations(ax=axes()))[" state"], run.da.chi_squared(by="analysis_cycle")
    )


def test_maps_and_sections_have_labels_units_and_depth_downwards():
    prior = ocean()
    posterior = prior.enkf.analyze(ocean_observations(), localization=500)
    ax = posterior.da.plot.increment(prior, variable="temp", depth=45, ax=axes())
    expected = (posterior - prior)["temp"].mean("member").sel(depth=50)
    np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected, atol=1e-12)
    assert (ax.get_xlabel(), ax.get_title("left"), ax.figure.axes[1].get_ylabel()) == (
        "lon",
        "Increment at depth 50",
        "temp (degC)",
    )
    assert posterior.da.plot.section(ax=axes()).yaxis_inverted()
    state = layered()
    ax = state.da.plot.section(variable="temp", y=1, ax=axes())
    np.testing.assert_allclose(
        ax.lines[-1].get_ydata()[::2], state["h"].mean("member").sum("layer")[1]
    )


@pytest.mark.parametrize(("tilt", "cells"), [(30, False), (90, False), (30, True)])
def test_increments_are_drawn_on_any_grid(tilt, cells):
    lon, lat = patch(9, tilt, 180, cells)
    prior = field(lon, lat, np.zeros((2, *lon.shape)))
    drawn = (prior + lat).da.plot.increment(prior, ax=axes()).collections[0].get_array()
    np.testing.assert_allclose(drawn.ravel(), lat.ravel())


def test_the_report_is_one_page_in_which_names_stay_text(tmp_path):
    name = r"<img src=x onerror=f()> $^^$"
    state = layered().rename(temp=name).assign(drag=("member", np.arange(6.0)))
    times = xr.date_range("2020-02-29", periods=4, calendar="360_day").values
    obs = xda.observations(name, 10.0, error_std=1.0, x=2, y=1, layer=0, time=times[1:])
    state.assign_coords(time=times[0]).enkf.cycle(lambda s, *_: s, obs, store=tmp_path / "run.zarr")
    arguments = ["report", str(tmp_path / "run.zarr"), "-o", str(tmp_path / "report.html")]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    page = (tmp_path / "report.html").read_text()
    assert "&lt;img src=x" in page
    assert page.count("<img") == page.count('src="data:image/png') > 20
    assert not re.search("<script|<link|http", re.sub('base64,[^"]*', "", page))
    assert "--overwrite" in CliRunner().invoke(main, arguments).output
