"""The standard Lorenz benchmarks, at the settings and with the scores that DAPPER publishes.

Lorenz-96 follows Sakov and Oke (2008), and Lorenz-63 Sakov et al. (2012). The score is the time
mean of each analysis's RMSE, after a burn-in. As in DAPPER, inflation follows the analysis.
"""

from typing import NamedTuple

import numpy as np

import xda
from xda.experiments.results import Results, each


class Setting(NamedTuple):
    """A benchmark's model, observed everywhere at every `interval`, and its errors and length."""

    model: xda.models.Lorenz63 | xda.models.Lorenz96
    interval: float
    error_variance: float
    initial_variance: float
    burn_in: int
    cycles: int


class Row(NamedTuple):
    """A published benchmark. With no members, the covariance is 0.02 of the climate's."""

    title: str
    published: float
    setting: Setting
    members: int
    inflation: float
    keywords: dict[str, object]


L96 = Setting(xda.models.Lorenz96(), 0.05, 1.0, 0.001, 400, 10_000)
_L96_SPARSE = L96._replace(interval=0.6, burn_in=40, cycles=1000)
_L63 = Setting(xda.models.Lorenz63(), 0.25, 2.0, 2.0, 64, 10_000)
_ETKF, _EAKF = xda.ETKF(rotate=True), xda.EAKF(rotate=True)
_ITERATIVE = {"smoother": "ienks", "lag": 1, "iterations": 10, "method": _ETKF}

ROWS = [
    Row("Lorenz-96, stochastic EnKF", 0.22, L96, 40, 1.06, {"method": "stochastic"}),
    Row("Lorenz-96, DEnKF", 0.18, L96, 40, 1.01, {"method": "denkf"}),
    Row("Lorenz-96, ETKF", 0.18, L96, 24, 1.013, {"method": _ETKF}),
    Row("Lorenz-96, serial square root", 0.18, L96, 28, 1.02, {"method": xda.EnSRF(rotate=True)}),
    Row("Lorenz-96, LETKF", 0.22, L96, 7, 1.04, {"method": _ETKF, "localization": 14.56}),
    Row("Lorenz-96, local EAKF", 0.23, L96, 7, 1.07, {"method": _EAKF, "localization": 21.84}),
    Row("Lorenz-96 every 0.6, iterative EnKS", 0.46, _L96_SPARSE, 25, 1.2, _ITERATIVE),
    Row("Lorenz-96, 3D-Var", 0.41, L96, 0, 1.0, {"method": "3dvar"}),
    Row("Lorenz-63, ETKF", 0.60, _L63, 10, 1.02, {"method": _ETKF}),
    Row("Lorenz-63, stochastic EnKF", 0.56, _L63, 100, 1.01, {"method": "stochastic"}),
    Row("Lorenz-63, iterative EnKS", 0.31, _L63._replace(cycles=3000), 10, 1.02, _ITERATIVE),
]


def score(row: Row, seed: int, share: float) -> float:
    """The RMSE of one run, with `share` of the full number of cycles."""
    setting, rng = row.setting, np.random.default_rng(seed)
    times = setting.interval * np.arange(setting.burn_in + round(share * setting.cycles) + 1)
    truth = setting.model.run(setting.model.initial_state(rng), times)
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=setting.error_variance**0.5, rng=rng)
    if row.members:
        ensemble = truth.isel(time=0).da.perturb(
            row.members, setting.initial_variance**0.5, rng=rng
        )
        verb = ensemble.enkf.smooth if "smoother" in row.keywords else ensemble.enkf.cycle
        keywords = {
            "inflation": xda.PosteriorInflation(row.inflation),
            "keep": "moments",
            "rng": rng,
        }
    else:
        verb = truth.isel(time=0).kalman.cycle
        keywords = {"covariance": 0.02 * np.cov(truth["state"].values.T)}
    run = verb(setting.model, obs, progress=False, **keywords, **row.keywords)
    return float(run["analysis"].da.rmse(truth, dim="x")["state"][setting.burn_in :].mean())


def run(results: Results, quick: bool) -> None:
    """Run every benchmark, and report the median RMSE of five seeds."""
    seeds = range(1 if quick else 5)
    cases = [(row, seed, 0.1 if quick else 1.0) for row in ROWS for seed in seeds]
    scores = np.reshape(each(score, cases, "Runs"), (len(ROWS), -1))
    titles = [f"{row.title}, N = {row.members}" if row.members else row.title for row in ROWS]
    for title, row, found in zip(titles, ROWS, scores, strict=True):
        results.add(f"{title}: RMSE", row.published, np.median(found))

    ax = results.figure("rmse", 8, 4.5).subplots()
    ax.barh(titles, [row.published for row in ROWS], color="0.82", label="published")
    shown = np.minimum(scores, 0.8)
    ax.plot(shown, range(len(ROWS)), "o", color="C0", ms=4, alpha=0.5)[0].set_label("each seed")
    ax.plot(np.median(shown, axis=1), range(len(ROWS)), "|", c="C3", ms=16, mew=2, label="median")
    ax.set(xlabel="Analysis RMSE (runs that lost track are drawn at 0.8)", xlim=(0, 0.82))
    ax.invert_yaxis()
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 1.1), ncols=3, frameon=False)
