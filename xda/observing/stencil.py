"""Interpolating members to observations, once the weights are known.

A stencil says which cells it needs, and turns their values into predictions. It takes any batch
of members, so the ensemble need never be in memory at once.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.grids.horizontal import average_corners
from xda.observing.status import Status, flag

Reads = list[tuple[Hashable, np.ndarray]]


class Sample(NamedTuple):
    """What a batch of members predicts for some observations.

    Attributes
    ----------
    predicted : (members, obs)
        NaN where there is no prediction.
    status : (obs,)
        Why there is none.
    holes : (members,)
        A checksum of which cells were NaN, or −1 if any was infinite. All members must agree.
    """

    predicted: np.ndarray
    status: np.ndarray
    holes: np.ndarray


def checksum_holes(values: np.ndarray) -> np.ndarray:
    """`Sample.holes` for `values` (members, cells). More holes give a larger sum."""
    holes = np.zeros(len(values), np.int64)
    for member in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        cells = np.flatnonzero(np.isnan(values[member]))
        checksum = (len(cells) << 31) + int((cells * cells % (2**31 - 1)).sum() % 2**31)
        holes[member] = -1 if np.isinf(values[member]).any() else checksum
    return holes


def pick_cells(
    array: xr.Variable | None, sizes: dict[Hashable, int], cells: np.ndarray
) -> np.ndarray | None:
    """The values of `array`, broadcast against a member, at flat indices into that member."""
    if array is None:
        return None
    where = np.unravel_index(cells, tuple(sizes.values())) if sizes else ()
    index = dict(zip(sizes, where, strict=True))
    return np.broadcast_to(array.values[tuple(index[dim] for dim in array.dims)], cells.shape)


@dataclass(frozen=True, eq=False)
class Stencil:
    """Linear interpolation: first within each corner's column, and then between the columns.

    Attributes
    ----------
    name, rows
        The variable, and the rows of the table that this predicts.
    cells : (obs, corners, terms)
        Flat indices into one member. A term is one level, time and so on. If there is one more
        term than weights, it is the top level, which tells land from a shallow sea floor.
    corner_weight : (obs, corners)
    term_weight : (obs, terms)
    real
        Shaped like `cells`: false where masked. None if nothing is.
    """

    name: Hashable
    rows: np.ndarray
    cells: np.ndarray
    corner_weight: np.ndarray
    term_weight: np.ndarray
    real: np.ndarray | None

    @property
    def reads(self) -> Reads:
        """The sources and the cells of each whose values `predict` takes."""
        return [(self.name, self.cells.ravel())]

    def take(self, part: slice, first: int) -> "Stencil":
        """For a part of `rows`, in a table that begins at row `first`."""
        real = None if self.real is None else self.real[part]
        weights = self.corner_weight[part], self.term_weight[part]
        return Stencil(self.name, self.rows[part] - first, self.cells[part], *weights, real)

    def nearest_cells(self) -> np.ndarray:
        """For each observation, the cell with the largest weight."""
        return self._heaviest(self.cells)

    def _heaviest(self, array: np.ndarray) -> np.ndarray:
        best = (weight.argmax(axis=1) for weight in (self.corner_weight, self.term_weight))
        return array[np.arange(len(self.rows)), *best]

    def _masked(self, gathered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values shaped like `cells`, with NaN on land, and their `Sample.holes`."""
        values = gathered.reshape(-1, *self.cells.shape).astype(float)
        if self.real is not None:
            values[:, ~self.real] = np.nan
        return values, checksum_holes(values.reshape(len(values), -1))

    def predict(self, *gathered: np.ndarray) -> Sample:
        """Interpolate the values (members, cells) that `reads` asked for."""
        values, holes = self._masked(gathered[0])
        terms = self.term_weight.shape[1]
        with np.errstate(invalid="ignore"):
            columns = np.einsum("mokt,ot->mok", values[..., :terms], self.term_weight)
            predicted = average_corners(columns, self.corner_weight)
            top = values[..., terms] if values.shape[-1] > terms else None
            return self._sample(predicted, top, holes)

    def _sample(self, predicted: np.ndarray, top: np.ndarray | None, holes: np.ndarray) -> Sample:
        status = np.zeros(len(self.rows), np.int8)
        lost = np.isnan(predicted).any(axis=0)
        if top is not None:
            flag(status, lost, Status.BELOW_BOTTOM)
            lost &= np.isnan(average_corners(top[:1], self.corner_weight)[0])
        flag(status, lost, Status.LAND)
        return Sample(predicted, status, holes)
