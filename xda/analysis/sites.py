"""Local analyses at the observations' own places, which need nothing of the state."""

from collections.abc import Callable, Iterator

import numpy as np

from xda.analysis.columns import update_columns
from xda.analysis.localization.footprints import Footprints
from xda.analysis.methods import StochasticEnKF, algorithm_of
from xda.analysis.methods.algorithm import Algorithm
from xda.kernels.ensemble.neighbours import GROUP, fill_groups, largest_trace
from xda.kernels.ensemble.transforms import Whitened

#: With more observations than this, those near each group of targets are looked up first.
_MANY = 4096


def update_at(
    targets: np.ndarray,
    anomalies: Callable[[np.ndarray], np.ndarray],
    algorithm: Algorithm,
    whitened: Whitened,
    footprints: Footprints,
    *,
    apart: float | None = None,
    time: float | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Analyse locally at the observations `targets`. Yields batches of them, with the results.

    `anomalies` gives a tile (rows, N, columns) for some targets. With `apart`, a target sees no
    observation that is within that distance of it. With `time`, all are at that time and not at
    their own. Neighbours should be adjacent in `targets`.
    """
    step = GROUP if len(whitened.innovation) > _MANY else 16 * GROUP
    placed = footprints.placed[targets]
    for part, everywhere in ((targets[placed], False), (targets[~placed], True)):
        for first in range(0, len(part), step):
            own = fill_groups(part[first : first + step])
            points, near, seen = footprints.points[own], footprints, whitened
            if step == GROUP and not everywhere:
                obs = footprints.near(points)
                near, seen = footprints.take(obs), whitened.take(obs)
            times = footprints.time[own] if time is None else np.array([time])
            horizontal = near.horizontal(points, everywhere, apart)
            neighbours = near.at_level(
                horizontal, footprints.depth[own], times, footprints.permitted_at(own)
            )
            trace = largest_trace(neighbours, seen.predicted)
            tile, count = np.ascontiguousarray(anomalies(own)), min(step, len(part) - first)
            update_columns(tile, algorithm, neighbours, seen, near.errors, trace)
            yield own[:count], tile[..., :count]


def analyse_at(
    targets: np.ndarray, whitened: Whitened, footprints: Footprints, apart: float | None = None
) -> np.ndarray:
    """A⁻¹s + sᵀA⁻¹b, as (targets, N), for each target's own anomalies s and local A and b.

    The mean over the members is thus how far its prediction moves.
    """
    predicted = whitened.predicted
    whitened, found = whitened._replace(increments=predicted[:, :0]), np.empty(predicted.shape)
    # With no perturbations, this method's function is A⁻¹.
    inverse = algorithm_of(StochasticEnKF())
    for own, tile in update_at(
        targets, lambda own: predicted[own].T[None], inverse, whitened, footprints, apart=apart
    ):
        found[own] = tile[0].T
    return found[targets]
