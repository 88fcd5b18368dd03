"""Bayes' rule for one observation, with a rank histogram as the prior.

Each member moves to where the posterior has its prior quantile. A row of `data` is an observation's
value, error_std, lower bound and upper bound. One that lies on a bound stands for all beyond it.
"""

import math
from functools import cache

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.histogram import Tables, fit, invert
from xda.kernels.ensemble.normal import FARTHEST, log_cdf, quantile

_CELLS, _REACH = 600, 6.0


@cache
def fine_cells() -> np.ndarray:
    """F at the edges of the cells that the fine update sums the likelihood over."""
    from scipy.special import ndtr

    return np.concatenate([[0], ndtr(np.linspace(-_REACH, _REACH, _CELLS + 1)[1:-1]), [1]])


@kernel
def _likelihoods(values: np.ndarray, data: np.ndarray) -> np.ndarray:
    """An observation's likelihood at some true `values`, relative to the largest."""
    observed, error, lower, upper = data
    log = np.empty(len(values))
    for k in range(len(values)):
        misfit = (observed - values[k]) / error
        if observed in (lower, upper):
            log[k] = log_cdf(misfit if observed == lower else -misfit)
        else:
            log[k] = -misfit * misfit / 2
    largest = log.max()
    for k in range(len(values)):
        # A floor keeps the posterior's F rising, also where the likelihood underflows.
        log[k] = math.exp(log[k] - largest) if log[k] - largest > -69 else 1e-30
    return log


@kernel
def _values(
    z: np.ndarray, ordered: np.ndarray, cell: int, data: np.ndarray, tables: Tables
) -> np.ndarray:
    """The values that some probits stand for, in one observation's histogram."""
    own, out = np.ascontiguousarray(ordered[:, cell : cell + 1]), np.empty((3, len(z)))
    invert(z, own, np.zeros(len(z), np.uint32), data[2:3], data[3:4], tables, out)
    return out[0]


@kernel
def _posterior(
    ordered: np.ndarray, data: np.ndarray, tables: Tables, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prior's and the posterior's F at the edges of the `cells` or, if none, the members."""
    members = len(ordered) - 1
    if len(cells):
        z = (np.arange(_CELLS) + 0.5) * (2 * _REACH / _CELLS) - _REACH
        prior, heights = cells, _likelihoods(_values(z, ordered, 0, data, tables), data)
    else:
        prior, heights = np.arange(members + 2) / (members + 1), np.empty(members + 1)
        found = _likelihoods(ordered[:members, 0].copy(), data)
        for k in range(members + 1):
            heights[k] = (found[max(k - 1, 0)] + found[min(k, members - 1)]) / 2
    posterior = np.zeros(len(prior))
    for k in range(len(heights)):
        posterior[k + 1] = posterior[k] + heights[k] * (prior[k + 1] - prior[k])
    return prior, posterior / posterior[-1]


@kernel
def update(
    values: np.ndarray, data: np.ndarray, tables: Tables, cells: np.ndarray, out: np.ndarray
) -> bool:
    """Put the probits of `values` (N,) before and after in `out` (2, N), unless all agree."""
    members, lower, upper = len(values), data[2], data[3]
    places, ordered = np.empty((members, 1), np.int32), np.empty((members + 1, 1))
    fit(values.reshape((members, 1)), data[2:3], data[3:4], places, ordered)
    if ordered[0, 0] == ordered[members - 1, 0]:
        return False
    prior, posterior = _posterior(ordered, data, tables, cells)
    for i in range(members):
        wanted = places[i, 0] / (2 * members + 2)
        k = np.searchsorted(posterior, wanted)
        share = (wanted - posterior[k - 1]) / (posterior[k] - posterior[k - 1])
        moved = prior[k - 1] + share * (prior[k] - prior[k - 1])
        out[0, i], out[1, i] = tables[0][places[i, 0]], quantile(moved)
        out[1, i] = min(max(out[1, i], -FARTHEST), FARTHEST)
        # A member that lands in a point mass gets the probit of those that were there.
        rank = min(int(moved * (members + 1)), members)
        below = ordered[rank - 1, 0] if rank else lower
        if below == (ordered[rank, 0] if rank < members else upper):
            for j in range(members):
                if values[j] == below:
                    out[1, i] = tables[0][places[j, 0]]
                    break
    return True


@kernel
def match(
    values: np.ndarray, data: np.ndarray, tables: Tables, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """S and d of Gaussian observations of the probits that do what `update` does to `values`.

    With the gain g = 1 − var z′ / var z, such an observation has the innovation (z̄′ − z̄) / g and
    the error variance (1 / g − 1) var z. The floor of g vanishes with the move, so that a flat
    likelihood changes nothing.
    """
    count, members = values.shape
    predicted, innovation, z = np.zeros((count, members)), np.zeros(count), np.empty((2, members))
    for o in range(count):
        if not update(values[o], data[o], tables, cells, z):
            continue
        mean, spread = z[0].mean(), z[0].std()
        move = z[1].mean() - mean
        gain = min(max(1 - (z[1].std() / spread) ** 2, min(abs(move) / spread, 0.01)), 0.99)
        if gain > 0:
            scale = math.sqrt(gain / (1 - gain) / members) / spread
            innovation[o] = scale * move / gain
            for i in range(members):
                predicted[o, i] = scale * (z[0, i] - mean)
    return predicted, innovation


@kernel
def _regression(
    probits: np.ndarray,
    obs: int,
    ordered: np.ndarray,
    data: np.ndarray,
    tables: Tables,
    cells: np.ndarray,
    slope: np.ndarray,
    increment: np.ndarray,
) -> None:
    """For one observation as earlier ones left it: a row x gains (x · `slope`) `increment`."""
    members = len(probits)
    values, z = _values(probits, ordered, obs, data[obs], tables), np.empty((2, members))
    spread = update(values, data[obs], tables, cells, z)
    mean, square = z[0].mean(), members * z[0].var()
    for i in range(members):
        slope[i] = (z[0, i] - mean) / square if spread else 0.0
        increment[i] = z[1, i] - z[0, i] if spread else 0.0


@kernel
def sweep_observations(
    probits: np.ndarray,
    ordered: np.ndarray,
    data: np.ndarray,
    tables: Tables,
    cells: np.ndarray,
    slopes: np.ndarray,
    increments: np.ndarray,
    first: int,
    start: np.ndarray,
    later: np.ndarray,
    weight: np.ndarray,
) -> None:
    """The sweep of `serial`, for predictions that are `probits` (obs, N) of their first F."""
    for obs in range(first, first + len(start) - 1):
        slope, increment = slopes[obs], increments[obs]
        _regression(probits[obs], obs, ordered, data, tables, cells, slope, increment)
        for pair in range(start[obs - first], start[obs - first + 1]):
            other = probits[later[pair]]
            gain = weight[pair] * np.dot(other, slope)
            for i in range(len(slope)):
                other[i] += gain * increment[i]


@kernel
def sweep_ensemble_space(
    probits: np.ndarray, ordered: np.ndarray, data: np.ndarray, tables: Tables, cells: np.ndarray
) -> np.ndarray:
    """With no localization: the matrix (N, N) that takes any row's probits to their increments."""
    count, members = probits.shape
    matrix, slope, increment = np.zeros((members, members)), np.empty(members), np.empty(members)
    for obs in range(count):
        now = probits[obs] + np.dot(matrix, probits[obs])
        _regression(now, obs, ordered, data, tables, cells, slope, increment)
        response = slope + np.dot(slope, matrix)
        for i in range(members):
            for j in range(members):
                matrix[i, j] += increment[i] * response[j]
    return matrix
