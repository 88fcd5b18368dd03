"""Updating tiles, each with all its members and only the observations that reach it."""

import math
import operator
from collections.abc import Callable, Hashable
from typing import Any

import dask.array as da
from dask.task_spec import List, TaskRef

from xda.analysis.backends.lazy.predict import predict_lazily
from xda.analysis.backends.lazy.sources import Sources
from xda.analysis.obs_space.predictor import ensemble_mean
from xda.analysis.solution import ObservationPass, Solution
from xda.analysis.step import Plan
from xda.analysis.update.block import Region
from xda.analysis.update.updater import Updater
from xda.grids.state import State
from xda.storage.chunks import chunk_bytes
from xda.storage.graph import Chunks, Index, block_indices, block_slices

Tiles = dict[Hashable, tuple[int, ...]]


def analyze_lazily(state: State, plan: Plan) -> tuple[dict[Hashable, Any], dict[Hashable, Any]]:
    """The analysed variables, and what the tuner will choose. Nothing is computed."""
    choices: dict[Hashable, Any] = {}

    def observe(sources: Sources) -> TaskRef:
        graph, member = sources.graph, state.geometry.member
        prediction = predict_lazily(state, plan.predictor, sources)
        means = {
            name: graph.whole(ensemble_mean(sources.fresh(name), member, split_every=2).data)
            for name in plan.observation_pass.averaged
        }
        inputs = (
            graph.constant("settings", plan.observation_pass),
            prediction,
            graph.mapping("means", means),
        )
        space = graph.call("observation-pass", ObservationPass.__call__, *inputs)
        if (tuner := plan.observation_pass.tuner) is not None:
            chosen = graph.call("choices", ObservationPass.choices, inputs[0], space)
            for name, sizes in tuner.layout.items():
                block = graph.map("choice", operator.getitem, {(0,) * len(sizes): (chosen, name)})
                choices[name] = graph.array(block, tuple((n,) for n in sizes.values()), float)
        return space

    return update_lazily(state, plan.updaters, observe), choices


def update_lazily(
    state: State, updaters: list[Updater], observe: Callable[[Sources], TaskRef]
) -> dict[Hashable, da.Array]:
    """The same, where `observe` adds the task whose result is the `Solution`."""
    sources = Sources(state)
    tilings = [choose_tiles(state, updater) for updater in updaters]
    for updater, tiles in zip(updaters, tilings, strict=True):
        for target in updater.group.targets:
            sources.reader(target.name, tile_chunks(state, target.name, tiles))
    space = observe(sources)
    results: dict[Hashable, da.Array] = {}
    for updater, tiles in zip(updaters, tilings, strict=True):
        results |= _update(state, updater, tiles, sources, space)
    return results


def choose_tiles(state: State, updater: Updater) -> Tiles:
    """Regular chunks for a group's column dimensions: the input's, halved until a tile fits."""
    sizes = updater.group.sizes
    variables = [state.geometry.variables[target.name] for target in updater.group.targets]
    largest = max(variables, key=lambda variable: variable.nbytes)
    shape = {dim: max(largest.chunksizes.get(dim, (size,))) for dim, size in sizes.items()}
    column_bytes = sum(variable.nbytes for variable in variables) / max(
        math.prod(sizes.values()), 1
    )
    if column_bytes * math.prod(shape.values()) > chunk_bytes():
        while column_bytes * math.prod(shape.values()) > chunk_bytes() / 2:
            longest = max(shape, key=lambda dim: shape[dim], default=None)
            if longest is None or shape[longest] == 1:
                break
            shape[longest] = -(-shape[longest] // 2)
    return {dim: da.core.normalize_chunks(shape[dim], (size,))[0] for dim, size in sizes.items()}


def tile_chunks(state: State, name: Hashable, tiles: Tiles) -> Chunks:
    """A variable's chunks: `tiles`, and all of every other dimension."""
    sizes = state.geometry.variables[name].sizes
    return tuple(tiles.get(dim, (size,)) for dim, size in sizes.items())


def _select(updater: Updater, region: Region, space: Solution, _: None) -> Solution:
    return updater.needs(region, space)


def _update(
    state: State, updater: Updater, tiles: Tiles, sources: Sources, space: TaskRef
) -> dict[Hashable, da.Array]:
    graph, targets = sources.graph, updater.group.targets
    shared, slices = graph.constant("updater", updater), block_slices(tuple(tiles.values()))
    regions = {
        tile: {dim: axis[i] for dim, axis, i in zip(tiles, slices, tile, strict=True)}
        for tile in block_indices(tuple(tiles.values()))
    }
    # Choosing a tile's observations is its first step, and loading its values waits for that.
    # A scheduler finishes what it has begun before it begins more, so few tiles are in memory.
    ready = graph.barrier([task for t in targets for task in sources.reader(t.name).pending])
    chosen = graph.map(
        "select", _select, {tile: (shared, w, space, ready) for tile, w in regions.items()}
    )

    def block_of(dims: tuple[Hashable, ...], tile: Index) -> Index:
        position = dict(zip(tiles, tile, strict=True))
        return tuple(position.get(dim, 0) for dim in dims)

    inputs = []
    for target in targets:
        gates = {block_of(target.dims, tile): task for tile, task in chosen.items()}
        blocks = graph.blocks(sources.reader(target.name).as_wanted(gates.__getitem__))
        inputs.append({tile: blocks(block_of(target.dims, tile)) for tile in regions})
    arguments: dict[Index, Any] = {
        tile: (shared, List(*(blocks[tile] for blocks in inputs)), region, chosen[tile], 1)
        for tile, region in regions.items()
    }
    updated = graph.map("update", Updater.__call__, arguments)
    results = {}
    for number, target in enumerate(targets):
        parts: dict[Index, Any] = {
            block_of(target.dims, t): (r, number) for t, r in updated.items()
        }
        results[target.name] = graph.array(
            graph.map("posterior", operator.getitem, parts),
            tile_chunks(state, target.name, tiles),
            state.geometry.variables[target.name].dtype,
        )
    return results
