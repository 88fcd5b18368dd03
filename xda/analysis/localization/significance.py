"""A taper from the ensemble's own correlations, for values that have no position."""

import numpy as np

from xda.kernels.ensemble.neighbours import Neighbours


def by_correlation(
    group: Neighbours, cells: np.ndarray, predicted: np.ndarray, threshold: float
) -> Neighbours:
    """One group's weights, times those for the anomalies `cells` (N, GROUP).

    A sample correlation r is t = |artanh r| √(N − 3) standard errors from zero (Fisher 1921). Its
    weight is 1 − (`threshold` / t)², or zero. That is continuous, and near 1 for a sure one.
    """
    # The continuous filter has the anomalies of its later steps beside those of the prior.
    seen, cells = predicted[group.obs, : len(cells)], cells.astype(float)
    norms = np.outer(np.linalg.norm(seen, axis=1), np.linalg.norm(cells, axis=0))
    correlation = np.minimum(abs(seen @ cells) / np.maximum(norms, 1e-300), 1 - 1e-15)
    square = np.arctanh(correlation) ** 2 * max(len(cells) - 3, 1)
    return group._replace(
        weight=group.weight * (1 - threshold**2 / np.maximum(square, threshold**2))
    )
