"""Opening a netCDF file or zarr store, and refusing one that is cut short."""

import glob
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.messages import suggestion

PathLike = str | os.PathLike[str]

CLASSIC_MAGIC, HDF5_MAGIC = b"CDF", b"\x89HDF"


def existing(path: PathLike) -> Path:
    """`path`, once it is known to be there."""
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
    """A key that puts 2 before 10."""
    parts = re.split(r"(\d+)", str(path))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def is_zarr(path: Path) -> bool:
    """Whether `path` is a zarr group, of either version."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def first_bytes(path: Path, count: int = 8) -> bytes:
    """The start of a file, or nothing for a folder."""
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(count)


def is_netcdf(start: bytes) -> bool:
    """Whether a file that begins with `start` is netCDF."""
    return start.startswith(HDF5_MAGIC) or start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def open_labelled(path: Path, **options: Any) -> xr.Dataset:
    """A Dataset whose values are not read yet. `options` go to `xarray.open_dataset`."""
    start = first_bytes(path)
    if is_zarr(path):
        options = {"engine": "zarr", "consolidated": False} | options
    elif is_netcdf(start):
        options = {"engine": "netcdf4"} | options
    elif "engine" not in options:
        raise ValueError(f"{path} is neither a netCDF file nor a zarr store. Give one of those.")
    try:
        if start.startswith(CLASSIC_MAGIC):
            _require_whole(path)
        return xr.open_dataset(path.absolute(), **{"decode_timedelta": False} | options)
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(
            f"{path} cannot be read ({reason}). It may be cut short, or still being written. "
            "Fetch or write it again."
        ) from None


def _require_whole(path: Path) -> None:
    """Refuse a classic file that ends early. The netCDF library would give zeros for the rest."""
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    def padded(size: int) -> int:
        return -(-size // 4) * 4

    def named(name: str) -> int:
        return 4 + padded(len(name.encode()))

    def attributes(owner: netCDF4.Dataset | netCDF4.Variable) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        return 8 + sum(
            named(name) + 8 + padded(len(v) if isinstance(v, str) else np.asarray(v).nbytes)
            for name, v in values.items()
        )

    # A lower bound: the header in the format's narrowest variant, and the data without padding.
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
        least = 24 + sum(named(name) + 4 for name in file.dimensions) + attributes(file)
        for name, variable in file.variables.items():
            least += named(name) + 16 + 4 * variable.ndim + attributes(variable)
            least += math.prod(variable.shape) * variable.dtype.itemsize
    if (size := path.stat().st_size) < least:
        raise ValueError(
            f"{path} is cut short: its header describes {least:,} bytes, but it holds {size:,}. "
            "Fetch or write it again."
        )
