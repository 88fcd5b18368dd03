"""Opening a netCDF file, GRIB file or zarr store, and refusing one that is cut short."""

import glob
import importlib.util
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.files.classic import require_whole
from xda.files.foreign import foreign_format
from xda.files.mitgcm import binary_hint
from xda.messages import keyword, listing, suggestion, warn
from xda.netcdf import (
    CLASSIC_MAGICS,
    HDF5_MAGIC,
    NETCDF_LOCK,
    scalars_named_as_dimensions,
)

PathLike = str | os.PathLike[str]
_ZARR_KEY = re.compile(r"(^|/)(zarr\.json|\.z(group|array|attrs|metadata))$|/(c|\d+)(\.\d+)*$")


def existing(path: PathLike) -> Path:
    """`path` with ~ expanded. Raises FileNotFoundError, with a hint, if it does not exist."""
    found = Path(path).expanduser()
    if not found.exists():
        beside = [p.name for p in found.parent.glob("[!.]*")] if found.parent.is_dir() else []
        hint = suggestion(found.name, beside) or " Check the path."
        raise FileNotFoundError(f"There is no file {path}.{hint}")
    return found


def matching(pattern: PathLike) -> list[Path]:
    """The files that a name or a pattern stands for, in numeric order."""
    path = Path(pattern).expanduser()
    if path.exists() or not glob.has_magic(str(path)):
        return [existing(path)]
    # Path.glob takes no absolute pattern.
    if matches := glob.glob(str(path), recursive=True):  # noqa: PTH207
        return sorted(map(Path, matches), key=numeric_order)
    raise FileNotFoundError(f"No file matches {pattern}. Check the pattern and the folder.")


def numeric_order(path: Path) -> tuple[list[int | str], str]:
    """A sort key for paths that puts 2 before 10."""
    parts = re.split(r"(\d+)", str(path))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def is_zarr(path: Path) -> bool:
    """Whether `path` is a zarr group, of either version."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def is_zarr_key(key: str) -> bool:
    """Whether a file within a zarr store, given with slashes, is one of its metadata or chunks."""
    return bool(_ZARR_KEY.search(key))


def first_bytes(path: Path, count: int = 8) -> bytes:
    """The start of a file, or nothing for a folder."""
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(count)


def is_netcdf(start: bytes) -> bool:
    """Whether a file that begins with `start` is netCDF."""
    return start.startswith((HDF5_MAGIC, *CLASSIC_MAGICS))


def open_labelled(path: Path, **options: Any) -> xr.Dataset:
    """Open a file as a Dataset without reading values. `options` go to `xarray.open_dataset`."""
    start = first_bytes(path)
    if is_zarr(path):
        options = {"engine": "zarr", "consolidated": False} | options
    elif is_netcdf(start):
        options = {"engine": "netcdf4"} | options
    elif options.get("engine", "cfgrib") == "cfgrib" and b"GRIB" in first_bytes(path, 256):
        return _open_grib(path, options)
    elif "engine" not in options:
        options = {"engine": _other_engine(path)} | options
    try:
        if start.startswith(CLASSIC_MAGICS):
            require_whole(path)
        return xr.open_dataset(
            path.absolute(), **_for_engine({"decode_timedelta": False} | options)
        )
    except PermissionError:
        raise
    except ValueError as error:
        # Restart files often count time in units that name no date.
        if "unable to decode time" in str(error) and "decode_times" not in options:
            return open_labelled(path, **options, decode_times=False)
        if "exists as a scalar" in str(error) and is_netcdf(start):
            given: Any = options.get("drop_variables") or []
            dropped = [given] if isinstance(given, str) else list(given)
            if clashing := set(scalars_named_as_dimensions(path)) - set(dropped):
                return open_labelled(path, **options | {"drop_variables": [*dropped, *clashing]})
        if is_netcdf(start) or is_zarr(path):
            raise
        raise ValueError(f"The engine {options['engine']!r} cannot read {path}: {error}") from error
    except (OSError, RuntimeError, KeyError) as error:
        group = str(options.get("group") or "").strip("/")
        if group and group not in (known := groups_of(path)):
            raise ValueError(
                f"{path} has no group {group!r}. Its groups are {listing(known)}."
            ) from None
        reason = getattr(error, "strerror", None) or error
        raise ValueError(
            f"{path} cannot be read ({reason}). It may be cut short, or still being written. "
            "Fetch or write it again."
        ) from None


def _other_engine(path: Path) -> str:
    """The name of another package's xarray engine that knows a file."""
    for name, engine in xr.backends.list_engines().items():
        # xarray's own engines go by the suffix, and have been asked by the file's contents.
        is_other = name != "cfgrib" and not engine.__module__.startswith("xarray.")
        if is_other and engine.guess_can_open(path):
            return name
    known = f": it is {found[0]}" if (found := foreign_format(first_bytes(path, 512))) else ""
    raise ValueError(
        f"{path} is neither a netCDF file nor a zarr store, nor GRIB{known}. Give one of those, or "
        f"install a plug-in with an xarray engine for its format.{binary_hint(path)}"
    )


