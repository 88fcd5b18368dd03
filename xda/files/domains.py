"""Telling which files make up one domain, and opening them as one Dataset."""

import contextlib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.files import first_bytes, is_netcdf, is_zarr, open_labelled
from xda.files.direct import stamp_of
from xda.files.mitgcm import FACES, binary_pair, open_binary, read_meta
from xda.files.tiles import TILE_ATTRIBUTES, Mosaic, Tile, tile_of, uncovered_share
from xda.messages import listing, warn
from xda.netcdf import NETCDF_LOCK, open_uncached, without_cache

#: What NEMO, FMS, MITgcm's mnc and its binary files add to a name to number a tile.
_TILE_NUMBER = re.compile(
    r"_\d{4,}(?=\.nc$)|(?<=\.nc)\.\d{4,}$|\.t\d{3,}(?=\.nc$)|\.\d{3}\.\d{3}(?=\.(data|meta)$)"
)
#: Those of MITgcm's binary grid files that tell positions, levels and land.
GRID_NAMES = ("XC", "YC", "XG", "YG", "DXG", "RC", "hFacC", "hFacW", "hFacS")
#: How the warning begins that a domain has gaps.
PARTIAL = "Only part of the domain"
_OF_ONE_FILE = ("chunksizes", "preferred_chunks", "original_shape", "contiguous")


class Domain(NamedTuple):
    """The `files` that hold some variables over a model's domain. One whole file has no `tiles`.

    `name` is the path that a single file for the whole domain would have.
    """

    name: Path
    files: list[Path]
    tiles: list[Tile]
    is_binary: bool = False

    @property
    def is_joined(self) -> bool:
        """Whether it is anything but one file that is opened as it is."""
        return self.is_binary or len(self.tiles) > 1

    @property
    def places(self) -> set[frozenset[object]]:
        """Where its tiles are."""
        return {frozenset(tile.spans.items()) for tile in self.tiles}

    @property
    def gap(self) -> float:
        """The share of the domain that is in no file, unless the model says that it is land."""
        if not self.tiles or self.tiles[0].total == len(self.tiles):
            return 0.0
        return uncovered_share(self.tiles)

    def warn_of_gap(self) -> None:
        """Warn if tiles may have been left out by mistake."""
        if self.gap:
            names = listing((tile.path.name for tile in self.tiles), 3)
            warn(
                f"{PARTIAL} is in {names}: {self.gap:.0%} of it is in no tile that was given, and "
                "is left out. Unless that is all land, give every tile, in one folder."
            )


def whole_name(path: Path) -> Path:
    """A path without any number of a tile. Both halves of a binary pair have the same."""
    whole = path.with_name(_TILE_NUMBER.sub("", path.name))
    return whole.with_suffix(".data") if whole.suffix == ".meta" else whole


def with_partners(paths: Iterable[Path]) -> list[Path]:
    """The `paths`, and after them the other half of each binary pair that has just one there."""
    given = list(paths)
    known = set(given)
    return given + [half for path in given for half in binary_pair(path) or () if half not in known]


def domains_of(paths: Iterable[Path]) -> list[Domain]:
    """Sort files into domains. Tiles of one are in one folder, and differ only in their number."""
    found: dict[tuple[Path, bool], Domain] = {}
    for path in dict.fromkeys(pair[0] if (pair := binary_pair(p)) else p for p in paths):
        is_numbered = bool(_TILE_NUMBER.search(path.name))
        if pair := binary_pair(path):
            tile: Tile | None = read_meta(pair[1]).tile
        else:
            tile = _netcdf_tile(path) if is_numbered else None
        name = path if tile is None else whole_name(path)
        new = Domain(name, [], [], is_binary=pair is not None)
        domain = found.setdefault((name, is_numbered), new)
        domain.files.extend(pair or [path])
        domain.tiles.extend([tile] if tile else [])
    return [one for domain in found.values() for one in _checked(domain)]


def _netcdf_tile(path: Path) -> Tile | None:
    tile = _place_of(path.absolute(), stamp_of(path))
    return tile and tile._replace(path=path)


@lru_cache(maxsize=2**14)
def _place_of(path: Path, version: object) -> Tile | None:
    """Read a tile's place, once for each `version` of its file."""
    if not is_netcdf(first_bytes(path)):
        return None
    try:
        with NETCDF_LOCK, open_uncached(path, "r") as file:
            return tile_of(path, file)
    except OSError:
        open_labelled(path).close()  # explains the fault
        raise


