"""Flattening a CF variable to observations: points, series, padded or ragged profiles, grids."""

from collections.abc import Container, Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from xda.accounting.attributes import number_in, packing_doubts, with_usual_spelling
from xda.accounting.topics import Topic, topic_of
from xda.grids.times import is_dated
from xda.messages import keyword, listing, warn
from xda.observing.readers.dates import is_coded_time, with_dates
from xda.observing.readers.flags import is_flag
from xda.observing.readers.names import role_of_column
from xda.observing.readers.netcdf.cells import cells_of, doubtful_bytes
from xda.observing.readers.netcdf.periods import at_periods
from xda.observing.readers.records import Column, Records, Request, find_name

Index = dict[Hashable, np.ndarray]
PLACES = ("lon", "lat", "time", "depth", "height", "altitude", "pressure")


def candidates(data: xr.Dataset) -> list[str]:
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
        and not (is_coded_time(array.attrs) or is_flag(str(name), array.attrs))
        and not _is_ragged_key(array.variable)
    ]


def choose(data: xr.Dataset, request: Request, usual: Iterable[str] = ()) -> str:
    """The name of the observed variable. `usual` lists a format's defaults, the best first."""
    first = [name for name in usual if name in data.variables][:1]
    return request.choose_value(map(str, data.variables), first or candidates(data))


def placing(data: xr.Dataset, among: Iterable[str] | None = None) -> dict[str, str]:
    """The likeliest variable for each role, such as lon or time, of all or `among` some."""
    found = [
        (role, name)
        for name in (map(str, data.variables) if among is None else among)
        if (role := role_of_column(name, data.variables[name].attrs))
    ]
    return {role: name for (role, _), name in sorted(found)}


def gather(data: xr.Dataset, name: str, request: Request, scalars: Iterable[str] = ()) -> Records:
    """The observations of `name`, with a column for each variable that has a value for them.

    A scalar variable is included if it is a position, a flag or an id, or is among `scalars`.
    """
    measured, scalars = data.variables[name], {scalar.lower() for scalar in scalars}
    values = cells_of(measured, ranged=True).ravel()
    if values.dtype.kind not in "fiu":
        raise ValueError(
            f"{name!r} in {request.source} holds no numbers. Choose another {keyword('value')}."
        )
    if count := doubtful_bytes(values, measured):
        warn(
            f"{count} values of {name!r} are stored as the byte -127, and were kept. If those are "
            "cells that were never written, set that as the variable's _FillValue."
        )
    # Arrays of more dimensions are padded, or have land and cloud, which are no observations.
    rows = np.flatnonzero(np.isfinite(values)) if measured.ndim > 1 else np.arange(len(values))
    stated = measured.encoding.get("coordinates") or measured.attrs.get("coordinates", "")
    coordinates = [word.rpartition("/")[2] for word in str(stated).split()]
    rows, index = _index(data, name, coordinates, rows, request)
    columns = {name: Column(values[rows], with_usual_spelling(measured.attrs))}
    for doubt in packing_doubts(name, measured.attrs, measured.encoding):
        warn(doubt)
    for key, variable in zip(map(str, data.variables), data.variables.values(), strict=True):
        if key == name or not set(variable.dims) <= index.keys() or _is_ragged_key(variable):
            continue
        if variable.ndim or key.lower() in scalars or _is_wanted_scalar(key, data, request):
            columns[key] = _column(key, variable, index, len(rows))
    flags = [key for key in columns if key != name and is_flag(key, columns[key].attrs)]
    roles = _stated_roles(data, name, coordinates, columns, flags)
    columns |= {key: _without_position(columns[key]) for key in flags}
    placed = placing(data, [key for key in columns if key not in (name, *flags)]) | roles
    # OceanSITES may tell the depth of a fixed sensor in an attribute.
    if (depth := number_in(measured.attrs.get("sensor_depth"))) is not None:
        columns.setdefault("sensor_depth", Column(np.full(len(rows), depth), {"units": "m"}))
    _account_for_others(data, name, columns, placed, request)
    records = Records(request.source, columns, value=name, roles=roles)
    if "time" in placed and "time" not in request.columns:
        return at_periods(data, records, placed["time"], index)
    return records


