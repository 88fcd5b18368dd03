"""Vecchia's (1988) approximation of a covariance, in which each site depends on a few before it.

With the sites in order, x = B x + √D z for white noise z, and B has one short row for each site.
So the covariance (I − B)⁻¹ D (I − B)⁻ᵀ, its inverse and its root each cost a pass or two over B.
"""

from typing import NamedTuple, Self

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.covariance.regression import BLUR, JITTER, STD, Sites, regress
from xda.kernels.covariance.tree import Tree


class Chain(NamedTuple):
    """B as `neighbours` and `weights` (sites, m), and D as `variance`, all in the chain's order.

    `order` has the sites' places in the array that they were given in.
    """

    order: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, sites: Sites, noise: np.ndarray, tree: Tree, count: int) -> Self:
        """The chain of `sites` with white `noise`, each given its `count` nearest in `tree`."""
        order = tree.coarse_to_fine()
        neighbours = tree.nearest_earlier(order, np.arange(len(order)), count)
        sites, noise = sites.take(order), noise[order]
        weights, variance = regress(sites, sites, noise, neighbours)
        return cls(order, np.maximum(neighbours, 0, out=neighbours), weights, variance + noise)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of the covariance times `values`, which are in the sites' given order."""
        ordered, result = values[self.order], np.empty(len(values))
        surprise = ordered.copy()
        _pull(self.neighbours, self.weights, -1.0, ordered, surprise)
        surprise /= self.variance
        ordered = surprise.copy()
        _push(self.neighbours, self.weights, -1.0, surprise, ordered)
        result[self.order] = ordered
        return result


class Field(NamedTuple):
    """One Matérn term at some sites, as a `chain` of unit variance over their distinct places.

    `node` is each site's place in the chain, and `std` is its standard deviation.
    """

    chain: Chain
    node: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, sites: Sites, term: int, directions: int) -> Self:
        """The field of one term, which is correlated in so many `directions`."""
        own = sites.features[:, term]
        first, node = _distinct(own[:, :BLUR])
        places = Sites(own[first, None], sites.shapes[term : term + 1])
        places.features[..., STD] = 1
        tree = Tree.of(places.features[:, 0, :BLUR])
        count = neighbour_count(sites.shapes[term], directions)
        chain = Chain.of(places, np.full(len(first), JITTER), tree, count)
        return cls(chain, np.argsort(chain.order)[node], own[:, STD].copy())

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """A random field at the sites."""
        values = generator.standard_normal(len(self.chain.order)) * np.sqrt(self.chain.variance)
        _pull(self.chain.neighbours, self.chain.weights, 1.0, values, values)
        return values[self.node] * self.std

    def times(self, values: np.ndarray, rows: slice) -> np.ndarray:
        """The covariance between the sites `rows` and the first sites, times `values` at those."""
        given, (_, neighbours, weights, variance) = slice(len(values)), self.chain
        total = np.bincount(self.node[given], values * self.std[given], len(variance))
        _push(neighbours, weights, 1.0, total, total)
        total *= variance
        _pull(neighbours, weights, 1.0, total, total)
        return total[self.node[rows]] * self.std[rows]


def neighbour_count(shape: np.ndarray, directions: int) -> int:
    """How many neighbours keep an analysis within a few percent of its spread of the exact one.

    A smoother term needs more, as does one that is correlated in more than two `directions`.
    """
    return ((40, 64, 96), (96, 160, 192))[directions > 2][np.count_nonzero(shape)]


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One index for each distinct point, and the number of each point among those."""
    order = np.lexsort(points.T)
    is_new = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    number = np.empty(len(order), np.intp)
    number[order] = np.cumsum(is_new) - 1
    return order[is_new], number


@kernel
def _pull(
    neighbours: np.ndarray, weights: np.ndarray, sign: float, values: np.ndarray, out: np.ndarray
) -> None:
    """out += sign · B values. If both are one array and the sign is 1, this applies (I − B)⁻¹."""
    for i in range(len(weights)):
        even = odd = 0.0
        for k in range(0, weights.shape[1], 2):
            even += weights[i, np.uint64(k)] * values[np.uint32(neighbours[i, np.uint64(k)])]
            odd += weights[i, np.uint64(k + 1)] * values[np.uint32(neighbours[i, np.uint64(k + 1)])]
        out[i] += sign * (even + odd)


@kernel
def _push(
    neighbours: np.ndarray, weights: np.ndarray, sign: float, values: np.ndarray, out: np.ndarray
) -> None:
    """out += sign · Bᵀ values. If both are one array and the sign is 1, this applies (I − B)⁻ᵀ."""
    for i in range(len(weights) - 1, -1, -1):
        value = sign * values[i]
        if value != 0:
            for k in range(weights.shape[1]):
                out[np.uint32(neighbours[i, k])] += weights[i, k] * value
