"""The figures, numbered as in Bergemann and Reich (2010)."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xda.experiments.results import Results

_STYLES = {
    "EnKF": "C3o-",
    "EnKF, damping 0.1": "C1o--",
    "MEnKF": "C0s-",
    "IAU": "C2^-",
    "IAU, damping 1": "C4v--",
}
#: Larger errors than this are runs that lost track.
_TOP = 1.0


def free_imbalance(results: Results, curves: Mapping[float, xr.DataArray]) -> None:
    """Draw Figure 1: the imbalance of free runs, for each ε."""
    ax = results.figure("1-free-imbalance", 7, 3.8).subplots()
    for epsilon, curve in curves.items():
        ax.semilogy(curve["time"][1:], curve[1:], lw=0.7, label=f"ε = {epsilon}")
    ax.set(xlabel="Time", ylabel="Imbalance ‖x − Lh‖")
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))


def snapshot(results: Results, state: xr.Dataset) -> None:
    """Draw Figure 2: the slow and the fast field of a balanced state."""
    ax = results.figure("2-balanced-state", 7, 3.5).subplots()
    ax.plot(state["x"], state["slow"], "o-", ms=3, label="Slow field x")
    ax.plot(state["x"], state["fast"], "s--", ms=3, label="Balanced field h")
    ax.set(xlabel="Site")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


def imbalance(results: Results, curves: Mapping[str, np.ndarray]) -> None:
    """Draw Figure 4: each filter's imbalance from cycle to cycle."""
    ax = results.figure("4-imbalance", 7, 3.8).subplots()
    for name, curve in curves.items():
        ax.plot(np.arange(1, len(curve) + 1), curve, _STYLES[name][:2], lw=0.9, label=name)
    ax.set(xlabel="Cycle", ylabel="Imbalance of the whole ensemble", ylim=(0, None))
    ax.legend(frameon=False)


def sweep(results: Results, name: str, title: str, errors: xr.DataArray) -> None:
    """Draw Figure 3, 5 or 6: the RMSE by radius, from `errors` (filter, half_width, field)."""
    figure, widths = results.figure(name, 10, 4), errors["half_width"].values
    for ax, field in zip(figure.subplots(1, 2, sharey=True), "xh", strict=True):
        for method, style in _STYLES.items():
            shown = errors.sel(filter=method, field=field).fillna(_TOP).clip(max=_TOP)
            ax.plot(widths, shown, style, ms=5, mfc="none", label=method, clip_on=False)
        ax.set(xlabel="Half-width r₀", ylabel=f"RMSE of {field}", ylim=(0, _TOP), xticks=widths)
    figure.suptitle(f"{title}. Errors above {_TOP:g}, and runs that blew up, are drawn at the top.")
    figure.axes[0].legend(frameon=False, loc="lower left", ncols=2)
