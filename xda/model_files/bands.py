"""Writing an ensemble band by band, straight into the copies of all its members' files."""

import contextlib
from collections import ChainMap, defaultdict
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from types import EllipsisType
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.files import first_bytes, is_netcdf
from xda.files.classic import ClassicHeader
from xda.files.direct import Box, DirectArray, copy_around
from xda.files.tiles import Spans
from xda.history import appended
from xda.model_files.copies import (
    MemberCopies,
    MemberWriter,
    WritingPlan,
    add_to_history,
    is_as_given,
    stored_variables,
)
from xda.model_files.direct import FILLS, DirectField
from xda.model_files.stored import Region, Stored
from xda.model_files.tiled import TiledVariable
from xda.netcdf import CLASSIC_MAGICS, NETCDF_LOCK, open_for_editing


class BandWriter:
    """Writes blocks that hold all members. `fields` are the variables, as (member, ...)."""

    def __init__(self, fields: dict[str, xr.Variable], members: list["_MemberBands"]) -> None:
        self._fields, self._members = fields, members

    @classmethod
    def of(cls, writer: MemberWriter, fields: xr.Dataset) -> Self | None:
        """The writer, if a block's values go into the files as they are, and need nothing else."""
        plan, arranged, members = writer.plan, writer.arranged(fields), []
        if plan.bare is not None or plan.increments or plan.fields.keys() != arranged.keys():
            return None
        if any(v.chunks is None or len(v.chunks[0]) > 1 for v in arranged.values()):
            return None
        for member, copies in zip(writer.members, writer.copies, strict=True):
            if copies.by_plugin or not all(is_netcdf(first_bytes(path)) for path in copies.targets):
                return None
            direct = {name: member.direct.of(name) for name in arranged}
            for name, found in direct.items():
                described = member.data.variables[name]
                same = described.dtype.newbyteorder("=") == arranged[name].dtype
                if not (found and same and is_as_given(name, described.sizes, plan, copies)):
                    return None
            members.append(_MemberBands(copies, plan, direct))
        return cls(arranged, members)

    @property
    def stretch_bytes(self) -> int:
        """The length of the stretches of a file that a block of the largest variable goes to."""
        name, largest = max(self._fields.items(), key=lambda item: item[1].nbytes)
        block = dict(zip(largest.dims, largest.data.chunksize, strict=True))
        return self._members[0].direct[name][0].stretch_bytes(block)

    def work(self) -> Any:
        """Begin the copies, and return the rest as a dask array for this process's threads."""
        from xda.spill.graph import Arguments, Graph, List, block_regions

        for member in self._members:
            member.begin()
        graph, written = Graph(), list[object]()
        shared = graph.constant("copies", self)
        for name, variable in self._fields.items():
            blocks = graph.blocks(variable.data)
            arguments: Arguments = {
                index: (
                    shared,
                    name,
                    dict(zip(variable.dims[1:], at[1:], strict=True)),
                    blocks(index),
                )
                for index, at in block_regions(variable.data.chunks).items()
            }
            written += graph.map("write", BandWriter._write, arguments).values()
        last = graph.map("restart", BandWriter._finish, {(0,): (shared, List(*written))})
        return graph.array(last, ((1,),), bool)

    def _write(self, name: str, region: Region, block: np.ndarray) -> None:
        for member, values in zip(self._members, block, strict=True):
            member.write(name, region, values)

    def _finish(self, _: object) -> np.ndarray:
        for member in self._members:
            member.finish()
        return np.ones(1, bool)


