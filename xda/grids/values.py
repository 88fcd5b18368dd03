"""What a variable's labels say of its numbers, and refusing those that cannot be used."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import NoReturn

import numpy as np
import xarray as xr

from xda.grids.units import conversion
from xda.grids.vertical.varying import is_thickness
from xda.messages import keyword, listing


class GapError(ValueError):
    """A variable is infinite, or is NaN in some members but not in all."""


def refuse_members(what: str, members: np.ndarray) -> NoReturn:
    """Raise a `GapError` that names the members at fault."""
    raise GapError(
        f"{what} is infinite, or is NaN where other members have values, in members "
        f"{listing(members.tolist())}. Land must be NaN in every member, or false in "
        f"{keyword('mask')}. Repair or drop these members. If they are the times of a record with "
        "gaps, make the ensemble with record.da.ensemble(time)."
    )


@contextmanager
def naming_gaps(data: xr.Dataset, member: Hashable | None) -> Iterator[None]:
    """Add to any `GapError` raised in this block the coordinates of the cells at fault."""
    try:
        yield
    except GapError as error:
        for name, variable in data.data_vars.variables.items():
            if f"variable {name!r}" in str(error) and member in variable.dims:
                gaps = ~(abs(variable) < np.inf).all([member]) & variable.notnull().any([member])
                # There are none if they are in a static ensemble.
                if (gaps := gaps.compute()).any():
                    where = name_cells(gaps, data.variables)
                    raise GapError(f"{error} The gaps are at {where}.") from None
        raise


def name_cells(where: xr.Variable, variables: Mapping[Hashable, xr.Variable], most: int = 5) -> str:
    """Describe the first few cells at which `where` is true, by their coordinates."""
    found = np.argwhere(where.values)

    def label(dim: Hashable, index: int) -> str:
        value = variables[dim].values[index] if dim in variables else index
        return f"{dim}={listing([value])}"

    cells = [" ".join(map(label, where.dims, cell)) for cell in found[:most]]
    more = f", and {len(found) - most} more" if len(found) > most else ""
    return "; ".join(cells) + more if where.ndim else "its one value"


def check_decoded(name: Hashable, variable: xr.Variable) -> None:
    """Refuse a variable whose numbers are not yet the physical values."""
    if variable.dtype.kind not in "fiub":
        raise TypeError(f"The variable {name!r} holds {variable.dtype} values, not real numbers.")
    for key in ("scale_factor", "add_offset", "_FillValue", "missing_value"):
        value = variable.attrs.get(key)
        neutral = {"scale_factor": 1, "add_offset": 0}.get(key, np.nan)
        if value is not None and not np.array_equal(np.ravel(value), [neutral], equal_nan=True):
            raise ValueError(
                f"The variable {name!r} is not decoded: it has the attribute {key}={value}. "
                "Call xr.decode_cf on the ensemble, or remove that attribute if it is stale."
            )


def category_dim(
    variable: xr.Variable, variables: Mapping[Hashable, xr.Variable]
) -> Hashable | None:
    """The dimension of a variable's ice categories, if it has one."""
    for dim in variable.dims:
        marked = (
            dim in variables and variables[dim].attrs.get("standard_name") == "sea_ice_category"
        )
        if marked or re.fullmatch(
            "nc|n?cat(egory)?|ncatice|n?ice_?cat(egory)?|ncategories", str(dim).lower()
        ):
            return dim
    return None


def full_cover(variable: xr.Variable) -> float | None:
    """The value of an ice concentration at full cover (1 or 100), or None for other variables."""
    if variable.attrs.get("standard_name") != "sea_ice_area_fraction":
        return None
    return (conversion("1", str(variable.attrs.get("units") or "1")) or (1.0,))[0]


def stated_bounds(
    name: Hashable, variables: Mapping[Hashable, xr.Variable]
) -> tuple[float, float] | None:
    """A variable's bounds: from ``xda_bounds``, or implied if it is a thickness or sea ice."""
    attrs = variables[name].attrs
    if (stated := attrs.get("xda_bounds")) is not None:
        limits = np.ravel(np.asarray(stated))
        if limits.shape != (2,) or limits.dtype.kind not in "fiu" or not limits[0] <= limits[1]:
            raise ValueError(f"The xda_bounds of {name!r} are {stated!r}. Give [lower, upper].")
        return float(limits[0]), float(limits[1])
    if category_dim(variables[name], variables) is not None:
        if (full := full_cover(variables[name])) is not None:
            return 0.0, full
        if str(attrs.get("standard_name")).endswith("_volume_per_unit_area"):
            return 0.0, np.inf
    return (0.0, np.inf) if is_thickness(name, attrs) else None
