"""The output records that the members wrote during a forecast."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from xda.files import with_gaps
from xda.forecasting.failures import Replace
from xda.forecasting.frame import Arrays
from xda.forecasting.outside import Record
from xda.forecasting.timeline import Leg, Timeline
from xda.grids.detect.layout import Geometry
from xda.grids.times import is_dated
from xda.messages import listing, suggestion, warn
from xda.model_files.opening import MembersDiffer
from xda.models.process import spelled
from xda.models.program.files import elapsed, times_of
from xda.models.program.members import Members


def records_of(
    members: Members,
    by_member: dict[int, list[Path]],
    state: xr.Dataset,
    fields: Sequence[str],
    *,
    since: xr.Variable | None,
    timeline: Timeline,
    leg: Leg,
    stack: ExitStack,
) -> Iterator[Record]:
    """Yield the records strictly within a leg, which began at `since` on the model's own clock."""
    files = list(by_member.values())
    if len({len(own) for own in files}) > 1:
        raise ValueError(
            f"model.history: the members wrote {listing(sorted({len(own) for own in files}))} "
            f"files, as in {files[0][0].parent}. Have all write the same ones."
        )
    # Files with the same times hold different variables, and are read together.
    together: dict[tuple[float, ...], list[int]] = {}
    for index, path in enumerate(files[0]):
        with members.reading.member([path], is_restart=False) as data:
            ticks = _ticks(times_of(data), since, timeline, leg, path)
        together.setdefault(tuple(ticks), []).append(index)
    found, held = set[str](), set[Hashable]()
    for times, indices in together.items():
        paths = [[own[index] for index in indices] for own in files]
        try:
            output = stack.enter_context(members.reading.output_records(paths, state))
        except ValueError as error:
            cause = error.difference if isinstance(error, MembersDiffer) else error
            raise ValueError(f"model.history: {cause} Have all members write it alike.") from error
        output = output.assign_coords(member=[members.labels[n] for n in by_member])
        names = _names(fields, output, state, members.setup.history_names)
        stamps = times_of(output)
        found, held = found | names.keys(), held | set(output.data_vars)
        assert stamps is not None
        _warn_of_unbounded_means(output, names.values())
        for index, tick in enumerate(times):
            if names and leg.start.tick < tick < leg.stop.tick:
                record = output.isel({stamps.dims[0]: index}, missing_dims="ignore")
                yield Record(tick, record, list(by_member), names)
    for field in set(fields) - found:
        if (name := members.setup.history_names.get(field, field)) != "":
            raise ValueError(
                f"model.history: {field!r} is observed, but the history has no {name!r}: it has "
                f"{listing(sorted(map(str, held)), 30)}.{suggestion(name, held)} Give its name in "
                f'model.history_names, or {field} = "" there to compare it with the restarts.'
            )


def _warn_of_unbounded_means(output: xr.Dataset, names: Iterable[Hashable]) -> None:
    time = output.variables[Geometry(output).time_name]
    if time.attrs.get("bounds", time.encoding.get("bounds")) in output.variables:
        return
    for name in (name for name in names if name in output.variables):
        if re.search(r"(?i)time\w*: *mean", str(output[name].attrs.get("cell_methods"))):
            warn(
                f"model.history: {name!r} is a mean in time, but the times have no bounds, so each "
                "is taken as the middle of its mean. If it is the end, have the model write bounds."
            )


def records_fault(members: Members, paths: list[Path], before: Arrays) -> str | None:
    """What is wrong with a member's records of the variables that it had `before`, if anything."""
    for path in paths:
        with members.reading.member([path], is_restart=False) as data:
            time = Geometry(data).time_dim
            for field, values in before.items():
                name = members.setup.history_names.get(str(field), field)
                if name not in data.data_vars:
                    continue
                variable = data.variables[name].to_base_variable()
                for index in range(variable.sizes.get(time, 1)):
                    record = variable.isel({time: index}, missing_dims="ignore")
                    found = with_gaps(record.compute()).values
                    if np.isnan(found).all():
                        return f"wrote a record of {name!r} with no values in {path.name}"
                    if fault := Replace()._range_fault(name, values, found):
                        return f"has blown up in {path.name} ({fault})"
    return None


def _ticks(
    times: xr.Variable | None, since: xr.Variable | None, timeline: Timeline, leg: Leg, path: Path
) -> np.ndarray:
    """A file's times as ticks: from `since` if the restart has the same clock, or as they are."""
    if (passed := elapsed(times, since, not timeline.plain)) is not None:
        ticks = leg.start.tick + passed / (timeline.dt or 1)
    elif times is not None and is_dated(times.values) != timeline.plain:
        ticks = timeline.ticks(times.values, str(path))
    else:
        raise ValueError(
            f"model.history: {path} has no times that can be set beside the run's. Give it a time "
            "coordinate with CF units, or list it in model.output instead."
        )
    slack = 1e-6 * (leg.stop.tick - leg.start.tick)
    for end in leg[:2]:
        ticks = np.where(abs(ticks - end.tick) <= slack, end.tick, ticks)
    if times is not None and not ((leg.start.tick <= ticks) & (ticks <= leg.stop.tick)).any():
        raise ValueError(
            f"model.history: the times of {path} are {listing(map(spelled, times.values), 3)}, and "
            f"none is within the forecast from {spelled(timeline.label(leg.start))} to "
            f"{spelled(timeline.label(leg.stop))}. Check the model's clock and the time's units."
        )
    return ticks


def _names(
    fields: Sequence[str], output: xr.Dataset, state: xr.Dataset, given: Mapping[str, Hashable]
) -> dict[str, Hashable]:
    """Each field's name in the `output`: as `given`, the state's own, or by its standard name.

    What the state lacks too is derived, or is an operator's, and keeps its name.
    """
    names: dict[str, Hashable] = {}
    for field in fields:
        if field in given or field in output.data_vars:
            options = [given.get(field, field)]
        elif field in state.data_vars:
            standard = state[field].attrs.get("standard_name", "")
            ndim = state[field].squeeze().ndim
            alike = output.filter_by_attrs(standard_name=standard).data_vars.items()
            options = [name for name, array in alike if array.ndim >= ndim]
        else:
            names[field] = field
            continue
        if options and options[0] in output.data_vars:
            names[field] = options[0]
    return names
