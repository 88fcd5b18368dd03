"""Random fields on a state's own grid, correlated across it, between layers and in time."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xda import kernels
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.times import Duration, seconds
from xda.grids.vertical.varying import Varying
from xda.kernels.random import Streams
from xda.keywords import is_number
from xda.messages import keyword, listing, warn
from xda.perturbing.depths import DepthLattice


@dataclass(frozen=True)
class Scales:
    """How noise is correlated. See `xda.random_fields` for the meanings."""

    length_scale: float | None = None
    vertical_scale: float | None = None
    layer_correlation: float | None = None
    time_scale: Duration | None = None

    def __post_init__(self) -> None:
        for name in ("length_scale", "vertical_scale"):
            if (value := getattr(self, name)) is not None and not (is_number(value) and value > 0):
                raise ValueError(f"{name} is {value!r}. Give a number above zero, or None.")
        share = self.layer_correlation
        if share is not None and not (is_number(share) and -1 <= share <= 1):
            raise ValueError(f"layer_correlation is {share!r}. Give a number from −1 to 1.")
        if share is not None and self.vertical_scale is not None:
            raise ValueError("Give vertical_scale or layer_correlation; both would say the same.")
        if self.time_scale is not None and not seconds(self.time_scale, "time_scale") > 0:
            raise ValueError(f"time_scale is {self.time_scale}. Give one above zero, or None.")

    def require_use(self, layouts: list[Layout]) -> None:
        """Refuse a scale that none of the variables has an axis for."""
        vertical = any(layout.vertical is not None for layout in layouts)
        layers = "Call the vertical dimension 'depth', 'level' or 'layer', or give it axis='Z'"
        for name, usable, remedy in (
            (
                "length_scale",
                any(layout.grid is not None for layout in layouts)
                and not any(layout.unplaced for layout in layouts),
                "Assign longitude and latitude, or x and y, with .assign_coords",
            ),
            ("vertical_scale", vertical, layers),
            ("layer_correlation", vertical, layers),
            ("time_scale", any(layout.time is not None for layout in layouts), "Add a time axis"),
        ):
            if getattr(self, name) is not None and not usable:
                dims = dict.fromkeys(dim for layout in layouts for dim in layout.sizes)
                raise ValueError(
                    f"{name} has nothing to be measured on, among the dimensions {listing(dims)}. "
                    f"{remedy}, or leave it out."
                )


def remember(earlier: np.ndarray, fresh: np.ndarray, correlation: float) -> np.ndarray:
    """The next value of a first-order autoregression, which keeps the variance."""
    return correlation * earlier + math.sqrt(1 - correlation**2) * fresh


class RandomField:
    """Noise of unit variance for one variable."""

    def __init__(self, geometry: Geometry, name: Hashable, scales: Scales) -> None:
        self.sizes = geometry.sizes_of(name)
        self._bumps = None
        self._lattice: DepthLattice | None = None
        self._root: tuple[int, np.ndarray] | None = None
        self._chains: list[tuple[int, np.ndarray, np.ndarray]] = []
        if scales == Scales():
            return
        layout = geometry[name]
        if scales.length_scale is not None and (grid := layout.grid) is not None:
            grid.check()
            self._columns = grid.dims
            points = grid.points(np.arange(grid.size))
            placed = np.isfinite(points).all(axis=1)
            points[~placed] = points[placed.argmax()]
            if scales.length_scale * 1e5 < np.ptp(points, axis=0).max():
                raise ValueError(
                    f"length_scale={scales.length_scale:g} is under 10⁻⁵ of the domain. Check its "
                    "units, which are km or those of x and y, or leave it out for white noise."
                )
            if grid.metric.spherical and scales.length_scale < min(grid.spacing / 2, 90):
                warn(
                    f"length_scale is {scales.length_scale:g} km, and the grid step about "
                    f"{grid.spacing:.3g} km, so the noise is white. If it is in degrees, multiply "
                    "it by 111."
                )
            if not grid.metric.spherical and scales.length_scale < grid.spacing / 10:
                warn(
                    f"{keyword('length_scale')} is {scales.length_scale:g}, and the grid step "
                    f"about {grid.spacing:.4g}, so the noise is white. Give it in the units of x "
                    "and y."
                )
            self._bumps = kernels.covariance.bumps.Bumps(
                points, grid.metric.periods, scales.length_scale
            )
        if layout.vertical is not None:
            self._correlate_levels(geometry, layout, scales)
        if scales.time_scale is not None and layout.time is not None:
            assert geometry.clock is not None
            times = geometry.clock.values
            span = geometry.clock.span(scales.time_scale, "time_scale")
            order = np.argsort(times)
            self._chain(layout.time, order, np.exp(-np.diff(times[order]) / span))

    def _chain(self, dim: Hashable, order: np.ndarray, correlations: np.ndarray) -> None:
        self._chains.append((1 + list(self.sizes).index(dim), order, correlations))

    def _correlate_levels(self, geometry: Geometry, layout: Layout, scales: Scales) -> None:
        vertical = layout.vertical
        assert vertical is not None
        count = self.sizes[vertical.dim]
        if scales.layer_correlation is not None:
            self._chain(
                vertical.dim, np.arange(count), np.full(count - 1, scales.layer_correlation)
            )
        elif scales.vertical_scale is not None and isinstance(vertical, Varying):
            self._lattice = DepthLattice(geometry, layout, scales.vertical_scale)
        elif scales.vertical_scale is not None:
            if vertical.problem:
                warn(
                    f"{layout.name!r} has no depths, but only {vertical}. So "
                    f"{keyword('vertical_scale')} is a difference of those labels, and not metres. "
                    f"Add what is lacking, or give {keyword('layer_correlation')}."
                )
            gaps = np.subtract.outer(vertical.depths, vertical.depths) / scales.vertical_scale
            values, vectors = np.linalg.eigh(np.exp(-(gaps**2)))
            # The symmetric root, which does not depend on how LAPACK signs the vectors.
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            self._root = 1 + list(self.sizes).index(vertical.dim), root

    def draw(self, streams: Streams, purpose: str, members: range) -> np.ndarray:
        """Draw noise (members, ...). A member's noise does not depend on which others are drawn."""
        if self._lattice is None:
            noise = self._sheets(streams, members, purpose, self.sizes)
        else:
            noise = self._lattice.draw(partial(self._sheets, streams, members), purpose, members)
        if self._root is not None:
            axis, root = self._root
            noise = np.moveaxis(np.moveaxis(noise, axis, -1) @ root, -1, axis)
        for axis, order, correlations in self._chains:
            along = np.moveaxis(noise, axis, 0)
            for before, now, kept in zip(order[:-1], order[1:], correlations, strict=True):
                along[now] = remember(along[before], along[now], kept)
        return noise

    def _sheets(
        self, streams: Streams, members: range, purpose: str, sizes: dict[Hashable, int]
    ) -> np.ndarray:
        """Noise (members, *sizes) that is correlated in the horizontal alone."""
        if self._bumps is None:
            noise = streams.normal(purpose, members, np.arange(math.prod(sizes.values())))
            return noise.reshape(len(members), *sizes.values())
        rows = [dim for dim in sizes if dim not in self._columns]
        dims = [*rows, *self._columns]
        noise = self._bumps.draw(
            streams, purpose, members, math.prod(sizes[dim] for dim in rows)
        ).reshape(len(members), *(sizes[dim] for dim in dims))
        return noise.transpose(0, *(1 + dims.index(dim) for dim in sizes))
