"""Positions and masks at one place in a grid's cells, from those at another."""

from collections.abc import Sequence

import numpy as np

from xda.grids.horizontal.metric import Metric

_GLOBE = Metric(("longitude", "latitude"))


def known(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Stack degrees into (lon, lat) pairs (..., 2), with NaN for fill values and NEMO's blanks."""
    unknown = ~((abs(lon) <= 720) & (abs(lat) <= 90.001))
    for blank in ((lon == fill) & (lat == fill) for fill in (0, -1)):
        unknown |= blank & (blank.sum() > 8)
    return np.where(unknown[..., None], np.nan, np.stack([lon, lat], axis=-1, dtype=float))


def on_sphere(pairs: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes (..., 2) as points (..., 3) in km."""
    lon, lat = pairs.reshape(-1, 2).T
    return _GLOBE.embed({"longitude": lon, "latitude": lat}, len(lon)).reshape(*pairs.shape[:-1], 3)


def in_degrees(points: np.ndarray) -> np.ndarray:
    """Turn points (..., 3) back into longitudes and latitudes (..., 2)."""
    pairs = np.column_stack(_GLOBE.coordinates(points.reshape(-1, 3)))
    return pairs.reshape(*points.shape[:-1], 2)


def _towards(start: np.ndarray, end: np.ndarray, share: float) -> np.ndarray:
    """Interpolate between (lon, lat) pairs: in degrees, but on the sphere near a pole."""
    step = (end - start + 180) % 360 - 180
    polar = (abs(step[..., 1]) > 1e-6) & ((abs(start[..., 1]) > 80) | (abs(step[..., 0]) > 20))
    result = start + share * step
    result[polar] = in_degrees(
        (1 - share) * on_sphere(start[polar]) + share * on_sphere(end[polar])
    )
    result[..., 1] = result[..., 1].clip(-90, 90)
    return result


def is_cyclic(points: np.ndarray, axis: int) -> bool:
    """Whether the first of `points` (..., 3) along an axis come one step after the last."""
    lines = np.moveaxis(points, axis - 1, 0)
    if len(lines) < 3:
        return False
    seam, step = (np.linalg.norm(lines[-1] - lines[i], axis=-1) for i in (0, -2))
    return bool((abs(seam - step) < 0.4 * step).sum() > np.isfinite(seam).sum() / 2)


def _sides(padded: np.ndarray, axis: int, size: int, shift: float) -> list[np.ndarray]:
    """The cells on either side of `size` faces, from an array that is padded by one at each end."""
    cells = padded.shape[axis] - 2
    first = 0 if size > cells or (size == cells and shift < 0) else 1
    return [np.take(padded, np.arange(start, start + size), axis) for start in (first, first + 1)]


def _ends(values: np.ndarray, axis: int) -> list[tuple[int, int]]:
    return [(1, 1) if i == axis % values.ndim else (0, 0) for i in range(values.ndim)]


def shifted_positions(
    pairs: np.ndarray, shape: Sequence[int], shifts: Sequence[float]
) -> np.ndarray:
    """Move longitudes and latitudes (..., y, x, 2) half a cell along each axis that has a shift."""
    for axis, size, shift in zip(range(-len(shape), 0), shape, shifts, strict=True):
        if shift:
            lines = np.moveaxis(pairs, axis - 1, 0)
            if is_cyclic(on_sphere(pairs), axis):
                first, last = _towards(lines[:1], lines[-1:], 1), lines[:1]
            else:
                first = _towards(lines[:1], lines[1:2], -1)
                last = _towards(lines[-1:], lines[-2:-1], -1)
            start, end = _sides(np.concatenate([first, lines, last]), 0, size, shift)
            pairs = np.moveaxis(_towards(start, end, 0.5), 0, axis - 1)
    return pairs


def shifted_mask(
    wet: np.ndarray, shape: Sequence[int], shifts: Sequence[float], cyclic: Sequence[bool]
) -> np.ndarray:
    """Derive the mask of faces or corners, which are wet where all cells that meet there are."""
    for axis, size, shift, wraps in zip(range(-len(shape), 0), shape, shifts, cyclic, strict=True):
        if shift:
            padded = np.pad(wet, _ends(wet, axis), "wrap" if wraps else "edge")
            wet = np.logical_and(*_sides(padded, axis, size, shift))
    return wet
