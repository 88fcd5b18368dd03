"""Cutting the grid into tiles that hold all members, and the one task that works on a tile."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from xda.analysis.localization.footprints import Footprints
from xda.analysis.solution import Solution
from xda.analysis.update.block import Region
from xda.analysis.update.groups import Target
from xda.analysis.update.updater import Updater
from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.spill.graph import Arguments, Chunks, Graph, Index, List, TaskRef, block_regions
from xda.spill.kept import BlockWriter, SpilledArray, Written
from xda.spill.rechunk import Reader

#: The sizes of the tiles along each dimension of the columns.
Tiles = dict[Hashable, tuple[int, ...]]
#: A sample of so many observations and columns shows where the observations are dense.
_SAMPLE = 2**15


def choose_tiles(state: State, updater: Updater, bands: Mapping[Hashable, int] = {}) -> Tiles:
    """Choose tiles: a route's `bands` if they cut these columns, or else chunks halved to fit."""
    sizes = updater.group.sizes
    if (cut := next((dim for dim in sizes if dim in bands), None)) is not None:
        heights = sizes | {cut: bands[cut]}
        return {dim: da.core.normalize_chunks(heights[dim], (n,))[0] for dim, n in sizes.items()}
    variables = [state.geometry.variables[target.name] for target in updater.group.targets]
    largest = max(variables, key=lambda variable: variable.nbytes)
    shape = {dim: max(largest.chunksizes.get(dim, (size,))) for dim, size in sizes.items()}
    column_bytes = sum(variable.nbytes for variable in variables) / max(
        math.prod(sizes.values()), 1
    )
    if updater.augmented is not None:
        column_bytes *= 1 + updater.augmented.static_members / updater.members
    tiles = {dim: da.core.normalize_chunks(shape[dim], (size,))[0] for dim, size in sizes.items()}
    if column_bytes * math.prod(shape.values()) > chunk_bytes():
        while column_bytes * math.prod(own[0] for own in tiles.values()) > chunk_bytes() / 2:
            if (smaller := _halved(tiles)) == tiles:
                break
            tiles = smaller
    return tiles


