"""The local analysis of some columns, whether or not the observations' errors are correlated."""

from functools import partial

import numpy as np

from xda.analysis.correlation import MOST_ENTRIES, Correlation, divided
from xda.analysis.methods.algorithm import LARGEST_TRACE, Algorithm
from xda.kernels.ensemble.grams import transform_by_grams
from xda.kernels.ensemble.neighbours import GROUP, Neighbours
from xda.kernels.ensemble.transforms import Whitened


def update_columns(
    tile: np.ndarray,
    algorithm: Algorithm,
    neighbours: Neighbours,
    whitened: Whitened,
    errors: Correlation | None,
    trace: float,
) -> None:
    """Analyse the anomalies `tile` (rows, N, columns) in place. See `Algorithm.update`."""
    if errors is None:
        algorithm.update(tile, neighbours, whitened, trace)
        return
    both = np.column_stack(whitened[:2])
    for first in range(0, tile.shape[2], GROUP):
        _, obs, weight = neighbours.of_group(first // GROUP)
        obs, root = obs[weight.any(axis=1)], np.sqrt(weight[weight.any(axis=1)].T)
        if not len(obs):
            continue
        seen = _tapered(both[obs], root, errors.take(obs))
        largest = 1 + float(np.einsum("com,com->c", seen[..., :-1], seen[..., :-1]).max())
        plain = largest < LARGEST_TRACE and not whitened.increments.size
        if plain and (
            function := algorithm.function(largest, 10 * float(np.finfo(tile.dtype).eps))
        ):
            grams, tight = seen.mT @ seen, partial(np.ascontiguousarray, dtype=tile.dtype)
            transform_by_grams(
                tile, first, tight(grams[:, :-1, :-1]), tight(grams[:, -1, :-1]), function
            )
            continue
        for lane in np.flatnonzero(root.any(axis=1)):
            own = seen[lane, root[lane] > 0]
            noise = whitened.increments[obs[root[lane] > 0]]
            transform = algorithm.transform(Whitened(own[:, :-1], own[:, -1], noise))
            transform.apply(tile[:, :, first + lane].T)


def _tapered(values: np.ndarray, root: np.ndarray, errors: Correlation) -> np.ndarray:
    """`values` (obs, any) whitened for each column, whose taper weights are `root`².

    The covariance Rᵢⱼ becomes Rᵢⱼ / max(ρᵢ, ρⱼ). That only ever adds to R, and as a weight goes to
    zero, it comes to leaving the observation out. Rᵢⱼ / √(ρᵢρⱼ) has neither property.
    """
    seen = root[..., None] * values
    for rows in errors.blocks():
        shared, size = errors.among(rows), rows.shape[1]
        # A few columns at a time, since each has a matrix of its own for every block.
        step = max(MOST_ENTRIES // shared.size, 1)
        for columns in (slice(first, first + step) for first in range(0, len(root), step)):
            own = root[columns, rows]
            these, those = own[..., None], own[..., None, :]
            matrices = np.maximum(np.maximum(these, 1e-300), those)
            np.divide(np.minimum(these, those), matrices, out=matrices)
            matrices *= shared
            np.einsum("cbii->cbi", matrices)[:] = 1
            part = seen[columns, rows]
            found = divided(matrices.reshape(-1, size, size), part.reshape(-1, *part.shape[2:]))
            seen[columns, rows] = found.reshape(part.shape)
    return seen
