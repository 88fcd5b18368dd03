"""Noise that is smooth in depth, on levels whose depths differ from column to column."""

import math
from collections.abc import Callable, Hashable

import numpy as np

from xda.grids.detect.layout import Geometry, Layout
from xda.grids.soundings import level_depths
from xda.grids.vertical.varying import Varying
from xda.messages import keyword

#: Draws independent sheets of noise (members, *sizes), given a purpose and the sizes.
Sheets = Callable[[str, dict[Hashable, int]], np.ndarray]

#: A cell takes from the sheets within this many steps of it. Further ones would add 10⁻⁶.
_REACH = 4
#: How many sheets are drawn at once, and how many a field may need.
_SLAB, _MOST = 16, 20_000


class DepthLattice:
    """Gives each cell a weighted sum of level sheets of noise, which lie ℓ/2 apart.

    With the weights exp(−2Δz²/ℓ²), any two cells have the correlation exp(−Δz²/ℓ²), times that
    of their columns, to within 10⁻³. So the noise follows depth, and not the model's levels.
    """

    def __init__(self, geometry: Geometry, layout: Layout, scale: float) -> None:
        assert layout.vertical is not None
        self._sizes, self._level = layout.sizes, layout.vertical.dim
        self._columns = () if layout.grid is None else layout.grid.dims
        depths = _first_depths(geometry, layout).ravel()
        #: The cells (level, column) from the top down, and their depths in steps of the lattice.
        self._cells = np.argsort(depths, kind="stable")
        self._steps = depths[self._cells] * (2 / scale)
        near = np.unique(np.floor(self._steps))
        self._slabs = np.unique([(near - _REACH) // _SLAB, (near + _REACH) // _SLAB]).astype(int)
        if len(self._slabs) * _SLAB > _MOST:
            raise ValueError(
                f"{keyword('vertical_scale')} is {scale:g}, but the levels of {layout.name!r} span "
                f"{np.ptp(depths):g} m. Give it in metres, or leave it out for white noise."
            )

    def draw(self, sheets: Sheets, purpose: str, members: range) -> np.ndarray:
        """Draw noise (members, ...) of unit variance."""
        last = (self._level, *self._columns)
        sizes = {d: self._sizes[d] for d in (*(d for d in self._sizes if d not in last), *last)}
        columns = math.prod(sizes[dim] for dim in self._columns)
        rows = len(members) * math.prod(sizes.values()) // len(self._cells)
        ordered = np.zeros((rows, len(self._cells)))
        for slab in self._slabs:
            drawn = sheets(f"{purpose} in slab {slab}", sizes | {self._level: _SLAB})
            drawn = drawn.reshape(rows, _SLAB, columns)
            for number, step in enumerate(range(slab * _SLAB, (slab + 1) * _SLAB)):
                near = slice(*self._steps.searchsorted([step - _REACH, step + _REACH]))
                weights = np.exp(-((self._steps[near] - step) ** 2) / 2) / np.pi**0.25
                ordered[:, near] += weights * drawn[:, number, self._cells[near] % columns]
        noise = np.empty_like(ordered)
        noise[:, self._cells] = ordered
        noise = noise.reshape(len(members), *sizes.values())
        return noise.transpose(0, *(1 + list(sizes).index(dim) for dim in self._sizes))


def _first_depths(geometry: Geometry, layout: Layout) -> np.ndarray:
    """The depths (levels, columns) of the first member and time. Land is put at the surface."""
    assert isinstance(layout.vertical, Varying)
    terms = {
        term.name: geometry.variables[term.name].isel({geometry.member: 0}, "ignore").values
        for term in layout.vertical.terms.values()
    }
    depths = level_depths(layout, terms)[0]
    return np.where(abs(depths) < 1e7, depths, 0.0)
