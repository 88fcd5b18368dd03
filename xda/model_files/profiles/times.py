"""The time of a model's state, and which of its records and time levels is the present."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.grids.detect.roles import find_member_dim
from xda.messages import warn
from xda.model_files.profiles.catalogue import holds
from xda.model_files.profiles.draft import LabelledDraft
from xda.model_files.profiles.plain_hdf5 import with_dimensions
from xda.model_files.profiles.schema import Profile, Time

_STAMP = re.compile(r"\s*(\d+)-(\d+)-(\d+)[_T ](\d+)[:.](\d+)[:.](\d+)")
#: The index of the present state along each dimension of records or time levels.
Present = dict[Hashable, int | slice]


def present(data: xr.Dataset, profile: Profile) -> Present:
    """Find the record and the time level that the model restarts from."""
    found: Present = {}
    data = with_dimensions(data, profile)
    for dim, rule in profile.current.items():
        if dim not in data.dims or not holds(rule.when, data):
            continue
        if not rule.index:
            times = data[dim].values
            latest = int(np.argsort(times, kind="stable")[-1])
            found[dim] = slice(latest, latest + 1)
            continue
        # Levels are a time step apart, so without an index the first will do.
        found[dim] = 0
        for name in rule.index.among(data.variables)[:1]:
            index = np.unique(data.variables[name].isel(found, missing_dims="ignore")) - rule.first
            if len(index) > 1 or not 0 <= index[0] < data.sizes[dim]:
                raise ValueError(
                    f"{name!r} should tell which of the {data.sizes[dim]} levels along {dim!r} is "
                    f"current, but holds {index + rule.first}. Select one record, and open member "
                    "files with xda.open_ensemble."
                )
            found[dim] = int(index[0])
    return found


def at_present(data: xr.Dataset, profile: Profile) -> xr.Dataset:
    """Select the record and the time level that the model restarts from."""
    index = present(data := with_dimensions(data, profile), profile)
    return data.isel(index, drop=True) if index else data


def date_all(draft: LabelledDraft) -> None:
    """Make a time coordinate from the variable that the profile names."""
    rule = draft.profile.time
    for name in rule.variable.among(draft.variables)[:1] if rule else ():
        assert rule is not None
        stamps = draft.variables[name].to_base_variable().compute()
        if (member := find_member_dim(draft.data)) in stamps.dims:
            if (stamps != stamps.isel({member: 0})).any():
                warn(f"The members differ in {name!r}. The first one's time is used for all.")
            stamps = stamps.isel({member: 0})
        if stamps.dtype == "S1" and stamps.ndim == 2:
            stamps = xr.Variable(stamps.dims[:1], [b"".join(row) for row in stamps.values])
        if stamps.ndim > 1 or (rule.format is not None and not stamps.ndim):
            return
        if rule.format is None:
            draft.add(name, stamps)
            return
        named = (str(draft.data.attrs[key]) for key in rule.calendar.among(draft.data.attrs))
        if rule.format == "days":
            dates = _from_days(stamps, draft, rule)
        else:
            dates = _dates(stamps, rule.format, next(named, "standard"))
        if dates is not None:
            # Another coordinate with the same times would go stale in a run.
            draft.coords -= {n for n in draft.coords if draft.variables[n].dims == stamps.dims}
            draft.add(stamps.dims[0], xr.Variable(stamps.dims, dates), standard_name="time")


def _from_days(days: xr.Variable, draft: LabelledDraft, rule: Time) -> np.ndarray | None:
    """Dates from whole days and the milliseconds beside them. None if they count from no date."""
    if not re.search(r"since \d{4}-", str(days.attrs.get("units", days.encoding.get("units")))):
        return None
    dates = xr.decode_cf(xr.Dataset({"days": days}))["days"].values
    for name in rule.milliseconds.among(draft.variables)[:1]:
        within = draft.variables[name].isel({draft.member: 0}, missing_dims="ignore").values
        if dates.dtype.kind == "M" and within.dtype.kind in "iuf":
            return np.asarray(dates + within.astype("m8[ms]"))
    return None


def _dates(stamps: xr.Variable, spelling: str, calendar: str) -> np.ndarray | None:
    """Parse a model's time stamps into dates. None if they are no dates, as in idealised runs."""
    import cftime

    if spelling == "text":
        found = [_STAMP.match(text) for text in stamps.values.astype(str)]
        parts = [[int(part) for part in match.groups()] for match in found if match]
    elif stamps.attrs.get("units") == spelling:
        days, seconds = np.divmod(np.rint(stamps.values.astype(float) * 86400).astype(int), 86400)
        parts = [
            [day // 10000, day // 100 % 100, day % 100, s // 3600, s // 60 % 60, s % 60]
            for day, s in zip(days.tolist(), seconds.tolist(), strict=True)
        ]
    else:
        return None
    if len(parts) != stamps.size:
        return None
    calendar = next((c for c in ("noleap", "360_day") if c in calendar), "proleptic_gregorian")
    try:
        dates = [cftime.datetime(*one, calendar=calendar, has_year_zero=True) for one in parts]
    except ValueError:
        return None
    if calendar == "proleptic_gregorian" and all(1678 < date.year < 2262 for date in dates):
        return np.array([date.isoformat() for date in dates], "M8[ns]")
    units = "seconds since 0001-01-01"
    return cftime.num2date(cftime.date2num(dates, units), units, calendar, has_year_zero=True)
