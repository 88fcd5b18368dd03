"""A member's variables, read and written without the netCDF library where their files allow."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.files import with_gaps
from xda.files.direct import Box, DirectArray, direct_arrays, stamp_of
from xda.files.domains import Domain
from xda.files.tiles import Mosaic, Spans

FILLS = "_FillValue", "missing_value"
_CODINGS = {"scale_factor", "add_offset", "least_significant_digit"}
#: The options of `xarray.open_dataset` that leave a floating-point field as its file has it.
_HARMLESS = {"drop_variables", "group", "decode_times", "decode_timedelta", "decode_coords"}


class DirectField(NamedTuple):
    """A variable of one domain: its array in each tile's file, or in the one file.

    `described` is the variable as xarray opened it, with all its records and time levels.
    """

    parts: list[tuple[Spans, DirectArray]]
    described: xr.Variable

    def stretch_bytes(self, block: Mapping[Hashable, int]) -> int:
        """The length of the stretches of a file that hold a block with these sizes."""
        sizes = tuple(block.get(dim, 1) for dim in self.described.dims)
        return self.parts[0][1].stretch_bytes(sizes)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        """Fill `out` with the values of a box, and with NaN where they are missing."""
        if len(self.parts) == 1:
            self.parts[0][1].read_into(box, out)
        else:
            Mosaic(self.described.dims, self.parts, out.dtype, np.nan).read_into(box, out)
        encoding = self.described.encoding
        for fill in (one for key in FILLS for one in np.ravel(encoding.get(key, []))):
            if fill == fill and (missing := out == fill).any():
                np.putmask(out, missing, np.nan)
        if (blanked := _blanked(out, encoding)) is not out:
            out[...] = blanked


def _blanked(values: np.ndarray, encoding: Mapping[Any, Any]) -> np.ndarray:
    if "_FillValue" in encoding:
        return values
    return with_gaps(xr.Variable(range(values.ndim), values, None, encoding)).values


class DirectFields:
    """Finds the `DirectField`s of one member. The files' layouts are read when first needed."""

    def __init__(
        self, domains: Sequence[tuple[Domain, xr.Dataset]], options: Mapping[str, Any]
    ) -> None:
        """`domains` are the member's, each as it was opened with xarray's `options`."""
        self._domains, self._group = domains, options.get("group")
        able = options.keys() <= _HARMLESS and not any(domain.is_binary for domain, _ in domains)
        paths = [path for domain, _ in domains for path in domain.files] if able else []
        self._stamps = {path: (path.absolute(), stamp_of(path)) for path in paths}

    @cached_property
    def _arrays(self) -> dict[Path, dict[str, DirectArray]]:
        return {
            path: direct_arrays(absolute, self._group, stamp)
            for path, (absolute, stamp) in self._stamps.items()
        }

    def of(self, name: Hashable) -> list[DirectField]:
        """The variable in each domain that has it, or none unless all store it plainly."""
        found = [
            self._field(name, domain, data.variables[name])
            for domain, data in self._domains
            if name in data.variables
        ]
        return [field for field in found if field] if all(found) else []

    def _field(self, name: Hashable, domain: Domain, described: xr.Variable) -> DirectField | None:
        encoding = described.encoding
        stored = np.dtype(encoding.get("dtype", bool)).newbyteorder("=")
        if stored.kind != "f" or stored != described.dtype.newbyteorder("="):
            return None
        # The library rounds a quantized variable as it writes.
        is_quantized = any(str(key).startswith("_Quantize") for key in described.attrs)
        if is_quantized or encoding.keys() & _CODINGS:
            return None
        whole: list[tuple[Path, Spans]] = [(domain.files[0], {})]
        parts = []
        for path, spans in [tile[:2] for tile in domain.tiles] if domain.is_joined else whole:
            sizes = dict(described.sizes) | {d: span.stop - span.start for d, span in spans.items()}
            array = self._arrays.get(path, {}).get(str(name))
            if array is None or array.shape != tuple(sizes[dim] for dim in described.dims):
                return None
            parts.append((spans, array))
        return DirectField(parts, described)
