"""Interpolating members to a depth, where the levels' depths differ from member to member."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from xda import kernels
from xda.grids.detect.layout import Layout
from xda.grids.horizontal.grid import average_corners
from xda.grids.soundings import Soundings, strides_of
from xda.grids.vertical.varying import units_of
from xda.observing.status import Status, flag
from xda.observing.stencil import BatchedStencil, Reads, Rows, Sample, Stencil, pick_cells


@dataclass(eq=False)
class ProfileStencil(BatchedStencil):
    """A stencil that reads whole columns, and interpolates in each member's own depths.

    Its `cells` and `real` are (columns, levels), for the distinct columns that it needs.
    """

    #: (obs, corners, terms): the column of each corner, at each time or other label.
    column: np.ndarray
    depth: np.ndarray
    soundings: Soundings

    @classmethod
    def through(
        cls, top: Stencil, depth: np.ndarray, layout: Layout, real: xr.Variable | None
    ) -> Self:
        """Extend the stencil `top`, which interpolates on the first level, to all levels."""
        assert layout.vertical is not None
        dim = layout.vertical.dim
        first, column = np.unique(top.cells, return_inverse=True)
        where = np.unravel_index(first, tuple(layout.sizes.values()))
        cells = first[:, None] + strides_of(layout.sizes)[dim] * np.arange(layout.sizes[dim])
        return cls(
            top.name,
            top.rows,
            cells,
            top.corner_weight,
            top.term_weight,
            pick_cells(real, layout.sizes, cells),
            column.reshape(top.cells.shape),
            depth,
            Soundings.plan(layout, dict(zip(layout.sizes, where, strict=True)), len(first)),
        )

    @property
    def reads(self) -> Reads:
        return [(self.name, self.cells.ravel()), *self.soundings.reads]

    def take(self, part: Rows, rows: np.ndarray) -> Stencil:
        used, column = np.unique(self.column[part], return_inverse=True)
        return replace(
            self,
            rows=rows,
            cells=self.cells[used],
            corner_weight=self.corner_weight[part],
            term_weight=self.term_weight[part],
            real=None if self.real is None else self.real[used],
            column=column.reshape(self.column[part].shape),
            depth=self.depth[part],
            soundings=self.soundings.take(used),
            **self._watching(part),
        )

    def watched_cells(self, cells: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        # Land shows in a column's top level, which the sea floor does not reach.
        top = int(self.soundings.vertical.depths.argmin())
        return super().watched_cells((self.cells if cells is None else cells)[self.column, top])

    def nearest_cells(self) -> np.ndarray:
        return self.cells[self._heaviest(self.column), 0]

    def depths(self) -> np.ndarray:
        return self.depth

    def _sample(self, gathered: list[np.ndarray]) -> Sample:
        if self.watch is not None:
            places = np.arange(self.cells.size).reshape(self.cells.shape)
            self.watch.check(gathered[0], *self.watched_cells(places), self.marked)
        values = gathered[0].reshape(-1, *self.cells.shape).astype(float)
        if self.real is not None:
            values[:, ~self.real] = np.nan
        checksum = kernels.interpolation.sampling.checksum_holes
        holes = checksum(values.reshape(len(values), -1))
        depths = self.soundings.depths(gathered[1:])
        # A NaN among one member's terms would move its levels without a word.
        broken = checksum(self._wet_terms(gathered[1:], values))
        holes = np.where(np.minimum(holes, broken) < 0, -1, holes + broken)
        column = self.column.reshape(len(self.rows), -1)
        found = np.empty((len(values), *column.shape))
        side = np.empty(found.shape, np.int8)
        for m, (centre, empty, reach, ceiling) in enumerate(zip(*depths, strict=True)):
            levels = np.where(empty, np.nan, centre), np.array(reach), np.array(ceiling)
            kernels.interpolation.profiles.interpolate_profiles(
                values[m], *levels, column, self.depth, found[m], side[m]
            )
        shape = (len(values), *self.column.shape)
        columns = np.einsum("mokt,ot->mok", found.reshape(shape), self.term_weight)
        predicted = average_corners(columns, self.corner_weight)

        status = np.zeros(len(self.rows), np.int8)
        lost = np.isnan(predicted)
        counts = (self.corner_weight > 1e-9)[:, :, None]
        above, below = (((side.reshape(shape) == s) & counts).any(axis=(2, 3)) for s in (-1, 1))
        in_water = units_of(self.soundings.vertical.rule) == "m"
        under = below & (self.depth > 0) & in_water
        flag(status, (lost & under).any(axis=0), Status.BELOW_BOTTOM)
        flag(status, (lost & ~under & (above | below)).any(axis=0), Status.OUTSIDE)
        flag(status, (lost & ~above & ~below).any(axis=0), Status.LAND)
        return Sample(predicted, status, holes)

    def _wet_terms(self, terms: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        """The terms of the levels' depths (members, cells), with zero in columns of land."""
        land = np.isnan(values).all(axis=2)
        parts = []
        for term, stencil in zip(terms, self.soundings.taps, strict=True):
            term = term.reshape(len(values), len(stencil.cells), -1)
            parts.append(np.where(land[..., None], 0, term) if len(stencil.cells) > 1 else term)
        return np.concatenate([part.reshape(len(values), -1) for part in parts], 1, dtype=float)


@dataclass(eq=False)
class LevelStencil(BatchedStencil):
    """Predicts the depth of the level that an observation names by its label.

    Its `cells` (obs, corners, terms) are the level's index, in each column of `soundings` in turn.
    """

    soundings: Soundings

    @classmethod
    def of(cls, stencil: Stencil, layout: Layout) -> Self:
        """Build it from a `stencil` that interpolates a variable to the same observations."""
        assert layout.vertical is not None
        cells = stencil.cells[..., : stencil.term_weight.shape[1]]
        where = np.unravel_index(cells.ravel(), tuple(layout.sizes.values()))
        index = dict(zip(layout.sizes, where, strict=True))
        levels, weights = index[layout.vertical.dim], (stencil.corner_weight, stencil.term_weight)
        soundings = Soundings.plan(layout, index, cells.size)
        return cls("", stencil.rows, levels.reshape(cells.shape), *weights, None, soundings)

    @property
    def reads(self) -> Reads:
        return self.soundings.reads

    def take(self, part: Rows, rows: np.ndarray) -> Stencil:
        columns = np.arange(self.cells.size).reshape(self.cells.shape)[part].ravel()
        weights = self.corner_weight[part], self.term_weight[part]
        soundings = self.soundings.take(columns)
        return LevelStencil(self.name, rows, self.cells[part], *weights, None, soundings)

    def _sample(self, gathered: list[np.ndarray]) -> Sample:
        levels = self.cells.ravel()
        depths = self.soundings.depths(gathered).centre[:, np.arange(len(levels)), levels]
        depths = np.einsum("mokt,ot->mok", depths.reshape(-1, *self.cells.shape), self.term_weight)
        found = average_corners(depths, self.corner_weight)
        return Sample(found, np.zeros(len(self.rows), np.int8), np.zeros(len(found), int))
