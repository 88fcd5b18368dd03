import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import xda
from tests.runs import LINEAR_OBS, MATRIX, PRIOR, exact, linear, twin
from xda.analysis.settings import Settings
from xda.kernels.covariance.banded import Banded
from xda.kernels.covariance.differences import derivative_matrix
from xda.variational.problem import Problem

STATE, COVARIANCE = PRIOR.mean("member"), np.cov(PRIOR.values.T)
#: The linear case's observations are far from its model, which `solve` rightly remarks on.
misfitting = pytest.mark.filterwarnings("ignore:The cost is")
L63, L96 = xda.models.Lorenz63(), xda.models.Lorenz96(size=6, dt=0.02)


def lorenz96(state):
    x = state["state"]
    return state.assign(state=(x.roll(x=-1) - x.roll(x=2)) * x.roll(x=1) - x + 8)


def squares(ensemble, obs):
    return ensemble["state"].sel(x=obs["x"]) ** 2 / 10


def solve_linear(model=linear, obs=LINEAR_OBS, **keywords):
    keywords = {"covariance": COVARIANCE, "times": range(7)} | keywords
    return STATE.variational.solve(model, obs, **keywords)


@pytest.mark.parametrize("model_error", [None, 0.3])
@pytest.mark.parametrize(("method", "within"), [("gauss-newton", 1e-7), ("lbfgs", 1e-4)])
@misfitting
def test_with_linear_dynamics_it_is_the_kalman_smoother(model_error, method, within):
    result = solve_linear(model_error=model_error, method=method)
    means, covariances = exact(model_error=model_error or 0.0)
    analysis = result["analysis"].isel(time=slice(1, None))
    np.testing.assert_allclose(analysis["temp"], means, atol=within)
    np.testing.assert_allclose(
        analysis["temp_spread"] ** 2, np.diagonal(covariances, 0, 1, 2), atol=1e-7
    )
    assert result.attrs["converged"]
    assert (np.diff(result["cost"]["total"]) <= 0).all()


@misfitting
def test_the_same_keywords_give_the_rts_smoother_with_correlated_errors_and_land():
    state = xr.Dataset({"temp": STATE, "dry": ("z", [np.nan, 1.0])})

    def model(state, start, stop):
        return state.assign(temp=linear(state["temp"], start, stop))

    errors = np.diag(LINEAR_OBS["error_std"].values ** 2)
    errors[0, 1] = errors[1, 0] = 0.2
    keywords = {"covariance": 2.0, "model_error": 0.2, "error_covariance": errors}
    ours = state.variational.solve(model, LINEAR_OBS, **keywords)["analysis"].to_dataset()
    theirs = state.kalman.smooth(model, LINEAR_OBS, **keywords)["smoothed"].to_dataset()
    xr.testing.assert_allclose(ours.isel(time=slice(1, None)), theirs, atol=1e-6)


@pytest.mark.parametrize("operator", [None, squares])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"model_error": 0.1},
        {"model_error": 0.1, "residual": "centred", "smoothing": 1e-4},
    ],
    ids=["strong", "step", "centred"],
)
@pytest.mark.parametrize(
    "model", [L63, L96, xda.models.ODE(lorenz96, 0.02)], ids=["63", "96", "own"]
)
def test_every_gradient_matches_finite_differences(model, keywords, operator):
    _, truth, obs, _ = twin(2, model=L63 if model is L63 else L96, interval=0.04)
    obs["time"][0] -= 0.005
    usual = {"model_error": None, "times": None, "residual": "step", "smoothing": 0.0}
    settings = Settings.parse(operator=operator)
    problem = Problem(truth.isel(time=0), model, obs, settings, covariance=2.0, **usual | keywords)
    cost, rng = problem.cost, np.random.default_rng(0)
    control = cost.control(problem.window.run(problem.flat.values))
    control = control + 0.3 * rng.normal(size=len(control))
    gradient = cost.gradient(control)
    for step in 1e-5 * rng.normal(size=(3, len(control))):
        difference = cost(control + step) - cost(control - step)
        assert 4 * gradient @ step == pytest.approx(difference, rel=1e-6)
    for term in getattr(cost, "parts", {}).values():
        path = cost.path(control)
        transposed = term.jacobian(path).T @ term.residual(path)
        np.testing.assert_allclose(transposed, term.gradient(path), rtol=1e-6, atol=1e-6)


