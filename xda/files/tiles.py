"""Where a tile lies in its domain, and the arrays of all tiles as one array."""

import itertools
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

#: The attributes that tell of one tile, and so are untrue of the domain.
TILE_ATTRIBUTES = re.compile(r"DOMAIN_\w+|domain_decomposition|NumFilesInSet|tile_number|b[ij]")


class Span(NamedTuple):
    """A tile's cells along a dimension of `size` cells. At each end, a `halo` is a neighbour's.

    Dimensions of centres and of faces that run the same way have the same `axis`.
    """

    start: int
    stop: int
    size: int
    axis: str = ""
    halo: tuple[int, int] = (0, 0)


Spans = Mapping[Hashable, Span]


class Tile(NamedTuple):
    """A file's place in its domain. `total` is how many there must be, if the model tells."""

    path: Path
    spans: Spans
    total: int | None = None


def tile_of(path: Path, file: Any) -> Tile | None:
    """The place of an open `netCDF4.Dataset`, or None if it is no part of a larger domain."""
    attrs, sizes = file.__dict__, {name: len(dim) for name, dim in file.dimensions.items()}
    spans = _nemo_spans(attrs, sizes) or _fms_spans(file) or _mnc_spans(attrs, sizes)
    # A file that was joined or cut keeps the attributes of the tile that it came from.
    is_true = all(span.stop - span.start == sizes[dim] for dim, span in spans.items())
    if not is_true or all(sizes[dim] >= span.size for dim, span in spans.items()):
        return None
    total = attrs.get("DOMAIN_number_total")
    return Tile(path, spans, None if total is None else int(total))


def _nemo_spans(attrs: Mapping[str, Any], sizes: Mapping[str, int]) -> Spans:
    keys = [f"DOMAIN_{key}" for key in ("position_first", "position_last", "size_global")]
    if not attrs.keys() >= set(keys):
        return {}
    halos = [attrs.get(f"DOMAIN_halo_size_{end}", (0, 0)) for end in ("start", "end")]
    axes = np.array([*(attrs[key] for key in keys), *halos], int).T.tolist()
    return {
        dim: Span(first - 1, last, size, letter, (before, after))
        for letter, (first, last, size, before, after) in zip("xy", axes, strict=True)
        for dim in sizes
        if dim.partition("_")[0] == letter
    }


def _fms_spans(file: Any) -> Spans:
    spans: dict[Hashable, Span] = {}
    for dim in file.dimensions.keys() & file.variables.keys():
        if (ends := getattr(file[dim], "domain_decomposition", None)) is not None:
            origin, end, first, last = map(int, ends)
            axis = getattr(file[dim], "cartesian_axis", getattr(file[dim], "axis", dim[:3]))
            spans[dim] = Span(first - origin, last - origin + 1, end - origin + 1, axis)
    return spans


def _mnc_spans(attrs: Mapping[str, Any], sizes: Mapping[str, int]) -> Spans:
    if not attrs.keys() >= {"tile_number", "sNx", "sNy", "Nx", "Ny"}:
        return {}
    row, column = divmod(int(attrs["tile_number"]) - 1, int(attrs["Nx"] // attrs["sNx"]))
    spans: dict[Hashable, Span] = {}
    for letter, number in (("x", column), ("y", row)):
        width, size = int(attrs[f"sN{letter}"]), int(attrs[f"N{letter}"])
        start, stop = number * width, (number + 1) * width
        spans[letter.upper()] = Span(start, stop, size, letter)
        # A cell owns its western and southern faces, so the last face is the next tile's.
        spans[f"{letter.upper()}p1"] = Span(start, stop + 1, size + 1, letter, (0, 1))
    return {dim: span for dim, span in spans.items() if dim in sizes}


def uncovered_share(tiles: Sequence[Tile]) -> float:
    """The share of a domain that none of its tiles holds, on the dimensions of its centres."""
    spans = tiles[0].spans
    # Of the dimensions along one axis, the shortest is that of the centres.
    dims = {spans[d].axis: d for d in sorted(spans, key=lambda d: -spans[d].size)}.values()
    covered = np.zeros([spans[dim].size for dim in dims], bool)
    for tile in tiles:
        covered[tuple(slice(max(tile.spans[d].start, 0), tile.spans[d].stop) for d in dims)] = True
    return float(1 - covered.mean())


class Mosaic:
    """An array made of the tiles' arrays, which take tuples of slices. Elsewhere it is `gap`."""

    def __init__(
        self, dims: Sequence[Hashable], parts: Sequence[tuple[Spans, Any]], dtype: Any, gap: Any
    ) -> None:
        self.dtype, self._gap = np.dtype(dtype).newbyteorder("="), gap
        self._parts = [
            ([spans.get(d, Span(0, n, n)) for d, n in zip(dims, array.shape, strict=True)], array)
            for spans, array in parts
        ]
        self.shape = tuple(span.size for span in self._parts[0][0])

    def _box(self, index: Any) -> list[range]:
        parts = [slice(None)] * len(self.shape) if index is ... else index
        return [range(size)[part] for part, size in zip(parts, self.shape, strict=True)]

    def overlaps(self, index: Any, halos: bool = True) -> Iterator[tuple[Any, Any, Any]]:
        """Each tile's array that meets a box, with their overlap in the array and in the box."""
        box = self._box(index)
        for spans, array in self._parts:
            own, within = [], []
            for span, wanted in zip(spans, box, strict=True):
                before, after = (0, 0) if halos else span.halo
                start = max(span.start + before, wanted.start)
                stop = min(span.stop - after, wanted.stop)
                own.append(slice(start - span.start, stop - span.start))
                within.append(slice(start - wanted.start, stop - wanted.start))
            if all(part.start < part.stop for part in own):
                yield array, tuple(own) or ..., tuple(within) or ...

    def __getitem__(self, index: Any) -> np.ndarray:
        self.read_into(index, values := np.empty([*map(len, self._box(index))], self.dtype))
        return values

    def read_into(self, index: Any, values: np.ndarray) -> None:
        """Fill `values` with those of a box."""
        values[...] = self._gap
        has_halos = any(any(span.halo) for spans, _ in self._parts for span in spans)
        # Halos first, so that they count only where no tile owns the cell.
        for halos in (True, False)[: 1 + has_halos]:
            for array, own, within in self.overlaps(index, halos):
                values[within] = np.asarray(array[own])

    @cached_property
    def has_shared_cells(self) -> bool:
        """Whether any cell may be in two tiles."""
        for along in zip(*(spans for spans, _ in self._parts), strict=True):
            ends = sorted({(span.start, span.stop) for span in along})
            if any(one[1] > other[0] for one, other in itertools.pairwise(ends)):
                return True
        places = {tuple(span[:2] for span in spans) for spans, _ in self._parts}
        return len(places) < len(self._parts)

    def lazy(self) -> Any:
        """Data for a variable, of which only the parts that are asked for are read."""
        return indexing.LazilyIndexedArray(_Backend(self))


class _Backend(xr.backends.BackendArray):
    def __init__(self, mosaic: Mosaic) -> None:
        self._mosaic, self.shape, self.dtype = mosaic, mosaic.shape, mosaic.dtype

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        box = (slice(p.start, p.stop) if isinstance(p, range) else slice(p, p + 1) for p in picks)
        steps = (slice(None, None, p.step) if isinstance(p, range) else 0 for p in picks)
        return np.asarray(self._mosaic[tuple(box)][tuple(steps)])
