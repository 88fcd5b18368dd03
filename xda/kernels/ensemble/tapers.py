"""Weights that fall with distance. Each replaces distance / radius by its weight, in place."""

from collections.abc import Callable

import numpy as np

from xda.kernels.compiling import kernel

#: An observation at the radius is in reach of the uniform taper, whatever the round-off.
EDGE = 1 + 1e-10


@kernel
def gaspari_cohn(ratio: np.ndarray) -> None:
    """Gaspari and Cohn (1999), equation 4.10, with its support ending at ratio 1."""
    for i in range(len(ratio)):
        z = 2.0 if ratio[i] > 1 else 2 * ratio[i]
        near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
        # Factored, because the expanded polynomial cancels to noise of either sign near z = 2.
        far = (2 - z) * (2 - z) * ((2 - z) * (2 - z)) * (z * z + 2 * z - 0.5) / (12 * z)
        ratio[i] = near if z <= 1 else far


@kernel
def uniform(ratio: np.ndarray) -> None:
    """One up to the radius, inclusive."""
    for i in range(len(ratio)):
        ratio[i] = 1.0 if ratio[i] <= EDGE else 0.0


@kernel
def gaussian(ratio: np.ndarray) -> None:
    """The Gaussian with Gaspari-Cohn's curvature at zero (σ = radius / 3.65), cut at ratio 1."""
    for i in range(len(ratio)):
        ratio[i] = np.exp(-20 / 3 * ratio[i] ** 2) if ratio[i] <= EDGE else 0.0


TAPERS: dict[str, Callable[[np.ndarray], None]] = {
    "gaspari_cohn": gaspari_cohn,
    "uniform": uniform,
    "gaussian": gaussian,
}
