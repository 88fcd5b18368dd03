"""Layers of shallow water over a resting abyss, on a C-grid in a closed basin.

A field is one flat array, in rows of `width` cells. The last cell of each row, and the first and
last rows, are land, so that one loop serves the whole basin. u[c] is on the west face of cell c,
v[c] on its south face, and vorticity at its south-west corner. Indices are unsigned, which lets
the loops be vectorised.
"""

from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.dynamics.mixed_layer import BUOYANCY

#: A layer that is thinner than this, in metres, takes on the velocity of the one above.
_THIN = 5.0
_ONE = np.uint64(1)


class Basin(NamedTuple):
    """The basin, in SI units. `open_u` and `open_v` are 1 on faces between two cells of water."""

    width: np.uint64
    open_u: np.ndarray
    open_v: np.ndarray
    coriolis: np.ndarray
    dx: float
    dt: float
    viscosity: float
    diffusivity: float


@kernel
def _fluxes(
    h: np.ndarray, u: np.ndarray, wet: np.ndarray, back: np.uint64, mixing: float, out: np.ndarray
) -> None:
    """hu − κ∇h with the donor cell's h, across the faces to the cells `back` before."""
    for c in range(back, np.uint64(len(h))):
        donor = h[c - back] if u[c] > 0 else h[c]
        out[c] = wet[c] * (u[c] * donor - mixing * (h[c] - h[c - back]))


@kernel
def _converge(b: Basin, east: np.ndarray, north: np.ndarray, field: np.ndarray) -> None:
    """Take a step's outflow off `field`."""
    width, rate = b.width, b.dt / b.dx
    for c in range(width, np.uint64(len(field)) - width):
        value = field[c] - rate * (east[c + _ONE] - east[c] + north[c + width] - north[c])
        field[c] = 0.0 if abs(value) < 1e-20 else value


@kernel
def _carry(flux: np.ndarray, sst: np.ndarray, back: np.uint64) -> None:
    """Turn a flux of water into one of heat, with the upstream temperature."""
    for c in range(back, np.uint64(len(sst))):
        flux[c] *= sst[c - back] if flux[c] > 0 else sst[c]


@kernel
def transport(
    b: Basin, h: np.ndarray, u: np.ndarray, v: np.ndarray, sst: np.ndarray, work: np.ndarray
) -> None:
    """A step of ∂h/∂t = −∇·(hu − κ∇h) for each layer, and of the mixed layer's heat."""
    east, north, heat = work[0], work[1], work[2]
    north[: b.width], east[0] = 0, 0
    for c in range(len(sst)):
        heat[c] = h[0, c] * sst[c]
    for k in range(len(h) - 1, -1, -1):
        _fluxes(h[k], u[k], b.open_u, _ONE, b.diffusivity / b.dx, east)
        _fluxes(h[k], v[k], b.open_v, b.width, b.diffusivity / b.dx, north)
        _converge(b, east, north, h[k])
    _carry(east, sst, _ONE)
    _carry(north, sst, b.width)
    _converge(b, east, north, heat)
    for c in range(len(sst)):
        sst[c] = heat[c] / h[0, c] if h[0, c] > 0 else 0.0


@kernel
def _vorticity_and_head(
    b: Basin, u: np.ndarray, v: np.ndarray, pressure: np.ndarray, spin: np.ndarray, head: np.ndarray
) -> None:
    """ζ, which is zero on the walls, and the pressure plus |u|²/2 − A ∇·u."""
    width, end, per_dx = b.width, np.uint64(len(u)), 1 / b.dx
    open_u, open_v, friction = b.open_u, b.open_v, b.viscosity / b.dx
    for c in range(width, end):
        spin[c] = open_u[c] * open_v[c] * per_dx * (v[c] - v[c - _ONE] - u[c] + u[c - width])
    for c in range(width, end - width):
        west, east, south, north = u[c], u[c + _ONE], v[c], v[c + width]
        energy = (west * west + east * east + south * south + north * north) / 4
        head[c] = pressure[c] + energy - friction * (east - west + north - south)


