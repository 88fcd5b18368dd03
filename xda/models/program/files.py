"""A member's restart files and output records as labelled data."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xda.files import with_gaps
from xda.files.domains import PARTIAL
from xda.grids.detect.layout import Geometry
from xda.grids.times import Clock, is_dated
from xda.grids.units import conversion
from xda.messages import XdaWarning
from xda.model_files.members import Member, open_members
from xda.model_files.opening import open_ensemble
from xda.model_files.profiles.catalogue import ProfileLike, named, recognised
from xda.model_files.profiles.draft import MODEL, LabelledDraft
from xda.model_files.profiles.labelling import name_quantities
from xda.model_files.profiles.schema import Profile
from xda.model_files.profiles.times import at_present, date_all
from xda.model_files.writing import MemberFiles


@dataclass(frozen=True)
class Reading:
    """How a model's files are read and written: the keywords of `open_ensemble`."""

    grid: Sequence[Path] = ()
    model: ProfileLike | None = None
    group: str | None = None
    drop_variables: Sequence[str] = ()

    def ensemble(self, files: Sequence[Sequence[Path]]) -> xr.Dataset:
        """Open the restart files of all members as one lazy ensemble."""
        dropped, grid = list(self.drop_variables), list(self.grid) or None
        return open_ensemble(
            files, grid=grid, model=self.model, group=self.group, drop_variables=dropped
        )

    def output_records(self, files: Sequence[Sequence[Path]], like: xr.Dataset) -> xr.Dataset:
        """Open the members' output records, by the same profile as the state `like`."""
        model = self.model or like.attrs.get(MODEL)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"In these \S+ files, land", XdaWarning)
            return open_ensemble(files, grid=list(self.grid) or None, model=model)

    def _profile(self, data: xr.Dataset) -> Profile:
        return recognised([data]) if self.model is None else named(self.model)

    @contextlib.contextmanager
    def member(self, files: Sequence[Path], is_restart: bool = True) -> Iterator[xr.Dataset]:
        """One member's variables and its time, without the grid."""
        with contextlib.ExitStack() as stack:
            options = {"drop_variables": list(self.drop_variables)}
            data = _opened(files, stack, self.group if is_restart else None, options).data
            profile = self._profile(data)
            draft = LabelledDraft(at_present(data, profile), [], profile)
            name_quantities(draft, dict(draft.variables))
            date_all(draft)
            yield draft.dataset()

    def write(
        self, state: xr.Dataset, files: Sequence[Path], targets: Sequence[Path], *, increments: bool
    ) -> None:
        """Copy one member's `files` to `targets`, with new values from `state` or their change."""
        with contextlib.ExitStack() as stack:
            member = _opened(files, stack, self.group, {})
            own = MemberFiles([member], self.model, self.group, increments=increments)
            to = dict(zip(files, targets, strict=True))
            # A meta file that is only carried goes beside its data file.
            to = {p.with_suffix(".meta"): to[p].with_suffix(".meta") for p in to} | to
            fields, writer = own.writer_of(
                state, Geometry(state).fields, [to[p] for p in own.paths]
            )
            writer.write(fields)


def _opened(
    files: Sequence[Path],
    stack: contextlib.ExitStack,
    group: str | None,
    options: Mapping[str, object],
) -> Member:
    """Open one member. Any gaps between its tiles were told of when the ensemble was opened."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", PARTIAL, XdaWarning)
        (member,) = open_members([files], stack, group, options)
    return member


def values_of(data: xr.Dataset, name: Hashable, like: xr.Variable) -> np.ndarray:
    """A variable of one member's files, shaped `like` its place in the ensemble."""
    if name not in data.variables:
        raise ValueError(f"it lacks {name!r}")
    variable = data.variables[name].to_base_variable()
    wanted = {dim: size for dim, size in like.sizes.items() if size > 1}
    if {dim: size for dim, size in variable.sizes.items() if size > 1} != wanted:
        raise ValueError(f"{name!r} has the sizes {dict(variable.sizes)}, and not {wanted}")
    values = with_gaps(variable.compute()).squeeze().transpose(*wanted).values
    return values.reshape(like.shape).astype(like.dtype)


def times_of(data: xr.Dataset) -> xr.Variable | None:
    """The times of some files, along one dimension. A mean is at the middle of its bounds."""
    if (name := Geometry(data).time_name) is None:
        return None
    times = data.variables[name].to_base_variable()
    values = np.ravel(times.values)
    bounds = data.variables.get(times.attrs.get("bounds", times.encoding.get("bounds")))
    if (
        bounds is not None
        and bounds.size == 2 * values.size
        and bounds.dtype.kind == values.dtype.kind
    ):
        first, last = bounds.values.reshape(-1, 2).T
        values = first + (last - first) / 2
    return xr.Variable(times.dims or ("time",), values, times.attrs)


def elapsed(times: xr.Variable | None, since: xr.Variable | None, dated: bool) -> np.ndarray | None:
    """The time from `since` to `times` on the model's clock: in seconds, if the run is `dated`.

    None means that the files do not tell.
    """
    if times is None or since is None or is_dated(times.values) != is_dated(since.values):
        return None
    if is_dated(since.values):
        return Clock("time", since.values[:1]).measure(times.values) if dated else None
    if times.dtype.kind not in "fiu":
        return None
    sizes = [
        _in_seconds(str(one.attrs.get("units", ""))) if dated else 1.0 for one in (times, since)
    ]
    if sizes[0] is None or sizes[1] is None:
        return None
    return times.values.astype(float) * sizes[0] - float(since.values[0]) * sizes[1]


def _in_seconds(units: str) -> float | None:
    found = conversion(units.partition(" since ")[0], "s") if units.strip() else None
    return None if found is None else found[0]
