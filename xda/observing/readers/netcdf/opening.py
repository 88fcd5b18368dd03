"""Opening a file of observations as one Dataset, whatever groups it has, within stated limits."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NoReturn

import xarray as xr

from xda.files import first_bytes, open_labelled
from xda.messages import keyword, listing
from xda.netcdf import HDF5_MAGIC, NETCDF_LOCK
from xda.observing.readers.netcdf.altimetry import GROUPED_ANOMALY
from xda.observing.readers.netcdf.ioda import VALUE_GROUPS
from xda.observing.readers.netcdf.rows import candidates, placing
from xda.observing.readers.records import Request, find_name
from xda.observing.table import is_table

MOST_NESTING, MOST_GROUPS, MOST_VARIABLES, MOST_CELLS = 16, 1000, 20_000, 2**31
#: Deflate shrinks data 1,032 times at most, so a file that claims more than this lacks its data.
_MOST_COMPRESSION = 5000
#: Times are decoded once the cells that were never written are known.
_UNDECODED: dict[str, Any] = {
    "decode_times": False,
    "create_default_indexes": False,
    "cache": False,
}


@contextmanager
def open_observed(path: Path, request: Request) -> Iterator[xr.Dataset]:
    """Open a file lazily, as one Dataset of the observed variable and those that go with it."""
    with ExitStack() as stack:
        if first_bytes(path).startswith(HDF5_MAGIC) and _count_groups(path, request.source):
            opened = xr.open_groups(path, engine="netcdf4", decode_timedelta=False, **_UNDECODED)
            groups = {name.strip("/"): stack.enter_context(one) for name, one in opened.items()}
        else:
            groups = {"": stack.enter_context(_open(path, request.source, **_UNDECODED))}
        _require_written(groups, path, request.source)
        root = groups[""]
        if is_table(root):
            root.close()
            # xarray marks the durations that it saved, such as a time_span.
            saved = {n: "timedelta" in str(v.attrs.get("dtype")) for n, v in root.variables.items()}
            options = {"create_default_indexes": False, "decode_timedelta": saved}
            yield stack.enter_context(_open(path, request.source, **options))
        elif groups.keys() & set(VALUE_GROUPS):
            yield _as_one(groups, request.source)
        else:
            yield root if len(groups) == 1 else _in_scope(groups, _choose(groups, request))


def _open(path: Path, source: str, **options: Any) -> xr.Dataset:
    """Open a file. If it is a temporary copy, an error names the `source` that it came from."""
    try:
        return open_labelled(path, **options)
    except ValueError as error:
        if str(path) == source:
            raise
        raise ValueError(
            f"{source} cannot be read. It may be cut short. Fetch it again."
        ) from error


def _beyond(source: str, found: str, most: int) -> NoReturn:
    raise ValueError(
        f"{source} has {found}, and the limit is {most:,}. Cut out the part that you need."
    )


def _count_groups(path: Path, source: str) -> int:
    """The number of groups below the root. A file that cannot be opened has none."""
    import netCDF4

    count = 0
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            level = [file]
            for _ in range(MOST_NESTING + 1):
                level = [child for group in level for child in group.groups.values()]
                count += len(level)
    except RecursionError:
        _beyond(source, "groups nested hundreds deep", MOST_NESTING)
    except OSError:
        return 0
    if level:
        _beyond(source, f"groups nested over {MOST_NESTING} deep", MOST_NESTING)
    if count > MOST_GROUPS:
        _beyond(source, f"{count:,} groups", MOST_GROUPS)
    return count


def _require_written(groups: dict[str, xr.Dataset], path: Path, source: str) -> None:
    """Refuse sizes that the bytes on disk cannot back, before memory is set aside for them."""
    sizes = {
        # The stored shape counts the characters of a string.
        f"{group}/{name}".lstrip("/"): math.prod(v.encoding.get("original_shape", v.shape))
        for group, data in groups.items()
        for name, v in data.variables.items()
    }
    if len(sizes) > MOST_VARIABLES:
        _beyond(source, f"{len(sizes):,} variables", MOST_VARIABLES)
    if sum(sizes.values()) < 2**25:
        return
    name = max(sizes, key=sizes.__getitem__)
    stored = sum(p.stat().st_size for p in (path.rglob("*") if path.is_dir() else [path]))
    if sizes[name] > _MOST_COMPRESSION * stored:
        raise ValueError(
            f"The header of {source} claims {sizes[name]:,} records of {name!r}, but it holds only "
            f"{stored:,} bytes. Fetch or write it again."
        )
    if sizes[name] > MOST_CELLS:
        _beyond(source, f"{sizes[name]:,} cells in {name!r}", MOST_CELLS)
    # A sparse product leaves most of its dozen arrays unwritten.
    if (total := sum(sizes.values())) > 20 * _MOST_COMPRESSION * stored:
        raise ValueError(
            f"The header of {source} claims {total:,} cells in all, but it holds only {stored:,} "
            "bytes. Fetch or write it again."
        )


def _as_one(groups: dict[str, xr.Dataset], source: str) -> xr.Dataset:
    """Flatten IODA's groups into one Dataset, with names as in its older layout: name@Group."""
    variables = {
        f"{name}@{group}" if group else name: variable.to_base_variable()
        for group, data in groups.items()
        for name, variable in data.variables.items()
    }
    try:
        return xr.Dataset(variables, xr.Coordinates(indexes={}), groups[""].attrs)
    except ValueError as error:
        raise ValueError(f"The groups of {source} do not agree: {error}. Write it again.") from None