def _checked(domain: Domain) -> list[Domain]:
    """The domain, if its tiles fit together. Files that are all the same tile are members."""
    if len(tiles := domain.tiles) < 2:
        return [domain]
    places = domain.places
    if len(places) == 1 and not domain.is_binary:
        return [Domain(tile.path, [tile.path], [tile]) for tile in tiles]
    layouts = {(t.total, frozenset((d, s.size) for d, s in t.spans.items())) for t in tiles}
    if len(layouts) > 1 or len(places) < len(tiles):
        raise ValueError(
            f"The tiles like {tiles[0].path} do not fit together: some are at one place, or for "
            "another size of domain or number of tiles. Remove any that an earlier run left."
        )
    if tiles[0].total not in (None, len(tiles)):
        raise ValueError(
            f"There are {len(tiles)} tiles like {tiles[0].path}, but the model wrote "
            f"{tiles[0].total}. Give all of them."
        )
    return [domain]


def open_domain(
    domain: Domain, stack: contextlib.ExitStack, options: Mapping[str, Any]
) -> xr.Dataset:
    """Open a domain as a Dataset, for `stack` to close. `options` are xarray's."""
    if domain.is_binary:
        data = open_binary([tile.path for tile in domain.tiles])
        return data.drop_vars(options.get("drop_variables") or [], errors="ignore")
    parts = [
        stack.enter_context(open_labelled(path, **without_cache(first_bytes(path), options)))
        for path in domain.files
    ]
    return _joined(domain.tiles, parts) if domain.is_joined else parts[0]


def _joined(tiles: Sequence[Tile], parts: Sequence[xr.Dataset]) -> xr.Dataset:
    first, spans = parts[0], tiles[0].spans
    if "exch2_myFace" in first.attrs:
        raise ValueError(f"The tiles like {tiles[0].path} are laid out by exch2, {FACES}")
    for tile, part in zip(tiles[1:], parts[1:], strict=True):
        if odd := _differences(part, first, set(spans)):
            raise ValueError(
                f"{tile.path} and {tiles[0].path} seem to be tiles of one domain, but differ in "
                f"{listing(odd, 6)}. Give the tiles that the model wrote together."
            )
    variables = {}
    for name, like in first.variables.items():
        if spans.keys() & set(like.dims):
            arrays = (part.variables[name].to_base_variable() for part in parts)
            pieces = list(zip((tile.spans for tile in tiles), arrays, strict=True))
            dtype = np.result_type(*(array.dtype for _, array in pieces))
            values = Mosaic(like.dims, pieces, dtype, np.nan if dtype.kind == "f" else 0).lazy()
            encoding = {k: v for k, v in like.encoding.items() if k not in _OF_ONE_FILE}
            if len({_storage(array) for _, array in pieces}) > 1:
                encoding.pop("dtype", None)  # so that nothing takes the first tile's for all
            like = xr.Variable(like.dims, values, _of_domain(like.attrs), encoding)
        variables[name] = like
    whole = xr.Dataset(variables, attrs=_of_domain(first.attrs)).set_coords(list(first.coords))
    whole.encoding = first.encoding
    return whole


def _storage(variable: xr.Variable) -> str:
    """How a variable's values are stored in its file."""
    keys = "dtype", "_FillValue", "missing_value", "scale_factor", "add_offset"
    return repr([variable.encoding.get(key) for key in keys])


def _differences(one: xr.Dataset, other: xr.Dataset, cut: set[Hashable]) -> list[Hashable]:
    """The variables in which two tiles disagree. Those off the `cut` dimensions must be equal."""

    def is_same(mine: xr.Variable, theirs: xr.Variable) -> bool:
        sizes = [[(d, d in cut or n) for d, n in v.sizes.items()] for v in (mine, theirs)]
        if sizes[0] != sizes[1]:
            return False
        return bool(cut & set(mine.dims)) or bool(mine.compute().equals(theirs.compute()))

    ours, theirs = one.variables, other.variables
    odd = [name for name in ours if name in theirs and not is_same(ours[name], theirs[name])]
    return [*sorted(ours.keys() ^ theirs.keys(), key=str), *odd]


def _of_domain(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if not TILE_ATTRIBUTES.fullmatch(str(key))}


def grid_files(paths: Iterable[Path]) -> list[Path]:
    """The grid files among `paths`, where a folder stands for the ones that MITgcm wrote in it."""
    files = []
    for path in paths:
        if not path.is_dir() or is_zarr(path):
            files.append(path)
            continue
        binary = sorted(one for name in GRID_NAMES for one in path.glob(f"{name}.*data"))
        # Any other folder may be in a plug-in's format.
        files += binary or sorted(path.glob("grid.*t[0-9][0-9][0-9]*.nc")) or [path]
    return with_partners(files)


def open_grid_files(paths: Iterable[Path], stack: contextlib.ExitStack) -> list[xr.Dataset]:
    """Open grid files, tiles and folders, for `stack` to close."""
    files = grid_files(paths)
    # A pattern for MITgcm's grid tends to match its other output too.
    others = {p for p in files if binary_pair(p) and p.name.partition(".")[0] not in GRID_NAMES}
    domains = domains_of([path for path in files if path not in others] or files)
    for domain in [domain for domain in domains if domain.gap][:1]:
        domain.warn_of_gap()
    return [open_domain(domain, stack, {"decode_times": False}) for domain in domains]
