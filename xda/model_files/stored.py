"""Reading and overwriting a netCDF variable in physical values, whatever its packing."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xda.grids.state import CHECKSUM
from xda.memory import slab_shape
from xda.messages import warn

_RANGES = ("valid_min", "valid_max", "valid_range")
Region = Mapping[Hashable, slice]


class Stored:
    """A variable of a file that is open with no automatic masking or scaling."""

    def __init__(self, variable: netCDF4.Variable) -> None:
        self.variable, self.dims = variable, variable.dimensions
        self.attrs = attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        #: The library gives and takes this type, in the machine's byte order.
        self.native = self.dtype = np.dtype(variable.dtype).newbyteorder("=")
        if self.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            self.dtype = np.dtype(f"u{self.dtype.itemsize}")
        self.packing = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
        usual = self.dtype == self.native and self.dtype.itemsize > 1
        default: Any = netCDF4.default_fillvals[self.native.str[1:]] if usual else []
        fills = np.hstack([attrs.get("_FillValue", default), attrs.get("missing_value", [])])
        if self.dtype.kind != "f":
            fills = fills[abs(fills) < 2.0**63].astype(np.int64)
            fills = fills[fills == fills.astype(self.native)]
        self.fills = fills.astype(self.native).astype(self.dtype)

    @property
    def plain(self) -> np.dtype | None:
        """The type of the values, if they are stored as they are."""
        return self.dtype if self.dtype.kind == "f" and self.packing == (1, 0) else None

    @property
    def is_simple(self) -> bool:
        """Whether no attribute depends on the values."""
        return self.plain is not None and not self.has_range and CHECKSUM not in self.attrs

    @property
    def has_range(self) -> bool:
        """Whether attributes tell which values are valid."""
        return any(key in self.attrs for key in _RANGES)

    def _index(self, region: Region) -> object:
        return tuple(region.get(dim, slice(None)) for dim in self.dims) or ...

    def _raw(self, region: Region) -> np.ndarray:
        return (
            np.asarray(self.variable[self._index(region)])
            .astype(self.native, copy=False)
            .view(self.dtype)
        )

    def _decoded(self, raw: np.ndarray) -> np.ndarray:
        scale, offset = self.packing
        values = raw * np.float64(scale) + offset if self.plain is None else raw
        for fill in self.fills[self.fills == self.fills]:
            if (absent := raw == fill).any():
                values = np.where(absent, np.nan, values)
        return values

    def read(self, region: Region) -> xr.Variable:
        """The values, with NaN for fill values. Dimensions that `region` lacks are whole."""
        return xr.Variable(self.dims, self._decoded(self._raw(region)))

    def overwrite(self, regions: list[Region], values_in: Callable[[Region], xr.Variable]) -> bool:
        """Write the values, and say if any may have changed. NaN keeps what the file has."""

        def slab(region: Region) -> np.ndarray:
            return values_in(region).transpose(*self.dims).values

        if self.is_simple:
            for region in regions:
                values = slab(region).astype(self.dtype, copy=False)
                if np.isnan(values.min(initial=0)):
                    values = np.where(np.isnan(values), self._raw(region), values)
                self.put(region, values)
            return True
        scale, offset = packing = self.packing
        if self.dtype.kind != "f":
            scale, offset = packing = self._repack(*_extremes(map(slab, regions)))
        extremes = []
        for region in regions:
            values, raw = slab(region), self._raw(region)
            changed = ~np.isnan(values)
            if packing == self.packing:
                changed &= values != self._decoded(raw)
            if self.dtype.kind != "f" or packing != (1, 0):
                values = (values.astype(float) - offset) / scale
                values = values if self.dtype.kind == "f" else np.rint(values)
            new = np.where(changed, values, 0).astype(self.dtype)
            if (changed := changed & (new != raw)).any():
                self.put(region, np.where(changed, new, raw))
                extremes.append(np.array(_extremes([values[changed]])))
        self._check_range(*_extremes(extremes))
        return bool(extremes) or packing != self.packing

    def overwrite_as_increment(
        self, regions: list[Region], increment_in: Callable[[Region], xr.Variable]
    ) -> None:
        """Replace all values by increments, of which zero is exact. NaN keeps what the file has."""

        def slab(region: Region) -> np.ndarray:
            return increment_in(region).transpose(*self.dims).values

        scale, zero = 1.0, 0.0
        if self.dtype.kind != "f":
            start, stop = self._free_integers()
            zero = 0.0 if start < 0 < stop else (start + stop) // 2
            largest = np.nan_to_num(_extremes(abs(slab(region)) for region in regions)[1])
            if largest > 0:
                # A power of two, so that the offset cancels exactly in any precision.
                scale = 2.0 ** np.ceil(np.log2(largest / min(zero - start, stop - zero)))
        if self.plain is None:
            self._set_packing(scale, 0.0 - zero * scale)
        self.forget_range()
        if "actual_range" in self.attrs:
            self.variable.delncattr("actual_range")
        for region in regions:
            values = slab(region)
            absent = np.isnan(values)
            values = np.where(absent, 0, values)
            values = values if self.dtype.kind == "f" else np.rint(values / scale + zero)
            self.put(region, np.where(absent, self._raw(region), values.astype(self.dtype)))

    def put(self, region: Region, raw: np.ndarray) -> None:
        """Write values as they are to be stored."""
        self.variable[self._index(region)] = raw.view(self.native)
        # Some releases of the library swap the bytes once too often in a file that they reopen.
        if not self.variable.dtype.isnative and self._raw(region).tobytes() != raw.tobytes():
            self.variable[self._index(region)] = raw.view(self.native).byteswap()
            if self._raw(region).tobytes() != raw.tobytes():
                raise OSError(
                    f"This netCDF library cannot write {self.variable.name!r} in its byte order. "
                    "Convert the members to the machine's, as with nccopy -k cdf5."
                )

    def _check_range(self, lowest: float, highest: float) -> None:
        attrs = self.attrs
        limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
        lower, upper = (np.nan if v is None or isinstance(v, str) else v for v in list(limits)[:2])
        if lowest < lower or highest > upper:
            self.forget_range()
            warn(
                f"The analysis of {self.variable.name!r} leaves its valid range, so that attribute "
                "was removed: readers would hide those values. To stay within it, give bounds."
            )

    def forget_range(self) -> None:
        """Remove the attributes that tell which values are valid."""
        for key in _RANGES:
            if self.attrs.pop(key, None) is not None:
                self.variable.delncattr(key)

    def _repack(self, lowest: float, highest: float) -> tuple[float, float]:
        """The file's scale and offset if the values fit them, and otherwise new ones."""
        (scale, offset), edges = self.packing, self._edges()
        ends = np.sort(np.rint((np.array([lowest, highest]) - offset) / scale))
        if lowest > highest or ((edges[:-1] < ends[0]) & (ends[1] < edges[1:])).any():
            return scale, offset
        start, stop = self._free_integers()
        room = highest - lowest + 1e-6 * max(abs(lowest), abs(highest), 1e-30)
        # With a margin for rounded attributes.
        scale = float(self._as_attribute(1.01 * room / (stop - start)))
        self.forget_range()
        return self._set_packing(scale, (lowest + highest - scale * (start + stop)) / 2)

    def _edges(self) -> np.ndarray:
        """The fill values, and the integers just beyond the type's range."""
        info = np.iinfo(self.dtype.name)
        return np.unique([info.min - 1.0, *self.fills, info.max + 1.0])

    def _free_integers(self) -> tuple[float, float]:
        """The ends of the longest run of integers without a fill value."""
        widest = int(np.diff(edges := self._edges()).argmax())
        return edges[widest] + 1, edges[widest + 1] - 1

    def _as_attribute(self, value: float) -> Any:
        """A scale or an offset in the precision that the file has for those."""
        dtype = np.asarray(self.attrs.get("scale_factor", 1.0)).dtype
        return dtype.type(value) if dtype.kind == "f" else np.float64(value)

    def _set_packing(self, scale: float, offset: float) -> tuple[float, float]:
        """Set a scale and an offset, and return them as they were rounded."""
        self.variable.setncattr("scale_factor", scale := self._as_attribute(scale))
        self.variable.setncattr("add_offset", offset := self._as_attribute(offset))
        return float(scale), float(offset)

    def renew_checksum(self, original: "Stored") -> None:
        """Make FMS's checksum right. One that this does not reproduce for `original` is removed."""
        if CHECKSUM not in self.attrs:
            return
        if str(self.attrs[CHECKSUM]).strip().upper().lstrip("0") == f"{original._sum():X}".lstrip(
            "0"
        ):
            self.variable.setncattr(CHECKSUM, f"{self._sum():16X}")
        else:
            self.variable.delncattr(CHECKSUM)

    def _sum(self) -> int:
        """The sum of the values' bit patterns, as 64-bit integers."""
        shape, size = self.variable.shape, self.dtype.itemsize
        regions = slab_regions(dict(zip(self.dims, shape, strict=True)))
        return sum(int(self._raw(r).view(f"i{size}").sum(dtype=np.int64)) for r in regions) % 2**64


def slab_regions(
    sizes: Mapping[Hashable, int], whole: Iterable[Hashable] = (), records: int = 1
) -> list[Region]:
    """Slabs that cover an array, and that do not cut the dimensions `whole`.

    They are small enough to be read for so many `records` at once.
    """
    steps = dict(zip(sizes, slab_shape(list(sizes.values()), 8 * records), strict=True))
    steps |= {dim: sizes[dim] for dim in whole}
    cuts = (
        [slice(i, min(i + steps[dim], size)) for i in range(0, size, steps[dim])]
        for dim, size in sizes.items()
    )
    return [dict(zip(sizes, region, strict=True)) for region in itertools.product(*cuts)]


def _extremes(arrays: Iterable[np.ndarray]) -> tuple[float, float]:
    lowest, highest = np.inf, -np.inf
    for values in arrays:
        lowest = float(np.fmin.reduce(values, axis=None, initial=lowest))
        highest = float(np.fmax.reduce(values, axis=None, initial=highest))
    return lowest, highest
