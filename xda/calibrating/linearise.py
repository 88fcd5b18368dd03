"""What the prior would predict if the model were linear about the latest members."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.localization.taper import by_correlation
from xda.analysis.solution import Solution
from xda.calibrating.problem import Problem
from xda.cycling.schemes.ienks import SiteWeights, undone, weights_at_sites
from xda.kernels.ensemble.neighbours import Neighbours
from xda.kernels.ensemble.transforms import centre, centring_matrix
from xda.observing.network import Prediction
from xda.observing.status import Status


def linearised(
    problem: Problem,
    prior: xr.Dataset,
    latest: xr.Dataset,
    prediction: Prediction,
    solution: Solution,
) -> np.ndarray:
    """The prior's predictions (obs, members), by the `latest` members, which `solution` gave.

    A regression on the parameters tells the model's slopes. After a local analysis of more
    parameters than there are members it cannot, since the prior is then no mix of the latest
    members. The weights that they got near each observation are then undone, as in ``"ienks"``.
    """
    anomalies, mean = centre(prediction.values, axis=1)
    if (
        mixes := _way_back(problem, prior, latest, exact=solution.footprints is not None)
    ) is not None:
        return np.asarray(prediction.values + anomalies @ mixes)
    assert solution.footprints is not None
    threshold = problem.settings.localization and problem.settings.localization.correlation
    by_place = any(updater.group.grid is not None for updater in problem.step.updaters)
    weights = (
        _weights_by_correlation(solution, threshold)
        if threshold and not by_place
        else weights_at_sites(solution, None)
    )
    return mean[:, None] + undone(anomalies, weights)[0]


def _way_back(
    problem: Problem, prior: xr.Dataset, latest: xr.Dataset, exact: bool
) -> np.ndarray | None:
    """The matrix that takes the latest anomalies to prior − latest, by least squares.

    If that must be `exact`, and there are too many parameters for it, the result is None.
    """
    members, count = len(problem.labels), 0
    condensed: Any = np.empty((0, 2 * members))
    for blocks in problem.blocks(prior, latest, transformed=True):
        real = blocks[0].real & blocks[1].real
        before, after = (block.values[:, real].astype(float) for block in blocks)
        spread = centre(before, axis=0)[0].std(axis=0)
        count += int(np.count_nonzero(spread))
        if exact and count >= members:
            return None
        both = np.vstack([centre(after, axis=0)[0], before - after])[:, spread > 0]
        # The triangle of a QR decomposition has the same solution, and loses no digits.
        condensed = np.linalg.qr(np.vstack([condensed, (both / spread[spread > 0]).T]), mode="r")
    return np.asarray(np.linalg.lstsq(condensed[:, :members], condensed[:, members:], 1e-11)[0])


def _weights_by_correlation(solution: Solution, threshold: float) -> Iterator[SiteWeights]:
    """Yield for each observation the weights of a parameter that varies as its prediction does."""
    assert solution.whitened is not None
    whitened, rows = solution.whitened, np.flatnonzero(solution.screened.status == Status.USED)
    centring, count = centring_matrix(whitened.predicted.shape[1]), len(rows)
    everyone = Neighbours(np.array([0, count]), np.arange(count), np.ones((count, 1)))
    for row, own in zip(rows, whitened.predicted, strict=True):
        taper = by_correlation(everyone, own[:, None], whitened.predicted, threshold).weight[:, 0]
        weights = solution.algorithm.transform(whitened.weighted(taper)).matrix() @ centring
        yield SiteWeights(np.array([row]), weights.mean(axis=0), centring @ weights)
