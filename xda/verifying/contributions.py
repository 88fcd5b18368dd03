"""What each observation added to the mean at one place.

That is one row of the gain K, times the innovations. The row is found by running the analysis's
own update on the one column of the grid, with a few probing innovations.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from xda.analysis import gain
from xda.analysis.backend import Prior
from xda.analysis.methods.algorithm import Idle
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.update.block import Region
from xda.analysis.update.groups import Level
from xda.analysis.update.solvers import Reach
from xda.analysis.update.updater import Updater
from xda.execution.analyze import backend_for
from xda.grids.fields import Mask, require_variables
from xda.grids.state import State
from xda.grids.values import naming_gaps
from xda.kernels.ensemble.neighbours import fill_groups
from xda.messages import listing, silenced
from xda.observing.build import observations
from xda.observing.network import place
from xda.observing.status import Status, status_names
from xda.observing.stencil import Stencil
from xda.observing.table import RESULTS, Table
from xda.verifying.parts import splitting

#: Where errors are correlated or biased, each observation is traced through all the others.
_MOST_COUPLED = 20_000
_COLUMNS: WeakKeyDictionary[State, dict[Hashable, np.ndarray]] = WeakKeyDictionary()


def weighed(state: State, step: Step) -> Solution:
    """The screened and whitened observations of an analysis. Nothing is solved or updated."""
    quiet = replace(step, observation_pass=replace(step.observation_pass, warns=False))
    backend, request = backend_for(state, step.extra_members), step.whole._replace(algorithm=Idle())
    with naming_gaps(state.dataset, state.geometry.member):
        solution: Solution = backend.compute(quiet.solve(backend, Prior({}), request))
    return solution


def variable_to_explain(state: State, step: Step, variable: Hashable) -> Hashable:
    """The variable that was asked for or, if there is only one to choose from, that one."""
    names = [name for updater in gain.without_rules(step).updaters for name in updater.names]
    if variable is not None and not state.anonymous:
        require_variables([variable], state.dataset, "variable")
    if variable in names or (len(names) == 1 and (variable is None or state.anonymous)):
        return variable if variable in names else names[0]
    raise ValueError(
        f"Say which variable to explain, as variable=. The observations update {listing(names)}"
        + ("." if variable is None else f", and {variable!r} at most through those.")
    )


def cells_at(
    state: State, name: Hashable, at: Mapping[str, object], mask: Mask | None
) -> dict[int, float]:
    """The cells of a variable that a place is interpolated from, with their weights."""
    if not isinstance(at, Mapping) or any(np.size(value) != 1 for value in at.values()):  # type: ignore[arg-type]
        raise TypeError(
            f"at={at!r} is not one place. Give one such as {{'lon': 3.0, 'lat': 61.0}}."
        )
    point = Table(observations(str(name), 0.0, error_std=1.0, **at))  # type: ignore[arg-type]
    network = place(point, state.geometry, mask, state.anonymous)
    if network.status[0] != Status.USED:
        raise ValueError(
            f"at={at!r} has no value of {name!r}: it is {status_names(network.status)[0]}."
        )
    if type(stencil := network.stencils[0]) is not Stencil:
        raise ValueError(
            f"The levels of {name!r} lie at other depths in each member, or the place is an "
            "average. Name one level in at=, by its label along the vertical dimension."
        )
    terms = stencil.term_weight.shape[1]
    cells, weights = (
        stencil.cells[0, :, :terms],
        np.outer(stencil.corner_weight, stencil.term_weight),
    )
    first = state.geometry.variables[name].isel({state.geometry.member: 0})
    where = np.unravel_index(cells.ravel(), first.shape) if first.ndim else ()
    values = first[tuple(xr.Variable("cell", index) for index in where)].values
    real = np.isfinite(values).reshape(cells.shape if first.ndim else ()) | (weights == 0)
    real = real & (True if stencil.real is None else stencil.real[0, :, :terms] | (weights == 0))
    weights = weights * real.all(axis=1, keepdims=True)
    if not weights.any():
        raise ValueError(f"at={at!r} has no value of {name!r}: it is land, or below the bottom.")
    found: dict[int, float] = {}
    for cell, weight in zip(cells[weights > 0].tolist(), weights[weights > 0], strict=True):
        found[cell] = found.get(cell, 0) + weight / weights.sum()
    return found


def contributions(
    state: State, step: Step, solution: Solution, name: Hashable, cells: Mapping[int, float]
) -> np.ndarray:
    """What each observation of the table adds to a weighted sum of cells of the variable `name`."""
    found = np.zeros(len(solution.screened.status))
    if solution.whitened is None:
        return found
    step, used = gain.without_rules(step).only([name]), solution.screened.status == Status.USED
    row = sum(weight * _row_of_gain(state, step, solution, cell) for cell, weight in cells.items())
    seen = splitting(step)
    if seen.errors_of(None) is None and seen.screen.bias is None:
        found[used] = row * solution.whitened.innovation
        return found
    if used.sum() > _MOST_COUPLED:
        raise ValueError(
            f"With correlated errors or a bias, at= can rank at most {_MOST_COUPLED:,} "
            f"observations, and there are {used.sum():,}. Select those of the region, or use by=."
        )
    width = solution.whitened.predicted.shape[1]
    for rows in np.split(np.flatnonzero(used), range(width, used.sum(), width)):
        found[rows] = row @ seen.whitened_parts(solution, np.arange(len(used))[:, None] == rows)
    return found


class _Column:
    """The one variable that a step updates, in the column of the grid that holds some `cell`.

    Attributes
    ----------
    index, within
        The cell's index in the variable, and in the column's own values.
    """

    def __init__(self, state: State, step: Step, solution: Solution, cell: int) -> None:
        (self.updater,), self._solution = step.updaters, solution
        (self.target,) = self.updater.group.targets
        sizes, name = self.target.sizes, self.target.name
        self.index = dict(
            zip(sizes, map(int, np.unravel_index(cell, (*sizes.values(),))), strict=True)
        )
        self._region = {
            d: slice(self.index[d], self.index[d] + 1) for d in self.updater.group.sizes
        }
        self.within = {dim: 0 if dim in self._region else at for dim, at in self.index.items()}
        static = None if step.extra_members is None else step.extra_members.static.get(name)
        self._members = _members_in(state, name, self._region)
        self._static = None if static is None else [static.isel(self._region).values.astype(float)]
        assert solution.whitened is not None
        self._before = self._analysed(np.zeros((len(solution.whitened.innovation), 1)))

    def number(self, dims: Iterable[Hashable]) -> int:
        """The cell's flat index along some dimensions."""
        number = 0
        for dim in dims:
            number = number * self.target.sizes[dim] + self.index[dim]
        return number

    def moved_by(self, innovations: np.ndarray) -> xr.Variable:
        """The change of member j, if column j of `innovations` are the whitened innovations."""
        return self._analysed(innovations) - self._before

    def _analysed(self, innovations: np.ndarray) -> xr.Variable:
        probing = gain.for_innovations(self._solution, innovations, not self.updater.group.local)
        with silenced():
            (after,) = self.updater([self._members], self._region, probing, 1, static=self._static)
        return xr.Variable(self.target.dims, after)


