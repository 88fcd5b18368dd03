"""A k-d tree for two searches that SciPy's cannot do.

One finds each point's nearest neighbours among the points before it in an order. The other sums
up all points as a few clusters, which are small near a target and large far from it.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.covariance.batches import in_batches

#: A search measures the distance to every point of a node that has no more than this.
_SCANNED = 24
#: No tree is deeper than this, since a side in double precision cannot be halved so often.
_DEEPEST = 2**16


class Tree(NamedTuple):
    """A binary tree whose leaves are single points. Node 0 is the root.

    Attributes
    ----------
    points, given
        The points (count, axes) in the tree's order, and the place of each in the given array.
    nodes
        For each node: its first point, the end of its points, and its first child. The second
        child follows the first, and a leaf has 0.
    boxes
        The lower and the upper corner of each node, as (nodes, 2, axes).
    """

    points: np.ndarray
    given: np.ndarray
    nodes: np.ndarray
    boxes: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> Self:
        """Build the tree of one or more points, by halving the longest side of each box."""
        count, own = len(points), np.array(points, float, order="C")
        nodes = np.zeros((2 * count - 1, 3), np.int32)
        tree = cls(own, np.arange(count), nodes, np.empty((len(nodes), 2, own.shape[1])))
        _build(own, tree.given, nodes, tree.boxes, np.zeros(count + 1, np.int64))
        return tree

    def nearest_earlier(self, order: np.ndarray, wanted: np.ndarray, count: int) -> np.ndarray:
        """The `count` nearest points that come before each `wanted` one in `order`.

        `wanted` and the result (wanted, count) are places in `order`. −1 fills a short list.
        """
        return self._search(order, wanted, count)[0]

    def coarse_to_fine(self) -> np.ndarray:
        """An order of the points in which any first part covers the domain evenly.

        Points are sorted by the distance to the nearest that precedes them in a fixed shuffle,
        which comes close to the order by greatest least distance (Guinness 2018).
        """
        shuffled = np.random.default_rng(0).permutation(len(self.given))
        squares = self._search(self.given[shuffled], np.argsort(shuffled), 1)[1]
        # Within a level, the tree's order keeps points that are near each other near in memory.
        # The factor keeps a regular grid's distances off the edges between levels.
        level = np.frexp(1.2 * squares.clip(1e-300, 1e300))[1]
        return self.given[np.argsort(-level, kind="stable")]

    def _search(
        self, order: np.ndarray, wanted: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The neighbours, and the squared distance to the last of each list."""
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        rank = rank[self.given]
        place = np.empty_like(rank)
        place[rank] = np.arange(len(rank))
        found, squares = np.full((len(wanted), count), -1, np.int32), np.empty(len(wanted))
        earliest, queries = np.empty(len(self.nodes), np.int32), place[wanted]
        _find_earliest(self.nodes, rank, earliest)
        tree = self.points, self.nodes, self.boxes, rank, earliest

        def search(rows: slice) -> None:
            work = np.empty(count), np.empty(_DEEPEST, np.int32), np.empty(_DEEPEST)
            _search(*tree, queries[rows], found[rows], squares[rows], *work)

        in_batches(search, len(wanted))
        return found, squares


@kernel
def _build(
    points: np.ndarray, given: np.ndarray, nodes: np.ndarray, boxes: np.ndarray, stack: np.ndarray
) -> None:
    nodes[0, 1], made, waiting = len(points), 1, 1
    while waiting:
        waiting -= 1
        node = stack[waiting]
        start, stop, longest = nodes[node, 0], nodes[node, 1], 0
        for axis in range(points.shape[1]):
            low = high = points[start, axis]
            for i in range(start + 1, stop):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > boxes[node, 1, longest] - boxes[node, 0, longest]:
                longest = axis
        if stop - start == 1:
            continue
        middle, split = (boxes[node, 0, longest] + boxes[node, 1, longest]) / 2, start
        for i in range(start, stop):
            if points[i, longest] < middle:
                given[i], given[split] = given[split], given[i]
                for axis in range(points.shape[1]):
                    points[i, axis], points[split, axis] = points[split, axis], points[i, axis]
                split += 1
        if split == start:  # the points coincide
            split = (start + stop) // 2
        nodes[node, 2] = made
        nodes[made, 0], nodes[made, 1] = start, split
        nodes[made + 1, 0], nodes[made + 1, 1] = split, stop
        stack[waiting], stack[waiting + 1] = made + 1, made
        made, waiting = made + 2, waiting + 2


@part
def to_box(points: np.ndarray, point: Any, boxes: np.ndarray, node: Any) -> float:
    """The squared distance from a point to a node's box."""
    square, p, n = 0.0, np.uint64(point), np.uint64(node)
    for axis in range(points.shape[1]):
        gap = max(boxes[n, 0, axis] - points[p, axis], points[p, axis] - boxes[n, 1, axis], 0.0)
        square += gap * gap
    return square


@kernel
def _find_earliest(nodes: np.ndarray, rank: np.ndarray, earliest: np.ndarray) -> None:
    """Fill in the lowest rank among each node's points."""
    for node in range(len(nodes) - 1, -1, -1):
        child = nodes[node, 2]
        earliest[node] = (
            min(earliest[child], earliest[child + 1]) if child else rank[nodes[node, 0]]
        )


@kernel
def _search(
    points: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    rank: np.ndarray,
    earliest: np.ndarray,
    queries: np.ndarray,
    found: np.ndarray,
    squares: np.ndarray,
    best: np.ndarray,
    stack: np.ndarray,
    bounds: np.ndarray,
) -> None:
    last, one = np.uint64(len(best) - 1), np.uint64(1)
    for q in range(len(queries)):
        query, own = np.uint64(queries[q]), rank[queries[q]]
        for k in range(len(best)):
            best[k] = np.inf
        stack[0], bounds[0], waiting, filled = 0, 0.0, 1, np.uint64(0)
        while waiting:
            waiting -= 1
            node = stack[waiting]
            if bounds[waiting] >= best[last] or earliest[node] >= own:
                continue
            if nodes[node, 1] - nodes[node, 0] > _SCANNED:
                child = nodes[node, 2]
                left = to_box(points, query, boxes, child)
                right = to_box(points, query, boxes, child + 1)
                stack[waiting], bounds[waiting] = child + (left <= right), max(left, right)
                stack[waiting + 1], bounds[waiting + 1] = child + (left > right), min(left, right)
                waiting += 2
                continue
            for i in range(np.uint64(nodes[node, 0]), np.uint64(nodes[node, 1])):
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (points[i, axis] - points[query, axis]) ** 2
                if (square < best[last]) & (rank[i] < own):
                    slot, filled = filled, min(filled + one, last)
                    while slot and best[slot - one] > square:
                        best[slot], found[q, slot] = best[slot - one], found[q, slot - one]
                        slot -= one
                    best[slot], found[q, slot] = square, rank[i]
        squares[q] = best[last]
