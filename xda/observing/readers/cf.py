"""CF datasets: points, time series, trajectories, profiles (padded or ragged) and grids."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import is_dated
from xda.grids.units import conversion
from xda.messages import listing, warn
from xda.observing.readers.names import role_of_column
from xda.observing.readers.numbers import as_text
from xda.observing.readers.records import Column, Records, Request, find_name


def read_cf(data: xr.Dataset, request: Request) -> Records:
    """One variable's values as rows, with every variable that has a value for each of them."""
    variables = {str(name): variable for name, variable in data.variables.items()}
    name = request.choose_value(variables, _candidates(data))
    measured = variables[name]
    values = measured.values.ravel()
    if values.dtype.kind not in "fiu":
        raise ValueError(f"{name!r} in {request.source} holds no numbers. Choose another value=.")
    valid = _within_valid_range(values, measured)
    # Arrays of more dimensions are padded, or have land and cloud, which are no observations.
    rows = (
        np.flatnonzero(valid & np.isfinite(values)) if measured.ndim > 1 else np.arange(len(values))
    )
    index = dict(zip(measured.dims, np.unravel_index(rows, measured.shape or 1), strict=False))
    _follow_ragged(data, index, request)
    for dim, size in data.sizes.items():
        if size == 1:
            index.setdefault(dim, np.zeros(len(rows), int))
    listed = np.all([found >= 0 for found in index.values()] or [rows >= 0], axis=0)
    rows, index = rows[listed], {dim: found[listed] for dim, found in index.items()}

    columns = {name: Column(np.where(valid, values, np.nan)[rows], measured.attrs)}
    for key, variable in variables.items():
        ragged = {"sample_dimension", "instance_dimension"} & variable.attrs.keys()
        if key != name and set(variable.dims) <= index.keys() and not ragged:
            cells = variable.values
            if cells.dtype.kind in "SUT" or (cells.dtype.kind == "O" and not is_dated(cells)):
                cells = as_text(cells.ravel()).reshape(cells.shape)
            picked = cells[tuple(index[dim] for dim in variable.dims)] if cells.ndim else cells
            if variable.ndim or _is_wanted_scalar(key, data, request):
                columns[key] = Column(np.broadcast_to(picked, rows.shape), variable.attrs)

    named = f"{measured.encoding.get('coordinates', '')}".split() + [str(d) for d in measured.dims]
    found = [
        (role, key)
        for key in named
        if key in columns and (role := role_of_column(key, columns[key].attrs))
    ]
    roles = {role: key for (role, _), key in sorted(found)}
    ancillary = str(measured.attrs.get("ancillary_variables", "")).split()
    for key in ancillary:
        if key in columns and str(columns[key].attrs.get("standard_name")).endswith(
            "standard_error"
        ):
            roles["error_std"] = key
    records = Records(request.source, columns, value=name, roles=roles)
    records = _per_pixel(records, name)
    return _screen(records, [*ancillary, f"{name}_qc", "quality_level"], request)


def _per_pixel(records: Records, name: str) -> Records:
    """GHRSST's files have each pixel's time as an offset, and a bias for the user to take off."""
    columns = dict(records.columns)
    if (offset := columns.get("sst_dtime")) is not None and "time" in columns:
        unit = (conversion(offset.units or "s", "s") or (1.0,))[0]
        delay = pd.to_timedelta(
            offset.values * unit if offset.values.dtype.kind != "m" else offset.values, "s"
        )
        times = columns["time"].values
        if not is_dated(times):
            raise ValueError(
                f"The times of {records.source} are no dates to add sst_dtime to. Decode them."
            )
        delays = delay.to_pytimedelta() if times.dtype.kind == "O" else delay.to_numpy()
        columns["time"] = columns["time"]._replace(values=times + delays)
        del columns["sst_dtime"]
    if name == "sea_surface_temperature" and "sses_bias" in columns:
        corrected = columns[name].values - np.nan_to_num(columns["sses_bias"].values)
        columns[name] = columns[name]._replace(values=corrected)
    return replace(records, columns=columns)


