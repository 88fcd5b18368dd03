"""Horizontal distance: great circles on the sphere, and straight lines on a plane or torus."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Tree: TypeAlias = "KDTree"
_Index: TypeAlias = np.ndarray | slice | int
EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Metric:
    """Measures distance by embedding positions in three dimensions, for a k-d tree to search.

    The straight line between two such points is their *chord*.

    Attributes
    ----------
    roles
        The coordinates that a position has: from longitude and latitude, or from x and y.
    periods
        The period of each of the three axes, or infinity.
    circle
        The period of longitude. If it is under 360°, that sector of the sphere is rolled up into
        a spindle, which keeps lengths. A chord then tells only the least that a distance can be.
    """

    roles: tuple[str, ...]
    periods: tuple[float, ...] = (np.inf, np.inf, np.inf)
    circle: float = 360.0

    @property
    def rolled(self) -> bool:
        """Whether longitude repeats within the globe."""
        return self.circle < 360

    @property
    def spherical(self) -> bool:
        """Whether positions are longitude and latitude."""
        return "longitude" in self.roles or "latitude" in self.roles

    def embed(self, position: dict[str, np.ndarray], count: int) -> np.ndarray:
        """Turn positions into points (count, 3). A coordinate that is lacking counts as zero."""
        points = np.zeros((count, 3))
        if self.spherical:
            share = self.circle / 360
            lon = np.radians(position.get("longitude", 0.0) % self.circle / share)
            lat = np.radians(position.get("latitude", 0.0))
            # cos(90°) is not quite zero, which would spread a pole over many places.
            across = np.where(abs(lat) >= np.pi / 2, 0.0, share * np.cos(lat))
            points[:, 0], points[:, 1] = across * np.cos(lon), across * np.sin(lon)
            points[:, 2] = self._height(lat) if self.rolled else np.sin(lat)
            return points * EARTH_RADIUS_KM
        for axis, role in enumerate(self.roles):
            points[:, axis] = position[role]
        return self.wrap(points)

    def _height(self, latitude: np.ndarray) -> np.ndarray:
        """A latitude's height on the spindle's axis, such that meridians keep their length."""
        from scipy.special import ellipeinc

        return ellipeinc(latitude, (self.circle / 360) ** 2)

    def coordinates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn points back into two coordinates. The points need not be on the sphere."""
        x, y, z = points.T
        if not self.spherical:
            return x, y
        if self.rolled:
            share, height = self.circle / 360, z / EARTH_RADIUS_KM
            lat = height
            for _ in range(6):  # Newton's method
                lat = lat - (self._height(lat) - height) / np.sqrt(1 - (share * np.sin(lat)) ** 2)
            return np.degrees(np.arctan2(y, x)) * share, np.degrees(lat)
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    def offset(self, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The vectors from `origins` to `points`, the shorter way round a periodic domain."""
        offset = points - origins
        for axis, period in enumerate(self.periods):
            if period < np.inf:
                offset[..., axis] -= period * np.rint(offset[..., axis] / period)
        return offset

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Bring `points` within one period, in place."""
        for axis, period in enumerate(self.periods):
            if period < np.inf:
                # Twice, because a tiny negative position wraps to the period itself.
                points[:, axis] = points[:, axis] % period % period
        return points

    def distance(self, chord: np.ndarray) -> np.ndarray:
        """The distance that a chord spans."""
        if not self.spherical or self.rolled:
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1.0))

    def between(
        self, points: np.ndarray, these: _Index, others: np.ndarray, those: _Index
    ) -> np.ndarray:
        """The distances from ``points[these]`` to ``others[those]``, broadcast together."""
        if not self.rolled:
            offset = self.offset(points[these], others[those])
            return self.distance(np.sqrt(np.einsum("...i,...i->...", offset, offset)))
        (lon, lat), (to_lon, to_lat) = self.coordinates(points), self.coordinates(others)
        east = lon[these] - to_lon[those]
        east = np.radians(east - self.circle * np.rint(east / self.circle))
        lat, to_lat = np.radians(lat), np.radians(to_lat)
        haversine = np.cos(lat)[these] * np.cos(to_lat)[those] * np.sin(east / 2) ** 2
        haversine += np.sin((lat[these] - to_lat[those]) / 2) ** 2
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1)))

    def chord(self, distance: np.ndarray) -> np.ndarray:
        """The length of the longest chord between points that are `distance` apart."""
        if not self.spherical or self.rolled:
            return distance
        return 2 * EARTH_RADIUS_KM * np.sin(np.minimum(distance / (2 * EARTH_RADIUS_KM), np.pi / 2))

    def tree(self, points: np.ndarray) -> Tree:
        """A k-d tree whose distances are chords."""
        from scipy.spatial import KDTree

        box = [period if period < np.inf else 0.0 for period in self.periods]
        return KDTree(points, boxsize=box if any(box) else None, balanced_tree=False)
