"""Interpolating members to observations, once the weights are known.

A stencil says which cells it needs, and turns their values into predictions. It takes any batch
of members, so the ensemble need never be in memory at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from xda import kernels
from xda.observing.shores import ShoreWatch
from xda.observing.status import Status

Reads = list[tuple[Hashable, np.ndarray]]
#: Some observations of a table, by their row numbers in ascending order.
Rows = slice | np.ndarray
Prepare = Sequence[Callable[[np.ndarray], np.ndarray]]

_REASONS = np.array([Status.USED, Status.BELOW_BOTTOM, Status.LAND], np.int8)
_COMPILED = (np.dtype(float), np.dtype(np.float32))
#: Members are gathered in batches of about this many cells, to bound the temporary arrays.
_BATCH_CELLS = 2**19
_NO_MASK = np.empty((0, 0, 0), bool)


class Sample(NamedTuple):
    """What a batch of members predicts for some observations."""

    #: (members, obs), with NaN where there is no prediction.
    predicted: np.ndarray
    #: (obs,): the reason why there is no prediction, or `Status.USED`.
    status: np.ndarray
    #: (members,): a checksum of the NaN cells, or −1 if any is infinite. All members must agree.
    holes: np.ndarray


def pick_cells(
    array: xr.Variable | None, sizes: dict[Hashable, int], cells: np.ndarray
) -> np.ndarray | None:
    """The values of `array`, broadcast against a member, at flat indices into that member."""
    if array is None:
        return None
    where = np.unravel_index(cells, tuple(sizes.values())) if sizes else ()
    index = dict(zip(sizes, where, strict=True))
    return np.array(np.broadcast_to(array.values[tuple(index[d] for d in array.dims)], cells.shape))


@dataclass(eq=False)
class Stencil:
    """Linear interpolation of the variable `name` to the observations `rows` of a table.

    It interpolates first within the column at each corner of a grid cell, and then between those.
    """

    name: Hashable
    rows: np.ndarray
    #: (obs, corners, terms): flat indices into one member. A term is one level, time and so on. A
    #: term beyond the weights is the top level, which tells land from a shallow sea floor.
    cells: np.ndarray
    #: (obs, corners)
    corner_weight: np.ndarray
    #: (obs, terms)
    term_weight: np.ndarray
    #: Shaped like `cells`: false where masked. None if nothing is masked.
    real: np.ndarray | None
    #: What looks out for land that is not masked, and any unused mask in the `watched_cells`.
    watch: ShoreWatch | None = field(default=None, kw_only=True)
    marked: np.ndarray | None = field(default=None, kw_only=True)

    #: Whether its predictions are linear in the state.
    linear: ClassVar[bool] = True

    @property
    def reads(self) -> Reads:
        """The variables that `predict` needs, each with the flat indices of its cells."""
        return [(self.name, self.cells.ravel())]

    def take(self, part: Rows, rows: np.ndarray) -> "Stencil":
        """The stencil for a `part` of its observations, which are `rows` of a smaller table."""
        real = None if self.real is None else self.real[part]
        weights = self.corner_weight[part], self.term_weight[part]
        return Stencil(self.name, rows, self.cells[part], *weights, real, **self._watching(part))

    def _watching(self, part: Rows) -> dict[str, Any]:
        return {"watch": self.watch, "marked": None if self.marked is None else self.marked[part]}

    def watched_cells(self, cells: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's cells (obs, any), and which of them have weight.

        By default they are its own `cells`, and otherwise those that stand for them.
        """
        cells = (self.cells if cells is None else cells)[..., : self.term_weight.shape[1]]
        counts = (self.corner_weight > 1e-3)[:, :, None] & (self.term_weight > 1e-3)[:, None]
        if self.real is not None and self.real.ndim == 3:
            counts &= self.real[..., : counts.shape[2]]
        return cells.reshape(len(cells), -1), counts.reshape(len(cells), -1)

    def nearest_cells(self) -> np.ndarray:
        """For each observation, the cell with the largest weight."""
        return self._heaviest(self.cells)

    def nearest_wet_cells(self, wet: np.ndarray) -> np.ndarray:
        """For each observation, the cell with the largest weight that is unmasked and `wet`."""
        cells = self.cells[..., : self.term_weight.shape[1]]
        real = wet[cells] & (True if self.real is None else self.real[..., : cells.shape[2]])
        weight = self.corner_weight[:, :, None] * self.term_weight[:, None] * real
        best = weight.reshape(len(cells), -1).argmax(axis=1)
        return cells.reshape(len(cells), -1)[np.arange(len(cells)), best]

    def depths(self) -> np.ndarray:
        """Each observation's depth if `nearest_cells` gives only its column, or else NaN."""
        return np.full(len(self.rows), np.nan)

    def _heaviest(self, array: np.ndarray) -> np.ndarray:
        best = (weight.argmax(axis=1) for weight in (self.corner_weight, self.term_weight))
        return array[np.arange(len(self.rows)), *best]

    def predict(
        self,
        sources: list[np.ndarray],
        reads: list[np.ndarray],
        members: int,
        prepare: Prepare = (),
    ) -> list[Sample]:
        """Predict the observations. ``sources[i][:, reads[i]]`` are the values of `reads`.

        Each source is (members, cells), or (1, cells) if all members share it. Unless the stencil
        is linear, any `prepare` is first applied to the values of each.
        """
        values = sources[0] if sources[0].dtype in _COMPILED else sources[0].astype(float)
        real = _NO_MASK if self.real is None else self.real
        cells = reads[0].reshape(self.cells.shape)
        if self.watch is not None:
            self.watch.check(values, *self.watched_cells(cells), self.marked)
        predicted, lost, holes = kernels.interpolation.sampling.interpolate(
            values, cells, real, self.corner_weight, self.term_weight
        )
        return [Sample(predicted, _REASONS.take(lost), holes)] * (members // len(values))


class BatchedStencil(Stencil, ABC):
    """A stencil that predicts in NumPy, a few members at a time so as to bound the memory."""

    linear: ClassVar[bool] = False

    def predict(
        self,
        sources: list[np.ndarray],
        reads: list[np.ndarray],
        members: int,
        prepare: Prepare = (),
    ) -> list[Sample]:
        samples, step = [], max(1, _BATCH_CELLS // sum(map(len, reads)))
        for first in range(0, members, step):
            parts = (one[first : first + step] if len(one) > 1 else one for one in sources)
            taken = [np.take(part, cells, axis=1) for part, cells in zip(parts, reads, strict=True)]
            if prepare:
                taken = [change(part) for change, part in zip(prepare, taken, strict=True)]
            count = min(step, members - first)
            samples.append(self._sample([np.broadcast_to(p, (count, p.shape[1])) for p in taken]))
        return samples

    @abstractmethod
    def _sample(self, gathered: list[np.ndarray]) -> Sample:
        """What one batch predicts, from the values (members, cells) of each of `reads`."""


def among(own: np.ndarray, rows: Rows) -> tuple[Rows, np.ndarray]:
    """Where the row numbers that `own` and `rows` share are in `own`, and where in `rows`."""
    if isinstance(rows, slice):
        part = slice(*own.searchsorted((rows.start, rows.stop)).tolist())
        return part, own[part] - rows.start
    found = own.searchsorted(rows)
    places = np.flatnonzero(own.take(found, mode="clip") == rows) if len(own) else found[:0]
    return found[places], places


def take_stencils(stencils: list[Stencil], rows: Rows) -> list[Stencil]:
    """The stencils for a table of only the observations `rows`. Empty ones are dropped."""
    found = ((stencil, *among(stencil.rows, rows)) for stencil in stencils)
    return [stencil.take(part, places) for stencil, part, places in found if len(places)]
