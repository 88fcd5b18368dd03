"""The baseline: ordinary kriging of the same innovations, fitted to the ensemble's record."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.experiments.colorado.case import Case
from xda.grids.horizontal.metric import Metric


def kriging_errors(case: Case) -> np.ndarray:
    """The error of kriging at each withheld observation: the value less its estimate."""
    normals = case.past.groupby("time.month").mean()
    place = {"longitude": case.past["lon"].values, "latitude": case.past["lat"].values}
    points = Metric(tuple(place)).embed(place, case.past.sizes["station"])
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    covariance = _fitted(distance, (case.past.groupby("time.month") - normals).fillna(0).values)

    def anomalies(obs: xr.Dataset) -> pd.DataFrame:
        station = case.past.indexes["station"].get_indexer(obs["station"].values)
        anomaly = obs["value"].values - normals.values[obs["time"].dt.month - 1, station]
        return pd.DataFrame({"time": obs["time"].values, "station": station, "anomaly": anomaly})

    withheld, errors = anomalies(case.withheld), np.empty(case.withheld.sizes["obs"])
    for time, given in anomalies(case.given).groupby("time"):
        wanted = withheld[withheld["time"] == time]
        # The last row makes the weights sum to one, since the month's mean is unknown.
        system = np.pad(covariance[np.ix_(*[given["station"]] * 2)], (0, 1), constant_values=1)
        system[-1, -1] = 0
        *weights, mean = np.linalg.solve(system, np.append(given["anomaly"], 0))
        estimate = mean + covariance[np.ix_(wanted["station"], given["station"])] @ weights
        errors[wanted.index] = wanted["anomaly"] - estimate
    return errors


def _fitted(distance: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The exponential covariance with a nugget that makes the `samples` most likely."""
    from scipy.optimize import minimize

    moments = samples.T @ samples / len(samples)

    def covariance(logs: np.ndarray) -> np.ndarray:
        sill, length, nugget = np.exp(logs)
        return sill * np.exp(-distance / length) + nugget * np.eye(len(distance))

    def deviance(logs: np.ndarray) -> float:
        matrix = covariance(logs)
        return float(np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, moments)))

    return covariance(minimize(deviance, np.log([4.0, 500.0, 0.5]), method="L-BFGS-B").x)
