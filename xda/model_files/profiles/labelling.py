"""Giving a model's data the labels that its files lack."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path

import xarray as xr

from xda.files import PathLike, matching, without_default_fill
from xda.files.domains import open_grid_files
from xda.grids.detect.roles import role_of, role_of_name
from xda.grids.fields import MASKED_BY
from xda.grids.units import without_pint
from xda.messages import keyword, listing, warn
from xda.model_files.profiles.catalogue import PLAIN, ProfileLike, holds, marked, named, recognised
from xda.model_files.profiles.draft import DOUBTS, MODEL, Dims, LabelledDraft, set_labels
from xda.model_files.profiles.levels import label_levels
from xda.model_files.profiles.masks import mask_all
from xda.model_files.profiles.mitgcm import fitted_draft
from xda.model_files.profiles.periods import mark_periods
from xda.model_files.profiles.plain_hdf5 import is_plain_hdf5
from xda.model_files.profiles.positions import (
    ROLES,
    SiteFinder,
    name_coordinates,
    set_position_labels,
)
from xda.model_files.profiles.schema import Names, Profile
from xda.model_files.profiles.times import at_present, date_all
from xda.model_files.profiles.updates import mark_updates

Grids = PathLike | xr.Dataset | Iterable[PathLike | xr.Dataset]


def label(
    data: xr.Dataset, *, grid: Grids | None = None, model: ProfileLike | None = None
) -> xr.Dataset:
    """Label a model's data that is already open, as `open_ensemble` does its files.

    Parameters
    ----------
    data : xarray.Dataset
        An ensemble or one state. It is not changed, and its values are not copied.
    grid : path-like, xarray.Dataset or a list of them, optional
        The static files that hold what it lacks, such as positions and masks: paths or Datasets.
    model : str, path-like or mapping, optional
        ``"mom6"``, ``"nemo"``, ``"roms"``, ``"mpas"``, ``"cice"``, ``"wrf"``, ``"cam"``,
        ``"grib"``, ``"fvcom"``, ``"fesom"``, ``"icon"``, ``"mitgcm"`` or ``"veros"``; a plug-in's
        name; your own profile, as the path of a TOML file or as a mapping; or ``"none"``. By
        default the model is recognised.

    Returns
    -------
    xarray.Dataset
        Its attribute ``xda_model`` names the profile. Each variable's ``xda_labelled`` lists the
        attributes that were set.

    Raises
    ------
    ValueError
        If the grid is not the state's, or the profile is unknown or has a mistake.
    FileNotFoundError
        If a grid file is not there.
    TypeError
        If `data` is no Dataset.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> state = xr.Dataset({"sst": ("cell", [11.0, 12.0])})
    >>> mesh = xr.Dataset({"lon": ("cell", [3.0, 4.0]), "lat": ("cell", [60.0, 61.0])})
    >>> list(xda.label(state, grid=mesh)["sst"].coords)
    ['lon', 'lat']
    """
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"label takes a Dataset, and this is a {type(data).__name__}. Use .to_dataset()."
        )
    data = without_pint(data)
    with open_grids(grid) as grids:
        profile = profile_for(data, grids, model)
        result = apply_profile(at_present(data, profile), grids, profile)
    return without_default_fill(result)


@contextlib.contextmanager
def open_grids(grid: Grids | None) -> Iterator[list[xr.Dataset]]:
    """Open the files that ``grid=`` names, and close them afterwards."""
    single = isinstance(grid, str | os.PathLike | xr.Dataset) or not isinstance(grid, Iterable)
    with contextlib.ExitStack() as stack:
        grids, paths = list[xr.Dataset](), list[Path]()
        for one in [] if grid is None else [grid] if single else grid:  # type: ignore[union-attr]
            if isinstance(one, xr.Dataset):
                grids += [*open_grid_files(paths, stack), without_pint(one)]
                paths.clear()
            elif isinstance(one, str | os.PathLike):
                paths += matching(one)
            else:
                raise TypeError(
                    f"grid is or holds a {type(one).__name__}. Give a path or a Dataset, or a "
                    "list of those."
                )
        yield grids + open_grid_files(paths, stack)


def profile_for(
    data: xr.Dataset, grids: Sequence[xr.Dataset], model: ProfileLike | None
) -> Profile:
    """The profile to apply. Data that has been labelled needs none, unless it gets a grid."""
    if model is None:
        return PLAIN if MODEL in data.attrs and not grids else recognised([data, *grids])
    profile = named(model)
    wanted = [names for point in profile.points.values() for names in point.dimensions]
    wanted += [Names(names.split()) for names in profile.levels]
    if (
        wanted
        and not is_plain_hdf5(data, profile)
        and not any(names.among(data.dims) for names in wanted)
    ):
        raise ValueError(
            f"These do not look like {profile.name} files: they have the dimensions "
            f"{listing(data.dims)}, and none of {listing(sorted({n for w in wanted for n in w}))}. "
            f"Check {keyword('model')}, or the profile's 'points' and 'levels'."
        )
    return profile


def apply_profile(data: xr.Dataset, grids: Sequence[xr.Dataset], profile: Profile) -> xr.Dataset:
    """Label `data` by a profile and its grid files, and warn of what is still unknown."""
    if profile is not PLAIN or grids:
        data = label_draft(fitted_draft(data, grids, profile))
    elif MODEL not in data.attrs and marked(data):
        # The user chose to do without the profile, so an analysis need not ask for it.
        data = data.copy()
        data.encoding[MODEL] = PLAIN.name
    for doubt in str(data.attrs.get(DOUBTS, "")).splitlines():
        warn(doubt)
    return data


def label_draft(draft: LabelledDraft) -> xr.Dataset:
    """Add all the labels that a draft's profile and grid files tell."""
    data, grids, profile = draft.data, draft.grids, draft.profile
    for variables in (draft.variables, *(grid.variables for grid in draft.grids)):
        name_quantities(draft, dict(variables))
    date_all(draft)
    finder = SiteFinder(draft)
    finder.place_all()
    _borrow_statics(finder)
    mask_all(finder)
    label_levels(finder)
    unplaced = [name for name in draft.fields if name not in finder.pairs]
    unplaced = [n for n in unplaced if role_of(n, draft.variables[n].attrs) not in ROLES]
    for grid in draft.grids:
        _borrow_coordinates(draft, grid, unplaced, places=not any(finder.planar.values()))
        _doubt_unused_masks(draft, grid, unplaced)
    if grids and not draft.served:
        raise ValueError(
            f"Nothing in the grid fits the state, which has the sizes {dict(data.sizes)}. The "
            f"grid has {listing(name for grid in grids for name in grid.variables)}, and the "
            f"sizes {listing(dict(grid.sizes) for grid in grids)}. Give {profile.grid}, or "
            "name its variables in a profile."
        )
    mark_periods(draft)
    mark_updates(finder)
    return draft.dataset()


