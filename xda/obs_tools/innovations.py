"""The table of what an ensemble predicts for each observation."""

import numpy as np
import xarray as xr

from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.obs_space.screening import Screen
from xda.analysis.settings import Settings
from xda.grids.state import Labelled, State
from xda.observing.network import Prediction
from xda.observing.status import status_names
from xda.observing.table import RESULTS, Table


def innovations(data: Labelled, obs: xr.Dataset, settings: Settings) -> xr.Dataset:
    """See `.da.innovations`."""
    if settings.inflation.adaptive:
        raise ValueError(
            "inflation='auto' follows from the innovations, and so comes after them. Leave it out."
        )
    state, checked = State(data), Table(obs)
    predictor = Predictor.plan(state, checked, settings)
    if state.is_lazy:
        from xda.analysis.backends.lazy.predict import columns_lazily

        predicted, innovation, status = columns_lazily(state, predictor, _columns)
    else:
        predicted, innovation, status = _columns(predictor.screen, predictor.predict(state))
    member = state.geometry.member
    table = checked.as_converted().drop_vars([*RESULTS, member], errors="ignore")
    table["predicted"] = ("obs", predicted[0]) if member is None else ((member, "obs"), predicted)
    table["innovation"], table["status"] = ("obs", innovation), ("obs", status)
    if member in state.dataset.coords:
        table.coords[member] = state.geometry.variables[member]
    return table


def _columns(screen: Screen, prediction: Prediction) -> tuple[np.ndarray, ...]:
    mean, anomalies, status = screen(prediction)
    predicted = prediction.values if screen.factor == 1 else mean[:, None] + anomalies
    return predicted.T, screen.value - mean, status_names(status)
