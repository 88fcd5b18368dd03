"""The step of the observation pass that settles whatever was "auto", and labels its choices."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xda.analysis.localization.footprints import Footprints
from xda.analysis.settings import Settings
from xda.analysis.tuning import factor
from xda.analysis.tuning.radius import ENOUGH, RadiusSearch, extent_of
from xda.grids.horizontal.grid import Grid
from xda.grids.horizontal.metric import Metric
from xda.grids.state import Labelled
from xda.kernels.ensemble.transforms import Whitened
from xda.messages import keyword, warn
from xda.run_names import CANDIDATE, FACTOR, RADIUS, SCORE

#: What one cycle's tuning hands to the next. These are the names in a checkpoint.
Memory = dict[str, np.ndarray]
_POOLED, _COUNTS, _RHO = "tuning of the radius", "tuning counts", "tuning of the inflation"
MEMORY = (_POOLED, _COUNTS, _RHO)

#: On a larger grid than this, the inflation is kept at only every so many columns.
_MOST_NODES = 2**17


class Tuned(NamedTuple):
    """An analysis's choices: the `memory` after it, and the `radius` if that is tuned."""

    memory: Memory
    nodes: factor.InflationNodes | None
    radius: float | None

    def factors(self, points: np.ndarray | None) -> np.ndarray:
        """The factor on the anomalies at `points` or, for None, where there is no position."""
        assert self.nodes is not None
        return np.sqrt(self.nodes.interpolate(self.memory[_RHO], points))

    def at_observations(self, footprints: Footprints | None) -> np.ndarray:
        """The factor on the anomalies at each observation or, in a global analysis, one for all."""
        assert self.nodes is not None
        return np.sqrt(self.nodes.at(self.memory[_RHO], footprints))


@dataclass(frozen=True, eq=False)
class Tuner:
    """Chooses the radius, if it has a `search`, and the inflation, if it has `nodes`.

    The radius is never below `least`, which a stride needs.
    """

    grid: Grid | None
    search: RadiusSearch | None
    nodes: factor.InflationNodes | None
    least: float
    uncertainty: factor.Uncertainty = factor.ALONE

    @classmethod
    def plan(cls, settings: Settings, grids: list[Grid], least: float) -> Self:
        """Plan the tuning, for the `grids` that have a horizontal radius."""
        grid = _main_grid(grids) if grids else None
        points = np.zeros((1, 3)) if grid is None else grid.points(_sparse_columns(grid))
        search = nodes = None
        if settings.tunes_radius:
            if grid is None:
                raise ValueError(
                    f"{keyword('localization', 'auto')} has nothing to act on, since no variable "
                    "that is updated has a horizontal position. Use "
                    f"{keyword('localization', None)}."
                )
            search = RadiusSearch.on(min(one.spacing or np.inf for one in grids), points)
        if settings.inflation.adaptive:
            nodes = factor.InflationNodes(Metric(()) if grid is None else grid.metric, points)
        return cls(grid, search, nodes, least)

    def for_a_run(self, linked: bool) -> Self:
        """The tuner for analyses that follow one another, and may be `linked` by a model."""
        search = self.search and replace(self.search, linked=linked)
        return replace(self, search=search, uncertainty=factor.IN_A_RUN)

    def fresh(self, settled: bool = False) -> Memory:
        """The memory before any observation. If `settled`, early evidence fades no sooner."""
        memory: Memory = {}
        if self.search is not None:
            memory |= {_POOLED: self.search.no_evidence(), _COUNTS: np.array([1e6 * settled, 0])}
        if self.nodes is not None:
            memory[_RHO] = np.ones(len(self.nodes.points))
        return memory

    def __call__(
        self, whitened: Whitened | None, footprints: Footprints | None, memory: Memory | None
    ) -> Tuned:
        """Learn from the observations of one analysis, or from there being none."""
        memory, nodes, uncertainty = dict(memory or self.fresh()), self.nodes, self.uncertainty
        if whitened is None:
            if nodes is not None:
                none = np.empty(0)
                memory[_RHO] = factor.learn(
                    nodes, memory[_RHO], none, none, none, footprints=None, uncertainty=uncertainty
                )
            return Tuned(memory, nodes, None)

        predicted, radius = whitened.predicted, None
        if nodes is not None:
            square = (predicted.shape[1] - 1) * whitened.innovation**2
            variance, seen = np.vecdot(predicted, predicted), nodes.at(memory[_RHO], footprints)
            rough = factor.limited(seen + factor.common_step(seen, square, variance, uncertainty))
            whitened = whitened._replace(predicted=predicted * np.sqrt(rough)[:, None])
        if self.search is not None:
            assert footprints is not None
            cycles, places = memory[_COUNTS]
            memory[_POOLED], more = self.search.learn(memory[_POOLED], cycles, whitened, footprints)
            memory[_COUNTS] = np.array([cycles + bool(more), places + more])
            footprints = footprints.with_radius(radius := self.radius(memory))
        if nodes is not None:
            memory[_RHO] = factor.learn(
                nodes,
                memory[_RHO],
                seen,
                square,
                variance,
                footprints=footprints,
                uncertainty=uncertainty,
            )
        return Tuned(memory, nodes, radius)

    def radius(self, memory: Memory) -> float:
        """The radius that the evidence in `memory` speaks for."""
        assert self.search is not None
        return max(self.search.choose(memory[_POOLED], memory[_COUNTS][1]), self.least)

    def warn_if_unsure(self, memory: Memory) -> None:
        """Warn if too few observations stand behind the radius."""
        if self.search is not None and (places := memory[_COUNTS][1]) < ENOUGH:
            radius = self.radius(memory)
            choice = "The analysis is global" if radius == np.inf else f"{radius:.3g} was used"
            warn(
                f"There are too few observations to tell the radius: {places:g} places could be "
                f"checked against others, and it takes about {ENOUGH}. {choice}, which is little "
                f"more than a guess. Give a radius as {keyword('localization')}, or pool many "
                "analyses."
            )

    @property
    def layout(self) -> dict[Hashable, dict[Hashable, int]]:
        """The sizes of each of `results`."""
        found: dict[Hashable, dict[Hashable, int]] = {}
        if self.search is not None:
            found |= {RADIUS: {}, SCORE: {CANDIDATE: len(self.search.candidates)}}
        if self.nodes is not None:
            grid = self.grid
            found[FACTOR] = {} if grid is None else dict(zip(grid.dims, grid.shape, strict=True))
        return found

    def results(self, memory: Memory) -> dict[Hashable, np.ndarray]:
        """The chosen radius, its scores and the inflation factors, for the user to see."""
        found: dict[Hashable, np.ndarray] = {}
        if self.search is not None:
            found[RADIUS] = np.array(self.radius(memory))
            found[SCORE] = self.search.curve(memory[_POOLED])
        if self.nodes is not None:
            rho, grid = memory[_RHO], self.grid
            if grid is not None and len(rho) != grid.size:
                rho = self.nodes.interpolate(rho, grid.points(np.arange(grid.size)))
            found[FACTOR] = np.sqrt(rho).reshape(() if grid is None else grid.shape)
        return found


