"""A map of the mean or the spread, with the observations on it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.diagnostics import scores
from xda.diagnostics.plots.fields import count_places, draw_map, finish, frame_map, near_the_map
from xda.diagnostics.plots.subject import Subject, drawing
from xda.diagnostics.scores import Data
from xda.keywords import choose
from xda.observing.positions import Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def of_ensemble(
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
        obs = subject.run["observations"].to_dataset()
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
