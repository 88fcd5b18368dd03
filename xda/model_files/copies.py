"""Writing each member into copies of the files that it came from, for the model to restart from."""

import contextlib
import math
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.history import appended
from xda.model_files.copier import Copier, copy_file
from xda.model_files.halos import HaloCopies, find_halos, with_halos, with_overlap
from xda.model_files.members import Member
from xda.model_files.plain_hdf5 import plain_hdf5_variables
from xda.model_files.profiles.catalogue import holds
from xda.model_files.profiles.plain_hdf5 import is_plain_hdf5
from xda.model_files.profiles.schema import Moist, Names, PlainHdf5, Profile
from xda.model_files.profiles.times import present
from xda.model_files.stored import Region, Stored, slab_regions
from xda.netcdf import NETCDF_LOCK, open_uncached
from xda.scratch import make_folder, remove_folder, temporary_directory, this_process
from xda.threads import available_threads, run_each

#: The gas constant of water vapour over that of dry air, as WRF and MPAS have them.
_VAPOUR_OVER_DRY = 461.6 / 287.0
#: Gives a block of one variable, whose first axis is the members'.
_Source = Callable[[tuple[slice, ...]], np.ndarray]


class _Field(NamedTuple):
    """How to write a variable. `regions` run over the dimensions that the ensemble has for it."""

    dims: tuple[Hashable, ...]
    regions: list[Region]
    halos: HaloCopies | None
    overlaps: dict[Hashable, int]
    bounds: list[float] | None


class _Plan(NamedTuple):
    """What all members share. `given` are the variables that the ensemble has values for."""

    given: list[str]
    fields: dict[str, _Field]
    follows: dict[str, str]
    moist: dict[str, Moist]
    group: str | None
    note: str
    bare: PlainHdf5 | None


def write_restarts(
    ensemble: xr.Dataset,
    names: list[Hashable],
    members: list[Member],
    targets: dict[Path, Path],
    profile: Profile,
    group: str | None,
    record: dict[Hashable, slice],
    stack: contextlib.ExitStack,
    copier: Copier | None = None,
    banded: bool = False,
) -> Any:
    """Copy each member's files to their `targets`, with the variables `names`.

    If those are on dask, nothing is done yet, and the work is returned as an array. It must
    be computed before `stack` closes.
    If the ensemble is at one of the files' times, `record` is that one. A `copier` may have
    begun the copies. An ensemble that was read `banded` is computed by this process's threads.
    """
    geometry, first, given = Geometry(ensemble), members[0].data, [str(name) for name in names]
    held, bare = first.variables.keys(), profile.bare if is_plain_hdf5(first, profile) else None
    follows = {name: leader for name, leader in profile.follows.items() if {name, leader} <= held}
    moist = {
        name: rule
        for name, rule in profile.moist.items()
        if {name, rule.dry, rule.vapour} <= held and holds(rule.when, first)
    }
    halos: dict[object, HaloCopies | None] = {None: None}
    records = math.prod(first.sizes[dim] for dim in record)
    fields = {name: _field(geometry, name, profile, halos, records) for name in given}
    sources = [*follows.items(), *((n, s) for n, m in moist.items() for s in (m.dry, m.vapour))]
    # Twice, since a time level may follow a variable that is itself worked out from others.
    for name, source in 2 * sources:
        if source in fields:
            fields.setdefault(name, fields[source])
    note = str(ensemble.attrs.get("history", "")).rpartition("\n")[2]
    plan = _Plan(
        given, fields, follows, moist, group, note if note.startswith("xda ") else "", bare
    )
    variables = [ensemble.variables[n].transpose(geometry.member, *fields[n].dims) for n in given]
    copies = [
        _Copies(
            i, {f.absolute(): targets[f].absolute() for f in files}, present(data, profile) | record
        )
        for i, (files, data) in enumerate(members)
    ]
    copy, arrays = copier or copy_file, dict(zip(given, variables, strict=True))
    if banded and _can_patch(plan, arrays, members, copies):
        from xda.model_files.patches import Patcher

        run_each(lambda path: copy(path, targets[path]), list(targets), available_threads())
        patcher = Patcher(
            [partial(_variables, one.targets.values(), "r+", plan) for one in copies],
            [partial(_variables, one.targets, "r", plan) for one in copies],
        )
        stack.callback(patcher.close)
        return patcher.work(arrays)
    if any(variable.chunks is not None for variable in variables):
        if copier is not None:
            copier.close()
        folder = make_folder(temporary_directory().absolute(), "xda-spill-", this_process())
        stack.callback(remove_folder, folder)
        return _lazily(copies, plan, variables, folder)
    held_whole: list[_Source] = [variable.values.__getitem__ for variable in variables]
    run_each(lambda one: _write(one, plan, held_whole, copy), copies, available_threads())
    return None


