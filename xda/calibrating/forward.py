"""One run of the user's forward function, and what is made of its result."""

import inspect
import pickle
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.options.predicted import order_in_table
from xda.forecasting.failures import Incident, ModelFailure, Replace, guarded, persevere
from xda.grids.state import Labelled
from xda.grids.units import conversion, without_pint
from xda.kernels.random import Streams
from xda.observing.operators import InheritedUnits
from xda.observing.table import Table

#: ``forward(parameters)``, which gets one member and gives a value for each observation.
ForwardFunction = Callable[..., Any]
#: A member's predictions, unless it was lost, and what went wrong, if anything did.
Outcome = tuple[np.ndarray | None, Incident | None]
#: Before any run has worked, these errors are mistakes in the function, and no model's crash.
_MISTAKES = (KeyError, NameError, AttributeError, TypeError, ImportError, pickle.PickleError)


class Stoppable(ABC):
    """A forward model that can be stopped while it runs, as a program can."""

    @abstractmethod
    def run(self, member: Labelled, iteration: int, cancelled: threading.Event) -> np.ndarray:
        """The predictions of one member. A run that fails raises `ModelFailure`."""


def takes_rng(forward: object) -> bool:
    """Whether a forward function has the keyword ``rng``. Refuses one with the wrong arguments."""
    if isinstance(forward, Stoppable):
        return False
    if not callable(forward):
        raise TypeError(
            f"The forward model is a {type(forward).__name__}. Give a function forward(parameters) "
            "that returns a value for each observation, and then the observations."
        )
    try:
        signature = inspect.signature(forward)
    except (TypeError, ValueError):
        return False
    takes = "rng" in signature.parameters
    try:
        signature.bind(None, **dict.fromkeys(["rng"] * takes))
    except TypeError:
        raise TypeError(
            f"The forward function takes {signature}, but is called as forward(parameters), with "
            "one member of the prior. Read each parameter from that, as in parameters['k']."
        ) from None
    return takes


@dataclass(frozen=True)
class MemberRun:
    """Runs members of one iteration. It is sent to a cluster's workers, and so holds little else.

    Attributes
    ----------
    streams
        The iteration's random streams, if the function takes ``rng``.
    proven
        Whether any run has worked. Until then, a result of the wrong shape is no mere failure.
    """

    forward: ForwardFunction | Stoppable
    table: Table
    labels: np.ndarray
    failures: Replace | None
    streams: Streams | None
    iteration: int = 0
    proven: bool = False

    def __call__(
        self, member: Labelled, number: int, cancelled: threading.Event | None = None
    ) -> Outcome:
        """Run the member with the index `number`, and again if it fails and may be retried."""
        attempt = partial(self._attempt, member, number, cancelled or threading.Event())
        if self.failures is not None:
            return persevere(attempt, number, self.failures.retries)
        try:
            return attempt(), None
        except Exception as error:
            error.add_note(
                f"The model was running member {self.labels[number]} in iteration {self.iteration}."
            )
            raise

    def _attempt(self, member: Labelled, number: int, cancelled: threading.Event) -> np.ndarray:
        if cancelled.is_set():
            raise ModelFailure("The calibration was stopped.")
        result = self._called(member, number, cancelled)
        try:
            values = as_predictions(result, self.table)
        except (TypeError, ValueError) as error:
            if self.proven and self.failures is not None:
                raise ModelFailure(str(error)) from error
            raise
        wanted = values[self.table.present]
        if np.isinf(wanted).any() or np.isnan(wanted).all():
            raise ModelFailure(f"The predictions of member {self.labels[number]} are not finite.")
        return values

    def _called(self, member: Labelled, number: int, cancelled: threading.Event) -> object:
        # A copy, since the function may well work in place.
        member = member.compute().copy(deep=True)
        if isinstance(self.forward, Stoppable):
            return self.forward.run(member, self.iteration, cancelled)
        for variable in [member] if isinstance(member, xr.DataArray) else member.variables.values():
            if isinstance(units := variable.attrs.get("units"), str):
                variable.attrs["units"] = InheritedUnits(units)
        streams = self.streams and replace(self.streams, sweep=self.iteration)
        keywords = {} if streams is None else {"rng": streams.generator("forward", number)}
        call = partial(self.forward, member, **keywords)
        if self.failures is None:
            return call()
        try:
            return guarded(call, self.failures.timeout)
        except ModelFailure as failure:
            if not self.proven and isinstance(failure.__cause__, _MISTAKES):
                raise failure.__cause__ from None
            raise


def as_predictions(result: Any, table: Table) -> np.ndarray:
    """What a forward function returned, as a number for each observation in the table's units."""
    result = without_pint(result)
    wanted = f"It must return one number for each of the {table.count} observations, in their order"
    try:
        if result is None or isinstance(result, xr.Dataset | dict | str) or np.iscomplexobj(result):
            raise TypeError
        values: np.ndarray = np.ma.filled(np.ma.array(result, float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"The forward function returned a {type(result).__name__}. {wanted}: a list, an array, "
            "a Series or a DataArray."
        ) from None
    labels = result.index if isinstance(result, pd.Series) else None
    if isinstance(result, xr.DataArray) and result.ndim == 1:
        labels = result.indexes.get(result.dims[0])
    if values.size != table.count or values.squeeze().ndim > 1:
        raise ValueError(f"The forward function returned the shape {values.shape}. {wanted}.")
    values = values.ravel()[order_in_table(labels, table)]
    units = result.attrs.get("units") if isinstance(result, xr.DataArray) else None
    if isinstance(units, str) and units.strip() and not isinstance(units, InheritedUnits):
        return converted(values, units, table)
    return values


def converted(values: np.ndarray, units: str, table: Table) -> np.ndarray:
    """Bring predictions in some `units` to those of the observations that state any."""
    values = values.copy()
    for target, rows in table.group("units", np.arange(table.count)).items():
        if (rule := conversion(units, target)) is None:
            raise ValueError(
                f"The model's result is in {units!r}, which cannot be converted to the "
                f"observations' {target!r}. Correct one of them."
            )
        values[rows] = values[rows] * rule[0] + rule[1]
    return values
