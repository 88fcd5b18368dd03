"""Kriging each of many targets from its own few neighbours, one target to a lane of a vector."""

from typing import Any, NamedTuple, Self

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.covariance.batches import in_batches
from xda.kernels.simd.cholesky import decompose, solve
from xda.kernels.simd.gram import panel_start
from xda.kernels.simd.lanes import (
    load,
    load4,
    signed_root,
    store,
    where_positive,
    workspaces,
    zero4,
)

#: The last two features of a site, after its coordinates.
BLUR, STD = -2, -1
#: The least noise, as a share of a site's variance. It keeps coinciding sites solvable.
JITTER = 1e-11
#: At this many lengths every correlation is below 10⁻¹⁴, and is taken as zero.
_FAR = 40.0


class Sites(NamedTuple):
    """Places, as a sum of Matérn covariances sees them.

    Attributes
    ----------
    features : (sites, terms, axes + 2)
        For each term: the coordinates in units of its lengths, the blur, and the standard
        deviation. The blur is zero for a point. For the mean over a cluster it stands for the
        cluster's extent, and is added to every squared distance.
    shapes : (terms, 2)
        a and b in each term's correlation, (1 + a r + b r²) exp(−r).
    """

    features: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(cls, points: list[np.ndarray], stds: list[Any], smoothness: list[float]) -> Self:
        """Join each term's scaled `points` (sites, axes), standard deviations and smoothness."""
        features = np.zeros((len(points[0]), len(points), max(p.shape[1] for p in points) + 2))
        for term, (own, std) in enumerate(zip(points, stds, strict=True)):
            features[:, term, : own.shape[1]], features[:, term, STD] = own, std
        return cls(features, np.array([(nu > 1, (nu > 2) / 3) for nu in smoothness], float))

    def take(self, index: np.ndarray | slice) -> Self:
        """Some of the sites."""
        return type(self)(self.features[index], self.shapes)

    @property
    def variance(self) -> np.ndarray:
        """The variance at each site."""
        return np.square(self.features[..., STD]).sum(axis=1)

    def for_searching(self) -> np.ndarray:
        """Points in which near sites are well correlated: all terms' coordinates, side by side."""
        weights = np.sqrt(np.square(self.features[..., STD]).mean(axis=0))
        points = self.features[..., :BLUR] * (weights / max(weights.max(), 1e-300))[:, None]
        return points.reshape(len(points), -1)

    def covariance(self, others: Self) -> np.ndarray:
        """The covariances (sites, others) between points."""
        from scipy.spatial.distance import cdist

        total = np.zeros((len(self.features), len(others.features)))
        for term, (a, b) in enumerate(self.shapes):
            these, those = self.features[:, term], others.features[:, term]
            r = cdist(these[:, :BLUR], those[:, :BLUR])
            total += correlation(r, a, b) * these[:, STD, None] * those[:, STD]
        return total


def correlation(r: np.ndarray, a: Any, b: Any) -> np.ndarray:
    """The correlation at `r` lengths, for the shape `a` and `b`. See `Sites`."""
    return (1 + r * (a + b * r)) * np.exp(-np.minimum(r, 5 * _FAR))


def regress(
    targets: Sites, sources: Sites, noise: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights that predict each target from its neighbours, and the variance that is left.

    `neighbours` (targets, a multiple of 4) indexes `sources`, with −1 for none. `noise` is the
    variance of each source's own error, and must be above zero.
    """
    count, per_site = neighbours.shape[1], targets.features[0].size
    weights, explained = np.empty(neighbours.shape), np.empty(len(neighbours))
    sizes = (count + 1) * per_site, panel_start(count), count, 4 * count, 4 * count

    def work(rows: slice) -> None:
        own = neighbours[rows], weights[rows], explained[rows]
        _regress(targets.features[rows], *sources, noise, *own, *workspaces(weights, *sizes))

    in_batches(work, len(neighbours))
    return weights, np.maximum(targets.variance - explained, 0)


@part
def _decay(r: Any) -> Any:
    """exp(−r) to 10⁻¹⁴, as the 128th power of a Taylor series, since vectors have no exp."""
    x = r * (-1 / 128)
    value = 1 / 720 + x * (1 / 5040 + x * (1 / 40320))
    value = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * value)))))
    for _ in range(7):  # The power less one is squared, which keeps its digits.
        value = value * (value + 2.0)
    return value + 1.0


@part
def _covariance(lanes: np.ndarray, four: int, one: int, shapes: np.ndarray, size: int) -> Any:
    """The covariances of the four sites from slot `four` on with the site in slot `one`.

    `lanes` has a row for each term, each of its `size` features and each slot, in that order.
    """
    total, slots = zero4(lanes), len(lanes) // (len(shapes) * size)
    for term in range(len(shapes)):
        blur, std = ((term + 1) * size + BLUR) * slots, ((term + 1) * size + STD) * slots
        square = load4(lanes, blur + four) + load(lanes, blur + one)
        for axis in range(term * size * slots, blur, slots):
            gap = load4(lanes, axis + four) - load(lanes, axis + one)
            square += gap * gap
        r = signed_root(square, 1.0)
        shared = (1.0 + r * (shapes[term, 0] + r * shapes[term, 1])) * _decay(r)
        stds = load4(lanes, std + four) * load(lanes, std + one)
        total += where_positive(_FAR - r, shared) * stds
    return total


@part
def _gather(
    features: np.ndarray, site: int, scale: float, lanes: np.ndarray, slot: int, lane: int
) -> None:
    """Copy a site into one lane, with its standard deviations multiplied by `scale`."""
    slots = len(lanes) // (features.shape[1] * features.shape[2])
    for term in range(features.shape[1]):
        for feature in range(features.shape[2]):
            lanes[np.uint64(slot), np.uint64(lane)] = features[np.uint64(site), term, feature]
            slot += slots
        lanes[np.uint64(slot - slots), np.uint64(lane)] *= scale


@kernel
def _regress(
    targets: np.ndarray,
    sources: np.ndarray,
    shapes: np.ndarray,
    noise: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    explained: np.ndarray,
    lanes: np.ndarray,
    gram: np.ndarray,
    inverse: np.ndarray,
    cross: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Each source is divided by its noise's standard deviation, so the system is I + G."""
    count, size, width = neighbours.shape[1], sources.shape[2], lanes.shape[1]
    for first in range(0, len(targets), width):
        used = min(width, len(targets) - first)
        for lane in range(used):
            _gather(targets, first + lane, 1.0, lanes, count, lane)
            for k in range(count):
                source = neighbours[first + lane, k]
                weights[first + lane, k] = scale = (source >= 0) / np.sqrt(noise[source])
                _gather(sources, max(source, 0), scale, lanes, k, lane)
        for i in range(0, count, 4):
            for j in range(i + 4):
                store(gram, panel_start(i) + 4 * j, _covariance(lanes, i, j, shapes, size))
            # The solver takes four vectors at once, of which only the first is used.
            store(solved, 0, _covariance(lanes, i, count, shapes, size))
            for k in range(4):
                store(cross, 4 * (i + k), load(solved, k))
        decompose(gram, inverse)
        solve(gram, inverse, cross, solved)
        for lane in range(used):
            total = 0.0
            for k in range(count):
                weights[first + lane, k] *= solved[4 * k, lane]
                total += solved[4 * k, lane] * cross[4 * k, lane]
            explained[first + lane] = total