def name_quantities(draft: LabelledDraft, variables: dict[Hashable, xr.Variable]) -> None:
    """Set the profile's attributes. No two fields of one rank get the same standard name."""
    done = set()
    for names, entries in draft.profile.variables.items():
        for name in Names(names.split()).among(variables):
            attrs = variables[name].attrs
            for entry in (
                entry for entry in entries if holds(entry.when, draft.data, attrs, draft.grids)
            ):
                labels = {k: v for k, v in entry.attrs.items() if (name, k) not in done}
                if not entry.replace:
                    attrs = variables[name].attrs
                    stated = {k for k, v in attrs.items() if str(v).strip() not in ("", "unknown")}
                    labels = {k: v for k, v in labels.items() if k not in stated}
                    alike = (v for v in variables.values() if v.ndim == variables[name].ndim)
                    taken = {str(v.attrs.get("standard_name")) for v in alike}
                    if labels.get("standard_name") in taken:
                        del labels["standard_name"]
                    if "standard_name" not in labels:
                        labels.pop("xda_doubt", None)
                done |= {(name, key) for key in labels}
                if "standard_name" in labels:
                    done.add((name, "xda_doubt"))
                set_labels(variables[name], labels)


def _borrow_statics(finder: SiteFinder) -> None:
    """Copy each point's ``static`` variables, such as the depth, from the grid files."""
    draft = finder.draft
    for site, user in {site: name for name, site in finder.sites.items()}.items():
        for pattern in finder.points[site.point].static:
            if (found := draft.find(Names([pattern]))) and found[0] not in draft.variables:
                fitted = draft.fit(found[0], draft.static(*found[:2]), site.dims, found[2])
                name = draft.add(found[0], fitted)
                if user in finder.pairs:
                    name_coordinates(draft.variables[name], finder.pairs[user])


