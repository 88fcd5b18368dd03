"""Plots in colour: Hovmöller diagrams, maps and sections."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import xarray as xr

from xda.diagnostics import runs, scores
from xda.diagnostics.plots.subject import Subject, drawing, label_of
from xda.diagnostics.scores import Data, Truth
from xda.grids.detect.layout import Geometry
from xda.grids.fields import Mask, align, real_cells
from xda.grids.horizontal.grid import Grid
from xda.grids.soundings import level_depths
from xda.grids.state import State
from xda.grids.units import in_units_of
from xda.grids.vertical.levels import Levels
from xda.grids.vertical.varying import Varying
from xda.keywords import choose
from xda.observing.positions import Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

_SHOWN_TIMES, _LAND = 1000, "0.8"
#: Up to this many columns that form no grid are drawn as stations, with gaps between them.
_STATIONS = 2000
#: A map widens by up to this share on each side, to show the observations there.
_AROUND = 0.25


class _Colours(TypedDict, total=False):
    cmap: str
    vmin: float
    vmax: float


def _colours(values: np.ndarray, signed: bool) -> _Colours:
    if not signed:
        return {"cmap": "viridis"}
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    limit = float(np.quantile(sizes, 0.995)) if sizes.size else 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def finish(ax: Axes, mesh: Collection, subject: Subject, title: str, **labels: str) -> Axes:
    """Add the colour bar, the title and the axes' labels."""
    ax.figure.colorbar(mesh, ax=ax, label=subject.label, pad=0.02)
    ax.set(**{"facecolor": _LAND} | labels)
    ax.set_title(title, loc="left")
    return ax


def hovmoller(
    data: Data,
    truth: Truth | None,
    variable: Hashable | None,
    along: Hashable | None,
    ax: Axes | None,
    selection: Mapping[str, object],
) -> Axes:
    """See `.da.plot.hovmoller`."""
    subject = Subject(data, variable)
    time, along = subject.require_time(), subject.along(along, selection)
    index, last = subject.cut([time, along], selection), slice(-_SHOWN_TIMES, None)
    field = subject.mean() if truth is None else subject.mean() - subject.truth(truth)
    values = field.isel({**index, time: last}).transpose(along, time).values
    (x, xlabel), (y, ylabel) = subject.axis(time), subject.axis(along)
    order = np.argsort(y)
    title = f"{'Mean' if truth is None else 'Error'}, {subject.group or 'ensemble'}"
    with drawing(ax) as ax:
        mesh = ax.pcolormesh(
            x[last], y[order], values[order], **_colours(values, truth is not None)
        )
        return finish(ax, mesh, subject, title + subject.place(index), xlabel=xlabel, ylabel=ylabel)


def _increment(subject: Subject, prior: Data | None) -> xr.DataArray:
    if prior is None and (subject.run is None or "forecast" not in subject.groups):
        raise ValueError("An increment needs the prior, as in posterior.da.plot.increment(prior).")
    if prior is None:
        before = subject.mean(subject.groups["forecast"])
        return subject.mean().copy(data=subject.mean().data - before.data)
    prior = prior.to_dataset() if isinstance(prior, xr.DataTree) else prior
    prior = prior.rename(subject.name) if isinstance(prior, xr.DataArray) else prior
    before = align(subject.mean(State(prior).dataset), subject.data, "The prior")
    return subject.mean() - in_units_of(before, subject.data[subject.name], "The prior").variable


def increment(
    data: Data,
    prior: Data | None,
    variable: Hashable | None,
    ax: Axes | None,
    selection: Mapping[str, object],
) -> Axes:
    """See `.da.plot.increment`."""
    subject = Subject(data, variable, "analysis")
    grid, change = subject.layout.grid, _increment(subject, prior)
    is_map = grid is not None and len(grid.names) == 2 and not set(grid.dims) & set(selection)
    kept = list(grid.dims) if grid is not None and is_map else [subject.along(None, selection)]
    index = subject.cut(kept, selection)
    values, title = change.isel(index).transpose(*kept).values, f"Increment{subject.place(index)}"
    with drawing(ax) as ax:
        if grid is not None and is_map:
            mesh, labels = draw_map(ax, grid, values, signed=True)
            return finish(ax, mesh, subject, title, **labels)
        x, xlabel = subject.axis(kept[0])
        ax.axhline(0, color="black", lw=0.8)
        ax.plot(x, values, marker="." if len(x) < 100 else None)
        ax.set(xlabel=xlabel, ylabel=subject.label)
        ax.set_title(title, loc="left")
    return ax


