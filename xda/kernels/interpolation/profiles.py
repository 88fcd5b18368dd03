"""Interpolating within water or air columns whose levels are at their own depths."""

import numpy as np

from xda.kernels.compiling import kernel


@kernel
def interpolate_profiles(
    values: np.ndarray,
    centre: np.ndarray,
    reach: np.ndarray,
    ceiling: np.ndarray,
    column: np.ndarray,
    depth: np.ndarray,
    result: np.ndarray,
    side: np.ndarray,
) -> None:
    """One member's `values` (columns, levels) at `depth` (obs,) in each `column` (obs, terms).

    A level counts where its value and its `centre` are finite. The shallowest that counts stands
    for everything up to the column's `ceiling`, and the deepest down to its own `reach`. `side`
    becomes −1 above that range, 1 below it, 2 in a column with no level, and otherwise 0.
    """
    columns, levels = values.shape
    at, held = np.empty((columns, levels)), np.empty((columns, levels))
    count, floor = np.zeros(columns, np.int64), np.zeros(columns)
    for c in range(columns):
        n = 0
        for k in range(levels):
            if np.isfinite(values[c, k]) and np.isfinite(centre[c, k]):
                at[c, n], held[c, n] = centre[c, k], values[c, k]
                floor[c] = reach[c, k] if n == 0 else max(floor[c], reach[c, k])
                n += 1
        count[c] = n
        for k in range(n // 2 if n and at[c, 0] > at[c, n - 1] else 0):
            at[c, k], at[c, n - 1 - k] = at[c, n - 1 - k], at[c, k]
            held[c, k], held[c, n - 1 - k] = held[c, n - 1 - k], held[c, k]
    for o in range(len(depth)):
        z, slack = depth[o], 1e-6 * abs(depth[o])
        for t in range(column.shape[1]):
            c = column[o, t]
            n = count[c]
            result[o, t] = np.nan
            if n == 0:
                side[o, t] = 2
            elif z > floor[c] + slack:
                side[o, t] = 1
            elif z < min(ceiling[c], at[c, 0]) - slack:
                side[o, t] = -1
            else:
                side[o, t], k = 0, np.searchsorted(at[c, :n], z)
                if k == 0 or k == n:
                    result[o, t] = held[c, min(k, n - 1)]
                else:
                    share = (z - at[c, k - 1]) / (at[c, k] - at[c, k - 1])
                    result[o, t] = held[c, k - 1] + share * (held[c, k] - held[c, k - 1])
