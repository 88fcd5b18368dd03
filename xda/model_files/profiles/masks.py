"""Giving each variable its land mask."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.grids.detect.roles import role_of_name
from xda.grids.fields import MASKED_BY
from xda.model_files.profiles.draft import LabelledDraft, set_labels
from xda.model_files.profiles.levels import level_rule_of
from xda.model_files.profiles.positions import Site, SiteFinder, dims_at, is_staggered_from, shifts
from xda.model_files.profiles.schema import Names, Point
from xda.model_files.profiles.stagger import is_cyclic, shifted_mask

_Mask = tuple[Hashable, xr.Variable, xr.Dataset | None]


def mask_all(finder: SiteFinder) -> None:
    """Give a mask to every variable whose point has one, and warn if others seem to store land."""
    draft, bare = finder.draft, []
    found: dict[tuple[Site, Hashable | None], Hashable | None] = {}
    for name, site in finder.sites.items():
        variable = draft.variables[name]
        if name in draft.coords or MASKED_BY in variable.attrs:
            continue
        level = next((dim for dim in variable.dims if level_rule_of(draft, dim)), None)
        if (site, level) not in found:
            found[site, level] = _mask(finder, name, level)
        if (mask := found[site, level]) is None:
            bare.append(name)
        elif mask != name:
            set_labels(variable, {MASKED_BY: str(mask)})
    land = draft.profile.land
    sure = Names(pattern for pattern in land if pattern != "*").among(bare)
    for name in (sure or land.among(bare))[:1]:
        if draft.reads_fields and _stores_land(
            draft.variables[name], finder.sites[name], bool(sure)
        ):
            draft.doubt(
                "land seems to be stored as numbers in {}, and counts as water unless it is masked",
                [name],
            )


def _stores_land(variable: xr.Variable, site: Site, sure: bool) -> bool:
    """Whether the first or last level of one member has zeros or undeclared fill values.

    Unless zeros are `sure` to be land, a variable that has NaN is taken to mark its land by NaN.
    """
    others = [dim for dim in variable.dims if dim not in site.dims]
    ends = [dict.fromkeys(others, 0), dict.fromkeys(others, 0) | dict.fromkeys(others[-1:], -1)]
    values = np.stack([variable.isel(end).values for end in ends])
    return bool(
        ((values == 0) | (abs(values) > 1e29)).any() and (sure or not np.isnan(values).any())
    )


def _mask(finder: SiteFinder, name: Hashable, level: Hashable | None) -> Hashable | None:
    draft, site = finder.draft, finder.sites[name]
    point = finder.points[site.point]
    if (found := _stored_mask(draft, point, len(site.dims), level)) is not None:
        label, wet, grid = found
        dims = (level, *site.dims)[-wet.ndim :]
        wet, own = draft.fit(label, wet, dims, grid), draft.variables.get(label)
        if grid is None and own is not None and own.dims == wet.dims:
            draft.coords.add(label)
            return label
        return draft.add(label, wet, long_name="true where there is water")
    shape = [draft.data.sizes[dim] for dim in site.dims]
    for source in finder.points.values():
        steps = shifts(source, point)
        if steps is None or any(source.offset):
            continue
        if (found := _stored_mask(draft, source, len(shape), level)) is not None:
            label, wet, _ = found
            wet = wet.transpose(..., *(dims_at(source, wet.dims) or ()))
            dims = (level, *site.dims)[-wet.ndim :]
            if is_staggered_from(wet.shape[-len(shape) :], shape, steps):
                points = finder.points_of(name)
                cyclic = [_wraps(points, axis) for axis in range(-len(shape), 0)]
                wet = xr.Variable(dims, shifted_mask(wet.values, shape, steps, cyclic))
            wet = draft.fit(label, wet, dims, None)
            return draft.add(f"{label}_{site.point}", wet, comment=f"worked out from {label}")
    return None


def _wraps(points: np.ndarray | None, axis: int) -> bool:
    """Whether a grid goes round the globe, maybe with its first face repeated at the end."""
    if points is None:
        return False
    return is_cyclic(points, axis) or is_cyclic(np.delete(points, 0, axis - 1), axis)


def _stored_mask(
    draft: LabelledDraft, point: Point, ndim: int, level: Hashable | None
) -> _Mask | None:
    """Read a point's mask from the files, with any levels first: its name, values and grid."""
    if (found := draft.find(point.mask)) is not None:
        # Where a model skips the parts of its domain that are all land, it leaves fill values.
        label, values = found[0], draft.static(*found[:2])
        wet = (values >= 0.5) & (values < 1e9)
    elif (found := draft.find(point.filled)) is not None and found[2] is not None:
        label, values = f"{found[0]}_mask", found[1].to_base_variable()
        if not values.size:
            raise ValueError(
                f"The grid file has no record of {found[0]!r} yet, and its gaps are what tells the "
                "land. Give a file from a run that was long enough to write one."
            )
        first = values.isel({d: 0 for d in values.dims if role_of_name(d) == "time"})
        wet = first.compute().notnull()
    else:
        return _mask_from_bottom(draft, point, level)
    wet = wet.transpose(..., *(dims_at(point, wet.dims) or ()))
    wet.attrs = {}
    if level is None and wet.ndim > ndim:
        return f"{found[0]}_surface", wet.any(wet.dims[:-ndim]), found[2]
    return label, wet, found[2]


def _mask_from_bottom(draft: LabelledDraft, point: Point, level: Hashable | None) -> _Mask | None:
    """Derive a point's mask from the number of wet levels in each column."""
    if (found := draft.find(point.bottom)) is not None:
        name, variable, grid = found
        count = draft.static(name, variable)
        if level is None or (rule := level_rule_of(draft, level)) is None:
            return f"{name}_surface", xr.Variable(count.dims, count.values > 0), grid
        index = np.arange(draft.data.sizes[level]).reshape(-1, *[1] * count.ndim)
        values = (index < count.values + rule.beyond_bottom) & (count.values > 0)
        return f"{name}_mask", xr.Variable((level, *count.dims), values), grid
    return None
