"""Comparing observations with a model that cannot stop for them, by way of its history."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.analysis.backends.lazy.backend import Lazy
from xda.analysis.backends.protocol import Prior
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.settings import Settings
from xda.cycling.batches import Batch
from xda.cycling.schedule import Cycle, Schedule, hat_shares
from xda.forecasting.outside import OutsideModel, Record
from xda.grids.fields import Mask
from xda.grids.state import State
from xda.grids.units import conversion, is_salinity, salinity_units
from xda.messages import listing, warn
from xda.observing.network import Prediction
from xda.observing.table import TIME_SPAN, Table


def in_time(
    model: OutsideModel,
    batch: Batch,
    schedule: Schedule,
    cycle: Cycle,
    ends: tuple[Prediction, Prediction],
    stack: ExitStack,
) -> Prediction:
    """Each row's prediction, which is linear in time between the records that have its field.

    The `ends` are those of the states at the cycle's start and stop, which count as records.
    """
    rows, first = slice(cycle.rows.start, cycle.rows.stop), cycle.start.tick
    begins, ticks = (np.maximum(times[rows], first) for times in (schedule.begins, schedule.ticks))
    table = batch.table.isel(obs=slice(rows.start - batch.rows.start, rows.stop - batch.rows.start))
    fields = np.broadcast_to(table["field"].values, len(ticks))
    inside = (begins < cycle.stop.tick) & (ticks > first)
    observed = sorted({field for field in fields[inside] if isinstance(field, str)})

    nodes = {field: {first, cycle.stop.tick} for field in observed}
    for record in (records := model.history(observed, stack)):
        for field in record.names:
            nodes[field].add(record.tick)
    if bare := [field for field in observed if len(nodes[field]) == 2]:
        warn(
            f"No history has {listing(bare)} between two analyses, so its observations there meet "
            "a straight line from one analysis to the next forecast. For the model's own values, "
            "give model.history."
        )

    def shares_at(tick: float, names: list[str]) -> np.ndarray:
        shares = np.where(inside, 0.0, ticks == tick)
        for field in names:
            own = inside & (fields == field)
            shares[own] = hat_shares(begins[own], ticks[own], sorted(nodes[field]), tick)
        return shares

    values, status = np.zeros_like(ends[1].values), ends[1].status.copy()

    def add(shares: np.ndarray, own: np.ndarray, found: Prediction, members: Sequence[int]) -> None:
        values[np.ix_(own, np.asarray(members))] += shares[own, None] * found.values
        status[own] = np.maximum(status[own], found.status)

    for tick, end in zip((first, cycle.stop.tick), ends, strict=True):
        own = (shares := shares_at(tick, observed)) > 0
        add(shares, own, Prediction(end.values[own], end.status[own]), range(values.shape[1]))
    done = set[tuple[float, str]]()
    for record in records:
        shares = shares_at(record.tick, [f for f in record.names if (record.tick, f) not in done])
        done |= {(record.tick, field) for field in record.names}
        if (own := shares > 0).any():
            add(shares, own, _predicted(record, table.isel(obs=own), batch), record.numbers)
    return Prediction(values, status)


def _predicted(record: Record, rows: xr.Dataset, batch: Batch) -> Prediction:
    """In the state's units, which need not be the history's."""
    fields, settings = np.broadcast_to(rows["field"], rows.sizes["obs"]), batch.settings
    names = np.array([record.names[field] for field in fields], object)
    rows = rows.drop_vars([TIME_SPAN, "units"], errors="ignore").assign(field=("obs", names))
    table, state = Table(rows), State(record.members)
    try:
        predictor = Predictor.plan(state, table, replace(settings, mask=_fitting(settings, record)))
        lazy = Lazy(state)
        found: Prediction = lazy.graph.compute(lazy.predict(Prior({}), predictor, 1.0))
    except (ValueError, KeyError, TypeError) as fault:
        raise ValueError(
            f"model.history cannot be compared with the observations: {fault.args[0]} Or give a "
            'field as "" in model.history_names, to compare it with the restarts.'
        ) from None
    for field, name in record.names.items():
        units = table.predicted_in.get(str(name), ""), batch.predicted_in.get(field, "")
        if not all(units):
            continue
        salty = is_salinity(field, {"units": units[1]}) or is_salinity(name, {"units": units[0]})
        if (rule := conversion(*(map(salinity_units, units) if salty else units))) is None:
            raise ValueError(
                f"model.history has {name!r} in {units[0]!r}, and the state has {field!r} in "
                f"{units[1]!r}. Correct model.history_names, or the units."
            )
        found.values[fields == field] = rule[0] * found.values[fields == field] + rule[1]
    return found


def _fitting(settings: Settings, record: Record) -> Mask | None:
    """The mask, under the names that the history has."""
    if not isinstance(settings.mask, Mapping):
        return settings.mask
    names = {record.names.get(str(name), name): mask for name, mask in settings.mask.items()}
    return {name: mask for name, mask in names.items() if name in record.members}
