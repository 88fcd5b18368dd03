"""The variance that is left at a target, given observations that are merged with distance.

The nearest observations alone say too little if they are noisy, or are all on one side of a gap.
So each target sees all observations, as the means over a few nodes of a tree: single ones nearby,
and ever larger clusters further off. The variance changes only to second order with that merging.
"""

from typing import NamedTuple, Self

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.covariance.regression import BLUR, JITTER, STD, Sites, correlation, regress
from xda.kernels.covariance.tree import Tree, to_box

#: So many more clusters are made than are used. The furthest, which tell least, are left out.
_SPARE = 24


class Clusters(NamedTuple):
    """Each node of a `tree` of observations as one observation, with its site and its noise.

    `detail` tells how much is lost if a node is not split: its squared size, times the share of
    the differences within it that is signal.
    """

    tree: Tree
    sites: Sites
    noise: np.ndarray
    detail: np.ndarray

    @classmethod
    def of(cls, sites: Sites, noise: np.ndarray, tree: Tree) -> Self:
        """Merge observations, each weighted by the inverse of its `noise`."""
        precision = np.empty(len(tree.nodes))
        features = np.empty((len(precision), *sites.features.shape[1:]))
        _merge(tree.nodes, sites.features[tree.given], 1 / noise[tree.given], features, precision)
        unshared = 1 - correlation(np.sqrt(2 * features[..., BLUR]), *sites.shapes.T)
        within = (features[..., STD] ** 2 * unshared).sum(axis=1).clip(0)
        size = np.square(tree.boxes[:, 1] - tree.boxes[:, 0]).sum(axis=1)
        # Many precise observations in one place would add up to less noise than can be solved for.
        merged = Sites(features, sites.shapes)
        noise = np.maximum(1 / precision, JITTER * merged.variance)
        return cls(tree, merged, noise, size * within / (within + noise))

    def variance(self, targets: Sites, points: np.ndarray, count: int) -> np.ndarray:
        """The variance at `targets`, which are at `points` of the tree, given `count` clusters."""
        cut = np.full((len(points), count + _SPARE), -1, np.int32)
        distance, urgency = np.full(cut.shape, np.inf), np.empty(cut.shape[1])
        _cut(self.tree.nodes, self.tree.boxes, self.detail, points, cut, distance, urgency)
        nearest = np.argpartition(distance, count - 1, axis=1)[:, :count]
        return regress(targets, self.sites, self.noise, np.take_along_axis(cut, nearest, 1))[1]


@kernel
def _merge(
    nodes: np.ndarray,
    leaves: np.ndarray,
    weight: np.ndarray,
    features: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill in each node's mean features and `total` weight. Its blur is its mean squared radius."""
    size = features.shape[2]
    for node in range(len(nodes) - 1, -1, -1):
        start, child = nodes[node, 0], nodes[node, 2]
        total[node] = total[child] + total[child + 1] if child else weight[start]
        for term in range(features.shape[1]):
            if not child:
                for k in range(size):
                    features[node, term, k] = leaves[start, term, k]
                continue
            share, apart = total[child + 1] / total[node], 0.0
            for k in range(size):
                gap = features[child + 1, term, k] - features[child, term, k]
                features[node, term, k] = features[child, term, k] + share * gap
                apart += gap * gap * (k < size + BLUR)
            features[node, term, size + BLUR] += share * (1 - share) * apart


@kernel
def _cut(
    nodes: np.ndarray,
    boxes: np.ndarray,
    detail: np.ndarray,
    points: np.ndarray,
    cut: np.ndarray,
    distance: np.ndarray,
    urgency: np.ndarray,
) -> None:
    """For each point, split the most urgent node until its row of `cut` is full."""
    for p in range(len(points)):
        cut[p, 0], distance[p, 0], urgency[0] = 0, 0.0, detail[0]
        for count in range(1, cut.shape[1]):
            best, most = 0, 0.0
            for k in range(count):
                if urgency[k] > most:
                    best, most = k, urgency[k]
            if most == 0:
                break
            child = np.int64(nodes[cut[p, best], 2])
            for slot, node in ((best, child), (count, child + 1)):
                cut[p, slot], distance[p, slot] = node, to_box(points, p, boxes, node)
                urgency[slot] = detail[node] / (distance[p, slot] + 1e-100) ** 2