def draw_map(
    ax: Axes, grid: Grid, values: np.ndarray, signed: bool
) -> tuple[Collection, dict[str, str]]:
    """Draw a field as cells, or else as dots. Returns the artist and the axes' properties."""
    x, y = (c.reshape(grid.shape) for c in grid.positions(np.arange(grid.size)).values())
    placed = np.ones(grid.shape, bool) if grid.placed is None else grid.placed.values
    smooth = values.ndim == 2 and min(values.shape) > 1 and placed.all()
    if smooth and grid.metric.spherical:
        x = np.unwrap(np.unwrap(x, period=360, axis=1), period=360, axis=0)
        smooth = max(abs(np.diff(x, axis=axis)).max() for axis in (0, 1)) < 61 and np.ptp(x) < 400
    mesh: Collection
    stations = not smooth and placed.sum() <= _STATIONS
    if smooth:
        mesh = ax.pcolormesh(*map(_cell_edges, (x, y)), values, **_colours(values, signed))
    else:
        x = (x + 180) % 360 - 180 if grid.metric.spherical else x
        size = float(np.clip((2e4 if stations else 2e5) / placed.sum(), 1, 130))
        dots = x[placed], y[placed], size, values[placed]
        mesh = ax.scatter(*dots, lw=0.4 * stations, ec="0.3", **_colours(values, signed))
    names = [label_of(grid.coordinates[role], name) for role, name in grid.names.items()]
    return mesh, {"xlabel": names[0], "ylabel": names[1], "facecolor": "w" if stations else _LAND}


def near_the_map(ax: Axes, grid: Grid, x: np.ndarray) -> np.ndarray:
    """Shift longitudes by whole turns, to lie within 180° of the middle of the map."""
    middle = np.mean(ax.dataLim.intervalx)
    return (x - middle + 180) % 360 - 180 + middle if grid.metric.spherical else x


def frame_map(ax: Axes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fix the view on the map and the positions near it. Returns which positions are near."""
    box, places = ax.dataLim.frozen(), np.column_stack([x, y])
    low, high = box.get_points()
    near = (abs(places - (low + high) / 2) <= (0.5 + _AROUND) * (high - low)).all(axis=1)
    ax.update_datalim(places[near])
    ax.use_sticky_edges = bool(np.array_equal(ax.dataLim.extents, box.extents))
    ax.autoscale_view()
    ax.autoscale(False)
    return near


def count_places(x: np.ndarray, y: np.ndarray) -> int:
    """Count the distinct positions, at least one. A profile's observations share a position."""
    return max(len(np.unique(x + 1j * y)), 1)


def wet_columns(geometry: Geometry, name: Hashable, grid: Grid, mask: Mask | None) -> np.ndarray:
    """Which columns of a variable have a valid value at their top or bottom level."""
    variable, vertical = geometry.variables[name], geometry[name].vertical
    index = {dim: [0] for dim in variable.dims if dim not in grid.dims}
    index |= {} if vertical is None else {vertical.dim: [0, -1]}
    wet = variable.isel(index).notnull()
    if (real := real_cells(mask, geometry, name)) is not None:
        wet = wet & real.isel(index, missing_dims="ignore")
    return wet.any(list(index)).transpose(*grid.dims).values


def _edges(centres: np.ndarray, axis: int = 0) -> np.ndarray:
    padding = [(int(i == axis),) * 2 for i in range(centres.ndim)]
    padded = np.moveaxis(
        np.pad(centres.astype(float), padding, "reflect", reflect_type="odd"), axis, 0
    )
    if len(padded) == 3:
        padded[0], padded[2] = padded[0] - 1, padded[2] + 1
    return np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis)


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    return _edges(_edges(centres, 0), 1)