class _MemberBands:
    """One member's copies. The library opens them only at the end, for their attributes."""

    def __init__(
        self, copies: MemberCopies, plan: WritingPlan, direct: dict[str, list[DirectField]]
    ) -> None:
        self._copies, self._plan, self.direct = copies, plan, direct
        #: For each file whose header has grown, how much further on its values are in the copy.
        self._shifts: dict[Path, int] = {}
        self._stored = {n: [self._as_stored(n, one) for one in own] for n, own in direct.items()}
        self._simple = {n for n, own in self._stored.items() if all(one.is_simple for one in own)}
        self._changed = set[str]()

    def _as_stored(self, name: str, field: DirectField) -> Stored:
        parts: list[tuple[Spans, Any]] = [
            (spans, _CopiedVariable(name, field.described, array, self._copies, self._shifts))
            for spans, array in field.parts
        ]
        joined: Any = parts[0][1] if len(parts) == 1 else TiledVariable(parts, fills_halos=False)
        return Stored(joined)

    def begin(self) -> None:
        """Copy the files, but for the values that will be written in any case."""
        holes: dict[Path, list[range]] = defaultdict(list)
        for field in (field for name in self._simple for field in self.direct[name]):
            for spans, array in field.parts:
                # No band reaches a halo that lies outside the domain.
                if all(span.start >= 0 and span.stop <= span.size for span in spans.values()):
                    holes[array.path] += array.extents
        for source, target in self._copies.targets.items():
            header, replaced = b"", 0
            if self._plan.note and first_bytes(source).startswith(CLASSIC_MAGICS):
                old = ClassicHeader(source)
                if new := old.with_text("history", partial(appended, line=self._plan.note)):
                    header, replaced = new, old.length
                    self._shifts[source] = len(new) - old.length
            copy_around(source, target, holes[source], header, replaced)
        for field in (field for own in self.direct.values() for field in own):
            for _, array in field.parts:
                array.require_unchanged()

    def write(self, name: str, region: Region, values: np.ndarray) -> None:
        """Write the member's values of a variable in a region."""
        for stored in self._stored[name]:
            block = xr.Variable(tuple(region), values).set_dims(stored.dims)
            if stored.overwrite([region], lambda _: block):  # noqa: B023
                self._changed.add(name)

    def finish(self) -> None:
        """Add to the history, and renew the attributes that depend on the values."""
        copies, plan = self._copies, self._plan
        with NETCDF_LOCK, contextlib.ExitStack() as stack:
            for source in copies.targets.keys() - self._shifts.keys() if plan.note else ():
                with open_for_editing(copies.targets[source]) as file:
                    add_to_history(file, plan.note)
            if not (names := self._changed - self._simple):
                return
            old = ChainMap(*stored_variables(copies, "r", plan, stack))
            new = stored_variables(copies, "r+", plan._replace(note=""), stack)
            for name in names:
                copied = (Stored(own[name]) for own in new if name in own)
                for edited, stored in zip(self._stored[name], copied, strict=True):
                    if not edited.has_range:
                        stored.forget_range()
                    stored.renew_checksum(Stored(old[name]))


class _CopiedVariable:
    """What `Stored` uses of a netCDF variable. Values are read from a file, and go to its copy."""

    def __init__(
        self,
        name: str,
        described: xr.Variable,
        array: DirectArray,
        copies: MemberCopies,
        shifts: dict[Path, int],
    ) -> None:
        self.name, self.dimensions, self.shape = name, described.dims, array.shape
        self.dtype, self._array = array.dtype.newbyteorder("="), array
        self._target, self._shifts = copies.targets[array.path], shifts
        fills = {key: described.encoding[key] for key in FILLS if key in described.encoding}
        self._attrs: dict[Hashable, Any] = described.attrs | fills

    def ncattrs(self) -> list[Hashable]:
        return list(self._attrs)

    def getncattr(self, name: str) -> Any:
        return self._attrs[name]

    def delncattr(self, name: str) -> None:
        self._attrs.pop(name, None)

    def __getitem__(self, box: Box | EllipsisType) -> np.ndarray:
        return self._array[() if box is ... else box]

    def __setitem__(self, box: Box | EllipsisType, values: np.ndarray) -> None:
        shift = self._shifts.get(self._array.path, 0)
        self._array.write(() if box is ... else box, np.asarray(values), self._target, shift)
