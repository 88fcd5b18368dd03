"""The files of each member, of which there may be several."""

import contextlib
import itertools
import os
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from xda.files import (
    PathLike,
    first_bytes,
    groups_of,
    is_zarr,
    matching,
    numeric_order,
    open_labelled,
    require_state,
)
from xda.files.domains import Domain, domains_of, open_domain, with_partners
from xda.grids.detect.roles import role_of
from xda.memory import reuse_memory
from xda.messages import by_front_end, keyword, listing
from xda.model_files.direct import DirectFields
from xda.model_files.profiles.catalogue import PLAIN, built_in, recognised
from xda.netcdf import HDF5_MAGIC

Paths = PathLike | Iterable[PathLike] | Iterable[Iterable[PathLike]]


class Member(NamedTuple):
    """One member's files, all that they hold, and the way to its values past the library."""

    files: list[Path]
    data: xr.Dataset
    direct: DirectFields


def member_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that names and patterns stand for, in numeric order."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [path for one in given for path in matching(one)]
    if not files:
        raise ValueError("The list of member files is empty. Give paths, or a pattern.")
    seen: dict[Path, Path] = {}
    for path in files:
        if path.is_dir() and not is_zarr(path):
            raise ValueError(f"{path} is a folder. Give its files, as in '{path}/*.nc'.")
        if path.resolve() in seen:
            raise ValueError(f"{path} is the same file as {seen[path.resolve()]}. Give each once.")
        seen[path.resolve()] = path
    return sorted(with_partners(files), key=numeric_order)


def open_members(
    paths: Paths, stack: contextlib.ExitStack, group: str | None, options: Mapping[str, Any]
) -> list[Member]:
    """Open every file, for `stack` to close, and put each member's together."""
    given: list[Any] = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    lists = None
    if not all(isinstance(one, str | os.PathLike) for one in given):
        lists = [member_files(one) for one in given]
        given = [path for files in lists for path in files]
    files = member_files(given)
    reuse_memory()
    group = known_group(files[0]) if group is None else group
    options = dict(options) if group is None else {**options, "group": group}
    domains = {domain.files[0]: domain for domain in domains_of(files)}
    _require_once(domains.values())
    with warnings.catch_warnings():
        # The dimensions of a plain HDF5 file have no names until a profile gives them some.
        warnings.filterwarnings("ignore", "Duplicate dimension names present: .*phony_dim")
        opened = {path: open_domain(domain, stack, options) for path, domain in domains.items()}
    lists = _paired(opened) if lists is None else [_firsts(own, domains) for own in lists]
    _require_same_tiles([[domains[path] for path in own] for own in lists])
    for path in lists[0] if group is None else ():
        require_state(opened[path], path)
    return [
        Member(
            [file for path in own for file in domains[path].files],
            _merged({path: opened[path] for path in own}),
            DirectFields([(domains[path], opened[path]) for path in own], options),
        )
        for own in lists
    ]


def _firsts(files: list[Path], domains: Mapping[Path, Domain]) -> list[Path]:
    """The first file of each domain among the `files` of one member."""
    firsts = [path for path in files if path in domains]
    if odd := set(files) ^ {file for path in firsts for file in domains[path].files}:
        raise ValueError(
            f"{min(odd)} is a tile of a domain whose other tiles are given for another member. "
            "List all the tiles of a member together."
        )
    return firsts


def _require_once(domains: Iterable[Domain]) -> None:
    """Refuse a domain that is there both whole and in tiles, which would count as two members."""
    seen: dict[Path, Domain] = {}
    for domain in domains:
        if (other := seen.setdefault(domain.name, domain)) is not domain:
            raise ValueError(
                f"{other.files[0]} and {domain.files[0]} are one domain, both whole and in tiles. "
                "Give a pattern that matches only the files that the model restarts from."
            )


def _require_same_tiles(members: list[list[Domain]]) -> None:
    """Refuse a member that lacks tiles which others have, and warn if all lack some."""
    widest = [max(own, key=lambda domain: domain.gap) for own in members]
    least, most = (extreme(widest, key=lambda domain: domain.gap) for extreme in (min, max))
    if most.gap > least.gap + 1e-9:
        raise ValueError(
            f"The files like {most.files[0]} lack tiles: they hold {1 - most.gap:.0%} of the "
            f"domain, and those like {least.files[0]} hold {1 - least.gap:.0%}. Give every tile "
            "of each member."
        )
    for domain in widest if most.gap else ():
        if domain.places != most.places:
            raise ValueError(
                f"The files like {domain.files[0]} and those like {most.files[0]} hold different "
                "parts of the domain. Put all the tiles of each member in one folder."
            )
    most.warn_of_gap()


def known_group(path: Path) -> str | None:
    """The group in which a known model keeps its state, if the file is that model's."""
    if first_bytes(path).startswith(HDF5_MAGIC):
        bare = {p.bare.group: p for p in built_in().values() if p.bare and p.bare.group}
        with contextlib.suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
            for group in bare.keys() & groups_of(path).keys():
                with open_labelled(path, group=group) as data:
                    if recognised([data]) is bare[group]:
                        return group
    return None