@misfitting
def test_a_models_own_adjoint_is_used():
    class WithAdjoint:
        calls = 0

        def __call__(self, state, start, stop):
            return linear(state, start, stop)

        def adjoint(self, state, sensitivity, start, stop):
            self.calls += 1
            return sensitivity.copy(data=sensitivity.values @ MATRIX)

    result = solve_linear(model := WithAdjoint())
    assert model.calls >= 6
    np.testing.assert_allclose(result["analysis"]["temp"][1:], exact()[0], atol=1e-7)


@pytest.mark.parametrize("keywords", [{}, {"model_error": 1e-3, "residual": "centred"}])
def test_a_users_tendency_gives_what_the_built_in_model_does(keywords):
    _, truth, obs, ensemble = twin(3, model=L96)
    guess = ensemble.isel(member=0)
    ours, theirs = (
        guess.variational.solve(model, obs, covariance=1.0, **keywords)["analysis"].to_dataset()
        for model in (L96, xda.models.ODE(lorenz96, 0.02))
    )
    xr.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert ours.sel(time=truth["time"], method="nearest").da.rmse(truth)["state"] < 0.7


def test_4dvar_estimates_a_parameter():
    _, truth, obs, _ = twin(10, model=L96)
    guess = truth.isel(time=0).assign(forcing=6.5)
    result = guess.variational.solve(L96, obs, covariance={"state": 0.1, "forcing": 4.0})
    forcing, spread = (result["analysis"][name][0] for name in ("forcing", "forcing_spread"))
    assert abs(forcing - 8) < 3 * spread < 1.5


def test_a_trajectory_is_its_own_first_guess_and_an_enks_is_a_better_one():
    _, truth, obs, _ = twin(16, model=L63, interval=0.5)
    keywords = {"covariance": 1.0, "model_error": 0.1}
    best = truth.variational.solve(L63, obs, **keywords)
    xr.testing.assert_allclose(best["first_guess"].to_dataset(), truth)
    start = truth.isel(time=0)
    rescued = start.variational.solve(L63, obs, first_guess="enks", rng=0, **keywords)
    xr.testing.assert_allclose(rescued["analysis"]["state"], best["analysis"]["state"], atol=0.01)


def test_it_says_when_it_has_not_converged():
    with pytest.warns(xda.XdaWarning, match="did not converge: after 3 iterations of 'gradient'"):
        result = solve_linear(model_error=0.3, method="gradient", iterations=3)
    assert not result.attrs["converged"]
    assert set(result["cost"].data_vars) == {"background", "observations", "model", "total"}
    assert (np.diff(result["cost"]["total"]) < 0).all()


def two_wells(verb, **keywords):
    """The square is observed, and a weaker observation favours the root −3."""
    state = xr.Dataset({"a": 1.0}, {"time": 0.0})
    obs = xda.observations("any", [9.0, -3.0], error_std=[1.0, 0.8], time=0.0, power=[2, 1])
    return getattr(state.variational, verb)(
        xda.models.ODE(lambda state: 0 * state, 1.0),
        obs,
        operator=lambda ensemble, obs: ensemble["a"] ** obs["power"],
        covariance=25.0,
        first_guess=(state + 2).expand_dims("time"),
        **keywords,
    )


def test_annealing_leaves_a_local_minimum_that_gauss_newton_reports():
    with pytest.warns(xda.XdaWarning, match="local minimum"):
        assert two_wells("solve")["analysis"]["a"].item() > 1
    found = two_wells("solve", method="annealing", iterations=8, rng=0)
    assert found["analysis"]["a"].item() == pytest.approx(-3, abs=0.02)


