"""A state's river network as a graph, and distances along it."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from xda.analysis.localization.options import Network
from xda.grids.detect.layout import Geometry
from xda.messages import listing, suggestion, warn
from xda.observing.ids import id_variables, ids_of, index_of


class Rivers:
    """The `size` reaches along the dimension `dim`, each joined to the one that it flows into."""

    def __init__(self, network: Network, geometry: Geometry) -> None:
        from scipy import sparse

        self._network, self._geometry = network, geometry
        self.dim = self._dim_of(network.downstream)
        if self._dim_of(network.length) != self.dim:
            raise ValueError(
                f"The network's {network.length!r} is not along {self.dim!r}, as "
                f"{network.downstream!r} is. Give one length for each reach."
            )
        self._length = length = ids_of(geometry, network.length).astype(float)
        self.size = len(length)
        if not (sound := np.isfinite(length) & (length >= 0)).all():
            raise ValueError(
                f"The network's {network.length!r} is {length[~sound][0]:g} for the reach "
                f"{geometry.labels(self.dim).values[~sound][0]}. Give each reach a length."
            )
        below = self._downstream()
        above = np.flatnonzero(below >= 0)
        # A step of zero would be no edge at all.
        steps = np.maximum((length[above] + length[below[above]]) / 2, 1e-300)
        ends = above.astype(np.int32), below[above].astype(np.int32)
        self._graph = sparse.csr_array((steps, ends), shape=(self.size, self.size))
        self._refuse_circles()

    def _dim_of(self, name: str) -> Hashable:
        variables = self._geometry.variables
        if name not in variables:
            raise ValueError(
                f"The network names {name!r}, but the state has {listing(variables)}."
                f"{suggestion(name, variables)} Assign it as a coordinate along the reaches."
            )
        if len(dims := list(self._geometry.sizes_of(name))) != 1:
            raise ValueError(
                f"The network's {name!r} is along {listing(dims)}, but must be along the one "
                "dimension of the reaches. Stack a gridded network into a list of its cells."
            )
        return dims[0]

    def _downstream(self) -> np.ndarray:
        """The index of the reach that each reach flows into, or −1 at an outlet."""
        geometry, name = self._geometry, self._network.downstream
        names = [one for one in id_variables(geometry, self.dim) if one != name]
        known = {one: ids_of(geometry, one) for one in names}
        known = {one: ids for one, ids in known.items() if len(set(ids.tolist())) == self.size}
        known = known or {self.dim: geometry.labels(self.dim).values}
        found = {one: index_of(one, ids_of(geometry, name), ids) for one, ids in known.items()}
        below = self._one_reading(found)
        if self.size > 1 and (below < 0).all():
            raise ValueError(
                f"None of the network's {name!r}, such as {listing(ids_of(geometry, name)[:3])}, "
                f"is among the reaches' ids in {listing(known)}. Give each reach the id of the one "
                f"that it flows into, and make the ids the coordinate {self.dim!r}."
            )
        return np.where(below == np.arange(self.size), -1, below)

    def _one_reading(self, found: dict[Hashable, np.ndarray]) -> np.ndarray:
        """Of several sets of ids, take the one that the downstream ids refer to.

        That is the one in which most are found. A single id that is lacking may mark the outlets,
        so it is no evidence, and then the dimension's own coordinate goes first.
        """
        wanted = ids_of(self._geometry, self._network.downstream)
        lacking = {one: max(len(pd.unique(wanted[at < 0])), 1) for one, at in found.items()}
        some = [one for one, at in found.items() if (at >= 0).any()] or list(found)
        best = [one for one in some if lacking[one] == min(map(lacking.__getitem__, some))]
        if self.dim not in best and any((found[one] != found[best[0]]).any() for one in best):
            raise ValueError(
                f"The network's {self._network.downstream!r} could refer to any of "
                f"{listing(best)}. Make the right ids the coordinate {self.dim!r}, or drop the "
                "others."
            )
        return found[best[0]]

    def _refuse_circles(self) -> None:
        from scipy.sparse.csgraph import connected_components

        count, part = connected_components(self._graph, connection="strong")
        if count < self.size:
            circle = self._geometry.labels(self.dim).values[part == np.bincount(part).argmax()]
            raise ValueError(
                f"By {self._network.downstream!r}, the reaches {listing(circle.tolist(), 6)} flow "
                "in a circle. Correct that, and mark the outlet by an id that no reach has."
            )

    def warn_if_short(self, radius: float) -> None:
        """Warn if the radius seems to be in other units than the lengths."""
        if 0 < radius < (typical := float(np.median(self._length))) / 10:
            warn(
                f"The localization radius is {radius:.4g}, but a typical {self._network.length!r} "
                f"is {typical:.4g}, so observations reach little but their own reach. Give the "
                "radius in the units of those lengths."
            )

    def distances(self, reaches: np.ndarray, limit: float) -> np.ndarray:
        """The distances (reaches, all reaches). Those beyond `limit` are infinite."""
        from scipy.sparse.csgraph import dijkstra

        if not self._network.flow_connected:
            return dijkstra(self._graph, directed=False, indices=reaches, limit=limit)
        ways = self._graph, self._graph.T
        return np.minimum(*(dijkstra(way, indices=reaches, limit=limit) for way in ways))
