"""Localization by a table of distances, for a river network or a distance of the user's own.

The rest of an analysis knows columns and observations by points in three dimensions. Here a
column's point is (its number, 0, 0), and an observation's is (its nearest column, its site, 0).
Observations at the same *site* have the same distances.
"""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from xda.analysis.localization.footprints import Footprints
from xda.grids.detect.layout import Layout
from xda.grids.horizontal.grid import Grid
from xda.kernels.ensemble.flow import Pairs
from xda.kernels.ensemble.neighbours import GROUP, Neighbours
from xda.messages import keyword, listing


class Places(Grid):
    """The columns that distances are given for.

    `distances` is a sparse matrix (columns, sites), which holds those within the radius.
    """

    kind = "tabulated"

    def __init__(self, sizes: dict[Hashable, int], distances: Any) -> None:
        super().__init__({}, {}, sizes)
        self.distances = distances

    def points(self, columns: np.ndarray) -> np.ndarray:
        return np.column_stack([columns, np.zeros((len(columns), 2))])

    def covers(self, layout: Layout, divisible: Collection[Hashable]) -> bool:
        """Whether a variable lies on these places. One that has no position is a parameter.

        `divisible` are its dimensions along which each cell may be updated by itself.
        """
        if all(dim in divisible for dim in self.dims):
            return True
        if layout.grid is None and not layout.unplaced and not layout.sizes.keys() & self.dims:
            return False
        raise ValueError(
            f"The distances are along {listing(self.dims)}, but {layout.name!r} can only be "
            f"localized along {listing(divisible)}. Give distances along those, or leave it out "
            f"with {keyword('variables')}."
        )


@dataclass(eq=False)
class TabulatedFootprints(Footprints):
    """Footprints whose horizontal distances are looked up in the table of some `places`."""

    _: KW_ONLY
    places: Places

    def _like(self, *fields: Any) -> Self:
        return type(self)(*fields, places=self.places)

    @cached_property
    def _sites(self) -> np.ndarray:
        return self.points[:, 1].astype(np.int64)

    @property
    def signature(self) -> None:
        return None

    def _from(self, points: np.ndarray) -> Any:
        """The sparse distances (points, sites)."""
        return self.places.distances[points[:, 0].astype(np.int64)]

    def near(self, points: np.ndarray | None) -> np.ndarray:
        if points is None:
            return np.arange(len(self.points))
        reaching = np.zeros(self.places.distances.shape[1], bool)
        reaching[self._from(points).indices] = True
        return np.flatnonzero(reaching[self._sites])

    def horizontal(
        self, points: np.ndarray, everywhere: bool = False, apart: float | None = None
    ) -> Neighbours:
        if everywhere:
            return super().horizontal(points, everywhere, apart)
        found, count = self._from(points)[:, self._sites].tocoo(), max(len(self.points), 1)
        group, lane = np.divmod(found.row.astype(np.int64), GROUP)
        listed, entry = np.unique(group * count + found.col, return_inverse=True)
        weight = np.zeros((len(listed), GROUP))
        weight[entry, lane] = self._weigh(found.data.copy(), self.radius[found.col])
        start = np.searchsorted(listed, np.arange(len(points) // GROUP + 1) * count)
        return Neighbours(start, listed % count, weight)

    def _among(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of observations, and the weight of the source at the target's nearest column."""
        found = self._from(self.points)[:, self._sites].tocoo()
        target, source = found.row.astype(np.int64), found.col.astype(np.int64)
        kept, count = self.placed[target], len(self.points)
        # All observations reach one that has no place.
        nowhere = np.flatnonzero(~self.placed)
        target = np.append(target[kept], np.repeat(nowhere, count))
        source = np.append(source[kept], np.tile(np.arange(count), len(nowhere)))
        distance = np.append(found.data[kept], np.zeros(len(nowhere) * count))
        distance[source == target] = 0
        return source, target, self._tapered(source, target, distance)

    def pairs(self) -> Pairs:
        source, target, weight = self._among()
        order = np.lexsort((source, target))
        start = np.searchsorted(target[order], np.arange(len(self.points) + 1))
        return Pairs(start, source[order], weight[order])

    def later_pairs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        source, target, weight = self._among()
        order = np.lexsort((target, source))
        order = order[target[order] > source[order]]
        start = np.searchsorted(source[order], np.arange(len(self.points) + 1))
        yield 0, start, target[order], weight[order]


def places_of(footprints: Footprints | None) -> Places | None:
    """The places of tabulated footprints, or None if distances are measured on the map."""
    return footprints.places if isinstance(footprints, TabulatedFootprints) else None