def _account_for_others(
    data: xr.Dataset, name: str, columns: Container[str], placed: Container[str], request: Request
) -> None:
    """Warn of a time or a position that the observations lack, if the file has one elsewhere."""
    others = [key for key in map(str, data.variables) if key not in columns]
    lost = {
        role: key for role, key in placing(data, others).items() if role in ("lon", "lat", "time")
    }
    if lost := {r: key for r, key in lost.items() if r not in placed and r not in request.columns}:
        warn(
            f"In {request.source}, {listing(lost.values())} could not be matched with {name!r}, "
            f"which runs along {listing(data.variables[name].dims)}, so the observations have no "
            f"{' or '.join(lost)}. Give the Dataset with these on the same dimensions."
        )


def with_places_along(data: xr.Dataset, name: str) -> xr.Dataset:
    """Put a moving platform's positions along its time, where they have dimensions of their own."""
    own, roles = data.variables[name].dims, placing(data)
    time = data.variables[roles["time"]].dims if "time" in roles else ()
    if len(time) != 1 or time[0] not in own:
        return data
    apart = [data.variables[roles[role]].dims for role in ("lon", "lat") if role in roles]
    moved = {
        key: xr.Variable(time, variable.values, variable.attrs, variable.encoding)
        for key, variable in data.variables.items()
        if variable.dims in (*apart, ("POSITION",))
        and variable.ndim == 1
        and variable.dims[0] not in own
        and variable.size == data.sizes[time[0]]
        and not any(map(_is_ragged_key, data.variables.values()))
    }
    return data.drop_vars(list(moved)).assign(moved) if moved else data


def _index(
    data: xr.Dataset, name: str, coordinates: list[str], rows: np.ndarray, request: Request
) -> tuple[np.ndarray, Index]:
    """The flat cells `rows` that are no ragged padding, and their index along each dimension."""
    measured = data.variables[name]
    index = dict(zip(measured.dims, np.unravel_index(rows, measured.shape or 1), strict=False))
    _follow_ragged(data, index, request)
    _follow_levels(data, name, coordinates, index, request)
    # A ragged variable's one value is of one cast, where any other single value is of all.
    ragged = {variable.attrs.get("sample_dimension") for variable in data.variables.values()}
    single = [dim for dim, size in data.sizes.items() if size == 1 and dim not in ragged]
    index = {dim: np.zeros(len(rows), int) for dim in single} | index
    listed = np.all([found >= 0 for found in index.values()] or [rows >= 0], axis=0)
    return rows[listed], {dim: found[listed] for dim, found in index.items()}


def _column(name: str, variable: xr.Variable, index: Index, count: int) -> Column:
    """A variable's value for each of the `count` observations."""
    # A depth or a longitude is often a little outside its stated range, and right.
    role = role_of_column(name, variable.attrs)
    cells = cells_of(variable, ranged=role[0] == "lat" if role else _is_error(variable.attrs))
    picked = cells[tuple(index[dim] for dim in variable.dims)] if cells.ndim else cells
    return with_dates(Column(np.broadcast_to(picked, count), with_usual_spelling(variable.attrs)))


def _stated_roles(
    data: xr.Dataset, name: str, coordinates: list[str], found: dict[str, Column], flags: list[str]
) -> dict[str, str]:
    """The columns that the variable `name` itself gives as its position, time and error."""
    measured, others = data.variables[name], [key for key in found if key not in (name, *flags)]
    roles = placing(data, [k for k in (*coordinates, *map(str, measured.dims)) if k in others])
    dated = [
        k
        for k in (*coordinates, *map(str, measured.dims))
        if k in others and is_dated(found[k].values)
    ]
    if len(set(dated)) == 1 and "time" not in placing(data, others):
        roles["time"] = dated[0]
    if "nominal" in roles.get("depth", "").lower():
        roles["depth"] = _finest_depth(data, roles["depth"], others)
    for key in str(measured.attrs.get("ancillary_variables", "")).split():
        if key in found and _is_error(found[key].attrs):
            roles["error_std"] = key
    return roles


def _without_position(flag: Column) -> Column:
    """A flag without the attributes of a position, which it often copies from what it flags."""
    kept = {k: v for k, v in flag.attrs.items() if k not in ("axis", "positive", "units")}
    if role_of_column("", kept):
        kept = {k: v for k, v in kept.items() if k not in ("standard_name", "long_name")}
    return Column(flag.values, kept)


def _is_error(attrs: Mapping[str, object]) -> bool:
    return str(attrs.get("standard_name")).endswith("standard_error")


def _is_ragged_key(variable: xr.Variable) -> bool:
    return bool({"sample_dimension", "instance_dimension"} & variable.attrs.keys())


