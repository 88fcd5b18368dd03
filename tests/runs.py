"""Small models and twin experiments for the tests."""

import numpy as np
import xarray as xr

import xda
from tests.cases import ensemble
from tests.oracles import kalman_smoother

MATRIX = 0.9 * np.roll(np.eye(4), 1, axis=0) + 0.1 * np.random.default_rng(0).normal(size=(4, 4))
PRIOR = ensemble(7, x=np.arange(4.0)).assign_coords(time=0.0)
_TIMES, _SITES = [1, 1, 2, 3, 3, 5, 6, 6], [0, 2, 1, 3, 0, 2, 1, 3]
LINEAR_OBS = xda.observations(
    "temp",
    10 + np.sin(np.arange(8)),
    error_std=np.linspace(0.5, 1, 8),
    x=_SITES,
    time=np.array(_TIMES, float),
)


def linear(state, start, stop):
    step = np.linalg.matrix_power(MATRIX, round(stop - start))
    return state.copy(data=state.values @ step.T)


def exact(until=6, model_error=0.0):
    """The Kalman means and covariances at the times 1 to 6, given the observations `until` then."""
    columns = zip(
        _TIMES,
        np.eye(4)[_SITES],
        LINEAR_OBS["value"].values,
        LINEAR_OBS["error_std"].values,
        strict=True,
    )
    rows = [row for row in columns if row[0] <= until]
    return kalman_smoother(
        PRIOR.values.mean(axis=0), np.cov(PRIOR.values.T), MATRIX, 6, rows, model_error
    )


def assert_exact(group, until):
    """Each entry has the Kalman moments, given the observations up to `until(its time)`."""
    for time, members in zip(group["time"].values, group["temp"].values, strict=True):
        mean, covariance = (moment[int(time) - 1] for moment in exact(until(time)))
        np.testing.assert_allclose(members.mean(axis=0), mean, rtol=0, atol=1e-10)
        np.testing.assert_allclose(np.cov(members.T), covariance, rtol=0, atol=1e-10)


def twin(cycles=12, members=10, model=xda.models.Lorenz96(size=12), interval=0.1, seed=0):  # noqa: B008
    """The model, the truth, the observations and the first ensemble."""
    truth = model.run(model.initial_state(rng=seed), interval * np.arange(cycles + 1))
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=seed + 1)
    return model, truth, obs, truth.isel(time=0).da.perturb(members=members, std=1.0, rng=seed + 2)


def assert_same_run(one, other, tolerance=0):
    assert set(one.children) == set(other.children)
    for name in one.children:
        pair = (run[name].to_dataset().compute() for run in (one, other))
        xr.testing.assert_allclose(*pair, rtol=0, atol=tolerance)
