"""The keywords of an analysis, parsed in one place."""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.analysis.inflation import AdditiveInflation, Inflation, InflationLike, parse_inflation
from xda.analysis.localization.options import Localization, parse_localization
from xda.analysis.methods import GETKF, Method, parse_method
from xda.analysis.options.errors import CorrelatedErrors, Moderated, ObservationBias
from xda.analysis.options.static import Static, StaticLike, parse_static
from xda.grids.fields import Mask, parse_names
from xda.kernels.random import Seed, Streams
from xda.keywords import is_auto, is_number, require_unshadowed
from xda.observing.operators import Operators, parse_operator

Bound = float | xr.DataArray | None
BoundsLike = Mapping[Any, tuple[Bound, Bound]] | tuple[Bound, Bound] | None
LocalizationLike = float | str | Mapping[str, float] | Localization | None


@dataclass(frozen=True, eq=False)
class Settings:
    """What can be checked without a state. See `.enkf.analyze` for the meanings."""

    method: Method
    localization: Localization | None
    inflation: Inflation
    operator: Operators | None
    variables: tuple[Hashable, ...] | None
    bounds: BoundsLike
    mask: Mask | None
    outliers: float | Moderated | None
    error_covariance: np.ndarray | None
    correlated: CorrelatedErrors | None
    obs_bias: ObservationBias | None
    static: Static | None
    anamorphosis: tuple[Hashable, ...]
    streams: Streams
    #: Whether the user chose the seed.
    seeded: bool

    @classmethod
    def parse(
        cls,
        *,
        method: str | Method = "etkf",
        localization: LocalizationLike = None,
        inflation: InflationLike = None,
        operator: Operators | None = None,
        variables: Hashable | Iterable[Hashable] | None = None,
        bounds: BoundsLike = None,
        mask: Mask | None = None,
        outliers: float | Moderated | None = None,
        error_covariance: ArrayLike | CorrelatedErrors | None = None,
        obs_bias: ObservationBias | None = None,
        static: StaticLike = None,
        anamorphosis: Hashable | Iterable[Hashable] | None = None,
        rng: Seed | None = None,
    ) -> Self:
        """Check the keywords, and bring each to one form."""
        if not (isinstance(outliers, Moderated | None) or (is_number(outliers) and outliers > 0)):
            raise ValueError(
                f"outliers={outliers!r} is not a threshold. Give a number of standard deviations "
                "above zero, such as 4; xda.Moderated(2); or None to keep every observation."
            )
        if not isinstance(obs_bias, ObservationBias | None):
            raise TypeError(
                f"obs_bias={obs_bias!r} is not understood. Give xda.ObservationBias(by=...)."
            )
        if isinstance(anamorphosis, bool):
            raise TypeError("anamorphosis= takes the names of variables, as in ['ice'].")
        local, matrix, correlated = parse_localization(localization), None, None
        if isinstance(error_covariance, CorrelatedErrors):
            correlated = require_unshadowed(error_covariance)
        elif error_covariance is not None:
            matrix = np.array(error_covariance, dtype=float)
        if local is not None and matrix is not None:
            raise ValueError(
                "A matrix as error_covariance works only in a global analysis. Describe the errors "
                "by xda.CorrelatedErrors, or use localization=None."
            )
        return cls(
            parse_method(method),
            local,
            parse_inflation(inflation),
            parse_operator(operator),
            parse_names(variables),
            bounds,
            mask,
            require_unshadowed(outliers),
            matrix,
            correlated,
            require_unshadowed(obs_bias),
            parse_static(static),
            parse_names(anamorphosis) or (),
            Streams.from_rng(rng),
            rng is not None,
        )

    @property
    def modulates(self) -> bool:
        """Whether a vertical radius tapers the covariance itself, and not the observations."""
        local = self.localization
        return isinstance(self.method, GETKF) and local is not None and local.vertical is not None

    @cached_property
    def reach(self) -> Localization | None:
        """The part of the localization that tapers observations."""
        if self.localization is None or not self.modulates:
            return self.localization
        return parse_localization(replace(self.localization, vertical=None))

    @property
    def columns(self) -> list[str]:
        """The table's columns that the keywords name."""
        local, errors, bias = self.localization, self.correlated, self.obs_bias
        radius = None if local is None else local.radius
        names = [*radius.values()] if isinstance(radius, Mapping) else [radius]
        names += [*(errors.columns if errors else ()), *((bias.by, *bias.scales) if bias else ())]
        return [name for name in names if isinstance(name, str) and not is_auto(name)]

    @property
    def ranks(self) -> bool:
        """Whether any variable is analysed as probits."""
        return self.method._ranks or bool(self.anamorphosis)

    def is_ranked(self, name: Hashable) -> bool:
        """Whether that one is."""
        return self.method._ranks or name in self.anamorphosis

    @property
    def tunes_radius(self) -> bool:
        """Whether the radius is ``"auto"``."""
        return self.localization is not None and is_auto(self.localization.radius)

    @property
    def tunes(self) -> bool:
        """Whether anything is."""
        return self.tunes_radius or self.inflation.adaptive

    def summary(self, random: bool = False) -> dict[str, object]:
        """For the history. The seed is told if the method draws on it, or else what is `random`."""
        inflation = self.inflation.parts[self.inflation.factor == 1 :]
        random |= self.method._random or any(isinstance(s, AdditiveInflation) for s in inflation)
        return {
            "method": self.method,
            "localization": self.localization,
            "inflation": inflation[0] if len(inflation) == 1 else inflation or None,
            "operator": self.operator,
            "variables": self.variables and list(self.variables),
            "bounds": self.bounds,
            "mask": self.mask,
            "outliers": self.outliers,
            "error_covariance": self.correlated or self.error_covariance,
            "obs_bias": self.obs_bias,
            "static": self.static,
            "anamorphosis": list(self.anamorphosis) or None,
            "rng": self.streams.seed if random or (self.seeded and self.method._own) else None,
        }


KEYWORDS = tuple(inspect.signature(Settings.parse).parameters)
