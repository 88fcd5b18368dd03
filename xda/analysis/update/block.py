"""The values of one variable in a region of the grid, while they are being updated.

A tile's level is taken out of such blocks as anomalies, and its analysis is put back.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda import kernels
from xda.analysis.augmented import static_labels
from xda.analysis.options.transforms import Transformation
from xda.analysis.update.bounds import restore_layers, round_inwards
from xda.analysis.update.groups import Level, Target
from xda.grids.values import refuse_members
from xda.kernels.ensemble.tiles import (
    Stretches,
    choose_cells,
    classify_cells,
    gather_anomalies,
    scatter_increments,
    stretches,
)
from xda.messages import keyword, warn

Region = dict[Hashable, slice]


class Block:
    """A private copy of the values, as (N, rows, columns).

    Attributes
    ----------
    real : (rows, columns)
        False on land.
    changed : (rows, columns)
        Where an observation was in reach.
    """

    def __init__(
        self,
        target: Target,
        array: np.ndarray,
        region: Region,
        copy: bool = True,
        *,
        transformed: bool = False,
    ) -> None:
        """Hold `array` in a block. Values that are only read, or may be lost, need no `copy`.

        If `transformed`, the block holds the target's transform of the values until it finishes.
        """
        self._transform = target.transform if transformed else None
        copy = copy and self._transform is None
        self.target, self.region, self.dtype = target, region, array.dtype
        order, _, rows = target.arrangement
        precision = np.float32 if array.itemsize <= 4 else np.float64
        values = np.array(array.transpose(order), precision, order="C", copy=copy or None)
        self._shape, self.values = values.shape, values.reshape(len(values), rows, -1)
        self.real, broken = classify_cells(self.values)
        if target.real is not None:
            wanted = self._spread(target.real)
            self.real, broken = self.real & wanted, broken & wanted
        if target.skips_gaps and np.count_nonzero(broken):
            broken[broken] = np.isinf(self.values[:, broken]).any(axis=0)
        if np.count_nonzero(broken):
            odd = [not np.isfinite(one[broken]).all() for one in self.values]
            refuse_members(f"The variable {target.name!r}", target.labels[odd])
        self.changed = np.zeros(self.real.shape, bool)
        # Thicknesses and ice categories rightly vanish.
        watched = target.limits is not None and target.layers is None and target.cover is None
        self._range = (self.values.min(axis=0), self.values.max(axis=0)) if watched else None
        if target.turn is not None:
            # Directions are analysed side by side, as 359° and 361°, and then go back.
            self._given = self.values.copy()
            self._turns = target.turn * np.rint((self.values[0] - self.values) / target.turn)
            self.values = self.values + self._turns
        if self._transform is not None:
            self.apply_transform(self._transform)

    def apply_transform(self, transform: Transformation) -> None:
        """Transform the values. A cell outside the range is left alone if its members agree."""
        self._given, self.values = self.values, np.empty_like(self.values)
        transform.require_inverse(self._given[0][self.real])
        for given, one in zip(self._given, self.values, strict=True):
            one[...] = transform.forward(given, *self._span)
            if (outside := self.real & ~np.isfinite(one)).any():
                if (differing := (self._given[:, outside] != given[outside]).any(axis=0)).any():
                    raise transform.undefined("A member of", given[outside][differing][0])
                self.real = self.real & ~outside

    def _undo_transform(self, transform: Transformation) -> None:
        """Bring the values back to their own units. Those that did not move keep their bits."""
        for given, one in zip(self._given, self.values, strict=True):
            moved = self.changed & (one != transform.forward(given, *self._span))
            one[...] = np.where(moved, transform.inverse(one, *self._span), given)
            if not np.isfinite(one[moved]).all():
                raise ValueError(
                    f"The analysis of {self.target.name!r} is not finite once its transform "
                    f"{transform.label!r} is undone. Check the observations and their errors, or "
                    "give a transform whose inverse takes any number."
                )

    @cached_property
    def _span(self) -> tuple[Any, Any]:
        """The limits of a logit, in the values' precision."""
        if self.target.span is None:
            return -np.inf, np.inf
        lower, upper = map(self._spread, self.target.span)
        return lower.astype(self.values.dtype), upper.astype(self.values.dtype)

    def beside(self, static: np.ndarray) -> "Block":
        """A block of the variable's `static` members, which must have values wherever it has."""
        labels = static_labels(static.shape[self.target.arrangement[0][0]])
        wanted = xr.Variable(tuple(self.sizes), self.real.reshape(self._shape[1:]))
        region = {dim: slice(None) for dim in self.region}
        block = Block(replace(self.target, real=wanted, labels=labels), static, region, copy=False)
        if lacking := np.count_nonzero(self.real & ~block.real):
            raise ValueError(
                f"The static ensemble's {self.target.name!r} is NaN in {lacking} or more cells "
                "where the state is not. Give it the state's land, or fill it: history.fillna(0) "
                "leaves those cells with no static covariance."
            )
        return block

    @cached_property
    def limits(self) -> np.ndarray:
        """The bounds (2, rows, columns), in the values' precision."""
        limits = self.target.limits or (xr.Variable((), -np.inf), xr.Variable((), np.inf))
        lower, upper = map(self._spread, limits)
        return np.stack(round_inwards(lower, upper, self.values.dtype))

    def arranged(self, array: np.ndarray) -> np.ndarray:
        """Another array of the variable's shape, laid out like the values."""
        return array.transpose(self.target.arrangement[0]).reshape(self.values.shape)

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions of the rows, and then of the columns."""
        return dict(zip((*self.target.row_dims, *self.region), self._shape[1:], strict=True))

    def _spread(self, array: xr.Variable) -> np.ndarray:
        """The region of an array that broadcasts against a member, as (rows, columns)."""
        part = array.isel(self.region, missing_dims="ignore")
        return part.set_dims(self.sizes).values.reshape(self.values.shape[1:])

    def cell_numbers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Numbers (rows, columns) for cells that depend on neither region nor dimension order."""
        flat = rows[:, None] * self.values.shape[2] + columns
        where = np.unravel_index(flat, tuple(self.sizes.values())) if self.sizes else ()
        index = dict(zip(self.sizes, where, strict=True))
        number = np.zeros_like(flat)
        for dim in sorted(self.sizes, key=str):
            offset = self.region[dim].start if dim in self.region else 0
            number = number * self.target.sizes[dim] + index[dim] + offset
        return number

    def finish(self, before: np.ndarray | None = None) -> np.ndarray:
        """Bound what has changed, and return the values with the variable's order and dtype.

        A member may stay as far beyond a bound as it was `before`, if that is given.
        """
        if self.target.turn is not None:
            self.values = np.where(self.changed, self.values - self._turns, self._given)
        if self._transform is not None:
            self._undo_transform(self._transform)
        if self.target.limits is not None:
            low, high = lower, upper = self.limits
            for number, one in enumerate(self.values):
                if before is not None:
                    low, high = np.fmin(lower, before[number]), np.fmax(upper, before[number])
                if self.target.layers is not None:
                    self._restore_layers(one, low)
                np.clip(one, low, high, out=one, where=self.changed)
                if self.target.cover is not None:
                    self._limit_cover(one, *self.target.cover)
            self._warn_of_collapse()
        values = self.values.reshape(self._shape).transpose(self.target.arrangement[1])
        return values.astype(self.dtype, copy=False)

    def _warn_of_collapse(self) -> None:
        """Warn if clipping has put all members on a bound, which claims a certainty."""
        if self._range is None:
            return
        (least, most), (lower, upper), first = self._range, self.limits, self.values[0]
        lost = self.changed & (least < most) & ((first == lower) | (first == upper))
        if not lost.any() or not (self.values[:, lost] == first[lost]).all(axis=0).any():
            return
        # Some quantities rest on a bound, as ice does in open water. Their priors show that.
        low, high = (least, most) if self.target.spatial else (most, least)
        if not (((low <= lower) | (high >= upper)) & self.real & (lower < upper)).any():
            warn(
                f"The analysis took all members of {self.target.name!r} past a bound, so they were "
                "clipped to it and have no spread left. Check the observations and "
                f"{keyword('bounds')}, or keep the spread with "
                f"{keyword('anamorphosis', [self.target.name])}."
            )

    def _limit_cover(self, area: np.ndarray, categories: Hashable, full: float) -> None:
        """Shrink the categories alike where they cover more than the cell."""
        axis, shape = list(self.sizes).index(categories), tuple(self.sizes.values())
        area, changed = area.reshape(shape), self.changed.reshape(shape)
        total = np.nansum(area, axis, float, keepdims=True)
        over = (total > full) & changed.any(axis, keepdims=True)
        # A little less, so that no order of summing comes to more.
        most = full * (1 - area.shape[axis] * np.finfo(area.dtype).eps)
        np.multiply(area, most / np.maximum(total, full), out=area, where=over, casting="unsafe")

    def _restore_layers(self, thickness: np.ndarray, lower: np.ndarray) -> None:
        axis, shape = list(self.sizes).index(self.target.layers), tuple(self.sizes.values())
        thickness, lower, real, changed = (
            np.moveaxis(array.reshape(shape), axis, 0)[..., None]
            for array in (thickness, lower, self.real, self.changed)
        )
        crossed = ((thickness < lower) & changed).any(axis=0)
        if crossed.any():
            wet, before = real[:, crossed], thickness[:, crossed]
            floor = np.where(wet, lower[:, crossed], 0).astype(float)
            after = restore_layers(np.where(wet, before, 0).astype(float), floor)
            thickness[:, crossed] = np.where(wet, np.maximum(after, floor), before)


