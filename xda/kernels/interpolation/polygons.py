"""Finding the triangle or quadrilateral that holds a point, and its corners' weights there."""

import numpy as np

from xda.kernels.compiling import kernel

#: Within this share of a cell, a point is on an edge.
ON_EDGE = 1e-9
#: Nearer the poles than this, longitude and latitude are too curved to interpolate in.
_POLAR = 80.0


@kernel
def _offsets(
    nodes: np.ndarray, cell: np.ndarray, point: np.ndarray, periods: np.ndarray, out: np.ndarray
) -> None:
    """The corners less the point, in the coordinates themselves."""
    for axis in range(2):
        period, previous = periods[axis], 0.0
        for k in range(len(cell)):
            offset = nodes[cell[k], axis] - point[axis]
            if period < np.inf:
                offset -= period * np.rint((offset - previous) / period)
            out[k, axis] = previous = offset


@kernel
def _gnomonic(
    nodes: np.ndarray, cell: np.ndarray, point: np.ndarray, period: float, out: np.ndarray
) -> None:
    """The corners on the plane that touches the sphere at the point."""
    sin, cos = np.sin(np.radians(point[1])), np.cos(np.radians(point[1]))
    for k in range(len(cell)):
        east = nodes[cell[k], 0] - point[0]
        lon, lat = np.radians(east - period * np.rint(east / period)), np.radians(nodes[cell[k], 1])
        along = np.cos(lat) * np.cos(lon)
        height = max(sin * np.sin(lat) + cos * along, 1e-9)
        out[k, 0] = np.cos(lat) * np.sin(lon) / height
        out[k, 1] = (cos * np.sin(lat) - sin * along) / height


@kernel
def _snap(share: float) -> float:
    return 0.0 if share < ON_EDGE else 1.0 if share > 1 - ON_EDGE else share


@kernel
def _barycentric(c: np.ndarray, weight: np.ndarray) -> float:
    """The weights of the origin in the triangle `c`. Returns how far outside it is."""
    for k in range(3):
        a, b = (k + 1) % 3, (k + 2) % 3
        weight[k] = c[a, 0] * c[b, 1] - c[a, 1] * c[b, 0]
    area = weight[0] + weight[1] + weight[2]
    if area == 0:
        return np.inf
    excess = max(-weight[0] / area, -weight[1] / area, -weight[2] / area, 0.0)
    for k in range(3):
        weight[k] = _snap(weight[k] / area)
    return excess


@kernel
def _bilinear(c: np.ndarray, weight: np.ndarray) -> float:
    """The weights in a quadrilateral, from c₀ + s e + t f + s t g = 0 by Newton's method."""
    ex, ey, fx, fy = c[1, 0] - c[0, 0], c[1, 1] - c[0, 1], c[3, 0] - c[0, 0], c[3, 1] - c[0, 1]
    gx, gy = c[2, 0] - c[1, 0] - fx, c[2, 1] - c[1, 1] - fy
    s = t = 0.5
    for _ in range(20):
        x, y = c[0, 0] + s * ex + t * fx + s * t * gx, c[0, 1] + s * ey + t * fy + s * t * gy
        xs, ys, xt, yt = ex + t * gx, ey + t * gy, fx + s * gx, fy + s * gy
        determinant = xs * yt - xt * ys
        ds, dt = (x * yt - y * xt) / determinant, (y * xs - x * ys) / determinant
        s, t = s - ds, t - dt
        if abs(ds) + abs(dt) < 1e-8:
            excess = max(-s, s - 1, -t, t - 1, 0.0)
            s, t = _snap(s), _snap(t)
            weight[0], weight[1] = (1 - s) * (1 - t), s * (1 - t)
            weight[2], weight[3] = s * t, (1 - s) * t
            return excess
    return np.inf


@kernel
def _at_corner(c: np.ndarray, weight: np.ndarray) -> bool:
    """Whether the origin is a corner, where a cell may be too degenerate to solve in."""
    nearest, least, most = 0, np.inf, 0.0
    for k in range(len(c)):
        size = abs(c[k, 0]) + abs(c[k, 1])
        weight[k], most = 0.0, max(most, size)
        if size < least:
            nearest, least = k, size
    weight[nearest] = 1.0
    return least <= ON_EDGE * most


@kernel
def try_cells(
    nodes: np.ndarray,
    cells: np.ndarray,
    periods: np.ndarray,
    spherical: bool,
    points: np.ndarray,
    rows: np.ndarray,
    candidates: np.ndarray,
    excess: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Test ``points[rows[i]]`` against the cells ``candidates[i]``, and record any better fit.

    `nodes` and `points` are (count, 2), and `cells` lists each cell's nodes in order round it.
    `excess` is how far outside its best cell a point is, as a share of that cell.
    """
    local, weight = np.empty((cells.shape[1], 2)), np.empty(cells.shape[1])
    for i in range(len(rows)):
        row = rows[i]
        for number in candidates[i]:
            if number >= len(cells) or excess[row] <= ON_EDGE:
                break
            cell = cells[number]
            # The edges of a mesh's triangles are great circles.
            curved = spherical and (abs(points[row, 1]) > _POLAR or len(cell) == 3)
            if not curved:
                _offsets(nodes, cell, points[row], periods, local)
                curved = spherical and abs(local[0, 0] - local[-1, 0]) > 180  # round a pole
            if curved:
                _gnomonic(nodes, cell, points[row], periods[0], local)
            if _at_corner(local, weight):
                found = 0.0
            else:
                found = _barycentric(local, weight) if len(cell) == 3 else _bilinear(local, weight)
            if found < excess[row]:
                excess[row] = found
                for k in range(len(cell)):
                    corners[row, k], weights[row, k] = cell[k], weight[k]
