"""The Lorenz systems of 1963 and 1996."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda import kernels
from xda.forecasting.forecaster import ArrayStep, ModelFunction, require_deterministic
from xda.forecasting.frame import Arrays, Frame
from xda.forecasting.timeline import Timeline
from xda.grids.state import Labelled, State
from xda.kernels.random import Seed, Streams
from xda.keywords import is_number, require_unshadowed, whole_number
from xda.messages import listing
from xda.models.base import Model, SteppedModel, stamped

#: The model time for which a subclass's own equations spin up, from the built-in attractor.
_SETTLING = 10.0
#: The largest move of a value in a finite difference.
_NUDGE = 1e-5


class _Lorenz(SteppedModel):
    """The base of both Lorenz models. A variable named like a parameter takes its place."""

    size: int
    _autonomous = True
    _system: ClassVar[int]
    _parameters: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        require_unshadowed(self)
        for name in ("dt", *self._parameters):
            value = getattr(self, name)
            if not (is_number(value) and np.isfinite(value)) or (name == "dt" and value <= 0):
                raise ValueError(f"{name} is {value!r}. Give a finite number, and dt above zero.")

    def _spun_up(
        self, values: np.ndarray, duration: float, attrs: dict[str, int], rng: Seed | None
    ) -> xr.Dataset:
        """Spin up onto the attractor, with a fixed step that is stable whatever `dt` is."""
        column = values[:, None].copy()
        kernels.dynamics.lorenz.runge_kutta(
            self._system, column, self._table({}, 1), 0.01, round(duration / 0.01), False
        )
        coords = {"x": ("x", np.arange(self.size), attrs), "time": 0.0}
        state = xr.Dataset({"state": ("x", column[:, 0])}, coords)
        if not self._changed:
            return state
        try:
            run = Model.run(self, state, [0.0, math.ceil(_SETTLING / self.dt) * self.dt], rng=rng)
        except Exception as error:
            error.add_note(
                f"initial_state was running state(x) by the equations of {type(self).__name__}. "
                "If they need more than that, give the subclass an initial_state of its own."
            )
            raise
        return run.isel(time=-1).assign_coords(time=0.0)

    def _table(self, given: Mapping[str, float | np.ndarray], members: int) -> np.ndarray:
        """The model's parameters as a table (size, members), with any that are `given`."""
        table = np.empty((self.size, members))
        rows = [slice(None)] if len(self._parameters) == 1 else [slice(i, i + 1) for i in range(3)]
        for row, name in zip(rows, self._parameters, strict=True):
            table[row] = given.get(name, getattr(self, name))
        return table

    def _bind(self, frame: Frame) -> ArrayStep:
        return partial(_advance, self, _Columns(self, frame))

    def _bind_tangent(self, frame: Frame) -> ArrayStep:
        return partial(_advance, self, _Columns(self, frame, linear=True))

    def _bind_tendency(self, frame: Frame) -> Callable[[Arrays], Arrays]:
        return partial(_rates, self, _Columns(self, frame))

    def _bind_adjoint(self, frame: Frame) -> Callable[[Arrays, Arrays, int], Arrays] | None:
        columns = _Columns(self, frame)
        return None if columns.evolving else partial(_pull_back, self, columns)

    def tangent(self, state: Labelled, perturbations: Labelled, start: float, stop: float) -> Any:
        """What becomes of small perturbations of one state, by the exact derivative of a run.

        In a subclass that overrides ``tendency`` or ``__call__``, it is by central differences.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataArray
            The state at `start`.
        perturbations : xarray.Dataset or xarray.DataArray
            Labelled like the state, with or without the dimension ``member``.
        start, stop : float
            The times to run from and to.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The perturbations at `stop`.

        Raises
        ------
        ValueError
            If the state is not this model's, or `stop` is not a whole number of steps after
            `start`.
        TypeError
            If an argument is of the wrong kind.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.Lorenz63()
        >>> state = model.initial_state(rng=0)
        >>> change = model(state + 1e-6, 0, 0.1) - model(state, 0, 0.1)
        >>> bool(abs(model.tangent(state, 0 * state + 1e-6, 0, 0.1) - change)["state"].max() < 1e-9)
        True
        """
        single = "member" not in perturbations.dims
        others = stamped(perturbations.expand_dims("member") if single else perturbations, start)
        derivative = self._differenced if self._changed else self._exact
        result = derivative(stamped(state, start), others, start, stop)
        return result.isel(member=0) if single else result

    def _exact(self, state: Labelled, others: Labelled, start: float, stop: float) -> Labelled:
        both: list[Any] = [others.isel(member=[0]) * 0 + state, others]  # concat takes no union
        known = State(xr.concat(both, "member").transpose("member", ...).compute())
        frame = Frame(known)
        (end,) = Timeline(frame.time, frame.origin, self.dt).instants([stop], "stop")
        moved = self._bind_tangent(frame)(frame.initial(known), start, int(end.tick))
        return frame.as_given(frame.dataset(moved, stop)).isel(member=slice(1, None))

    def _differenced(
        self, state: Labelled, others: Labelled, start: float, stop: float
    ) -> Labelled:
        require_deterministic(self, ".tangent")
        others = others.transpose("member", ...).astype(float).compute()
        sizes = _largest(others)
        step = _NUDGE / sizes.where(sizes > 0, 1)

        def derivative(call: ModelFunction) -> Labelled:
            ahead, behind = (call(others * move + state, start, stop) for move in (step, -step))
            return stamped((ahead - behind) / (2 * step), stop)

        result = derivative(self)
        if self._overrides("__call__") and self._overrides("tangent"):
            # This is super().tangent, which may be meant for the whole call or for super()'s part.
            gap = _largest(result - derivative(super().__call__))
            if (gap > 1e-6 * (sizes + _largest(result))).any():
                raise TypeError(
                    f"The subclass {type(self).__name__} calls the inherited tangent, but its "
                    "__call__ has another derivative than the inherited one, and either may be "
                    "meant. For its own, drop the override of tangent. For the inherited one, call "
                    "tangent on a model that does not override __call__."
                )
        return result

    def tendency(self, state: Labelled) -> Any:
        """The rate of change of a state or an ensemble.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataArray
            One state or an ensemble.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The rates, labelled like the state.

        Raises
        ------
        ValueError
            If it has no ``state(x)`` of this model's size.
        TypeError
            If it is not labelled, or does not hold floats.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> xda.models.Lorenz96(size=4).tendency(xr.DataArray([0.0] * 4, dims="x")).values
        array([8., 8., 8., 8.])
        """
        known = State(stamped(state, 0.0).compute())
        frame = Frame(known)
        result = frame.as_given(frame.dataset(self._bind_tendency(frame)(frame.initial(known))))
        return result.drop_vars([frame.time]).assign_coords(state.coords)


