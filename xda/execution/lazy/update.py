"""Updating tiles, each with all its members and only the observations that reach it."""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import dask.array as da
from dask.task_spec import List, TaskRef

from xda.analysis.backend import Prior
from xda.analysis.solution import Solution
from xda.analysis.update.block import Region
from xda.analysis.update.groups import Target
from xda.analysis.update.updater import Updater
from xda.execution.lazy.sources import Sources
from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.spill.graph import Arguments, Chunks, Index, block_indices, block_slices
from xda.spill.rechunk import Reader

Tiles = dict[Hashable, tuple[int, ...]]


def choose_tiles(state: State, updater: Updater) -> Tiles:
    """Regular chunks for a group's column dimensions: the input's, halved until a tile fits."""
    sizes = updater.group.sizes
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
            if (smaller := halved(tiles)) == tiles:
                break
            tiles = smaller
    return tiles


def halved(tiles: Tiles) -> Tiles:
    """Tiles whose longest side is half as long, if it is more than one cell."""
    if (dim := max(tiles, key=lambda dim: tiles[dim][0], default=None)) is None:
        return tiles
    return tiles | {dim: da.core.normalize_chunks(-(-tiles[dim][0] // 2), (sum(tiles[dim]),))[0]}


def tile_chunks(state: State, name: Hashable, tiles: Tiles) -> Chunks:
    """A variable's chunks: `tiles`, and all of every other dimension."""
    sizes = state.geometry.variables[name].sizes
    return tuple(tiles.get(dim, (size,)) for dim, size in sizes.items())


def static_chunks(target: Target, shape: tuple[int, ...], tiles: Tiles) -> Chunks:
    """The same for its static members, which have that `shape`."""
    return tuple(tiles.get(dim, (size,)) for dim, size in zip(target.dims, shape, strict=True))


def _select(updater: Updater, region: Region, solution: Solution, _: None) -> Solution:
    return updater.needs(region, solution)


class Selection(NamedTuple):
    """How a tile comes by its solution: ``select(updater, region, source, more)``."""

    select: Callable[..., Solution]
    source: TaskRef
    more: TaskRef | None = None


def update_lazily(
    state: State,
    updater: Updater,
    tiles: Tiles,
    sources: Sources,
    solution: TaskRef | Selection,
    prior: Prior,
) -> dict[Hashable, da.Array]:
    """The analysed variables of one group. Of `prior`, the reference and the static count."""
    graph, targets = sources.graph, updater.group.targets
    shared, slices = graph.constant("updater", updater), block_slices(tuple(tiles.values()))
    regions = {
        tile: {dim: axis[i] for dim, axis, i in zip(tiles, slices, tile, strict=True)}
        for tile in block_indices(tuple(tiles.values()))
    }
    # Choosing a tile's observations is its first step, and loading its values waits for that.
    # A scheduler finishes what it has begun before it begins more, so few tiles are in memory.
    readers, given = [sources.reader(name) for name in updater.names], prior.static or {}
    statics = [
        sources.of_another(given[t.name], static_chunks(t, given[t.name].shape, tiles))
        if t.name in given
        else None
        for t in targets
    ]
    select, source, more = (
        solution if isinstance(solution, Selection) else (_select, solution, None)
    )
    # With five or more inputs, a cluster would not queue the tiles, but begin them all at once.
    ready = graph.barrier(
        [task for one in (*readers, *statics) if one for task in one.pending], more
    )
    chosen = graph.map(
        "select", select, {tile: (shared, w, source, ready) for tile, w in regions.items()}
    )

    def block_of(dims: tuple[Hashable, ...], tile: Index) -> Index:
        position = dict(zip(tiles, tile, strict=True))
        return tuple(position.get(dim, 0) for dim in dims)

    def by_tile(readers: Sequence[Reader | None]) -> dict[Index, List]:
        inputs = []
        for target, reader in zip(targets, readers, strict=True):
            gates = {block_of(target.dims, tile): task for tile, task in chosen.items()}
            blocks = reader and graph.blocks(reader.as_wanted(gates.__getitem__))
            inputs.append(
                {tile: blocks and blocks(block_of(target.dims, tile)) for tile in regions}
            )
        return {tile: List(*(blocks[tile] for blocks in inputs)) for tile in regions}

    values, before, static = by_tile(readers), {}, by_tile(statics) if given else {}
    if (reference := prior.reference) is not None:
        wanted = {name: tile_chunks(state, name, tiles) for name in updater.names}
        before = by_tile([Reader(graph, reference[n], c, sources.small) for n, c in wanted.items()])
    arguments: Arguments = {
        tile: (shared, values[tile], region, chosen[tile], 1, before.get(tile), static.get(tile))
        for tile, region in regions.items()
    }
    updated = graph.map("update", Updater.__call__, arguments)
    results = {}
    for number, target in enumerate(targets):
        parts: Arguments = {block_of(target.dims, t): (r, number) for t, r in updated.items()}
        results[target.name] = graph.array(
            graph.map("posterior", operator.getitem, parts),
            tile_chunks(state, target.name, tiles),
            state.geometry.variables[target.name].dtype,
        )
    return results
