"""The times of a forecast: when it was issued, how long it has run, and when it is valid."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import is_dated
from xda.grids.units import conversion
from xda.messages import listing, warn

VALID = "valid_time"
_REFERENCES = ("forecast_reference_time", "reference_time", "reftime", "init_time")
_PERIODS = ("forecast_period", "step", "lead_time", "leadtime", "prediction_timedelta")


class Forecast(NamedTuple):
    """The time coordinates of data that is labelled as a forecast.

    Attributes
    ----------
    name, valid
        The valid time's name and values, or None if the data has only a plain time.
    issue
        The names of the reference times and periods, which are wrong once the state advances.
    """

    name: Hashable | None = None
    valid: xr.Variable | None = None
    issue: tuple[Hashable, ...] = ()


def _standard(variable: xr.Variable) -> object:
    return variable.attrs.get("standard_name")


def _is_period(name: Hashable, variable: xr.Variable) -> bool:
    if _standard(variable) == "forecast_period":
        return variable.dtype.kind in "fium"
    units = str(variable.attrs.get("units", ""))
    return name in _PERIODS and (
        variable.dtype.kind == "m" or bool(units and conversion(units, "s"))
    )


def _is_reference(name: Hashable, variable: xr.Variable) -> bool:
    standard = _standard(variable)
    return standard == "forecast_reference_time" or (name in _REFERENCES and not standard)


def find_forecast(variables: Mapping[Hashable, xr.Variable], member: Hashable | None) -> Forecast:
    """Find when a forecast is valid: as stated, or else as its reference time plus its period."""
    periods = [name for name, v in variables.items() if _is_period(name, v)]
    references = [name for name, v in variables.items() if _is_reference(name, v)]
    if not (periods or references or VALID in variables):
        return Forecast()
    plain = [name for name, v in variables.items() if _standard(v) == "time" and name != VALID]
    if "time" in variables and "time" not in references + plain:
        issued = not (references or plain) and _is_issue(variables, periods)
        (references if issued else plain).append("time")
    name, valid = _valid_time(variables, references, periods, plain)
    if valid is None:
        return Forecast()
    return Forecast(name, _without_repeats(valid, member), (*references, *periods))


def _valid_time(
    variables: Mapping[Hashable, xr.Variable],
    references: list[Hashable],
    periods: list[Hashable],
    plain: list[Hashable],
) -> tuple[Hashable, xr.Variable | None]:
    """The name of the valid time, and its values for every forecast, if the data tells them."""
    name: Hashable = VALID
    if VALID in variables and (references or not plain):
        valid = variables[VALID].to_base_variable()
    elif references and plain:
        name = max(plain, key=lambda n: (variables[n].size > 1, n == "time"))
        valid = variables[name].to_base_variable()
    elif not (references and periods):
        return name, None
    elif len(references) == len(periods) == 1:
        valid = _sum(variables, references[0], periods[0])
    else:
        raise ValueError(
            f"The data has the reference times and periods {listing(references + periods)}, so it "
            f"is not clear when it is valid. Assign that as the coordinate {VALID!r}."
        )
    # Joining forecasts that are all valid at one time leaves that time a scalar.
    sizes = {dim: size for one in references for dim, size in variables[one].sizes.items()}
    return name, valid.compute().set_dims(sizes | dict(valid.sizes))


def _without_repeats(valid: xr.Variable, member: Hashable | None) -> xr.Variable:
    """Drop the members from valid times, and any dimension of length 1 beside another."""
    if member is not None and member in valid.dims:
        if not (valid == valid.isel({member: 0})).all():
            raise ValueError(
                f"The members differ in their {VALID}, but an ensemble is valid at one time. "
                "Select from each forecast the step that is valid then."
            )
        valid = valid.isel({member: 0})
    kept = [dim for dim in valid.dims if valid.sizes[dim] > 1] or valid.dims[:1]
    return valid.isel({dim: 0 for dim in valid.dims if dim not in kept})


def _is_issue(variables: Mapping[Hashable, xr.Variable], periods: list[Hashable]) -> bool:
    """Whether a ``time`` with no standard name is when a forecast was issued."""
    time = variables["time"]
    if VALID in variables:
        return set(time.dims) <= set(variables[VALID].dims)
    if any(not set(variables[name].dims) <= set(time.dims) for name in periods):
        return True
    if is_dated(time.values) and any(variables[name].values.any() for name in periods):
        warn(
            f"'time' is taken as when the data is valid, though it has the period {periods[0]!r}. "
            "Set its standard_name to 'time' if that is right, and to 'forecast_reference_time' "
            "if the period is to be added."
        )
    return False


def _sum(variables: Mapping[Hashable, xr.Variable], start: Hashable, span: Hashable) -> xr.Variable:
    reference, period = (variables[name].to_base_variable().compute() for name in (start, span))
    units, own = (str(v.attrs.get("units", "")) for v in (period, reference))
    dated, attrs = is_dated(reference.values), {"standard_name": "time"}
    if dated and period.dtype.kind != "m" and units and (rule := conversion(units, "s")):
        microseconds = np.rint(period.values * rule[0] * 1e6)
        period = xr.Variable(period.dims, np.asarray(microseconds).astype("m8[us]"))
    if dated != (period.dtype.kind == "m") or (
        not dated and own and units and conversion(units, own.split(" since")[0]) != (1.0, 0.0)
    ):
        raise ValueError(
            f"The period {span!r} cannot be added to the reference time {start!r}. Give both their "
            f"units and call xr.decode_cf, or assign the coordinate {VALID!r}."
        )
    sizes = dict(reference.sizes) | dict(period.sizes)
    first, more = (variable.set_dims(sizes).values for variable in (reference, period))
    if first.dtype.kind == "O":
        more = pd.to_timedelta(more.ravel()).to_pytimedelta().reshape(more.shape)
    return xr.Variable(tuple(sizes), np.asarray(first + more), attrs)