@kernel
def _accelerate(
    b: Basin,
    own: np.ndarray,
    cross: np.ndarray,
    along: np.uint64,
    across: np.uint64,
    sign: float,
    spin: np.ndarray,
    head: np.ndarray,
) -> None:
    """A step of ∂u/∂t = (f + ζ) v − ∂head/∂x − A ∂ζ/∂y or, with `sign` −1, of the same for v."""
    f, dt, per_dx, friction = b.coriolis, b.dt, 1 / b.dx, b.viscosity / b.dx
    for c in range(b.width, np.uint64(len(own)) - b.width):
        near, far = c, c + across
        turning = (f[near] + spin[near]) * (cross[near] + cross[near - along])
        turning += (f[far] + spin[far]) * (cross[far] + cross[far - along])
        rotational = turning / 4 - friction * (spin[far] - spin[near])
        own[c] += dt * (sign * rotational - per_dx * (head[c] - head[c - along]))


@kernel
def _drive(
    b: Basin,
    u: np.ndarray,
    h: np.ndarray,
    sst: np.ndarray,
    stress: np.ndarray,
    wet: np.ndarray,
    back: np.uint64,
) -> None:
    """The mixed layer's own terms: τ / ρh − b∇h − (h/2) ∇b. `stress` is τ / ρ."""
    dt, slope = b.dt, BUOYANCY / b.dx
    for c in range(back, np.uint64(len(u))):
        depth, t = (h[c] + h[c - back]) / 2, (sst[c] + sst[c - back]) / 2
        push = t * (h[c] - h[c - back]) + depth / 2 * (sst[c] - sst[c - back])
        rate = (stress[c] + stress[c - back]) / (2 * depth) - slope * push
        u[c] = u[c] + dt * rate if wet[c] else 0.0


@kernel
def _follow(
    u: np.ndarray, above: np.ndarray, h: np.ndarray, wet: np.ndarray, back: np.uint64
) -> None:
    """Where a layer is thin, blend in the velocity `above`."""
    for c in range(back, np.uint64(len(u))):
        share = min(1.0, (h[c] + h[c - back]) * (0.5 / _THIN))
        u[c] = wet[c] * (above[c] + share * (u[c] - above[c]))


@kernel
def momentum(
    b: Basin,
    h: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    sst: np.ndarray,
    below: np.ndarray,
    stress: np.ndarray,
    work: np.ndarray,
) -> None:
    """A step of each layer's velocity, from the top down. v must follow u, to be stable."""
    pressure, depth, spin, head = work[0], work[1], work[2], work[3]
    pressure[:], depth[:], above = 0, 0, 0.0
    for k in range(1, len(h)):
        layer, buoyancy = h[k], BUOYANCY * below[k]
        for c in range(len(sst)):
            pressure[c] += buoyancy * layer[c]
    for k in range(len(h)):
        # Layer k feels bₖ zₖ + Σⱼ bⱼ hⱼ over j > k, which jumps by Δb times its top's depth.
        layer, buoyancy = h[k], BUOYANCY * below[k] if k else 0.0
        for c in range(len(sst)):
            pressure[c] += (buoyancy - above) * depth[c]
            depth[c] += layer[c]
        above = buoyancy
        _vorticity_and_head(b, u[k], v[k], pressure, spin, head)
        _accelerate(b, u[k], v[k], _ONE, b.width, 1.0, spin, head)
        if k:
            _follow(u[k], u[k - 1], layer, b.open_u, _ONE)
        else:
            _drive(b, u[0], layer, sst, stress[0], b.open_u, _ONE)
        _accelerate(b, v[k], u[k], b.width, _ONE, -1.0, spin, head)
        if k:
            _follow(v[k], v[k - 1], layer, b.open_v, b.width)
        else:
            _drive(b, v[0], layer, sst, stress[1], b.open_v, b.width)