def _candidates(data: xr.Dataset) -> list[str]:
    """The variables that may be the observed one."""
    helpers = " ".join(
        str(variable.attrs.get(key, ""))
        for variable in data.variables.values()
        for key in ("ancillary_variables", "bounds")
    ).split()
    return [
        str(name)
        for name, array in data.data_vars.items()
        if array.ndim
        and array.dtype.kind == "f"
        and name not in helpers
        and role_of_column(str(name), array.attrs) is None
    ]


def _is_wanted_scalar(name: str, data: xr.Dataset, request: Request) -> bool:
    attrs, asked = data[name].attrs, [request.error_std, *request.columns.values()]
    return (
        name in data.coords
        or "cf_role" in attrs
        or role_of_column(name, attrs) is not None
        or any(isinstance(wanted, str) and find_name(wanted, [name]) for wanted in asked)
    )


def _within_valid_range(values: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """CF counts values outside the valid range as missing, but xarray does not mask them."""
    attrs, encoding = variable.attrs, variable.encoding
    limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    valid = np.ones(len(values), bool)
    for limit, sign in zip(np.ravel(np.array(limits, object)), (1, -1), strict=False):
        if limit is None or isinstance(limit, str):
            continue
        compared = values
        if "scale_factor" in encoding and not isinstance(limit, float | np.floating):
            compared = np.rint((values - encoding.get("add_offset", 0)) / encoding["scale_factor"])
        valid &= ~(sign * compared < sign * float(limit))
    return valid


def _follow_ragged(data: xr.Dataset, index: dict[Hashable, np.ndarray], request: Request) -> None:
    """Add each row's profile, station or trajectory to `index`. Rows with none get −1."""
    for _ in range(2):  # a profile may in turn belong to a station
        for name, variable in data.variables.items():
            if variable.ndim != 1:
                continue
            own, attrs = variable.dims[0], variable.attrs
            if (child := attrs.get("sample_dimension")) in index and own not in index:
                ends = np.cumsum(np.nan_to_num(variable.values).astype(np.int64))
                if (np.diff(ends, prepend=0) < 0).any() or ends[-1:].sum() > data.sizes[child]:
                    raise ValueError(
                        f"The counts {name!r} in {request.source} claim {ends[-1]:,} records, but "
                        f"{child!r} holds {data.sizes[child]:,}. Fetch or write the file again."
                    )
                owner = np.searchsorted(ends, index[child], side="right")
                index[own] = np.where(owner < len(ends), owner, -1)
            elif (parent := attrs.get("instance_dimension")) in data.dims and own in index:
                owner = np.nan_to_num(variable.values, nan=-1).astype(np.int64)
                if owner.max(initial=-1) >= data.sizes[parent]:
                    raise ValueError(
                        f"The index {name!r} in {request.source} reaches {owner.max()}, but "
                        f"{parent!r} has length {data.sizes[parent]}. Count from zero, as CF does."
                    )
                index[parent] = owner[index[own]]


def _screen(records: Records, names: list[str], request: Request) -> Records:
    """Keep the rows whose flag is in `qc`, or by default those that it does not call bad."""
    found = (find_name(name, records.columns) for name in names)
    flags = [
        n
        for n in found
        if n and ("flag_values" in records.columns[n].attrs or re.search("qc|quality", n.lower()))
    ]
    if not flags:
        if request.qc is not None:
            raise ValueError(
                f"{records.source} has no quality flags for {records.value!r} among "
                f"{listing(records.columns)}. Leave out qc=, and filter the table with .where."
            )
        return records
    column = records.columns[flags[0]]
    if request.qc is not None:
        accepted = list(map(str, request.qc)) if column.values.dtype.kind == "O" else request.qc
        return records.take(np.isin(column.values, accepted))
    codes = np.asarray(column.attrs.get("flag_values", [])).ravel()
    meanings = str(column.attrs.get("flag_meanings", "")).lower().split()
    rejected = [c for c, word in zip(codes, meanings, strict=False) if re.search("bad|fail", word)]
    if (bad := np.isin(column.values, rejected)).any():
        warn(
            f"{bad.sum()} values of {records.value!r} were dropped, because {flags[0]!r} marks "
            "them as bad. To choose the flags to keep, give qc=."
        )
    return records.take(~bad)
