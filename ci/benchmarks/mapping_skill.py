"""The skill of covariance="auto" on withheld real data, beside kriging and gridpp.

Kriging is ordinary kriging with a Matérn covariance and a nugget, fitted by likelihood. gridpp gets
the one length and error ratio that score best over all cases of a row, chosen in hindsight.
"""

import itertools
import pickle
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from peers import run_peer
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import xda
from xda.experiments.ostia import load_ostia
from xda.grids.horizontal.metric import Metric


class Case(NamedTuple):
    """A first `guess` and the `truth`, which is observed with an error where it is `given`."""

    guess: xr.DataArray
    truth: xr.DataArray
    given: xr.DataArray
    error_std: float

    @property
    def spherical(self):
        return "lon" in self.guess.coords

    def at(self, withheld):
        """The positions (count, 2) and the truth less the guess, of the given or withheld cells."""
        names = ("lon", "lat") if self.spherical else ("x", "y")
        misfit = self.truth - self.guess
        chosen = ((self.given != withheld) & misfit.notnull()).transpose(*misfit.dims).values
        columns = [misfit[name].broadcast_like(misfit).values[chosen] for name in names]
        return np.column_stack(columns).astype(float), misfit.values[chosen].astype(float)


def ostia_cases(count=12):
    """Months less the same month of other years, under clouds that hide 30% to 70% of the sea."""
    past, later = load_ostia(48)
    months = xr.concat([past.rename(member="time"), later.drop_vars("time")], "time")
    months = months.rename(longitude="lon", latitude="lat")
    for case in range(count):
        rng, month = np.random.default_rng(case), (5 + 13 * case) % 54
        normal = months[[m for m in range(month % 12, 54, 12) if m != month]].mean("time")
        clouds = gaussian_filter(rng.normal(size=normal.shape), (3, 5, 8)[case % 3], mode="wrap")
        clear = normal.copy(data=clouds > np.quantile(clouds, rng.uniform(0.3, 0.7)))
        yield Case(normal, months[month], clear, 0.02)


def colorado_cases(stations, count=102):
    """Months from 1981 on less their normals, with some stations given and the others withheld."""
    record = xda.experiments.load_colorado()
    normals = record.sel(time=slice("1980")).groupby("time.month").mean()
    for case, month in enumerate(record.sel(time=slice("1981", None))[::2][:count]):
        guess = normals.sel(month=month["time"].dt.month).drop_vars(["month", "time"])
        lots = np.where(month.notnull(), np.random.default_rng(case).random(month.size), 2)
        given = guess.copy(data=lots.argsort().argsort() < stations)
        yield Case(guess, month.drop_vars("time"), given, 0.1)


def by_xda(case):
    """The errors at the withheld places, and the standard deviations that they should have."""
    obs = xda.observations(case.truth.where(case.given), error_std=case.error_std)
    analysis = case.guess.kalman.analyze(obs, covariance="auto")
    text = analysis["covariance"].item()
    nugget = float(text.partition("error_std=")[2].partition(")")[0])
    spread = analysis[f"{analysis.name}_spread"].reset_coords(drop=True)
    spread = case._replace(guess=0 * case.truth, truth=spread).at(withheld=True)[1]
    errors = case._replace(guess=analysis).at(withheld=True)[1]
    return errors, np.sqrt(spread**2 + nugget**2 + case.error_std**2)


def by_kriging(case, smoothness):
    """The errors of ordinary kriging. A long table's likelihood is summed over strips of it."""
    (observed, values), (targets, truth) = case.at(withheld=False), case.at(withheld=True)
    strips = np.array_split(np.argsort(observed[:, 0]), len(values) // 700 + 1)
    if case.spherical:
        observed, targets = (
            Metric(("longitude", "latitude")).embed(
                {"longitude": p[:, 0], "latitude": p[:, 1]}, len(p)
            )
            for p in (observed, targets)
        )

    def correlation(these, those, logs):
        r = cdist(these, those) / np.exp(logs[0])
        return (1 + r * (smoothness > 1)) * np.exp(-r)

    def solved(rows, logs):
        matrix = correlation(observed[rows], observed[rows], logs)
        factor = cho_factor(matrix + (np.exp(logs[1]) + 1e-9) * np.eye(len(rows)))
        ones = cho_solve(factor, np.ones(len(rows)))
        mean = ones @ values[rows] / ones.sum()
        weights = cho_solve(factor, values[rows] - mean)
        return mean, weights, weights @ values[rows], 2 * np.log(factor[0].diagonal()).sum()

    def deviance(logs):
        squares, determinant = np.sum([solved(rows, logs)[2:] for rows in strips], axis=0)
        return len(values) * np.log(squares) + determinant

    start = np.log([np.ptp(observed, axis=0).max() / 20, 0.05])
    logs = minimize(deviance, start, method="L-BFGS-B", bounds=[(s - 9, s + 6) for s in start]).x
    mean, weights, *_ = solved(np.arange(len(values)), logs)
    return truth - mean - correlation(targets, observed, logs) @ weights


def by_gridpp(jobs):
    """The increments and the seconds of each setting of each job. See peer_scripts."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "jobs")).write_bytes(pickle.dumps(jobs))
        return run_peer("gridpp", path)


def best_of_gridpp(cases, lengths):
    """The errors with the best of some `lengths` in metres, and of three ratios of the errors."""
    found, settings = [], [("Barnes", float(length), 30) for length in lengths]
    truth = np.concatenate([case.at(withheld=True)[1] for case in cases])
    for ratio in (0.01, 0.1, 0.5):
        jobs = [(*c.at(False), ratio, c.at(True)[0], c.spherical, settings) for c in cases]
        for results in zip(*by_gridpp(jobs), strict=True):
            found.append(truth - np.fromiter(itertools.chain(*(r[0] for r in results)), float))
    return min(found, key=rms)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def compare(title, cases, lengths):
    errors, spreads = map(np.concatenate, zip(*map(by_xda, cases), strict=True))
    kriged = [rms(np.concatenate([by_kriging(c, nu) for c in cases])) for nu in (0.5, 1.5)]
    scores = " | ".join(
        f"{one:.4g}" for one in (rms(errors), *kriged, rms(best_of_gridpp(cases, lengths)))
    )
    print(f"| {title} | {scores} | {np.mean(abs(errors) < 1.96 * spreads):.1%} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xda.LeftOutWarning)
    print("| RMSE | xda | Kriging, 1/2 | Kriging, 3/2 | gridpp | In xda's 95% interval |")
    compare("OSTIA, 12 masks", list(ostia_cases()), 1e5 * 2 ** (np.arange(6) / 2))
    for count in (30, 60):
        cases = list(colorado_cases(count))
        compare(f"Colorado, {count} stations", cases, 5e4 * 2 ** (np.arange(8) / 2))