def _is_wanted_scalar(name: str, data: xr.Dataset, request: Request) -> bool:
    attrs, asked = data.variables[name].attrs, [request.error_std, *request.columns.values()]
    return (
        name in data.coords
        or "cf_role" in attrs
        or role_of_column(name, attrs) is not None
        or is_flag(name, attrs)
        or topic_of(name, attrs) in (Topic.GROUND, Topic.LEVEL, Topic.TIME)
        or any(isinstance(wanted, str) and find_name(wanted, [name]) for wanted in asked)
    )


def _finest_depth(data: xr.Dataset, named: str, others: list[str]) -> str:
    """The measured depth if there is one, and otherwise the nominal depth that is `named`."""
    finer = [
        key
        for key in others
        if data.variables[key].attrs.get("standard_name") == "depth"
        and set(data.variables[key].dims) > set(data.variables[named].dims)
    ]
    return finer[0] if len(finer) == 1 else named


def _ends(data: xr.Dataset, name: Hashable, request: Request) -> np.ndarray:
    """Where the records of each profile or station end, from the counts `name`."""
    child = data.variables[name].attrs["sample_dimension"]
    ends = np.cumsum(np.nan_to_num(cells_of(data.variables[name])).astype(np.int64))
    if (np.diff(ends, prepend=0) < 0).any() or ends[-1:].sum() > data.sizes[child]:
        raise ValueError(
            f"The counts {name!r} in {request.source} claim {ends[-1]:,} records, but "
            f"{child!r} holds {data.sizes[child]:,}. Fetch or write the file again."
        )
    return ends


def _follow_ragged(data: xr.Dataset, index: Index, request: Request) -> None:
    """Add each observation's profile, station or trajectory to `index`, or −1 for none."""
    for _ in range(2):  # a profile may in turn belong to a station
        for name, variable in data.variables.items():
            if variable.ndim != 1:
                continue
            own, attrs = variable.dims[0], variable.attrs
            if (child := attrs.get("sample_dimension")) in index and own not in index:
                ends = _ends(data, name, request)
                owner = np.searchsorted(ends, index[child], side="right")
                index[own] = np.where(owner < len(ends), owner, -1)
            elif (parent := attrs.get("instance_dimension")) in data.dims and own in index:
                owner = np.nan_to_num(cells_of(variable), nan=-1).astype(np.int64)
                if owner.max(initial=-1) >= data.sizes[parent]:
                    raise ValueError(
                        f"The index {name!r} in {request.source} reaches {owner.max()}, but "
                        f"{parent!r} has length {data.sizes[parent]}. Count from zero, as CF does."
                    )
                index[parent] = owner[index[own]]


def _follow_levels(
    data: xr.Dataset, name: str, named: list[str], index: Index, request: Request
) -> None:
    """Add each observation's level to `index`, where levels have their own sample dimension.

    The World Ocean Database does this: a cast has a value at each of its levels, or at none.
    """
    counts = {
        variable.attrs["sample_dimension"]: key
        for key, variable in data.variables.items()
        if variable.ndim == 1 and variable.attrs.get("sample_dimension") in data.dims
    }
    own = next((dim for dim in data.variables[name].dims if dim in counts), None)
    if own is None:
        return
    casts = data.variables[counts[own]].dims[0]
    asked = [find_name(str(given), map(str, data.variables)) for given in request.columns.values()]
    for key in (*named, *asked, *placing(data).values()):
        dims = data.variables[key].dims if key in data.variables else ()
        if len(dims) != 1 or dims[0] in index or dims[0] not in counts:
            continue
        if data.variables[counts[dims[0]]].dims != (casts,):
            continue
        ends, levels = _ends(data, counts[own], request), _ends(data, counts[dims[0]], request)
        sizes, available = np.diff(ends, prepend=0), np.diff(levels, prepend=0)
        if (unequal := (sizes > 0) & (sizes != available)).any():
            if key not in (*named, *asked) and len(index) > 2:
                continue  # another measure of the level, which some casts lack
            cast = unequal.argmax()
            raise ValueError(
                f"In {request.source}, entry {cast} along {casts!r} has {sizes[cast]} values of "
                f"{name!r} but {available[cast]} of {key!r}, so they cannot be paired. Fetch or "
                "write the file again."
            )
        index[dims[0]] = index[own] + (levels - ends)[index[casts]]