def _borrow_coordinates(
    draft: LabelledDraft, grid: xr.Dataset, names: list[Hashable], places: bool
) -> None:
    """Copy a grid's coordinates and sea mask for the variables `names`, which no profile places.

    `places` says whether to take longitudes and latitudes too.
    """
    shapes = list(dict.fromkeys(draft.variables[name].dims for name in names))
    taken: dict[str | None, list[Hashable]] = {role: [] for role in ROLES}
    for name, variable in grid.variables.items():
        role = role_of(name, variable.attrs)
        is_mask = variable.attrs.get("standard_name") == "sea_binary_mask"
        wanted = places if role in ROLES else is_mask or _is_coordinate(name, role, grid)
        if not wanted or name in draft.coords or not variable.ndim:
            continue
        variable = draft.static(name, variable)
        if (dims := _matching_dims(draft, variable, shapes, role != "vertical")) is None:
            continue
        added, draft.served = draft.add(name, draft.fit(name, variable, dims, grid)), True
        taken.setdefault(role, []).append(added)
        for user in names if is_mask else ():
            if set(dims) <= set(draft.variables[user].dims):
                set_labels(draft.variables[user], {MASKED_BY: str(added)})
    for lon, lat in zip(taken["longitude"], taken["latitude"], strict=False):
        set_position_labels((draft.variables[lon], draft.variables[lat]), (lon, lat))


def _is_coordinate(name: Hashable, role: str | None, grid: xr.Dataset) -> bool:
    variable = grid.variables[name]
    plausible = name in grid.coords or variable.ndim == 1 or "units" in variable.attrs
    return plausible and role in ("x", "y", "vertical")


def _doubt_unused_masks(draft: LabelledDraft, grid: xr.Dataset, names: list[Hashable]) -> None:
    unused = [n for n in grid.data_vars if "mask" in str(n).lower() or n == "wet"]
    masked = any(MASKED_BY in draft.variables[name].attrs for name in names)
    if unused and not masked and not draft.profile.points:
        draft.doubts.append(
            f"The grid has {listing(unused, 4)}, but nothing says which of its values are "
            "land, so none is masked. Give it standard_name='sea_binary_mask', or name it in a "
            f"profile, or give {keyword('mask')} to the analysis."
        )


def _matching_dims(
    draft: LabelledDraft, variable: xr.Variable, shapes: list[Dims], by_size: bool
) -> Dims | None:
    """The state's dimensions that a variable of the grid runs along: by name, or else by size."""
    if any(set(variable.dims) <= set(dims) for dims in shapes):
        return variable.dims
    if not by_size or set(variable.dims) & set(draft.data.dims):
        return None
    found = set()
    for dims in shapes:
        dims = tuple(d for d in dims if d != draft.member and d not in draft.variables)
        dims = tuple(d for d in dims if role_of_name(d) not in ("time", "vertical"))
        for start in range(len(dims)):
            part = dims[start : start + variable.ndim]
            if tuple(draft.data.sizes[dim] for dim in part) == variable.shape:
                found.add(part)
    return found.pop() if len(found) == 1 else None