def test_the_draws_have_the_posterior_of_a_nonlinear_problem():
    # The oracle weighs draws from the prior by their likelihood.
    start = L63.initial_state(rng=0)
    obs = xda.observations("state", 20.0, error_std=1.5, x=2, time=0.1)
    prior = L63.run(start.da.perturb(200_000, 4.0, rng=0), [0, 0.1])["state"]
    weight = np.exp(-0.5 * ((prior[1, :, 2] - 20) / 1.5) ** 2).drop_vars(["time", "x"])
    mean, std = prior.weighted(weight).mean("member"), prior.weighted(weight).std("member")
    draws = start.variational.sample(L63, obs, covariance=16.0, members=600, rng=0)
    assert abs((draws["state"].mean("member") - mean) / std).max() < 0.25
    np.testing.assert_allclose(draws["state"].std("member"), std, rtol=0.2)


def test_the_draws_are_an_ensemble_with_the_hessians_variance_where_it_is_near_gaussian():
    _, truth, obs, _ = twin(8, model=L63, interval=0.25)
    keywords = {"covariance": 1.0, "model_error": 0.1, "rng": 0}
    start = truth.isel(time=0)
    draws = start.variational.sample(L63, obs, members=300, **keywords)
    spread = start.variational.solve(L63, obs, **keywords)["analysis"].da.spread()["state"]
    assert draws.attrs["acceptance"] > 0.7
    assert draws.da.summary(truth)["state"]["spread"] == pytest.approx(float(spread), rel=0.1)
    assert draws.da.rank_histogram(truth).sizes["rank"] == 301


@given(st.integers(1, 30), st.integers(0, 8), st.integers(0, 99))
def test_a_banded_matrix_acts_as_its_dense_twin(size, width, seed):
    rng = np.random.default_rng(seed)
    lower = np.triu(np.tril(0.3 * rng.normal(size=(size, size)), -1), -width) + np.eye(size)
    banded, vector = Banded(sparse.csr_array(lower @ lower.T)), rng.normal(size=size)
    inverse = np.linalg.inv(lower @ lower.T)
    np.testing.assert_allclose(banded.inverse_diagonal(), np.diag(inverse))
    np.testing.assert_allclose(banded.solve(vector), inverse @ vector, atol=1e-10)
    np.testing.assert_allclose(banded.correlate(vector), lower @ vector, atol=1e-10)


def test_the_differences_are_the_papers_and_exact_for_parabolas():
    even, uneven = np.arange(5.0), np.array([0, 0.3, 1, 1.1, 2.5])
    np.testing.assert_allclose(derivative_matrix(even, 1).toarray()[-1], [0, 0, 0.5, -2, 1.5])
    np.testing.assert_allclose(derivative_matrix(even, 2).toarray()[0], [2, -5, 4, -1, 0])
    np.testing.assert_allclose(derivative_matrix(uneven, 1) @ uneven**2, 2 * uneven, atol=1e-12)
    np.testing.assert_allclose(derivative_matrix(uneven, 2) @ uneven**2, 2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariance": None}, "needs covariance="),
        ({"smoothing": 1.0}, "Give a model_error"),
        ({"first_guess": "objective"}, "needs a model_error"),
        ({"model_error": np.ones((4, 4))}, "inverse of model_error"),
        ({"model_error": 1.0, "residual": "centered"}, "xda.models.ODE"),
        ({"model_error": 1.0, "times": [0, 6]}, "Add their times"),
        ({"model_error": xda.ModelError(1.0, time_scale=1)}, "smoothing="),
        ({"method": "lbfgsb"}, "Did you mean 'lbfgs'"),
        ({"model": lambda state: state}, "xda.models.ODE"),
        ({"first_guess": STATE}, "Give a trajectory"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve_linear(**keywords)