def _main_grid(grids: list[Grid]) -> Grid:
    """The finest grid that covers about the whole domain: of staggered ones, the cell centres."""
    extents = [extent_of(grid.points(_sparse_columns(grid))) for grid in grids]
    whole = [
        grid for grid, extent in zip(grids, extents, strict=True) if extent >= max(extents) / 2
    ]
    finest = min(grid.spacing for grid in whole)
    fine = (grid for grid in whole if grid.spacing <= 1.2 * finest)
    return min(fine, key=lambda grid: (grid.size, str(grid.dims)))


def _sparse_columns(grid: Grid) -> np.ndarray:
    """Every column that has a position or, on a large grid, every so many each way."""
    stride = math.ceil((grid.size / _MOST_NODES) ** (1 / max(len(grid.shape), 1)))
    every = (slice(None, None, stride),) * len(grid.shape)
    columns = np.ravel(np.arange(grid.size).reshape(grid.shape)[every])
    return columns if grid.placed is None else columns[grid.placed.values.ravel()[columns]]


_LONG_NAMES: dict[Hashable, str] = {
    RADIUS: "chosen localization radius",
    SCORE: "mean of (cross-validated misfit / error_std)²",
    FACTOR: "adaptive factor on the prior anomalies",
}


def labelled(tuner: Tuner, results: Mapping[Hashable, object], *first: Hashable) -> xr.Dataset:
    """A tuner's `results` as a Dataset. The arrays may begin with further dimensions, `first`."""
    data = xr.Dataset(
        {
            name: ((*first, *sizes), results[name], {"long_name": _LONG_NAMES[name]})
            for name, sizes in tuner.layout.items()
        }
    )
    if tuner.search is not None and tuner.grid is not None:
        units = {"units": "km"} if tuner.grid.metric.spherical else {}
        data[RADIUS].attrs |= units
        data.coords[CANDIDATE] = CANDIDATE, tuner.search.candidates, units
    return data


def without_choices(data: Labelled) -> Labelled:
    """Drop the choices of an earlier analysis from `data`, where they would pass for this one's."""
    stale = [name for name in (RADIUS, SCORE, FACTOR, CANDIDATE) if name in data.coords]
    return data.drop_vars(stale) if stale else data


def with_choices(posterior: Labelled, choices: xr.Dataset) -> Labelled:
    """Add the choices as coordinates. A DataArray can hold the score curve only in attributes."""
    if isinstance(posterior, xr.DataArray) and SCORE in choices:
        if choices[SCORE].chunks is None:
            choices[RADIUS].attrs |= {name: choices[name].values for name in (CANDIDATE, SCORE)}
        choices = choices.drop_dims(CANDIDATE)
    return posterior.assign_coords(choices.variables)
