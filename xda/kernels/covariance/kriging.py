"""Optimal interpolation with a covariance model K: the increment K_xo (K_oo + R)⁻¹ d, at any size.

Few observations are solved for by the dense formula. For many, K is Vecchia's approximation over
the observations and the targets together, and conjugate gradients solve with K_oo + R. The noise
R is no part of that approximation, which therefore stays accurate when the noise is large.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from xda.kernels.covariance.batches import in_batches
from xda.kernels.covariance.clusters import Clusters
from xda.kernels.covariance.regression import JITTER, Sites
from xda.kernels.covariance.tree import Tree
from xda.kernels.covariance.vecchia import Chain, Field, neighbour_count
from xda.kernels.random import Streams

#: Conjugate gradients stop when the residual is this share of the observations' errors.
_TOLERANCE, _MOST_STEPS = 1e-3, 1000


def is_small(observations: int, targets: int) -> bool:
    """Whether the dense formula takes only a few seconds, or less time than the approximation."""
    return observations <= 300 or (observations <= 4000 and observations**2 * targets <= 1e11)


class Kriging:
    """An analysis at some targets. `sites` has the observations, and then the targets.

    `noise` is the observations' error variance, and `directions` is the number of directions in
    which the sites are correlated.
    """

    def __init__(self, sites: Sites, noise: np.ndarray, directions: int) -> None:
        self._sites, self._directions = sites, directions
        self._rows = slice(len(noise)), slice(len(noise), None)
        self._observed, self._targets = map(sites.take, self._rows)
        self._noise = noise + JITTER * self._observed.variance
        self._count = len(self._targets.features)
        self.is_dense = is_small(len(noise), self._count)

    def moments(self, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increment and the posterior variance at each target."""
        variance = self._targets.variance
        if self.is_dense:
            return self._dense(innovations[None], variance)[0], variance
        return self._iterated(innovations[None])[0], self._clustered_variance()

    def draws(
        self, innovations: np.ndarray, streams: Streams, purpose: str, count: int
    ) -> np.ndarray:
        """Draws (count, targets) of the increment from its posterior.

        Each is a draw from the prior, analysed with perturbed observations (Matheron's rule).
        """
        (observed, targets), fields = self._rows, self._fields
        drawn, misfits = np.empty((count, self._count)), np.empty((count, len(innovations)))
        for member in range(count):
            generator = streams.generator(purpose, member)
            prior = np.sum([field.draw(generator) for field in fields], axis=0)
            errors = generator.normal(0, np.sqrt(self._noise))
            drawn[member], misfits[member] = prior[targets], innovations + errors - prior[observed]
        drawn += self._dense(misfits) if self.is_dense else self._iterated(misfits)
        return drawn

    @cached_property
    def _fields(self) -> list[Field]:
        terms = range(len(self._sites.shapes))
        return [Field.of(self._sites, term, self._directions) for term in terms]

    def _dense(self, innovations: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """The increments for each row of `innovations`. Any `variance` is reduced in place."""
        increments, observed = np.zeros((len(innovations), self._count)), self._observed
        if not len(self._noise):
            return increments
        root = cholesky(observed.covariance(observed) + np.diag(self._noise), lower=True)
        whitened = solve_triangular(root, innovations.T, lower=True)
        weights = solve_triangular(root, whitened, lower=True, trans="T")

        def work(rows: slice) -> None:
            cross = self._targets.take(rows).covariance(observed)
            increments[:, rows] = (cross @ weights).T
            if variance is not None:
                gain = solve_triangular(root, cross.T, lower=True, check_finite=False)
                variance[rows] = (variance[rows] - np.einsum("ot,ot->t", gain, gain)).clip(0)

        in_batches(work, self._count, max(256, 2**17 // len(root)))
        return increments

    def _iterated(self, innovations: np.ndarray) -> np.ndarray:
        """The increments for each row of `innovations`, by conjugate gradients."""
        # A chain of the noisy observations is too rough for an answer, but a good preconditioner.
        guide = Chain.of(self._observed, self._noise, self._tree, 24)
        increments, fields = np.empty((len(innovations), self._count)), self._fields

        def work(row: slice) -> None:
            weights = _conjugate_gradients(fields, self._noise, guide, innovations[row][0])
            increments[row] = sum(field.times(weights, self._rows[1]) for field in fields)

        in_batches(work, len(innovations), 1)
        return increments

    @cached_property
    def _points(self) -> np.ndarray:
        return self._sites.for_searching()

    @cached_property
    def _tree(self) -> Tree:
        return Tree.of(self._points[self._rows[0]])

    def _clustered_variance(self) -> np.ndarray:
        clusters = Clusters.of(self._observed, self._noise, self._tree)
        count = max(48, *(neighbour_count(s, self._directions) for s in self._sites.shapes))
        variance, points = np.empty(self._count), self._points[self._rows[1]]

        def work(rows: slice) -> None:
            variance[rows] = clusters.variance(self._targets.take(rows), points[rows], count)

        in_batches(work, self._count)
        return variance


def _conjugate_gradients(
    fields: list[Field], noise: np.ndarray, guide: Chain, innovations: np.ndarray
) -> np.ndarray:
    """(K_oo + R)⁻¹ d, where K is the sum of the `fields`.

    SciPy's solver cannot stop by the residual over the errors, which bounds the analysis's own
    error in units of its spread. For an all but exact observation, a tenth of what its neighbours
    leave unknown stands in for its error.
    """
    weights, residual, scale = np.zeros(len(noise)), innovations.copy(), noise.copy()
    scale[guide.order] += 0.01 * np.minimum(guide.variance, np.median(guide.variance))
    direction, last = np.zeros(len(noise)), np.inf
    for _ in range(_MOST_STEPS):
        if np.mean(residual**2 / scale) < _TOLERANCE**2:
            return weights
        guess = guide.solve(residual)
        # Not the dot product of BLAS, whose last digits depend on its threads.
        size = np.sum(residual * guess)
        direction, last = guess + size / last * direction, size
        image = sum((f.times(direction, slice(len(noise))) for f in fields), noise * direction)
        step = size / np.sum(direction * image)
        weights += step * direction
        residual -= step * image
    raise ValueError(
        "The analysis did not converge, because the observations are far more precise than so "
        "smooth a covariance allows. Give a larger error_std, or a lower smoothness."
    )
