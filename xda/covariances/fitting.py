"""Choosing a covariance model for some innovations: what ``covariance="auto"`` does.

The simplest model is fitted first. A direction, and then a second scale, is added only if it raises
the likelihood by more than an information criterion asks of its further parameters.
"""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xda.covariances.domain import DEPTH, TIME, Domain, Places
from xda.covariances.likelihood import Likelihood
from xda.covariances.models import Covariance, Matern, Sum, terms_of
from xda.messages import keyword, warn

#: A fit is refused with fewer distinct places than the first, and doubted below the second.
_FEWEST, _FEW = 10, 25
#: With more observations than this, the prior widens.
_MANY = 250
#: The prior's standard deviation for the logarithm of each parameter, about its typical value.
_WIDTHS = {
    "std": 1.5,
    "length": 1.0,
    "vertical": 3.0,
    "time": 3.0,
    "error_std": 1.0,
    "stretch": 1.0,
}
#: By the first term's smoothness, the second terms to try: their own, and whether they are longer.
_SECOND_TERMS = {
    0.5: [(1.5, True), (1.5, False)],
    1.5: [(0.5, True), (1.5, True), (0.5, False)],
    2.5: [(1.5, True)],
}
_SCALES = ("length", "vertical", "time")

#: Parameters by their name and their term's number, as logarithms over their typical values.
#: The two of "stretch" are the logarithm of the lengths' ratio, times cos and sin of twice the
#: angle. All terms share those.
Parameters = dict[tuple[str, int], float]


class TooFewObservations(ValueError):
    """There are too few observations to fit a covariance to."""


class _Fit(NamedTuple):
    """Each term's `smoothness`, the `parameters`, and a `score` that is lower for a better fit."""

    smoothness: tuple[float, ...]
    parameters: Parameters
    score: float


def fit_covariance(
    domain: Domain, places: Places, innovations: np.ndarray, noise: np.ndarray
) -> Covariance:
    """The model that best explains some innovations, whose stated error variance is `noise`."""
    _require_enough(domain.layout.name, places)
    family = _Family(domain, places, innovations, noise)
    best = family.fit((0.5,), dict.fromkeys(((name, 0) for name in family.typical), 0.0))
    if family.typical.keys() & {"vertical", "time"}:
        # Which neighbours are nearest depends on the ratios of the scales, which are now known.
        family.choose_neighbours(family.model(best.smoothness, best.parameters))
        best = family.fit(best.smoothness, best.parameters)
    for smoothness in (1.5, 2.5):
        shorter = best.parameters | {
            key: value - 1 for key, value in best.parameters.items() if key[0] in _SCALES
        }
        if (smoother := family.fit((smoothness,), shorter)).score > best.score:
            break
        best = smoother
    if len(domain.surface.metric.roles) == 2 and "length" in family.typical:
        stretch = {("stretch", k): 0.1 * (k == 0) for k in range(1 + domain.surface.can_turn)}
        best = min(best, family.fit(best.smoothness, best.parameters | stretch), key=_score)
    fits = [best]
    for smoothness, is_longer in _SECOND_TERMS[best.smoothness[0]]:
        start = _with_second(best.parameters, is_longer=is_longer)
        # The finest scales rule the likelihood, but the largest fill the wide gaps. So a longer
        # term has a milder penalty, halfway to that of Akaike's criterion.
        spared = (len(start) - len(best.parameters)) * (family.penalty - 2) / 2 * is_longer
        found = family.fit((*best.smoothness, smoothness), start)
        fits.append(found._replace(score=found.score - spared))
    return family.finished(min(fits, key=_score))


def _score(fit: _Fit) -> float:
    return fit.score


def _with_second(parameters: Parameters, *, is_longer: bool) -> Parameters:
    """A start for two terms: the fitted one, and a copy whose scales are longer or shorter."""
    first, std, scales = (-0.3, 0.0, 1.5) if is_longer else (0.5, -1.2, -2.0)
    start = parameters | {("std", 1): parameters["std", 0] + std}
    for (name, _), value in parameters.items():
        if name in _SCALES:
            start[name, 0], start[name, 1] = value + first, value + scales
    return start


