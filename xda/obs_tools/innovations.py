"""The table of what an ensemble predicts for each observation."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.hybrid.static import with_members
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.obs_space.screening import Screen
from xda.analysis.settings import Settings
from xda.analysis.step import locate
from xda.analysis.update.groups import updatable
from xda.execution.memory import InMemory
from xda.grids.fields import require_variables
from xda.grids.state import Labelled, State, is_planar
from xda.grids.values import naming_gaps
from xda.observing.network import Prediction
from xda.observing.operators import warn_of_idle
from xda.observing.status import status_names
from xda.observing.table import ESTIMATED_BIAS, RESULTS, Table

if TYPE_CHECKING:
    from dask.array import Array


def innovations(data: Labelled, obs: xr.Dataset, settings: Settings) -> xr.Dataset:
    """See `.da.innovations`."""
    if settings.inflation.adaptive:
        raise ValueError(
            "inflation='auto' follows from the innovations, and so comes after them. Leave it out."
        )
    state, checked = with_members(data, is_planar(obs), settings.static), Table(obs)
    names = list(settings.variables or updatable(state) or state.geometry.fields)
    require_variables(names, state.dataset, "variables")
    extra_members = ExtraMembers.plan(state, settings)
    predictor, screen, *_ = locate(state, checked, settings, names, extra_members)
    warn_of_idle(settings.operator, checked.dataset)
    lazy = state.is_lazy or (extra_members is not None and extra_members.is_lazy)
    with naming_gaps(state.dataset, state.geometry.member):
        compute = _lazily if lazy else _in_memory
        columns = compute(state, predictor, screen, settings.inflation.factor, extra_members)
    predicted, innovation, status, spread, bias = columns
    member = None if state.alone else state.geometry.member
    table = checked.as_converted().drop_vars([*RESULTS, member], errors="ignore")
    table["predicted"] = ("obs", predicted[0]) if member is None else ((member, "obs"), predicted)
    table["innovation"], table["status"] = ("obs", innovation), ("obs", status)
    if extra_members is not None or screen.bias is not None:
        table["predicted_spread"] = "obs", spread
    if screen.bias is not None:
        table[ESTIMATED_BIAS] = "obs", bias
    if member in state.dataset.coords:
        table.coords[member] = state.geometry.variables[member]
    return table


def _columns(
    screen: Screen, prediction: Prediction, factor: float, others: list[Prediction]
) -> list[np.ndarray]:
    seen = screen(prediction, False, factor, others)
    same = factor == 1 or (prediction.factor == 1 and screen.marginals is None)
    predicted = prediction.values if same else seen.mean[:, None] + seen.anomalies
    bias = np.zeros(len(seen.mean)) if seen.bias is None else seen.bias[0]
    innovation, status = screen.value - seen.expected, status_names(seen.status)
    return [predicted.T, innovation, status, np.sqrt(seen.variance), bias]


def _in_memory(
    state: State,
    predictor: Predictor,
    screen: Screen,
    factor: float,
    extra_members: ExtraMembers | None,
) -> list[np.ndarray]:
    backend, given = InMemory(state), (Prior({}), predictor, factor)
    others = [] if extra_members is None else backend.predict_extra(*given, extra_members)
    return _columns(screen, backend.predict(*given), factor, others)


def _lazily(
    state: State,
    predictor: Predictor,
    screen: Screen,
    factor: float,
    extra_members: ExtraMembers | None,
) -> list["Array"]:
    from dask.task_spec import List

    from xda.execution.lazy.backend import Lazy

    backend, given, count = Lazy(state), (Prior({}), predictor, factor), len(screen.value)
    others = [] if extra_members is None else backend.predict_extra(*given, extra_members)
    inputs = (
        backend.graph.constant("screen", screen),
        backend.predict(*given),
        factor,
        List(*others),
    )
    columns = backend.graph.call("innovations", _columns, *inputs)
    shapes = [(len(predictor.network.members), count), *[(count,)] * 4]
    kinds = zip(shapes, (float, float, object, float, float), strict=True)
    return [backend.part(columns, number, *kind) for number, kind in enumerate(kinds)]