class Anomalies:
    """The anomalies (rows, N, columns) of one level of a tile, or those of probits if ranked.

    They have at `least` the given precision. `columns` are unsigned. A variable with no block has
    zeros.
    """

    def __init__(
        self,
        blocks: Sequence[Block | None],
        members: int,
        level: Level,
        columns: np.ndarray,
        least: np.dtype | type,
    ) -> None:
        self._parts = [(blocks[number], rows, part) for number, rows, part in level.parts]
        double = any(block and block.values.itemsize == 8 for block, _, _ in self._parts)
        shape = level.parts[-1][2].stop, members, len(columns)
        self.values: np.ndarray = np.empty(shape, np.float64 if double else least)
        self._columns, self._histograms = columns, dict[int, tuple[np.ndarray, ...]]()
        self._centres = np.empty((shape[0], 2, shape[2]), self.values.dtype)
        self._known: dict[int, Stretches] = {}
        for block, rows, part in self._parts:
            if block is None:
                self.values[part] = 0
                continue
            known = self._known[part.start] = stretches(columns, block.values)
            if block.target.ranked:
                self._histograms[part.start] = self._probits(block, rows, known, self.values[part])
            else:
                tile = self.values[part], self._centres[part], np.empty(shape[2], bool)
                gather_anomalies(block.values, block.real, rows, columns, known, *tile)

    def _probits(
        self, block: Block, rows: np.ndarray, known: Stretches, tile: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        histogram, (count, members, width) = kernels.ensemble.histogram, tile.shape
        limits = np.ascontiguousarray(block.limits[:, rows[:, None], self._columns])
        ordered = np.empty((count, members + 1, width), block.values.dtype)
        mean, beyond = np.empty((2, count, width), tile.dtype)
        tables = histogram.tables_for(members)
        where = block.real, rows, self._columns, known
        histogram.gather_probits(block.values, *where, limits, tables, tile, ordered, mean, beyond)
        return limits, ordered, mean, beyond

    def scatter(self, reached: np.ndarray, count: int) -> None:
        """Write `values` back, to those of the first `count` columns that were `reached`."""
        columns = self._columns[:count]
        for block, rows, part in self._parts:
            assert block is not None
            chosen = np.empty((len(rows), count), bool)
            choose_cells(block.real, reached, rows, columns, chosen, block.changed)
            where = block.values, chosen, rows, columns, self._known[part.start]
            after = self.values[part]
            if not block.target.ranked:
                tile = after, self._centres[part], np.empty(count, after.dtype)
                scatter_increments(*where, *tile)
                continue
            histogram = kernels.ensemble.histogram
            limits, ordered, mean, beyond = self._histograms[part.start]
            if worst := (beyond * reached).max():
                raise ValueError(
                    f"Some members of {block.target.name!r} are beyond its bounds, by {worst:.3g} "
                    "or more, and a rank histogram has no room for them. Check "
                    f"{keyword('bounds')} and its units, or bring the prior within them first, "
                    "with .clip."
                )
            tables = histogram.tables_for(after.shape[1])
            histogram.scatter_probits(*where, limits, tables, after, ordered, mean)
