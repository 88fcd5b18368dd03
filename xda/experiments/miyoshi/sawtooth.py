"""The sawtooth filter and smoother, which Miyoshi reports as failing. They are not for use.

A smoother corrects an analysis by what the next observations teach. The sawtooth filter does so
before they exist, and puts in their place what the last ones taught: the forecast from the
analysis, less the forecast from the forecast. That counts each increment twice, and the
covariance that it leaves, 2Pᵃ − Pᶠ, need not be positive.
"""

import numpy as np
import xarray as xr

from xda.experiments.miyoshi.twin import MEAN, MODEL, VARIANCE, Twin, simulate


def _forecast(like: xr.Dataset, mean: np.ndarray, span: float) -> np.ndarray:
    return MODEL(like.copy(data={"state": mean}), 0.0, span)["state"].values


def _jacobian(like: xr.Dataset, mean: np.ndarray, span: float) -> np.ndarray:
    directions = like.expand_dims(member=len(mean)).copy(data={"state": np.eye(len(mean))})
    return MODEL.tangent(like.copy(data={"state": mean}), directions, 0.0, span)["state"].values.T


def sawtooth(twin: Twin, seed: int, delta: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cycle's RMSE for the filter and for its smoother of lag 1, until they blow up."""
    truth, obs = simulate(twin, seed)
    like, span = truth.isel(time=0), float(truth["time"][1])
    operator = np.eye(MODEL.size)[obs["x"].values[: twin.sites]]
    mean, covariance = np.full(MODEL.size, MEAN), VARIANCE * np.eye(MODEL.size)
    filtered, smoothed = [], []
    for cycle, values in enumerate(obs["value"].values.reshape(-1, twin.sites), 1):
        step = _jacobian(like, mean, span)
        forecast, spread = _forecast(like, mean, span), step @ covariance @ step.T
        if not abs(forecast).max() < 100:
            break
        total = operator @ spread @ operator.T + np.eye(twin.sites)
        gain = np.linalg.solve(total, operator @ spread).T
        analysis = forecast + gain @ (values - operator @ forecast)
        analysed = (1 + delta) * (spread - gain @ operator @ spread)
        back = np.linalg.lstsq(spread, step @ covariance)[0].T
        smoothed.append(mean + back @ (analysis - forecast) - truth["state"].values[cycle - 1])
        filtered.append(analysis - truth["state"].values[cycle])

        step = _jacobian(like, analysis, span)
        if not np.isfinite(step).all():
            break
        ahead = step @ analysed @ step.T
        back = np.linalg.lstsq(ahead, step @ analysed)[0].T
        mean = analysis + back @ (_forecast(like, analysis, span) - _forecast(like, forecast, span))
        covariance = analysed + back @ (ahead - step @ spread @ step.T) @ back.T
    errors = (np.sqrt(np.mean(np.square(e), axis=1)) for e in (filtered, smoothed))
    return next(errors), next(errors)
