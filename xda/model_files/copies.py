"""Writing each member into copies of the files that it came from, for the model to restart from."""

import contextlib
import math
import shutil
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from xda.files.domains import Domain, domains_of
from xda.files.mitgcm import binary_pair, read_meta
from xda.files.scratch import make_folder, remove_folder, temporary_directory, this_process
from xda.grids.detect.layout import Geometry
from xda.grids.fields import VAPOUR_OVER_DRY
from xda.history import appended
from xda.model_files.formats import plain_hdf5_variables, plugin_variables, state_writer_of
from xda.model_files.halos import HaloCopies, find_halos, with_halos, with_overlap
from xda.model_files.members import Member
from xda.model_files.profiles.catalogue import holds
from xda.model_files.profiles.plain_hdf5 import is_plain_hdf5
from xda.model_files.profiles.schema import Moist, Names, PlainHdf5, Profile
from xda.model_files.profiles.times import present
from xda.model_files.stored import Region, Stored, slab_regions
from xda.model_files.tiled import tiled_variables
from xda.netcdf import NETCDF_LOCK, open_for_editing, open_uncached
from xda.threads import available_threads, run_each


def copy_file(source: Path, target: Path) -> None:
    """Copy a file, and make the target's folder if need be."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


class Copier:
    """Copies each source to its target in the background. Close it before removing those."""

    def __init__(self, targets: Mapping[Path, Path]) -> None:
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="xda-copy")
        self._begun = {
            target.absolute(): self._pool.submit(copy_file, source, target)
            for source, target in targets.items()
        }

    def __call__(self, source: Path, target: Path) -> None:
        """Wait until `target` is a fresh copy of `source`, copying it now if need be."""
        begun = self._begun.pop(target.absolute(), None)
        if begun is None or begun.cancel():
            copy_file(source, target)
        else:
            begun.result()

    def close(self) -> None:
        """Wait for the file that is being copied, and begin no other."""
        self._pool.shutdown(cancel_futures=True)


#: Gives a block of one variable, whose first axis is the members'.
_Source = Callable[[tuple[slice, ...]], np.ndarray]


class _Field(NamedTuple):
    """How to write a variable. `regions` run over the dimensions that the ensemble has for it."""

    dims: tuple[Hashable, ...]
    regions: list[Region]
    halos: HaloCopies | None
    overlaps: dict[Hashable, int]
    bounds: list[float] | None


class WritingPlan(NamedTuple):
    """How every member is written. `given` are the variables that the ensemble has values for.

    In files of `increments`, the `zeroed` variables are state that was not analysed.
    """

    given: list[str]
    fields: dict[str, _Field]
    follows: dict[str, str]
    moist: dict[str, Moist]
    group: str | None
    note: str
    bare: PlainHdf5 | None
    increments: bool = False
    zeroed: tuple[str, ...] = ()


class MemberWriter:
    """Writes copies of each member's files, with new values of the variables `names`.

    Each way of writing takes those variables as `fields`, as `BandWriter` does too. If the ensemble
    is at one of the files' times, `record` is that one. Given `increments_of`, which names all the
    state in the files, the copies hold increments in place of that state.
    """

    def __init__(
        self,
        geometry: Geometry,
        names: list[Hashable],
        members: list[Member],
        targets: dict[Path, Path],
        profile: Profile,
        *,
        group: str | None,
        record: dict[Hashable, slice],
        increments_of: Iterable[Hashable] | None = None,
    ) -> None:
        self.member, self.members = geometry.member, members
        self.plan = _plan_of(
            geometry, list(map(str, names)), members[0].data, profile, group, record
        )
        if increments_of is not None:
            self.plan = _for_increments(self.plan, increments_of)
        self.copies = [
            MemberCopies(
                number,
                {path.absolute(): targets[path].absolute() for path in files},
                present(data, profile) | record,
                {path.absolute() for path in files if _is_for_plugin(path)},
                domains_of(path.absolute() for path in files),
            )
            for number, (files, data, _) in enumerate(members)
        ]

    def arranged(self, fields: xr.Dataset) -> dict[str, xr.Variable]:
        """The variables to write, each with the members along its first axis."""
        plan = self.plan
        return {
            n: fields.variables[n].transpose(self.member, *plan.fields[n].dims) for n in plan.given
        }

    def write(self, fields: xr.Dataset, copier: Copier | None = None) -> None:
        """Write fields that are in memory, several members at a time."""
        sources: list[_Source] = [v.values.__getitem__ for v in self.arranged(fields).values()]
        write = partial(_write, plan=self.plan, sources=sources, copy=copier or copy_file)
        run_each(write, self.copies, available_threads())

    def write_by_spill(self, fields: xr.Dataset, stack: contextlib.ExitStack) -> Any:
        """The dask work of writing tiles by way of a spill, since a file wants a whole member."""
        from xda.spill.graph import Arguments, Graph, List
        from xda.spill.rechunk import Spill

        folder = make_folder(temporary_directory().absolute(), "xda-spill-", this_process())
        stack.callback(remove_folder, folder)
        graph, spills, each = Graph(), [], (1,) * len(self.copies)
        for name, variable in self.arranged(fields).items():
            field = self.plan.fields[name]
            edges = [sorted({0, *(part[dim].stop for part in field.regions)}) for dim in field.dims]
            wanted = (each, *(tuple(np.diff(stops).tolist()) for stops in edges))
            spills.append(List(*Spill.add(graph, variable.chunk().data, wanted, folder)))
        shared = graph.constant("plan", self.plan)
        arguments: Arguments = {(c.number,): (c, shared, List(*spills)) for c in self.copies}
        return graph.array(graph.map("restart", _write_spilled, arguments), (each,), bool)


def _plan_of(
    geometry: Geometry,
    given: list[str],
    first: xr.Dataset,
    profile: Profile,
    group: str | None,
    record: dict[Hashable, slice],
) -> WritingPlan:
    """What to write for the `given` variables, and for those that the profile ties to them."""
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
    note = str(geometry.data.attrs.get("history", "")).rpartition("\n")[2]
    return WritingPlan(given, fields, follows, moist, group, note * note.startswith("xda "), bare)


def _for_increments(plan: WritingPlan, state: Iterable[Hashable]) -> WritingPlan:
    if plan.bare is not None:
        raise ValueError(
            "Increments cannot be written in plain HDF5 files, of which xda knows only some "
            "arrays. Write the posterior minus the prior with .to_netcdf."
        )
    zeroed = tuple(str(name) for name in state if name not in plan.fields)
    note = appended(plan.note, "xda increments: these are the analysis minus this member's state")
    return plan._replace(increments=True, zeroed=zeroed, note=note)


def _is_for_plugin(path: Path) -> bool:
    return binary_pair(path) is None and state_writer_of(path) is not None


def is_as_given(
    name: str, sizes: Mapping[Hashable, int], plan: WritingPlan, copies: "MemberCopies"
) -> bool:
    """Whether a file with those `sizes` needs just the ensemble's values, and not its own."""
    field = plan.fields[name]
    derived = name in plan.follows or name in plan.moist or name not in plan.given
    several = any(sizes.get(dim, 1) > 1 for dim in copies.present)
    return not (derived or several or field.halos is not None or field.overlaps)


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
class MemberCopies:
    """A member's number, the target for each of its files, and where its present state is.

    `by_plugin` are the files that a plug-in writes. `domains` tell which files are tiles of one.
    """

    number: int
    targets: dict[Path, Path]
    present: dict[Hashable, int | slice]
    by_plugin: set[Path]
    domains: list[Domain]


