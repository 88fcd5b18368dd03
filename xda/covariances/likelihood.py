"""The likelihood of innovations under a covariance model, and the search for its maximum.

By Vecchia's approximation, the likelihood is a product over the observations, of the density of
each given its nearest earlier ones. A large table contributes only a sample of those factors, which
has every scale in it. So the cost of a fit hardly grows with the table.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from xda import kernels
from xda.covariances.domain import Domain, Places
from xda.covariances.models import Covariance, nugget_of

#: The sample has the coarsest observations, and runs of neighbouring ones from all finer scales.
_COARSEST, _RUNS, _RUN = 1000, 125, 16
#: The step of the finite differences, in the logarithm of a parameter.
_STEP = 1e-4


class Surprises(NamedTuple):
    """Each observation's `error` given its neighbours, the `variance` of that, and the mean.

    `precision` is the inverse of the variance of the `mean`, which is fitted by least squares.
    """

    error: np.ndarray
    variance: np.ndarray
    mean: float
    precision: float

    @property
    def deviance(self) -> float:
        """−2 log of the restricted likelihood, which allows for the mean's being fitted."""
        each = np.log(self.variance) + self.error**2 / self.variance
        return float(each.sum() + np.log(self.precision))


class Likelihood(NamedTuple):
    """The observations that take part. `neighbours` has a row for each of the `targets`."""

    domain: Domain
    places: Places
    innovations: np.ndarray
    noise: np.ndarray
    targets: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def of(
        cls,
        domain: Domain,
        places: Places,
        innovations: np.ndarray,
        noise: np.ndarray,
        guess: Covariance,
    ) -> Self:
        """Choose the sample, and for each observation its nearest neighbours by a `guess`."""
        tree = kernels.covariance.tree.Tree.of(domain.sites(guess, places).for_searching())
        order, wanted = tree.coarse_to_fine(), np.arange(len(noise))
        if len(order) > _COARSEST + _RUNS * _RUN:
            starts = np.geomspace(_COARSEST, len(order) - _RUN, _RUNS).astype(int)
            wanted = np.union1d(wanted[:_COARSEST], starts[:, None] + np.arange(_RUN))
        found = tree.nearest_earlier(order, wanted, 32 if len(order) <= 500 else 24)
        used = np.union1d(wanted, found[found >= 0])
        neighbours = np.where(found < 0, -1, used.searchsorted(found)).astype(np.int32)
        own = order[used]
        return cls(
            domain,
            places.take(own),
            innovations[own],
            noise[own],
            used.searchsorted(wanted),
            neighbours,
        )

    def surprises(self, model: Covariance) -> Surprises:
        """How well a model predicts each observation of the sample from its neighbours."""
        regression = kernels.covariance.regression
        sites = self.domain.sites(model, self.places)
        noise = self.noise + nugget_of(model) + regression.JITTER * sites.variance
        weights, variance = regression.regress(
            sites.take(self.targets), sites, noise, self.neighbours
        )
        variance += noise[self.targets]
        predicted = np.einsum("tk,tk->t", weights, self.innovations[self.neighbours])
        error, share = self.innovations[self.targets] - predicted, 1 - weights.sum(axis=1)
        precision = np.sum(share**2 / variance)
        mean = np.sum(share * error / variance) / precision
        return Surprises(error - mean * share, variance, float(mean), float(precision))

    def maximise(
        self, model_of: Callable[[np.ndarray], Covariance], start: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The most probable parameters, and their deviance, by Fisher's scoring.

        The parameters have a Gaussian prior about zero, of standard deviation `width`. It keeps
        those that the observations say nothing about from running off.
        """
        from scipy.optimize import minimize

        @lru_cache(maxsize=2)
        def at(*parameters: float) -> Surprises:
            return self.surprises(model_of(np.array(parameters)))

        @lru_cache(maxsize=1)
        def slopes(*parameters: float) -> tuple[np.ndarray, np.ndarray]:
            steps = np.array(parameters) + _STEP * np.eye(len(parameters))
            return _slopes(at(*parameters), [self.surprises(model_of(step)) for step in steps])

        def stop_when_flat(x: np.ndarray) -> None:
            if gradient(x) @ np.linalg.solve(curvature(x), gradient(x)) < 0.5:
                raise StopIteration

        def gradient(x: np.ndarray) -> np.ndarray:
            return slopes(*x)[0] + 2 * x / width**2

        def curvature(x: np.ndarray) -> np.ndarray:
            return slopes(*x)[1] + np.diag(2 / width**2)

        found = minimize(
            lambda x: at(*x).deviance + np.sum((x / width) ** 2),
            start,
            method="dogleg",
            jac=gradient,
            hess=curvature,
            callback=stop_when_flat,
            options={"maxiter": 15, "max_trust_radius": 3.0},
        )
        return found.x, float(found.fun)


def _slopes(base: Surprises, moved: list[Surprises]) -> tuple[np.ndarray, np.ndarray]:
    """The deviance's gradient and its expected curvature, from a step in each parameter."""
    errors = np.array([one.error - base.error for one in moved]) / np.sqrt(base.variance) / _STEP
    variances = np.log(np.array([one.variance for one in moved]) / base.variance) / _STEP
    scaled = base.error / np.sqrt(base.variance)
    of_mean = np.log(np.array([one.precision for one in moved]) / base.precision) / _STEP
    gradient = 2 * errors @ scaled + variances @ (1 - scaled**2) + of_mean
    return gradient, 2 * errors @ errors.T + variances @ variances.T
