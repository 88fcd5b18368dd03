"""How far optimal interpolation of many observations lies from the dense formula.

Each figure is the RMS error of the mean or of the spread, as a share of the RMS posterior spread.
"""

import numpy as np
import xarray as xr
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import xda

#: There are too many observations for xda to use the dense formula itself.
COUNT, SAMPLE = 6000, 1500


def correlation(these, those, length, smoothness):
    r = cdist(these, those) / length
    return (1 + r * (smoothness > 1) + r * r / 3 * (smoothness > 2)) * np.exp(-r)


def errors(sizes, length, smoothness, error_std):
    """For observations in the cells that clouds leave clear. A step is 1 in every direction."""
    rng, coords = np.random.default_rng(0), {d: np.arange(n * 1.0) for d, n in sizes.items()}
    guess = xr.DataArray(0.0, coords, list(coords), "temp")
    cells = np.indices(guess.shape, float).reshape(guess.ndim, -1).T
    clouds = gaussian_filter(rng.normal(size=guess.shape), sizes["x"] / 15).ravel()
    observed = cells[np.argsort(clouds)[:COUNT]]
    matrix = correlation(observed, observed, length, smoothness) + error_std**2 * np.eye(COUNT)
    root, white = cholesky(matrix, lower=True), rng.normal(size=COUNT)
    sample = rng.choice(guess.size, SAMPLE, replace=False)
    gain = solve_triangular(
        root, correlation(observed, cells[sample], length, smoothness), lower=True
    )
    mean, spread = white @ gain, np.sqrt(1 - np.square(gain).sum(axis=0))

    position = dict(zip(sizes, observed.T, strict=True))
    obs = xda.observations("temp", root @ white, error_std=error_std, **position)
    found = guess.kalman.analyze(obs, covariance=xda.Matern(1, length, smoothness, vertical=length))
    pairs = (found, mean), (found["temp_spread"], spread)
    return [np.linalg.norm(a.values.flat[sample] - b) / np.linalg.norm(spread) for a, b in pairs]


if __name__ == "__main__":
    print("| Grid | Smoothness | error_std / std | Mean | Spread |")
    for sizes in ({"y": 110, "x": 110}, {"depth": 12, "y": 32, "x": 32}):
        for smoothness, length in ((0.5, 25), (1.5, 10), (2.5, 6)):
            for error_std in (0.05, 2.0):
                mean, spread = errors(sizes, length, smoothness, error_std)
                grid = " × ".join(map(str, sizes.values()))
                print(
                    f"| {grid} | {smoothness} | {error_std} | {mean:.1%} | {spread:.1%} |",
                    flush=True,
                )
