"""Redrawing the members that a forecast has lost, and recording every failure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.cycling.carried import Carried
from xda.cycling.output.recorder import Sink
from xda.cycling.schedule import Cycle
from xda.execution.memory import RunInMemory
from xda.forecasting.failures import Incident, ModelFailure, Replace, lost_in
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Leg
from xda.grids.fields import PROPERTY_OF
from xda.messages import by_front_end, listing, warn
from xda.models.process import spelled
from xda.run_names import FAILURES

#: A new member lies this far from its donor towards another. A mean of two keeps every bound, total
#: and linear balance that both have, and unlike a copy it does not stay identical to the donor.
SHARE = 0.25


class Redraw(NamedTuple):
    """A lost member, and the two that it is drawn from. The donor gives what cannot be mixed."""

    member: int
    donor: int
    other: int


def mixed(
    values: Any, axis: int, redraws: Sequence[Redraw], share: float = SHARE, unset: bool = False
) -> Any:
    """A NumPy or dask array, with members along `axis`, in which the `redraws` are made.

    With `unset`, a zero is no value, as in the enthalpy of no ice, and is not mixed in.
    """

    def members(first: int, stop: int | None) -> Any:
        return values[(*[slice(None)] * axis, slice(first, stop))]

    for member, donor, other in redraws:
        new = members(donor, donor + 1)
        if share:
            towards = members(other, other + 1)
            blend = new + share * (towards - new)
            new = np.where((new == 0) | (towards == 0), new + towards, blend) if unset else blend
        parts = members(0, member), new, members(member + 1, None)
        values = np.concatenate([part for part in parts if part.shape[axis]], axis)
    return values


class Redraws(Carried):
    """Redraws lost members. The group ``failures`` gets a row whenever a member fails.

    Attributes
    ----------
    made
        The redraws of the present block of cycles, in order.
    """

    def __init__(self, failures: Replace, backend: RunInMemory, sink: Sink) -> None:
        self._failures, self._backend, self._sink = failures, backend, sink
        self._forecaster, self._frame = backend.forecaster, backend.frame
        described = self._frame.template(None).variables
        self._properties = {n for n in self._frame.floats if PROPERTY_OF in described[n].attrs}
        self._lost: dict[int, set[int]] = {}
        self._counts = np.zeros(2, int)
        self.made: list[Redraw] = []
        columns = self._columns([], {}, 0.0)
        sink.declare(
            FAILURES, "failure", xr.Dataset({n: ("failure", c) for n, c in columns.items()}), 0
        )

    def mend(self, arrays: Arrays, leg: Leg) -> Arrays:
        """The arrays that a forecast has just given, with its lost members redrawn."""
        incidents = sorted(self._backend.incidents)
        self._backend.incidents.clear()
        if not incidents:
            return arrays
        lost = lost_in(incidents)
        self._lost = {leg.cycle: self._lost.get(leg.cycle, set()) | lost}
        self._require_few(self._lost[leg.cycle], incidents, leg)
        streams = replace(self._forecaster.streams, cycle=leg.cycle)
        others = [number for number in self._frame.members if number not in lost]
        redraws = {
            n: Redraw(n, *streams.generator("redraw", n).choice(others, 2, replace=False).tolist())
            for n in sorted(lost)
        }
        self._sink.append(FAILURES, self._columns(incidents, redraws, leg.stop.code))
        self._counts += len(incidents), len(lost)
        self.made += redraws.values()
        return self.applied(arrays, list(redraws.values()))

    def applied(self, arrays: Arrays, redraws: Sequence[Redraw]) -> Arrays:
        """Make `redraws` in `arrays`. Earlier states need them too, to lead to the later ones."""
        if not redraws:
            return arrays
        frame, like = self._frame, self._forecaster.carried
        return self._backend.take(
            {
                key: mixed(
                    values,
                    frame.axis(like[key]) or 0,
                    redraws,
                    SHARE * (like[key] in frame.floats and not frame.gappy),
                    like[key] in self._properties,
                )
                for key, values in self._backend.values(arrays).items()
            }
        )

    def _require_few(self, lost: set[int], incidents: list[Incident], leg: Leg) -> None:
        frame = self._frame
        if len(lost) > (allowed := self._failures._allowed(len(frame.members))):
            first = next(incident for incident in incidents if incident.lost)
            raise ModelFailure(
                f"Too many members failed on the way to the time "
                f"{spelled(self._forecaster.timeline.label(leg.stop))}: "
                f"{listing(frame.labels[sorted(lost)].tolist(), 8)}, where {allowed} of "
                f"{len(frame.members)} may be redrawn. Mend the cause or raise "
                f"{by_front_end(python='the limit of xda.Replace', command='failures.limit')}. "
                f"A stored run resumes from its last cycle. {first.reason}"
            )

    def _columns(
        self, incidents: list[Incident], redraws: dict[int, Redraw], code: float
    ) -> Arrays:
        labels = self._frame.labels

        def text(words: Sequence[object]) -> np.ndarray:
            return np.array(list(map(str, words)), object)

        sources = [redraws[one.member][1:] if one.lost else () for one in incidents]
        return {
            "time": np.repeat(self._forecaster.timeline.labels([code]), len(incidents)),
            "member": labels[[incident.member for incident in incidents]].astype(
                labels.dtype if labels.dtype.kind in "fiu" else object
            ),
            "attempts": np.array([one.times + (not one.lost) for one in incidents], int),
            "outcome": text(["redrawn" if one.lost else "retried" for one in incidents]),
            "drawn_from": text([", ".join(map(str, labels[[*two]])) or "none" for two in sources]),
            "reason": text([incident.reason for incident in incidents]),
        }

    def record(self, cycles: list[Cycle]) -> None:
        self.made.clear()

    def report(self) -> None:
        failed, lost = self._counts
        if failed:
            warn(
                f"{failed} forecast{'s' * int(failed > 1)} of a member failed: {failed - lost} got "
                f"through on a retry, and {lost} had to be redrawn from other members. The group "
                f"{FAILURES!r} of the run tells why."
            )
