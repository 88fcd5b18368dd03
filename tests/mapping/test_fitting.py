"""covariance="auto" recovers what was planted, and its intervals hold."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import xda
from tests.mapping.dense import covariance, drawn, plane, points_of, table
from xda.analysis.settings import Settings
from xda.covariances.models import terms_of
from xda.covariances.parsing import parse_models
from xda.diagnostics.plots.variogram import draw_variogram
from xda.kalman.mapping.variogram import variogram


def planted(count, between, seed=0, noise=0.4):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 59, (count, 2))
    values = 7 + drawn(between(points), rng) + rng.normal(0, np.hypot(0.3, noise), count)
    return table(values, points, 0.3)


def fitted(obs, guess=None, **keywords):
    guess = plane(60)[::59, ::59] if guess is None else guess
    return terms_of(
        parse_models(guess.kalman.analyze(obs, covariance="auto", **keywords)["covariance"])
    )


@pytest.fixture(scope="module")
def obs():
    return planted(150, lambda p: covariance(p / 10, p / 10, 2.0))


def test_it_recovers_the_scale_the_mean_and_the_error_that_was_left_out():
    (term,) = fitted(planted(1200, lambda p: covariance(p / 2, p / 2, 2.0, 1.5)))
    assert term.smoothness == 1.5
    assert (term.std, term.length, term.error_std) == pytest.approx((2, 2, 0.4), rel=0.15)
    assert term.mean == pytest.approx(7, abs=0.6)


def test_it_recovers_a_direction():
    axes = np.array([[1, -1], [1, 1]]) / np.sqrt(2) / [9, 3]
    (term,) = fitted(planted(1200, lambda p: covariance(p @ axes, p @ axes, 2.0)))
    assert term.length == pytest.approx((9, 3), rel=0.3)
    assert term.angle == pytest.approx(45, abs=6)


def test_it_recovers_a_vertical_scale():
    rng, guess = np.random.default_rng(0), plane(60, depth=[0.0, 500])[:, ::59, ::59]
    casts = np.repeat(rng.uniform(0, 59, (60, 2)), 12, axis=0)
    points = np.column_stack([casts, rng.uniform(0, 500, len(casts))])
    values = drawn(covariance(points / [8, 8, 100], points / [8, 8, 100]), rng)
    (term,) = fitted(table(values, points, 0.01, ("x", "y", "depth")), guess)
    assert (term.length, term.vertical) == pytest.approx((8, 100), rel=0.3)


def test_the_intervals_hold_over_many_fields_and_masks():
    guess, inside = plane(22), []
    points = points_of(guess, "x", "y")
    for seed in range(16):
        rng = np.random.default_rng(seed)
        truth = drawn(covariance(points / (3 + seed % 4), points / (3 + seed % 4)), rng)
        clear = gaussian_filter(rng.normal(size=guess.shape), 2).ravel() > 0
        obs = table((truth + rng.normal(0, 0.3, truth.size))[clear], points[clear], 0.3)
        analysis = guess.kalman.analyze(obs, covariance="auto")
        scaled = (analysis.values.ravel() - truth) / analysis["temp_spread"].values.ravel()
        inside.extend(abs(scaled[~clear]) < 1.96)
    assert 0.92 < np.mean(inside) < 0.97


def test_the_fitted_model_gives_the_same_analysis_also_from_a_file(obs, tmp_path):
    first = plane(60).kalman.analyze(obs, covariance="auto")
    first.to_netcdf(tmp_path / "map.nc")
    stored = xr.load_dataset(tmp_path / "map.nc")["covariance"]
    again = plane(60).kalman.analyze(obs, covariance=stored)
    xr.testing.assert_equal(again, first.drop_vars("covariance"))
    assert "covariance" not in first.kalman.analyze(obs, covariance=stored.item()).coords


def test_outliers_are_left_out_of_the_fit(obs):
    wild = xr.concat([obs, table([500.0], np.array([[5.0, 5.0]]), 0.3)], "obs")
    with pytest.warns(xda.LeftOutWarning, match="1 outlier"):
        assert fitted(wild, outliers=5) == fitted(obs)


def test_a_table_with_no_errors_has_all_of_them_fitted():
    obs = planted(600, lambda p: covariance(p / 10, p / 10), noise=1.0).drop_vars("error_std")
    assert fitted(obs)[0].error_std == pytest.approx(np.hypot(0.3, 1), rel=0.1)


def test_too_few_places_are_refused_or_doubted(obs):
    with pytest.raises(ValueError, match=r"too few observations.* 4 places"):
        fitted(obs.isel(obs=[0, 1, 2, 3] * 20))
    with pytest.warns(xda.XdaWarning, match="too few observations"):
        fitted(obs.isel(obs=slice(15)))


def test_observations_that_all_agree_give_that_value(obs):
    analysis = plane(60).kalman.analyze(obs.assign(value=0 * obs["value"] + 3), covariance="auto")
    np.testing.assert_allclose(analysis, 3)


def test_the_fitted_mean_does_not_hide_kelvin_against_celsius(obs):
    with pytest.warns(xda.XdaWarning, match="kelvin against Celsius"):
        fitted(obs, plane(60) + 280 + 0.01 * plane(60)["x"].values)


def test_the_variogram_of_the_true_model_follows_the_innovations():
    obs = planted(1000, lambda p: covariance(p / 2, p / 2, 2.0))
    model = xda.Matern(2.0, 2, error_std=0.4)
    found = variogram(plane(60), obs, model, None, Settings.parse())
    assert np.allclose(found["expected"], 4.25 - 4 * np.exp(-found["distance"] / 2), rtol=0.02)
    assert np.allclose(found["observed"], found["expected"], rtol=0.25)
    ax = draw_variogram(found, Figure().subplots())
    assert (ax.get_title(), len(ax.lines[0].get_xdata())) == (repr(model), found.sizes["distance"])
