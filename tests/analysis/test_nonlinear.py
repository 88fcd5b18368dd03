"""The LNETF and its hybrid with the ETKF."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xda
from tests.cases import distances, flat, interpolated, plane, scattered
from tests.oracles import gaspari_cohn
from tests.twins import likelihood_weights, particle_hybrid

PRIOR = plane(14)
OBS = scattered(PRIOR, error_std=3.0)
SEEN, VALUES = interpolated(PRIOR, OBS), OBS["value"].values


@pytest.mark.parametrize("radius", [None, 5.0])
@pytest.mark.parametrize("gamma", [None, 0, 0.6])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 2e-7), ("f4", 1e-4)])
def test_the_hybrid_is_its_twin(radius, gamma, dtype, tolerance):
    method = xda.LKNETF(gamma=gamma, rotate=False)
    found = PRIOR.astype(dtype).enkf.analyze(OBS, method=method, localization=radius)
    weights = gaspari_cohn(distances(PRIOR, OBS), radius or 1e9)
    assert_allclose(
        flat(found), particle_hybrid(flat(PRIOR), SEEN, VALUES, 3.0, weights, gamma), atol=tolerance
    )


@pytest.mark.parametrize("error", [1e-6, 1e-2])
def test_accurate_observations_leave_the_adaptive_hybrid_sound(error):
    obs, method = OBS.assign(error_std=error), xda.LKNETF(rotate=False)
    found = PRIOR.enkf.analyze(obs, method=method, localization=3)
    weights = gaspari_cohn(distances(PRIOR, OBS), 3)
    assert np.isfinite(found).all()
    if error > 1e-3:
        expected = particle_hybrid(flat(PRIOR), SEEN, VALUES, error, weights)
        assert_allclose(flat(found), expected, atol=1e-4)


@pytest.mark.parametrize("localization", [None, xda.Localization(99, "uniform")])
def test_the_netf_has_the_weighted_moments_whatever_the_rotation(localization):
    found = flat(PRIOR.enkf.analyze(OBS, method="lnetf", localization=localization, rng=3))
    w = likelihood_weights(SEEN, VALUES, np.full(12, 1 / 9))
    assert_allclose(found.mean(axis=0), w @ flat(PRIOR), atol=1e-11)
    assert_allclose(np.cov(found.T, ddof=0), np.cov(flat(PRIOR).T, aweights=w, ddof=0), atol=1e-11)


def test_with_gamma_one_it_is_the_etkf():
    found = PRIOR.enkf.analyze(OBS, method=xda.LKNETF(gamma=1, rotate=False), localization=5)
    assert_allclose(found, PRIOR.enkf.analyze(OBS, localization=5), atol=1e-11)


def test_the_global_hybrid_is_two_analyses_in_turn():
    first = PRIOR.enkf.analyze(OBS.assign(error_std=3 / 0.3**0.5), method=xda.LNETF(rotate=False))
    found = PRIOR.enkf.analyze(OBS, method=xda.LKNETF(gamma=0.7, rotate=False))
    assert_allclose(found, first.enkf.analyze(OBS.assign(error_std=3 / 0.7**0.5)), atol=1e-11)


@pytest.mark.parametrize("radius", [None, 30])
def test_a_collapse_is_told(radius):
    with pytest.warns(xda.XdaWarning, match="nearly all weight on one member"):
        PRIOR.enkf.analyze(OBS.assign(error_std=0.3), method="lnetf", localization=radius)


def test_effective_members_are_those_of_each_place():
    between = np.hypot(*(np.subtract.outer(OBS[d].values, OBS[d].values) for d in "xy"))
    weights = [likelihood_weights(SEEN, VALUES, own / 9) for own in gaspari_cohn(between, 5)]
    assert_allclose(PRIOR.da.effective_members(OBS, localization=5), [1 / (w @ w) for w in weights])