def _largest(members: Labelled) -> xr.Variable:
    """The largest magnitude in each member."""
    values = members.to_dataarray() if isinstance(members, xr.Dataset) else members
    return abs(values.variable).max([dim for dim in values.dims if dim != "member"])


class _Columns:
    """Moves a state's arrays to and from the kernels' layout, (x, members)."""

    def __init__(self, model: _Lorenz, frame: Frame, linear: bool = False) -> None:
        self.model, self.linear = model, linear
        self.name: Hashable = frame.order[0] if frame.is_array else "state"
        variable = frame.variables.get(self.name)
        if variable is None or variable.sizes.get("x") != model.size:
            found = dict(variable.sizes) if variable is not None else listing(frame.order)
            raise ValueError(
                f"{model} advances the variable state(x), with {model.size} values along x, but "
                f"was given {found}. Start from its initial_state()."
            )
        if variable.dtype.kind != "f":
            raise TypeError(
                f"The state holds {variable.dtype} values. Convert it with .astype(float)."
            )
        self.dims = ("x", *(dim for dim in variable.dims if dim != "x"))
        self.forth = [variable.dims.index(dim) for dim in self.dims]
        self.back = np.argsort(self.forth).tolist()
        self.evolving = {
            n: frame.variables[n].dims for n in model._parameters if n in frame.variables
        }
        self.fixed = {n: frame.fixed[n].variable for n in model._parameters if n in frame.fixed}
        if by_member := [n for n, v in self.fixed.items() if frame.member in v.dims]:
            raise ValueError(
                f"{by_member[0]!r} is a coordinate. Make it a variable, with .reset_coords."
            )
        self._tables: dict[tuple[int, ...], np.ndarray] = {}

    def _parameters(self, arrays: Arrays, shape: tuple[int, ...]) -> np.ndarray:
        given = self.fixed | {n: xr.Variable(dims, arrays[n]) for n, dims in self.evolving.items()}
        spread = {}
        for name, variable in given.items():
            sizes = dict(zip(self.dims, (variable.sizes.get("x", 1), *shape[1:]), strict=True))
            spread[name] = variable.set_dims(sizes).values.reshape(sizes["x"], -1)
        table = self.model._table(spread, math.prod(shape[1:]))
        if self.linear:
            # The parameters that are not part of the state have no perturbations.
            changes = {n: spread[n] if n in self.evolving else 0.0 for n in self.model._parameters}
            table[:, 1:] = self.model._table(changes, table.shape[1])[:, 1:]
        return table

    def pack(self, arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
        values = np.array(arrays[self.name].transpose(self.forth), float, order="C")
        if self.evolving:
            parameters = self._parameters(arrays, values.shape)
        elif (parameters := self._tables.get(values.shape)) is None:  # type: ignore[assignment]
            parameters = self._tables[values.shape] = self._parameters(arrays, values.shape)
        return values.reshape(len(values), -1), parameters

    def unpack(self, values: np.ndarray, like: Arrays) -> Arrays:
        old = like[self.name]
        values = values.reshape(old.transpose(self.forth).shape).transpose(self.back)
        return like | {self.name: np.ascontiguousarray(values, old.dtype)}


def _advance(model: _Lorenz, columns: _Columns, arrays: Arrays, time: float, steps: int) -> Arrays:
    values, parameters = columns.pack(arrays)
    kernels.dynamics.lorenz.runge_kutta(
        model._system, values, parameters, float(model.dt), steps, columns.linear
    )
    return columns.unpack(values, arrays)


def _rates(model: _Lorenz, columns: _Columns, arrays: Arrays) -> Arrays:
    values, parameters = columns.pack(arrays)
    rate = np.empty_like(values)
    kernels.dynamics.lorenz.tendency(model._system, values, parameters, rate)
    return columns.unpack(rate, {name: np.zeros_like(array) for name, array in arrays.items()})


def _pull_back(
    model: _Lorenz, columns: _Columns, arrays: Arrays, sensitivity: Arrays, steps: int
) -> Arrays:
    (values, parameters), (pulled, _) = columns.pack(arrays), columns.pack(sensitivity)
    kernels.dynamics.lorenz.adjoint(
        model._system, values, parameters, float(model.dt), steps, pulled
    )
    return columns.unpack(pulled, sensitivity)


@dataclass(frozen=True)
class Lorenz96(_Lorenz):
    """dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F on a ring, by fourth-order Runge-Kutta.

    It advances the variable ``state(x)``. If the Dataset has a variable ``forcing``, by member,
    by site or both, that takes the place of `forcing`, and an analysis estimates it.

    Parameters
    ----------
    size : int, optional
        The number of sites.
    forcing : float, optional
        F.
    dt : float, optional
        The time step.

    Raises
    ------
    ValueError
        If `size` is below 4, `forcing` is not finite, or `dt` is not above zero.

    Examples
    --------
    >>> import xda
    >>> model = xda.models.Lorenz96(size=40, forcing=8.0, dt=0.05)
    >>> dict(model.run(model.initial_state(rng=0), [0, 0.5, 1]).sizes)
    {'time': 3, 'x': 40}
    """

    size: int = 40
    forcing: float = 8.0
    dt: float = 0.05

    _system: ClassVar[int] = 96
    _parameters: ClassVar[tuple[str, ...]] = ("forcing",)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("size", self.size, 4)

    def initial_state(self, rng: Seed | None = None) -> xr.Dataset:
        """A random state on the attractor, at time 0.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.Dataset
            ``state(x)``, with a periodic x.

        Raises
        ------
        ValueError
            If `rng` is below zero.
        TypeError
            If it is neither a seed nor a Generator.

        Examples
        --------
        >>> import xda
        >>> xda.models.Lorenz96().initial_state(rng=0)["x"].attrs
        {'modulo': 40}
        """
        noise = Streams.from_rng(rng).generator("initial state").standard_normal(self.size)
        return self._spun_up(self.forcing + noise, 20, {"modulo": int(self.size)}, rng)


@dataclass(frozen=True)
class Lorenz63(_Lorenz):
    """ẋ = σ(y − x), ẏ = ρx − y − xz, ż = xy − βz, by fourth-order Runge-Kutta.

    It advances the variable ``state(x)``, whose three entries are x, y and z. Variables called
    ``sigma``, ``rho`` or ``beta`` take the place of those parameters, as for `Lorenz96`.

    Parameters
    ----------
    sigma, rho, beta, dt : float, optional
        σ, ρ, β and the time step.

    Raises
    ------
    ValueError
        If one is not a finite number, or `dt` is not above zero.

    Examples
    --------
    >>> import xda
    >>> model = xda.models.Lorenz63()
    >>> model(model.initial_state(rng=0), 0.0, 0.25)["time"].item()
    0.25
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    dt: float = 0.01

    size = 3
    _system: ClassVar[int] = 63
    _parameters: ClassVar[tuple[str, ...]] = ("sigma", "rho", "beta")

    def initial_state(self, rng: Seed | None = None) -> xr.Dataset:
        """A random state on the attractor, at time 0.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.Dataset
            ``state(x)``.

        Raises
        ------
        ValueError
            If `rng` is below zero.
        TypeError
            If it is neither a seed nor a Generator.

        Examples
        --------
        >>> import xda
        >>> xda.models.Lorenz63().initial_state(rng=0)["state"].shape
        (3,)
        """
        noise = Streams.from_rng(rng).generator("initial state").standard_normal(3)
        return self._spun_up(np.array([1.5, -1.5, 25.5]) + noise, 40, {}, rng)
