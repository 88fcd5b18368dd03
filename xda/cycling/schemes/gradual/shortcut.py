"""The mollified filter's portions for a small state, where Python would cost more than the sums."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from xda import kernels
from xda.analysis.methods import Continuous
from xda.analysis.solution import Solution
from xda.analysis.update.solvers import Reach
from xda.cycling.backends.memory import InMemory
from xda.cycling.run import Run
from xda.forecasting.frame import Arrays
from xda.kernels.ensemble.neighbours import fill_groups


class Shortcut:
    """All that the portions of some rows share. They are the general analysis, to round-off."""

    def __init__(self, names: list[Hashable], observed: Hashable, *constants: Any) -> None:
        self._names, self._observed, self._constants = names, observed, constants

    @classmethod
    def of(cls, steps: Run, rows: range) -> Self | None:
        """None, unless the case is plain: one observed variable, one level, and no options."""
        predictor, (updater, *others) = steps.batch.predictor(rows), steps.batch.plan.updaters
        group, network, frame = updater.group, predictor.network, steps.backend.frame
        footprints = steps.batch.observation_pass(rows, 0).footprints
        if (
            type(steps.backend) is not InMemory
            or others
            or updater.method != Continuous()
            or updater.inflation.steps
            or updater.lattice is not None
            or not (group.remembers and group.by_column and len(group.levels) == 1)
            or footprints is None
            or footprints.time_radius is not None
            or footprints.signature is None
            or steps.batch.plan.observation_pass.depth_fields
            or not (predictor.linear and len(network.stencils) == 1)
            or predictor.screen.outliers is not None
            or np.count_nonzero(network.status)
            or frame.real
            or any(t.limits or t.dims[1:] != t.row_dims + t.column_dims for t in group.targets)
            or any(frame.variables[name].dtype != float for name in updater.names)
        ):
            return None
        stencil, count = network.stencils[0], int(np.prod(list(group.sizes.values())))
        columns = fill_groups(np.arange(count))
        reach = Reach.of(Solution(footprints=footprints), group, columns)
        if network.axes[stencil.name] != 0 or (found := reach.weights(group.levels[0])) is None:
            return None
        height = sum(target.arrangement[2] for target in group.targets)
        return cls(
            updater.names,
            stencil.name,
            (stencil.cells, np.empty((0, 0, 0), bool), stencil.corner_weight, stencil.term_weight),
            (predictor.screen.value, predictor.screen.error_std),
            tuple(footprints.pairs()),
            tuple(found[0]),
            (np.ones((height, count), bool), found[1], np.arange(height), columns.view(np.uint64)),
        )

    def increments(self, arrays: Arrays, share: np.ndarray, factor: float) -> Arrays | None:
        """Those of one portion, or None if the general analysis must find them."""
        source, real = arrays[self._observed], self._constants[-1][0]
        members = len(source)
        parts = [arrays[name].reshape(members, -1) for name in self._names]
        values = np.concatenate(parts, 1).reshape(members, *real.shape)
        found = np.zeros((members, real.size))
        source = source.reshape(members, -1).astype(float, copy=False)
        if not kernels.ensemble.portion.add_increments(
            found.reshape(values.shape), values, source, share, factor, *self._constants
        ):
            return None
        result, first = {}, 0
        for name, part in zip(self._names, parts, strict=True):
            result[name] = found[:, first : (first := first + part.shape[1])].reshape(
                arrays[name].shape
            )
        return result
