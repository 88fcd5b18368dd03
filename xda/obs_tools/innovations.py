"""The table of what an ensemble predicts for each observation."""

import numpy as np
import xarray as xr

from xda.analysis.backend import Layout, Prior
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.hybrid.static import with_members
from xda.analysis.obs_space.screening import Screen
from xda.analysis.settings import Settings
from xda.analysis.step import locate
from xda.analysis.update.groups import updatable
from xda.execution.analyze import backend_for
from xda.forecasting.frame import Arrays
from xda.grids.fields import require_variables
from xda.grids.state import Labelled, is_planar
from xda.grids.values import naming_gaps
from xda.observing.network import Prediction
from xda.observing.operators import warn_of_idle
from xda.observing.status import status_names
from xda.observing.table import ESTIMATED_BIAS, RESULTS, Table

#: The keywords that decide what an observation is compared with, in its own units. Whatever scores
#: or summarises an analysis must take all of them from it.
COMPARING = ("operator", "mask", "terrain", "skip_gaps")
#: Those, and the keywords that decide the units in which the analysis compares them.
SEEING = (*COMPARING, "transform", "bounds")


def innovations(
    data: Labelled, obs: xr.Dataset, settings: Settings, *, in_passing: bool = False
) -> xr.Dataset:
    """The table with the predictions, innovations and statuses. See `.da.innovations`.

    `in_passing` is for lazy `data` that other work of the same computation goes through anyway.
    """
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
    backend = backend_for(state, extra_members, in_passing=in_passing)
    factor = settings.inflation.factor
    count, given = len(screen.value), (Prior({}), predictor, factor)
    layout: Layout = dict.fromkeys(("innovation", "spread", "bias"), ((count,), float)) | {
        "predicted": ((len(predictor.network.members), count), float),
        "status": ((count,), object),
    }
    with naming_gaps(state.dataset, state.geometry.member):
        others = [] if extra_members is None else backend.predict_extra(*given, extra_members)
        predictions = backend.joined([backend.predict(*given), *others])
        columns = backend.derive(_columns, (screen, factor), predictions, layout)
    predicted = columns["predicted"]
    member = None if state.alone else state.geometry.member
    table = checked.as_converted().drop_vars([*RESULTS, member], errors="ignore")
    table["predicted"] = ("obs", predicted[0]) if member is None else ((member, "obs"), predicted)
    table["innovation"] = "obs", columns["innovation"]
    table["status"] = "obs", columns["status"]
    if extra_members is not None or screen.bias is not None:
        table["predicted_spread"] = "obs", columns["spread"]
    if screen.bias is not None:
        table[ESTIMATED_BIAS] = "obs", columns["bias"]
    if member in state.dataset.coords:
        table.coords[member] = state.geometry.variables[member]
    return table


def _columns(given: tuple[Screen, float], predictions: list[Prediction]) -> Arrays:
    (screen, factor), (prediction, *others) = given, predictions
    seen = screen(prediction, False, factor, others)
    same = factor == 1 or (prediction.factor == 1 and not screen.inflates)
    return {
        "predicted": (prediction.values if same else seen.mean[:, None] + seen.anomalies).T,
        "innovation": screen.value - seen.expected,
        "status": status_names(seen.status),
        "spread": np.sqrt(seen.variance),
        "bias": np.zeros(len(seen.mean)) if seen.bias is None else seen.bias[0],
    }
