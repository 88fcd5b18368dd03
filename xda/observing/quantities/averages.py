"""Representing an observation that averages over an area, a layer or a time by many points."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from xda.grids.detect.layout import Geometry, Layout
from xda.grids.horizontal.grid import Grid
from xda.grids.horizontal.metric import EARTH_RADIUS_KM
from xda.observing.positions import Positions
from xda.observing.table import TIME_SPAN, Table, column_keyword, time_spans
from xda.observing.timing import weighs_periods

FOOTPRINT = "footprint_radius"
#: The columns that give a layer's whole thickness, each with the column of its middle and units.
_SPANS = {f"{name}_span": name for name in ("depth", "height", "pressure")}
COLUMNS = (FOOTPRINT, TIME_SPAN, *_SPANS)
#: Points come in opposite pairs, which makes them exact for a linear field.
_FEWEST_PAIRS, _MOST_PAIRS = 16, 256
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


class Points(NamedTuple):
    """Observation i is the mean over the rows from ``start[i]`` to ``start[i + 1]`` of `table`."""

    table: Table
    start: np.ndarray


def is_average(table: Table) -> np.ndarray:
    """Where an observation is an average: it has a footprint, or a span in time or the vertical."""
    found = np.zeros(table.count, bool)
    for name in COLUMNS:
        if name in table.columns:
            column = table.column(name)
            found |= pd.notna(column) & (column != np.zeros((), column.dtype))
    return found


def points_of(table: Table, field: str, layout: Layout, geometry: Geometry) -> Points:
    """The points to average over, for a table of one field that is compared with `layout`."""
    extents = {
        name: _extents(table, name) for name in (FOOTPRINT, *_SPANS) if name in table.columns
    }
    # Means over periods are weighed by their share of a span, and need no points within it.
    instants = layout.sizes.get(layout.time, 1) > 1 and not weighs_periods(geometry, layout.name)
    if TIME_SPAN in table.columns and instants:
        assert geometry.clock is not None
        extents[TIME_SPAN] = time_spans(table.column(TIME_SPAN), geometry.clock)
    extents = {name: values for name, values in extents.items() if values.any()}
    if not extents:
        return Points(table, np.arange(table.count + 1))
    pairs = _FEWEST_PAIRS * np.any(list(extents.values()), axis=0)
    if FOOTPRINT in extents:
        if layout.grid is None:
            raise ValueError(f"{layout.name!r} has no positions for a {FOOTPRINT}. Leave that out.")
        # About four points for each cell that is covered.
        wanted = 2 * np.pi * (extents[FOOTPRINT] / (layout.grid.spacing or np.inf)) ** 2
        enough = 2 ** np.ceil(np.log2(wanted.clip(_FEWEST_PAIRS, _MOST_PAIRS))).astype(int)
        pairs = np.where(pairs, enough, 0)
    counts = np.maximum(2 * pairs, 1)
    start = np.append(0, counts.cumsum())
    owner = np.repeat(np.arange(table.count), counts)
    number, sign = np.divmod(np.arange(start[-1]) - start[owner], 2)
    points, pairs = table.part(owner), np.maximum(pairs, 1)[owner]
    positions = Positions(points, field, geometry)
    # Odd steps go through the pairs in different orders, so the directions are independent.
    for step, (name, extent) in zip((1, 7, 5, 11, 3), extents.items(), strict=False):
        share, extent = (number * step % pairs + 0.5) / pairs, (1 - 2 * sign) * extent[owner]
        if name == FOOTPRINT:
            assert layout.grid is not None
            offset = extent * np.sqrt(share) * np.exp(1j * _GOLDEN_ANGLE * number)
            _move(points, layout.grid, positions.horizontal(layout.grid), offset)
        elif name == TIME_SPAN:
            points.delay = extent * share / 2
        else:
            if (centre := table.find(_SPANS[name])) is None:
                remedy = column_keyword(_SPANS[name], blank="VALUE")
                raise ValueError(f"{name} needs the middle of the layer. Add {remedy}.")
            points.replace(centre, points.numbers(centre) + extent * share / 2)
    return Points(points, start)


def _extents(table: Table, name: str) -> np.ndarray:
    values = np.nan_to_num(table.numbers(name), posinf=-1)
    if (values < 0).any():
        raise ValueError(f"{name} is negative or infinite somewhere. Give 0 or NaN for a point.")
    return values


def _move(points: Table, grid: Grid, position: dict[str, np.ndarray], offset: np.ndarray) -> None:
    """Move points by `offset` (east + i north), along great circles or on the plane."""
    if not grid.metric.spherical:
        moved = {
            role: position[role] + (offset.real if role == "x" else offset.imag)
            for role in position
        }
    else:
        lon, lat = (np.radians(position.get(role, 0.0)) for role in ("longitude", "latitude"))
        arc, bearing = abs(offset) / EARTH_RADIUS_KM, np.arctan2(offset.real, offset.imag)
        up = np.sin(lat) * np.cos(arc) + np.cos(lat) * np.sin(arc) * np.cos(bearing)
        turn = np.arctan2(
            np.sin(bearing) * np.sin(arc) * np.cos(lat), np.cos(arc) - np.sin(lat) * up
        )
        moved = {
            "longitude": np.degrees(lon + turn),
            "latitude": np.degrees(np.arcsin(up.clip(-1, 1))),
        }
    for role in grid.names:
        points.places[role] = np.where(offset != 0, moved[role], position[role])
