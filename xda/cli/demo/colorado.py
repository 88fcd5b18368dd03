"""The demo of real observations: Colorado's weather stations, scored on those withheld."""

from pathlib import Path

import click
import numpy as np
import pandas as pd
import xarray as xr

from xda.experiments.colorado.case import CREDIT, ERROR_K, Case
from xda.experiments.colorado.kriging import kriging_errors

TITLE = "xda demo: Colorado's monthly maximum temperature, analysed with real observations"
STORE, PICTURE = "colorado.zarr", "colorado.png"


def run(store: Path, picture: Path) -> None:
    """Print the scores, and write the analyses and a picture."""
    case = Case.draw()
    click.echo(
        f"Data: {CREDIT}.\nPrior: each month's normal, plus {case.model.members} anomalies of "
        f"1951-80, at {case.past.sizes['station']} stations.\nIn each month of 1981-97, "
        f"{case.stations} stations are assimilated with an error of {ERROR_K} K. The others are "
        f"withheld.\nThe scores are of those {case.withheld.sizes['obs']:,} real values.\n"
    )
    local = case.reconstruct(localization="auto", inflation="auto", keep="members")
    estimates: dict[str, xr.Dataset | xr.DataArray] = {
        "prior": case.priors(),
        "xda, global": case.reconstruct(keep="members"),
        'xda, "auto"': local,
    }
    seen = {name: group.da.innovations(case.withheld) for name, group in estimates.items()}
    errors = {name: table["innovation"].values for name, table in seen.items()}
    errors = {"prior": errors.pop("prior"), "kriging": kriging_errors(case), **errors}
    click.echo(f"{'':<14}{'RMSE (K)':>10}{'CRPS (K)':>10}{'χ²':>8}")
    for name, error in errors.items():
        line = f"{name:<14}{_rms(error):10.2f}"
        if (table := seen.get(name)) is not None:
            crps, chi = float(table.da.crps(table)["tmax"]), float(table.da.chi_squared())
            line += f"{crps:10.2f}{chi:8.2f}"
        click.echo(line)
    radius = float(local["localization_radius"])
    click.echo(f'\nχ² near 1 is an honest spread. "auto" chose a radius of {radius:,.0f} km.')
    store.parent.mkdir(parents=True, exist_ok=True)
    local.assign_attrs(title=TITLE).to_zarr(store, mode="w")
    _draw(case, local, errors, picture)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _draw(case: Case, product: xr.Dataset, errors: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    times = case.withheld["time"].values
    month = times == times.max()
    withheld = case.withheld.isel(obs=month)
    given = case.given.isel(obs=case.given["time"].values == times.max())
    figure = Figure(figsize=(12, 7.2), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(3, 2))[:, 0]
    axes = top.subplots(1, 3, sharex=True, sharey=True)
    for ax, name in zip(axes, ("prior", "kriging", 'xda, "auto"'), strict=True):
        error = -errors[name][month]
        style = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4, "edgecolors": "0.3", "linewidths": 0.5}
        dots = ax.scatter(withheld["lon"], withheld["lat"], 110, error, **style)
        ax.plot([], [], "o", ms=9, mfc="white", mec="0.3", label="withheld")
        ax.plot(given["lon"], given["lat"], "k^", ms=5, label="assimilated")
        ax.set_title(f"{name}: RMSE {_rms(error):.2f} K", loc="left")
        ax.set(xlabel="Longitude (°E)", aspect=1.3)
    axes[0].set_ylabel("Latitude (°N)")
    top.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    top.suptitle(f"Errors in the last month, {str(times.max())[:7]}", x=0.01, ha="left")
    top.colorbar(dots, ax=axes, label="estimate − observation (K)", pad=0.01, extend="both")
    by_year, ranks = bottom.subplots(1, 2, width_ratios=(3, 2))
    for name, colour in (("prior", "0.5"), ("kriging", "C1"), ('xda, "auto"', "C0")):
        yearly = pd.Series(errors[name] ** 2).groupby(pd.DatetimeIndex(times).year).mean() ** 0.5
        label = f"{name}: {_rms(errors[name]):.2f} K"
        by_year.plot(yearly, "o-", color=colour, ms=4, label=label)
    by_year.set(ylabel="RMSE (K)", ylim=(0, None), xticks=range(1981, 1998, 2))
    by_year.set_title("All 204 months, on the withheld stations", loc="left")
    by_year.legend(frameon=False, ncols=3, loc="lower left")
    product.da.plot.rank_histogram(case.withheld, ax=ranks)
    bottom.supxlabel(f"Data: {CREDIT}", fontsize=8, x=0.01, ha="left")
    figure.savefig(path, dpi=100)
