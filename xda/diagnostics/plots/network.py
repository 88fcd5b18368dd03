"""A map of observations: the innovations of those that are used, and why the others are not."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.diagnostics.consistency import predicted_variance
from xda.diagnostics.plots.fields import (
    count_places,
    draw_map,
    frame_map,
    near_the_map,
    wet_columns,
)
from xda.diagnostics.plots.subject import drawing
from xda.grids.detect.layout import Geometry
from xda.grids.fields import Mask
from xda.grids.horizontal.grid import Grid
from xda.messages import keyword, listing
from xda.observing.positions import Positions
from xda.observing.quantities.finding import Finder, canonical, variables_of
from xda.observing.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEFT_OUT = {
    "outside": ("x", "black"),
    "land": ("^", "saddlebrown"),
    "below_bottom": ("v", "darkgreen"),
    "terrain": ("2", "sienna"),
    "outlier": ("*", "darkviolet"),
    "missing": ("+", "darkorange"),
    "buddy": ("D", "magenta"),
    "duplicate": ("1", "teal"),
    "out_of_range": ("P", "gold"),
    "excluded": ("s", "0.4"),
}
_LIMIT = 4


def observations(
    geometry: Geometry, seen: xr.Dataset, field: str | None, mask: Mask | None, ax: Axes | None
) -> Axes:
    """See `.da.plot.observations`. `seen` is the result of `.da.innovations`."""
    table = Table(seen)
    field = next(iter(table.fields), "") if field is None else field
    if field not in table.fields:
        raise ValueError(
            f"{keyword('field', field)} is not observed. Choose from {listing(table.fields)}."
        )
    name, grid = _ground(geometry, field)
    x, y = Positions(table, field, geometry).horizontal(grid, needed=False).values()
    rows = table.fields[field]
    status = seen["status"].values[rows]
    expected = np.sqrt(predicted_variance(seen) + seen["error_std"] ** 2)
    ratio = (seen["innovation"] / expected).values[rows]
    with drawing(ax) as ax:
        wet = wet_columns(geometry, name, grid, mask)
        ground, labels = draw_map(ax, grid, wet.astype(float), signed=False)
        ground.set(cmap="gray", clim=(-3, 1.1))
        x = near_the_map(ax, grid, x)
        near = frame_map(ax, x, y)
        size = float(np.clip(3e4 / count_places(x[near], y[near]), 2, 45))
        # The largest come last, so that they show where a profile's rows share a place.
        used = np.flatnonzero(status == "used")
        used = used[np.argsort(abs(ratio[used]))]
        style = {"cmap": "RdBu_r", "vmin": -_LIMIT, "vmax": _LIMIT, "edgecolors": "0.2"}
        dots = ax.scatter(x[used], y[used], size, ratio[used], lw=0.3, zorder=3, **style)  # type: ignore[arg-type]
        for reason, (marker, colour) in _LEFT_OUT.items():
            if (some := status == reason).any():
                label = f"{some.sum()} {reason}"
                if far := (some & ~near & np.isfinite(x + y)).sum():
                    label += f", {far} off the map"
                ax.scatter(x[some], y[some], size / 2, colour, marker=marker, lw=1, label=label)
        if len(used) < len(rows):
            ax.legend(fontsize="small", markerscale=(45 / size) ** 0.5, loc="upper right")
        label = "innovation / √(spread² + error²)"
        ax.figure.colorbar(dots, ax=ax, label=label, extend="both", pad=0.02)
        ax.set(**labels | {"facecolor": "white"})
        ax.set_title(f"{field}: {len(used)} of {len(rows)} used", loc="left")
    return ax


def is_placed(geometry: Geometry, table: Table, field: str) -> bool:
    """Whether any observation of a field has a position on a state's map."""
    x, y = Positions(table, field, geometry).horizontal(_ground(geometry, field)[1], False).values()
    return bool(np.isfinite(x + y).any())


def _ground(geometry: Geometry, field: str) -> tuple[Hashable, Grid]:
    """Choose the variable, and its grid, to draw beneath a field's observations."""
    sources = (Finder(geometry, flag, None, set())(canonical(field)) for flag in (True, False))
    names: list[Hashable] = [field] if field in geometry.fields else []
    names = names or [name for source in sources if source for name in variables_of(source)]
    for name in (*names, *geometry.fields):
        if (grid := geometry.grid_of(name)) is not None and len(grid.names) == 2:
            return name, grid
    raise ValueError(
        "A map needs a state with longitude and latitude, or with x and y. Along one dimension, "
        "use .da.plot.ensemble(obs=obs)."
    )
