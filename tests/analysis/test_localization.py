import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import oracles
from tests.cases import (
    METHODS,
    distances,
    ensemble,
    flat,
    interpolated,
    ocean,
    ocean_observations,
    offsets,
    plane,
    scattered,
)
from tests.oracles import gaspari_cohn


def assert_weighted_by(weights, prior, obs, localization, predicted=None):
    predicted = interpolated(prior, obs) if predicted is None else predicted
    values, errors = obs["value"].values, obs["error_std"].values
    expected = oracles.local_filter(flat(prior), predicted, values, errors, weights)
    posterior = prior.enkf.analyze(obs, localization=localization)
    assert_allclose(flat(posterior), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("taper", "weight"),
    [
        ("uniform", lambda d: 1.0 * (d <= 5)),
        ("gaussian", lambda d: np.exp(-0.5 * (d / (2.5 * np.sqrt(0.3))) ** 2) * (d <= 5)),
    ],
)
def test_other_tapers_include_their_radius(taper, weight):
    prior = plane()
    obs = scattered(prior, 2, x=[0, 9], y=[0, 8])
    assert_weighted_by(weight(distances(prior, obs)), prior, obs, xda.Localization(5, taper))


def test_a_radius_of_zero_updates_only_the_observed_point():
    prior = ensemble(lat=[0.0, 1], lon=[354.0, 355, 356])
    obs = xda.observations("temp", 12, error_std=1, lon=-5, lat=1)
    changed = prior.enkf.analyze(obs, localization=xda.Localization(0, "uniform")) != prior
    assert_array_equal(changed.any("member"), [[0, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize("radius", [2500, 19_000])
def test_great_circles_across_the_seam_and_over_the_poles(start, radius, monkeypatch):
    monkeypatch.setattr("xda.analysis.localization.footprints._FEW", 0)
    monkeypatch.setattr("xda.analysis.localization.tiling.TILE_BYTES", 2**13)
    prior = ensemble(lat=np.arange(-90.0, 91, 15), lon=start + np.arange(0.0, 360, 20))
    lon, lat = np.array([0, 180, -20, 340, 100, 40]), np.array([0, 15, 75, -75, 90, -90])
    obs = scattered(prior, 6, lon=lon, lat=lat)
    distance = oracles.haversine(
        offsets(prior, obs, "lon") + lon, offsets(prior, obs, "lat") + lat, lon, lat
    )
    at = {"lon": ("obs", (lon - start) % 360 + start), "lat": ("obs", lat)}
    predicted = prior.sel({dim: xr.Variable(*where) for dim, where in at.items()}).values
    assert_weighted_by(gaspari_cohn(distance, radius), prior, obs, radius, predicted)


def test_a_periodic_axis_beside_a_bounded_one(monkeypatch):
    monkeypatch.setattr("xda.analysis.localization.footprints._FEW", 0)
    prior = ensemble(y=np.arange(-4.0, 4), x=np.arange(-5.0, 15))
    prior["x"].attrs["modulo"] = 20
    obs = scattered(prior, 10)
    around = (offsets(prior, obs, "x") + 10) % 20 - 10
    assert_weighted_by(gaspari_cohn(np.hypot(around, offsets(prior, obs, "y")), 6), prior, obs, 6)


@pytest.mark.parametrize("radius", [4, None])
def test_horizontal_vertical_and_time_weights_multiply(radius):
    prior = ensemble(time=[0.0, 1, 2], depth=[5.0, 40, 120], y=np.arange(4.0), x=np.arange(6.0))
    obs = scattered(prior)
    weights = gaspari_cohn(distances(prior, obs), radius or np.inf)
    weights *= gaspari_cohn(offsets(prior, obs, "depth"), 90)
    weights *= gaspari_cohn(offsets(prior, obs, "time"), 1.5)
    assert_weighted_by(weights, prior, obs, xda.Localization(radius, vertical=90, time=1.5))


def test_the_serial_filter_tapers_between_observations_in_every_direction():
    prior = ensemble(time=[0.0, 1, 2], depth=[5.0, 40, 120], x=np.arange(6.0))
    obs, radii = scattered(prior), {"x": 4, "depth": 90, "time": 1.5}
    weights, between = 1, 1
    for dim, radius in radii.items():
        weights *= gaspari_cohn(offsets(prior, obs, dim), radius)
        between *= gaspari_cohn(np.subtract.outer(obs[dim].values, obs[dim].values), radius)
    expected = oracles.serial_filter(
        flat(prior), interpolated(prior, obs), obs["value"].values, 0.7, weights, between, "eakf"
    )
    localization = xda.Localization(4, vertical=90, time=1.5)
    posterior = prior.enkf.analyze(obs, method="eakf", localization=localization)
    assert_allclose(flat(posterior), expected, rtol=0, atol=1e-11)


def test_a_single_column_is_localized_in_its_layer_labels():
    prior = ensemble(layer=np.arange(20))
    obs = scattered(prior, 3, layer=[0, 7, 8])
    weights = gaspari_cohn(offsets(prior, obs, "layer"), 3)
    assert_weighted_by(weights, prior, obs, xda.Localization(None, vertical=3))


@pytest.mark.parametrize("radius", ["36h", np.timedelta64(36, "h")])
def test_a_time_radius_on_dates(radius):
    prior = ensemble(time=[0.0, 1, 2, 3], x=np.arange(5.0))
    obs = scattered(prior, 3, time=[0, 0.25, 1.5])

    def dated(data):
        days = (data["time"].values * 24).astype("m8[h]")
        return data.assign_coords(time=(data["time"].dims, np.datetime64("2020-02-28", "s") + days))

    expected = prior.enkf.analyze(obs, localization=xda.Localization(3, time=1.5))
    posterior = dated(prior).enkf.analyze(dated(obs), localization=xda.Localization(3, time=radius))
    assert_allclose(posterior, expected, rtol=0, atol=1e-12)


def test_surface_fields_lie_at_depth_zero():
    prior, obs = ocean(), ocean_observations()
    localization = xda.Localization(900, vertical=100)
    for rows, changes in ((slice(3, 5), [1, 1, 0, 1]), (slice(2, 3), [0, 0, 1, 0])):
        posterior = prior.enkf.analyze(obs.isel(obs=rows), localization=localization)
        changed = abs(posterior - prior).max(["member", "lat", "lon"]) > 0
        assert [*changed["temp"].values, changed["ssh"].item()] == changes


def test_each_field_has_its_own_radius():
    temp, salt = plane(), plane(seed=4, name="salt")
    tables = scattered(temp, 5), scattered(salt, 4, seed=9)
    obs = xr.concat(tables, "obs")
    weights = gaspari_cohn(distances(temp, obs), np.repeat([3, 7], [5, 4]))
    predicted = np.hstack([interpolated(temp, tables[0]), interpolated(salt, tables[1])])
    posterior = xr.merge([temp, salt]).enkf.analyze(obs, localization={"temp": 3, "salt": 7})
    for prior in (temp, salt):
        expected = oracles.local_filter(flat(prior), predicted, obs["value"].values, 0.7, weights)
        assert_allclose(flat(posterior[prior.name]), expected, rtol=0, atol=1e-11)


def test_a_staggered_variable_uses_its_own_positions():
    temp = plane()
    u = plane(seed=3, name="u").assign_coords(x=temp["x"] + 0.5)
    obs = scattered(temp)
    posterior = xr.merge([temp, u.rename(x="x_u")]).enkf.analyze(obs, localization=3)
    weights = gaspari_cohn(distances(u, obs), 3)
    expected = oracles.local_filter(
        flat(u), interpolated(temp, obs), obs["value"].values, 0.7, weights
    )
    assert_allclose(flat(posterior["u"]), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_parameters_get_the_global_update(method):
    prior, obs = ocean(), ocean_observations()
    prior["rates"] = ensemble(6, 8, species=["a", "b", "c"])
    local, whole = (
        prior.enkf.analyze(obs, method=method, localization=r, rng=0) for r in (300, None)
    )
    for name in ("drag", "rates"):
        assert_allclose(local[name], whole[name], rtol=0, atol=1e-12)
        assert abs(local[name] - prior[name]).max() > 0.01


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_points_out_of_reach_come_back_bit_for_bit(method, stride):
    prior = plane(dtype=np.float32)
    obs = xda.observations("temp", 12, error_std=0.5, x=2, y=2)
    posterior = prior.enkf.analyze(
        obs,
        method=method,
        localization=xda.Localization(3, stride=stride),
        inflation=[1.3, xda.RTPS(0.5), xda.PosteriorInflation(1.1), xda.AdditiveInflation(0.1)],
        bounds=(9.5, None),
    )
    assert_array_equal(
        (flat(posterior) != flat(prior)).any(axis=0), distances(prior, obs)[:, 0] < 3
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_stride_interpolates_the_weights_of_its_nodes(method):
    # Where every column has the same members, interpolating weights is interpolating results.
    seen = plane(ny=11, nx=14)
    prior = xr.merge([seen, ensemble(seed=5, name="same").broadcast_like(seen)])
    obs = scattered(seen, 40)
    full, strided = (
        prior.enkf.analyze(obs, method=method, localization=xda.Localization(6, stride=s), rng=0)
        for s in (1, 3)
    )
    nodes = {"y": [0, 3, 6, 9, 10], "x": [0, 3, 6, 9, 12, 13]}
    expected = full["same"].isel(nodes).interp(y=prior["y"], x=prior["x"])
    assert_allclose(strided["same"], expected, rtol=0, atol=1e-11)
    assert_allclose(strided["temp"].isel(nodes), full["temp"].isel(nodes), rtol=0, atol=1e-11)


def test_a_radius_that_looks_like_degrees_warns():
    with pytest.warns(xda.XdaWarning, match="If it is in degrees"):
        ocean().enkf.analyze(ocean_observations(), localization=5)
