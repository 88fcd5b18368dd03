"""One member of the layered ocean through some steps, under its daily forcing."""

from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.dynamics.layers import Basin, momentum, transport
from xda.kernels.dynamics.mixed_layer import mix

#: ρ₀ in kg m⁻³, and ρ₀cₚ in J m⁻³ K⁻¹.
_DENSITY, _HEAT_CAPACITY = 1025.0, 4.1e6


class Climate(NamedTuple):
    """The constants of the ocean's forcing, which `xda.models.LayeredOcean` explains."""

    wind: float
    heat_exchange: float
    stirring: float


@kernel
def _force(climate: Climate, day: int, weather: np.ndarray, dt: float, forcing: np.ndarray) -> None:
    """Fill in τˣ / ρ, τʸ / ρ, the air's temperature and the stirring. `weather` is (3, y, x)."""
    _, rows, columns = weather.shape
    season = np.cos(2 * np.pi * (day - 30) / 360)
    for j in range(rows):
        north = (j + 0.5) / rows
        wind, air = -climate.wind * np.cos(2 * np.pi * north), 26 - 20 * north
        air -= (2 + 4 * north) * season
        for i in range(columns):
            c = (j + 1) * (columns + 1) + i
            eastward, northward = (wind + weather[0, j, i]) / _DENSITY, weather[1, j, i] / _DENSITY
            squared = np.sqrt(eastward**2 + northward**2) + climate.stirring**2
            forcing[0, c], forcing[1, c] = eastward, northward
            forcing[2, c], forcing[3, c] = (
                air + weather[2, j, i],
                1.25 * dt * squared * squared**0.5,
            )


@kernel
def advance(
    basin: tuple[object, ...],
    constants: tuple[float, ...],
    below: np.ndarray,
    cells: np.ndarray,
    state: np.ndarray,
    weather: np.ndarray,
    first: int,
    steps: int,
    daily: int,
) -> None:
    """Take `steps` from step number `first`, of which there are `daily` in a day.

    `state` has the rows of h, u and v, and then the SST, laid out as in `layers`. `cells` lists
    the water. `weather` (days, 3, y, x) starts on the first step's day, and its last day persists.
    """
    b, climate, layers = Basin(*basin), Climate(*constants), len(below)  # type: ignore[arg-type]
    h, u, v = state[:layers], state[layers : 2 * layers], state[2 * layers : 3 * layers]
    sst, exchange = state[3 * layers], climate.heat_exchange * b.dt / _HEAT_CAPACITY
    forcing, work = np.zeros((4, len(sst))), np.zeros((4, len(sst)))
    for step in range(first, first + steps):
        if step == first or step % daily == 0:
            today = weather[min(step // daily - first // daily, len(weather) - 1)]
            _force(climate, step // daily, today, b.dt, forcing)
        transport(b, h, u, v, sst, work)
        mix(h, sst, below, cells, forcing[2], forcing[3], exchange)
        momentum(b, h, u, v, sst, below, forcing, work)
