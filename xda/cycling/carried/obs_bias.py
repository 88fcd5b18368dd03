"""Carrying the observations' bias from cycle to cycle, and recording it."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xda.analysis.obs_bias import ENTRY, BiasModel, Coefficients, as_columns
from xda.cycling.carried import Carried
from xda.cycling.output.recorder import Sink
from xda.forecasting.timeline import Instant, Timeline
from xda.run_names import OBS_BIAS

_GROUPS, _STATE = "groups of the observations' bias", "observations' bias"


class CarriedBias(Carried):
    """The observations' bias in a run. The group ``obs_bias`` gets a row for each change."""

    def __init__(
        self, model: BiasModel, extras: Mapping[str, np.ndarray], timeline: Timeline, sink: Sink
    ) -> None:
        """Start from the bias in `extras`, the plain arrays of the run's first restart."""
        self.known = model.start
        self._terms = model.terms
        self._timeline = timeline
        self._sink = sink
        if _GROUPS in extras:
            keys = json.loads(extras[_GROUPS].astype(np.uint8).tobytes())
            self.known = {
                (f, group): one for (f, group), one in zip(keys, extras[_STATE], strict=True)
            }
        columns = {"time": timeline.labels([])} | as_columns({}, self._terms)
        sink.declare(OBS_BIAS, ENTRY, xr.Dataset({n: (ENTRY, c) for n, c in columns.items()}), 0)

    def update(self, learnt: Coefficients, when: Instant) -> None:
        """Keep and record the coefficients that an analysis has `learnt`."""
        if learnt:
            self.known, columns = self.known | learnt, as_columns(learnt, self._terms)
            times = np.repeat(self._timeline.labels([when.code]), len(columns["std"]))
            self._sink.append(OBS_BIAS, dict(({"time": times} | columns).items()))

    def checkpoint(self) -> dict[str, np.ndarray]:
        if not self.known:
            return {}
        keys = np.frombuffer(json.dumps(list(self.known)).encode(), np.uint8)
        return {_GROUPS: keys, _STATE: np.array(list(self.known.values()))}