def _write_spilled(copies: MemberCopies, plan: WritingPlan, spills: list[Any]) -> np.ndarray:
    _write(copies, plan, [partial(cuts.read, files=files) for cuts, files, _ in spills])
    return np.ones(1, bool)


def stored_variables(
    copies: MemberCopies, mode: Literal["r", "r+"], plan: WritingPlan, stack: contextlib.ExitStack
) -> list[dict[str, Any]]:
    """The variables of each domain as they are stored: in the sources, or to edit in the copies.

    Files that a plug-in writes are left out. The caller holds the library's lock.
    """

    def opened(source: Path, is_binary: bool) -> dict[str, Any]:
        path = source if mode == "r" else copies.targets[source]
        if is_binary:
            return read_meta(source.with_suffix(".meta")).fields(path)
        return _file_variables(path, mode, plan, stack)

    found: list[dict[str, Any]] = []
    for domain in copies.domains:
        if domain.is_joined:
            tiles = [(tile.spans, opened(tile.path, domain.is_binary)) for tile in domain.tiles]
            found.append(tiled_variables(tiles, fills_halos=plan.increments))
        elif domain.files[0] not in copies.by_plugin:
            found.append(opened(domain.files[0], is_binary=False))
    return found


def _file_variables(
    path: Path, mode: Literal["r", "r+"], plan: WritingPlan, stack: contextlib.ExitStack
) -> dict[str, Any]:
    if plan.bare is not None:
        return stack.enter_context(plain_hdf5_variables(path, mode, plan.group, plan.bare))
    file = stack.enter_context(open_uncached(path, mode) if mode == "r" else open_for_editing(path))
    file.set_auto_maskandscale(False)
    if plan.note and mode == "r+":
        add_to_history(file, plan.note)
    within = (plan.group or "").strip("/")
    return dict((file[within] if within else file).variables)


