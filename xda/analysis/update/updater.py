"""The update of one region of the grid. In-memory and lazy analyses both end here."""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xda.analysis.augmented import AugmentedEnsemble
from xda.analysis.inflation import Cells, Inflation, PosteriorInflation
from xda.analysis.localization.stride import Lattice
from xda.analysis.localization.tiling import (
    TILE_BYTES,
    clustered_tiles,
    compact_tiles,
    runs,
    tile_size,
    without_land,
)
from xda.analysis.screened import NOTHING
from xda.analysis.solution import Solution
from xda.analysis.update.block import Anomalies, Block, Region
from xda.analysis.update.column import Columns
from xda.analysis.update.groups import Group, Level, Target
from xda.analysis.update.solvers import (
    GlobalSolver,
    LocalSolver,
    Reaches,
    Solver,
    StridedSolver,
)
from xda.kernels.ensemble.neighbours import GROUP, fill_groups
from xda.kernels.ensemble.transforms import centre, centring_matrix
from xda.kernels.random import Streams
from xda.messages import warn
from xda.threads import run_each


@dataclass(frozen=True, eq=False)
class Updater:
    """Updates the variables of one group. It holds no ensemble data and no observations."""

    group: Group
    lattice: Lattice | None
    augmented: AugmentedEnsemble | None = None

    @cached_property
    def _is_plain(self) -> bool:
        """Whether the weights act on the members' own anomalies, and on nothing else."""
        return self.augmented is None and not any(target.ranked for target in self.group.targets)

    @cached_property
    def members(self) -> int:
        """The number of members."""
        return len(self.group.targets[0].labels)

    @cached_property
    def _reaches(self) -> Reaches:
        return Reaches(self.group)

    @cached_property
    def whole(self) -> Region:
        """The region that holds every column."""
        return {dim: slice(0, size) for dim, size in self.group.sizes.items()}

    @cached_property
    def names(self) -> list[Hashable]:
        """The names of the group's variables."""
        return [target.name for target in self.group.targets]

    @cached_property
    def unbounded(self) -> "Updater":
        """A copy that ignores bounds, or `self` if there are none."""
        if all(target.limits is None for target in self.group.targets):
            return self
        targets = [replace(target, limits=None) for target in self.group.targets]
        return replace(self, group=replace(self.group, targets=targets))

    def only(self, names: Collection[Hashable]) -> "Updater":
        """The updater of only the variables that are among `names`."""
        kept, group = [n for n, name in enumerate(self.names) if name in names], self.group
        if len(kept) == len(self.names):
            return self
        levels = [replace(level, rows=[level.rows[n] for n in kept]) for level in group.levels]
        targets, levels = [group.targets[n] for n in kept], [one for one in levels if one.parts]
        return replace(self, group=replace(group, targets=targets, levels=levels))

    def __call__(
        self,
        arrays: Sequence[np.ndarray],
        region: Region,
        solution: Solution,
        threads: int,
        *,
        reference: Sequence[np.ndarray] | None = None,
        static: Sequence[np.ndarray | None] | None = None,
        consume: bool = False,
    ) -> list[np.ndarray]:
        """The analysed `arrays`, which hold the group's variables within `region`. See `Prior`.

        The arrays that are given may be overwritten only if `consume` is true.
        """
        group = self.group
        alike = self._is_plain and not (group.local or solution.is_empty)
        if not (alike and is_product(solution.inflation, self.members)):
            copy = bool(group.constraints) or not consume
            pairs = zip(group.targets, arrays, strict=True)
            blocks = [Block(t, array, region, copy, transformed=True) for t, array in pairs]
            updated = self._by_tile(blocks, region, solution, threads, reference, static)
        else:
            matrix, pairs = increments_of(solution), zip(group.targets, arrays, strict=True)
            updated = [
                multiply(target, array, region, matrix, threads)
                if target.analysed
                else array.copy()
                for target, array in pairs
            ]
        return self.constrained(arrays, updated, region, static) if group.constraints else updated

    def constrained(
        self,
        arrays: Sequence[np.ndarray],
        updated: list[np.ndarray],
        region: Region,
        static: Sequence[np.ndarray | None] | None,
    ) -> list[np.ndarray]:
        """Apply the group's rules in place to the `updated` values of some `arrays`."""
        targets = self.group.targets
        before, after = (
            {t.name: xr.Variable(t.dims, a) for t, a in zip(targets, values, strict=True)}
            for values in (arrays, updated)
        )
        pairs = zip(targets, static or [None] * len(targets), strict=True)
        past = {t.name: xr.Variable(t.dims, a) for t, a in pairs if a is not None}

        def part(array: xr.Variable) -> xr.Variable:
            return array.isel(region, missing_dims="ignore")

        limits = {t.name: list(map(part, t.limits)) for t in targets if t.limits}
        real = {t.name: part(t.real) for t in targets if t.real is not None}
        columns = Columns(before, after, region, limits, real, past)
        for rule in self.group.constraints:
            for name, values in (rule(columns) if after.keys() >= {*rule.names} else {}).items():
                after[name].values[...] = values.transpose(*after[name].dims).values
        return updated

    def _by_tile(
        self,
        blocks: list[Block],
        region: Region,
        solution: Solution,
        threads: int,
        reference: Sequence[np.ndarray] | None,
        static: Sequence[np.ndarray | None] | None,
    ) -> list[np.ndarray]:
        group, priors = self.group, blocks
        if reference is not None:
            before = zip(group.targets, reference, strict=True)
            priors = [Block(t, array, region, transformed=True) for t, array in before]
        if not solution.is_empty and group.levels:
            tiles = self.all_tiles if region is self.whole else list(self._tiles(region))
            if np.count_nonzero(blocks[0].real) < blocks[0].real.size:
                real = np.any([block.real.any(axis=0) for block in blocks], axis=0)
                tiles = [tile for found in tiles if len(tile := without_land(found, real))]
            pairs = zip(blocks, static or [None] * len(blocks), strict=True)
            statics = [
                None if array is None or not block.target.analysed else block.beside(array)
                for block, array in pairs
            ]
            update = partial(self._update_tile, blocks, priors, statics, region, solution)
            run_each(update, tiles, threads)
        if solution.rotation is not None and any(
            (b.real & ~b.changed).any() for b in blocks if b.target.analysed
        ):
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
        members = self.members if self.augmented is None else self.augmented.size
        grid, size = self.group.grid, tile_size(rows, members)
        if not self.group.by_column:
            size = max(TILE_BYTES // (32 * rows * members), 16)
            return runs(np.arange(math.prod(shape)), size)
        if grid is None or grid.structured:
            return compact_tiles(shape, size, 1 if self.lattice is None else self.lattice.stride)
        columns = self._in_grid(region, np.arange(math.prod(shape)))
        return clustered_tiles(np.nan_to_num(grid.points(columns)), size)

    def _in_grid(self, region: Region, columns: np.ndarray) -> np.ndarray:
        """Columns of a region, numbered as in the whole grid."""
        if region is self.whole or region == self.whole:
            return columns
        where = np.unravel_index(columns, [part.stop - part.start for part in region.values()])
        shifted = [index + part.start for index, part in zip(where, region.values(), strict=True)]
        return np.ravel_multi_index(shifted, tuple(self.group.sizes.values()))

    def needs(self, region: Region, solution: Solution) -> Solution:
        """The part of `solution` that the update of a region needs."""
        grid = self.group.grid
        solution = replace(solution, screened=NOTHING)
        if not self.group.local:
            return replace(solution, whitened=None, footprints=None, depths={})
        if not self.group.by_column or region == self.whole or solution.whitened is None:
            return solution
        if not len(columns := self.analysed_at(region)):
            return replace(solution, whitened=None, transform=None, footprints=None, depths={})
        depths = {key: solution.depths[key].only(columns) for key in self.group.depth_fields}
        return replace(solution.near(None if grid is None else grid.points(columns)), depths=depths)

    def analysed_at(self, region: Region) -> np.ndarray:
        """The columns of the grid whose local analyses a region needs."""
        grid, count = self.group.grid, math.prod(part.stop - part.start for part in region.values())
        columns = self._in_grid(region, np.arange(count))
        if grid is not None and grid.placed is not None:
            columns = columns[grid.placed.values.ravel()[columns]]
        if self.lattice is None or not len(columns):
            return columns
        return np.append(columns, self.lattice.around(columns).columns)

    def _solver(self, solution: Solution, columns: np.ndarray) -> Solver:
        if not self.group.local:
            return GlobalSolver(solution)
        if self.lattice is not None:
            return StridedSolver(solution, self._reaches, columns, self.lattice)
        return LocalSolver(solution, self._reaches, columns)

    def _update_tile(
        self,
        blocks: list[Block],
        priors: list[Block],
        statics: list[Block | None],
        region: Region,
        solution: Solution,
        tile: np.ndarray,
    ) -> None:
        """Inflate, apply the weights and relax, on each level. Unreached cells are not written."""
        group, inflation, augmented = self.group, solution.inflation, self.augmented
        # Columns past the tile's own only fill the last group.
        columns = fill_groups(tile) if group.by_column and len(tile) % GROUP else tile
        in_grid, unsigned = self._in_grid(region, columns), columns.view(np.uint64)
        solver, grid = self._solver(solution, in_grid), group.grid if inflation.adaptive else None
        factor = solution.factor(None if grid is None else grid.points(in_grid))
        relaxes = bool(inflation.steps) or solution.rotation is not None
        for level, weights in solver.solve_all(group.levels):
            least = np.float64 if augmented and augmented.is_passive else weights.precision
            anomalies = Anomalies(blocks, self.members, level, unsigned, least)
            values, scale = anomalies.values, np.asarray(factor, anomalies.values.dtype)
            if relaxes:
                same = priors is blocks
                given = (
                    anomalies if same else Anomalies(priors, self.members, level, unsigned, least)
                )
                prior = given.values * scale
            if not inflation.spent and (scale != 1).any():
                values *= scale
            if augmented is None:
                weights.apply(values)
            else:
                static = Anomalies(statics, augmented.static_members, level, unsigned, values.dtype)
                own = ((group.targets[number].modes, rows) for number, rows, _ in level.parts)
                modes = [modes[:, rows] for modes, rows in own if modes is not None]
                augmented.analyse(
                    weights.apply, values, static.values, np.hstack(modes) if modes else None
                )
            if relaxes:
                _relax(values, prior, blocks, level, columns, solution)
            anomalies.scatter(weights.reached, len(tile))


def _relax(
    analysed: np.ndarray,
    prior: np.ndarray,
    blocks: list[Block],
    level: Level,
    columns: np.ndarray,
    solution: Solution,
) -> None:
    """Apply the inflation that follows an analysis, and then any rotation, in place."""
    for number, rows, part in level.parts:
        block, (anomalies, mean) = blocks[number], centre(analysed[part], axis=1)
        noise = partial(_noise, solution.streams, block, rows, columns)
        for place, step in enumerate(solution.inflation.steps):
            anomalies = step._apply(anomalies, Cells(block.target.name, prior[part], noise), place)
        if solution.rotation is not None:
            anomalies = solution.rotation.astype(anomalies.dtype) @ anomalies
        analysed[part] = anomalies + mean[:, None]


def _noise(
    streams: Streams, block: Block, rows: np.ndarray, columns: np.ndarray, use: str
) -> np.ndarray:
    index = block.cell_numbers(rows, columns)
    draws = streams.normal(f"{use} of {block.target.name}", range(len(block.values)), index)
    return draws.swapaxes(0, 1)


#: With more members than this, the factors of a low-rank transform are cheaper than its matrix.
_MOST_MEMBERS = 256
#: The values that are multiplied at a time, which should stay in the processor's cache.
_SLAB = 2**16


def is_product(inflation: Inflation, members: int) -> bool:
    """Whether a global update is the same linear map in every cell."""
    linear = not inflation.steps or all(
        isinstance(step, PosteriorInflation) for step in inflation.steps
    )
    return linear and members <= _MOST_MEMBERS


def increments_of(solution: Solution) -> np.ndarray:
    """The matrix that takes a cell's members, less any constant, to their increments."""
    assert solution.transform is not None
    (basis, spread), inflation, rotation = solution.transform, solution.inflation, solution.rotation
    centring = centring_matrix(len(basis))
    matrix = spread.dot(basis.T).dot(centring)
    if not inflation.spent and (factor := solution.factor(None)) != 1:
        matrix = factor * matrix + (factor - 1) * centring
    if inflation.steps or rotation is not None:
        after = centring * inflation.posterior_factor
        after = after if rotation is None else rotation.dot(after)
        matrix += (after - centring).dot(matrix + centring)
    return matrix


def multiply(
    target: Target,
    array: np.ndarray,
    region: Region,
    matrix: np.ndarray,
    threads: int,
) -> np.ndarray:
    """The analysed `array`, which holds a variable within `region`."""
    if all(part is None for part in (target.real, target.limits, target.turn, target.transform)):
        order, back, _ = target.arrangement
        arranged = array.transpose(order)
        result, sound = _product(arranged.reshape(len(matrix), -1), matrix, threads)
        if sound:
            return result.reshape(arranged.shape).transpose(back)
    # A block knows masks and bounds, and names the members that are broken.
    block = Block(target, array, region, transformed=True)
    result, _ = _product(block.values.reshape(len(matrix), -1), matrix, threads)
    np.copyto(block.values, result.reshape(block.values.shape), where=block.real)
    block.changed = block.real
    return block.finish()


def _product(values: np.ndarray, matrix: np.ndarray, threads: int) -> tuple[np.ndarray, bool]:
    """The analysed `values` (N, cells), and whether each cell is finite or NaN in all members."""
    result = np.empty(values.shape, values.dtype)
    if values.dtype.itemsize <= 4:
        matrix = matrix.astype(np.float32)
    broken: list[slice] = []
    if values.size <= _SLAB:
        _multiply_slab(values, matrix, result, broken, slice(None))
    else:
        step = _SLAB // len(matrix)
        slabs = [slice(first, first + step) for first in range(0, values.shape[1], step)]
        run_each(partial(_multiply_slab, values, matrix, result, broken), slabs, threads)
    return result, not broken


def _multiply_slab(
    values: np.ndarray, matrix: np.ndarray, result: np.ndarray, broken: list[slice], slab: slice
) -> None:
    part = values[:, slab]
    # Differences from one member are exact where members are close, as in 10⁵ ± 1.
    with np.errstate(invalid="ignore", over="ignore"):
        increments = matrix.dot(part - part[0])
        np.add(part, increments, out=result[:, slab])
    # A NaN or an infinity in any member reaches every increment of its cell.
    if not math.isfinite(np.vdot(increments[0], increments[0])):
        odd = ~np.isfinite(increments[0])
        if not np.isnan(part[:, odd]).all():
            broken.append(slab)
        result[:, slab][:, odd] = part[:, odd]
