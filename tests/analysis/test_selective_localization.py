"""Localization by variable, by a radius for each row, and by the ensemble's correlations."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.cases import distances, ensemble, flat, interpolated, plane, scattered
from tests.oracles import gaspari_cohn, local_filter, serial_filter

TEMP, SALT = plane(10), plane(10, seed=2, name="salt")
STATE = xr.Dataset({"temp": TEMP, "salt": SALT, "rate": ensemble(10, 3, kind=range(20))})
PARTS = scattered(TEMP, 6), scattered(SALT, 6, seed=4)
OBS = xr.concat(PARTS, "obs").assign(reach=("obs", np.linspace(1.5, 8, 12)))
SEEN = np.hstack([interpolated(TEMP, PARTS[0]), interpolated(SALT, PARTS[1])])
VALUES, IS_TEMP = OBS["value"].values, np.arange(12) < 6
UPDATES = {"temp": None, "salt": ["salt"]}


@pytest.mark.parametrize("chunks", [None, {"x": 4}])
def test_each_row_has_its_own_radius(chunks):
    state = STATE.chunk(chunks) if chunks else STATE
    found = state.enkf.analyze(OBS, localization=xda.Localization("reach"))
    weights = gaspari_cohn(distances(TEMP, OBS), OBS["reach"].values)
    assert_allclose(flat(found["temp"]), local_filter(flat(TEMP), SEEN, VALUES, 0.7, weights))
    mixed = state.enkf.analyze(OBS, localization={"temp": "reach", "salt": 3})
    weights = gaspari_cohn(distances(TEMP, OBS), np.where(IS_TEMP, OBS["reach"], 3))
    assert_allclose(flat(mixed["temp"]), local_filter(flat(TEMP), SEEN, VALUES, 0.7, weights))


@pytest.mark.parametrize("radius", [None, 4])
def test_a_variable_sees_only_the_fields_that_may_update_it(radius):
    found = STATE.enkf.analyze(OBS, localization=xda.Localization(radius, updates=UPDATES))
    both, one = (STATE.enkf.analyze(obs, localization=radius) for obs in (OBS, PARTS[0]))
    for name, expected in (("temp", one), ("rate", one), ("salt", both)):
        assert_allclose(found[name], expected[name])


def test_a_variable_that_no_field_updates_is_not_even_inflated():
    local = xda.Localization(4, updates={"temp": "temp", "salt": "temp"})
    found = STATE.enkf.analyze(OBS, localization=local, inflation=1.5)
    assert (found["salt"] == SALT).all()
    assert (found["rate"] == STATE["rate"]).all()


def test_a_serial_filter_keeps_the_fields_apart_among_the_observations_too():
    order = np.arange(12).reshape(2, 6).T.ravel()
    obs, allowed = OBS.isel(obs=order), IS_TEMP[order]
    found = STATE.enkf.analyze(
        obs, method="eakf", localization=xda.Localization(4, updates=UPDATES)
    )
    apart = np.hypot(*(np.subtract.outer(obs[d].values, obs[d].values) for d in "xy"))
    between = gaspari_cohn(apart, 4) * (allowed | ~allowed[:, None])
    weights = gaspari_cohn(distances(SALT, obs), 4)
    expected = serial_filter(
        flat(SALT), SEEN[:, order], VALUES[order], 0.7, weights, between, "eakf"
    )
    assert_allclose(flat(found["salt"]), expected)


def significance(members, threshold):
    correlation = np.corrcoef(members.T, SEEN.T)[: members.shape[1], -12:]
    return np.clip(1 - threshold**2 / (np.arctanh(correlation) ** 2 * 7), 0, 1)


@pytest.mark.parametrize("radius", [None, 4])
def test_correlations_taper_what_no_radius_does(radius):
    found = STATE.enkf.analyze(OBS, localization=xda.Localization(radius, correlation=1.0))
    for name in ("rate", "temp"):
        members = flat(STATE[name])
        weights = significance(members, 1.0)
        assert 0.1 < (weights > 0).mean() < 0.9
        if name == "temp" and radius:
            weights = gaspari_cohn(distances(TEMP, OBS), radius)
        assert_allclose(flat(found[name]), local_filter(members, SEEN, VALUES, 0.7, weights))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"radius": "reech"}, "Did you mean 'reach'"),
        ({"radius": "300"}, "Give a number"),
        ({"radius": "gaps"}, "is nan for observation 11"),
        ({"radius": 3, "updates": {"temp": None}}, "not what 'salt' may"),
        ({"radius": 3, "updates": {"temp": "tmp", "salt": None}}, "names 'tmp'"),
        ({"radius": 3, "correlation": -1}, "above zero"),
    ],
)
def test_bad_settings_are_refused(keywords, message):
    obs = OBS.assign(gaps=OBS["reach"].where(OBS["reach"] < 8))
    with pytest.raises((ValueError, TypeError), match=message):
        STATE.enkf.analyze(obs, localization=xda.Localization(**keywords))


def test_a_column_of_radii_is_in_the_units_that_it_states():
    prior = ensemble(10, 0, lat=np.arange(5.0), lon=np.arange(6.0))
    obs = xda.observations("temp", [11.0], error_std=0.5, lon=1.0, lat=2.0)
    local = xda.Localization("reach")
    found = prior.enkf.analyze(obs.assign(reach=("obs", [3e5], {"units": "m"})), localization=local)
    assert_allclose(found, prior.enkf.analyze(obs, localization=300))
    with pytest.raises(ValueError, match="'degrees', which is no length"):
        prior.enkf.analyze(obs.assign(reach=("obs", [3], {"units": "degrees"})), localization=local)
