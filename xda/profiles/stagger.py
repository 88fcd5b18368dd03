"""Positions and masks at one place in a grid's cells, from those at another."""

from collections.abc import Sequence

import numpy as np

from xda.grids.horizontal.metric import Metric

_GLOBE = Metric(("longitude", "latitude"))


def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Degrees as points (..., 3) in km. Fill values and NEMO's blanks become NaN."""
    lon, lat = lon.astype(float), lat.astype(float)
    unknown = ~((abs(lon) <= 720) & (abs(lat) <= 90.001))
    for blank in ((lon == fill) & (lat == fill) for fill in (0, -1)):
        unknown |= blank & (blank.sum() > 8)
    position = {"longitude": np.where(unknown, np.nan, lon).ravel(), "latitude": lat.ravel()}
    points = _GLOBE.embed(position, lon.size).reshape(*lon.shape, 3)
    points[unknown] = np.nan
    return points


def in_degrees(points: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reverse of `on_sphere`, with longitudes in the range of `like`."""
    lon, lat = _GLOBE.coordinates(points.reshape(-1, 3))
    middle = np.nanmean(like[abs(like) <= 720])
    lon = (lon - middle + 180) % 360 - 180 + middle
    return lon.reshape(points.shape[:-1]), lat.reshape(points.shape[:-1])


def is_cyclic(points: np.ndarray, axis: int) -> bool:
    """Whether the first of `points` (..., 3) along an axis come one step after the last."""
    lines = np.moveaxis(points, axis - 1, 0)
    if len(lines) < 3:
        return False
    seam, step = (np.linalg.norm(lines[-1] - lines[i], axis=-1) for i in (0, -2))
    return bool((abs(seam - step) < 0.4 * step).sum() > np.isfinite(seam).sum() / 2)


def _sides(padded: np.ndarray, axis: int, size: int, shift: float) -> list[np.ndarray]:
    """The neighbours on either side of `size` places, among cells with one more at each end."""
    cells = padded.shape[axis] - 2
    first = 0 if size > cells or (size == cells and shift < 0) else 1
    return [np.take(padded, np.arange(start, start + size), axis) for start in (first, first + 1)]


def _ends(values: np.ndarray, axis: int) -> list[tuple[int, int]]:
    return [(1, 1) if i == axis % values.ndim else (0, 0) for i in range(values.ndim)]


def shifted_points(points: np.ndarray, shape: Sequence[int], shifts: Sequence[float]) -> np.ndarray:
    """Points (..., y, x, 3) moved by half a cell along the axes that have a shift."""
    for axis, size, shift in zip(range(-len(shape), 0), shape, shifts, strict=True):
        if shift:
            ends = _ends(points, axis - 1)
            if is_cyclic(points, axis):
                padded = np.pad(points, ends, "wrap")
            else:
                padded = np.pad(points, ends, "reflect", reflect_type="odd")
            points = np.add(*_sides(padded, axis - 1, size, shift)) / 2
    return points


def shifted_mask(
    wet: np.ndarray, shape: Sequence[int], shifts: Sequence[float], cyclic: Sequence[bool]
) -> np.ndarray:
    """A face or a corner is wet where all the cells (..., y, x) that meet there are."""
    for axis, size, shift, wraps in zip(range(-len(shape), 0), shape, shifts, cyclic, strict=True):
        if shift:
            padded = np.pad(wet, _ends(wet, axis), "wrap" if wraps else "edge")
            wet = np.logical_and(*_sides(padded, axis, size, shift))
    return wet
