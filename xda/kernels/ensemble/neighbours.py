"""Which observations reach which columns, in the layout that the local kernels read."""

from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel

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
        """Those of one group."""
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


@kernel
def _gap(a: float, b: float, period: float) -> float:
    """|a − b| the shorter way round, for positions within one period, which may be infinite."""
    gap = abs(a - b)
    return min(gap, period - gap)


@kernel
def _squared_distances(
    points: np.ndarray, centre: np.ndarray, periods: np.ndarray, out: np.ndarray
) -> None:
    """Squared distances from `centre` (3,) to `points` (3, count)."""
    for i in range(len(out)):
        out[i] = (
            _gap(points[0, i], centre[0], periods[0]) ** 2
            + _gap(points[1, i], centre[1], periods[1]) ** 2
            + _gap(points[2, i], centre[2], periods[2]) ** 2
        )


@kernel
def find_neighbours(
    columns: np.ndarray, sites: np.ndarray, cutoff: np.ndarray, periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Straight-line distances from each group of `columns` to the `sites` near it.

    Both are points (count, 3). A site is listed if it may be within its `cutoff` of one of the
    group's columns. Returns `start`, `obs` and the distances, laid out as in `Neighbours`.
    """
    groups = len(columns) // GROUP
    by_axis = np.ascontiguousarray(sites.T)
    start = np.zeros(groups + 1, np.int64)
    obs = np.empty(groups * len(sites), np.int64)
    squares, centre = np.empty(max(len(sites), GROUP)), np.empty(3)
    lanes = np.empty((groups, 3, GROUP))
    for g in range(groups):
        for axis in range(3):
            for lane in range(GROUP):
                lanes[g, axis, lane] = columns[g * GROUP + lane, axis]
            centre[axis] = lanes[g, axis].mean()
        _squared_distances(lanes[g], centre, periods, squares[:GROUP])
        extent = np.sqrt(squares[:GROUP].max()) * (1 + 1e-9)
        _squared_distances(by_axis, centre, periods, squares[: len(sites)])
        found = start[g]
        for site in range(len(sites)):
            obs[found] = site
            found += squares[site] <= (cutoff[site] + extent) ** 2
        start[g + 1] = found
    distance = np.empty((start[groups], GROUP))
    for g in range(groups):
        for k in range(start[g], start[g + 1]):
            x, y, z = sites[obs[k], 0], sites[obs[k], 1], sites[obs[k], 2]
            for lane in range(distance.shape[1]):
                distance[k, lane] = np.sqrt(
                    _gap(lanes[g, 0, lane], x, periods[0]) ** 2
                    + _gap(lanes[g, 1, lane], y, periods[1]) ** 2
                    + _gap(lanes[g, 2, lane], z, periods[2]) ** 2
                )
    return start, obs[: start[groups]].copy(), distance


@kernel
def weighted_sums(
    start: np.ndarray, obs: np.ndarray, weight: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Σ w · values over the observations in reach of each column. See `Neighbours`."""
    total = np.zeros((len(start) - 1, GROUP))
    for g in range(len(start) - 1):
        for k in range(start[g], start[g + 1]):
            value = values[obs[k]]
            for lane in range(weight.shape[1]):
                total[g, lane] += weight[k, lane] * value
    return total.ravel()


@kernel
def largest_trace(neighbours: Parts, predicted: np.ndarray) -> float:
    """The largest tr SᵀWS of any column."""
    strength = np.zeros(len(predicted))
    for o in range(len(predicted)):
        for value in predicted[o]:
            strength[o] += value * value
    largest = 0.0
    for trace in weighted_sums(neighbours[0], neighbours[1], neighbours[2], strength):
        largest = max(largest, trace)
    return largest


@kernel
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
