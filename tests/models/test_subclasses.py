"""What a subclass overrides is used or refused, and never ignored."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.models import ODE, Biased, External, LayeredOcean, Lorenz63, Lorenz96, SlowFastLorenz96

SIZE, TIMES = 5, [0.0, 0.1, 0.2]
START = xr.Dataset({"state": ("x", [1.0, -2.0, 4.0, 6.0, 0.5])}, {"x": range(SIZE), "time": 0.0})
DIRECTIONS = (0 * START).da.perturb(3, 1.0, rng=1)
ENSEMBLE = START.da.perturb(4, 1.0, rng=2)
OBS = xda.observations("state", [1.0, 3.0, 5.0], error_std=1.0, x=[0, 2, 3], time=[0.1, 0.2, 0.2])
#: The compiled twin of the subclasses that follow.
TWIN = Lorenz96(SIZE, forcing=10.0)


class Pushed(Lorenz96):
    def tendency(self, state):
        return super().tendency(state) + 2.0


class Called(Lorenz96):
    def __call__(self, state, start, stop):
        return TWIN(state, start, stop)


class Decaying(Lorenz63):
    def tendency(self, state):
        return -state


def cycled(model, ensemble=ENSEMBLE):
    return ensemble.enkf.cycle(model, OBS)["analysis"]["state"]


def filtered(model):
    return START.kalman.cycle(model, OBS, covariance=1.0)["analysis"]["state_spread"]


def solved(model, **keywords):
    return START.variational.solve(model, OBS, covariance=1.0, **keywords)["analysis"]["state"]


def descended(model):
    with pytest.warns(xda.XdaWarning, match="converge"):
        return solved(model, method="gradient", iterations=2)


def centred(model):
    return solved(model, model_error=0.1, residual="centred", smoothing=1e-4)


ROADS = {
    "call": lambda model: model(ENSEMBLE, 0.0, 0.2)["state"],
    "array": lambda model: model(START["state"], 0.0, 0.2),
    "time dimension": lambda model: model(START.expand_dims("time"), 0.0, 0.2)["state"],
    "run": lambda model: model.run(START, TIMES)["state"],
    "cycle": cycled,
    "dask": lambda model: cycled(model, ENSEMBLE.chunk(member=2)),
    "kalman": filtered,
    "variational": descended,
}


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("kind", [Pushed, Called])
@pytest.mark.parametrize("biased", [False, True])
def test_changed_equations_are_used_on_every_road(road, kind, biased):
    found, expected = (
        ROADS[road](Biased(model, 0.15, constant=0.3) if biased else model)
        for model in (kind(SIZE), TWIN)
    )
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("kind", [Pushed, Called])
def test_the_inherited_tangent_follows_changed_equations(kind):
    for state, given in ((START, DIRECTIONS), (START["state"], DIRECTIONS["state"][0] * 1e-9)):
        found, expected = (model.tangent(state, given, 0, 0.2) for model in (kind(SIZE), TWIN))
        xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=0)


def test_the_inherited_tangent_is_refused_only_where_it_has_two_meanings():
    @dataclass(frozen=True)
    class Scaled(Lorenz96):
        factor: float = 1.0

        def __call__(self, state, start, stop):
            return self.factor * super().__call__(state, start, stop)

        def tangent(self, *arguments):
            return self.factor * super().tangent(*arguments)

    assert_allclose(filtered(Scaled(SIZE, 10.0)), filtered(TWIN), atol=1e-7)
    with pytest.raises(TypeError, match="either may be meant"):
        filtered(Scaled(SIZE, factor=2.0))


def test_centred_residuals_use_an_overridden_tendency_and_refuse_a_stale_one():
    assert_allclose(centred(Pushed(SIZE)), centred(TWIN), atol=1e-5)
    with pytest.raises(TypeError, match=r"Called overrides __call__.*Override tendency"):
        centred(Called(SIZE))


def test_the_initial_state_is_on_the_subclasss_attractor():
    state = Decaying(dt=0.5).initial_state(rng=0)
    assert abs(state["state"]).max() < 0.01
    xr.testing.assert_identical(state.coords, Lorenz63().initial_state(rng=0).coords)


@pytest.mark.parametrize(
    "make",
    [
        lambda mixin: type("Mine", (mixin, Lorenz96), {})(SIZE),
        lambda mixin: type("Mine", (mixin, Called), {})(SIZE),
        lambda mixin: type("Mine", (mixin, ODE), {})(lambda state: -state, 0.05),
        lambda mixin: type("Mine", (mixin, Biased), {})(TWIN, 0.05),
        lambda mixin: Biased(type("Mine", (mixin, Lorenz96), {})(SIZE), 0.05),
    ],
)
def test_a_subclasss_tangent_and_adjoint_are_called(make):
    class Loud:
        def tangent(self, state, perturbations, start, stop):
            raise LookupError("tangent")

        def adjoint(self, state, sensitivity, start, stop):
            raise LookupError("adjoint")

    with pytest.raises(LookupError, match="tangent"):
        filtered(make(Loud))
    with pytest.raises(LookupError, match="adjoint"):
        solved(make(Loud), method="lbfgs")


def test_a_wrapped_models_derivatives_are_taken_along_the_biased_path():
    class Derived(Lorenz96):
        def tangent(self, *arguments):
            return TWIN.tangent(*arguments)

        def adjoint(self, state, sensitivity, start, stop):
            units = xr.Dataset({"state": (("member", "x"), np.eye(SIZE))}, START.coords)
            matrix = TWIN.tangent(state.isel(member=0, drop=True), units, start, stop)["state"]
            return sensitivity.copy(data={"state": sensitivity["state"].values @ matrix.values.T})

    mine, twin = (Biased(model, 0.05, constant=1.0) for model in (Derived(SIZE, 10.0), TWIN))
    assert_allclose(filtered(mine), filtered(twin), atol=1e-5)
    assert_allclose(descended(mine), descended(twin), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "arguments"), [(SlowFastLorenz96, ()), (LayeredOcean, ()), (Biased, (TWIN, 0.05))]
)
def test_a_tendency_replaces_equations_that_had_none(kind, arguments):
    model = type("Mine", (kind,), {"tendency": lambda self, state: -state})(*arguments)
    later = model.run(ENSEMBLE, [0, 2 * model.dt])["state"][-1]
    assert_allclose(later, ENSEMBLE["state"] * np.exp(-2 * model.dt), rtol=1e-5)


def test_a_subclass_that_changes_no_equation_keeps_the_compiled_steps(monkeypatch):
    class Named(Lorenz96):
        def name(self):
            return "mine"

    monkeypatch.delattr("xda.models.base.runge_kutta")
    for road in (cycled, filtered, descended, lambda model: model.initial_state(0)["state"]):
        assert_array_equal(road(Named(SIZE, 10.0)), road(TWIN))


@pytest.mark.parametrize("kind", [SlowFastLorenz96, LayeredOcean])
def test_a_subclass_may_add_fields(kind):
    @dataclass(frozen=True)
    class Named(kind):
        name: str = "mine"

    model = kind()
    state = (
        model.at_rest()
        if kind is LayeredOcean
        else model.balanced(Lorenz96().initial_state(0).rename(state="slow"))
    )
    xr.testing.assert_identical(Named()(state, 0, model.dt), model(state, 0, model.dt))


@pytest.mark.parametrize(
    ("kind", "arguments", "name", "value"),
    [
        (Lorenz96, (), "forcing", 10.0),
        (Lorenz63, (), "dt", 0.02),
        (SlowFastLorenz96, (), "drag", 2.0),
        (LayeredOcean, (), "wind", 0.1),
        (Biased, (TWIN, 0.05), "constant", 1.0),
        (External, (["cp"],), "output", "restart.nc"),
        (ODE, (abs, 0.1), "tendency", lambda self, state: -state),
    ],
)
def test_an_attribute_that_an_argument_would_hide_is_refused(kind, arguments, name, value):
    with pytest.raises(TypeError, match=f"Mine defines {name}.*{name}="):
        type("Mine", (kind,), {name: value})(*arguments)


def test_an_attribute_that_is_not_hidden_is_used():
    @dataclass(frozen=True)
    class Strong(Lorenz96):
        forcing: float = 10.0

    class Decay(ODE):
        def __init__(self):
            super().__init__(self.tendency, 0.1)

        def tendency(self, state):
            return -state

    assert_array_equal(cycled(Strong(SIZE)), cycled(TWIN))
    assert_allclose(Decay()(xr.DataArray(1.0), 0, 0.1), np.exp(-0.1), rtol=1e-6)


def test_a_wrapper_that_forwards_attributes_keeps_its_own_call():
    class Wrapper:
        def __getattr__(self, name):
            return getattr(Lorenz96(SIZE), name)

        def __call__(self, state, start, stop):
            return TWIN(state, start, stop)

    assert_allclose(cycled(Wrapper()), cycled(TWIN))


def test_a_tendency_may_have_units_of_its_own():
    model = ODE(lambda state: (-state).assign_attrs(units="K s-1"), 0.1)
    assert model(xr.DataArray(1.0, attrs={"units": "K"}), 0, 0.1).attrs == {"units": "K"}


def test_what_cannot_be_used_is_refused():
    class Noisy(Lorenz96):
        def __call__(self, state, start, stop, rng=None):
            return state

    with pytest.raises(TypeError, match="Noisy takes rng"):
        Biased(Noisy(), 0.05)
    with pytest.raises(ValueError, match="Set it there"):
        type("Mine", (Biased,), {"dt": 0.01})(TWIN, 0.05)
    with pytest.raises(ValueError, match="divides a day"):
        type("Mine", (LayeredOcean,), {"dt": 0.07})()
    with pytest.raises(NotImplementedError, match="ODE"):
        type("Mine", (xda.models.Model,), {"tendency": abs})().run(START, TIMES)
