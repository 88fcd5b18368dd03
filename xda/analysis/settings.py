"""The keywords of an analysis, parsed in one place."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.analysis.inflation import AdditiveInflation, Inflation
from xda.analysis.keywords import KEYWORDS
from xda.analysis.localization.options import Localization, parse_localization
from xda.analysis.methods import GETKF, Method, algorithm_of
from xda.analysis.methods.algorithm import Algorithm
from xda.analysis.options.errors import CorrelatedErrors, Moderated, ObservationBias
from xda.analysis.options.static import Static
from xda.analysis.options.transforms import Kind, Transformation
from xda.grids.fields import Mask
from xda.grids.state import State
from xda.kernels.random import Streams
from xda.keywords import is_auto, require_known
from xda.messages import keyword
from xda.observing.operators import Operators
from xda.observing.quantities.ground import Terrain

Bound = float | xr.DataArray | None
BoundsLike = Mapping[Any, tuple[Bound, Bound]] | tuple[Bound, Bound] | None
LocalizationLike = float | str | Mapping[str, float] | Localization | None
#: A run's archive states these only if they were given.
STATED_IF_GIVEN = ("transform", "predicted", "skip_gaps")


@dataclass(frozen=True, eq=False)
class Settings:
    """The keywords of `.enkf.analyze`, as far as they can be checked without a state."""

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
    terrain: Terrain | None
    stable: bool
    max_increment: Mapping[Hashable, float]
    transform: Mapping[Hashable, Kind]
    predicted: xr.DataArray | None
    skip_gaps: bool | tuple[Hashable, ...]
    streams: Streams
    #: Whether the user chose the seed.
    seeded: bool

    @classmethod
    def parse(cls, **keywords: Any) -> Self:
        """Check the keywords, and bring each to one form."""
        require_known(keywords, KEYWORDS)
        values = {
            name: row.parse(keywords.get(name, row.default)) for name, row in KEYWORDS.items()
        }
        errors, streams = values.pop("error_covariance"), values.pop("rng")
        matrix, correlated = (errors, None) if isinstance(errors, np.ndarray) else (None, errors)
        if values["localization"] is not None and matrix is not None:
            raise ValueError(
                "A matrix as error_covariance works only in a global analysis. Describe the errors "
                "by xda.CorrelatedErrors, or use localization=None."
            )
        if values["predicted"] is not None and values["operator"] is not None:
            raise ValueError(
                f"{keyword('predicted')} and {keyword('operator')} both tell what the members "
                "predict. Give one of them."
            )
        seeded = keywords.get("rng") is not None
        return cls(
            **values, error_covariance=matrix, correlated=correlated, streams=streams, seeded=seeded
        )

    @cached_property
    def algorithm(self) -> Algorithm:
        """The algorithm that carries out the method."""
        return algorithm_of(self.method)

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
        return self.algorithm.traits.uses_ranks or bool(self.anamorphosis)

    def is_ranked(self, name: Hashable) -> bool:
        """Whether a variable is analysed as probits."""
        return self.algorithm.traits.uses_ranks or name in self.anamorphosis

    def transforms_for(self, state: State) -> dict[Hashable, Transformation]:
        """The transforms by name. One that was given without a name is that of a DataArray."""
        first = next(iter(state.dataset.data_vars), None)
        if None in self.transform and not state.is_array:
            raise TypeError(
                f"{keyword('transform')} does not say which variable it is for. Name it, as in "
                f"{keyword('transform', {first: 'log'})}."
            )
        named = {first if name is None else name: kind for name, kind in self.transform.items()}
        return {name: Transformation(name, kind) for name, kind in named.items()}

    def bounds_for(self, state: State) -> BoundsLike:
        """The bounds, without those that only serve the logit of an observed field."""
        if not isinstance(self.bounds, Mapping):
            return self.bounds
        return {
            name: pair
            for name, pair in self.bounds.items()
            if name in state.dataset.data_vars or self.transform.get(name) != "logit"
        }

    def skips_gaps(self, name: Hashable) -> bool:
        """Whether the cells of a variable that only some members have are left alone."""
        return self.skip_gaps if isinstance(self.skip_gaps, bool) else name in self.skip_gaps

    @property
    def tunes_radius(self) -> bool:
        """Whether the radius is ``"auto"``."""
        return self.localization is not None and is_auto(self.localization.radius)

    @property
    def tunes(self) -> bool:
        """Whether the radius or the inflation is ``"auto"``."""
        return self.tunes_radius or self.inflation.adaptive

    def _values(self) -> dict[str, Any]:
        """Each keyword's parsed value."""
        others = {"error_covariance": self.correlated or self.error_covariance, "rng": self.streams}
        return {name: others[name] if name in others else getattr(self, name) for name in KEYWORDS}

    def summary(self, random: bool = False) -> dict[str, object]:
        """The settings for ``history``. The seed is shown if they draw numbers, or if `random`."""
        traits, shown = self.algorithm.traits, self._values()
        random |= traits.is_random or self.method.rotate or (self.seeded and traits.is_user_defined)
        if not (random or any(isinstance(s, AdditiveInflation) for s in self.inflation.steps)):
            del shown["rng"]
        return {name: KEYWORDS[name].shown(value) for name, value in shown.items()}

    def for_resuming(self) -> dict[str, object]:
        """The settings that a resumed run must share."""
        stored = {name: KEYWORDS[name].stored(value) for name, value in self._values().items()}
        return {n: one for n, one in stored.items() if one is not None or n not in STATED_IF_GIVEN}