def _for_engine(options: dict[str, Any]) -> dict[str, Any]:
    """`options`, less any that turn off a decoding which their engine does not have."""
    if options["engine"] in ("netcdf4", "zarr") or not isinstance(options["engine"], str):
        return options
    engine = xr.backends.list_engines().get(options["engine"])
    known = (engine and engine.open_dataset_parameters) or ()
    lacking = {"decode_timedelta", "decode_times"} - set(known)
    return {key: value for key, value in options.items() if key not in lacking or value}


def _open_grib(path: Path, options: dict[str, Any]) -> xr.Dataset:
    if importlib.util.find_spec("cfgrib") is None:
        raise ImportError(f"{path} is GRIB, which needs cfgrib: pip install 'xarray-da[grib]'.")
    # Left to itself, cfgrib writes an index beside the input, and skips what it cannot fit in.
    own = {"indexpath": "", "errors": "raise"} | options.get("backend_kwargs", {})
    own = {key: value for key, value in own.items() if key not in options}
    options = {"engine": "cfgrib", "decode_timedelta": True, **options, "backend_kwargs": own}
    try:
        return xr.open_dataset(path.absolute(), **options)
    except Exception as error:  # ecCodes has its own kinds
        raise ValueError(
            f"{path} cannot be read as one Dataset ({str(error).strip()[:300]}). If it is whole, "
            "choose messages that fit together, as in "
            f"{keyword('filter_by_keys', {'typeOfLevel': 'surface'})}."
        ) from None


def groups_of(path: Path) -> dict[str, int]:
    """The groups below a file's root, each with the size of its largest variable."""
    if not is_zarr(path) and not first_bytes(path).startswith(HDF5_MAGIC):
        return {}
    if is_zarr(path):
        import zarr

        found: dict[str, int] = {}
        for name, node in zarr.open_group(path, mode="r").members(max_depth=None):
            if isinstance(node, zarr.Array) and (group := name.rpartition("/")[0]):
                found[group] = max(found.get(group, 0), node.size)
        return found
    import netCDF4

    with NETCDF_LOCK, netCDF4.Dataset(path) as file:
        groups = list(file.groups.values())
        for parent in groups:
            groups += parent.groups.values()
        sizes = ((g.path[1:], [math.prod(v.shape) for v in g.variables.values()]) for g in groups)
        return {name: max(held, default=0) for name, held in sizes}


def require_state(data: xr.Dataset, path: Path) -> None:
    """Refuse the root of a file whose state is in a group."""
    largest = max((v.size for v in data.data_vars.values() if v.ndim), default=0)
    fuller = [name for name, size in groups_of(path).items() if size > largest]
    found = f"its largest variables are in the groups {listing(fuller)}. "
    found += f"Name one with {keyword('group')}."
    if fuller and not largest:
        raise ValueError(f"{path} has no fields at its root: {found}")
    if fuller:
        warn(f"Only the root of {path} was opened, but {found}")
    elif not data.data_vars:
        raise ValueError(f"{path} holds no variables. Check the file, and what is left out of it.")


def without_default_fill(data: xr.Dataset) -> xr.Dataset:
    """`data` with NaN in the cells that netCDF never wrote, where no _FillValue says so."""
    result = data.copy()
    for name in data.variables.keys() - data.indexes.keys():
        with_gaps(result.variables[name])
    return result


def with_gaps(variable: xr.Variable) -> xr.Variable:
    """Give a variable new data, with NaN in the cells that netCDF never wrote."""
    from netCDF4 import default_fillvals

    encoding = variable.encoding
    if variable.dtype.kind != "f" or "_FillValue" in {*encoding, *variable.attrs}:
        return variable
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    # Bytes have no default, and the unsigned form of a type has it in the middle of its range.
    if stored.itemsize == 1 or stored.str[1:] not in default_fillvals or "_Unsigned" in encoding:
        return variable
    scale, default = float(encoding.get("scale_factor", 1)), default_fillvals[stored.str[1:]]
    fill = float(default) * scale + float(encoding.get("add_offset", 0))
    slack = abs(1e-6 * fill if stored.kind == "f" else scale / 2)
    if stored.kind != "f" and "missing_value" not in encoding:
        # Integers have no NaN, so without this the gaps would be written as numbers.
        encoding["_FillValue"] = stored.type(default)
    if variable.chunks is not None:
        variable.data = variable.data.map_blocks(
            _blanked, fill, slack, meta=np.empty((0,) * variable.ndim, variable.dtype)
        )
    else:
        variable.data = _blanked(variable.values, fill, slack)
    return variable


def _blanked(values: np.ndarray, fill: float, slack: float) -> np.ndarray:
    if not np.fmax.reduce(values, axis=None, initial=-np.inf) >= np.float64(fill - slack):
        return values
    unwritten = (values >= np.float64(fill - slack)) & (values <= np.float64(fill + slack))
    return np.where(unwritten, np.nan, values) if unwritten.any() else values
