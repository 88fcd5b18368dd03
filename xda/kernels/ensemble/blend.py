"""Transforms that were computed at a few nodes, applied to the columns between them."""

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.simd.lanes import load, store, workspace, zero
from xda.kernels.simd.products import multiply, padded
from xda.kernels.simd.rows import read_block, write_block


@part
def _list_nodes(nodes: np.ndarray, shares: np.ndarray, found: np.ndarray, lanes: np.ndarray) -> int:
    """List the distinct `nodes` of some columns in `found`, with each column's share in `lanes`."""
    count = 0
    for lane in range(len(nodes)):
        for k in range(nodes.shape[1]):
            at = 0
            while at < count and found[at] != nodes[lane, k]:
                at += 1
            if shares[lane, k] > 0:
                if at == count:
                    found[at], count = nodes[lane, k], count + 1
                    store(lanes, at, zero(lanes))
                lanes[at, lane] += shares[lane, k]
    return count


@part
def _blend(
    matrices: np.ndarray, first: int, found: np.ndarray, lanes: np.ndarray, out: np.ndarray
) -> None:
    """out[e] = Σₖ lanes[k] matrices[found[k], first + e]."""
    for e in range(0, len(out), 8):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero(out)
        for k in range(len(found)):
            share, own = load(lanes, k), matrices[np.uint64(found[k]), np.uint64(first + e) :]
            s0, s1, s2 = s0 + share * own[0], s1 + share * own[1], s2 + share * own[2]
            s3, s4, s5 = s3 + share * own[3], s4 + share * own[4], s5 + share * own[5]
            s6, s7 = s6 + share * own[6], s7 + share * own[7]
        for j, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            store(out, e + j, value)


@kernel
def by_panels(transforms: np.ndarray, out: np.ndarray) -> None:
    """Lay the analysed identity (N, N, nodes) out as (nodes, N / 4, N, 4), for `multiply`."""
    (members, _, nodes), panel = transforms.shape, workspace(4 * out.shape[2], out)
    lanes, flat = panel.shape[1], out.reshape((nodes, out.shape[1], -1))
    for first in range(0, nodes, lanes):
        for i in range(0, members, 4):
            for k in range(members):
                for j in range(min(4, members - i)):
                    at = ((k * members + i + j) * nodes + first) // lanes
                    store(panel, 4 * k + j, load(transforms, at))
            for lane in range(lanes):
                own = flat[first + lane, i >> 2]
                for e in range(len(own)):
                    own[e] = panel[e, lane]


@kernel
def apply_blended(
    tile: np.ndarray, transforms: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> None:
    """Replace each column's anomalies x by Σₖ shares[c, k] transforms[nodes[c, k]] x.

    `tile` is (rows, N, columns), and `transforms` is from `by_panels`.
    """
    rows, members, columns = tile.shape
    wide, matrices = padded(members), transforms.reshape((len(transforms), -1))
    before = workspace(padded(rows) * wide, tile).reshape((padded(rows) // 4, 4 * wide, -1))
    after, panel = (
        workspace(padded(rows) * wide, tile).reshape(before.shape),
        workspace(4 * wide, tile),
    )
    width = panel.shape[1]
    found, lanes = (
        np.empty(width * nodes.shape[1], np.int64),
        workspace(width * nodes.shape[1], tile),
    )
    for column in range(0, columns, width):
        own = slice(column, column + width)
        near = found[: _list_nodes(nodes[own], shares[own], found, lanes)]
        for block in range(len(before)):
            read_block(tile, 4 * block, column, before[block])
        for j in range(0, members, 4):
            _blend(matrices, j * wide, near, lanes, panel)
            for block in range(len(before)):
                multiply(before[block, : 4 * members], panel, after[block], j)
        for block in range(len(before)):
            write_block(tile, 4 * block, column, after[block])
