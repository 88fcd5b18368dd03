"""The times of a forecast: when it was issued, how long it has run, and when it is valid."""

import datetime
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.detect.roles import role_of
from xda.grids.times import is_dated
from xda.grids.units import conversion
from xda.messages import listing, warn

VALID, REFERENCE, PERIOD = "valid_time", "forecast_reference_time", "forecast_period"
_REFERENCES = (REFERENCE, "reference_time", "reftime", "init_time")
#: WeatherBench's lead, beside which ``time`` is always the start.
_AHEAD = "prediction_timedelta"
_PERIODS = (PERIOD, "step", "lead_time", "leadtime", _AHEAD)

# A lead is known by its type, and its start by being the date beside it. Names settle doubts.
_LEAD = r"lead.*|.*_lead|(forecast|fcst|prediction).*|.*horizon|f_?(hr|hour|h|xx)s?|.*ahead"
_SHORT_LEAD = r"l|steps?"
_TIME_STEP = r"d_?t\w{0,2}|dt_.*|.*_dt|del(ta)?(_?t.*)?|time_?delta|.+step|.*step.+"
_NO_LEAD = r"(.*_)?(age|lag|delay|period|duration|interval|window|span|(time)?scale|freq(uency)?)s?"
_BOUNDS = r".*(bnds?|bounds?)"
_START = r"s|t0|(forecast_?)?(init|start|issue|ref|base|run|launch|cycle|analysis).*"
_TARGET = r"(valid|verif|target).*"
#: Units of time, as a number of seconds or, since those vary in length, of calendar months.
_SECONDS = {"s|secs?|seconds?": 1, "mins?|minutes?": 60, "h|hrs?|hours?": 3600}
_SECONDS |= {"d|days?": 86400, "pentads?": 5 * 86400, "weeks?": 7 * 86400}
_MONTHS = {"months?": 1, "seasons?": 3, "yrs?|years?": 12}

Variables = Mapping[Hashable, xr.Variable]


class Forecast(NamedTuple):
    """The time coordinates of data that is labelled as a forecast.

    Attributes
    ----------
    name, valid
        The valid time's name and values, or None if the data has only a plain time.
    issue
        The names of the reference times and periods, which are wrong once the state advances.
    """

    name: Hashable | None = None
    valid: xr.Variable | None = None
    issue: tuple[Hashable, ...] = ()


def _standard(variable: xr.Variable) -> object:
    return variable.attrs.get("standard_name")


def _called(name: Hashable, *patterns: str) -> bool:
    return any(re.fullmatch(pattern, str(name).lower()) for pattern in patterns)


def _unit(variable: xr.Variable, table: Mapping[str, int]) -> int | None:
    """What a table of units has for a variable's own."""
    units = str(variable.attrs.get("units", "")).strip()
    return next((size for names, size in table.items() if units and _called(units, names)), None)


def _is_duration(variable: xr.Variable) -> bool:
    kind = variable.dtype.kind
    return kind == "m" or (kind in "fiu" and bool(_unit(variable, _SECONDS | _MONTHS)))


def _is_period(name: Hashable, variable: xr.Variable) -> bool:
    if _standard(variable) == PERIOD:
        return variable.dtype.kind in "fium"
    units = str(variable.attrs.get("units", ""))
    return name in _PERIODS and (_is_duration(variable) or bool(units and conversion(units, "s")))


def _is_reference(name: Hashable, variable: xr.Variable) -> bool:
    standard = _standard(variable)
    return standard == REFERENCE or (name in _REFERENCES and not standard)