def _can_patch(
    plan: _Plan, variables: dict[str, xr.Variable], members: list[Member], copies: list["_Copies"]
) -> bool:
    """Whether each tile has all members, and is all that its part of the files needs."""
    for (_, data), one in zip(members, copies, strict=True):
        for name, variable in variables.items():
            stored = data.variables[name]
            packed = stored.encoding.keys() & {"scale_factor", "add_offset"}
            same = np.dtype(stored.encoding.get("dtype")).newbyteorder("=") == variable.dtype
            if packed or not same or not _is_as_given(name, stored.sizes, plan, one):
                return False
    tiled = all(v.chunks is not None and len(v.chunks[0]) == 1 for v in variables.values())
    return tiled and plan.bare is None and plan.fields.keys() == variables.keys()


def _is_as_given(name: str, sizes: Mapping[Hashable, int], plan: _Plan, copies: "_Copies") -> bool:
    """Whether a file with those `sizes` needs just the ensemble's values, and not its own."""
    field = plan.fields[name]
    derived = name in plan.follows or name in plan.moist or name not in plan.given
    several = any(sizes.get(dim, 1) > 1 for dim in copies.present)
    return not (derived or several or field.halos is not None or field.overlaps)


def _lazily(
    copies: list["_Copies"], plan: _Plan, variables: list[xr.Variable], folder: Path
) -> Any:
    """An analysis comes by tiles and a file is one member, so the values go by way of a spill."""
    from dask.task_spec import List

    from xda.spill.graph import Arguments, Graph
    from xda.spill.rechunk import Spill

    graph, spills, each = Graph(), [], (1,) * len(copies)
    for name, variable in zip(plan.given, variables, strict=True):
        field = plan.fields[name]
        edges = [sorted({0, *(region[dim].stop for region in field.regions)}) for dim in field.dims]
        wanted = (each, *(tuple(np.diff(stops).tolist()) for stops in edges))
        spills.append(List(*Spill.add(graph, variable.chunk().data, wanted, folder)))
    shared = graph.constant("plan", plan)
    arguments: Arguments = {(one.number,): (one, shared, List(*spills)) for one in copies}
    return graph.array(graph.map("restart", _write_spilled, arguments), (each,), bool)


def _field(
    geometry: Geometry,
    name: str,
    profile: Profile,
    halos: dict[object, HaloCopies | None],
    records: int,
) -> _Field:
    sizes, grid = geometry.sizes_of(name), None
    # Without usable positions, no cell is known to repeat another.
    with contextlib.suppress(ValueError, TypeError):
        if (found := geometry.grid_of(name)) not in halos:
            assert found is not None
            halos[found] = find_halos(found)
        grid = found
    overlaps = {
        dim: count
        for dims, count in profile.overlap.items()
        for dim in Names(dims.split()).among(sizes)
    }
    whole = [*overlaps, *(same.dims if (same := halos[grid]) else ())]
    bounds = geometry.variables[name].attrs.get("xda_bounds")
    return _Field(tuple(sizes), slab_regions(sizes, whole, records), same, overlaps, bounds)


@dataclass(frozen=True)
class _Copies:
    """A member's number, the target for each of its files, and where its present state is."""

    number: int
    targets: dict[Path, Path]
    present: dict[Hashable, int | slice]


def _write_spilled(copies: _Copies, plan: _Plan, spills: list[Any]) -> np.ndarray:
    _write(copies, plan, [partial(cuts.read, files=files) for cuts, files, _ in spills])
    return np.ones(1, bool)


def _variables(
    paths: Iterable[Path], mode: Literal["r", "r+"], plan: _Plan, stack: contextlib.ExitStack
) -> list[dict[str, Any]]:
    """Those of each file, as they are stored. The caller holds the library's lock."""
    if plan.bare is not None:
        return [
            stack.enter_context(plain_hdf5_variables(p, mode, plan.group, plan.bare)) for p in paths
        ]
    found, within = [], (plan.group or "").strip("/")
    for path in paths:
        file = stack.enter_context(open_uncached(path, mode))
        file.set_auto_maskandscale(False)
        if plan.note and mode == "r+":
            file.history = appended(getattr(file, "history", ""), plan.note)
        found.append(dict((file[within] if within else file).variables))
    return found