def _require_enough(name: Hashable, places: Places) -> None:
    # A sample of a large table is enough to tell.
    where = np.column_stack([places.points, *places.labels.values()])
    count = len(np.unique(where[:: len(where) // 1000 + 1], axis=0))
    count = count if count >= _FEW else len(np.unique(where, axis=0))
    told = f"{name!r} has usable observations at {count} place" + "s" * (count != 1)
    if count < _FEWEST:
        raise TooFewObservations(
            f"There are too few observations to fit a covariance: {told}, and "
            f"{keyword('covariance', 'auto')} needs {_FEWEST}. Give a model, such as "
            "xda.Matern(std=1.5, length=100), or one that was fitted to more observations. With "
            "one, a warning also tells why any observations are left out."
        )
    if count < _FEW:
        warn(
            f"There are too few observations to fit a covariance well: {told}. Trust the spread "
            "only roughly, or give a model that was fitted to more observations."
        )


class _Family:
    """The models that may be fitted to some innovations.

    Attributes
    ----------
    typical
        The centre of each parameter's prior. It lacks the scales of the directions in which the
        observations do not differ.
    """

    def __init__(
        self, domain: Domain, places: Places, innovations: np.ndarray, noise: np.ndarray
    ) -> None:
        self._domain, self._offset = domain, float(np.mean(innovations))
        self._data = places, innovations - self._offset, noise
        # Innovations that are all alike still need a scale.
        std = max(np.std(innovations), 0.1 * np.sqrt(np.median(noise)), 1e-9 * abs(self._offset))
        spans = {
            "length": np.linalg.norm(np.ptp(places.points, axis=0)),
            "vertical": np.ptp(places.labels.get((DEPTH, domain.vertical), 0.0)),
            "time": np.ptp(places.labels.get((TIME, domain.time), 0.0)),
        }
        # Few stations cannot tell a short scale from noise. Taking it for noise, beneath a long
        # scale, then gives the better map.
        self.typical = {"std": float(std), "error_std": float(std) / 2}
        self.typical |= {name: float(span) / 2 for name, span in spans.items() if span > 0}
        self.choose_neighbours(self.model((0.5,), {(name, 0): 0.0 for name in self.typical}))

    def choose_neighbours(self, guess: Covariance) -> None:
        """Condition each observation on those that are nearest by the model `guess`."""
        self._likelihood = Likelihood.of(self._domain, *self._data, guess)

    def model(self, smoothness: tuple[float, ...], parameters: Parameters) -> Covariance:
        """The model that some parameters stand for."""
        cos, sin = (parameters.get(("stretch", k), 0.0) for k in range(2))
        if self._domain.surface.metric.spherical and not self._domain.surface.can_turn:
            cos = max(cos, 0.0)
        ratio, terms = math.exp(math.hypot(cos, sin) / 2), []
        for number, own in enumerate(smoothness):
            values: dict[str, Any] = {"length": math.inf} | {
                name: self.typical[name] * math.exp(value)
                for (name, term), value in parameters.items()
                if term == number and name != "stretch"
            }
            if cos or sin:
                values["length"] = values["length"] * ratio, values["length"] / ratio
                values["angle"] = math.degrees(math.atan2(sin, cos)) / 2
            if "time" in values and self._domain.is_dated:
                values["time"] = pd.Timedelta(seconds=min(values["time"], 9e9))
            terms.append(Matern(smoothness=own, **values))
        return terms[0] if len(terms) == 1 else Sum(tuple(terms))

    def fit(self, smoothness: tuple[float, ...], start: Parameters) -> _Fit:
        """Fit the parameters that `start` has, for terms of some `smoothness`."""

        def named(values: np.ndarray) -> Parameters:
            return dict(zip(start, values.tolist(), strict=True))

        # Many observations need no such help, and an error that is truly zero should come out so.
        freedom = np.clip(len(self._likelihood.targets) / _MANY, 1, 3)
        width = np.array([min(_WIDTHS[name] * freedom, 3.0) for name, _ in start])
        found, deviance = self._likelihood.maximise(
            lambda values: self.model(smoothness, named(values)), np.array([*start.values()]), width
        )
        return _Fit(smoothness, named(found), deviance + len(start) * self.penalty)

    @property
    def penalty(self) -> float:
        """What each parameter adds to a score, by the Bayesian information criterion."""
        return math.log(len(self._likelihood.targets))

    def finished(self, fit: _Fit) -> Covariance:
        """A fit's model with its mean, and with its numbers rounded so that it prints briefly."""
        model = self.model(fit.smoothness, fit.parameters)
        mean = self._offset + self._likelihood.surprises(model).mean
        digits = 4 - math.floor(math.log10(self.typical["std"]))
        first, *others = map(_rounded, terms_of(model))
        return sum(others, dataclasses.replace(first, mean=round(mean, digits)))


def _rounded(term: Matern) -> Matern:
    def brief(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(brief, value))
        if isinstance(value, pd.Timedelta):
            unit = next((u for u in ("D", "h", "min") if value >= pd.Timedelta(1, u)), "s")
            return f"{brief(value / pd.Timedelta(1, unit)):.10g}{unit}"
        return None if value is None else float(f"{value:.4g}")

    return Matern(**{f.name: brief(getattr(term, f.name)) for f in dataclasses.fields(term)})