def _holds_dates(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or (variable.dtype.kind == "O" and is_dated(variable.values))


def find_forecast(
    variables: Variables,
    coordinates: Collection[Hashable],
    member: Hashable | None,
    shared: Collection[Hashable],
) -> Forecast:
    """Find when a forecast is valid: as stated, or else as its reference time plus its period.

    `shared` has the dimensions that every field of the state has.
    """
    periods = [name for name, v in variables.items() if _is_period(name, v)]
    references = [name for name, v in variables.items() if _is_reference(name, v)]
    labels = {n: v for n, v in variables.items() if n in coordinates or n in ("time", *periods)}
    if VALID not in variables and not any(_standard(variables[name]) for name in periods):
        periods = _leads(labels, references, shared) or periods
    if not (periods or references or VALID in variables):
        return Forecast()
    plain = [name for name, v in variables.items() if _standard(v) == "time" and name != VALID]
    if periods and VALID not in variables:
        references, plain = _starts_and_targets(labels, periods, references, plain, member)
    if "time" in variables and "time" not in references + plain + periods:
        issued = VALID in variables and not (references or plain)
        issued = issued and set(variables["time"].dims) <= set(variables[VALID].dims)
        (references if issued else plain).append("time")
    name, valid = _valid_time(variables, references, periods, plain)
    if valid is None:
        return Forecast()
    return Forecast(name, _without_repeats(valid, member), (*references, *periods))


def _dates(labels: Variables) -> list[Hashable]:
    """The coordinates that hold dates, or numbered years of a start. Bounds do not count."""
    return [
        name
        for name, v in labels.items()
        if (_holds_dates(v) and not _called(name, _BOUNDS))
        or (name == "init" and v.dtype.kind in "fiu")
    ]


def _leads(
    labels: Variables, references: list[Hashable], shared: Collection[Hashable]
) -> list[Hashable]:
    """The coordinates that are leads by their type: lengths of time that stand beside a date."""
    unmarked = {n: v for n, v in labels.items() if _standard(v) in (None, "time")}
    spans = [n for n, v in unmarked.items() if _is_duration(v) and not _called(n, _BOUNDS)]
    bare = [n for n, v in unmarked.items() if v.dtype.kind in "fiu" and n not in spans]
    bare = [name for name in bare if _called(name, _LEAD, _SHORT_LEAD)]
    if not (spans or bare) or not (dates := _dates(labels)):
        return []
    starts = [name for name in dates if name in references or _called(name, _START)]
    named, others = [], []
    for name in spans:
        dims = labels[name].dims
        if role_of(name, labels[name].attrs) == "time":
            # A model's own elapsed time is a lead only across several starts.
            if dims and any(labels[s].size > 1 and labels[s].dims != dims for s in starts):
                others.append(name)
        elif not dims and _called(name, _TIME_STEP, _NO_LEAD):
            continue
        elif any(_called(one, _LEAD, _SHORT_LEAD) for one in (name, *dims)):
            named.append(name)
        elif dims == (name,):
            others += [name] * bool(starts or (name in shared and not _called(name, _NO_LEAD)))
        elif not dims and len(dates) == 1:
            others.append(name)
    # Of one lead in two forms, or beside some scalar duration, the dimension's own labels count.
    axes = [[name for name in names if labels[name].dims == (name,)] for names in (named, others)]
    found = axes[0] or [name for name in named if labels[name].ndim] or axes[1] or named or others
    bare = [n for n in bare if _called(n, _LEAD) or (starts and labels[n].dims == (n,))]
    if bare and not found and not any(_called(name, _TARGET) for name in dates):
        warn(
            f"{bare[0]!r} seems to be a forecast's lead, but has no units of time, so it is not "
            f"added to {(starts or dates)[0]!r}. Set its units, such as 'hours' or 'months', or "
            f"assign the coordinate {VALID!r}."
        )
    return found


def _starts_and_targets(
    labels: Variables,
    periods: list[Hashable],
    references: list[Hashable],
    plain: list[Hashable],
    member: Hashable | None,
) -> tuple[list[Hashable], list[Hashable]]:
    """Sort the dates beside a lead into those when it starts and those when it is valid."""
    along = {dim for name in periods if name in labels for dim in labels[name].dims}
    plain = [name for name in plain if name not in periods]
    dates = [name for name in _dates(labels) if name not in references]
    if "time" in labels and "time" not in (*dates, *references, *periods):
        dates.append("time")
    starts = [name for name in dates if _called(name, _START)]
    targets = [
        name
        for name in dates
        if name not in (*plain, *starts)
        and (_called(name, _TARGET) or (along and along < set(labels[name].dims)))
    ]
    if references or targets:
        return references or starts or [n for n in dates if n not in targets][:1], plain + targets
    if starts:
        starts = [name for name in starts if labels[name].ndim] or starts
    elif dates:
        first = max(dates, key=lambda n: (labels[n].size > 1, n == "time"))
        if first not in plain or (_AHEAD in along and _AHEAD not in labels[first].dims):
            starts = [first] * _is_start(first, labels, periods, member)
    if stated := [name for name in starts if name in plain]:
        warn(
            f"{stated[0]!r} is taken as when the forecasts start, though its standard_name is "
            f"'time'. Set that to {REFERENCE!r} or, if it is when they are valid, rename it "
            f"{VALID!r}."
        )
    return starts, [name for name in plain if name not in starts]


def _is_start(
    name: Hashable, labels: Variables, periods: list[Hashable], member: Hashable | None
) -> bool:
    """Whether a time that does not say what it is has the period still to be added."""
    time, period = labels[name], periods[0]
    if member in (lead := labels[period]).dims and member not in time.dims:
        return False
    if not set(lead.dims) <= set(time.dims):
        return True
    if not _holds_dates(time) or not lead.values.any():
        return False
    if period == _AHEAD and not lead.ndim:
        return True
    if lead.size > 1 and len(np.unique(_added(time, lead, -1))) == 1:
        return False  # the steps of one forecast
    added = not lead.ndim and period != PERIOD and _called(period, _LEAD, _SHORT_LEAD)
    # In a single state, a step is as likely the model's.
    added = added and (period != "step" or time.size > 1)
    warn(
        f"{name!r} is taken as when the {'forecast starts' if added else 'data is valid'}, and "
        f"{period!r} is {'' if added else 'not '}added to it. Set its standard_name to "
        f"{REFERENCE!r} if that lead is to be added, and to 'time' if not."
    )
    return added


def _valid_time(
    variables: Variables,
    references: list[Hashable],
    periods: list[Hashable],
    plain: list[Hashable],
) -> tuple[Hashable, xr.Variable | None]:
    """The name of the valid time, and its values for every forecast, if the data tells them."""
    name: Hashable = VALID
    if VALID in variables and (references or not plain):
        valid = variables[VALID].to_base_variable()
    elif references and plain:
        name = max(plain, key=lambda n: (variables[n].size > 1, n == "time"))
        valid = variables[name].to_base_variable()
    elif not (references and periods):
        return name, None
    elif len(references) == len(periods) == 1:
        valid = _sum(variables, references[0], periods[0])
    else:
        raise ValueError(
            f"The data has the reference times and periods {listing(references + periods)}, so it "
            f"is not clear when it is valid. Assign that as the coordinate {VALID!r}."
        )
    # Joining forecasts that are all valid at one time leaves that time a scalar.
    sizes = {dim: size for one in references for dim, size in variables[one].sizes.items()}
    return name, valid.compute().set_dims(sizes | dict(valid.sizes))


def _without_repeats(valid: xr.Variable, member: Hashable | None) -> xr.Variable:
    """Drop the members from valid times, and any dimension of length 1 beside another."""
    if member is not None and member in valid.dims:
        if not (valid == valid.isel({member: 0})).all():
            raise ValueError(
                f"The members differ in their {VALID}, but an ensemble is valid at one time. "
                "Select from each forecast the step that is valid then. If the members are meant "
                "to be past states, drop the coordinates that date them, such as "
                "forecast_reference_time and forecast_period."
            )
        valid = valid.isel({member: 0})
    kept = [dim for dim in valid.dims if valid.sizes[dim] > 1] or valid.dims[:1]
    return valid.isel({dim: 0 for dim in valid.dims if dim not in kept})


def _sum(variables: Variables, start: Hashable, span: Hashable) -> xr.Variable:
    reference, period = (variables[name].to_base_variable().compute() for name in (start, span))
    units, own = (str(v.attrs.get("units", "")) for v in (period, reference))
    if is_dated(reference.values):
        fits = _is_duration(period) or bool(units and conversion(units, "s"))
    elif own and units:
        fits = period.dtype.kind != "m" and conversion(units, own.split(" since")[0]) == (1.0, 0.0)
    else:
        # Starts that are plain numbers, as decadal hindcasts have, count years.
        fits = period.dtype.kind != "m" and (start != "init" or _unit(period, _MONTHS) == 12)
    if not fits:
        raise ValueError(
            f"The period {span!r} cannot be added to the reference time {start!r}. Give both their "
            f"units and call xr.decode_cf, or assign the coordinate {VALID!r}."
        )
    dims = tuple(dict(reference.sizes) | dict(period.sizes))
    return xr.Variable(dims, _added(reference, period), {"standard_name": "time"})


def _added(time: xr.Variable, period: xr.Variable, sign: int = 1) -> np.ndarray:
    """Times plus a period, or less it, along the dimensions of both."""
    sizes = dict(time.sizes) | dict(period.sizes)
    first, more = (v.to_base_variable().set_dims(sizes).values for v in (time, period))
    if not is_dated(first):
        return np.asarray(first + sign * more)
    if more.dtype.kind != "m":
        if months := _unit(period, _MONTHS):
            return _months_later(first, sign * months * more.astype(float))
        units = str(period.attrs.get("units"))
        scale = _unit(period, _SECONDS) or (conversion(units, "s") or (np.nan,))[0]
        more = np.asarray(np.rint(more.astype(float) * scale * 1e6)).astype("m8[us]")
    if first.dtype.kind == "O":
        more = pd.to_timedelta(more.ravel()).to_pytimedelta().reshape(more.shape)
    return np.asarray(first + sign * more)


def _days_in_month(date: Any) -> int:
    return date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth


def _months_later(dates: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Dates some calendar months later. A fraction is of the month that it falls in."""
    given = list(pd.DatetimeIndex(dates.ravel()) if dates.dtype.kind == "M" else dates.ravel())
    at_ends = all(date.day == _days_in_month(date) for date in given)

    def later(date: Any, count: float) -> Any:
        year, month = divmod(12 * date.year + date.month - 1 + int(count // 1), 12)
        days = _days_in_month(first := date.replace(year=year, month=month + 1, day=1))
        day = days if at_ends else min(date.day, days)
        return first + datetime.timedelta(days=day - 1 + float(count % 1) * days)

    return np.array(list(map(later, given, months.ravel())), dates.dtype).reshape(dates.shape)