def _halved(tiles: Tiles) -> Tiles:
    """Tiles whose longest side is half as long, if it is more than one cell."""
    if (dim := max(tiles, key=lambda dim: tiles[dim][0], default=None)) is None:
        return tiles
    return tiles | {dim: da.core.normalize_chunks(-(-tiles[dim][0] // 2), (sum(tiles[dim]),))[0]}


def less_crowded(tiles: Tiles, updater: Updater, footprints: Footprints | None, size: int) -> Tiles:
    """`tiles`, halved until the observations within any one fit too, at `size` bytes each."""
    grid = updater.group.grid
    if footprints is None or grid is None or not len(placed := np.flatnonzero(footprints.placed)):
        return tiles
    rng, columns = np.random.default_rng(0), np.arange(grid.size)
    columns = columns if grid.placed is None else columns[grid.placed.values.ravel()]
    columns, rows = (a if len(a) <= _SAMPLE else rng.choice(a, _SAMPLE) for a in (columns, placed))
    nearest = columns[grid.metric.tree(grid.points(columns)).query(footprints.points[rows])[1]]
    where = np.unravel_index(nearest, grid.shape) if tiles else ()
    needed = len(placed) * size / (chunk_bytes() / 4)
    # Tiles are all alike, so a crowd in one place must not make them many more than are needed.
    while tiles and math.prod(counts := [len(sizes) for sizes in tiles.values()]) < 8 * needed:
        index = [own // sizes[0] for own, sizes in zip(where, tiles.values(), strict=True)]
        fullest = np.bincount(np.ravel_multi_index(index, counts)).max() / len(rows)
        if fullest * needed <= 1 or (smaller := _halved(tiles)) == tiles:
            break
        tiles = smaller
    return tiles


def tile_chunks(target: Target, shape: Sequence[int], tiles: Tiles) -> Chunks:
    """The chunks of a variable's members, or static ones: `tiles`, and all of each other axis."""
    return tuple(tiles.get(dim, (size,)) for dim, size in zip(target.dims, shape, strict=True))


def block_of(target: Target, tiles: Tiles, tile: Index) -> Index:
    """The index of a tile among a variable's blocks."""
    position = dict(zip(tiles, tile, strict=True))
    return tuple(position.get(dim, 0) for dim in target.dims)


def _select(updater: Updater, region: Region, solution: Solution, _: None) -> Solution:
    return updater.needs(region, solution)


class Selection(NamedTuple):
    """How a tile gets its part of the solution: ``select(updater, region, source, more)``."""

    source: TaskRef
    select: Callable[..., Solution] = _select
    more: TaskRef | None = None


def map_tiles(
    graph: Graph,
    work: Callable[..., Sequence[np.ndarray]],
    updater: Updater,
    tiles: Tiles,
    ensembles: Sequence[Mapping[Hashable, Reader | SpilledArray]],
    *,
    selection: Selection | None = None,
    writer: TaskRef | None = None,
) -> dict[Index, TaskRef]:
    """A task for each tile, which calls ``work(updater, region, solution, *ensembles' values)``.

    Those values are lists with an array, or None, for each of the updater's variables. The task
    gives the new arrays or, if it has a `writer`, their files. Spills and bands are read within
    it, so that no block travels between two tasks, and `work` may overwrite them.
    """
    shared, targets = graph.constant("updater", (updater, work)), updater.group.targets
    extents = block_regions(tuple(tiles.values()))
    regions = {tile: dict(zip(tiles, extent, strict=True)) for tile, extent in extents.items()}
    chosen: Mapping[Index, object] = dict.fromkeys(regions)
    if selection is not None:
        source, select, more = selection
        readers = [r for ensemble in ensembles for r in ensemble.values() if isinstance(r, Reader)]
        # With five or more inputs, a cluster would not queue the tiles, but begin them all at once.
        ready = graph.barrier([t for r in readers for t in r.pending], more) if readers else more
        gates = dict.fromkeys(regions, ready)
        if ready is not None and any(reader.reads_bands for reader in readers):
            # In the files' own order, the system reads ahead and joins the writes of neighbours.
            # The gates wait for the solution too, or it would free all tiles at once, in no order.
            gates |= graph.in_order(graph.barrier([source], ready), list(regions))
        calls: Arguments = {t: (select, shared, r, source, gates[t]) for t, r in regions.items()}
        # Choosing a tile's observations is its first step, and loading its values waits for that.
        # A scheduler finishes what it has begun before it begins more, so few tiles are in memory.
        chosen = (graph.map if readers else graph.inline)("select", _selected, calls)

    def blocks(target: Target, array: Reader | SpilledArray | None) -> Mapping[Index, object]:
        where = {tile: block_of(target, tiles, tile) for tile in regions}
        if array is None:
            return dict.fromkeys(regions)
        if isinstance(array, SpilledArray):
            found = array.reads(graph, tile_chunks(target, array.shape, tiles))
        else:
            found = array.reads({index: chosen[tile] for tile, index in where.items()}.__getitem__)
        return {tile: found[index] for tile, index in where.items()}

    inputs = [[blocks(t, ensemble.get(t.name)) for t in targets] for ensemble in ensembles]
    arguments: Arguments = {}
    for tile, region in regions.items():
        values = List(*(List(*(one[tile] for one in ensemble)) for ensemble in inputs))
        where = writer and {target.name: block_of(target, tiles, tile) for target in targets}
        arguments[tile] = shared, region, chosen[tile], values, writer, where
    return graph.map("update", _work_on_tile, arguments)


def _selected(
    select: Callable[..., Solution], shared: tuple[Updater, object], *arguments: object
) -> Solution:
    return select(shared[0], *arguments)


def _work_on_tile(
    shared: tuple[Updater, Callable[..., Sequence[np.ndarray]]],
    region: Region,
    solution: Solution | None,
    ensembles: list[list[np.ndarray | None]],
    writer: BlockWriter | None,
    where: Mapping[Hashable, Index],
) -> Sequence[np.ndarray] | Written:
    updater, work = shared
    arrays = work(updater, region, solution, *ensembles)
    if writer is None:
        return arrays
    return writer.write(dict(zip(updater.names, arrays, strict=True)), where)


def analyse_tile(
    updater: Updater,
    region: Region,
    solution: Solution,
    *ensembles: list[np.ndarray],
    consume: bool = False,
) -> list[np.ndarray]:
    """Analyse one tile, given its members, their reference and the static members."""
    values, reference, static = ensembles
    before = None if all(array is None for array in reference) else reference
    return updater(values, region, solution, 1, reference=before, static=static, consume=consume)
