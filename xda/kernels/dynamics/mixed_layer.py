"""A mixed layer that is heated, and trades water with the layers below (Kraus and Turner 1967).

`h` is (layers, cells), with the mixed layer first, and `below` has the layers' fixed temperatures.
"""

import numpy as np

from xda.kernels.compiling import kernel

#: gα, the buoyancy of a kelvin in m s⁻², and the least depth of the mixed layer in metres.
BUOYANCY, SHALLOWEST = 9.81 * 2e-4, 20.0
#: The depth over which stirring fades, and the share of convection's energy that entrains.
_FADING, _PENETRATION = 100.0, 0.15


@kernel
def _detrain(
    h: np.ndarray, below: np.ndarray, c: int, t: float, warmest: float, depth: float
) -> float:
    """Leave water to the first colder layer, down to `depth` or until the rest is `warmest`."""
    for k in range(1, len(h)):
        if below[k] < t:
            old = h[0, c]
            moved = max(0.0, min(old - depth, old * (warmest - t) / (warmest - below[k])))
            h[0, c], h[k, c] = old - moved, h[k, c] + moved
            return (old * t - moved * below[k]) / (old - moved)
    return t


@kernel
def _entrain(h: np.ndarray, below: np.ndarray, c: int, t: float, energy: float) -> float:
    """Take in all lighter water, and as much denser water as `energy` can lift."""
    for k in range(1, len(h)):
        old, moved = h[0, c], h[k, c]
        if moved <= 0:
            continue
        if below[k] < t:
            cost = old * BUOYANCY * (t - below[k]) / 2
            moved = min(moved, max(energy / cost, SHALLOWEST - old, 0.0))
            energy -= cost * moved
        t += moved * (below[k] - t) / (old + moved)
        h[0, c], h[k, c] = old + moved, h[k, c] - moved
        if h[k, c] > 0:
            break
    return t


@kernel
def mix(
    h: np.ndarray,
    sst: np.ndarray,
    below: np.ndarray,
    cells: np.ndarray,
    air: np.ndarray,
    stirring: np.ndarray,
    exchange: float,
) -> None:
    """One step in `cells`. The heat gained is `exchange` (air − sst), in K m.

    `stirring` is the wind's work at the surface over the step, 1.25 u*³ Δt.
    """
    for c in cells:
        before, depth = sst[c], h[0, c]
        heat = exchange * (air[c] - before)
        t, work = before + heat / depth, stirring[c] * np.exp(-depth / _FADING)
        energy = work - (1.0 if heat > 0 else _PENETRATION) * depth * BUOYANCY * heat / 2
        if energy < 0 and depth > SHALLOWEST:
            reach = max(SHALLOWEST, 2 * work / (BUOYANCY * heat))
            t = _detrain(h, below, c, t, before + heat / reach, reach)
        sst[c] = _entrain(h, below, c, t, energy)
