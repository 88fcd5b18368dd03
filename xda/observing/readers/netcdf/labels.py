"""Labelling observations with the standard name, platform and profile that a format implies."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.observing.readers.numbers import joined
from xda.observing.readers.records import Column, Records, find_name

#: The standard name and the units that the oceanographers' names stand for.
_OCEAN = {
    "temp|temperature|ctd_temperature": ("sea_water_temperature", "degC"),
    "potm|ptmp": ("sea_water_potential_temperature", "degC"),
    "psal|salinity|(ctd|bottle)_salinity": ("sea_water_practical_salinity", "psu"),
    "doxy": ("moles_of_oxygen_per_unit_mass_in_sea_water", "micromole/kg"),
    "ucur|ewct": ("eastward_sea_water_velocity", ""),
    "vcur|nsct": ("northward_sea_water_velocity", ""),
}


def with_columns(records: Records, roles: Mapping[str, str] = {}, **columns: Column) -> Records:
    """Records with more columns, which replace any of the same name, and more `roles`."""
    return replace(records, columns=records.columns | columns, roles=records.roles | dict(roles))


def implying(records: Records, standard_name: str, units: str = "") -> Records:
    """Give the observed variable a standard name and units, where the file states none."""
    name = str(records.value)
    values, attrs = records.columns[name]
    implied = {"standard_name": standard_name, "units": units}
    lacking = {key: text for key, text in implied.items() if not str(attrs.get(key, "")).strip()}
    return replace(records, columns=records.columns | {name: Column(values, {**attrs, **lacking})})


def as_ocean(records: Records) -> Records:
    """Give a variable with a name such as TEMP or PSAL the standard name and units it lacks."""
    name = re.sub("_(adjusted|corrected)$", "", str(records.value).lower())
    implied = next((row for pattern, row in _OCEAN.items() if re.fullmatch(pattern, name)), None)
    return records if implied is None else implying(records, *implied)


def first_column(records: Records, names: Iterable[str]) -> str | None:
    """The first of `names`, in any letter case, that is a column and is not empty."""
    found = (find_name(name, records.columns) for name in names)
    return next((n for n in found if n and pd.notna(records.columns[n].values).any()), None)


def grouped(
    data: xr.Dataset,
    records: Records,
    platforms: Iterable[str] = (),
    attributes: Iterable[str] = (),
    profiles: Iterable[str] = (),
) -> Records:
    """Add the columns `platform`, `profile` and `track`, as far as the file tells them.

    An observation's platform comes from the first that gives one: the columns `platforms`, the
    file's `attributes`, CF's station or trajectory. A profile's name includes its platform's, so
    that it is unique among files.
    """
    marked = {str(c.attrs.get("cf_role")): name for name, c in records.columns.items()}
    count = len(records.columns[str(records.value)].values)

    def texts(names: Iterable[str]) -> list[np.ndarray]:
        found = (first_column(records, [name]) for name in names)
        return [joined(records.columns[name].values) for name in found if name]

    stated = [str(data.attrs.get(key, "")).strip() for key in attributes]
    options = texts(platforms) + [np.full(count, text, object) for text in stated if text][:1]
    options += texts(marked[key] for key in ("timeseries_id", "trajectory_id") if key in marked)
    added = {}
    if options and (platforms or attributes or "platform" not in records.columns):
        platform = options[0]
        for option in options[1:]:
            platform = np.where(pd.isna(platform), option, platform)
        added["platform"] = Column(platform)
    ids = texts([*profiles, *([marked["profile_id"]] if "profile_id" in marked else [])])
    if ids and "profile" not in records.columns:
        name = joined(*(column.values for column in added.values()), ids[0])
        added["profile"] = Column(np.where(pd.isna(ids[0]), np.nan, name))
    if "trajectory_id" in marked and not ids and "track" not in records.columns:
        added["track"] = Column(joined(records.columns[marked["trajectory_id"]].values))
    return replace(records, columns=records.columns | added)
