"""Making tables of observations."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.accounting.contents import spelled
from xda.accounting.topics import Topic, topic_of
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import MEMBER_NAMES, degrees_per_unit, role_of
from xda.grids.fields import align
from xda.grids.periods import bounds_name, has_lost_bounds, stamped_at_edges
from xda.grids.state import UNNAMED
from xda.grids.units import stated_units
from xda.grids.variables import unconverted
from xda.grids.vertical.levels import physical_levels
from xda.messages import listing, warn
from xda.observing.table import IMPLIED, REJECTED, Table
from xda.observing.units import MEASURED, in_table_units, split_quantity

#: Verdicts that tell what an analysis did, and not what a measurement is worth.
_OWN_FLAGS = (REJECTED, "dart_qc")
Columns = Mapping[str, ArrayLike]
K = TypeVar("K", bound=Hashable)


def observations(
    field: str | ArrayLike | xr.DataArray,
    values: ArrayLike | None = None,
    *,
    error_std: ArrayLike,
    units: str | ArrayLike | None = None,
    **columns: ArrayLike,
) -> xr.Dataset:
    """Build a table of observations. Scalars are repeated for every row.

    Parameters
    ----------
    field : str, array_like or xarray.DataArray
        The name of the state variable that was observed. Or a gridded DataArray, whose valid
        cells become the rows, with its name as the field and its coordinates as the position.
    values : array_like, optional
        What was measured. NaN is left out of an analysis as ``"missing"``.
    error_std : float or array_like
        The standard deviation of each error, above zero. For a gridded product it may be a
        DataArray on the same grid.
    units : str or array_like, optional
        The units of `values` and `error_std`. They are converted to the state's, if it has any.
        By default they are those that `values` carries, as a pint quantity or as an attribute.
        Errors and positions that are pint quantities are converted to the table's units.
    **columns : array_like
        The position, under the state's own coordinate names or as ``lon``, ``lat`` and ``depth``
        (metres, positive down); the ``time``; and anything else to carry along.

    Returns
    -------
    xarray.Dataset
        One data variable for each column, along ``obs``. Join tables with
        ``xr.concat(tables, "obs")``, and filter them with ``isel`` or ``where(..., drop=True)``.

    Raises
    ------
    ValueError
        If the columns differ in length, an error is not above zero, or units disagree.
    TypeError
        If there are neither `values` nor a gridded DataArray.

    Examples
    --------
    >>> import xda
    >>> obs = xda.observations("temp", [14.2, 15.1], error_std=0.5, lon=[3.1, 7.4], lat=61.0)
    >>> list(obs)
    ['value', 'error_std', 'field', 'lon', 'lat']
    >>> obs["lat"].values
    array([61., 61.])
    """
    if units is not None:
        columns["units"] = units
    if values is not None:
        table = assemble({"value": values, "error_std": error_std, "field": field} | columns)
    elif isinstance(field, xr.DataArray):
        table = from_grid(field, {"error_std": error_std} | columns)
    elif isinstance(field, xr.Dataset | xr.DataTree):
        raise TypeError(
            f"The observations are a {type(field).__name__} with the variables "
            f"{listing(field.data_vars)}. Give one of them, as in observations(data[name], "
            "error_std=...), and join several tables with xr.concat(tables, 'obs')."
        )
    else:
        given = f"the field {field!r}" if isinstance(field, str) else f"a {type(field).__name__}"
        raise TypeError(
            f"There are no values for {given}. Call observations(field, values, "
            "error_std=...), or give one gridded DataArray in place of both."
        )
    Table(table)
    _doubt_flags(table, columns)
    return table


def _doubt_flags(table: xr.Dataset, given: Iterable[str]) -> None:
    """Warn of flags that call some observations bad. Only the readers of files apply flags."""
    for name in given:
        column = table.variables.get(name)
        if column is None or name in _OWN_FLAGS or topic_of(name, column.attrs) is not Topic.FLAG:
            continue
        codes = {spelled(code).lower() for code in pd.unique(column.values)[:100]}
        if len(codes) > 1 and codes & {"4", "9", "bad", "suspect", "fail", "failed", "false"}:
            warn(
                f"The column {name!r} looks like quality flags, and some may be bad, but it only "
                f"rides along. Filter the table, as in obs.isel(obs=obs[{name!r}] == 1), or give a "
                "DataFrame to xda.read_observations, which applies flags."
            )


def assemble(columns: Mapping[K, object]) -> xr.Dataset:
    """Build a table from columns that are scalars, or sequences of one length."""
    return _assemble(*_without_pint(columns))


def _without_pint(columns: Mapping[K, object]) -> tuple[dict[Hashable, Any], dict[Hashable, str]]:
    """The columns without pint, and the units that pint held for some."""
    split = {name: split_quantity(name, column) for name, column in columns.items()}
    held: dict[Hashable, str] = {name: units for name, (_, units) in split.items() if units}
    return {name: plain for name, (plain, _) in split.items()}, held


def _assemble(columns: Mapping[Hashable, object], held: Mapping[Hashable, str]) -> xr.Dataset:
    arrays = {name: _as_column(name, column) for name, column in columns.items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.size != 1}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"The columns differ in length: {found}. Give one entry for each observation, or one "
            "scalar for all."
        )
    count = next(iter(lengths.values()), 1)
    table = {}
    for name, array in arrays.items():
        is_text = len(array) > 0 and isinstance(array[0], str)
        column = (unconverted if is_text else xr.Variable)(
            ["obs"], np.broadcast_to(array, count).copy()
        )
        if isinstance(given := columns[name], xr.DataArray | xr.Variable):
            kept = ("units",) if name in MEASURED else _KEPT_ATTRIBUTES
            column.attrs = {key: text for key, text in given.attrs.items() if key in kept}
        table[name] = column
    return in_table_units(xr.Dataset(table), held)


_KEPT_ATTRIBUTES = ("standard_name", "long_name", "units", "positive", IMPLIED)


def _as_column(name: Hashable, column: object) -> np.ndarray:
    if isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "fiu":
        column = np.ma.filled(column.astype(float), np.nan)
    array = np.atleast_1d(np.asarray(column))
    if array.ndim > 1:
        raise ValueError(
            f"The column {name!r} has the shape {array.shape}, but a table is one-dimensional. "
            "Flatten it, or pass a gridded DataArray as the first argument."
        )
    if array.dtype.kind in "UST":
        array = (array.astype(str) if array.dtype.kind == "S" else array).astype(object)
    if array.dtype.kind == "O":
        return _narrow(name, array)
    return array.astype(float) if name in MEASURED and array.dtype.kind in "fiu" else array


def _narrow(name: Hashable, array: np.ndarray) -> np.ndarray:
    """Turn Python numbers and dates into NumPy's, and leave other objects alone."""
    if name != "time" and len(array) and isinstance(array[0], str):
        return array
    present = array[pd.notna(array)]
    kind = pd.api.types.infer_dtype(present)
    if kind in ("floating", "integer", "mixed-integer-float") or (
        kind == "empty" and name not in ("field", "units")
    ):
        return pd.to_numeric(array).astype(float)
    dated = kind != "empty" and isinstance(present[0], datetime.date | np.datetime64)
    if dated or (kind == "string" and name == "time"):
        try:
            return pd.to_datetime(array, utc=True, format="ISO8601").tz_localize(None).to_numpy()
        except ValueError:
            raise ValueError(
                f"The column {name!r} has times that cannot be read, among {listing(present, 3)}. "
                "Write them year first, as in '2020-04-03T12:00', or give datetime64 values."
            ) from None
    return array


