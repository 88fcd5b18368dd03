"""The keyword `transform`: analysing the logarithm, the logit or another function of a quantity."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.keywords import choose
from xda.messages import keyword

Function = Callable[[np.ndarray], ArrayLike]
#: "log", "logit", or a function and its inverse.
Kind = str | tuple[Function, Function]
TransformLike = Mapping[Any, Kind] | Kind | None
#: A lower and an upper bound.
Span = tuple[xr.Variable, xr.Variable]


def parse_transform(value: TransformLike) -> dict[Hashable, Kind]:
    """Check the keyword. A transform that is given without a name gets the key None."""
    if value is None:
        return {}
    given = value if isinstance(value, Mapping) else {None: value}
    return {name: _parse_kind(kind) for name, kind in given.items()}


def _parse_kind(kind: object) -> Kind:
    note = "Or give a function and its inverse, as in (np.log1p, np.expm1)."
    if isinstance(kind, str):
        return choose("transform", kind, ("log", "logit"), note)
    if not (isinstance(kind, tuple | list) and len(kind) == 2 and all(map(callable, kind))):
        raise TypeError(f"The transform {kind!r} is not understood. Give 'log' or 'logit'. {note}")
    return kind[0], kind[1]


def require_two_bounds(name: Hashable, limits: Span | None) -> Span:
    """The limits of a quantity whose logit is taken, which must both be finite."""
    if limits is None or not all(np.isfinite(limit.values).all() for limit in limits):
        raise ValueError(
            f"The logit of {name!r} is taken between its bounds, but it lacks a lower or an upper "
            f"one. Give both with {keyword('bounds')}. For a quantity that is only known to be "
            "above zero, use 'log'."
        )
    return limits


@dataclass(frozen=True, eq=False)
class Transformation:
    """The transform of the variable or observed field `name`.

    Its methods take the quantity's lower and upper bound, which only the logit needs.
    """

    name: Hashable
    kind: Kind

    @property
    def label(self) -> str:
        """What the transform is called in messages and tables."""
        if isinstance(self.kind, str):
            return self.kind
        return getattr(self.kind[0], "__name__", "function")

    def forward(self, values: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        """The transformed values. They are not finite where the transform is not defined."""
        with np.errstate(all="ignore"):
            if self.kind == "log":
                return np.log(values)
            if self.kind == "logit":
                return np.log(values - lower) - np.log(upper - values)
            return self._call(self.kind[0], values)

    def inverse(self, values: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
        """The values in the quantity's own units. Round-off never puts one on the range's edge."""
        from scipy.special import expit

        with np.errstate(all="ignore"):
            if self.kind == "log":
                return np.exp(values).clip(np.finfo(values.dtype).tiny, None)
            if self.kind == "logit":
                inside = np.nextafter(lower, upper), np.nextafter(upper, lower)
                return (lower + (upper - lower) * expit(values)).clip(*inside)
            return self._call(self.kind[1], values)

    def _call(self, function: Any, values: np.ndarray) -> np.ndarray:
        try:
            # A copy, since the function may work in place.
            return np.asarray(function(values.copy()), values.dtype).reshape(values.shape)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"The transform of {self.name!r} failed on an array ({error}). Give functions that "
                "return a value for each element, as NumPy's do."
            ) from error

    def require_inverse(self, values: np.ndarray) -> None:
        """Refuse a user's pair of functions whose second does not undo the first at `values`."""
        if isinstance(self.kind, str):
            return
        transformed = self.forward(values, np.nan, np.nan)
        defined = np.isfinite(transformed) & np.isfinite(values)
        values, back = values[defined], self.inverse(transformed, np.nan, np.nan)[defined]
        slack = 1e-3 * abs(values) + 100 * np.finfo(values.dtype).eps * abs(values).max(initial=1)
        if (wrong := np.flatnonzero(~(abs(back - values) <= slack))).size:
            raise ValueError(
                f"The second function in the transform of {self.name!r} does not undo the first: "
                f"{values[wrong[0]]:g} comes back as {back[wrong[0]]:g}. Give a function and then "
                "its inverse."
            )

    def undefined(self, what: str, value: float) -> ValueError:
        """The error for a `value` that cannot be transformed. `what` says whose it is."""
        remedies: dict[object, str] = {
            "log": "It needs values above zero. For a quantity that can be zero, give the "
            "functions numpy.log1p and numpy.expm1 in its place",
            "logit": f"It needs values strictly between the bounds. Widen {keyword('bounds')}",
        }
        remedy = remedies.get(self.label, "Give functions that are defined for every value")
        return ValueError(
            f"{what} {self.name!r} is {value:g}, where its transform {self.label!r} is not "
            f"defined. {remedy}, or leave {self.name!r} out of {keyword('transform')}."
        )
