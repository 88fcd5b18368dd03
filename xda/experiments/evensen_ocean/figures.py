"""The figures of the layered ocean."""

from collections.abc import Mapping

import xarray as xr

from xda.experiments.results import Results

_COLOURS = {"free": "0.5", "instantaneous": "C3", "IAU": "C2", "mollified": "C0"}


def _range(field: xr.DataArray) -> dict[str, object]:
    return {"vmin": float(field.min()), "vmax": float(field.max())}


def surface(
    results: Results, prior: xr.Dataset, posterior: xr.Dataset, sites: xr.DataArray
) -> None:
    """Plot the mean and the variance of SST: before, after, and the change."""
    figure = results.figure("sst", 11, 7.5)
    both = xr.concat([prior["sst"], posterior["sst"]], "stage")
    rows = ("Mean SST (°C)", both.mean("member")), ("SST variance (K²)", both.var("member", ddof=1))
    for axes, (label, field) in zip(
        figure.subplots(2, 3, sharex=True, sharey=True), rows, strict=True
    ):
        change = field[1] - field[0]
        limit, same = float(abs(change).max()), _range(field)
        panels = [("before", field[0], same), ("after", field[1], same)]
        panels.append(("change", change, {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"}))
        for ax, (stage, values, colours) in zip(axes, panels, strict=True):
            figure.colorbar(ax.pcolormesh(values["x"], values["y"], values, **colours))
            ax.plot(sites["x"], sites["y"], "o", c="w", mec="k", ms=5)
            ax.set(title=f"{label}, {stage}", aspect="equal")
    figure.supxlabel("Distance east (km)")
    figure.supylabel("Distance north (km)")


def section(
    results: Results, prior: xr.Dataset, posterior: xr.Dataset, sites: xr.DataArray
) -> None:
    """Plot the mean interfaces from south to north, and how far the analysis moved each."""
    before, after = (s["thickness"].mean("member").cumsum("layer") for s in (prior, posterior))
    figure, y = results.figure("interfaces", 12, 4.5), prior["y"]
    left, right = figure.subplots(1, 2)
    left.plot(y, before[:-1].T, c="0.4", lw=0.9, ls="--")[0].set_label("Before")
    left.plot(y, after[:-1].T, c="C3", lw=0.9)[0].set_label("After")
    left.set(ylabel="Depth (m)", ylim=(float(before[-2].max()) * 1.05, 0))
    left.set_title(f"Interfaces 0 to 9 at x = {float(prior['x']):g} km", loc="left", pad=10)
    left.legend(frameon=False, loc="center right")
    limit = float(abs(after - before).max())
    mesh = right.pcolormesh(
        y, before["layer"], after - before, vmin=-limit, vmax=limit, cmap="RdBu"
    )
    figure.colorbar(mesh, label="Change in depth (m); red is lifting")
    right.set(ylabel="Interface", ylim=(10.5, -0.5))
    for ax in (left, right):
        ax.set_xlabel("Distance north (km); triangles mark the observations")
        top = ax.get_xaxis_transform()
        ax.plot(sites["y"], [1] * sites.size, "kv", transform=top, clip_on=False)


def errors(results: Results, series: Mapping[str, xr.Dataset]) -> None:
    """Plot each run's error and spread."""
    axes = results.figure("twin", 11, 4).subplots(1, 2)
    start = float(series["free"]["time"][0])
    for ax, field, units in zip(axes, ("SST", "interfaces"), "Km", strict=True):
        for name, found in series.items():
            days, (error, spread) = found["time"] - start, found[field]
            ax.plot(days, error, c=_COLOURS[name], lw=1.1, label=name)
            ax.plot(days, spread, c=_COLOURS[name], lw=0.8, ls=":")
        ax.set(xlabel="Day", ylabel=f"Error of {field} ({units}); spread dotted", ylim=(0, None))
    axes[1].legend(frameon=False, ncols=2, loc="upper right")


def waves(results: Results, curves: Mapping[str, xr.DataArray]) -> None:
    """Plot each run's imbalance at every step."""
    ax, start = results.figure("waves", 9, 3.8).subplots(), float(curves["free"]["time"][0])
    for name, curve in curves.items():
        ax.plot(curve["time"] - start, curve, c=_COLOURS[name], lw=0.9, label=name)
    ax.set(xlabel="Day", ylabel="Imbalance (m/day)", ylim=(0, None))
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
