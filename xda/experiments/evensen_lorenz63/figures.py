"""The figures, laid out as in Evensen (1997)."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xda.experiments.evensen_lorenz63.twin import Twin, simulate
from xda.experiments.results import Results


def estimates(
    results: Results, name: str, twin: Twin, panels: Mapping[str, tuple[xr.Dataset, xr.DataArray]]
) -> None:
    """Plot each estimate of x with the truth and the observations, and its error variance below."""
    truth, obs, _ = simulate(twin)
    seen, time = obs.isel(obs=obs["x"] == 0), truth["time"]
    figure = results.figure(name, 11, 3.3 * len(panels))
    axes = figure.subplots(2 * len(panels), sharex=True, height_ratios=[2, 1] * len(panels))
    for above, below, (title, (found, variance)) in zip(
        axes[::2], axes[1::2], panels.items(), strict=True
    ):
        above.plot(time, truth["state"].sel(x=0), "--", c="0.3", lw=0.9, label="Truth")
        above.plot(time, found["state"].sel(x=0), c="C0", lw=1.3, label="Estimate")
        above.plot(seen["time"], seen["value"], "D", c="C3", ms=2.5, label="Observations")
        above.set(ylabel="x", ylim=(-25, 25), xlim=(0, twin.end))
        above.set_title(f"Experiment {twin.name}: {title}", loc="left")
        below.plot(time, variance.sel(x=0), c="C0", lw=0.9)
        below.set(ylabel="Error variance", ylim=(0, None))
    axes[0].legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97))
    axes[-1].set_xlabel("Time")


def ensemble_size(results: Results, curves: Mapping[str, Mapping[int, list[float]]]) -> None:
    """Plot each method's RMSE by its number of members, with the range of the seeds."""
    ax = results.figure("ensemble-size", 6.5, 4).subplots()
    for title, curve in curves.items():
        low, middle, high = np.quantile(list(curve.values()), [0, 0.5, 1], axis=1)
        ax.errorbar(list(curve), middle, [middle - low, high - middle], marker="o", label=title)
    ax.set(xscale="log", xlabel="Members", ylabel="RMSE: median and range", ylim=(0, None))
    ax.legend(frameon=False)


def strong_constraint(results: Results, costs: Mapping[int, xr.DataArray]) -> None:
    """Plot the strong constraint's cost along one direction, for each length of window."""
    axes = results.figure("strong-constraint", 11, 3).subplots(1, len(costs))
    for ax, (end, cost) in zip(axes, costs.items(), strict=True):
        ax.plot(cost["shift"], cost, lw=0.7)
        ax.set(xlabel="Error in the first x")
        ax.set_title(f"Window of {end}", loc="left")
    axes[0].set_ylabel("The observations' cost")
