"""Inflation: a factor before the analysis, and steps that follow it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from xda.keywords import is_auto, is_number, require_number, require_unshadowed, unboxed


def inflate(values: np.ndarray, mean: np.ndarray, factor: float) -> np.ndarray:
    """`values` with their anomalies about `mean` multiplied by `factor`.

    Where some member is not finite they stay as they are, so that an error can name that one.
    """
    if factor == 1 or values.dtype.kind != "f":
        return values
    with np.errstate(invalid="ignore"):
        growth = np.where(np.isfinite(mean), (factor - 1) * (values - mean), 0)
    return (values + growth).astype(values.dtype, copy=False)


class Cells(NamedTuple):
    """Some cells of one variable, for a step to work on.

    Attributes
    ----------
    prior : (rows, N, columns)
        The anomalies that the filter saw, so after the prior factor.
    noise
        Draws standard normal values of that shape for a purpose, the same however it is tiled.
    """

    name: Hashable
    prior: np.ndarray
    noise: Callable[[str], np.ndarray]


class AfterAnalysis:
    """Inflation that acts after the analysis."""

    def _apply(self, anomalies: np.ndarray, cells: Cells, number: int) -> np.ndarray:
        """Apply this step, the `number`-th in the list, to the analysed `anomalies`."""
        raise NotImplementedError

    def _for_share(self, share: float) -> AfterAnalysis:
        """The step for an analysis that takes only a `share` of the observations' weight."""
        return self


def _norm(anomalies: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("rmc,rmc->rc", anomalies, anomalies, dtype=float))[:, None]


@dataclass(frozen=True)
class PosteriorInflation(AfterAnalysis):
    """Multiply the analysed anomalies by a factor.

    Parameters
    ----------
    factor : float
        It scales the spread, and not the variance.

    Raises
    ------
    ValueError
        If `factor` is not above zero.
    TypeError
        If that is no number.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 12.0, error_std=1.0)
    >>> prior.enkf.analyze(obs, inflation=xda.PosteriorInflation(2**0.5)).values.round(6)
    array([10., 11., 12.])
    """

    factor: float

    def __post_init__(self) -> None:
        require_number("The posterior inflation factor", self.factor, lambda v: v > 0, "above zero")

    def _apply(self, anomalies: np.ndarray, cells: Cells, number: int) -> np.ndarray:
        return anomalies * float(self.factor)

    def _for_share(self, share: float) -> AfterAnalysis:
        return PosteriorInflation(self.factor**share)


@dataclass(frozen=True)
class RTPS(AfterAnalysis):
    """Relaxation to prior spread (Whitaker and Hamill 2012).

    Each cell's anomalies are scaled so that its spread is (1 − alpha) σᵃ + alpha σᶠ.

    Parameters
    ----------
    alpha : float
        From 0, which does nothing, to 2. At 1 the prior's spread is restored.

    Raises
    ------
    ValueError
        If `alpha` is beyond that range.
    TypeError
        If that is no number.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 12.0, error_std=1.0)
    >>> prior.enkf.analyze(obs, inflation=xda.RTPS(1.0)).values.round(6)
    array([10., 11., 12.])
    """

    alpha: float

    def __post_init__(self) -> None:
        require_number("The alpha of RTPS", self.alpha, lambda v: 0 <= v <= 2, "from 0 to 2")

    def _apply(self, anomalies: np.ndarray, cells: Cells, number: int) -> np.ndarray:
        before, after = _norm(cells.prior), _norm(anomalies)
        ratio = np.divide(before, after, out=np.ones_like(after), where=after > 0)
        return anomalies * (1 + self.alpha * (ratio - 1)).astype(anomalies.dtype)


@dataclass(frozen=True)
class RTPP(AfterAnalysis):
    """Relaxation to prior perturbations (Zhang et al. 2004).

    The anomalies become (1 − alpha) times the analysed ones, plus alpha times the prior ones.

    Parameters
    ----------
    alpha : float
        From 0, which does nothing, to 1, which restores the prior's anomalies.

    Raises
    ------
    ValueError
        If `alpha` is beyond that range.
    TypeError
        If that is no number.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 12.0, error_std=1.0)
    >>> prior.enkf.analyze(obs, inflation=xda.RTPP(0.5)).values.round(3)
    array([10.146, 11.   , 11.854])
    """

    alpha: float

    def __post_init__(self) -> None:
        require_number("The alpha of RTPP", self.alpha, lambda v: 0 <= v <= 1, "from 0 to 1")

    def _apply(self, anomalies: np.ndarray, cells: Cells, number: int) -> np.ndarray:
        return anomalies + float(self.alpha) * (cells.prior - anomalies)


