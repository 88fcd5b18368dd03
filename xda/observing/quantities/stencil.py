"""A stencil that interpolates several variables, and makes one prediction of them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xda.observing.status import Status
from xda.observing.stencil import BatchedStencil, Reads, Rows, Sample, Stencil, take_stencils

#: Changes a variable's values (members, cells), given those cells, before they are interpolated.
Change = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Interpolated(NamedTuple):
    """A variable at the points, which are the rows of its `stencils`."""

    stencils: list[Stencil]
    change: Change | None = None


class Function(NamedTuple):
    """A `function` of some other `terms`."""

    function: Callable[..., np.ndarray]
    terms: tuple["Term", ...]


#: An array is a constant for each point.
Term = Interpolated | Function | np.ndarray


def _stencils(term: Term) -> Iterator[Stencil]:
    if isinstance(term, Interpolated):
        yield from term.stencils
    for one in term.terms if isinstance(term, Function) else ():
        yield from _stencils(one)


def _take(term: Term, points: Rows) -> Term:
    if isinstance(term, Function):
        return Function(term.function, tuple(_take(one, points) for one in term.terms))
    if isinstance(term, Interpolated):
        return Interpolated(take_stencils(term.stencils, points), term.change)
    return term[points]


@dataclass(eq=False)
class Composite(BatchedStencil):
    """It has no cells of its own, and `name` is the variable that it most resembles.

    Attributes
    ----------
    term
        The quantity at some points.
    start
        Row i is the mean over the points from ``start[i]`` to ``start[i + 1]``.
    status : (points,)
        What the coordinates alone say of each.
    circular
        Whether it is a direction, in degrees.
    """

    term: Term
    start: np.ndarray
    status: np.ndarray
    circular: bool
    is_linear: bool

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.is_linear

    @property
    def reads(self) -> Reads:
        return [read for stencil in _stencils(self.term) for read in stencil.reads]

    def take(self, part: Rows, rows: np.ndarray) -> "Composite":
        first, counts = self.start[:-1][part], self.start[1:][part] - self.start[:-1][part]
        start = np.append(0, counts.cumsum())
        points = np.repeat(first - start[:-1], counts) + np.arange(start[-1])
        term = _take(self.term, points)
        return replace(self, rows=rows, start=start, term=term, status=self.status[points])

    def _of_each_row(self, values: Callable[[Stencil], np.ndarray], blank: float) -> np.ndarray:
        found = np.full(len(self.status), blank)
        for stencil in _stencils(self.term):
            if stencil.name == self.name:
                found[stencil.rows] = values(stencil)
        return found[self.start[:-1]]

    def nearest_cells(self) -> np.ndarray:
        return self._of_each_row(lambda stencil: stencil.nearest_cells(), 0)

    def depths(self) -> np.ndarray:
        return self._of_each_row(lambda stencil: stencil.depths(), np.nan)

    def _sample(self, gathered: list[np.ndarray]) -> Sample:
        members, pending = len(gathered[0]), iter(gathered)
        status, holes = self.status.copy(), np.zeros(members, np.int64)

        def evaluate(term: Term) -> np.ndarray:
            if isinstance(term, Function):
                return term.function(*map(evaluate, term.terms))
            if not isinstance(term, Interpolated):
                return term
            found = np.full((members, len(status)), np.nan)
            for stencil in term.stencils:
                values = [np.ascontiguousarray(next(pending), float) for _ in stencil.reads]
                if term.change is not None:
                    values[0] = term.change(values[0], stencil.reads[0][1])
                parts = stencil.predict(values, [np.arange(v.shape[1]) for v in values], members)
                predicted, reasons, sums = zip(*parts, strict=True)
                found[:, stencil.rows], new = np.concatenate(predicted), np.concatenate(sums)
                status[stencil.rows] = np.max([status[stencil.rows], *reasons], axis=0)
                holes[:] = np.where(np.minimum(holes, new) < 0, -1, (holes + new) % 2**62)
            return found

        with np.errstate(invalid="ignore", divide="ignore"):
            values = evaluate(self.term)
        # Such as a salinity below zero, of which TEOS-10 makes nothing.
        status[(status == Status.USED) & ~np.isfinite(values).all(axis=0)] = Status.MISSING
        if len(status) == len(self.rows):
            return Sample(values, status, holes)
        return Sample(*self._averaged(values, status), holes)

    def _averaged(self, values: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Land is left out of a mean, as long as half of the points are not land."""
        first, wet = self.start[:-1], status != Status.LAND
        count = np.add.reduceat(wet.astype(int), first)
        worst = np.maximum.reduceat(np.where(wet, status, 0), first)
        worst = np.where(2 * count < np.diff(self.start), np.maximum(worst, Status.LAND), worst)
        values = np.exp(1j * np.radians(values)) if self.circular else values
        mean = np.add.reduceat(np.where(wet, values, 0), first, axis=1) / np.maximum(count, 1)
        return np.degrees(np.angle(mean)) if self.circular else mean, worst.astype(np.int8)


def composite(
    name: Hashable,
    rows: np.ndarray,
    term: Term,
    start: np.ndarray,
    status: np.ndarray,
    *,
    circular: bool,
    linear: bool,
) -> Composite | None:
    """The stencil that evaluates `term`, or None if none of its points is on the grid."""
    if not (stencils := list(_stencils(term))):
        return None
    linear = linear and all(stencil.linear for stencil in stencils)
    none = np.empty(0)
    return Composite(name, rows, none, none, none, None, term, start, status, circular, linear)
