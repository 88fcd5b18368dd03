"""Plots of what an analysis or a run chose for itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.diagnostics import runs
from xda.diagnostics.plots.fields import draw_map
from xda.diagnostics.plots.subject import drawing, label_of, numbers_for
from xda.diagnostics.scores import Data
from xda.grids.detect.layout import Geometry
from xda.grids.state import Labelled
from xda.storage.names import CANDIDATE, FACTOR, RADIUS, SCORE, TUNING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _choices(data: Data, name: str, keyword: str) -> Labelled:
    if runs.is_run(data) and TUNING in data.children:
        data = data[TUNING]
    if isinstance(data, xr.DataTree) or (
        getattr(data, "name", None) == name and name not in data.coords
    ):
        data = data.to_dataset()
    if name not in (data.variables if isinstance(data, xr.Dataset) else data.coords):
        raise ValueError(f"There is no {name!r} to draw. It comes of {keyword}='auto'.")
    return data


def _against_time(ax: Axes, series: xr.DataArray) -> np.ndarray:
    times, label = numbers_for(series[series.dims[0]].values, str(series.dims[0]))
    ax.plot(times, series.values)
    ax.set(xlabel=label, ylabel=label_of(series, series.name))
    return times


def radius(data: Data, ax: Axes | None) -> Axes:
    """See `.da.plot.radius`."""
    chosen = _choices(data, RADIUS, "localization")[RADIUS]
    with drawing(ax) as ax:
        _against_time(ax, chosen) if chosen.ndim else ax.plot(chosen, "o")
        ax.set(ylim=(0, None), ylabel=label_of(chosen, RADIUS))
    return ax


def radius_scores(data: Data, ax: Axes | None) -> Axes:
    """See `.da.plot.radius_scores`."""
    data = _choices(data, RADIUS, "localization")
    chosen = data[RADIUS]
    curve = data if isinstance(data, xr.Dataset) and SCORE in data.variables else chosen.attrs
    if SCORE not in curve:
        raise ValueError(
            "A DataArray on dask has no room for the scores. Analyse prior.to_dataset() instead."
        )
    candidates, last = np.asarray(curve[CANDIDATE]), float(chosen.values.ravel()[-1])
    scores = np.asarray(curve[SCORE][-1] if chosen.ndim else curve[SCORE])
    with drawing(ax) as ax:
        ax.plot(candidates, scores, "o-")
        ax.axvline(last, c="C3", ls="--", label=f"Chosen: {last:.4g}")
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlabel=label_of(chosen, "radius"), ylabel="Mean (misfit / error_std)²")
        ax.legend(frameon=False)
    return ax


def inflation(data: Data, ax: Axes | None) -> Axes:
    """See `.da.plot.inflation`."""
    factor = _choices(data, FACTOR, "inflation")[FACTOR].drop_vars(FACTOR, errors="ignore")
    layout = Geometry(factor.to_dataset(name=FACTOR))[FACTOR]
    with drawing(ax) as ax:
        if layout.time is not None:
            space = [dim for dim in factor.dims if dim != layout.time]
            times = _against_time(ax, factor.mean(space))
            ax.fill_between(times, factor.min(space), factor.max(space), alpha=0.25, lw=0)
        elif layout.grid is not None and len(layout.grid.names) == 2:
            mesh, labels = draw_map(ax, layout.grid, factor.values, signed=False)
            ax.figure.colorbar(mesh, ax=ax, label=FACTOR, pad=0.02)
            ax.set(**labels)
        elif factor.ndim:
            _against_time(ax, factor)
        else:
            ax.bar([FACTOR], [float(factor)])
    return ax
