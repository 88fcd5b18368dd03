"""Cutting a large table into regions, and the grid into tiles that not too many rows reach."""

import math

import numpy as np

from xda.analysis.localization.boxes import morton_codes
from xda.analysis.localization.footprints import Footprints
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.update.updater import Updater
from xda.execution.lazy.update import Tiles, choose_tiles, halved
from xda.grids.state import State
from xda.memory import chunk_bytes

#: So many rows and columns tell where the observations are dense.
_SAMPLE = 2**15


def row_bytes(observation_pass: ObservationPass, members: int) -> int:
    """Those of one observation's predictions."""
    augmented = observation_pass.screen.augmented
    return 8 * (members if augmented is None else augmented.size)


def split_rows(count: int, footprints: Footprints | None, size: int) -> list[np.ndarray]:
    """The rows of each region, in order, if each row takes `size` bytes."""
    regions = min(math.ceil(count * size / (chunk_bytes() / 4)), count)
    order = np.arange(count) if footprints is None else np.argsort(morton_codes(footprints.points))
    return [np.sort(rows) for rows in np.array_split(order, regions)]


def tiles_for(state: State, updater: Updater, footprints: Footprints | None, size: int) -> Tiles:
    """Those of `choose_tiles`, halved until the observations within any one fit too."""
    tiles, grid = choose_tiles(state, updater), updater.group.grid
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
        if fullest * needed <= 1 or (smaller := halved(tiles)) == tiles:
            break
        tiles = smaller
    return tiles
