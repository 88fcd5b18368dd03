"""Kalman filters and smoothers on Lorenz-96, after Miyoshi (2004)."""

import numpy as np

from xda.experiments.miyoshi import tables
from xda.experiments.miyoshi.sawtooth import sawtooth
from xda.experiments.miyoshi.twin import SIX_HOURS, Twin, Twins, assimilate, simulate
from xda.experiments.results import Results, divergence_expected


def run(results: Results, quick: bool) -> None:
    """Report the medians of five seeds, or one short run of each case if `quick`."""
    twins = Twins(seeds=range(1 if quick else 5), share=0.12 if quick else 1.0)
    with divergence_expected():
        tables.add_rows(results, twins)
        _autocorrelation(results, twins)
        _first_days(results)
        _comparison(results)


def _autocorrelation(results: Results, twins: Twins) -> None:
    values = simulate(twins.shortened(Twin()), 0)[0]["state"].values
    values, lags = values - values.mean(), np.arange(41)
    correlation = [np.mean(values[lag:] * values[: len(values) - lag]) for lag in lags]
    ax = results.figure("3.1-autocorrelation", 6, 3.4).subplots()
    ax.axhline(0, color="black", lw=0.8)
    ax.plot(lags / 4, correlation / values.var(), marker=".")
    ax.set(xlabel="Lag (days)", ylabel="Autocorrelation")
    ax.set_title("Lorenz-96 forgets its state within days", loc="left")


def _first_days(results: Results) -> None:
    axes = results.figure("3.2-first-days", 10, 3.6).subplots(1, 2, sharey=True)
    for ax, (count, delta) in zip(axes, ((40, 0.05), (20, 0.1)), strict=True):
        twin = Twin(count, days=14)
        analysis = assimilate(twin, 0, delta, method="full")["analysis"].to_dataset()
        days = analysis["time"].values / (4 * SIX_HOURS)
        ax.plot(days, analysis.da.rmse(simulate(twin, 0)[0], "x")["state"], label="RMSE")
        ax.plot(days, analysis.da.spread("x")["state"], "--", color="C0", label="√mean(diag P)")
        with np.errstate(all="ignore"):
            errors = sawtooth(twin, 0, delta)[0]
        ax.plot(days[: len(errors)], errors, color="C3", marker=".", label="RMSE, sawtooth filter")
        ax.set(xlabel="Days", ylim=(0, 4))
        ax.set_title(f"Full KF, {count} observations, δ = {delta:g}", loc="left")
    axes[0].legend(frameon=False)


def _comparison(results: Results) -> None:
    table, ax = results.table().dropna(), results.figure("tables", 6.5, 5.5).subplots()
    ax.plot([0.04, 8], [0.04, 8], color="black", lw=0.8)
    groups = ("Table 3.2", "Table 3.3", "Table 3.4", "Table 3.5", "Table 3.6", "Stable", "LEKF")
    for group, marker in zip(groups, "os^vD*P", strict=True):
        rows = table[table["quantity"].str.startswith(group)]
        label = "With stable settings" if group == "Stable" else group
        ax.plot(rows["published"], rows["measured"], marker, alpha=0.7, label=label)
    ax.set(xscale="log", yscale="log", xlabel="Published RMSE", ylabel="Measured RMSE")
    ax.set_title("Points far above the line lost track of the truth", loc="left")
    ax.legend(frameon=False, loc="lower right")
