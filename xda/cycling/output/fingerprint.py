"""What must stay the same for a run to be resumed."""

import dataclasses
import hashlib
import inspect
import re
from argparse import Namespace
from collections.abc import Collection, Mapping
from types import SimpleNamespace

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.options.static import Static
from xda.analysis.settings import STATED_IF_GIVEN, Settings
from xda.cycling.output.sinks import stacked_levels
from xda.cycling.schedule import Schedule
from xda.forecasting.forecaster import Forecaster
from xda.forecasting.frame import Frame
from xda.grids.detect.roles import require_member_dim
from xda.keywords import is_number, options_of
from xda.model_files.profiles.draft import LABELLED
from xda.models.base import SteppedModel, fields_of
from xda.observing.readers.names import role_of_column

#: An archive that does not state these was made without them.
_NOT_IN_EARLY_RUNS = ("obs_bias", "static", "anamorphosis", "terrain", "stable", "max_increment")


def describe(value: object) -> str:
    """A setting as text that is the same for equal settings. Arrays are given by a checksum."""
    if (
        isinstance(value, list | tuple)
        and value
        and isinstance(value[0], list | tuple)
        and len(value) > 2
    ):
        value = np.array(value)
    if isinstance(value, xr.DataArray):
        value = value.transpose(*sorted(value.dims, key=str)).values
    if isinstance(value, np.ndarray) and value.ndim:
        values = value.astype(float) if value.dtype.kind in "fiub" else value.astype(str)
        return f"array {hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:12]}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{k}: {describe(v)}" for k, v in value.items())) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(describe, value)) + "]"
    if isinstance(value, Static):
        return describe(_static_summary(value))
    if (options := options_of(value)) is not None:
        return _described(type(value), options)
    if callable(value):
        return "a function"
    return repr(float(value)) if is_number(value) else re.sub(" at 0x[0-9a-fA-F]+", "", str(value))


def _described(kind: type, options: Mapping[str, object]) -> str:
    # Defaults are left out, so that a later version may add fields.
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    usual = {field.name: describe(field.default) for field in fields}
    texts = {name: describe(option) for name, option in options.items()}
    inner = ", ".join(f"{name}={text}" for name, text in texts.items() if text != usual.get(name))
    return f"{kind.__name__}({inner})"


def _static_summary(static: Static) -> dict[str, object]:
    """A static ensemble's options and sizes, with the values of its first and last members."""
    history = static.history
    if not isinstance(history, xr.Dataset | xr.DataArray):  # covariance models
        return options_of(static) or {}
    arrays = history.data_vars if isinstance(history, xr.Dataset) else {"values": history}
    member = require_member_dim(history)
    ends = {n: a.isel({member: [0, -1]}) for n, a in arrays.items() if member in a.dims}
    found = {"members": history.sizes[member], "history": {n: describe(a) for n, a in ends.items()}}
    return (options_of(static) or {}) | found


def describe_run(settings: Mapping[str, object], forecaster: Forecaster) -> dict[str, str]:
    """Describe what a resumed run must share: the settings, the model, variables and grid."""
    frame, timeline, model = forecaster.frame, forecaster.timeline, forecaster.model
    values = {**settings, "the start time": timeline.label(timeline.start)}
    values["the model's dt"] = timeline.dt
    if isinstance(model, SteppedModel):
        # What a subclass adds is the user's own, and like a function is not compared.
        ours = next(kind for kind in type(model).__mro__ if kind.__module__.startswith("xda."))
        if dataclasses.is_dataclass(ours):
            values["the model"] = _described(ours, fields_of(model, ours))
    variables = {name: f"{v.dtype} {dict(v.sizes)}" for name, v in frame.variables.items()}
    values["the state's variables"] = variables
    for keyword in ("bounds", "static"):
        if units := _stated_units(settings.get(keyword)):
            values[f"the units of {keyword}="] = units
    found = {key: describe(value) for key, value in values.items()}
    # A stacked dimension is told by its levels.
    untold = (frame.time, frame.member, *stacked_levels(frame.fixed))
    for name, coordinate in frame.fixed.coords.variables.items():
        if coordinate.ndim and name not in untold:
            found[f"the coordinate {name}"] = describe(coordinate.values)
            # A period that a profile found is no setting, and earlier releases did not find it.
            if "modulo" not in str(coordinate.attrs.get(LABELLED)):
                found[f"the modulo of {name}"] = describe(coordinate.attrs.get("modulo"))
    found |= {
        f"the units of {name}": str(variable.attrs["units"])
        for name, variable in frame.variables.items()
        if "units" in variable.attrs
    }
    # A forcing along a dimension of its own may well grow as the run goes on.
    grid = {dim for variable in frame.variables.values() for dim in variable.dims}
    for name, fixed in frame.fixed.data_vars.items():
        if fixed.dtype.kind in "fiub" and set(fixed.dims) <= grid - {frame.time_dim}:
            found[f"the variable {name}"] = describe(fixed.expand_dims("value"))
    return found


