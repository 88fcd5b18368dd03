"""Filling the table of distances: along a river network, by a user's function, or cell by cell."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.analysis.localization.options import Localization, Network, OwnCell
from xda.analysis.localization.rivers import Rivers
from xda.analysis.localization.tabulated import Places
from xda.grids.detect.layout import Geometry
from xda.grids.fields import align
from xda.grids.state import State, as_given
from xda.kernels.ensemble.tapers import EDGE
from xda.messages import keyword, listing
from xda.observing.ids import id_variables, index_of, match_ids
from xda.observing.positions import Positions
from xda.observing.status import Status, flag
from xda.observing.table import Table

#: Distances are worked out about this many at a time. Only those within the radius are kept.
_AT_ONCE = 2**24
#: A sparse matrix cannot hold a distance of zero, so this stands for it.
_NOUGHT = 1e-305
#: Stand-ins for the column of an observation that gives no place, or one that the state lacks.
_NOT_GIVEN, _NOT_FOUND = -1, -2


class _Measured(NamedTuple):
    """The sparse `distances` (sites, columns), and each observation's `site` and `column`."""

    sizes: dict[Hashable, int]
    distances: Any
    site: np.ndarray
    column: np.ndarray


def measure(
    localization: Localization,
    state: State,
    names: list[Hashable],
    table: Table,
    radius: np.ndarray,
    status: np.ndarray,
) -> tuple[Places, np.ndarray]:
    """The places of the variables `names`, and each observation's point.

    An observation with no limit to its radius reaches them all. Those that reach none are flagged
    in `status`.
    """
    from scipy import sparse

    rows = np.flatnonzero(table.present & (radius < np.inf))
    limit = radius[rows].max(initial=0) * EDGE
    distance: Any = localization.distance
    if isinstance(distance, Network):
        found = _along_rivers(distance, state.geometry, table, rows, limit)
    elif isinstance(distance, OwnCell):
        found = _by_cell(distance.dims, state.geometry, table, rows)
    else:
        found = _by_function(distance, state, table, rows, limit)
    _check_dims(found.sizes, localization, state.geometry, names)
    # Two more sites: one that reaches nowhere, and one for observations with no limit.
    count, size = found.distances.shape
    everywhere = np.full((1, size), _NOUGHT * (radius[table.present] == np.inf).any())
    extra = sparse.csr_array((1, size)), sparse.csr_array(everywhere)
    points = np.zeros((table.count, 3))
    points[:, 1] = count + (radius == np.inf)
    placed = found.column >= 0
    points[rows[placed], 0], points[rows[placed], 1] = found.column[placed], found.site[placed]
    flag(status, np.isin(np.arange(table.count), rows[found.column == _NOT_GIVEN]), Status.MISSING)
    flag(status, np.isin(np.arange(table.count), rows[~placed]), Status.OUTSIDE)
    distances = sparse.vstack([found.distances, *extra]).T.tocsr()
    return Places(found.sizes, distances), points


def _within(distances: np.ndarray, limit: float) -> Any:
    """The distances (sites, columns) that are at most `limit`, as a sparse matrix."""
    from scipy import sparse

    return sparse.csr_array(np.where(distances <= limit, np.maximum(distances, _NOUGHT), 0))


def _stacked(parts: list[Any], size: int) -> Any:
    from scipy import sparse

    return sparse.vstack([sparse.csr_array((0, size)), *parts], format="csr")


