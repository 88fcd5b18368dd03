"""The speed and memory of optimal interpolation with a covariance model, on one thread.

The truth is a random field under clouds. gridpp analyses each cell by itself, so it is timed on a
sample of the cells and scaled up. It gives no spread here, and xda's time includes the spread.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr
from clusters import peak_gib
from mapping_skill import Case, by_gridpp, rms
from reference import describe_machine, fastest
from scipy.ndimage import gaussian_filter

import xda

#: The cells are 1000 m apart.
MODEL, ERROR, SAMPLE = xda.Matern(std=2.0, length=40_000), 0.2, 1500
#: gridpp's structure functions and lengths, each with the most observations for one cell.
SETTINGS = [
    (structure, length, most)
    for structure, lengths in (("Barnes", (2e3, 4e3, 8e3, 16e3)), ("Soar", (1e3, 2e3, 4e3, 8e3)))
    for length in lengths
    for most in (10, 40)
]


def field(rows, columns):
    """A first guess of zeros, and a truth that is drawn from the model."""
    coords = {"y": 1000.0 * np.arange(rows), "x": 1000.0 * np.arange(columns)}
    guess = xr.DataArray(np.zeros((rows, columns)), coords, name="sst")
    return guess, guess.da.perturb(1, covariance=MODEL, rng=0)[0]


def beside_gridpp():
    (guess, truth), rng = field(300, 500), np.random.default_rng(1)
    clouds = gaussian_filter(rng.normal(size=guess.shape), 10)
    clear = guess.copy(data=clouds > np.quantile(clouds, 1 / 3))
    seen = truth + rng.normal(0, ERROR, guess.shape)
    obs = xda.observations(seen.where(clear), error_std=ERROR)
    fitted, whole = fastest(lambda: guess.kalman.analyze(obs, covariance="auto"), 2)
    text = fitted["covariance"].item()
    _, alone = fastest(lambda: guess.kalman.analyze(obs, covariance=text), 2)
    print(
        f"{obs.sizes['obs']:,} observations on {guess.size:,} cells, from {MODEL}\nFitted: {text}"
    )
    print(f"The analysis takes {alone:.2f} s, and the fit {whole - alone:.2f} s more.")

    sample = rng.choice(guess.size, SAMPLE, replace=False)
    cells = np.column_stack([guess[n].broadcast_like(guess).values.flat[sample] for n in "xy"])
    observed, true = Case(guess, seen, clear, ERROR).at(withheld=False), truth.values.flat[sample]
    (results,) = by_gridpp([(*observed, (ERROR / MODEL.std) ** 2, cells, False, SETTINGS)])
    ours = rms(fitted.values.flat[sample] - true)
    print("| gridpp | RMSE over xda's | Time over xda's analysis | over its fit and analysis |")
    for setting, (increments, seconds) in zip(SETTINGS, results, strict=True):
        seconds *= guess.size / SAMPLE
        ratios = (
            f"{rms(increments - true) / ours:.2f} | {seconds / alone:.1f} | {seconds / whole:.1f}"
        )
        print(f"| {', '.join(map(str, setting))} | {ratios} |")


def scattered(side):
    """The seconds and the peak GiB for as many scattered observations as there are cells."""
    (guess, truth), rng = field(side, side), np.random.default_rng(1)
    x, y = xr.DataArray(rng.uniform(0, 1000 * (side - 1), (2, side**2)), dims=("axis", "obs"))
    values = truth.interp(x=x, y=y).values + rng.normal(0, ERROR, side**2)
    obs = xda.observations("sst", values, error_std=ERROR, x=x.values, y=y.values)
    _, seconds = fastest(lambda: guess.kalman.analyze(obs, covariance=MODEL), 1 + (side < 500))
    return seconds, peak_gib()


def growth():
    found = []
    for side in (316, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak = pool.submit(scattered, side).result()
        print(
            f"{side**2:,} observations and cells: {seconds:.1f} s, and {peak:.2f} GiB at the peak"
        )
        found.append(seconds)
    print(f"Ten times the size takes {found[1] / found[0]:.1f} times as long.")


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    print(describe_machine())
    beside_gridpp()
    growth()
