"""Stepping the layered ocean's members, side by side on the cores."""

import math
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.forecasting.failures import ModelFailure
from xda.forecasting.frame import Arrays, Frame
from xda.grids.detect.roles import MEMBER_NAMES
from xda.kernels.covariance.bumps import Bumps
from xda.kernels.dynamics import ocean
from xda.kernels.random import Streams
from xda.messages import listing
from xda.models.ocean.states import DIMS, TEMPERATURES, coordinates
from xda.threads import available_threads, run_each

_LAYERS = len(TEMPERATURES)


class Physics(NamedTuple):
    """The parameters of a `LayeredOcean`, in its units."""

    resolution: float
    dt: float
    coriolis: float
    beta: float
    viscosity: float
    diffusivity: float
    #: The wind, the heat exchange and the stirring.
    climate: tuple[float, float, float]
    #: The standard deviations of the two stresses and of the air's temperature.
    noise: list[float]
    #: The weather's length scale, time scale and seed.
    weather: tuple[float, float, int]


class Stepper:
    """Steps the ocean's arrays, as an `ArrayStep`, in float64 whatever the state's precision."""

    def __init__(self, model: Physics, frame: Frame) -> None:
        grid = {name: found[1] for name, found in coordinates(model.resolution).items()}
        self._axes = _axes(frame, grid)
        self._shape = rows, columns = len(grid["y"]), len(grid["x"])
        self._daily, self._single = round(1 / model.dt), frame.member is None
        self._labels = frame.labels.tolist()
        if self._single:
            coords = frame.fixed.coords
            self._labels = [next((coords[n].item() for n in MEMBER_NAMES if n in coords), None)]

        wet = np.pad(np.ones(self._shape), ((1, 1), (0, 1))).ravel()
        self._cells, dx = np.flatnonzero(wet).astype(np.uint64), 1e3 * model.resolution
        coriolis = model.coriolis + model.beta * dx * np.arange(-1, rows + 1).repeat(columns + 1)
        faces = wet * np.roll(wet, 1), wet * np.roll(wet, columns + 1)
        numbers = map(float, (dx, 86400 * model.dt, model.viscosity, model.diffusivity))
        self._basin = np.uint64(columns + 1), *faces, coriolis, *numbers
        self._climate = tuple(map(float, model.climate))

        self._weather = None
        if any(model.noise) and self._labels != [None]:
            self._weather = Weather(grid["y"], grid["x"], model.noise, *model.weather)

    def __call__(
        self, arrays: Arrays, time: float, steps: int, members: range | None = None
    ) -> Arrays:
        labels = self._labels if members is None else self._labels[members.start : members.stop]
        moved = {name: np.empty(arrays[name].shape, arrays[name].dtype) for name in self._axes}
        first = math.floor(time * self._daily + 1e-6)
        work = partial(self._member, self._views(arrays), self._views(moved), labels, first, steps)
        # A part of the ensemble is one of dask's tasks, which have a core each.
        run_each(work, range(len(labels)), available_threads() if labels == self._labels else 1)
        return arrays | moved

    def _views(self, arrays: Arrays) -> Arrays:
        """View each variable as (members, layers, y, x), with one layer for the SST."""
        views = {name: arrays[name].transpose(axes) for name, axes in self._axes.items()}
        return {
            name: view.reshape(-1, 1 if name == "sst" else _LAYERS, *view.shape[-2:])
            for name, view in views.items()
        }

    def _member(
        self,
        given: Arrays,
        moved: Arrays,
        labels: list[Hashable],
        step: int,
        steps: int,
        number: int,
    ) -> None:
        rows, columns = self._shape
        state = np.zeros((3 * _LAYERS + 1, rows + 2, columns + 1))
        h, u, v = state[:-1].reshape(3, _LAYERS, rows + 2, columns + 1)
        parts = {"thickness": h[:, 1:-1, :-1], "u": u[:, 1:-1], "v": v[:, 1:, :-1]}
        parts["sst"] = state[-1:, 1:-1, :-1]
        for name, part in parts.items():
            part[:] = given[name][number]
        u[..., 0] = u[..., -1] = v[:, 1] = v[:, -1] = 0
        if not (h.min() > -1e-6 and parts["thickness"][0].min() > 0 and np.isfinite(state.sum())):
            raise ValueError(
                "LayeredOcean was given a value that is not finite, a negative thickness or an "
                "empty mixed layer. Give the analysis bounds=model.bounds."
            )
        self._advance(state.reshape(len(state), -1), labels[number], step, step + steps)
        if not abs(state).max() < 1e6:
            who = "The ocean" if self._single else f"Member {labels[number]!r} of the ocean"
            raise ModelFailure(
                f"{who} has blown up by day {(step + steps) / self._daily:g}. Its time step is "
                "stable for about the default coriolis, viscosity and forcing. Bring those nearer "
                "to theirs, or try less inflation."
            )
        for name, part in parts.items():
            moved[name][number] = part
        if "temp" in moved:
            moved["temp"][number] = TEMPERATURES[:, None, None]
            moved["temp"][number, 0] = parts["sst"][0]

    def _advance(self, state: np.ndarray, label: Hashable, step: int, end: int) -> None:
        constants, daily = (self._basin, self._climate, TEMPERATURES, self._cells), self._daily
        while step < end:
            # No more than a month at a time, so that an interrupt is soon noticed.
            day, days, weather = step // daily, 30, np.zeros((1, 3, *self._shape))
            if self._weather is not None:
                days = len(weather := self._weather.from_day(label, day))
            count = min(end, (day + days) * daily) - step
            ocean.advance(*constants, state, weather, step, count, daily)
            step += count


