"""Comparing observations with the output records of a model that cannot stop for them."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.settings import Settings
from xda.cycling.batches import Batch
from xda.cycling.schedule import Cycle, Schedule, hat_shares
from xda.execution.analyze import backend_for
from xda.forecasting.outside import OutsideModel, Record
from xda.grids.detect.layout import Geometry
from xda.grids.fields import Mask, real_cells
from xda.grids.state import State
from xda.grids.units import conversion, is_salinity, salinity_units
from xda.messages import listing, warn
from xda.observing.network import Network, Prediction
from xda.observing.status import Status, flag
from xda.observing.table import TIME_SPAN, Table


def predict_from_records(
    model: OutsideModel,
    batch: Batch,
    schedule: Schedule,
    cycle: Cycle,
    *,
    ends: tuple[Prediction, Prediction],
    state: State,
    stack: ExitStack,
) -> Prediction:
    """Each row's prediction, which is linear in time between the records that have its field.

    The `ends` are the predictions of the states at the cycle's start and stop, which count as
    records. A row that they predict and the output records cannot has only those.
    """
    rows, first = slice(cycle.rows.start, cycle.rows.stop), cycle.start.tick
    begins, ticks = (np.maximum(times[rows], first) for times in (schedule.begins, schedule.ticks))
    table = batch.table.isel(obs=slice(rows.start - batch.rows.start, rows.stop - batch.rows.start))
    fields = np.broadcast_to(table["field"].values, len(ticks))
    inside = (begins < cycle.stop.tick) & (ticks > first)
    observed = sorted({field for field in fields[inside] if isinstance(field, str)})

    nodes = {field: {first, cycle.stop.tick} for field in observed}
    for record in (records := model.output_records(observed, stack)):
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

    result = from_ends(nodes)
    line = from_ends({field: {first, cycle.stop.tick} for field in observed})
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


#: A field with no levels stands for the water within so many metres of its depth, or the surface.
_SURFACE = 10.0


class RecordPredictor:
    """Predicts observations from the output records of one cycle, which ended in `state`."""

    def __init__(self, batch: Batch, state: State) -> None:
        self._batch, self._state, self._has_zeros = batch, state, dict[Hashable, bool]()

    def __call__(self, record: Record, rows: xr.Dataset, layered: np.ndarray) -> Prediction:
        """Predict `rows` in the state's units. The state has levels for the `layered` ones."""
        fields, settings = np.broadcast_to(rows["field"], rows.sizes["obs"]), self._batch.settings
        names = np.array([record.names[field] for field in fields], object)
        rows = rows.drop_vars([TIME_SPAN, "units"], errors="ignore").assign(field=("obs", names))
        table, state = Table(rows), State(record.members)
        try:
            own = replace(settings, mask=_fitting(settings, record))
            predictor = Predictor.plan(state, table, own)
            backend = backend_for(self._with_land(record, predictor.network))
            (found,) = backend.compute(backend.joined([backend.predict(Prior({}), predictor, 1.0)]))
        except (ValueError, KeyError, TypeError) as fault:
            raise ValueError(
                "model.history cannot be compared with the observations. To compare a field with "
                f'the restarts instead, give it as "" in model.history_names. The cause: {fault}'
            ) from fault
        flat = layered & ~has_levels(predictor.network, state.geometry)
        status = found.status.copy()
        flag(status, flat & self._elsewhere(rows, state.geometry), Status.OUTSIDE)
        for field, name in record.names.items():
            units = table.predicted_in.get(str(name), ""), self._batch.predicted_in.get(field, "")
            if all(units):
                scale, offset = _conversion(name, field, *units)
                found.values[fields == field] = scale * found.values[fields == field] + offset
        return Prediction(found.values, status)

    def _elsewhere(self, rows: xr.Dataset, output: Geometry) -> np.ndarray:
        """The rows that may not be at the single level that an output record has for a field."""
        state, result = self._state.geometry, np.zeros(rows.sizes["obs"], bool)
        verticals = {name for name, role in state.roles.items() if role == "vertical"}
        verticals |= {v.dim for n in state.fields if (v := state[n].vertical) is not None}
        for name in ({"height", "pressure"} | verticals) & rows.variables.keys() - {"depth"}:
            result |= rows[name].notnull().values
        if "depth" not in rows.variables:
            return result
        stated = [output.variables[n] for n, role in output.roles.items() if role == "vertical"]
        level = next((abs(float(one)) for one in stated if one.ndim == 0), 0.0)
        depth = rows["depth"].values
        return np.where(np.isnan(depth), result, abs(depth - level) > _SURFACE)

    def _with_land(self, record: Record, network: Network) -> State:
        """The record with NaN for zeros, as on many models' land, unless the state has 0 at sea."""
        members, fields = record.members.copy(), {name: f for f, name in record.names.items()}
        for name in network.axes:
            field, values = fields.get(name, name), members.variables[name]
            if "member" not in values.dims or field not in self._state.geometry.fields:
                continue
            if (values.isel(member=0) == 0).any() and not self._zero_at_sea(field):
                members[name] = values.where((values != 0).any("member").compute())
        return State(members)

    def _zero_at_sea(self, name: Hashable) -> bool:
        if name not in self._has_zeros:
            geometry = self._state.geometry
            zero = geometry.variables[name].to_base_variable() == 0
            if (real := real_cells(self._batch.settings.mask, geometry, name)) is not None:
                zero = zero & real
            self._has_zeros[name] = bool(zero.any())
        return self._has_zeros[name]


def has_levels(network: Network, geometry: Geometry) -> np.ndarray:
    """The rows that are interpolated from a variable with several levels."""
    found = np.zeros(len(network.status), bool)
    for stencil in network.stencils:
        layouts = (geometry[name] for name, _ in stencil.reads if name in geometry.fields)
        found[stencil.rows] = any(
            one.vertical is not None and one.sizes.get(one.vertical.dim, 1) > 1 for one in layouts
        )
    return found


def _conversion(name: Hashable, field: str, *units: str) -> tuple[float, float]:
    salty = is_salinity(field, {"units": units[1]}) or is_salinity(name, {"units": units[0]})
    if (rule := conversion(*(map(salinity_units, units) if salty else units))) is None:
        raise ValueError(
            f"model.history has {name!r} in {units[0]!r}, and the state has {field!r} in "
            f"{units[1]!r}. Correct model.history_names, or the units."
        )
    return rule


def _fitting(settings: Settings, record: Record) -> Mask | None:
    """The mask, under the names that an output record has for the variables."""
    if not isinstance(settings.mask, Mapping):
        return settings.mask
    names = {record.names.get(str(name), name): mask for name, mask in settings.mask.items()}
    return {name: mask for name, mask in names.items() if name in record.members}
