"""Calling the netCDF library safely: under xarray's lock, and with no chunk cache.

This is the only file that uses xarray's netCDF back end, whose lock is not public.
"""

from collections.abc import Mapping
from inspect import signature
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore, StoreBackendEntrypoint
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

#: The library is not safe in threads, so every direct call holds the lock that xarray's do.
NETCDF_LOCK = NETCDF4_PYTHON_LOCK
HDF5_MAGIC, CLASSIC_MAGICS = b"\x89HDF", (b"CDF\x01", b"CDF\x02", b"CDF\x05")
#: The options of `xarray.open_dataset` that say how the library is to open a file.
_LIBRARY_OPTIONS = {"engine", "backend_kwargs", "mode", "format", "lock", "autoclose"}
_LIBRARY_OPTIONS |= {"clobber", "diskless", "persist", "auto_complex"}


def open_uncached(path: Path, mode: Literal["r", "r+"]) -> Any:
    """Open a `netCDF4.Dataset` with no cache of its chunks. The caller holds `NETCDF_LOCK`.

    The library keeps up to 64 MiB for each chunked variable of each open file, and any variable
    with an unlimited dimension is chunked. Over an ensemble, that is most of its size. xda reads
    and writes in large slabs, which the cache does not speed up.
    """
    import netCDF4

    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(size=0)
    try:
        return netCDF4.Dataset(path, mode)
    finally:
        netCDF4.set_chunk_cache(*usual)


def open_for_editing(path: Path) -> Any:
    """Open a copy to change its values. The caller holds `NETCDF_LOCK`.

    The library reads HDF5 files that keep no order of creation, as some versions of h5netcdf wrote
    them, but does not edit them. Such a copy is first written anew.
    """
    try:
        return open_uncached(path, "r+")
    except OSError as error:
        if "write file" not in str(error):
            raise
    import netCDF4

    new = path.with_name(f"{path.name}.rewritten")
    with open_uncached(path, "r") as source, netCDF4.Dataset(new, "w", clobber=False) as target:
        _copy_group(source, target)
    new.replace(path)
    return open_uncached(path, "r+")


def _copy_group(source: Any, target: Any) -> None:
    target.setncatts(source.__dict__)
    for name, dim in source.dimensions.items():
        target.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, old in source.variables.items():
        attrs, filters, chunks = dict(old.__dict__), old.filters() or {}, old.chunking()
        options = {key: filters[key] for key in ("zlib", "complevel", "shuffle") if key in filters}
        options |= {"chunksizes": chunks} if isinstance(chunks, list) else {}
        fill = attrs.pop("_FillValue", None)
        new = target.createVariable(name, old.dtype, old.dimensions, fill_value=fill, **options)
        new.setncatts(attrs)
        for variable in (old, new):
            variable.set_auto_maskandscale(False)
            variable.set_auto_chartostring(False)
        for index in np.ndindex(old.shape[:-2]):
            new[index or ...] = old[index or ...]
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name))


def scalars_named_as_dimensions(path: Path) -> list[str]:
    """The scalar variables that have the name of a dimension, which xarray cannot hold."""
    with NETCDF_LOCK, open_uncached(path, "r") as file:
        return [
            name for name, v in file.variables.items() if name in file.dimensions and not v.ndim
        ]


def without_cache(start: bytes, options: Mapping[str, Any]) -> dict[str, Any]:
    """xarray's `options` for a file that begins with `start`, to open it by `open_uncached`."""
    able = start.startswith(HDF5_MAGIC) and not options.keys() & _LIBRARY_OPTIONS
    return {"engine": _UncachedEngine, **options} if able else dict(options)


class _UncachedEngine(StoreBackendEntrypoint):
    open_dataset_parameters = tuple(signature(StoreBackendEntrypoint.open_dataset).parameters)

    def open_dataset(
        self, filename_or_obj: Any, *, group: str | None = None, **decoding: Any
    ) -> xr.Dataset:
        opener: Any = open_uncached
        manager = CachingFileManager(opener, filename_or_obj, mode="r", lock=NETCDF_LOCK)
        # This closes the file after an error.
        with manager.acquire_context():
            return super().open_dataset(NetCDF4DataStore(manager, group, "r"), **decoding)