def _axes(frame: Frame, grid: dict[str, np.ndarray]) -> dict[Hashable, list[int]]:
    """For each variable, the transposition that puts its axes in the order of `DIMS`, last."""
    found = {}
    for name, dims in DIMS.items():
        variable = frame.variables.get(name)
        if variable is None and name == "temp" and name not in frame.order:
            continue
        if variable is None or variable.dtype.kind != "f":
            raise ValueError(
                f"LayeredOcean advances {listing(DIMS)}, as floats and with members if any has "
                f"them. It was given {listing(frame.variables)}. Start from its initial_state()."
            )
        others = [dim for dim in variable.dims if dim not in dims]
        if set(others) - {frame.member, frame.time_dim} or not all(
            variable.sizes.get(dim) == len(grid[dim]) and np.allclose(frame.fixed[dim], grid[dim])
            for dim in dims
        ):
            raise ValueError(
                f"{name!r} has the sizes {dict(variable.sizes)}, and is not on this LayeredOcean's "
                f"grid of {len(grid['x'])} × {len(grid['y'])} cells. Give the model the state's "
                "resolution, and keep the coordinates as they were."
            )
        found[name] = [variable.dims.index(dim) for dim in (*others, *dims)]
    return found  # type: ignore[return-value]


#: Several days of weather are drawn at once, up to this many cells in all.
_CELLS = 2**14


class Weather:
    """Fields of the two stresses and the air's temperature, with the correlation exp(−Δt / τ).

    Each day is a fading sum over the draws of the days before it. It is therefore a function of
    seed, member and day alone, and no run has to carry it.
    """

    def __init__(
        self, y: np.ndarray, x: np.ndarray, std: list[float], length: float, days: float, seed: int
    ) -> None:
        points = np.stack(np.broadcast_arrays(x, y[:, None], 0.0), axis=-1).reshape(-1, 3)
        self._bumps, self._shape = Bumps(points, (np.inf,) * 3, length), (3, len(y), len(x))
        self._std, self._streams = np.array(std)[:, None, None], Streams(seed)
        fading = np.exp(-np.arange(math.ceil(8 * days))[::-1] / days)
        self._fading = fading / np.linalg.norm(fading)
        #: The number of days that are drawn at once. Each such spell starts on a multiple of it.
        self.spell = max(_CELLS // len(points), 1)
        self._last: dict[Hashable, tuple[int, np.ndarray]] = {}

    def from_day(self, member: Hashable, day: int) -> np.ndarray:
        """A member's weather (days, 3, y, x), from `day` to the end of its spell."""
        first = day - day % self.spell
        start, fields = self._last.get(member, (None, np.empty(0)))
        if start != first:
            fields = self._spell_from(member, first)
            if self.spell > 1:
                self._last[member] = first, fields
        return fields[day - first :]

    def _spell_from(self, member: Hashable, first: int) -> np.ndarray:
        memory = len(self._fading)
        numbers = range(3 * (first - memory + 1), 3 * (first + self.spell))
        draws = self._bumps.heights(self._streams, f"weather of {member}", range(1), numbers)
        days = draws.reshape(len(numbers) // 3, -1)
        heights = sum(weight * days[n : n + self.spell] for n, weight in enumerate(self._fading))
        fields = self._bumps.fields(np.reshape(heights, (3 * self.spell, -1)))
        return np.ascontiguousarray(fields).reshape(self.spell, *self._shape) * self._std
