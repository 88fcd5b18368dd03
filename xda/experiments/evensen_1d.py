"""Evensen's first example: one analysis of a smooth periodic field, against the Kalman filter."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import xda
from xda.experiments.results import Results, each

PERIOD, POINTS, LENGTH, ERROR_VARIANCE = 50.0, 1008, 5.0, 0.2
SIZES = (100, 500, 1000)


class Draw(NamedTuple):
    """One truth, and each estimate's mean and variance by its title."""

    truth: xr.DataArray
    guess: xr.DataArray
    obs: xr.Dataset
    estimates: dict[str, tuple[xr.DataArray, xr.DataArray]]


def draw(seed: int) -> Draw:
    """Draw a random truth and ten observations, and analyse them by each method."""
    rng, x = np.random.default_rng(seed), np.arange(POINTS) * PERIOD / POINTS
    grid = xr.DataArray(np.zeros(POINTS), {"x": ("x", x, {"modulo": PERIOD})}, "x", "psi")
    truth = xda.random_fields(grid, length_scale=LENGTH, rng=rng)
    guess = truth + xda.random_fields(grid, length_scale=LENGTH, rng=rng)
    sites = x[np.arange(1, 20, 2) * POINTS // 20]
    obs = truth.da.observe(error_std=ERROR_VARIANCE**0.5, x=sites, rng=rng)
    apart = (np.subtract.outer(x, x) + PERIOD / 2) % PERIOD - PERIOD / 2
    exact = guess.kalman.analyze(obs, covariance=np.exp(-((apart / LENGTH) ** 2)))
    estimates = {"Kalman filter": (exact, exact["psi_spread"] ** 2)}
    for size in SIZES:
        fields = xda.random_fields(grid, size, length_scale=LENGTH, rng=rng)
        prior = (fields - fields.mean("member") + guess).rename("psi")
        for title, method in (
            (f"N = {size}", xda.StochasticEnKF()),
            (f"N = {size}, sampled error covariance", xda.StochasticEnKF(sampled_errors=True)),
        ):
            posterior = prior.enkf.analyze(obs, method=method, rng=rng)
            estimates[title] = posterior.mean("member"), posterior.var("member", ddof=1)
    # Without perturbations, the whole gain acts on the anomalies: twice the DEnKF's half.
    half = prior.enkf.analyze(obs, method="denkf")
    variance = (2 * half - prior).var("member", ddof=1)
    estimates["Unperturbed observations"] = half.mean("member"), variance
    return Draw(truth, guess, obs, estimates)


def run(results: Results, quick: bool) -> None:
    """Run the experiment, and report the medians of 40 draws, or of 5 if `quick`."""
    draws = each(draw, [(seed,) for seed in range(5 if quick else 40)], "Draws")
    for title in ("Kalman filter", f"N = {SIZES[-1]}", "Unperturbed observations"):
        variances = [float(d.estimates[title][1].mean()) for d in draws]
        results.add(f"{title}: mean variance", None, np.median(variances))
    for title in (t for t in draws[0].estimates if t.startswith("N")):
        for part, name in enumerate(("mean", "variance")):
            gaps = [d.estimates[title][part] - d.estimates["Kalman filter"][part] for d in draws]
            rms = [float((gap**2).mean() ** 0.5) for gap in gaps]
            results.add(f"{title}: RMS difference from the KF's {name}", None, np.median(rms))

    truth, guess, obs, estimates = draws[0]
    above, below = results.figure("analysis", 9, 6.5).subplots(2, sharex=True)
    above.plot(truth["x"], truth, "k", lw=1, label="Truth")
    above.plot(truth["x"], guess, ":", c="0.5", label="First guess")
    above.plot(obs["x"], obs["value"], "kD", ms=4, label="Observations")
    for number, title in enumerate(["Kalman filter", *(f"N = {size}" for size in SIZES)]):
        style = {"lw": 1.2 if number else 4, "c": f"C{number - 1}" if number else "0.75"}
        above.plot(truth["x"], estimates[title][0], **style)
        below.plot(truth["x"], estimates[title][1], label=title, **style)
    lost = estimates["Unperturbed observations"][1]
    below.plot(truth["x"], lost, "--", c="C3", label="Unperturbed observations")
    above.set(ylabel="Estimate")
    below.set(xlabel="x", ylabel="Error variance", ylim=(0, 0.32), xlim=(0, PERIOD))
    for ax in (above, below):
        ax.legend(frameon=False, ncols=5, loc="lower left", bbox_to_anchor=(0, 1))
