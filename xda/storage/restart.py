"""Writing each member into copies of the files that it came from, for the model to restart from."""

import contextlib
import math
import shutil
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr
from dask.task_spec import List
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xda.grids.detect.layout import Geometry
from xda.history import appended
from xda.profiles.catalogue import holds
from xda.profiles.schema import Moist, Names, Profile
from xda.profiles.times import present
from xda.storage.graph import Arguments, Graph, Index
from xda.storage.halos import Twins, find_twins, with_overlap, with_twins
from xda.storage.parts import Member
from xda.storage.spill import Cuts, Spill
from xda.storage.stored import Region, Stored, slab_regions

#: The gas constant of water vapour over that of dry air, as WRF and MPAS have them.
_VAPOUR_OVER_DRY = 461.6 / 287.0
_Spilled = tuple[Cuts, dict[Index, str], object]


class _Field(NamedTuple):
    """How to write a variable. `regions` run over the dimensions that the ensemble has for it."""

    dims: tuple[Hashable, ...]
    regions: list[Region]
    twins: Twins | None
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


def write_restarts(
    ensemble: xr.Dataset,
    names: list[Hashable],
    members: list[Member],
    targets: dict[Path, Path],
    profile: Profile,
    group: str | None,
    record: dict[Hashable, slice],
) -> da.Array:
    """The work of copying each member's files to their `targets`, with the variables `names`.

    If the ensemble is at one of the files' times, `record` is that one.
    """
    geometry, first, given = Geometry(ensemble), members[0].data, [str(name) for name in names]
    held = first.variables.keys()
    follows = {name: leader for name, leader in profile.follows.items() if {name, leader} <= held}
    moist = {
        name: rule
        for name, rule in profile.moist.items()
        if {name, rule.dry, rule.vapour} <= held and holds(rule.when, first)
    }
    twins: dict[object, Twins | None] = {None: None}
    records = math.prod(first.sizes[dim] for dim in record)
    fields = {name: _field(geometry, name, profile, twins, records) for name in given}
    sources = [*follows.items(), *((n, s) for n, m in moist.items() for s in (m.dry, m.vapour))]
    # Twice, since a time level may follow a variable that is itself worked out from others.
    for name, source in 2 * sources:
        if source in fields:
            fields.setdefault(name, fields[source])
    graph, spills = Graph(), []
    for name in given:
        field = fields[name]
        variable = ensemble[name].variable.transpose(geometry.member, *field.dims).chunk()
        edges = [sorted({0, *(region[dim].stop for region in field.regions)}) for dim in field.dims]
        wanted = ((1,) * len(members), *(tuple(np.diff(stops).tolist()) for stops in edges))
        spills.append(List(*Spill.add(graph, variable.data, wanted)))
    note = str(ensemble.attrs.get("history", "")).rpartition("\n")[2]
    note = note if note.startswith("xda ") else ""
    plan = graph.constant("plan", _Plan(given, fields, follows, moist, group, note))
    arguments: Arguments = {
        (i,): (
            _Copies(
                i,
                {f.absolute(): targets[f].absolute() for f in files},
                present(data, profile) | record,
            ),
            plan,
            List(*spills),
        )
        for i, (files, data) in enumerate(members)
    }
    return graph.array(graph.map("restart", _write, arguments), ((1,) * len(members),), bool)


def _field(
    geometry: Geometry, name: str, profile: Profile, twins: dict[object, Twins | None], records: int
) -> _Field:
    sizes, grid = geometry.sizes_of(name), None
    # Without usable positions, no cell is known to repeat another.
    with contextlib.suppress(ValueError, TypeError):
        if (found := geometry.grid_of(name)) not in twins:
            assert found is not None
            twins[found] = find_twins(found)
        grid = found
    overlaps = {
        dim: count
        for dims, count in profile.overlap.items()
        for dim in Names(dims.split()).among(sizes)
    }
    whole = [*overlaps, *(same.dims if (same := twins[grid]) else ())]
    bounds = geometry.variables[name].attrs.get("xda_bounds")
    return _Field(tuple(sizes), slab_regions(sizes, whole, records), same, overlaps, bounds)


@dataclass(frozen=True)
class _Copies:
    """A member's number, the target for each of its files, and where its present state is."""

    number: int
    targets: dict[Path, Path]
    present: dict[Hashable, int | slice]


def _write(copies: _Copies, plan: _Plan, spills: list[_Spilled]) -> np.ndarray:
    for source, target in copies.targets.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    with NETCDF4_PYTHON_LOCK, contextlib.ExitStack() as stack:
        old: dict[str, netCDF4.Variable] = {}
        new = []
        for source, target in copies.targets.items():
            files = [stack.enter_context(netCDF4.Dataset(*a)) for a in ((source,), (target, "r+"))]
            for file in files:
                file.set_auto_maskandscale(False)
            within = plan.group and plan.group.strip("/")
            before, after = ((file[within] if within else file).variables for file in files)
            old = before | old
            new += [(name, Stored(after[name])) for name in plan.fields if name in after]
            if plan.note:
                files[1].history = appended(getattr(files[1], "history", ""), plan.note)
        state = _Analysed(copies, plan, dict(zip(plan.given, spills, strict=True)), old)
        for name, stored in new:
            regions: list[Region] = [
                {dim: part for dim, part in region.items() if dim not in copies.present}
                for region in plan.fields[name].regions
            ]
            if stored.overwrite(regions, partial(state.values, name)):
                stored.renew_checksum(Stored(old[name]))
    return np.ones(1, bool)


@dataclass(frozen=True)
class _Analysed:
    """One member's variables as its files are to hold them, slab by slab."""

    copies: _Copies
    plan: _Plan
    spills: dict[str, _Spilled]
    files: dict[str, netCDF4.Variable]

    def values(self, name: str, region: Region) -> xr.Variable:
        """The values in a region, with every record and time level."""
        return self._pair(name, region)[1]

    def _pair(self, name: str, region: Region) -> tuple[xr.Variable, xr.Variable]:
        """The values before and after."""
        old = new = Stored(self.files[name]).read(region)
        if (field := self.plan.fields.get(name)) is None:
            return old, old
        if name in self.spills:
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
        if field.twins is not None:
            new = with_twins(new, old, field.twins)
        for dim, count in field.overlaps.items():
            new = with_overlap(new, old, dim, count)
        return old, new

    def _overlaid(self, name: str, old: xr.Variable, region: Region, field: _Field) -> xr.Variable:
        """`old` with the analysis at the present, and with its increment on the other levels."""
        cuts, files, _ = self.spills[name]
        number = self.copies.number
        where = (region.get(dim, slice(0, 1)) for dim in field.dims)
        block = cuts.read((slice(number, number + 1), *where), files)[0]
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
