"""What `xda analyze` tells of its largest increments: the observations that made them."""

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xda.accounting.topics import Topic, topic_of
from xda.analysis import gain
from xda.analysis.hybrid.static import with_members
from xda.analysis.settings import Settings
from xda.analysis.step import Step
from xda.grids.state import State, is_planar
from xda.inspecting.statistics import printable
from xda.messages import silenced
from xda.observing.status import Status, status_names
from xda.observing.table import RESULTS, Table
from xda.verifying import contributions

#: So many fields are explained, each by so many observations.
_FIELDS, _OBSERVATIONS = 4, 3
_NAMES = ("platform", "site", "station", "id")


class Culprits:
    """The weighed observations of an analysis, which are kept since it may overwrite its prior."""

    def __init__(self, prior: xr.Dataset, obs: xr.Dataset, settings: Settings) -> None:
        self._settings, self._planar, self._table = settings, is_planar(obs), Table(obs)
        self._solution = None
        if gain.why_not_linear(settings) is None and settings.predicted is None:
            state = with_members(prior, self._planar, settings.static)
            with silenced():
                self._step = Step.plan(state, self._table, settings)
                self._solution = contributions.weighed(state, self._step)

    def seen(self) -> xr.Dataset | None:
        """The table with its innovations and statuses, if the observations have been weighed."""
        if self._solution is None:
            return None
        screened, table = self._solution.screened, self._table.as_converted()
        return table.drop_vars(RESULTS, errors="ignore").assign(
            innovation=("obs", self._step.observation_pass.screen.value - screened.expected),
            status=("obs", status_names(screened.status)),
        )

    def lines(self, prior: xr.Dataset, shifts: np.ndarray) -> list[str]:
        """Explain, for each field, the column in which its prediction `shifts` most.

        Only those columns of `prior` are read.
        """
        if self._solution is None or self._solution.whitened is None:
            return []
        state = with_members(prior, self._planar, self._settings.static)
        found = [line for name, cell in self._cells(shifts) for line in self._of(state, name, cell)]
        return ["Largest increments at the observations, and what made them:", *found] * bool(found)

    def _cells(self, shifts: np.ndarray) -> Iterator[tuple[Hashable, int]]:
        """The variables that are observed and analysed, each with its cell that has moved most."""
        assert self._solution is not None
        sizes = np.nan_to_num(abs(shifts)) * (self._solution.screened.status == Status.USED)
        analysed = [name for one in gain.without_rules(self._step).updaters for name in one.names]
        stencils = [one for one in self._step.predictor.network.stencils if one.name in analysed]
        stencils.sort(key=lambda one: sizes[one.rows].max(initial=0))
        for name, stencil in list({one.name: one for one in stencils}.items())[:_FIELDS]:
            if sizes[stencil.rows].any():
                yield name, int(stencil.nearest_cells()[sizes[stencil.rows].argmax()])

    def _of(self, state: State, name: Hashable, cell: int) -> list[str]:
        step, solution, table = self._step, self._solution, self._table
        assert solution is not None
        try:
            cell = contributions.strongest_cell(state, step, solution, name, cell)
            parts = contributions.contributions(state, step, solution, name, {cell: 1.0})
        except ValueError as error:
            return [f"  {printable(name)}: {error}"]
        if not np.isfinite(parts).all() or not parts.any():
            return []
        lines = [f"  {printable(name)} {parts.sum():+.3g} at {_place(state, name, cell)}"]
        innovations = step.observation_pass.screen.value - solution.screened.expected
        for row in np.argsort(-abs(parts))[: min(_OBSERVATIONS, np.count_nonzero(parts))]:
            told = ", ".join(f"{key} {printable(table.column(key)[row])}" for key in _naming(table))
            lines.append(
                f"    {parts[row]:+.3g} from observation {table.ids[row]} ({told}), whose "
                f"innovation is {innovations[row]:+.3g}"
            )
        return lines


def _naming(table: Table) -> list[Hashable]:
    """The columns by which a user knows an observation: its field, and up to two of ids."""
    ids = [n for n, c in table.columns.items() if n in _NAMES or topic_of(n, c.attrs) is Topic.ID]
    return ["field", *ids[:2]]


def _label(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    return f"{value:.5g}" if isinstance(value, np.floating) else printable(value)


def _place(state: State, name: Hashable, cell: int) -> str:
    """A cell of a variable in words, by its position and its labels along other dimensions."""
    geometry, layout = state.geometry, state.geometry[name]
    index = dict(zip(layout.sizes, np.unravel_index(cell, (*layout.sizes.values(),)), strict=True))
    grid = layout.grid
    labels = {} if grid is None else {grid.names[role]: v for role, v in grid.coordinates.items()}
    labels |= {
        d: geometry.labels(d) for d in index if not labels or d not in getattr(grid, "dims", ())
    }
    values: dict[Hashable, object] = {
        key: one.isel(index, missing_dims="ignore").values[()] for key, one in labels.items()
    }
    words = map(_label, values.values())
    return ", ".join(map("{} {}".format, map(printable, values), words)) or "its one value"
