"""Where a variable's cells are, in every direction that a covariance model measures."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xda import kernels
from xda.covariances.horizontal import Surface
from xda.covariances.models import Covariance, Matern, mean_of, terms_of
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.fields import fit
from xda.grids.soundings import level_depths
from xda.grids.times import Clock, seconds
from xda.grids.units import in_units_of
from xda.grids.vertical.varying import Varying
from xda.memory import require_memory
from xda.messages import listing, warn

if TYPE_CHECKING:
    from xda.kernels.covariance.regression import Sites

#: The kinds of a cell's labels: its index along a dimension, its depth, its time, and the
#: standard deviation that a term's map gives it.
INDEX, DEPTH, TIME, MAPPED = "index", "depth", "time", "mapped"
#: A label's kind, and its dimension or the number of its term.
Key = tuple[str, Hashable]
#: Independent levels, times and so on are put this many lengths apart.
_APART = 1000.0
_ROUND_THE_EARTH = 40_000.0
#: Observations tell nothing of cells that are this many scales away.
_REACH = 5.0


class Places(NamedTuple):
    """Cells or observations: their horizontal `points` (count, 3), and their other `labels`."""

    points: np.ndarray
    labels: dict[Key, np.ndarray]

    def take(self, index: np.ndarray) -> Places:
        """Some of the places."""
        return Places(self.points[index], {key: own[index] for key, own in self.labels.items()})

    @classmethod
    def join(cls, parts: Sequence[Places]) -> Places:
        """The places of several parts, in turn."""
        labels = {key: np.concatenate([p.labels[key] for p in parts]) for key in parts[0].labels}
        return cls(np.concatenate([part.points for part in parts]), labels)


@dataclass(frozen=True, eq=False)
class Domain:
    """The cells of one variable. It holds none of the state's values.

    Attributes
    ----------
    vertical, time
        The dimensions of the levels and of the times. Each is None unless there are several.
    is_dated
        Whether the times are dates or durations, and not plain numbers.
    fixed
        The labels that do not depend on the state's values.
    """

    layout: Layout
    surface: Surface
    vertical: Hashable | None
    time: Hashable | None
    clock: Clock | None
    is_dated: bool
    fixed: dict[Key, xr.Variable]

    @classmethod
    def of(cls, geometry: Geometry, name: Hashable, model: Covariance | None) -> Self:
        """Find a variable's domain, and refuse a `model` that cannot be measured on it."""
        layout, clock = geometry[name], geometry.clock
        long = [dim for dim, size in layout.sizes.items() if size > 1]
        vertical = layout.vertical.dim if layout.vertical and layout.vertical.dim in long else None
        time = layout.time if layout.time in long else None
        if layout.unplaced or (layout.grid is None and vertical is None and time is None):
            raise ValueError(
                f"A covariance model needs positions, but {name!r} has no coordinates for "
                f"{listing(layout.unplaced or layout.sizes)}. Assign longitude and latitude, or x "
                "and y, with .assign_coords."
            )
        if layout.grid is not None:
            layout.grid.check()
        fixed: dict[Key, xr.Variable] = {
            (INDEX, dim): xr.Variable([dim], np.arange(layout.sizes[dim], dtype=float))
            for dim in long
            if layout.grid is None or dim not in layout.grid.dims
        }
        if vertical is not None and layout.vertical and not isinstance(layout.vertical, Varying):
            fixed[DEPTH, vertical] = xr.Variable([vertical], layout.vertical.depths)
        if time is not None and clock is not None:
            clock.require_line("time scale")
            fixed[TIME, time] = xr.Variable([time], geometry.moments_of(name))
        is_dated = (
            time is not None and geometry.times is not None and geometry.times.dtype.kind in "MmO"
        )
        domain = cls(layout, Surface.of(layout.grid), vertical, time, clock, is_dated, fixed)
        for number, term in enumerate(terms_of(model) if model else ()):
            domain._check(term)
            if isinstance(term.std, xr.DataArray):
                fixed[MAPPED, number] = _std_map(term.std, geometry, name)
        return domain

    def _check(self, term: Matern) -> None:
        name, grid, levels = self.layout.name, self.layout.grid, self.layout.vertical
        self.surface.check(term)
        self._time_scale(term)
        if self.vertical is not None and levels and levels.problem and _is_scale(term.vertical):
            raise ValueError(
                f"A vertical scale needs the depths of {name!r}, but {levels.problem}. Keep those "
                "variables in the Dataset, or give vertical=0."
            )
        length = np.max(term.length)
        if grid is not None and grid.metric.spherical and length < min(grid.spacing / 4, 30):
            warn(
                f"The covariance's length is {length:g} km, and the grid step of {name!r} is "
                f"about {grid.spacing:.3g} km. If the length is in degrees, multiply it by 111."
            )
        elif grid is not None and grid.metric.spherical and _ROUND_THE_EARTH < length < math.inf:
            warn(f"The covariance's length is {length:g} km. If it is in metres, divide by 1000.")
        elif grid is not None and not grid.metric.spherical and length < grid.spacing / 20:
            warn(
                f"The covariance's length is {length:g}, and the grid step of {name!r} is about "
                f"{grid.spacing:.3g}. Give the length in the units of x and y."
            )
        if self.time is None and term.time is not None and _is_scale(seconds(term.time, "time")):
            warn(
                f"The covariance has time={term.time!r}, but {name!r} has only one time in each "
                "analysis, so that scale has no effect. To weigh observations by their age, give "
                ".kalman.analyze a first guess with a dimension of times."
            )

    def require_room(self, sites: Sites, directions: int) -> None:
        """Refuse sites that are too many for Vecchia's approximation to fit the memory."""
        count = kernels.covariance.vecchia.neighbour_count
        require_memory(
            len(sites.features)
            * sum(200 + 12 * count(shape, directions) for shape in sites.shapes),
            f"The covariance model of {self.layout.name!r}, over {len(sites.features):,} places,",
            "Take a part of the state at a time, such as one region, level or time.",
        )

    def warn_of_unlinked(self, model: Covariance) -> None:
        """Warn of levels or times for which a model gives no scale."""
        for scale, dim in (("vertical", self.vertical), ("time", self.time)):
            if dim is not None and all(getattr(term, scale) is None for term in terms_of(model)):
                warn(
                    f"The covariance of {self.layout.name!r} has no scale along {dim!r}, so each "
                    f"{dim!r} is analysed by itself, with the observations that are nearest to it. "
                    f"Give xda.Matern a {scale}= scale or, if that is meant, {scale}=0."
                )

    def warn_if_mean_strays(self, model: Covariance, observed: Places) -> None:
        """Warn if a large mean is added to levels or times that no observation reaches."""
        if not len(observed.points) or not abs(mean := mean_of(model)) > self.std(model).max():
            return
        scales = [self._scales(term) for term in terms_of(model)]
        reach = {key: max(own[key] or 0 for own in scales) * _REACH for key in scales[0]}
        linked = [dim for (_, dim), scale in reach.items() if scale]
        reach |= {key: 0.5 for key in self.fixed if key[0] == INDEX and key[1] not in linked}
        for key in (key for key in reach if reach[key] and key in self.fixed):
            cells, known = self.fixed[key].values, np.unique(observed.labels[key])
            below, above = cells - reach[key], cells + reach[key]
            if count := np.sum(known.searchsorted(below) == known.searchsorted(above, "right")):
                warn(
                    f"The covariance's mean of {mean:.3g} is added to all of {self.layout.name!r}, "
                    f"also at {count} of its {key[1]!r} that no observation reaches, and the "
                    "spread there does not allow for that. Select those that are observed, or give "
                    "a first guess that is right on average."
                )

    @property
    def depth_terms(self) -> list[Hashable]:
        """The variables of the state that the levels' depths follow from."""
        levels = self.layout.vertical
        is_varying = self.vertical is not None and isinstance(levels, Varying)
        return [term.name for term in levels.terms.values()] if is_varying else []  # type: ignore[union-attr]

    def labels(self, arrays: Mapping[Hashable, np.ndarray]) -> dict[Key, np.ndarray]:
        """Every cell's labels, each shaped like the variable. `arrays` has the `depth_terms`."""
        layout, labels = self.layout, dict(self.fixed)
        if isinstance(layout.vertical, Varying) and self.vertical is not None:
            depths = level_depths(layout, arrays)
            depths = np.where(abs(depths) < 1e7, depths, 0.0)  # Land has no depths.
            dims = [self.time] * (len(depths) > 1) + [self.vertical]
            dims += layout.grid.dims if layout.grid else ()
            shape = [layout.sizes[dim] for dim in dims]
            labels[DEPTH, self.vertical] = xr.Variable(dims, depths.reshape(shape))
        return {key: label.set_dims(layout.sizes).values for key, label in labels.items()}

    def cells(self, labels: Mapping[Key, np.ndarray], chosen: np.ndarray) -> Places:
        """The places of the cells where `chosen`, which is shaped like the variable, is true."""
        points = np.zeros((np.count_nonzero(chosen), 3))
        if (grid := self.layout.grid) is not None:
            columns = xr.Variable(grid.dims, np.arange(grid.size).reshape(grid.shape))
            points = grid.points(columns.set_dims(self.layout.sizes).values[chosen])
        return Places(points, {key: label[chosen] for key, label in labels.items()})

    def sites(self, model: Covariance, places: Places) -> Sites:
        """Some places as the kernels take them, in units of a model's scales."""
        terms = terms_of(model)
        return kernels.covariance.regression.Sites.of(
            [self._scaled(term, places) for term in terms],
            [places.labels.get((MAPPED, number), term.std) for number, term in enumerate(terms)],
            [term.smoothness for term in terms],
        )

    def std(self, model: Covariance) -> np.ndarray:
        """A model's standard deviation in every cell."""
        stds = (self.fixed.get((MAPPED, n), term.std) for n, term in enumerate(terms_of(model)))
        variance: Any = sum((std**2 for std in stds), xr.Variable((), 0.0))
        return np.sqrt(variance.set_dims(self.layout.sizes).values)

    def directions(self, model: Covariance) -> int:
        """The most directions in which any of a model's terms falls off."""
        further = (sum(map(_is_scale, self._scales(t).values())) for t in terms_of(model))
        return len(self.surface.metric.roles) + max(further)

    def _scales(self, term: Matern) -> dict[Key, float | None]:
        """A term's scales in depth and in time, as far as the variable has those."""
        scales = {(DEPTH, self.vertical): term.vertical, (TIME, self.time): self._time_scale(term)}
        return {key: scale for key, scale in scales.items() if key[1] is not None}

    def _time_scale(self, term: Matern) -> float | None:
        if term.time is None or self.time is None or self.clock is None:
            return None
        plain = seconds(term.time, "time scale")
        return self.clock.span(term.time, "time scale") if _is_scale(plain) else plain

    def _scaled(self, term: Matern, places: Places) -> np.ndarray:
        scales = {key: scale for key, scale in self._scales(term).items() if scale}
        axes = self.surface.scaled(term, places.points)
        axes += [places.labels[key] / scale for key, scale in scales.items()]
        linked = [dim for _, dim in scales]
        for (kind, dim), index in places.labels.items():
            if kind == INDEX and dim not in linked:
                axes.append(np.rint(index) * _APART)
        return np.column_stack(axes)


def _is_scale(scale: float | None) -> bool:
    """Whether a correlation falls off over a scale: neither at once, nor never."""
    return scale is not None and 0 < scale < math.inf


def _std_map(std: xr.DataArray, geometry: Geometry, name: Hashable) -> xr.Variable:
    """A map of standard deviations, in a variable's units and on its cells. NaN becomes zero."""
    what = f"The covariance's std for {name!r}"
    std = in_units_of(std, geometry.data[name], what, "difference")
    found = fit(std, geometry, name, what).astype(float).fillna(0)
    if not ((found >= 0) & (found < np.inf)).all() or not found.any():
        raise ValueError(f"{what} is negative, infinite, or zero everywhere. Correct it.")
    return found
