"""The ensemble weights that an analysis gives where its observations are."""

from collections.abc import Iterator

import numpy as np

from xda.analysis.sites import update_at
from xda.analysis.solution import Solution
from xda.observing.status import Status


def weights_at_sites(solution: Solution, time: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some of the used rows at a time, and their weights (rows, N, N) for a state at `time`.

    They are as in `Method.weights`. A global analysis has one matrix (N, N) for all rows.
    """
    whitened, footprints = solution.whitened, solution.footprints
    rows = np.flatnonzero(solution.screened.status == Status.USED)
    if whitened is None:
        return
    centring = np.eye(members := solution.screened.anomalies.shape[1]) - 1 / members
    if footprints is None:
        assert solution.transform is not None
        yield rows, solution.transform.matrix() @ centring
        return

    def anomalies(own: np.ndarray) -> np.ndarray:
        return np.repeat(centring[:, :, None], len(own), axis=2)

    order = footprints.metric.tree(footprints.points).indices
    for own, tile in update_at(order, anomalies, solution.method, whitened, footprints, time=time):
        yield rows[own], tile.transpose(2, 1, 0)
