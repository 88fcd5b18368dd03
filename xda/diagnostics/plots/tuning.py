"""Plots of what an analysis or a run chose for itself."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.diagnostics import runs
from xda.diagnostics.plots.fields import draw_map, wet_columns
from xda.diagnostics.plots.subject import drawing, label_of, numbers_for
from xda.diagnostics.scores import Data
from xda.grids.detect.layout import Geometry
from xda.grids.state import Labelled, State
from xda.run_names import CANDIDATE, FACTOR, RADIUS, SCORE, TUNING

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
        finite = chosen.where(chosen < np.inf)
        times = _against_time(ax, finite) if chosen.ndim else ax.plot(finite, "o")[0].get_xdata()
        if (whole := np.atleast_1d(chosen.values == np.inf)).any():
            top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "label": "global"}
            ax.plot(np.asarray(times)[whole], np.ones(whole.sum()), "C3^", **top)  # type: ignore[arg-type]
            ax.legend(frameon=False)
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
        words = "global" if last == np.inf else f"{last:.4g}"
        ax.axvline(min(last, candidates[-1]), c="C3", ls="--", label=f"Chosen: {words}")
        if np.isfinite(scores).any() and (best := np.nanmin(scores)) > 0:
            # The shortest radii score many times worse, and would flatten the minimum.
            ax.plot(candidates[np.nanargmin(scores)], best, "*", c="C1", ms=14, label="Lowest")
            ax.set_yscale("function", functions=_magnifying(best))
            marks = best * np.array([1, 1.05, 1.1, 1.25, 1.5, 2, 4, 10, 30, 100, 300, 1000])
            marks = marks[: np.searchsorted(marks, np.nanmax(scores)) + 1]
            ax.set_yticks(marks, [f"{mark:.3g}" for mark in marks])
            ax.set_ylim(best * 0.98, max(marks[-1], np.nanmax(scores), 1.05 * best))
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlabel=label_of(chosen, "radius"), ylabel="Mean (misfit / error_std)²")
        ax.legend(framealpha=1)
    return ax


def _magnifying(least: float) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """A scale that is linear within 10% of `least` and logarithmic beyond, and its inverse."""
    return lambda y: np.arcsinh(10 * (y / least - 1)), lambda z: least * (1 + np.sinh(z) / 10)


def _without_land(factor: xr.DataArray, data: Data) -> xr.DataArray:
    """Mask the inflation factor in the columns where no variable on its grid has a value."""
    if isinstance(data, xr.DataTree) and not runs.is_run(data) and data.name == TUNING:
        data = data.parent or data
    state = State(runs.without_land(data["analysis"] if runs.is_run(data) else data))
    wet = [
        xr.Variable(grid.dims, wet_columns(state.geometry, name, grid, None))
        for name in state.geometry.fields
        if (grid := state.geometry.grid_of(name)) is not None and set(grid.dims) <= set(factor.dims)
    ]
    return factor.where(reduce(operator.or_, wet)) if wet else factor


def inflation(data: Data, ax: Axes | None) -> Axes:
    """See `.da.plot.inflation`."""
    factor = _choices(data, FACTOR, "inflation")[FACTOR].drop_vars(FACTOR, errors="ignore")
    factor = _without_land(factor, data)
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
