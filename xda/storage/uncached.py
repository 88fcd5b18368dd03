"""Opening netCDF-4 files without a cache of their chunks.

The library keeps up to 64 MiB for each chunked variable of each open file, and any variable with an
unlimited dimension is chunked. Over an ensemble, that is most of it. xda reads and writes in large
slabs, which the cache does not speed up.
"""

from collections.abc import Mapping
from inspect import signature
from pathlib import Path
from typing import Any, Literal

import netCDF4
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore, StoreBackendEntrypoint
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xda.files import HDF5_MAGIC, first_bytes

#: The options of `xarray.open_dataset` that say how the library is to open a file.
_LIBRARYS = {"engine", "backend_kwargs", "mode", "format", "lock", "autoclose"}
_LIBRARYS |= {"clobber", "diskless", "persist", "auto_complex"}


def open_uncached(path: Path, mode: Literal["r", "r+"]) -> netCDF4.Dataset:
    """The caller holds xarray's lock. A variable takes the size that is set when its file opens."""
    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(size=0)
    try:
        return netCDF4.Dataset(path, mode)
    finally:
        netCDF4.set_chunk_cache(*usual)


def without_cache(path: Path, options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` with an engine that opens a file so, also when a worker opens it again."""
    able = first_bytes(path).startswith(HDF5_MAGIC) and not options.keys() & _LIBRARYS
    return {"engine": _Engine, **options} if able else dict(options)


class _Engine(StoreBackendEntrypoint):
    open_dataset_parameters = tuple(signature(StoreBackendEntrypoint.open_dataset).parameters)

    def open_dataset(
        self, filename_or_obj: Any, *, group: str | None = None, **decoding: Any
    ) -> xr.Dataset:
        opener: Any = open_uncached
        manager = CachingFileManager(opener, filename_or_obj, mode="r", lock=NETCDF4_PYTHON_LOCK)
        # This closes the file after an error.
        with manager.acquire_context():
            return super().open_dataset(NetCDF4DataStore(manager, group, "r"), **decoding)
