"""The update of one region of the grid. In-memory and lazy analyses both end here."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from xda.analysis.inflation import Cells, Inflation
from xda.analysis.localization.stride import Lattice
from xda.analysis.localization.tiling import (
    TILE_BYTES,
    clustered_tiles,
    compact_tiles,
    runs,
    tile_size,
)
from xda.analysis.methods import Method
from xda.analysis.solution import Solution
from xda.analysis.update.block import Block, Region
from xda.analysis.update.groups import Group, Level
from xda.analysis.update.product import increments_of, is_product, multiply
from xda.analysis.update.solvers import GlobalSolver, LocalSolver, Solver, StridedSolver, Weights
from xda.kernels.ensemble.neighbours import GROUP, fill_groups
from xda.kernels.ensemble.tiles import gather_anomalies, scatter_increments
from xda.kernels.ensemble.transforms import centre
from xda.kernels.random import Streams
from xda.messages import warn
from xda.threads import run_each


@dataclass(frozen=True, eq=False)
class Updater:
    """Updates the variables of one group. It holds no ensemble data and no observations."""

    group: Group
    method: Method
    inflation: Inflation
    lattice: Lattice | None
    labels: np.ndarray

    @cached_property
    def whole(self) -> Region:
        """The region that holds every column."""
        return {dim: slice(0, size) for dim, size in self.group.sizes.items()}

    @cached_property
    def names(self) -> list[Hashable]:
        """Those of the variables."""
        return [target.name for target in self.group.targets]

    def only(self, name: Hashable) -> "Updater":
        """For one of the variables."""
        number, group = self.names.index(name), self.group
        levels = [s._replace(rows=[s.rows[number]]) for s in group.levels if len(s.rows[number])]
        return replace(self, group=replace(group, targets=[group.targets[number]], levels=levels))

    @cached_property
    def _is_product(self) -> bool:
        return not self.group.local and is_product(self.inflation, len(self.labels))

    def __call__(
        self, arrays: Sequence[np.ndarray], region: Region, space: Solution, threads: int
    ) -> list[np.ndarray]:
        """The analysed `arrays`, which hold the group's variables within `region`."""
        if self._is_product and space.transform is not None:
            inflation = self.inflation
            if inflation.adaptive:
                inflation = inflation._replace(factor=self._factor(space, None).item())
            matrix = increments_of(space, inflation)
            return [
                multiply(self.group.targets[0], arrays[0], region, self.labels, matrix, threads)
            ]
        blocks = [
            Block(target, array, region, self.labels)
            for target, array in zip(self.group.targets, arrays, strict=True)
        ]
        if space.transform is not None or space.whitened is not None:
            tiles = self.all_tiles if region is self.whole else list(self._tiles(region))
            if all(np.count_nonzero(block.real) < block.real.size for block in blocks):
                real = np.any([block.real.any(axis=0) for block in blocks], axis=0)
                tiles = [tile for found in tiles if len(tile := found[real[found]])]
            run_each(partial(self._update_tile, blocks, region, space), tiles, threads)
        if space.rotation is not None and any((b.real & ~b.changed).any() for b in blocks):
            warn(
                "rotate=True mixes the members only where observations reach, so members now "
                "jump at the edge of that region. Use rotation only if they reach everywhere."
            )
        return [block.finish() for block in blocks]

    @cached_property
    def all_tiles(self) -> list[np.ndarray]:
        """The columns of each tile of the whole grid."""
        return list(self._tiles(self.whole))

    def _tiles(self, region: Region) -> Iterator[np.ndarray]:
        shape = tuple(part.stop - part.start for part in region.values())
        rows = max(sum(len(rows) for rows in level.rows) for level in self.group.levels)
        grid, size = self.group.grid, tile_size(rows, len(self.labels))
        if not self.group.by_column:
            size = max(TILE_BYTES // (32 * rows * len(self.labels)), 16)
            return runs(np.arange(math.prod(shape)), size)
        if grid is None or grid.structured:
            return compact_tiles(shape, size, 1 if self.lattice is None else self.lattice.stride)
        columns = self._in_grid(region, np.arange(math.prod(shape)))
        return clustered_tiles(np.nan_to_num(grid.points(columns)), size)

    def _in_grid(self, region: Region, columns: np.ndarray) -> np.ndarray:
        """Columns of a region, numbered as in the whole grid."""
        if region == self.whole:
            return columns
        where = np.unravel_index(columns, [part.stop - part.start for part in region.values()])
        shifted = [index + part.start for index, part in zip(where, region.values(), strict=True)]
        return np.ravel_multi_index(shifted, tuple(self.group.sizes.values()))

    def needs(self, region: Region, space: Solution) -> Solution:
        """The part of `space` that the update of a region needs."""
        grid = self.group.grid
        if space.tuned is not None:
            space = replace(space, tuned=space.tuned._replace(seen=np.empty(0)))
        if not self.group.local:
            return replace(space, whitened=None, footprints=None, depths={})
        if not self.group.by_column or region == self.whole or space.whitened is None:
            return space
        count = math.prod(part.stop - part.start for part in region.values())
        columns = self._in_grid(region, np.arange(count))
        if grid is not None and grid.placed is not None:
            columns = columns[grid.placed.values.ravel()[columns]]
        if not len(columns):
            return Solution()
        if self.lattice is not None:
            columns = np.append(columns, self.lattice.around(columns).columns)
        depths = {key: space.depths[key].only(columns) for key in self.group.depth_fields}
        return replace(space.near(None if grid is None else grid.points(columns)), depths=depths)

    def _factor(self, space: Solution, columns: np.ndarray | None) -> Any:
        """What multiplies the prior anomalies in some columns of the grid."""
        if not self.inflation.adaptive or space.tuned is None:
            return self.inflation.factor
        grid = self.group.grid
        points = None if grid is None or columns is None else grid.points(columns)
        return self.inflation.factor * space.tuned.factors(points)

    def _solver(self, space: Solution, region: Region, columns: np.ndarray) -> Solver:
        if not self.group.local:
            return GlobalSolver(space)
        columns = self._in_grid(region, columns)
        if self.lattice is not None:
            return StridedSolver(self.method, space, self.group, columns, self.lattice)
        return LocalSolver(self.method, space, self.group, columns)

    def _update_tile(
        self, blocks: list[Block], region: Region, space: Solution, tile: np.ndarray
    ) -> None:
        columns = fill_groups(tile) if self.group.by_column and len(tile) % GROUP else tile
        solver = self._solver(space, region, columns)
        factor = self._factor(space, self._in_grid(region, columns) if space.tuned else None)
        for level in self.group.levels:
            if (solution := solver.solve(level)) is not None:
                self._update_level(blocks, level, columns, len(tile), solution, space, factor)

    def _update_level(
        self,
        blocks: list[Block],
        level: Level,
        columns: np.ndarray,
        count: int,
        solution: Weights,
        space: Solution,
        factor: Any,
    ) -> None:
        """Analyse one level of a tile. Columns past `count` only fill the last group."""
        parts, total, rotation, dtype = [], 0, space.rotation, solution.precision
        for block, rows in zip(blocks, level.rows, strict=True):
            if len(rows):
                parts.append((block, rows, slice(total, total + len(rows))))
                total += len(rows)
                dtype = np.float64 if block.values.itemsize == 8 else dtype
        before: np.ndarray = np.empty((total, len(self.labels), len(columns)), dtype)
        unsigned = columns.view(np.uint64)
        for block, rows, part in parts:
            gather_anomalies(block.values, block.real, rows, unsigned, before[part])
        factor = np.asarray(factor, dtype)
        after = before * factor
        solution.apply(after)
        for block, rows, part in parts:
            if self.inflation.steps or rotation is not None:
                noise = partial(self._noise, space.streams, block, rows, columns)
                cells = Cells(block.target.name, before[part] * factor, noise)
                after[part] = self._after_analysis(after[part], cells, rotation)
            where = block.real, solution.reached, rows, unsigned[:count]
            scatter_increments(block.values, *where, before[part], after[part], block.changed)

    def _after_analysis(
        self, values: np.ndarray, cells: Cells, rotation: np.ndarray | None
    ) -> np.ndarray:
        anomalies, mean = centre(values, axis=1)
        for number, step in enumerate(self.inflation.steps):
            anomalies = step._apply(anomalies, cells, number)
        if rotation is not None:
            anomalies = rotation.astype(anomalies.dtype) @ anomalies
        return anomalies + mean[:, None]

    def _noise(
        self, streams: Streams, block: Block, rows: np.ndarray, columns: np.ndarray, use: str
    ) -> np.ndarray:
        index = block.cell_numbers(rows, columns)
        draws = streams.normal(f"{use} of {block.target.name}", range(len(self.labels)), index)
        return draws.swapaxes(0, 1)