def _paired(opened: dict[Path, xr.Dataset]) -> list[list[Path]]:
    """The files of each member. Those of one member hold different variables."""
    kinds: dict[frozenset[Hashable], list[Path]] = {}
    for path, data in opened.items():
        kinds.setdefault(frozenset(data.data_vars), []).append(path)
    if len(kinds) == 1:
        return [[path] for path in opened]
    # Files that lack a variable, or have one more, are odd members and not parts of one.
    fields = [_fields(names, opened[files[0]]) for names, files in kinds.items()]
    pairs = itertools.permutations(fields, 2)
    apart = all(2 * len(one & other) <= len(one) and one - other for one, other in pairs)
    if not apart or (len(kinds) == len(opened) and recognised(opened.values()) is PLAIN):
        return [[path] for path in opened]
    most, fewest = (extreme(kinds.values(), key=len) for extreme in (max, min))
    if len(most) != len(fewest):
        raise ValueError(
            f"There are {len(most)} files like {most[0]}, but {len(fewest)} like {fewest[0]}, "
            "which holds other variables. Each member needs one of each kind. Give a file of "
            f"static fields as {keyword('grid')}, and leave out any others."
        )
    keys = [_distinctions(files) for files in kinds.values()]
    for files, key in zip(kinds.values(), keys, strict=True):
        if sorted(key) != sorted(keys[0]):
            raise ValueError(
                f"Each member has {len(kinds)} files, but the paths do not tell which of "
                f"{listing(map(str, files), 3)} goes with {next(iter(opened))}. "
                + by_front_end(
                    python="Give a list of files for each member, as in "
                    "[['a1.nc', 'b1.nc'], ['a2.nc', 'b2.nc']].",
                    command="Put each member's files in its own folder.",
                )
            )
    by_key = [dict(zip(*pair, strict=True)) for pair in zip(keys, kinds.values(), strict=True)]
    return [[files[key] for files in by_key] for key in keys[0]]


def _fields(names: frozenset[Hashable], data: xr.Dataset) -> set[Hashable]:
    """The `names` other than the positions, times and bounds that all parts may repeat."""
    variables = data.variables
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in variables.values()}
    size = max((variables[name].size for name in names), default=0)
    return {
        name
        for name in names - bounds
        if role_of(name, variables[name].attrs) is None and variables[name].size >= min(size, 9)
    }


def _distinctions(files: list[Path]) -> list[tuple[str, ...]]:
    """For each path, the words and numbers in which it differs from the others."""
    words = [re.findall(r"\d+|[^\W\d_]+", str(path)) for path in files]
    if len({len(one) for one in words}) > 1:
        shared = set.intersection(*map(set, words))
        return [tuple(word for word in one if word not in shared) for one in words]
    varying = [i for i, column in enumerate(zip(*words, strict=True)) if len(set(column)) > 1]
    keys = [tuple(one[i] for i in varying) for one in words]
    # A member's number may be in its folder's name and again in its files'.
    short = [tuple(dict.fromkeys(word.lstrip("0") for word in key)) for key in keys]
    return short if len(set(short)) == len(files) else [(str(path),) for path in files]


def _merged(parts: dict[Path, xr.Dataset]) -> xr.Dataset:
    """Merge a member's files. Positions that differ under one name are each kept, numbered."""
    (first, whole), *others = parts.items()
    if not others:
        return whole
    variables: dict[Hashable, xr.Variable] = {}
    attrs: dict[Hashable, object] = {}
    coords, sizes = set(), dict(whole.sizes)
    for number, (path, part) in enumerate(parts.items(), 1):
        part = part.copy()
        places = [n for n, v in part.variables.items() if _is_position(n, v)]
        clashing = _clashes(part, variables, sizes)
        if refused := [name for name in clashing if name not in places]:
            raise ValueError(
                f"{path} and {first} seem to be parts of one member, but differ in "
                f"{listing(dict.fromkeys(refused))}. Give the files of one time, and tiles under "
                f"the model's own names, or skip a variable with {keyword('drop_variables')}."
            )
        names = {name: f"{name}_{number}" if clashing else str(name) for name in places}
        for name, variable in part.variables.items():
            own = [names[n] for n in places if set(part.variables[n].dims) <= set(variable.dims)]
            if own and name in part.data_vars and name not in places:
                variable.encoding["coordinates"] = " ".join(own)
            variables.setdefault(names.get(name, name), variable)
        coords |= {names.get(name, name) for name in part.coords}
        attrs = part.attrs | attrs
    merged = xr.Dataset(variables, attrs=attrs).set_coords(coords)
    merged.encoding = whole.encoding
    return merged


def _clashes(
    part: xr.Dataset, variables: dict[Hashable, xr.Variable], sizes: dict[Hashable, int]
) -> list[Hashable]:
    """The variables and dimensions in which `part` differs from others. Adds to their `sizes`."""
    unequal = [
        n for n, v in part.variables.items() if n in variables and not _equal(v, variables[n])
    ]
    return unequal + [
        dim for dim, size in part.sizes.items() if sizes.setdefault(dim, size) != size
    ]


def _is_position(name: Hashable, variable: xr.Variable) -> bool:
    return role_of(name, variable.attrs) in ("longitude", "latitude") and variable.dims != (name,)


def _equal(one: xr.Variable, other: xr.Variable) -> bool:
    return one.dims == other.dims and bool(one.compute().equals(other.compute()))
