"""Local analyses at the observations' own places, which need nothing of the state."""

import numpy as np

from xda.analysis.localization.footprints import Footprints
from xda.analysis.methods import StochasticEnKF
from xda.kernels.ensemble.neighbours import GROUP, Neighbours, fill_groups, weighted_sums
from xda.kernels.ensemble.transforms import Whitened

#: With more observations than this, those near each group of targets are looked up first.
_MANY = 4096


def analyse_at(
    targets: np.ndarray, whitened: Whitened, footprints: Footprints, apart: float | None = None
) -> np.ndarray:
    """A⁻¹s + sᵀA⁻¹b, as (targets, N), for each target's own anomalies s and local A and b.

    The mean over the members is thus how far its prediction moves. With `apart`, a target sees no
    observation that is within that distance of it. Neighbours should be adjacent in `targets`.
    """
    whitened = whitened._replace(increments=np.empty((len(whitened.innovation), 0)))
    step, found = GROUP if len(whitened.innovation) > _MANY else 16 * GROUP, []
    for first in range(0, len(targets), step):
        own = fill_groups(targets[first : first + step])
        points, near, seen = footprints.points[own], footprints, whitened
        if step == GROUP:
            obs = footprints.near(points)
            near, seen = footprints.take(obs), whitened.take(obs)
        horizontal = near.horizontal(points, apart=apart)
        neighbours: Neighbours = near.at_level(
            horizontal, footprints.depth[own], footprints.time[own]
        )
        trace = weighted_sums(*neighbours, np.vecdot(seen.predicted, seen.predicted)).max()
        tile = np.ascontiguousarray(whitened.predicted[own].T)[None]
        # With no perturbations, this method's function is A⁻¹.
        StochasticEnKF()._update(tile, neighbours, seen, float(trace))
        found.append(tile[0].T[: len(targets) - first])
    return np.concatenate(found)
