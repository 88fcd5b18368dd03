"""Simulated observations of a known state."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.analysis.settings import Settings
from xda.grids.detect.layout import Geometry
from xda.grids.fields import Mask, check_mask, parse_names, real_cells, require_variables
from xda.grids.state import Labelled, State
from xda.grids.vertical.varying import Varying
from xda.kernels.random import Seed, Streams
from xda.messages import listing
from xda.observing.build import Columns, assemble, from_grid
from xda.observing.operators import Operators
from xda.observing.table import RESULTS, TIME_SPAN, Table

#: The observations' error standard deviations, for all fields or for each.
Errors = ArrayLike | Mapping[Hashable, ArrayLike]


def observe(
    truth: Labelled,
    at: xr.Dataset | None,
    *,
    error_std: Errors | None,
    count: int | None,
    variables: Hashable | Iterable[Hashable] | None,
    operator: Operators | None,
    mask: Mask | None,
    rng: Seed | None,
    position: Columns,
) -> xr.Dataset:
    """Simulate observations of a known state. See `.da.observe`."""
    state = State(truth)
    if (member := state.geometry.member) is not None:
        raise ValueError(
            f"Observations are simulated from one state, but this has the ensemble dimension "
            f"{member!r}. Pick a member with .isel({member}=0), or use .da.innovations."
        )
    if at is None and error_std is None:
        raise TypeError("observe needs error_std=, the standard deviation of the errors to add.")
    if at is not None and (position or variables is not None):
        raise TypeError("Give either a table to observe at, or variables and positions; not both.")
    if at is None and not position and operator is not None:
        raise TypeError("An operator needs to know what to predict. Give a table, or positions.")
    check_mask(mask, state.dataset)
    generator = Streams.from_rng(rng).generator("simulated observations")

    if at is None:
        assert error_std is not None
        names = _names(state, parse_names(variables), any_name=bool(operator or position))
        tables = [_template(state, n, _error_of(error_std, n), mask, position) for n in names]
        table = tables[0] if len(tables) == 1 else xr.concat(tables, "obs")
    else:
        table = Table(at).dataset.drop_vars(RESULTS, errors="ignore")
        if error_std is not None:
            table["error_std"] = _errors_at(table, error_std)
    if count is not None:
        table = _some_of(table, count, generator)
    if at is not None or position or _moves_with_the_tide(state):
        table = _with_true_values(table, truth, Settings.parse(operator=operator, mask=mask, rng=0))
    checked = Table(table)
    noise = checked.error_std * generator.standard_normal(checked.count)
    return table.assign(value=("obs", checked.value + noise))


def _some_of(table: xr.Dataset, count: int, generator: np.random.Generator) -> xr.Dataset:
    total = table.sizes["obs"]
    if not isinstance(count, int | np.integer) or not 0 <= int(count) <= total:
        raise ValueError(f"count is {count!r}. Give a whole number from 0 to {total}.")
    return table.isel(obs=np.sort(generator.choice(total, count, replace=False)))


def _errors_at(table: xr.Dataset, error_std: Errors) -> xr.DataArray:
    """`error_std` as a column of `table`, in the units of its values."""
    errors: object = error_std
    if isinstance(error_std, Mapping):
        errors = [_error_of(error_std, field) for field in table["field"].values]
    stated = {name: table[name] for name in ("value", "units") if name in table}
    return assemble(stated | {"error_std": errors})["error_std"]


def _with_true_values(table: xr.Dataset, truth: Labelled, settings: Settings) -> xr.Dataset:
    from xda.obs_tools.innovations import innovations

    # Any value would do, but about this one a direction comes out from 0 to 360.
    blank = table.assign(value=("obs", np.full(table.sizes["obs"], 180.0)))
    seen = innovations(truth, blank, settings).compute()
    return seen.assign(value=seen["predicted"]).drop_vars(RESULTS, errors="ignore")


def _moves_with_the_tide(state: State) -> bool:
    """Whether true depths differ from the coordinate ``depth``, as under a moving sea surface."""
    geometry = state.geometry
    return "depth" in state.dataset.dims and any(
        isinstance(vertical := geometry[name].vertical, Varying) and vertical.dim == "depth"
        for name in geometry.fields
    )


def _names(state: State, names: tuple[Hashable, ...] | None, any_name: bool) -> list[Hashable]:
    if names is not None:
        require_variables(() if any_name else names, state.dataset, "variables")
        return list(names)
    if not (found := state.geometry.fields):
        raise ValueError(
            f"None of {listing(state.dataset.data_vars)} is a floating-point field. Name what to "
            "observe with variables=."
        )
    return found


def _error_of(error_std: Errors, name: Hashable) -> ArrayLike:
    if not isinstance(error_std, Mapping):
        return error_std
    if name not in error_std:
        raise ValueError(
            f"error_std has entries for {listing(error_std)}, but none for {name!r}. Add one, or "
            "choose what to observe with variables=."
        )
    return error_std[name]


def _template(
    state: State, name: Hashable, error_std: ArrayLike, mask: Mask | None, position: Columns
) -> xr.Dataset:
    """One variable's rows: its real cells with their true values, or the given positions."""
    geometry = state.geometry
    means = _periods_as_columns(geometry, name)
    if position:
        columns = {"value": 0.0, "error_std": error_std, "field": str(name)}
        if name in geometry.variables and "units" in geometry.variables[name].attrs:
            columns["units"] = geometry.variables[name].attrs["units"]
        if geometry.times is not None and geometry.time_dim is None:
            columns["time"] = geometry.times.values
        if means and "time" not in position and means["time"].size == 1:
            columns |= {key: column.values.ravel() for key, column in means.items()}
        return assemble({**columns, **position})
    array = state.dataset[name]
    if (valid := geometry.forecast.valid) is not None and set(valid.dims) <= set(array.dims):
        array = array.assign_coords({geometry.time_name: valid})
    if (grid := geometry[name].grid) is not None:
        array = array.assign_coords({grid.names[r]: c for r, c in grid.coordinates.items()})
    if (real := real_cells(mask, geometry, name)) is not None:
        array = array.where(xr.DataArray(real)).assign_attrs(array.attrs)
    if not means:
        return from_grid(array, {"error_std": error_std})
    periods = {key: xr.DataArray(column) for key, column in means.items()}
    array = array.assign_coords({geometry.time_name: means["time"]})
    return from_grid(array, {"error_std": error_std} | periods)


def _periods_as_columns(geometry: Geometry, name: Hashable) -> dict[str, xr.Variable]:
    """The middle and the length of each period, if the variable holds means over periods."""
    if name not in geometry.variables or (periods := geometry.periods_of(name)) is None:
        return {}
    time, spans = geometry.variables[geometry.time_name], periods.end - periods.start
    if not set(time.dims) <= set(geometry.variables[name].dims):
        return {}
    if periods.edges.dtype.kind not in "fiu":
        spans = np.rint(spans * 1e6).astype("m8[us]")
    attrs = {key: value for key, value in time.attrs.items() if key != "bounds"}
    return {
        "time": xr.Variable(time.dims, periods.middles.reshape(time.shape), attrs),
        TIME_SPAN: xr.Variable(time.dims, spans.reshape(time.shape)),
    }
