"""The one choice of how an ensemble is read and written, for Python, the commands and runs alike.

It goes by sizes, chunks and free memory, and reads no values. The unit of size is a *block*:
dask's ``array.chunk-size``, which is 128 MiB unless the user has set it.
"""

import enum
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.memory import chunk_bytes, free_memory
from xda.model_files.stacked import Stacked, ground_dims, is_from_opened_files
from xda.threads import available_threads

#: The blocks that an ensemble may take if it is held whole. Chunks that the user chose, or a
#: cluster, say that it should not be, whereas `open_ensemble` chunks all files, however small.
_WHOLE_IF_OPENED, _WHOLE_IF_CHUNKED = 8, 2
#: An analysis in memory takes two to three times the ensemble.
_ROOM = 4
#: A band is a stretch of each level of each file. Below the first length, in bytes, a spill is
#: faster than the calls to the system that those take. Above the second, they cost little.
_SHORTEST_STRETCH, _LONG_STRETCH = 2**12, 2**14
#: The blocks that a band may take. Each thread holds one band.
_SMALLEST_BAND, _LARGEST_BAND = 0.5, 1.75


class Way(enum.Enum):
    """How members are brought into tiles that hold all of them, or back into their own files."""

    IN_MEMORY = "in memory"
    WHOLE = "whole, since it fits in memory"
    BANDS = "in bands of the grid's rows, straight from the members' files"
    CHUNKS = "chunk by chunk, through temporary files where a chunk lacks some members"


@dataclass(frozen=True)
class Route:
    """How an ensemble is moved.

    Attributes
    ----------
    here
        Whether dask's tasks run in this process, and not on a cluster.
    bands
        The height of a band, for each dimension that is cut.
    """

    way: Way
    here: bool = True
    bands: Mapping[Hashable, int] = field(default_factory=dict)

    @property
    def is_lazy(self) -> bool:
        """Whether the work is a dask graph."""
        return self.way is not Way.IN_MEMORY

    def prepared(self, data: xr.Dataset) -> xr.Dataset:
        """Load `data` if the route reads it whole here. For a caller that computes at once."""
        if self.way is not Way.WHOLE or not self.here:
            return data
        import dask.array as da

        # Each block goes straight to its place, where computing would hold it twice.
        data = data.copy()
        lazy = [v for v in data.variables.values() if v.chunks is not None]
        loaded = [np.empty(variable.shape, variable.dtype) for variable in lazy]
        if lazy:
            da.store([variable.data for variable in lazy], loaded, lock=False)
        for variable, values in zip(lazy, loaded, strict=True):
            variable.data = values
        return data


def choose_route(data: xr.Dataset, *others: xr.Dataset | xr.DataArray | xr.Variable) -> Route:
    """How to read an ensemble, along with `others` such as static members."""
    fields: list[xr.Variable | xr.DataArray] = list(data.data_vars.variables.values())
    for other in others:
        fields += other.data_vars.variables.values() if isinstance(other, xr.Dataset) else [other]
    if all(variable.chunks is None for variable in fields):
        return Route(Way.IN_MEMORY)
    size, here = sum(variable.nbytes for variable in fields), _runs_here()
    opened = here and all(v.chunks is None or is_from_opened_files(v.data) for v in fields)
    if _fits_in_memory(size) if opened else size <= _WHOLE_IF_CHUNKED * chunk_bytes():
        return Route(Way.WHOLE, here)
    bands = _choose_bands(data) if here else {}
    return Route(Way.BANDS if bands else Way.CHUNKS, here, bands)


def choose_writing(fields: xr.Dataset, stretch_bytes: Callable[[], int]) -> Route:
    """How to write `fields` into copies of the members' files.

    `stretch_bytes` tells how long the stretches are in which their blocks could go straight there.
    """
    route = choose_route(fields)
    if route.way is Way.IN_MEMORY or (route.way is Way.WHOLE and route.here):
        return route
    banded = route.here and stretch_bytes() >= _SHORTEST_STRETCH
    return Route(Way.BANDS if banded else Way.CHUNKS, route.here)


def count_regions(observations: int, size: int) -> int:
    """Into how many regions to cut some observations, whose predictions take `size` bytes."""
    if size <= chunk_bytes() / 2:
        return 1
    return min(math.ceil(size / (chunk_bytes() / 4)), observations)


def copies_ahead(size: int) -> bool:
    """Whether a spare core is to copy member files of `size` bytes while they are being opened."""
    return available_threads() > 1 and _runs_here() and _fits_in_memory(size)


def _runs_here() -> bool:
    from xda.spill.graph import runs_here

    return runs_here()


def _fits_in_memory(size: int) -> bool:
    """Whether this process is to hold an ensemble of `size` bytes whole."""
    return size <= _WHOLE_IF_OPENED * chunk_bytes() and size <= free_memory() / _ROOM


def _choose_bands(data: xr.Dataset) -> dict[Hashable, int]:
    """The height of the bands, if the fields are still those of files that can be read so."""
    geometry, along = Geometry(data), dict[Hashable, list[Stacked]]()
    # WRF's positions run along its time too. Integer fields are never analysed.
    ground = {
        d for d in ground_dims(geometry) - {geometry.member, geometry.time_dim} if data.sizes[d] > 1
    }
    for variable in (v for v in data.data_vars.variables.values() if v.dtype.kind == "f"):
        if geometry.member in variable.dims and (cut := [d for d in variable.dims if d in ground]):
            if (stacked := Stacked.behind(variable.data)) is None:
                return {}
            along.setdefault(cut[0], []).append(stacked)
    bands = {dim: _band_height(dim, data.sizes[dim], fields) for dim, fields in along.items()}
    return bands if all(bands.values()) else {}


def _band_height(dim: Hashable, rows: int, fields: list[Stacked]) -> int:
    """The fewest rows that read at full speed, within a band's limits. Zero rules bands out."""
    largest = max(fields, key=lambda field: field.nbytes)
    if not all(field.stretch_bytes({dim: 1}) for field in fields):
        return 0
    stretch = largest.stretch_bytes({dim: 1})
    row = max(sum(field.nbytes for field in fields) / rows, 1)
    most = min(_LARGEST_BAND * chunk_bytes(), free_memory() / _ROOM / available_threads()) / row
    wanted = max(_SMALLEST_BAND * chunk_bytes() / row, _LONG_STRETCH / stretch)
    height = max(int(min(wanted, most)), 1)
    # The kernel takes columns in patches that are four rows high.
    height = min(height // 4 * 4 or height, rows)
    return height * (largest.stretch_bytes({dim: height}) >= _SHORTEST_STRETCH)
