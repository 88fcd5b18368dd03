"""The analysis of one variable, on plain arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xda import kernels
from xda.analysis.obs_space.screening import Screen
from xda.analysis.screened import Screened
from xda.analysis.settings import Settings
from xda.analysis.update.bounds import Limits, round_inwards
from xda.covariances.domain import Domain, Places
from xda.covariances.fitting import TooFewObservations, fit_covariance
from xda.covariances.models import Covariance, mean_of, nugget_of, without_mean
from xda.covariances.parsing import Choice
from xda.grids.detect.layout import Geometry
from xda.grids.fields import real_cells
from xda.grids.units import conversion
from xda.grids.values import check_decoded
from xda.kalman.mapping.observed import Arrays
from xda.messages import keyword, warn
from xda.observing.status import Status

#: A fit is repeated without the outliers that it finds, at most so many times.
_REFITS = 3
#: Innovations so many times as far from their median as three quarters are stay out of the first
#: fit, if outliers are to be rejected. Beyond the second number, one that is used gets a warning.
_SUSPECT, _WILD = 10, 100


class Seen(NamedTuple):
    """A variable's usable observations: their `places`, their `screen` and what is `predicted`."""

    places: Places
    screen: Screen
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class MappedVariable:
    """The plan for one variable. It holds none of the state's values.

    Attributes
    ----------
    real, limits
        The mask and the bounds, if there are any, which broadcast against the variable.
    latest
        In a run, the model of the last analysis.
    trusts_mean
        Whether the model's mean is added even if there are no observations, as in a product.
    """

    name: Hashable
    domain: Domain
    choice: Choice
    real: np.ndarray | None
    limits: list[np.ndarray] | None
    latest: Covariance | None = None
    trusts_mean: bool = False
    units: str = ""

    @classmethod
    def plan(
        cls,
        geometry: Geometry,
        name: Hashable,
        choice: Choice,
        settings: Settings,
        limits: Limits | None,
    ) -> Self:
        """Check that a model, or "auto", suits a variable."""
        variable, sizes = geometry.variables[name], geometry.sizes_of(name)
        check_decoded(name, variable)
        model = choice if isinstance(choice, Covariance) else None
        domain, real = Domain.of(geometry, name, model), real_cells(settings.mask, geometry, name)
        if model is not None:
            domain.warn_of_unlinked(model)
        bounds = None
        if limits is not None:
            lower, upper = (limit.set_dims(list(sizes)).values for limit in limits)
            bounds = round_inwards(lower, upper, variable.dtype)
        cells = None if real is None else real.set_dims(sizes).values
        return cls(name, domain, choice, cells, bounds, units=str(variable.attrs.get("units", "")))

    def is_absurd(self, values: np.ndarray) -> bool:
        """Whether the variable is in degrees, and `values` seem to be kelvin."""
        if not self.units or not len(values) or (rule := conversion(self.units, "K")) is None:
            return False
        return bool(rule[1] and np.median(values) > 200)

    def wet(self, arrays: Arrays) -> np.ndarray:
        """Which cells are neither NaN nor masked."""
        values = arrays[self.name]
        wet = ~np.isnan(values) & (True if self.real is None else self.real)
        if np.isinf(values[wet]).any():
            raise ValueError(f"{self.name!r} is infinite somewhere. Use NaN for land, or a mask.")
        return wet

    def prior_spread(self, arrays: Arrays) -> np.ndarray:
        """The model's standard deviation in every cell, or NaN if none has been fitted yet."""
        model = self.choice if isinstance(self.choice, Covariance) else self.latest
        std, wet = np.full(arrays[self.name].shape, np.nan), self.wet(arrays)
        if model is not None:
            std = self.domain.std(model)
        return spread_on(arrays[self.name], wet, std[wet])

    def model_for(self, seen: Seen) -> Covariance:
        """The model that was given, or else one that is fitted to all but the outliers."""
        if isinstance(self.choice, Covariance):
            return self.choice
        innovations, noise = seen.screen.value - seen.predicted, seen.screen.error_std**2
        # Wild values would widen the first fit until it passed them.
        used = ~_are_wild(innovations, noise, _SUSPECT) | (seen.screen.outliers is None)
        for _ in range(1 + _REFITS):
            try:
                model = fit_covariance(
                    self.domain, seen.places.take(used), innovations[used], noise[used]
                )
            except TooFewObservations:
                if self.latest is None:
                    raise
                # The last analysis has already removed its own mean.
                return without_mean(self.latest)
            kept = self.screened(model, seen, 1.0).status == Status.USED
            if np.array_equal(kept, used):
                break
            used = kept
        if (wild := used & _are_wild(innovations, noise, _WILD)).any():
            warn(
                f"{wild.sum()} of the observations of {self.name!r}, such as "
                f"{seen.screen.value[wild][0]:g}, lie far from all others, and dominate the fitted "
                f"covariance. If they are faulty or mark gaps, give {keyword('outliers', 4)}."
            )
        self.domain.warn_of_unlinked(model)
        return model

    def screened(self, model: Covariance, seen: Seen, inflation: float) -> Screened:
        """The observations judged against a model, with the `errors` that they are to be given."""
        spread = inflation * np.sqrt(self.domain.sites(model, seen.places).variance)
        errors = np.sqrt(seen.screen.error_std**2 + nugget_of(model))
        screen, status = replace(seen.screen, error_std=errors), np.zeros(len(errors), np.int8)
        screened = Screened(seen.predicted + mean_of(model), spread[:, None], status, errors=errors)
        return screen.moderated(screen.judge(screened))

    def screen(
        self, model: Covariance, seen: Seen, inflation: float, whole: Screened, rows: np.ndarray
    ) -> Screened:
        """Screen the observations, and enter the result as the `rows` of a `whole` table's."""
        own = self.screened(model, seen, inflation)
        self.domain.warn_if_mean_strays(model, seen.places.take(own.status == Status.USED))
        for column, values in zip(whole, own, strict=True):
            if column is not None:
                column[rows] = values
        return own

    def analyse(
        self,
        model: Covariance,
        cells: Places,
        seen: Seen,
        screened: Screened,
        settings: Settings,
        members: int | None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The increment and the spread at some `cells`, or increments (members, cells) and None."""
        assert screened.errors is not None
        used, factor, after = screened.status == Status.USED, 1.0, 1.0
        if used.any():
            factor, after = settings.inflation.factor, settings.inflation.posterior_factor
        # Inflating the covariance is the same as shrinking the innovations and their errors.
        innovations = (seen.screen.value - screened.mean)[used] / factor
        sites = self.domain.sites(model, Places.join([seen.places.take(used), cells]))
        noise, directions = (screened.errors[used] / factor) ** 2, self.domain.directions(model)
        kriging = kernels.covariance.kriging.Kriging(sites, noise, directions)
        if members is not None or not kriging.is_dense:
            self.domain.require_room(sites, directions)
        offset = mean_of(model) if used.any() or self.trusts_mean else 0.0
        if members is None:
            increment, variance = kriging.moments(innovations)
            return offset + factor * increment, factor * after * np.sqrt(variance)
        drawn = kriging.draws(innovations, settings.streams, f"posterior of {self.name}", members)
        if after != 1:
            drawn += (after - 1) * (drawn - drawn.mean(axis=0))
        return offset + factor * drawn, None


def _are_wild(innovations: np.ndarray, noise: np.ndarray, limit: float) -> np.ndarray:
    """Which innovations are far from the others, by a measure that a quarter cannot spoil."""
    if not len(innovations):
        return np.zeros(0, bool)
    distance = abs(innovations - np.median(innovations))
    usual = np.quantile(distance, 0.75)
    return np.asarray((usual > 0) & (distance > limit * np.maximum(usual, np.sqrt(noise))))


def spread_on(values: np.ndarray, wet: np.ndarray, std: np.ndarray) -> np.ndarray:
    """A spread that is `std` in the `wet` cells, NaN where `values` is, and zero under a mask."""
    spread = np.where(np.isnan(values), np.nan, 0.0)
    spread[wet] = std
    return spread