def section(
    data: Data,
    prior: Data | None,
    variable: Hashable | None,
    along: Hashable | None,
    ax: Axes | None,
    selection: Mapping[str, object],
) -> Axes:
    """See `.da.plot.section`."""
    subject = Subject(data, variable)
    if (vertical := subject.layout.vertical) is None:
        raise ValueError(f"{subject.name!r} has no vertical dimension. Choose another variable=.")
    along = subject.along(along, selection)
    index = subject.cut([vertical.dim, along], selection)
    field = subject.mean() if prior is None else _increment(subject, prior)
    values = field.isel(index).transpose(vertical.dim, along).values
    centres, ylabel, downward = _levels(subject, index, along)
    edges = _edges(centres)
    layered = isinstance(vertical, Varying) and vertical.rule == "thickness"
    if layered:
        order = slice(None, None, -1 if vertical.upward else 1)  # type: ignore[attr-defined]
        edges[order][0] = 0
        for level, centre in enumerate(centres[order]):
            edges[order][level + 1] = 2 * centre - edges[order][level]
    if ylabel == "depth (m)" and np.nanmin(centres) >= 0:
        edges = edges.clip(0)
    edges = np.nan_to_num(edges)
    x, xlabel = subject.axis(along)
    # Every column has its own edges, so an empty one of no width stands between each two.
    sides, cells = np.repeat(_edges(x), 2)[1:-1], np.repeat(values, 2, axis=1)[:, :-1]
    with drawing(ax) as ax:
        corners = np.broadcast_arrays(sides, np.repeat(edges, 2, axis=1))
        mesh = ax.pcolormesh(*corners, cells, **_colours(values, prior is not None))
        if layered:
            ax.plot(sides, corners[1].T, color="black", lw=0.4)
        ax.yaxis.set_inverted(downward)
        title = f"{'Mean' if prior is None else 'Increment'}{subject.place(index)}"
        return finish(ax, mesh, subject, title, xlabel=xlabel, ylabel=ylabel)


def _levels(
    subject: Subject, index: dict[Hashable, int], along: Hashable
) -> tuple[np.ndarray, str, bool]:
    """The vertical positions (levels, columns) of a section, their label, and if they run down."""
    layout, vertical = subject.layout, subject.layout.vertical
    assert vertical is not None
    if not isinstance(vertical, Varying):
        places, label = subject.axis(vertical.dim)
        if isinstance(vertical, Levels):
            places, label = vertical.labels.values, label_of(vertical.labels, vertical.name)
        downward = bool((places[-1] - places[0]) * (vertical.depths[-1] - vertical.depths[0]) >= 0)
        return np.repeat(places[:, None], layout.sizes[along], axis=1), label, downward
    data = subject.data.isel({d: [i] for d, i in index.items() if d == layout.time})
    names = [term.name for term in vertical.terms.values()]
    member = subject.geometry.member
    means = {
        n: data[n].mean([member] * (member in data[n].dims), skipna=False).values for n in names
    }
    depths = level_depths(Geometry(data)[subject.name], means)[0]
    dims = (vertical.dim, *(layout.grid.dims if layout.grid else ()))
    placed = xr.Variable(dims, depths.reshape([layout.sizes[dim] for dim in dims]))
    sizes = {dim: layout.sizes[dim] for dim in (vertical.dim, along)}
    return placed.isel(index, missing_dims="ignore").set_dims(sizes).values, "depth (m)", True


if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ensemble_map(
    data: Data,
    of: str,
    obs: xr.Dataset | None,
    variable: Hashable | None,
    ax: Axes | None,
    selection: Mapping[str, object],
) -> Axes:
    """See `.da.plot.map`."""
    of, subject = choose("of", of, ("mean", "spread")), Subject(data, variable)
    if (grid := subject.layout.grid) is None or len(grid.names) != 2:
        raise ValueError(
            f"A map needs longitude and latitude, or x and y, which {subject.name!r} lacks. Choose "
            "another variable=, or use .da.plot.ensemble."
        )
    if across := set(grid.dims) & set(selection):
        raise ValueError(f"A map shows all of {across.pop()!r}. Select with .sel beforehand.")
    index = subject.cut(list(grid.dims), selection)
    own = subject.only(subject.data).isel(index)
    field = subject.mean(own) if of == "mean" else scores.spread(own, [])[subject.name]
    if obs is None and subject.run is not None:
        obs = runs.observations_of(subject.run)
    with drawing(ax) as ax:
        mesh, labels = draw_map(ax, grid, field.transpose(*grid.dims).values, signed=False)
        if obs is not None:
            table, cells = subject.observed(obs)
            shown = np.all([cells[dim] == i for dim, i in index.items()] + [table.present], axis=0)
            places = Positions(table, str(subject.name), subject.geometry).horizontal(grid, False)
            x, y = (values[shown] for values in places.values())
            colours = mesh.to_rgba(table.value[shown]) if of == "mean" else "white"
            near = frame_map(ax, x := near_the_map(ax, grid, x), y)
            size = float(np.clip(1e4 / count_places(x[near], y[near]), 2, 30))
            style = {"marker": "^", "edgecolors": "black", "linewidths": size / 40}
            ax.scatter(x, y, size, colours, **style)  # type: ignore[arg-type]
        note = "" if obs is None else f", and {len(x)} observations (△)"
        return finish(ax, mesh, subject, f"{of.capitalize()}{subject.place(index)}{note}", **labels)