@dataclass(frozen=True)
class AdditiveInflation(AfterAnalysis):
    """Add white noise to the analysed members, leaving their mean as it is.

    Parameters
    ----------
    std : float or mapping
        The noise's standard deviation, or a mapping from the variables that get noise to theirs.

    Raises
    ------
    ValueError
        If a `std` is below zero.
    TypeError
        If that is no number.

    Examples
    --------
    >>> import xda
    >>> xda.AdditiveInflation({"temp": 0.05})
    AdditiveInflation(std={'temp': 0.05})
    """

    std: float | Mapping[Hashable, float]

    def __post_init__(self) -> None:
        for std in self.std.values() if isinstance(self.std, Mapping) else [self.std]:
            require_number("The std of additive inflation", std, lambda v: v >= 0, "from zero up")

    def _apply(self, anomalies: np.ndarray, cells: Cells, number: int) -> np.ndarray:
        std = self.std.get(cells.name, 0) if isinstance(self.std, Mapping) else self.std
        if not std:
            return anomalies
        noise = cells.noise(f"additive inflation {number}")
        return anomalies + std * (noise - noise.mean(axis=1, keepdims=True))

    def _for_share(self, share: float) -> AfterAnalysis:
        if isinstance(self.std, Mapping):
            return AdditiveInflation({name: std * share**0.5 for name, std in self.std.items()})
        return AdditiveInflation(self.std * share**0.5)


@dataclass(frozen=True)
class ForecastInflation:
    """Widen the ensemble a little after each of the model's steps, and not at the analysis.

    It acts everywhere, also where no observation reaches.

    Parameters
    ----------
    factor : float
        What the anomalies are multiplied by over one cycle.
    variables : str or list of str, optional
        The names that get it. By default, all that are analysed.

    Raises
    ------
    ValueError
        If `factor` is not above zero.
    TypeError
        If that is no number.

    Examples
    --------
    >>> import xda
    >>> xda.ForecastInflation(1.02, variables="slow")
    ForecastInflation(factor=1.02, variables='slow')
    """

    factor: float
    _: KW_ONLY
    variables: Hashable | Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        require_number("The forecast inflation factor", self.factor, lambda v: v > 0, "above zero")


_Part = float | str | AfterAnalysis | ForecastInflation
InflationLike = _Part | Sequence[_Part] | None


class Inflation(NamedTuple):
    """The factor on the prior anomalies, the steps after the analysis, and those of forecasts."""

    factor: float
    steps: tuple[AfterAnalysis, ...]
    growth: tuple[ForecastInflation, ...] = ()
    #: Whether the prior anomalies also get a factor that follows from the innovations.
    adaptive: bool = False
    #: Whether an earlier partial analysis has already applied those factors.
    spent: bool = False

    @property
    def before(self) -> float:
        """The plain factor that is still to be applied."""
        return 1.0 if self.spent else self.factor

    @property
    def parts(self) -> list[_Part]:
        """The factor and the steps, as the keyword `inflation` would list them."""
        return [self.factor, *["auto"] * self.adaptive, *self.steps, *self.growth]

    @property
    def relaxations(self) -> tuple[AfterAnalysis, ...]:
        """The steps that go back towards the prior, and so belong after a whole analysis."""
        return self.steps and tuple(step for step in self.steps if isinstance(step, RTPS | RTPP))

    def for_share(self, share: float) -> Inflation:
        """The inflation for a `share` of an analysis. Relaxations keep their full strength."""
        steps = self.steps and tuple(step._for_share(share) for step in self.steps)
        return Inflation(self.factor**share, steps)

    @property
    def posterior_factor(self) -> float:
        """The product of the factors of all `PosteriorInflation` steps."""
        return math.prod(s.factor for s in self.steps if isinstance(s, PosteriorInflation))


NO_INFLATION = Inflation(1.0, ())


def parse_inflation(value: InflationLike) -> Inflation:
    """Parse the keyword `inflation`."""
    factor, steps, growth, adaptive = 1.0, [], [], False
    items = value if isinstance(value, list | tuple) else [] if value is None else [value]
    for item in map(require_unshadowed, map(unboxed, items)):
        if isinstance(item, AfterAnalysis):
            steps.append(item)
        elif isinstance(item, ForecastInflation):
            growth.append(item)
        elif is_auto(item):
            adaptive = True
        elif is_number(item):
            require_number("The inflation factor", item, lambda v: v > 0, "above zero; 1 is none")
            factor *= float(item)
        else:
            raise TypeError(
                f"inflation={item!r} is not understood. Give a factor, 'auto', xda.RTPS, xda.RTPP, "
                "xda.PosteriorInflation, xda.AdditiveInflation, xda.ForecastInflation, or a list "
                "of them."
            )
    return Inflation(factor, tuple(steps), tuple(growth), adaptive)
