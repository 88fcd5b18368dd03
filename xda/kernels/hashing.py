"""Random numbers that can be drawn in any order.

A tile needs scattered elements of a stream, which NumPy's generators cannot jump to. SplitMix64
(Steele et al. 2014) can, since its n-th output is a hash of n.
"""

import numpy as np

from xda.kernels.compiling import kernel

_STEP = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def uniform_draws(key: np.uint64, first: int, count: int, index: np.ndarray) -> np.ndarray:
    """Elements `index` of the streams of `count` members from `first` on, within (0, 1)."""
    draws = np.empty((count, len(index)))
    for member in range(count):
        start = _mix(key + np.uint64(first + member) * _STEP)
        for i in range(len(index)):
            draws[member, i] = ((_mix(start + index[i] * _STEP) >> np.uint64(12)) + 0.5) * 2.0**-52
    return draws
