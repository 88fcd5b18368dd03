"""The demo of a grid: real sea-surface temperatures, with simulated observations."""

import time
from pathlib import Path

import click
import numpy as np
import xarray as xr

from xda.experiments.ostia import load_ostia

MEMBERS, OBSERVATIONS, ERROR_K, RADIUS_KM = 48, 300, 0.3, 3000
TITLE = "xda demo: OSTIA sea-surface temperature, analysed with simulated observations"
STORE, PICTURE = "analysis.zarr", "maps.png"


def run(store: Path, picture: Path) -> None:
    """Print the scores, and write the last analysis and its maps."""
    prior, months = load_ostia(MEMBERS)
    click.echo(
        "Data: OSTIA monthly sea-surface temperature, 5°S to 5°N (Met Office, Open Government "
        f"Licence).\nEnsemble: the first {MEMBERS} months. Truth: each of the {len(months)} months "
        f"after them.\nThe observations are simulated: {OBSERVATIONS} random ocean points of the "
        f"truth, with errors of {ERROR_K} K.\n"
    )
    titles = ("before", f"local, {RADIUS_KM} km", "global", "interpolation")
    click.echo(f"{'RMSE (K)':<10}" + "".join(f"{title:>16}" for title in titles))
    errors = []
    for seed, truth in enumerate(months):
        obs = truth.da.observe(error_std=ERROR_K, count=OBSERVATIONS, rng=seed)
        start = time.perf_counter()
        posterior = prior.enkf.analyze(obs, localization=RADIUS_KM)
        seconds = time.perf_counter() - start
        estimates = (prior, posterior, prior.enkf.analyze(obs), _interpolate(obs, prior))
        errors.append([float(estimate.da.rmse(truth)) for estimate in estimates])
        click.echo(f"{_month(truth):<10}" + "".join(f"{error:16.2f}" for error in errors[-1]))
    click.echo(f"{'mean':<10}" + "".join(f"{error:16.2f}" for error in np.mean(errors, axis=0)))

    store.parent.mkdir(parents=True, exist_ok=True)
    posterior.to_dataset().assign_attrs(title=TITLE).to_zarr(store, mode="w")
    _draw(truth, prior, posterior, obs, picture)
    click.echo(
        f"\n{_month(truth)}: the local analysis took {seconds:.2f} s, and has a spread of "
        f"{float(posterior.da.spread()):.2f} K."
    )


def _month(truth: xr.DataArray) -> str:
    return str(truth["time"].values)[:7]


def _interpolate(obs: xr.Dataset, prior: xr.DataArray) -> xr.DataArray:
    """The estimate without covariances: the prior mean, plus linearly interpolated innovations."""
    from scipy.interpolate import griddata

    sites = np.column_stack([obs["latitude"], obs["longitude"]])
    cells = tuple(np.meshgrid(prior["latitude"], prior["longitude"], indexing="ij"))
    misfit = prior.da.innovations(obs)["innovation"].values
    linear, nearest = (griddata(sites, misfit, cells, kind) for kind in ("linear", "nearest"))
    return prior.mean("member") + np.where(np.isnan(linear), nearest, linear)


def _draw(
    truth: xr.DataArray, prior: xr.DataArray, posterior: xr.DataArray, obs: xr.Dataset, path: Path
) -> None:
    from matplotlib.figure import Figure

    before, after = prior.mean("member"), posterior.mean("member")
    rmse = [f"RMSE {float(ensemble.da.rmse(truth)):.2f} K" for ensemble in (prior, posterior)]
    warmth = {"cmap": "magma", "vmin": float(truth.min()), "vmax": float(truth.max())}
    error = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}
    panels: list[tuple[str, xr.DataArray, dict]] = [
        (f"Prior: the mean of {MEMBERS} earlier months", before, warmth),
        (f"Error of the prior: {rmse[0]}", before - truth, error),
        (f"Analysis, and its {OBSERVATIONS} simulated observations", after, warmth),
        (f"Error of the analysis: {rmse[1]}", after - truth, error),
        (f"Truth: the sea-surface temperature of {_month(truth)}", truth, warmth),
        ("Spread of the analysis: the error that it expects", posterior.da.spread([]), {"vmin": 0}),
    ]
    figure = Figure(figsize=(12, 5), layout="constrained")
    axes = figure.subplots(3, 2, sharex=True, sharey=True)
    for ax, (title, field, style) in zip(axes.flat, panels, strict=True):
        mesh = ax.pcolormesh(field["longitude"], field["latitude"], field, **style)
        bar = figure.colorbar(mesh, ax=ax, pad=0.01, aspect=10)
        bar.ax.set_title("K", fontsize="medium")
        ax.set_facecolor("0.8")
        ax.set_yticks([-4, 0, 4], ["4°S", "0°", "4°N"])
        ax.set_xticks(range(0, 360, 60), ["0°", "60°E", "120°E", "180°", "120°W", "60°W"])
        ax.set_title(title, loc="left")
    axes[1, 0].plot(obs["longitude"], obs["latitude"], "o", ms=2.5, mfc="w", mec="k", mew=0.4)
    for longitude, name in ((23, "Africa"), (296, "S. America")):
        axes[0, 0].text(longitude, 0, name, rotation=90, ha="center", va="center", color="0.3")
    credit = "Data: OSTIA, Met Office, Open Government Licence"
    figure.supxlabel(credit, fontsize=8, x=0.01, ha="left")
    figure.savefig(path, dpi=110)
