"""Lorenz-96 coupled to fast waves (Bergemann and Reich 2010)."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import xarray as xr

from xda import kernels
from xda.forecasting.forecaster import ArrayStep
from xda.forecasting.frame import Arrays, Frame
from xda.kernels.random import Seed
from xda.keywords import is_number, require_unshadowed, whole_number
from xda.messages import listing
from xda.models.base import SteppedModel, fields_of
from xda.models.lorenz import Lorenz96

_FIELDS = ("slow", "fast", "velocity")


@dataclass(frozen=True)
class SlowFastLorenz96(SteppedModel):
    """A slow field x drives a fast field h, whose waves an analysis can set off.

        ẋₗ = (1 − δ)(xₗ₊₁ − xₗ₋₂) xₗ₋₁ + δ (xₗ₋₁ hₗ₊₁ − xₗ₋₂ hₗ₋₁) − drag · xₗ + forcing
        ε² ḧ = x − Lh − γ ε² ḣ,    (Lh)ₗ = hₗ − α² (hₗ₊₁ − 2hₗ + hₗ₋₁)

    δ is `coupling` and γ `damping`. The state has x, h and ḣ as ``slow``, ``fast`` and
    ``velocity``, along ``x``. If it also has ``blend``, that is kept at (x + h) / 2, to be
    observed. The steps are symmetric in time, so they do not damp the waves.

    Parameters
    ----------
    size : int, optional
        The number of sites on the ring.
    forcing, drag, coupling, epsilon, alpha, damping : float, optional
        As in the equations.
    dt : float, optional
        The time step, which must be below 2ε/√(1 + 4α²).

    Raises
    ------
    ValueError
        If `size` is below 4, `coupling` is not from 0 to 1, `damping` is below zero, or `dt` is too
        long.

    Examples
    --------
    >>> import xda
    >>> model = xda.models.SlowFastLorenz96()
    >>> later = model(model.initial_state(rng=0), 0.0, 1.0)
    >>> bool(model.imbalance(later) < 0.5)
    True
    """

    size: int = 40
    _: KW_ONLY
    forcing: float = 8.0
    drag: float = 1.0
    coupling: float = 0.1
    epsilon: float = 0.0025
    alpha: float = 0.5
    damping: float = 0.0
    dt: float = 0.0025

    _autonomous = True

    def __post_init__(self) -> None:
        require_unshadowed(self)
        whole_number("size", self.size, 4)
        for name, value in fields_of(self, SlowFastLorenz96).items():
            if not (is_number(value) and np.isfinite(value)):
                raise ValueError(f"{name} is {value!r}. Give a finite number.")
        if not (0 <= self.coupling <= 1 and self.damping >= 0):
            raise ValueError(
                f"coupling is {self.coupling} and damping {self.damping}. Give a coupling from 0 "
                "to 1, and a damping from 0 up."
            )
        if not 0 < self.dt < (limit := 2 * self.epsilon / math.hypot(1, 2 * self.alpha)):
            raise ValueError(
                f"dt is {self.dt}, but the waves are stable only below 2ε/√(1 + 4α²) = "
                f"{limit:.3g}. Give a shorter step, above zero."
            )

    def initial_state(self, rng: Seed | None = None) -> xr.Dataset:
        """A balanced state on the attractor, at time 0.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.Dataset
            ``slow``, ``fast`` and ``velocity``, along ``x``.

        Raises
        ------
        ValueError
            If `rng` is below zero.
        TypeError
            If it is neither a seed nor a Generator.

        Examples
        --------
        >>> import xda
        >>> list(xda.models.SlowFastLorenz96().initial_state(rng=0))
        ['slow', 'fast', 'velocity']
        """
        start = self.balanced(
            Lorenz96(self.size, self.forcing).initial_state(rng).rename(state="slow")
        )
        spun_up = self(start, 0.0, math.ceil(10 / self.dt) * self.dt)
        return self.balanced(spun_up).assign_coords(time=0.0)

    def balanced(self, state: xr.Dataset) -> xr.Dataset:
        """Take the waves out of a state.

        Parameters
        ----------
        state : xarray.Dataset
            One state or an ensemble. It needs only ``slow``.

        Returns
        -------
        xarray.Dataset
            The state, with h = L⁻¹x and ḣ = 0.

        Raises
        ------
        KeyError
            If it has no ``slow``.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> model = xda.models.SlowFastLorenz96(size=4)
        >>> state = model.balanced(xr.Dataset({"slow": ("x", [1.0, 1.0, 1.0, 1.0])}))
        >>> state["fast"].values
        array([1., 1., 1., 1.])
        """
        waves = 2 * np.pi * np.fft.rfftfreq(self.size)
        symbol = 1 + 2 * self.alpha**2 * (1 - np.cos(waves))
        slow = state["slow"].transpose(..., "x")
        fast = slow.copy(data=np.fft.irfft(np.fft.rfft(slow.values) / symbol, self.size))
        fast = fast.transpose(*state["slow"].dims).astype(slow.dtype)
        blend = {"blend": (state["slow"] + fast) / 2} if "blend" in state else {}
        return state.assign({"fast": fast, "velocity": xr.zeros_like(fast)} | blend)

    def imbalance(self, state: xr.Dataset | xr.DataTree) -> xr.DataArray:
        """The Euclidean norm of x − Lh over the sites.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataTree
            States, or a group of a run.

        Returns
        -------
        xarray.DataArray
            One for each member and time.

        Raises
        ------
        KeyError
            If ``slow`` or ``fast`` is lacking.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> model = xda.models.SlowFastLorenz96(size=4)
        >>> state = model.balanced(xr.Dataset({"slow": ("x", [1.0, 1.0, 1.0, 1.0])}))
        >>> float(model.imbalance(state.assign(fast=state["fast"] + 1)))
        2.0
        """
        h = state["fast"]
        gap = state["slow"] - h + self.alpha**2 * (h.roll(x=1) - 2 * h + h.roll(x=-1))
        return ((gap**2).sum("x", skipna=False) ** 0.5).rename("imbalance")

    def energy(self, state: xr.Dataset | xr.DataTree) -> xr.DataArray:
        """The total energy, which is conserved if there is no forcing, drag or damping.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataTree
            States, or a group of a run.

        Returns
        -------
        xarray.DataArray
            One for each member and time.

        Raises
        ------
        KeyError
            If one of the three fields is lacking.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> model = xda.models.SlowFastLorenz96(size=4)
        >>> state = model.balanced(xr.Dataset({"slow": ("x", [1.0, 1.0, 1.0, 1.0])}))
        >>> round(float(model.energy(state)), 6)
        -2.0
        """
        x, h, v = (state[name] for name in _FIELDS)
        waves = (self.epsilon * v) ** 2 + h**2 + (self.alpha * (h.roll(x=-1) - h)) ** 2 - 2 * x * h
        density = (self.coupling - 1) * x**2 + self.coupling * waves
        return (density.sum("x", skipna=False) / 2).rename("energy")

    def _bind(self, frame: Frame) -> ArrayStep:
        names = [*_FIELDS, *["blend"] * ("blend" in frame.variables)]
        found = [frame.variables.get(name) for name in names]
        first = found[0]
        if (
            first is None
            or first.sizes.get("x") != self.size
            or any(v is None or v.dims != first.dims or v.dtype.kind != "f" for v in found)
        ):
            raise ValueError(
                f"SlowFastLorenz96 advances {listing(_FIELDS)}: floats with the same dimensions, "
                f"and {self.size} values along x. It was given {listing(frame.variables)}. Start "
                "from its initial_state()."
            )
        constants = tuple(map(float, fields_of(self, SlowFastLorenz96).values()))[1:]
        return partial(_advance, constants, first.dims.index("x"))


def _advance(
    constants: tuple[float, ...], axis: int, arrays: Arrays, time: float, steps: int
) -> Arrays:
    like, result = arrays["slow"], dict(arrays)
    usual = axis == 1 == like.ndim - 1 and like.dtype == float
    rows = [arrays[name] if usual else _as_rows(arrays[name], axis) for name in _FIELDS]
    fields = kernels.dynamics.slow_fast.advance(constants, *rows, steps)
    moved = {name: fields[number] for number, name in enumerate(_FIELDS)}
    if "blend" in arrays:
        moved["blend"] = (moved["slow"] + moved["fast"]) / 2
    for name, values in moved.items():
        if not usual:
            values = values.reshape(like.swapaxes(axis, -1).shape).swapaxes(axis, -1)
        result[name] = values.astype(arrays[name].dtype, copy=False)
    return result


def _as_rows(values: np.ndarray, axis: int) -> np.ndarray:
    return np.ascontiguousarray(values.swapaxes(axis, -1), float).reshape(-1, values.shape[axis])