def _stated_units(value: object) -> list[str]:
    """The units attributes of all arrays within a setting."""
    if isinstance(value, xr.DataArray):
        return [str(value.attrs["units"])] if "units" in value.attrs else []
    if isinstance(value, Static):
        return _stated_units(value.history)
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    parts = value if isinstance(value, list | tuple) else ()
    return [units for part in parts for units in _stated_units(part)]


def describe_attributes(settings: Settings) -> dict[str, str]:
    """Describe the attributes of a user's own method and taper. Some may change as a run goes."""
    parts = {"method": settings.method, "taper": getattr(settings.localization, "taper", None)}
    return {
        f"the {title}'s {name}": describe(value)
        for title, part in parts.items()
        for name, value in _attributes(part).items()
    }


def _attributes(part: object) -> dict[str, object]:
    """The plain values that a user's object keeps, besides the options that `describe` tells."""
    if type(part).__module__.startswith(("xda.", "builtins")) or inspect.isroutine(part):
        return {}
    told = options_of(part) or {}
    names = {name for kind in type(part).__mro__[:-1] for name in vars(kind)}
    names |= getattr(part, "__dict__", {}).keys()
    values = {n: inspect.getattr_static(part, n) for n in names - told.keys() if n[-2:] != "__"}
    # A slot holds its value behind a descriptor.
    values |= {
        n: getattr(part, n, None) for n, v in values.items() if inspect.ismemberdescriptor(v)
    }
    values = {name: _as_container(value) for name, value in sorted(values.items())}
    return {name: value for name, value in values.items() if _is_plain(value)}


def _as_container(value: object) -> object:
    """A namespace, a set or a pandas object as a dict or a list, which `describe` knows."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.to_dict()
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return vars(value) if isinstance(value, SimpleNamespace | Namespace) else value


def _is_plain(value: object) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, Mapping) else value))
    plain = isinstance(value, str | bool | np.bool_ | np.ndarray | xr.DataArray | None)
    return plain or is_number(value) or options_of(value) is not None


def require_same(stored: Mapping[str, str], given: Mapping[str, str], store: object) -> None:
    """Refuse settings that differ. One that either side does not state is not compared."""
    unstated = dict.fromkeys(STATED_IF_GIVEN, describe(None))
    stored = dict.fromkeys(_NOT_IN_EARLY_RUNS, describe(None)) | unstated | dict(stored)
    given = unstated | dict(given)
    differences = [
        f"{key} was {stored[key]}, and is now {given[key]}"
        for key in stored
        if key in given and stored[key] != given[key]
    ]
    if differences:
        raise ValueError(
            f"The run in {store} cannot be resumed with other settings: {'; '.join(differences)}. "
            "Use the same ones, or start a new run in another store."
        )


def checksum_rows(
    schedule: Schedule, rows: range, frame: Frame, offset: int, named: Collection[str]
) -> int:
    """A checksum over the cells of some rows, which are the run's from number `offset` on.

    It is over the columns that have a meaning, or are `named` by a keyword. Absent cells add
    nothing, so joining a table that has more columns does not change it.
    """
    total = 0
    for first in range(0, len(rows), 2**16):
        part = rows[first : first + 2**16]
        table = schedule.table(part)
        numbers = np.arange(len(part), dtype=np.uint64) + np.uint64(offset + first)
        for name, column in table.variables.items():
            placing = (
                name in named
                or name in frame.fixed.variables
                or any(name in v.dims for v in frame.variables.values())
            )
            if column.dims not in ((), ("obs",)) or not (placing or role_of_column(str(name), {})):
                continue
            values = np.broadcast_to(column.values, len(part))
            if name == schedule.column:
                name, values = "time", schedule.ticks[part.start : part.stop]
            given = pd.notna(values)
            cells = (
                values[given].astype(float) + 0.0
                if values.dtype.kind in "fiub"
                else values[given].astype(str).astype(object)
            )
            salt = pd.util.hash_array(np.array([str(name)], object))
            total += int(
                pd.util.hash_array(pd.util.hash_array(cells) + salt + numbers[given]).sum()
            )
    return total % 2**64


def checksum_errors(
    schedule: Schedule, rows: range, covariance: np.ndarray | None, offset: int
) -> int:
    """A checksum over the error covariance of some rows. Entries that are zero add nothing."""
    if covariance is None:
        return 0
    ids = schedule.order[rows.start : rows.stop]
    part = np.nan_to_num(covariance[np.ix_(ids, ids)])
    row, column = (index.astype(np.uint64) + np.uint64(offset) for index in part.nonzero())
    places = pd.util.hash_array(pd.util.hash_array(row) + column)
    return int(pd.util.hash_array(pd.util.hash_array(part[part != 0]) + places).sum())