def _choose(groups: dict[str, xr.Dataset], request: Request) -> str:
    """The name of the group that holds the observed variable."""
    paths = {
        f"{group}/{name}".lstrip("/"): group for group in groups for name in groups[group].variables
    }
    for wanted in [request.value] if request.value else ["value", request.field]:
        if not isinstance(wanted, str):
            continue
        if (exact := find_name(wanted.lstrip("/"), paths)) is not None:
            return paths[exact]
        found = [path for path in paths if find_name(wanted, [path.rpartition("/")[2]])]
        if GROUPED_ANOMALY in found:
            return paths[GROUPED_ANOMALY]
        if len(found) == 1:
            return paths[found[0]]
        if found:
            raise ValueError(
                f"{request.source} has {listing(found)}. Say which, as in "
                f"{keyword('value', found[0])}."
            )
    if request.value is None and GROUPED_ANOMALY in paths:
        return paths[GROUPED_ANOMALY]
    if request.value is None and candidates(groups[""]):
        return ""
    measured = [f"{group}/{name}" for group in groups for name in candidates(groups[group])]
    return paths[request.choose_value(paths, [path.lstrip("/") for path in measured])]


def _in_scope(groups: dict[str, xr.Dataset], chosen: str) -> xr.Dataset:
    """A group's variables with its parents'. If they lack a position, another group's is added."""
    parts = chosen.split("/")
    line = list(dict.fromkeys("/".join(parts[:end]) for end in range(len(parts), -1, -1)))
    placed = [name for name, data in groups.items() if {"lon", "lat"} <= placing(data).keys()]
    if not set(placed) & set(line):
        own = groups[chosen].sizes.items()
        fitting = [name for name in placed if groups[name].sizes.items() & own]
        line += fitting if len(fitting) == 1 else []
    variables: dict[object, xr.Variable] = {}
    sizes: dict[object, int] = {}
    attrs: dict[object, object] = {}
    for group in line:
        attrs = groups[group].attrs | attrs
        for name, variable in groups[group].variables.items():
            if all(sizes.setdefault(dim, size) == size for dim, size in variable.sizes.items()):
                variables.setdefault(name, variable.to_base_variable())
    return xr.Dataset(variables, xr.Coordinates(indexes={}), attrs)
