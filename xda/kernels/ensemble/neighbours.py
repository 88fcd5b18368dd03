"""Which observations reach which columns, in the layout that the local kernels read."""

import math
from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel, part

#: Columns share a list of observations in groups of this many: a multiple of any lane count.
GROUP = 16


class Neighbours(NamedTuple):
    """Group g sees the observations ``obs[start[g]:start[g + 1]]``, in rising order.

    `weight` (len(obs), GROUP) has the taper weight of each at each of the group's columns.
    """

    start: np.ndarray
    obs: np.ndarray
    weight: np.ndarray

    def of_group(self, group: int) -> "Neighbours":
        """The neighbours of one group of columns."""
        rows = slice(self.start[group], self.start[group + 1])
        return Neighbours(np.array([0, rows.stop - rows.start]), self.obs[rows], self.weight[rows])

    def of_column(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The observations in reach of one column, and their weights."""
        group, lane = divmod(column, GROUP)
        rows = slice(self.start[group], self.start[group + 1])
        weight = self.weight[rows, lane]
        return self.obs[rows][weight > 0], weight[weight > 0]


#: A named tuple's parts. numba takes them as a plain tuple ten times as quickly.
Parts = tuple[np.ndarray, ...]


def fill_groups(columns: np.ndarray) -> np.ndarray:
    """Repeat the last entry until the length is a multiple of GROUP."""
    return columns.take(np.arange(len(columns) + -len(columns) % GROUP), 0, mode="clip")


@part
def _square(a: float, b: float, period: float) -> float:
    """(a − b)², the shorter way round, for positions within one period, which may be infinite."""
    gap = abs(a - b)
    gap = gap if gap + gap < period else period - gap
    return gap * gap


def find_neighbours(
    columns: np.ndarray, sites: np.ndarray, cutoff: np.ndarray, periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Straight-line distances from each group of `columns` to the `sites` near it.

    Both are points (count, 3). A site is listed if it may be within its `cutoff` of one of the
    group's columns. Returns `start`, `obs` and the distances, laid out as in `Neighbours`.
    """
    lanes = columns.reshape(-1, GROUP, 3).transpose(0, 2, 1).copy()
    centres, by_axis = lanes.mean(axis=2), sites.T.copy()
    extents = np.sqrt(((lanes - centres[..., None]) ** 2).sum(axis=1).max(axis=1)) * (1 + 1e-9)
    start, obs = np.zeros(len(lanes) + 1, np.int64), np.empty(len(lanes) * len(sites), np.int64)
    _list_sites(centres, extents, by_axis, cutoff, periods, np.empty(len(sites)), start, obs)
    obs, distance = obs[: start[-1]].copy(), np.empty((start[-1], GROUP))
    _measure(lanes, by_axis, periods, start, obs, distance)
    return start, obs, distance


@kernel
def _list_sites(
    centres: np.ndarray,
    extents: np.ndarray,
    sites: np.ndarray,
    cutoff: np.ndarray,
    periods: np.ndarray,
    spare: np.ndarray,
    start: np.ndarray,
    obs: np.ndarray,
) -> None:
    found, across, along, up = 0, periods[0], periods[1], periods[2]
    for g in range(len(centres)):
        x, y, z, extent = centres[g, 0], centres[g, 1], centres[g, 2], extents[g]
        for k in range(len(spare)):
            square = _square(sites[0, k], x, across) + _square(sites[1, k], y, along)
            reach = cutoff[k] + extent
            spare[k] = reach * reach - square - _square(sites[2, k], z, up)
        for k in range(len(spare)):
            obs[found] = k
            found += spare[k] >= 0
        start[g + 1] = found


@kernel
def _measure(
    lanes: np.ndarray,
    sites: np.ndarray,
    periods: np.ndarray,
    start: np.ndarray,
    obs: np.ndarray,
    distance: np.ndarray,
) -> None:
    across, along, up = periods[0], periods[1], periods[2]
    for g in range(len(lanes)):
        for k in range(start[g], start[g + 1]):
            x, y, z, row = sites[0, obs[k]], sites[1, obs[k]], sites[2, obs[k]], np.uint64(k)
            for lane in range(distance.shape[1]):
                square = _square(lanes[g, 0, lane], x, across) + _square(
                    lanes[g, 1, lane], y, along
                )
                distance[row, lane] = math.sqrt(square + _square(lanes[g, 2, lane], z, up))


def weighted_sums(
    start: np.ndarray, obs: np.ndarray, weight: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Σ w · values over the observations in reach of each column. See `Neighbours`."""
    _add_up(start, obs, weight, values, total := np.zeros((len(start) - 1, GROUP)))
    return total.ravel()


@kernel
def _add_up(
    start: np.ndarray, obs: np.ndarray, weight: np.ndarray, values: np.ndarray, total: np.ndarray
) -> None:
    for g in range(len(total)):
        for k in range(start[g], start[g + 1]):
            value, row = values[obs[k]], np.uint64(k)
            for lane in range(weight.shape[1]):
                total[g, lane] += weight[row, lane] * value


def largest_trace(neighbours: Neighbours, predicted: np.ndarray) -> float:
    """The largest tr SᵀWS of any column."""
    return float(weighted_sums(*neighbours, np.vecdot(predicted, predicted)).max())


@part
def pick_lanes(neighbours: Parts, first: int, obs: np.ndarray, weight: np.ndarray) -> int:
    """Copy what reaches the columns from `first` on into `obs` and `weight` (count, lanes)."""
    group, offset = first // GROUP, first % GROUP
    start, listed, weights = neighbours
    count = 0
    for k in range(start[group], start[group + 1]):
        reaches = False
        for lane in range(weight.shape[1]):
            weight[count, lane] = weights[k, offset + lane]
            reaches |= weights[k, offset + lane] > 0
        obs[count] = listed[k]
        count += reaches
    return count
