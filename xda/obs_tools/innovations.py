"""The table of what an ensemble predicts for each observation."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.analysis.backends.memory import InMemory
from xda.analysis.backends.protocol import Prior
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.obs_space.screening import Screen
from xda.analysis.settings import Settings
from xda.analysis.step import locate
from xda.analysis.update.groups import updatable
from xda.grids.fields import require_variables
from xda.grids.state import Labelled, State, is_planar
from xda.grids.values import naming_gaps
from xda.observing.network import Prediction
from xda.observing.operators import warn_of_idle
from xda.observing.status import status_names
from xda.observing.table import RESULTS, Table

if TYPE_CHECKING:
    from dask.array import Array


def innovations(data: Labelled, obs: xr.Dataset, settings: Settings) -> xr.Dataset:
    """See `.da.innovations`."""
    if settings.inflation.adaptive:
        raise ValueError(
            "inflation='auto' follows from the innovations, and so comes after them. Leave it out."
        )
    state, checked = State(data, is_planar(obs)), Table(obs)
    names = list(settings.variables or updatable(state) or state.geometry.fields)
    require_variables(names, state.dataset, "variables")
    predictor, screen, *_ = locate(state, checked, settings, names)
    warn_of_idle(settings.operator, checked.dataset)
    factor = settings.inflation.factor
    with naming_gaps(state.dataset, state.geometry.member):
        columns = (_lazily if state.is_lazy else _in_memory)(state, predictor, screen, factor)
    predicted, innovation, status = columns
    member = state.geometry.member
    table = checked.as_converted().drop_vars([*RESULTS, member], errors="ignore")
    table["predicted"] = ("obs", predicted[0]) if member is None else ((member, "obs"), predicted)
    table["innovation"], table["status"] = ("obs", innovation), ("obs", status)
    if member in state.dataset.coords:
        table.coords[member] = state.geometry.variables[member]
    return table


def _columns(screen: Screen, prediction: Prediction) -> tuple[np.ndarray, ...]:
    mean, anomalies, status = screen(prediction)
    predicted = prediction.values if prediction.factor == 1 else mean[:, None] + anomalies
    return predicted.T, screen.value - mean, status_names(status)


def _in_memory(
    state: State, predictor: Predictor, screen: Screen, factor: float
) -> tuple[np.ndarray, ...]:
    return _columns(screen, InMemory(state).predict(Prior({}), predictor, factor))


def _lazily(state: State, predictor: Predictor, screen: Screen, factor: float) -> list["Array"]:
    from xda.analysis.backends.lazy.backend import Lazy

    backend, count = Lazy(state), len(screen.value)
    inputs = backend.graph.constant("screen", screen), backend.predict(Prior({}), predictor, factor)
    columns = backend.graph.call("innovations", _columns, *inputs)
    kinds = ((len(predictor.network.members), count), float), ((count,), float), ((count,), object)
    return [backend.part(columns, number, *kind) for number, kind in enumerate(kinds)]
