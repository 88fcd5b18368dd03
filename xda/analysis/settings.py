"""The keywords of an analysis, parsed in one place."""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.analysis.inflation import AdditiveInflation, Inflation, InflationLike, parse_inflation
from xda.analysis.localization.options import Localization, parse_localization
from xda.analysis.methods import Method, parse_method
from xda.grids.fields import Mask, parse_names
from xda.kernels.random import Seed, Streams
from xda.keywords import is_auto, is_number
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
    outliers: float | None
    error_covariance: np.ndarray | None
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
        outliers: float | None = None,
        error_covariance: ArrayLike | None = None,
        rng: Seed | None = None,
    ) -> Self:
        """Check the keywords, and bring each to one form."""
        if outliers is not None and not (is_number(outliers) and outliers > 0):
            raise ValueError(
                f"outliers={outliers!r} is not a threshold. Give a number of standard deviations "
                "above zero, such as 4, or None to keep every observation."
            )
        local = parse_localization(localization)
        if local is not None and error_covariance is not None:
            raise ValueError(
                "error_covariance works only in a global analysis. Use localization=None, or "
                "thin the observations until their errors are independent."
            )
        return cls(
            parse_method(method),
            local,
            parse_inflation(inflation),
            parse_operator(operator),
            parse_names(variables),
            bounds,
            mask,
            outliers,
            None if error_covariance is None else np.array(error_covariance, dtype=float),
            Streams.from_rng(rng),
            rng is not None,
        )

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
            "error_covariance": self.error_covariance,
            "rng": self.streams.seed if random or (self.seeded and self.method._own) else None,
        }


KEYWORDS = tuple(inspect.signature(Settings.parse).parameters)
