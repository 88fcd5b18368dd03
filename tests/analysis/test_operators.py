import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import oracles
from tests.cases import distances, flat, interpolated, plane, scattered

PRIOR = plane()
OBS = scattered(PRIOR).assign(field="radiance", value=("obs", np.linspace(90, 110, 12)))


def squared(ensemble, obs):
    return ensemble.interp(x=obs["x"], y=obs["y"]) ** 2


@pytest.mark.parametrize("radius", [None, 9])
def test_a_nonlinear_operator_sees_each_inflated_member(radius):
    inflated = PRIOR + 0.4 * (PRIOR - PRIOR.mean("member"))
    weights = oracles.gaspari_cohn(distances(PRIOR, OBS), radius or np.inf)
    predicted = interpolated(inflated, OBS) ** 2
    expected = oracles.local_filter(flat(inflated), predicted, OBS["value"].values, 0.7, weights)
    posterior = PRIOR.enkf.analyze(OBS, operator=squared, inflation=1.4, localization=radius)
    assert_allclose(flat(posterior), expected, rtol=0, atol=1e-9)


def test_a_global_operator_needs_no_position():
    obs = xda.observations("mean", 11, error_std=1e-4)
    posterior = PRIOR.enkf.analyze(obs, operator=lambda e, _: e.mean(["x", "y"]).expand_dims("obs"))
    assert_allclose(posterior.mean(["x", "y"]), 11, atol=1e-3)


def test_an_operator_sees_masked_cells_as_nan():
    seen = PRIOR.da.innovations(OBS, operator=squared, mask=PRIOR["x"] <= 5)
    assert list(seen["status"]) == ["used" if x < 5 else "missing" for x in OBS["x"]]


def test_an_operator_cannot_change_the_prior():
    def careless(ensemble, obs):
        ensemble *= 2

    with pytest.raises(ValueError, match="read-only"):
        PRIOR.enkf.analyze(OBS, operator=careless)
    xr.testing.assert_identical(PRIOR, plane())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r.values, "must return a DataArray"),
        (lambda r: r.mean("member"), "one prediction for each member"),
        (lambda r: r.isel(obs=[0]), "one prediction for each member"),
        (lambda r: r.where(r["member"] != "c"), "in members 'c'"),
        (lambda r: r.sortby("member", ascending=False), "changed the labels"),
    ],
)
def test_a_faulty_operator_is_named(spoil, message):
    prior = PRIOR.assign_coords(member=list("abcdefgh"))
    with pytest.raises((TypeError, ValueError), match=message):
        prior.enkf.analyze(OBS, operator=lambda e, o: spoil(squared(e, o)))