def add_to_history(file: netCDF4.Dataset, note: str) -> None:
    """Add a line to the history of an open copy."""
    file.history = appended(getattr(file, "history", ""), note)


def _write(
    copies: MemberCopies,
    plan: WritingPlan,
    sources: list[_Source],
    copy: Callable[[Path, Path], None] = copy_file,
) -> None:
    ours = {s: target for s, target in copies.targets.items() if s not in copies.by_plugin}
    for source, target in ours.items():
        copy(source, target)
    with contextlib.ExitStack() as stack:
        # Outside the lock, which a plug-in may need.
        foreign = [
            stack.enter_context(plugin_variables(source, copies.targets[source], plan.group))
            for source in copies.by_plugin
        ]
        stack.enter_context(NETCDF_LOCK)
        targets = stored_variables(copies, "r+", plan, stack)
        old = dict(ChainMap(*targets, *(before for before, _ in foreign)))
        targets += [edited for _, edited in foreign]
        new = [(name, Stored(own[name])) for own in targets for name in plan.fields if name in own]
        state = _Analysed(copies, plan, dict(zip(plan.given, sources, strict=True)), old)
        # Where each value is needed only to write itself, the copies can stand for their sources.
        if plan.increments or not all(state.is_as_given(n) and one.is_simple for n, one in new):
            old.update(ChainMap(*stored_variables(copies, "r", plan, stack)))
        for name, stored in new:
            regions: list[Region] = [
                {dim: part for dim, part in region.items() if dim not in copies.present}
                for region in plan.fields[name].regions
            ]
            if plan.increments:
                _write_increment(name, stored, regions, state)
            elif stored.overwrite(regions, partial(state.values, name)) and not stored.is_simple:
                stored.renew_checksum(Stored(old[name]))
        for name, variable in ((n, own[n]) for own in targets for n in plan.zeroed if n in own):
            # Integers that are not packed are flags or counts, which take no increment.
            if (stored := Stored(variable)).dtype.kind == "f" or stored.packing != (1, 0):
                sizes: dict[Hashable, int] = dict(zip(stored.dims, variable.shape, strict=True))
                _write_increment(name, stored, slab_regions(sizes), state)


def _write_increment(name: str, stored: Stored, regions: list[Region], state: "_Analysed") -> None:
    stored.overwrite_as_increment(regions, partial(state.increment, name))
    stored.renew_checksum(Stored(state.files[name]))


@dataclass(frozen=True)
class _Analysed:
    """One member's variables as its files are to hold them, slab by slab."""

    copies: MemberCopies
    plan: WritingPlan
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

    def increment(self, name: str, region: Region) -> xr.Variable:
        """What the analysis adds in a region. It is NaN where the file has no value."""
        old, new = self._pair(name, region)
        with np.errstate(invalid="ignore"):
            return (new.astype(float) - old).where(old != new, 0)

    def is_as_given(self, name: str) -> bool:
        """Whether the file's own values need not be read."""
        stored = self.files[name]
        sizes: dict[Hashable, int] = dict(zip(stored.dimensions, stored.shape, strict=True))
        return is_as_given(name, sizes, self.plan, self.copies)

    def _block(self, name: str, region: Region) -> np.ndarray:
        where = (region.get(dim, slice(0, 1)) for dim in self.plan.fields[name].dims)
        return self.sources[name]((slice(self.copies.number, self.copies.number + 1), *where))[0]

    def _pair(self, name: str, region: Region) -> tuple[xr.Variable, xr.Variable]:
        """A variable's values in a region, before and after the analysis."""
        old = new = Stored(self.files[name]).read(region)
        if (field := self.plan.fields.get(name)) is None:
            return old, old
        if name in self.sources:
            new = self._overlaid(name, old, region, field)
        if (rule := self.plan.moist.get(name)) is not None:
            parts = zip(self._pair(rule.dry, region), self._pair(rule.vapour, region), strict=True)
            before, after = (
                (dry.astype(float) + rule.base) * (1 + VAPOUR_OVER_DRY * q.astype(float))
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
