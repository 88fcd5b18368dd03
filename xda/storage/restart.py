"""Writing each member into a copy of the file that it came from, for the model to restart from."""

import itertools
import shutil
from collections.abc import Hashable, Iterator
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr
from dask.task_spec import List
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xda.history import appended
from xda.messages import warn
from xda.storage.chunks import slab_shape
from xda.storage.graph import Arguments, Graph, Index, block_slices
from xda.storage.spill import Cuts, Spill

_RANGES = ("valid_min", "valid_max", "valid_range")
_Spilled = tuple[Cuts, dict[Index, str], object]


def restart_names(files: list[Path]) -> list[Path]:
    """Where each file goes in the output: under its own folder too, if the names repeat."""
    absolute = [path.absolute() for path in files]
    depth = next(
        depth
        for depth in itertools.count(1)
        if len({path.parts[-depth:] for path in absolute}) == len(files)
    )
    return [Path(*(part for part in path.parts[1:][-depth:] if part != "..")) for path in absolute]


class _Field(NamedTuple):
    name: str
    dims: tuple[Hashable, ...]
    slabs: list[list[slice]]


def write_restarts(
    ensemble: xr.Dataset, names: list[Hashable], member: Hashable, files: list[Path], folder: Path
) -> da.Array:
    """The work of copying `files` to `folder`, with the variables `names` from `ensemble`."""
    graph, fields, spills = Graph(), [], []
    for name in names:
        variable = ensemble[name].variable.transpose(member, ...).chunk()
        slab = (1, *slab_shape(variable.shape[1:], variable.dtype.itemsize))
        wanted = da.core.normalize_chunks(slab, variable.shape)
        fields.append(_Field(str(name), variable.dims, block_slices(wanted)[1:]))
        spills.append(List(*Spill.add(graph, variable.data, wanted)))
    shared = graph.constant("fields", fields)
    note = str(ensemble.attrs["history"]).splitlines()[-1]
    arguments: Arguments = {
        (i,): (i, source.absolute(), folder / name, note, shared, List(*spills))
        for i, (source, name) in enumerate(zip(files, restart_names(files), strict=True))
    }
    return graph.array(graph.map("restart", _write, arguments), ((1,) * len(files),), bool)


def _write(
    number: int, source: Path, target: Path, note: str, fields: list[_Field], spills: list[_Spilled]
) -> np.ndarray:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(target, "r+") as file:
        file.set_auto_maskandscale(False)
        for field, (cuts, spilled, _) in zip(fields, spills, strict=True):
            stored = file[field.name]
            _overwrite(stored, _Slabs(field, stored.dimensions, number, cuts, spilled))
        file.history = appended(getattr(file, "history", ""), note)
    return np.ones(1, bool)


class _Slabs:
    """One member's values, piece by piece, each with its index in the file's variable."""

    def __init__(
        self, field: _Field, dims: tuple[str, ...], number: int, cuts: Cuts, files: dict[Index, str]
    ) -> None:
        self.field, self.dims, self.number, self.cuts, self.files = field, dims, number, cuts, files

    def __iter__(self) -> Iterator[tuple[tuple[slice, ...] | EllipsisType, np.ndarray]]:
        member, *dims = self.field.dims
        for region in itertools.product(*self.field.slabs):
            block = self.cuts.read((slice(self.number, self.number + 1), *region), self.files)
            values = xr.Variable(self.field.dims, block)
            values = values if member in self.dims else values[0]
            index = dict(zip(dims, region, strict=True))
            where = tuple(index.get(dim, slice(0, 1)) for dim in self.dims)
            yield where or ..., values.transpose(*self.dims).values


def _overwrite(stored: netCDF4.Variable, slabs: _Slabs) -> None:
    """Write the values. Cells that are NaN keep what the file has, which marks them as land."""
    attrs = {key: stored.getncattr(key) for key in stored.ncattrs()}
    dtype = np.dtype(stored.dtype)
    if dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    scale, offset = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
    fills = np.hstack([attrs.get("_FillValue", []), attrs.get("missing_value", [])])
    if dtype.kind != "f":
        scale, offset = _packing(stored, attrs, dtype, slabs, fills, scale, offset)
    lowest, highest = np.inf, -np.inf
    for where, values in slabs:
        if dtype.kind != "f" or (scale, offset) != (1, 0):
            values = (values.astype(float) - offset) / scale
            values = values if dtype.kind == "f" else np.rint(values)
        lowest, highest = _extend(lowest, highest, values)
        land = np.isnan(values)
        raw = np.where(land, 0, values).astype(dtype).view(stored.dtype.newbyteorder("="))
        stored[where] = np.where(land, stored[where], raw) if land.any() else raw
    limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    lower, upper = (np.nan if v is None or isinstance(v, str) else v for v in list(limits)[:2])
    if lowest < lower or highest > upper:
        for key in attrs.keys() & _RANGES:
            stored.delncattr(key)
        warn(
            f"The analysis of {stored.name!r} leaves its valid range, so that attribute was "
            "removed: readers would hide those values. To stay within it, give bounds."
        )


def _extend(lowest: float, highest: float, values: np.ndarray) -> tuple[float, float]:
    return (
        float(np.fmin.reduce(values, axis=None, initial=lowest)),
        float(np.fmax.reduce(values, axis=None, initial=highest)),
    )


def _packing(
    stored: netCDF4.Variable,
    attrs: dict[str, Any],
    dtype: np.dtype,
    slabs: _Slabs,
    fills: np.ndarray,
    scale: float,
    offset: float,
) -> tuple[float, float]:
    """The file's scale and offset if the values fit them, and otherwise new ones."""
    lowest, highest = np.inf, -np.inf
    for _, values in slabs:
        lowest, highest = _extend(lowest, highest, values)
    info = np.iinfo(dtype)
    fills = fills[abs(fills) < 2.0**63].astype(np.int64)
    fills = fills[fills == fills.astype(stored.dtype)].astype(stored.dtype).astype(dtype)
    edges = np.unique([info.min - 1.0, *fills, info.max + 1.0])
    ends = np.sort(np.rint((np.array([lowest, highest]) - offset) / scale))
    if lowest > highest or ((edges[:-1] < ends[0]) & (ends[1] < edges[1:])).any():
        return scale, offset
    # The longest run of integers without a fill value, less a margin for rounded attributes.
    widest = int(np.diff(edges).argmax())
    start, stop = edges[widest] + 1, edges[widest + 1] - 1
    kind = np.asarray(attrs.get("scale_factor", 1.0)).dtype.type
    kind = kind if np.dtype(kind).kind == "f" else np.float64
    room = highest - lowest + 1e-6 * max(abs(lowest), abs(highest), 1e-30)
    stored.scale_factor = kind(1.01 * room / (stop - start))
    stored.add_offset = kind((lowest + highest - float(stored.scale_factor) * (start + stop)) / 2)
    for key in attrs.keys() & _RANGES:
        stored.delncattr(key)
        del attrs[key]
    return float(stored.scale_factor), float(stored.add_offset)
