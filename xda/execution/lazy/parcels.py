"""A solution whose observations are on disk, in parcels of neighbours that tiles read as needed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xda.analysis.augmented import AugmentedEnsemble
from xda.analysis.localization.boxes import Boxes
from xda.analysis.localization.footprints import Footprints
from xda.analysis.obs_space.observation_pass import prepared
from xda.analysis.solution import Solution
from xda.kernels.ensemble.transforms import Whitened
from xda.spill.files import SpillFile
from xda.spill.writer import read

#: A region's rows are cut into this many parcels, and a tile reads as many at a time.
_PARCELS = 32
_PLACE = ("points", "placed", "radius", "depth", "time", "field")


class Parcel(NamedTuple):
    """Neighbouring records, from `first` on in a region's file, and a cube around their reach."""

    first: int
    size: int
    centre: np.ndarray
    half_side: float


def pack(solution: Solution, rows: np.ndarray) -> tuple[np.ndarray, list[Parcel]]:
    """Pack the used observations, the table's `rows`, into records sorted by parcel."""
    whitened, footprints = solution.whitened, solution.footprints
    assert whitened is not None
    columns = {"row": rows, "predicted": whitened.predicted, "innovation": whitened.innovation}
    if footprints is None:
        parts = [np.arange(len(rows))]
        parcels = [Parcel(0, len(rows), np.zeros(3), np.inf)]
    else:
        columns |= {n: own for n in _PLACE if (own := getattr(footprints, n)) is not None}
        parts = _neighbours(footprints)
        firsts = np.cumsum([0, *map(len, parts)]).tolist()
        parcels = [
            Parcel(n, len(p), *footprints.extent(p)) for n, p in zip(firsts, parts, strict=False)
        ]
    layout = np.dtype([(name, a.dtype, a.shape[1:]) for name, a in columns.items()], align=True)
    records, places = np.zeros(len(rows), layout), np.argsort(np.concatenate(parts))
    for name, column in columns.items():
        records[name][places] = column
    return records, parcels


def _neighbours(footprints: Footprints) -> list[np.ndarray]:
    """Compact sets of rows, by halving along the longest side. Those with no radius go apart."""
    points, limited = footprints.points, footprints.radius < np.inf
    parts = [np.flatnonzero(limited)]
    while len(parts) < _PARCELS:
        halves = []
        for part in parts:
            along = points[part, np.ptp(points[part], axis=0).argmax()] if len(part) else part
            halves += np.array_split(part[np.argsort(along)], 2)
        parts = halves
    return [part for part in (*parts, np.flatnonzero(~limited)) if len(part)]


@dataclass(eq=False)
class SpilledObservations:
    """The whitened observations of all regions, in their spill files.

    Attributes
    ----------
    blank
        The solution, with no rows.
    layout
        The dtype of a record.
    regions
        The file and the parcels of each region that uses any row.
    unused
        The rows that are left out, in order, if the method's draws go by a row's place.
    """

    blank: Solution
    augmented: AugmentedEnsemble | None
    layout: np.dtype | None
    regions: list[tuple[SpillFile, list[Parcel]]]
    unused: np.ndarray

    @cached_property
    def _all(self) -> list[tuple[SpillFile, Parcel]]:
        return [(file, parcel) for file, parcels in self.regions for parcel in parcels]

    @cached_property
    def _boxes(self) -> Boxes:
        assert self.blank.footprints is not None
        centres, halves = zip(*((one.centre, one.half_side) for _, one in self._all), strict=True)
        return Boxes(self.blank.footprints.metric, np.array(centres), np.array(halves))

    def near(self, points: np.ndarray) -> Solution:
        """The solution, with the observations that may reach `points`, in the table's order."""
        if self.blank.is_empty or not len(points):
            return self.blank
        found, kept = self._boxes.reaching(points), [np.empty(0, self.layout)]
        for first in range(0, len(found), _PARCELS):
            records = self._read([self._all[number] for number in found[first : first + _PARCELS]])
            kept.append(records.take(self._footprints(records).near(points)))
        records = np.concatenate(kept)
        kept.clear()
        order = np.argsort(records["row"])
        footprints = self._footprints(records).take(order)
        return replace(self.blank, whitened=self._whitened(records, order), footprints=footprints)

    def of_region(self, number: int) -> Whitened | None:
        """The whitened observations of the region `number`, or None if there is no such region."""
        if number >= len(self.regions):
            return None
        file, parcels = self.regions[number]
        records = self._read([(file, parcel) for parcel in parcels])
        return self._whitened(records, np.arange(len(records)))

    def _read(self, parcels: Sequence[tuple[SpillFile, Parcel]]) -> np.ndarray:
        records = np.empty(sum(parcel.size for _, parcel in parcels), self.layout)
        parts = np.split(records, np.cumsum([parcel.size for _, parcel in parcels[:-1]], dtype=int))
        pairs = zip(parcels, parts, strict=True)
        read(
            [(file, one.first * part.itemsize, part.view(np.uint8)) for (file, one), part in pairs]
        )
        return records

    def _footprints(self, records: np.ndarray) -> Footprints:
        assert self.blank.footprints is not None
        names = [name for name in _PLACE if name in (records.dtype.names or ())]
        columns: dict[str, Any] = {name: records[name].copy() for name in names}
        return replace(self.blank.footprints, **columns)

    def _whitened(self, records: np.ndarray, order: np.ndarray) -> Whitened:
        rows, predicted, innovation = (
            records[n][order] for n in ("row", "predicted", "innovation")
        )
        whitened, blank = Whitened(predicted, innovation, predicted[:, :0]), self.blank
        numbers = rows - self.unused.searchsorted(rows)
        return prepared(blank.algorithm, whitened, blank.streams, self.augmented, numbers)
