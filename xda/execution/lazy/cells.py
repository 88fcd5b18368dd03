"""Finding the cells of a member in the blocks that it is stored in."""

import math

import numpy as np

from xda.spill.graph import Chunks, Index


def distinct(numbers: np.ndarray) -> np.ndarray:
    """As `np.unique`, whose hashing takes several times as long for millions of cells."""
    numbers = np.sort(numbers)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])[: len(numbers)]]


class Blocks:
    """The `chunks` of one member. Its cells are given as flat indices."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._counts = chunks, tuple(map(len, chunks))
        self._largest = math.prod(map(max, chunks))

    def index(self, number: int) -> Index:
        """That of the block with a flat number."""
        return tuple(map(int, np.unravel_index(number, self._counts))) if self._chunks else ()

    def owners(self, cells: np.ndarray) -> np.ndarray:
        """The flat number of the block that holds each cell."""
        owner, step, blocks = np.zeros(len(cells), np.int64), 1, 1
        for sizes in reversed(self._chunks):
            if len(sizes) > 1:
                block_of = np.repeat(np.arange(len(sizes)) * blocks, sizes)
                owner += block_of[cells // step % sum(sizes)]
            step, blocks = step * sum(sizes), blocks * len(sizes)
        return owner

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, a number that sorts it by its block, and then by its place in that."""
        if math.prod(self._counts) == 1:
            return cells
        within, where = 0, np.unravel_index(cells, tuple(map(sum, self._chunks)))
        for index, sizes in zip(where, self._chunks, strict=True):
            offset = np.concatenate([np.arange(size) for size in sizes])
            within = within * np.repeat(sizes, sizes)[index] + offset[index]
        return self.owners(cells) * self._largest + within

    def split(self, numbers: np.ndarray) -> dict[int, np.ndarray]:
        """Some sorted `numbers`, as flat indices into each block that holds any."""
        owner, within = np.divmod(numbers, self._largest)
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        within = within.astype(np.min_scalar_type(-self._largest))
        return dict(zip(owner[firsts].tolist(), np.split(within, firsts)[1:], strict=True))
