"""Transforms that were computed at a few nodes, applied to the columns between them."""

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.simd.lanes import load, load4, store, workspace, zero, zero4
from xda.kernels.simd.products import padded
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
    for e in range(0, len(out), 4):
        a = b = c = d = zero(out)
        for k in range(len(found)):
            share, node, at = load(lanes, k), np.uint64(found[k]), np.uint64(first + e)
            a += share * matrices[node, at]
            b += share * matrices[node, at + np.uint64(1)]
            c += share * matrices[node, at + np.uint64(2)]
            d += share * matrices[node, at + np.uint64(3)]
        store(out, e, a)
        store(out, e + 1, b)
        store(out, e + 2, c)
        store(out, e + 3, d)


@kernel
def apply_blended(
    tile: np.ndarray, transforms: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> None:
    """Replace each column's anomalies x by Σₖ shares[c, k] transforms[nodes[c, k]] x.

    `tile` is (rows, N, columns), and `transforms` is (nodes, padded N, padded N).
    """
    rows, members, columns = tile.shape
    wide, matrices = padded(members), transforms.reshape((len(transforms), -1))
    before = workspace(padded(rows) * wide, tile).reshape((padded(rows) // 4, 4 * wide, -1))
    after, pair = (
        workspace(padded(rows) * wide, tile).reshape(before.shape),
        workspace(2 * wide, tile),
    )
    width = pair.shape[1]
    found, lanes = (
        np.empty(width * nodes.shape[1], np.int64),
        workspace(width * nodes.shape[1], tile),
    )
    for column in range(0, columns, width):
        own = slice(column, column + width)
        near = found[: _list_nodes(nodes[own], shares[own], found, lanes)]
        for block in range(len(before)):
            read_block(tile, 4 * block, column, before[block])
        for j in range(0, members, 2):
            _blend(matrices, j * wide, near, lanes, pair)
            for block in range(len(before)):
                first = second = zero4(pair)
                for i in range(members):
                    known = load4(before, 4 * (block * wide + i))
                    first += known * load(pair, i)
                    second += known * load(pair, wide + i)
                store(after, 4 * (block * wide + j), first)
                store(after, 4 * (block * wide + j + 1), second)
        for block in range(len(before)):
            write_block(tile, 4 * block, column, after[block])
