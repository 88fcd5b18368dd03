"""Horizontal positions as points whose straight distance is the distance in a model's lengths.

A Matérn function of a straight distance is always a valid covariance. The same function of the
great circle, or of the shorter way round a periodic domain, is not. So the sphere is measured by
its chords, and a periodic axis is bent into a circle.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from xda.covariances.models import Matern
from xda.grids.horizontal.grid import Grid
from xda.grids.horizontal.metric import EARTH_RADIUS_KM, Metric
from xda.messages import warn

#: On a grid that spans more degrees of longitude, only east and west mean the same throughout.
_REGIONAL = 120.0
_MOST_TURNED = 15.0


class Surface(NamedTuple):
    """The sphere, plane or line of a grid.

    `meridian` is the central longitude of a regional grid on the sphere, and otherwise None.
    `turning` is the most degrees by which north elsewhere differs from north on that meridian.
    """

    metric: Metric
    meridian: float | None
    turning: float = 0.0

    @classmethod
    def of(cls, grid: Grid | None) -> Self:
        """The surface of a grid, or a single point for none."""
        if grid is None:
            return cls(Metric(()), None)
        if "longitude" not in grid.names or grid.metric.rolled:
            return cls(grid.metric, None)
        longitude = grid.coordinates["longitude"].values.astype(float)
        turns = np.exp(1j * np.radians(longitude[abs(longitude) < 1e4]))
        east = np.degrees(np.angle(turns * np.conj(centre := turns.mean() + 1e-9)))
        meridian = np.degrees(np.angle(centre)) + (east.min() + east.max()) / 2
        if np.ptp(east) > _REGIONAL:
            return cls(grid.metric, None)
        latitude = (
            abs(grid.coordinates["latitude"].values) if "latitude" in grid.names else east * 0
        )
        turning = np.ptp(east) / 2 * np.sin(np.radians(latitude[latitude <= 90].max(initial=0)))
        return cls(grid.metric, float(meridian), float(turning))

    @property
    def can_turn(self) -> bool:
        """Whether the longer of two lengths may lie in any direction."""
        if len(self.metric.roles) < 2:
            return False
        is_open = min(self.metric.periods) == np.inf
        return self.meridian is not None if self.metric.spherical else is_open

    def check(self, term: Matern) -> None:
        """Refuse a pair of lengths that cannot be measured here."""
        along, across, angle = _axes(term)
        if (turned := self.turning * math.sin(math.radians(angle))) > _MOST_TURNED:
            warn(
                f"The angle of {term!r} holds on the grid's central meridian. Since meridians "
                f"converge, it is off by up to {turned:.0f}° at the edges. If that matters, "
                "analyse narrower regions, or use a projected grid."
            )
        if along == across or self.can_turn:
            return
        if len(self.metric.roles) < 2:
            raise ValueError("Two lengths need two horizontal coordinates. Give one length.")
        if self.metric.spherical and angle:
            raise ValueError(
                f"On a grid that spans over {_REGIONAL:g}° of longitude, the longer length must "
                f"run east and west, but {term!r} has it at {angle:g}°. Give length=(longer, "
                "shorter) with no angle, or analyse a smaller region."
            )
        if angle % 90:
            raise ValueError("On a periodic grid the lengths lie along x and y. Leave out angle=.")

    def scaled(self, term: Matern, points: np.ndarray) -> list[np.ndarray]:
        """The coordinates of the metric's `points`, in units of a term's lengths."""
        along, across, angle = _axes(term)
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        if self.metric.spherical:
            axes = [axis / along for axis in points.T]
            if across == along:
                return axes
            # A further coordinate grows across the long axis, and shortens the length that way.
            lon, lat = self.metric.coordinates(points)
            east = ((lon - (self.meridian or 0) + 180) % 360 - 180) * np.cos(np.radians(lat))
            sideways = np.radians(cos * lat - sin * east) * EARTH_RADIUS_KM
            return [*axes, sideways * math.sqrt(across**-2 - along**-2)]
        if self.can_turn:
            x, y = points.T[:2]
            return [(cos * x + sin * y) / along, (cos * y - sin * x) / across]
        axes, lengths = [], (across, along) if angle else (along, across)
        for role, values, period in zip(
            self.metric.roles, points.T, self.metric.periods, strict=False
        ):
            length = lengths[role == "y"]
            if period == np.inf:
                axes.append(values / length)
            else:
                phase, radius = values * (2 * np.pi / period), period / (2 * np.pi * length)
                axes += [radius * np.cos(phase), radius * np.sin(phase)]
        return axes


def _axes(term: Matern) -> tuple[float, float, float]:
    """A term's longer length, its shorter one, and the direction of the longer, from 0 to 180°."""
    first, second = term.length if isinstance(term.length, tuple) else (term.length,) * 2
    if first >= second:
        return first, second, term.angle % 180 * (first > second)
    return second, first, (term.angle + 90) % 180