def _batches(items: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """`items` in pieces whose distances to `size` columns fit in memory."""
    step = max(_AT_ONCE // max(size, 1), 1)
    return (items[first : first + step] for first in range(0, len(items), step))


def _along_rivers(
    network: Network, geometry: Geometry, table: Table, rows: np.ndarray, limit: float
) -> _Measured:
    rivers = Rivers(network, geometry)
    rivers.warn_if_short(limit)
    column = _own_columns([rivers.dim], geometry, table, rows)
    reaches = np.unique(column[column >= 0])
    parts = [
        _within(rivers.distances(some, limit), limit) for some in _batches(reaches, rivers.size)
    ]
    distances = _stacked(parts, rivers.size)
    return _Measured({rivers.dim: rivers.size}, distances, reaches.searchsorted(column), column)


def _by_cell(
    dims: Sequence[Hashable], geometry: Geometry, table: Table, rows: np.ndarray
) -> _Measured:
    from scipy import sparse

    sizes = {dim: geometry.data.sizes[dim] for dim in dims}
    column = _own_columns(dims, geometry, table, rows)
    identity = sparse.eye_array(math.prod(sizes.values()), format="csr")
    return _Measured(sizes, _NOUGHT * identity, column, column)


def _own_columns(
    dims: Sequence[Hashable], geometry: Geometry, table: Table, rows: np.ndarray
) -> np.ndarray:
    """The column of each of some observations: the one that its id names, or else the nearest."""
    column = np.full(table.count, _NOT_GIVEN)
    grids = (geometry[name].grid for name in geometry.fields)
    grid = next((one for one in grids if one is not None and one.dims == tuple(dims)), None)
    by_id = _by_id(dims[0], geometry, table) if len(dims) == 1 else None
    if by_id is None and grid is None and len(rows):
        known = [*id_variables(geometry, dims[0]), *dims]
        raise ValueError(
            f"The observations do not say where along {listing(dims)} they are: they have the "
            f"columns {listing(table.columns)}. Add one called {known[0]!r}, with their ids."
        )
    column = column if by_id is None else by_id
    wanted = np.isin(np.arange(table.count), rows) & (column == _NOT_GIVEN)
    for field, own in table.fields.items():
        if grid is not None and wanted[own].any():
            position = Positions(table, field, geometry).horizontal(grid, needed=by_id is None)
            points = grid.metric.embed(position, len(own))
            some = wanted[own] & ~np.isnan(points).any(axis=1)
            inside = grid.locate({role: at[some] for role, at in position.items()}).inside
            inside |= not grid.structured
            column[own[some]] = np.where(inside, grid.nearest(points[some])[0], _NOT_FOUND)
    return column[rows]


def _by_id(dim: Hashable, geometry: Geometry, table: Table) -> np.ndarray | None:
    """The column that each observation's id names, or None if the table has no such ids."""
    if (matched := match_ids(table, np.arange(table.count), geometry, dim)) is not None:
        found = np.where(matched.place < 0, _NOT_FOUND, matched.place)
        return np.where(matched.given, found, _NOT_GIVEN)
    if (name := table.find(dim)) is None or geometry.grid_along(dim):
        return None
    place = index_of(dim, table.column(name), geometry.labels(dim).values)
    return np.where(place < 0, _NOT_FOUND, place)


def _by_function(
    function: Callable[..., xr.DataArray],
    state: State,
    table: Table,
    rows: np.ndarray,
    limit: float,
) -> _Measured:
    """Ask a user's function for distances. A large table is given to it in pieces."""
    geometry, obs = state.geometry, table.as_converted()
    largest = max(math.prod(geometry.sizes_of(name).values()) for name in geometry.fields)
    given, parts = as_given(state.dataset.copy(), state.is_array, state.anonymous), []
    site, column = np.zeros((2, table.count), np.int64)
    sites: dict[bytes, int] = {}
    sizes: dict[Hashable, int] = {}
    for some in _batches(np.arange(table.count), largest):
        found = _checked(function(given, obs.isel(obs=some)), state, len(some))
        sizes = {dim: size for dim, size in found.sizes.items() if dim != "obs"}
        values = np.nan_to_num(found.values.reshape(len(some), -1), nan=np.inf, posinf=np.inf)
        column[some] = np.where(values.min(axis=1) <= limit, values.argmin(axis=1), _NOT_FOUND)
        # A run has the same gauges at many times, and one row of distances serves them all.
        known = len(sites)
        site[some] = [sites.setdefault(blake2b(one).digest(), len(sites)) for one in values]
        numbers, first = np.unique(site[some], return_index=True)
        parts.append(_within(values[first[numbers >= known]], limit))
    return _Measured(sizes, _stacked(parts, math.prod(sizes.values())), site[rows], column[rows])


def _checked(found: object, state: State, count: int) -> xr.DataArray:
    """A user's distances, along ``obs`` and then the state's dimensions in the state's order."""
    geometry = state.geometry
    able = list(dict.fromkeys(dim for name in geometry.fields for dim in geometry.sizes_of(name)))
    wanted = f"a DataArray along 'obs', of length {count}, and some of {listing(able)}"
    if not isinstance(found, xr.DataArray):
        raise TypeError(f"The distance returned a {type(found).__name__}. It must return {wanted}.")
    dims = [dim for dim in able if dim in found.dims]
    if found.sizes.get("obs") != count or not dims or found.ndim != len(dims) + 1:
        raise ValueError(
            f"The distance returned the sizes {dict(found.sizes)}. It must return {wanted}."
        )
    found = align(found, state.dataset, "The distance").transpose("obs", *dims)
    found = found.copy(data=np.ascontiguousarray(found.values, float))
    if (found < 0).any():
        raise ValueError(
            f"The distance returned {float(found.min()):g}. Return its absolute value, and "
            "infinity for a place that is out of reach."
        )
    return found


def _check_dims(
    sizes: dict[Hashable, int],
    localization: Localization,
    geometry: Geometry,
    names: list[Hashable],
) -> None:
    """Refuse distances that no variable has, or that clash with a vertical or a time radius."""
    layouts = [geometry[name] for name in names if sizes.keys() <= geometry[name].sizes.keys()]
    if not layouts:
        raise ValueError(
            f"The distances are along {listing(sizes)}, but none of {listing(names)} has those "
            "dimensions. Give distances along the dimensions of what is updated."
        )
    for layout in layouts:
        grid, vertical = layout.grid, layout.vertical if localization.vertical else None
        is_odd = vertical and (vertical.dim in sizes or (grid and grid.dims != tuple(sizes)))
        if is_odd or (localization.time is not None and layout.time in sizes):
            raise ValueError(
                f"With {keyword('vertical')} or {keyword('time')}, the distances must be along the "
                f"horizontal dimensions of {layout.name!r}, but they are along {listing(sizes)}. "
                "Leave out that radius, and make it a part of your distance."
            )
