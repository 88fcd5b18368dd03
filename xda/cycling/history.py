"""Comparing observations with a model that cannot stop for them, by way of its history."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from xda.cycling.batches import Batch
from xda.cycling.records import RecordPredictor, has_levels
from xda.cycling.schedule import Cycle, Schedule, hat_shares
from xda.forecasting.outside import OutsideModel
from xda.grids.state import State
from xda.messages import listing, warn
from xda.observing.network import Prediction
from xda.observing.status import Status


def in_time(
    model: OutsideModel,
    batch: Batch,
    schedule: Schedule,
    cycle: Cycle,
    ends: tuple[Prediction, Prediction],
    state: State,
    stack: ExitStack,
) -> Prediction:
    """Each row's prediction, which is linear in time between the records that have its field.

    The `ends` are those of the states at the cycle's start and stop, which count as records. A row
    that they predict and the history cannot has only those.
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
            "have it write records in between, and list them in model.history."
        )

    def shares_at(tick: float, names: list[str], nodes: Mapping[str, set[float]]) -> np.ndarray:
        shares = np.where(inside, 0.0, ticks == tick)
        for field in names:
            own = inside & (fields == field)
            shares[own] = hat_shares(begins[own], ticks[own], sorted(nodes[field]), tick)
        return shares

    def add(to: Prediction, shares: np.ndarray, found: Prediction, members: Sequence[int]) -> None:
        own = shares > 0
        to.values[np.ix_(own, np.asarray(members))] += shares[own, None] * found.values
        to.status[own] = np.maximum(to.status[own], found.status)

    def from_ends(nodes: Mapping[str, set[float]]) -> Prediction:
        result = Prediction(np.zeros_like(ends[1].values), ends[1].status.copy())
        for tick, end in zip((first, cycle.stop.tick), ends, strict=True):
            own = (shares := shares_at(tick, observed, nodes)) > 0
            part = Prediction(end.values[own], end.status[own])
            add(result, shares, part, range(end.values.shape[1]))
        return result

    result, line = (
        from_ends(nodes),
        from_ends({field: {first, cycle.stop.tick} for field in observed}),
    )
    predict, done = RecordPredictor(batch, state), set[tuple[float, str]]()
    layered = has_levels(batch.step(cycle.rows).predictor.network, batch.geometry)
    for record in records:
        new = [field for field in record.names if (record.tick, field) not in done]
        done |= {(record.tick, field) for field in new}
        if (own := (shares := shares_at(record.tick, new, nodes)) > 0).any():
            found = predict(record, table.isel(obs=own), layered[own])
            add(result, shares, found, record.numbers)
    if (beyond := (result.status != Status.USED) & (line.status == Status.USED)).any():
        warn(
            f"Some observations of {listing(sorted(set(fields[beyond])))} are beyond the levels or "
            "the sea that the history has, so they meet a straight line from one analysis to the "
            "next forecast."
        )
        result.values[beyond], result.status[beyond] = line.values[beyond], Status.USED
    return result
