"""Shortest ways within a surface of triangles, by fast marching.

A front crosses a triangle as if it came from one point in that triangle's plane (Novotni and Klein
2002). That is exact wherever the start is in plain sight, whatever the triangles' shapes, while a
way along their sides would be up to 41% too long.
"""

import heapq

import numpy as np

from xda.kernels.compiling import kernel


@kernel
def _across(to_a: float, to_b: float, ab: float, ac: float, bc: float) -> float:
    """The way to c through the side ab, or infinity if it would not pass between a and b."""
    cx, sx = (ac * ac - bc * bc + ab * ab) / (2 * ab), (to_a**2 - to_b**2 + ab * ab) / (2 * ab)
    cy, sy = ac * ac - cx * cx, to_a * to_a - sx * sx
    if not (cy > 0 and sy >= 0):
        return np.inf
    cy, sy = np.sqrt(cy), np.sqrt(sy)
    crossing = sx * cy + cx * sy
    if crossing < 0 or crossing > ab * (cy + sy):
        return np.inf
    return np.sqrt((cx - sx) ** 2 + (cy + sy) ** 2)


@kernel
def march(
    source: int,
    limit: float,
    start: np.ndarray,
    corners: np.ndarray,
    triangles: np.ndarray,
    sides: np.ndarray,
    way: np.ndarray,
    passed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes within `limit` of `source`, in rising order, and the length of the way to each.

    Node n is the corners ``corners[start[n]:start[n + 1]]``, numbered as 4 · triangle + corner.
    `sides` (triangles, 3) has the length opposite each corner. A triangle that repeats a node is a
    mere line. `way` and `passed` are workspace: infinite and false, before and after.
    """
    way[source] = 0.0
    front, seen = [(0.0, np.int64(source))], [np.int64(source)]
    while front:
        here, a = heapq.heappop(front)
        if here > way[a]:
            continue
        passed[a] = True
        for entry in range(start[a], start[a + 1]):
            t, k = corners[entry] >> 2, corners[entry] & 3
            one, other = (1, 2) if k == 0 else (2, 0) if k == 1 else (0, 1)
            for turn in range(2):
                i, j = (other, one) if turn else (one, other)
                b, c = triangles[t, i], triangles[t, j]
                if way[c] <= here and (way[c] <= way[b] or not passed[b]):
                    continue
                found = here + sides[t, i]
                if passed[b] and b != a and b != c:
                    found = min(found, _across(here, way[b], sides[t, j], sides[t, i], sides[t, k]))
                # Behind an obtuse corner, a node that was passed may yet be reached sooner.
                if found < way[c] * (1 - 1e-6) and found <= limit:
                    if way[c] == np.inf:
                        seen.append(np.int64(c))
                    way[c] = found
                    heapq.heappush(front, (found, np.int64(c)))
    nodes = np.sort(np.array(seen))
    lengths = way[nodes]
    way[nodes], passed[nodes] = np.inf, False
    return nodes, lengths


@kernel
def add_detours(
    distance: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
    nodes: np.ndarray,
    detours: np.ndarray,
    work: np.ndarray,
) -> None:
    """Lengthen `rows` of `distance` by the detours to their `targets`, which are nodes.

    One that is not among `nodes` is out of reach, and −1 stands for no place. `work` is infinite
    at every node, before and after.
    """
    for k in range(len(nodes)):
        work[nodes[k]] = detours[k]
    for row in rows:
        for lane in range(distance.shape[1]):
            if targets[row, lane] >= 0:
                distance[row, lane] += work[targets[row, lane]]
    for node in nodes:
        work[node] = np.inf
