"""The dense formula of optimal interpolation, which is the oracle of covariance models."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import xda


def matern(r, smoothness):
    """The Matérn correlation by its definition, and not by the closed forms that xda uses."""
    r = np.maximum(r, 1e-30)
    return 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)


def covariance(these, those, std=1.0, smoothness=0.5):
    """Between points that are given in units of the scales."""
    r = cdist(these, those)
    return std**2 * (np.exp(-r) if smoothness == 0.5 else matern(r, smoothness))


def posterior(between, observed, cells, innovations, error_std):
    """The increment and the posterior covariance. `between` gives covariances of two point sets."""
    errors = np.diag(np.broadcast_to(error_std, len(observed)) ** 2)
    cross = between(cells, observed)
    gain = np.linalg.solve(between(observed, observed) + errors, cross.T).T
    return gain @ innovations, between(cells, cells) - gain @ cross.T


def drawn(matrix, rng):
    return np.linalg.cholesky(matrix + 1e-10 * np.eye(len(matrix))) @ rng.normal(size=len(matrix))


def plane(side=12, **more):
    """A first guess of zeros on a square, with any further leading coordinates."""
    coords = more | {"y": np.arange(side * 1.0), "x": np.arange(side * 1.0)}
    return xr.DataArray(np.zeros([len(c) for c in coords.values()]), coords, list(coords), "temp")


def points_of(array, *names):
    return np.column_stack([array[n].broadcast_like(array).values.ravel() for n in names])


def table(values, points, error_std, names=("x", "y"), field="temp", **more):
    columns = dict(zip(names, points.T, strict=True))
    return xda.observations(field, values, error_std=error_std, **columns, **more)


def misfit(analysis, increment, matrix):
    """The larger RMS error of the mean and of the spread, over the RMS posterior spread."""
    spread = np.sqrt(matrix.diagonal().clip(0))
    errors = analysis.values.ravel() - increment, analysis["temp_spread"].values.ravel() - spread
    return max(np.sqrt(np.nanmean(e**2) / np.mean(spread**2)) for e in errors)