def _write(
    copies: _Copies,
    plan: _Plan,
    sources: list[_Source],
    copy: Callable[[Path, Path], None] = copy_file,
) -> None:
    for source, target in copies.targets.items():
        copy(source, target)
    with NETCDF_LOCK, contextlib.ExitStack() as stack:
        targets = _variables(copies.targets.values(), "r+", plan, stack)
        new = [(name, Stored(own[name])) for own in targets for name in plan.fields if name in own]
        old = dict(ChainMap(*targets))
        state = _Analysed(copies, plan, dict(zip(plan.given, sources, strict=True)), old)
        # Where each value is needed only to write itself, the copies can stand for their sources.
        if not all(state.is_as_given(name) and stored.is_simple for name, stored in new):
            old.update(ChainMap(*_variables(copies.targets, "r", plan, stack)))
        for name, stored in new:
            regions: list[Region] = [
                {dim: part for dim, part in region.items() if dim not in copies.present}
                for region in plan.fields[name].regions
            ]
            if stored.overwrite(regions, partial(state.values, name)) and not stored.is_simple:
                stored.renew_checksum(Stored(old[name]))


@dataclass(frozen=True)
class _Analysed:
    """One member's variables as its files are to hold them, slab by slab."""

    copies: _Copies
    plan: _Plan
    sources: dict[str, _Source]
    files: dict[str, netCDF4.Variable]

    def values(self, name: str, region: Region) -> xr.Variable:
        """The values in a region, with every record and time level."""
        if not self.is_as_given(name):
            return self._pair(name, region)[1]
        stored, block = self.files[name], self._block(name, region)
        if block.dtype != Stored(stored).plain:
            return self._pair(name, region)[1]
        return xr.Variable(self.plan.fields[name].dims, block).set_dims(stored.dimensions)

    def is_as_given(self, name: str) -> bool:
        """Whether the file's own values need not be read."""
        stored = self.files[name]
        sizes: dict[Hashable, int] = dict(zip(stored.dimensions, stored.shape, strict=True))
        return _is_as_given(name, sizes, self.plan, self.copies)

    def _block(self, name: str, region: Region) -> np.ndarray:
        where = (region.get(dim, slice(0, 1)) for dim in self.plan.fields[name].dims)
        return self.sources[name]((slice(self.copies.number, self.copies.number + 1), *where))[0]

    def _pair(self, name: str, region: Region) -> tuple[xr.Variable, xr.Variable]:
        """The values before and after."""
        old = new = Stored(self.files[name]).read(region)
        if (field := self.plan.fields.get(name)) is None:
            return old, old
        if name in self.sources:
            new = self._overlaid(name, old, region, field)
        if (rule := self.plan.moist.get(name)) is not None:
            parts = zip(self._pair(rule.dry, region), self._pair(rule.vapour, region), strict=True)
            before, after = (
                (dry.astype(float) + rule.base) * (1 + _VAPOUR_OVER_DRY * q.astype(float))
                for dry, q in parts
            )
            new = _moved(old, new, before, after, None)
        elif name in self.plan.follows:
            new = _moved(old, new, *self._pair(self.plan.follows[name], region), field.bounds)
        if field.halos is not None:
            new = with_halos(new, old, field.halos)
        for dim, count in field.overlaps.items():
            new = with_overlap(new, old, dim, count)
        return old, new

    def _overlaid(self, name: str, old: xr.Variable, region: Region, field: _Field) -> xr.Variable:
        """`old` with the analysis at the present, and with its increment on the other levels."""
        block = self._block(name, region)
        index = {dim: at for dim, at in self.copies.present.items() if dim in old.dims}
        record = {dim: at for dim, at in index.items() if isinstance(at, slice)}
        levels = {dim: at for dim, at in index.items() if dim not in record}
        now = old.isel(index)
        analysis = xr.Variable(field.dims, block).set_dims(dict(now.sizes))
        # Through the ensemble's own precision, values that it left alone would seem changed.
        kept = analysis.isnull() | (now.astype(block.dtype) == analysis)
        analysis = now.where(kept, analysis)
        if not index:
            return analysis
        new, part = old.copy(), old.isel(record)
        new[record] = _moved(part, part, now, analysis, field.bounds) if levels else analysis
        new[index] = analysis
        return new


def _moved(
    old: xr.Variable,
    otherwise: xr.Variable,
    before: xr.Variable,
    after: xr.Variable,
    bounds: list[float] | None,
) -> xr.Variable:
    """`old` with the increment of another field, and `otherwise` where that has none."""
    start, end = (v.set_dims(dict(old.sizes)).values for v in (before, after))
    increment = end.astype(float) - start
    moved = np.where(old.values == start, end, old.values + increment)
    if bounds is not None:
        moved = np.clip(moved, np.fmin(bounds[0], old.values), np.fmax(bounds[1], old.values))
    fallback = otherwise.transpose(*old.dims).values
    return xr.Variable(old.dims, np.where(abs(increment) > 0, moved, fallback))