def _members_in(state: State, name: Hashable, region: Region) -> np.ndarray:
    """A column's members. From chunks by member that is a read of them all, so it is kept."""
    known, key = _COLUMNS.setdefault(state, {}), (name, *(part.start for part in region.values()))
    if key not in known:
        known[key] = state.geometry.variables[name].isel(region).values.astype(float)
    return known[key]


def strongest_cell(state: State, step: Step, solution: Solution, name: Hashable, cell: int) -> int:
    """The cell of a variable whose mean changes most, in the same column of the grid as `cell`."""
    assert solution.whitened is not None
    column = _Column(state, gain.without_rules(step).only([name]), solution, cell)
    if (grid := state.geometry[name].grid) is None:
        return cell
    change = column.moved_by(solution.whitened.innovation[:, None])
    place = {dim: column.within[dim] for dim in grid.dims} | {state.geometry.member: 0}
    sizes = abs(change.isel(place)).fillna(0)
    largest = dict(
        zip(sizes.dims, map(int, np.unravel_index(sizes.values.argmax(), sizes.shape)), strict=True)
    )
    column.index |= {
        dim: at for dim, at in largest.items() if dim not in column.updater.group.sizes
    }
    return column.number(column.target.sizes)


def _row_of_gain(state: State, step: Step, solution: Solution, cell: int) -> np.ndarray:
    """The change of one cell's mean for a unit of each observation's whitened innovation."""
    assert solution.whitened is not None
    column, width = _Column(state, step, solution, cell), gain.products_per_pass(step)
    group, row = column.updater.group, column.number(column.target.row_dims)
    level = next(level for level in group.levels if row in level.rows[0])
    column.updater = replace(column.updater, group=replace(group, levels=[level]))
    rows, probes = _probes(column.updater, solution, level, column.number(group.sizes))
    found = np.zeros(len(solution.whitened.innovation))
    for first in range(0, probes.shape[1], width):
        own, innovations = probes[:, first : first + width], np.zeros((len(found), width))
        innovations[rows, : own.shape[1]] = own
        found[rows] += own @ column.moved_by(innovations).isel(column.within).values[: own.shape[1]]
    return found


def _probes(
    updater: Updater, solution: Solution, level: Level, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """The observations that reach a cell, and orthonormal vectors that span its row of the gain.

    With independent errors, that row is a combination of the tapered predicted anomalies.
    """
    assert solution.whitened is not None
    predicted, group, footprints = solution.whitened.predicted, updater.group, solution.footprints
    tapers = np.ones((len(predicted), 1))
    if group.local:
        assert footprints is not None
        columns = np.array([column])
        if updater.lattice is not None:
            columns = updater.lattice.around(columns, footprints.sea).columns
        reach, tapers = (
            Reach(solution, group, fill_groups(columns)),
            np.zeros((len(predicted), len(columns))),
        )
        for number in range(len(columns) * ((found := reach.weights(level)) is not None)):
            obs, weight = found[0].of_column(number)  # type: ignore[index]
            tapers[obs if reach.obs is None else reach.obs[obs], number] = weight
    rows = np.flatnonzero(tapers.any(axis=1))
    is_plain = group.correlation is None and (footprints is None or footprints.errors is None)
    if not is_plain or len(rows) <= tapers.shape[1] * predicted.shape[1]:
        return rows, np.eye(len(rows))
    return rows, np.linalg.qr(
        np.hstack([taper[:, None] * predicted[rows] for taper in tapers[rows].T])
    )[0]


def ranked(table: Table, solution: Solution, found: np.ndarray, units: object) -> xr.Dataset:
    """The observations that have a contribution, with the largest first."""
    screened = solution.screened
    result = (
        table.as_converted()
        .drop_vars(RESULTS, errors="ignore")
        .assign(
            innovation=("obs", table.value - screened.expected),
            predicted_spread=("obs", np.sqrt(screened.variance)),
            contribution=("obs", found, {} if units is None else {"units": units}),
            observation=("obs", table.ids),
        )
    )
    return result.isel(obs=np.argsort(-abs(found), kind="stable")[: np.count_nonzero(found)])
