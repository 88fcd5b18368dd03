"""The iterative transform of one or two rows, through the public call, against a naive twin."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.cases import ensemble, flat, plane, scattered
from tests.kernels.test_local import TOLERANCE, twin
from xda.kernels.ensemble import lanczos


def analysed(prior, obs, iterate=True, **keywords):
    with (
        mock.patch.object(lanczos, "is_cheaper", return_value=iterate),
        mock.patch.object(lanczos, "transform_rows", wraps=lanczos.transform_rows) as spy,
    ):
        posterior = prior.enkf.analyze(obs, **keywords)
    assert spy.called == iterate
    return posterior


@given(
    members=st.integers(2, 70),
    shape=st.tuples(st.integers(2, 7), st.integers(2, 9)),
    count=st.integers(1, 100),
    radius=st.floats(1.5, 12),
    error=st.floats(2.5, 5),
    dtype=st.sampled_from(list(TOLERANCE)),
    method=st.sampled_from(["etkf", "denkf"]),
)
def test_generated_shapes(members, shape, count, radius, error, dtype, method):
    prior = plane(members, *shape, dtype=dtype)
    obs = scattered(prior, count, error)
    posterior = analysed(prior, obs, localization=radius, method=method)
    expected = twin(prior, obs, radius, method)
    assert_allclose(flat(posterior), expected, rtol=0, atol=TOLERANCE[dtype])


def test_accurate_observations_take_more_steps_and_lose_no_digits():
    prior = plane(40, 6, 7)
    obs = scattered(prior, 60, 0.02)
    assert_allclose(flat(analysed(prior, obs, localization=5)), twin(prior, obs, 5), atol=1e-9)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_an_unobserved_variable_may_have_any_size(scale):
    prior = plane(dtype=np.float32).to_dataset(name="temp")
    prior["other"] = prior["temp"] * np.float32(scale)
    posterior = analysed(prior, scattered(prior["temp"], error_std=2.0), localization=4)
    assert_allclose(posterior["other"] / np.float32(scale), posterior["temp"], atol=1e-4)


def test_a_cell_without_spread_or_values_is_left_as_it_is():
    prior = plane()
    prior[:, 2, 3], prior[:, 4, 4] = 7.0, np.nan
    posterior = analysed(prior, scattered(plane()), localization=4)
    assert_array_equal(posterior[:, 2, 3], 7.0)
    assert_array_equal(posterior.isnull(), prior.isnull())


def test_levels_under_a_vertical_radius_iterate_by_themselves_to_the_matrixs_result():
    axis = np.arange(8.0)
    prior = ensemble(64, dtype=np.float32, depth=10 * axis, y=axis, x=axis)
    obs, local = scattered(prior, 400, 2.0), xda.Localization(5, vertical=40)
    with mock.patch.object(lanczos, "transform_rows", wraps=lanczos.transform_rows) as spy:
        posterior = prior.enkf.analyze(obs, localization=local)
    assert spy.call_count >= 8
    assert_allclose(posterior, analysed(prior, obs, False, localization=local), atol=2e-5)
