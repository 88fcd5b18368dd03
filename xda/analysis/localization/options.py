"""The localization settings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xda.analysis.localization.taper import TaperFunction, parse_taper
from xda.grids.times import Duration, seconds
from xda.keywords import is_auto, is_number, require_unshadowed, unboxed, whole_number
from xda.messages import listing


@dataclass(frozen=True)
class Localization:
    """How far each observation reaches.

    The horizontal, vertical and time weights multiply. The result multiplies the observation's
    inverse error variance or, in the serial filters, its covariance with the state.

    Parameters
    ----------
    radius
        The horizontal distance beyond which an observation has no effect: km on longitude and
        latitude, and otherwise the units of x and y. A mapping gives each observed field its
        own. None or infinity sets no horizontal limit, and ``"auto"`` chooses one by
        cross-validation among the observations.
    taper
        ``"gaspari_cohn"``, ``"uniform"`` or ``"gaussian"``; or a function that turns an array
        of distance / radius, from 0 to 1, into weights from 0 to 1. Beyond 1 they are zero.
    vertical
        The vertical radius: metres, or a difference of labels where levels have no depths.
    time
        The radius in time: a number for float times, and a timedelta or a string such as
        ``"6h"`` for dates.
    stride
        Solve only at every `stride`-th column along each horizontal dimension, and interpolate
        the ensemble weights between them. This is faster, and approximate above 1.
    through_land
        If false, distance is the shortest way by sea, so that an observation off one coast of an
        isthmus leaves the other sea alone. Land is NaN, masked, or left out of a mesh.

    Examples
    --------
    >>> import xda
    >>> xda.Localization({"sst": 300, "ssh": 600}, vertical=200).radius["ssh"]
    600
    """

    radius: float | Mapping[str, float] | str | None
    taper: str | TaperFunction = "gaspari_cohn"
    vertical: float | None = None
    time: Duration | None = None
    stride: int = 1
    through_land: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "taper", parse_taper(self.taper))
        object.__setattr__(self, "radius", unboxed(self.radius))
        if isinstance(self.radius, Mapping):
            object.__setattr__(self, "radius", dict(self.radius))
            for field, radius in self.radius.items():
                self._check(f"localization radius of {field!r}", radius)
        elif self.radius is not None and not is_auto(self.radius):
            self._check("localization radius", self.radius)
        if self.vertical is not None:
            self._check("vertical radius", self.vertical)
        if self.time is not None:
            self._check("time radius", seconds(self.time, "time radius"))
        whole_number("stride", self.stride, 1)
        if not isinstance(self.through_land, bool | np.bool_):
            raise TypeError(f"through_land is {self.through_land!r}. Give True or False.")
        radii = self.radius.values() if isinstance(self.radius, Mapping) else [self.radius]
        if not self.through_land and all(radius in (None, np.inf) for radius in radii):
            raise ValueError(
                "through_land=False changes how a horizontal radius is measured, and there is "
                "none. Give a finite radius, or 'auto'."
            )

    def _check(self, what: str, radius: object) -> None:
        if not is_number(radius):
            raise TypeError(f"The {what} is {radius!r}. Give a number.")
        if not (radius > 0 or (radius == 0 and self.taper == "uniform")):
            raise ValueError(
                f"The {what} is {radius}, but must be above zero (or zero, with the uniform "
                "taper). For a global analysis, use localization=None."
            )


def radius_of(localization: Localization, field: str) -> float:
    """The horizontal radius for one observed field. One that is yet to be chosen is finite."""
    if is_auto(radius := localization.radius):
        return float(np.finfo(np.float32).max)
    if not isinstance(radius, Mapping):
        return np.inf if radius is None else float(radius)
    if field not in radius:
        raise ValueError(
            f"The localization has radii for {listing(radius)}, but none for the observed field "
            f"{field!r}. Add one."
        )
    return float(radius[field])


def is_limited(localization: Localization) -> bool:
    """Whether there is a horizontal radius."""
    return localization.radius not in (None, np.inf)


def parse_localization(value: object) -> Localization | None:
    """The `localization` keyword. None means global, as do limits that are all infinite."""
    if (value := unboxed(value)) is None:
        return None
    if not isinstance(value, Localization):
        if not is_number(value) and not isinstance(value, Mapping) and not is_auto(value):
            raise TypeError(
                f"localization={value!r} is not understood. Give a radius, 'auto', an "
                "xda.Localization, or None for a global analysis."
            )
        value = Localization(value)  # type: ignore[arg-type]
    unlimited = not is_limited(value) and value.vertical is None and value.time is None
    return None if unlimited else require_unshadowed(value)
