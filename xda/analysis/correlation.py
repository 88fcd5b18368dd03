"""Correlations of errors within blocks of observations, such as tracks and profiles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xda import kernels
from xda.analysis.options.errors import CorrelatedErrors
from xda.grids.horizontal.metric import Metric
from xda.kernels.ensemble.transforms import Whitened
from xda.messages import keyword

#: The matrix of a block of this many rows takes 200 MB, and its distances several times that.
LARGEST_BLOCK = 5000
#: Matrices are worked on together up to this many entries in all.
MOST_ENTRIES = 2**20


@dataclass(eq=False)
class Correlation:
    """The correlations of errors. Observations in one `block` are correlated, unless it is −1.

    `points` and `depth` are zero where the options have no use for them.
    """

    options: CorrelatedErrors
    metric: Metric
    block: np.ndarray
    points: np.ndarray
    depth: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Self:
        """The correlations among some of the observations."""
        arrays = self.block[rows], self.points[rows], self.depth[rows]
        return type(self)(self.options, self.metric, *arrays)

    def only(self, rows: np.ndarray) -> Self:
        """A copy in which the observations where `rows` is false are independent."""
        return replace(self, block=np.where(rows, self.block, -1))

    def uneven(self, values: np.ndarray) -> np.ndarray:
        """Whether each row is in a block whose `values` (obs, any) are not all the same."""
        _, first, which = np.unique(self.block, return_index=True, return_inverse=True)
        differs = (values != values[first[which]]).any(axis=1)
        return (np.bincount(which, differs) > 0)[which] & (self.block >= 0)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the rows (blocks, size) of blocks of equal size. Blocks of one row are skipped."""
        order = np.argsort(self.block, kind="stable")[np.count_nonzero(self.block < 0) :]
        _, starts, sizes = np.unique(self.block[order], return_index=True, return_counts=True)
        if sizes.max(initial=0) > LARGEST_BLOCK:
            raise ValueError(
                f"{sizes.max()} observations with correlated errors meet in one analysis, and the "
                f"limit is {LARGEST_BLOCK}. Split them by another column in {keyword('within')}, "
                "average them with .da.superob, or give a localization radius for all variables."
            )
        for size in np.unique(sizes[sizes > 1]):
            own, step = starts[sizes == size], max(MOST_ENTRIES // size**2, 1)
            for first in range(0, len(own), step):
                yield order[own[first : first + step, None] + np.arange(size)]

    def among(self, rows: np.ndarray) -> np.ndarray:
        """The correlation matrices (blocks, size, size) of the blocks `rows` (blocks, size)."""
        options, these, those = self.options, rows[:, :, None], rows[:, None]
        found = np.zeros((*rows.shape, rows.shape[1]))
        if options.length is not None:
            found -= self.metric.between(self.points, these, self.points, those) / options.length
        if options.vertical is not None:
            found -= abs(self.depth[these] - self.depth[those]) / options.vertical
        found = options.fraction * np.exp(found)
        np.einsum("bii->bi", found)[:] = 1
        return found

    def whiten(self, values: np.ndarray, noise: np.ndarray | None = None) -> None:
        """Replace `values` (obs, any) by L⁻¹ times them, for Cholesky's factor L.

        Each observation may also have independent `noise`, as a share of its error's variance.
        """
        if noise is not None:
            values /= np.sqrt(1 + noise)[:, None]
        for rows in self.blocks():
            matrices = self.among(rows)
            if noise is not None:
                scale = (1 + noise[rows]) ** -0.5
                matrices *= scale[:, :, None] * scale[:, None]
                np.einsum("bii->bi", matrices)[:] = 1
            values[rows] = divided(matrices, values[rows])

    def whitened(self, rows: Whitened) -> Whitened:
        """Whiten observations that are so far only divided by their errors."""
        self.whiten(values := np.column_stack(rows[:2]))
        return Whitened(values[:, :-1].copy(), values[:, -1].copy(), rows.increments)

    def colour(self, values: np.ndarray) -> None:
        """Multiply `values` by L in place, which undoes `whiten`."""
        for rows in self.blocks():
            values[rows] = _factor(self.among(rows)) @ values[rows]


def _factor(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            "Observations at one place would have the very same error, so their covariance is "
            "singular. Give CorrelatedErrors a fraction below 1."
        ) from None


def divided(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """L⁻¹ `values` (count, size, any), for the factor L of each of `matrices`."""
    lower, values = _factor(matrices), np.ascontiguousarray(values)
    if lower.shape[1] > 256:
        from scipy.linalg import solve_triangular

        pairs = zip(lower, values, strict=True)
        return np.stack([solve_triangular(one, own, lower=True) for one, own in pairs])
    kernels.ensemble.grams.substitute(lower, values)
    return values
