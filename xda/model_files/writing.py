"""Checking that an ensemble fits the files that it came from, before copies of them are written."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.grids.fields import require_variables
from xda.messages import XdaWarning, keyword, listing, warn
from xda.model_files.formats import can_copy
from xda.model_files.members import Member
from xda.model_files.opening import as_ensemble
from xda.model_files.profiles.catalogue import (
    PLAIN,
    ProfileLike,
    built_in,
    named,
    own_names,
    recognised,
)
from xda.model_files.profiles.draft import MODEL, LabelledDraft
from xda.model_files.profiles.mitgcm import for_set_up
from xda.model_files.profiles.schema import Profile
from xda.model_files.profiles.times import at_present, date_all

if TYPE_CHECKING:
    from xda.model_files.copies import MemberWriter


def restart_names(files: list[Path]) -> list[Path]:
    """Where each file goes in the output: under its own folder too, if the names repeat."""
    absolute = [path.absolute() for path in files]
    depth = next(
        depth
        for depth in itertools.count(1)
        if len({path.parts[-depth:] for path in absolute}) == len(files)
    )
    return [Path(*(part for part in path.parts[1:][-depth:] if part != "..")) for path in absolute]


class MemberFiles:
    """The members' open files, with their `paths` and the `names` that their copies get.

    With `increments`, the copies hold what an ensemble adds to the files.
    """

    def __init__(
        self,
        members: list[Member],
        model: ProfileLike | None,
        group: str | None,
        *,
        increments: bool = False,
    ) -> None:
        self.members, self.model, self.group, self.increments = members, model, group, increments
        self.paths = [path for member in self.members for path in member.files]
        self.names = restart_names(self.paths)
        if not can_copy(self.paths):
            raise ValueError(
                "Only netCDF files can be copied with new values, besides MITgcm's binary ones and "
                "those that a plug-in writes. Write the ensemble with .to_zarr or .to_netcdf."
            )

    def writer_of(
        self, ensemble: xr.Dataset, names: Iterable[Hashable] | None, targets: Sequence[Path]
    ) -> tuple[xr.Dataset, MemberWriter]:
        """Check that the variables `names` fit the files. Returns the fields and their writer.

        `targets` are where the copies of the `paths` go.
        """
        from xda.model_files.copies import MemberWriter

        geometry, profile = (
            Geometry(ensemble),
            for_set_up(self._profile(ensemble), self.members[0].data),
        )
        if not profile.proven and profile.name in own_names():
            warn(
                f"No model has yet been started from files that the profile {profile.name!r} "
                "wrote. Prove your set-up with xda check before you rely on them."
            )
        if geometry.member is None and len(self.members) == 1:
            alone = ensemble.drop_vars("member", errors="ignore")
            ensemble = alone.assign({n: alone[n].expand_dims("member") for n in geometry.fields})
            geometry = Geometry(ensemble)
        count = 0 if geometry.member is None else ensemble.sizes[geometry.member]
        if count != len(self.members):
            raise ValueError(
                f"The ensemble has {count} members, but the files are for {len(self.members)}, so "
                "there is no file for each. Write it as one .zarr or .nc."
            )
        able = [name for name in geometry.fields if geometry.member in ensemble[name].dims]
        require_variables(names := list(able if names is None else names), ensemble, "variables")
        if not names or any(geometry.member not in ensemble[name].dims for name in names):
            raise ValueError(f"Only variables with members can be written: {listing(able)}.")
        record = selected_record(ensemble, names, self.members[0].data, profile, self.paths[0])
        for files, data, _ in self.members:
            state = at_present(data, profile).isel(record, missing_dims="ignore")
            for name in names:
                _require_fit(geometry, name, state, files[0])
        fields = xr.Dataset({name: ensemble.variables[name] for name in names})
        to = dict(zip(self.paths, targets, strict=True))
        return fields, MemberWriter(
            geometry,
            names,
            self.members,
            to,
            profile,
            group=self.group,
            record=record,
            increments_of=self._state_names(ensemble, able) if self.increments else None,
        )

    def _state_names(self, ensemble: xr.Dataset, known: list[Hashable]) -> list[Hashable]:
        """The files' variables other than coordinates, masks, static fields and settings.

        The `known` ones have members in the ensemble, and so are state whatever they seem.
        """
        model = ensemble.attrs.get(MODEL) if self.model is None else self.model
        # All that is odd about the files was said when they were opened.
        with warnings.catch_warnings(action="ignore", category=XdaWarning):
            files = Geometry(as_ensemble(self.members, None, model))
        names = [name for name in files.fields if files.member in files.variables[name].dims]
        return [name for name in dict.fromkeys([*names, *known]) if name not in ensemble.coords]

    def _profile(self, ensemble: xr.Dataset) -> Profile:
        model = ensemble.attrs.get(MODEL) if self.model is None else self.model
        if self.model is None and model not in (None, PLAIN.name, *built_in()):
            raise ValueError(
                f"The ensemble was labelled by your profile {model!r}, which may also say how to "
                f"write it. Give that as {keyword('model')}."
            )
        return recognised([self.members[0].data]) if model is None else named(model)


def _require_fit(geometry: Geometry, name: Hashable, data: xr.Dataset, path: Path) -> None:
    if name not in data.variables:
        raise ValueError(
            f"{path} has no variable {name!r}. Choose others with {keyword('variables')}."
        )
    ours, theirs = geometry.sizes_of(name), dict(data.variables[name].sizes)
    if ours != {dim: size for dim, size in theirs.items() if dim in ours or size > 1}:
        raise ValueError(
            f"One member of {name!r} has the sizes {ours}, but {path} has {theirs}. Write the "
            "whole variable or one time of it, with the dimensions that it was opened with."
        )
    for dim in (dim for dim in ours if dim in data.indexes and dim in geometry.data.indexes):
        one, other = geometry.data[dim].values, data[dim].values
        numbers = len(one) > 1 and {one.dtype.kind, other.dtype.kind} <= set("fiu")
        if numbers and not np.allclose(one, other, 1e-6, 0):
            raise ValueError(
                f"The ensemble's {dim!r} has other values than that of {path}, or another order. "
                "Bring it back to the file's, with .sel."
            )


def selected_record(
    ensemble: xr.Dataset, names: list[Hashable], data: xr.Dataset, profile: Profile, path: Path
) -> dict[Hashable, slice]:
    """Where the variables `names` belong, if they have one of the times of a member's `data`."""
    data = at_present(data, profile)
    dims = {dim for name in names if name in data for dim in data[name].dims}
    if not (cut := {dim for dim in dims if data.sizes[dim] > ensemble.sizes.get(dim, 1) == 1}):
        return {}
    date_all(draft := LabelledDraft(data, [], profile))
    # A forcing in the same file may have times of its own.
    others = {dim: 0 for dim, size in data.sizes.items() if size and dim not in cut}
    file = Geometry(draft.dataset().isel(others, drop=True, missing_dims="ignore"))
    if (dim := file.time_dim) is None:
        return {}
    name = file.time_name if file.time_name in ensemble.coords else dim
    labels = file.labels(name).values
    if name not in ensemble.coords:
        raise ValueError(
            f"{path} has {len(labels)} times along {dim!r}, and the ensemble has no label that "
            "tells which of them it is. Select it without drop=True. If the files have no such "
            f"coordinate, first number them: .assign_coords({dim}=range({len(labels)}))."
        )
    own = ensemble.variables[name]
    if labels.dtype.kind not in "fiu":
        own = xr.decode_cf(xr.Dataset({"label": own})).variables["label"]
    time = own.values.ravel()[0]
    if len(found := np.flatnonzero([label == time for label in labels])) != 1:
        raise ValueError(
            f"The ensemble's {name!r} is {time}, which {path} has {len(found)} times among "
            f"{listing(labels, 5)}. Give it the label of the one record that it is to replace."
        )
    return {dim: slice(int(found[0]), int(found[0]) + 1)}
