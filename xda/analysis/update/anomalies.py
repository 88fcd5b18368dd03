"""Taking one level of a tile out of its blocks as anomalies, and putting the analysis back."""

from collections.abc import Sequence

import numpy as np

from xda import kernels
from xda.analysis.update.block import Block
from xda.analysis.update.groups import Level
from xda.kernels.ensemble.tiles import (
    Stretches,
    choose_cells,
    gather_anomalies,
    scatter_increments,
    stretches,
)
from xda.messages import keyword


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
