"""A whole continuous analysis of a small state in one call, made of the usual kernels."""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.flow import TERMS, flow_tile, step
from xda.kernels.ensemble.neighbours import Parts
from xda.kernels.ensemble.tiles import gather_anomalies, scatter_increments
from xda.kernels.interpolation.sampling import centre_rows, interpolate, standardise

#: A portion that needs more steps than this is left to the general analysis.
_MOST_STEPS = 20


@kernel
def add_increments(
    increments: np.ndarray,
    values: np.ndarray,
    observed: np.ndarray,
    share: np.ndarray,
    factor: float,
    stencil: Parts,
    table: Parts,
    pairs: Parts,
    neighbours: Parts,
    cells: Parts,
) -> bool:
    """Add to `increments` those of `values` (N, rows, columns), with the errors R / `share`.

    `observed` (N, cells) is what `stencil` interpolates, and `table` has the observations' values
    and errors. `cells` has `real`, `reached`, `rows` and `columns`, as in `scatter_increments`.
    Returns False, and adds nothing, if a value is not finite or the flow is stiff.
    """
    real, reached, rows, columns = cells
    predicted = interpolate(observed, *stencil)[0]
    mean, anomalies = centre_rows(predicted.T, factor)
    scaled, innovation, finite = standardise(anomalies, mean, table[0], table[1] / np.sqrt(share))
    if not (finite and np.isfinite(values.sum())):
        return False
    before = np.empty((len(rows), len(values), len(columns)))
    gather_anomalies(values, real, rows, columns, before)
    after, left, no_noise = before * factor, 1.0, np.empty((len(scaled), 0))
    for _ in range(_MOST_STEPS):
        length, delta, moved, innovation = step(pairs, scaled, innovation, no_noise, left, TERMS)
        flow_tile(after, neighbours, scaled, delta)
        scaled, left = moved, left - length
        if left < 1e-9:
            own, changed = columns[: values.shape[2]], np.empty_like(real)
            scatter_increments(increments, real, reached, rows, own, before, after, changed)
            return True
    return False
