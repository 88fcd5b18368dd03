"""The ensemble weights that an analysis gives where its observations are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xda.analysis.sites import update_at
from xda.analysis.solution import Solution
from xda.kernels.ensemble.transforms import centring_matrix
from xda.observing.status import Status


class SiteWeights(NamedTuple):
    """For some `rows`, members become their mean + (`move` + `contraction`) @ their anomalies.

    Those are (rows, N) and (rows, N, N) or, in a global analysis, (N,) and (N, N).
    """

    rows: np.ndarray
    move: np.ndarray
    contraction: np.ndarray


def global_weights(solution: Solution) -> Iterator[SiteWeights]:
    """Those of the variables that are not localized, if there are any, for the used rows."""
    if (transform := solution.transform) is not None:
        centring = centring_matrix(len(transform.basis))
        change = centring.dot(transform.spread.dot(transform.basis.T)).dot(centring)
        yield SiteWeights(
            _used(solution), centring.dot(transform.mean_weights()), centring + change
        )


def _used(solution: Solution) -> np.ndarray:
    return (solution.screened.status == Status.USED.value).nonzero()[0]


def weights_at_sites(solution: Solution, time: float) -> Iterator[SiteWeights]:
    """Those of the used rows, some at a time, for a state at `time`."""
    whitened, footprints = solution.whitened, solution.footprints
    if footprints is None or whitened is None:
        yield from global_weights(solution)
        return
    rows, centring = _used(solution), centring_matrix(solution.screened.anomalies.shape[1])

    def anomalies(own: np.ndarray) -> np.ndarray:
        return np.repeat(centring[:, :, None], len(own), axis=2)

    order = footprints.metric.tree(footprints.points).indices
    for own, tile in update_at(order, anomalies, solution.method, whitened, footprints, time=time):
        weights = tile.transpose(2, 1, 0)
        yield SiteWeights(rows[own], weights.mean(axis=1), centring @ weights)