def from_grid(grid: xr.DataArray, columns: Columns) -> xr.Dataset:
    """A table with one observation for each cell of `grid` that has a value."""
    plain, held = _without_pint({**columns, "value": grid})
    grid = plain.pop("value")
    values = grid.values
    valid = np.isfinite(values)

    def pick(array: xr.Variable) -> xr.Variable:
        cells = array.to_base_variable().set_dims(dict(grid.sizes)).transpose(*grid.dims)
        return xr.Variable("obs", np.asarray(cells.values)[valid], array.attrs)

    table: dict[Hashable, object] = {"value": values[valid], "error_std": None}
    table["field"] = UNNAMED if grid.name is None else str(grid.name)
    if "units" in grid.attrs and "value" not in held:
        table["units"] = stated_units(grid.name, grid.attrs)
    for name, coordinate in grid.coords.variables.items():
        reserved = name in (*MEMBER_NAMES, "obs", "units", *table)
        if not reserved and coordinate.attrs.get("standard_name") != "realization":
            table[name] = pick(_as_position(name, coordinate))
    for dim, size in grid.sizes.items():
        if dim not in grid.coords and dim != "obs":
            table[dim] = pick(xr.Variable([dim], np.arange(size)))
    geometry = Geometry(grid.to_dataset(name=UNNAMED))
    if geometry.forecast.valid is not None:
        for name in (*geometry.forecast.issue, geometry.time_name):
            table.pop(name, None)
        table["time"] = pick(geometry.forecast.valid)
    if "time" not in plain:
        _doubt_lost_bounds(geometry)
    for role, coordinate in geometry.mapped_positions(UNNAMED).items():
        table[role[:3] if role[:3] not in table else role] = pick(coordinate)
    for name, column in plain.items():
        if isinstance(column, xr.DataArray):
            if not set(column.dims) <= set(grid.dims):
                raise ValueError(
                    f"{name} has the dimensions {listing(column.dims)}, but the observed grid "
                    f"has {listing(grid.dims)}. Give a scalar, or an array on that grid."
                )
            column = pick(align(column, grid, str(name)).variable)
            if name == "error_std" and column.attrs.get("units") == grid.attrs.get("units"):
                # Errors labelled like the values are in their units, also where units= sets those.
                column = column.values
        elif np.ndim(column) and np.shape(column) == grid.shape:
            column = np.asarray(column)[valid]
        table[name] = column
    return _assemble(table, held)


def _doubt_lost_bounds(geometry: Geometry) -> None:
    name, variables = geometry.time_name, geometry.variables
    are_means = geometry.method_in_time(UNNAMED) != "point"
    if are_means and has_lost_bounds(name, variables) and stamped_at_edges(variables[name].values):
        warn(
            f"{name!r} has the bounds {bounds_name(name, variables)!r}, which a DataArray drops, "
            "so each value is taken as of its stamp, which may be the start or the end of a mean. "
            "Give the Dataset to xda.read_observations, which dates means by their bounds."
        )


def _as_position(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """A coordinate in a table's conventions: degrees, and depths in metres downward."""
    coordinate = coordinate.to_base_variable()
    role = role_of(name, coordinate.attrs)
    if role in ("longitude", "latitude"):
        scale = degrees_per_unit(name, coordinate)
        degrees = coordinate.values if scale == 1 else scale * coordinate.values.astype(float)
        return xr.Variable(coordinate.dims, degrees, {"standard_name": role})
    if name == "depth":
        flat = xr.Variable("depth", coordinate.values.ravel(), coordinate.attrs)
        if levels := physical_levels(name, flat):
            return xr.Variable(coordinate.dims, levels.depths.reshape(coordinate.shape))
    return coordinate
