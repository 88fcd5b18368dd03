"""A stencil that interpolates several variables, and combines them into one prediction."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xda.observing.status import Status
from xda.observing.stencil import BatchedStencil, Reads, Rows, Sample, Stencil, take_stencils

#: Changes a variable's values (members, cells), given those cells, before they are interpolated.
Change = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Interpolated(NamedTuple):
    """A term that is a variable interpolated to the points, which are its `stencils`' rows."""

    stencils: list[Stencil]
    change: Change | None = None


class Function(NamedTuple):
    """A term that is a `function` of other `terms`."""

    function: Callable[..., np.ndarray]
    terms: tuple["Term", ...]


class Corrected(Function):
    """A function that only corrects the first of its terms a little, as for a station's height."""


#: A part of the formula for a quantity. An array holds a constant for each point.
Term = Interpolated | Function | np.ndarray


def _stencils(term: Term) -> Iterator[Stencil]:
    if isinstance(term, Interpolated):
        yield from term.stencils
    for one in term.terms if isinstance(term, Function) else ():
        yield from _stencils(one)


def _take(term: Term, points: Rows) -> Term:
    if isinstance(term, Function):
        return type(term)(term.function, tuple(_take(one, points) for one in term.terms))
    if isinstance(term, Interpolated):
        return Interpolated(take_stencils(term.stencils, points), term.change)
    return term[points]


@dataclass(eq=False)
class Composite(BatchedStencil):
    """The stencil of a derived or averaged quantity. `name` is the variable most like it."""

    #: The formula for the quantity at some points. Its stencils have the cells, and this has none.
    term: Term
    #: Observation i is the mean over the points from ``start[i]`` to ``start[i + 1]``.
    start: np.ndarray
    #: Each point's `Status`, as far as the coordinates alone tell it.
    status: np.ndarray
    #: Whether the quantity is a direction, in degrees.
    circular: bool
    is_linear: bool

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.is_linear

    @property
    def reads(self) -> Reads:
        return [read for stencil in _stencils(self.term) for read in stencil.reads]

    def uncorrected(self) -> list[Stencil]:
        """The plain stencils that this one only corrects. Itself, if it does more than that."""
        term = self.term.terms[0] if isinstance(self.term, Corrected) else None
        if (
            isinstance(term, Interpolated)
            and not term.change
            and len(self.status) == len(self.rows)
        ):
            return [replace(stencil, rows=self.rows[stencil.rows]) for stencil in term.stencils]
        return [self]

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
        """Each observation's mean and status. Land is skipped, if at most half the points are."""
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
