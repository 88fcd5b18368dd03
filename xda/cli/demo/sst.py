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

    before, after = (float(ensemble.da.rmse(truth)) for ensemble in (prior, posterior))
    error = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
    panels: list[tuple[str, xr.DataArray, dict]] = [
        (f"Truth, {_month(truth)}, and the simulated observations", truth, {"cmap": "magma"}),
        (f"Error before: RMSE {before:.2f} K", prior.mean("member") - truth, error),
        (f"Error after: RMSE {after:.2f} K", posterior.mean("member") - truth, error),
        ("Spread after", posterior.da.spread(dim=[]), {"cmap": "viridis", "vmin": 0}),
    ]
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, sharey=True)
    for ax, (title, field, style) in zip(axes, panels, strict=True):
        mesh = ax.pcolormesh(field["longitude"], field["latitude"], field, **style)
        figure.colorbar(mesh, ax=ax, label="K", pad=0.01, aspect=10)
        ax.set(facecolor="0.75", ylabel="Latitude (°N)")
        ax.set_title(title, loc="left")
    axes[0].plot(obs["longitude"], obs["latitude"], "o", ms=3, mfc="white", mec="black", mew=0.5)
    axes[-1].set_xlabel("Longitude (°E)")
    figure.supxlabel("Data: OSTIA, Met Office, Open Government Licence", fontsize=8, x=0.15)
    figure.savefig(path, dpi=110)
