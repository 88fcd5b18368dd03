"""Covariance models, which give the covariance of any two places by a formula."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import xarray as xr

from xda.grids.times import Duration, seconds
from xda.keywords import is_number, require_number, unboxed

SMOOTHNESSES = (0.5, 1.5, 2.5)


class Covariance:
    """The base of the covariance models. Each is a sum of one or more `xda.Matern` terms."""

    def __add__(self, other: Covariance) -> Covariance:
        if not isinstance(other, Covariance):
            raise TypeError(
                f"A covariance model and a {type(other).__name__} cannot be added. Add another "
                "xda.Matern or, for more observation error, give xda.Matern its error_std=."
            )
        return Sum((*terms_of(self), *terms_of(other)))


@dataclass(frozen=True, repr=False)
class Matern(Covariance):
    """A covariance that falls with distance, for optimal interpolation and for random fields.

    With r = distance / `length`, the correlation is exp(−r) at smoothness 0.5, (1 + r) exp(−r)
    at 1.5, and (1 + r + r²/3) exp(−r) at 2.5. Models add with ``+``, which describes errors that
    have several scales.

    Parameters
    ----------
    std : float or xarray.DataArray
        The standard deviation of the first guess's error, in the variable's units. It may be a
        map on the variable's grid.
    length : float or pair of float
        The horizontal scale: km on longitude and latitude, and otherwise the units of x and y. A
        pair gives the scale along the direction `angle`, and the scale across it.
    smoothness : {0.5, 1.5, 2.5}, optional
        0.5 makes rough fields, and 2.5 very smooth ones.
    angle : float, optional
        The direction of the first length, in degrees anticlockwise from east, or from x.
    vertical : float, optional
        The vertical scale, in metres, or in labels where the levels have no depths. With 0 the
        levels are independent, and with ``math.inf`` they share one error. A state with several
        levels and no `vertical` is treated as with 0, and an analysis warns of that.
    time : float, str or timedelta, optional
        The scale in time, such as ``"5D"``, for a state with several times. 0 and ``math.inf``
        mean what they do for `vertical`.
    mean : float, optional
        How far the truth lies above the first guess on average. An analysis adds it everywhere.
    error_std : float, optional
        A further error of every observation, which is added in quadrature to the table's own. In
        kriging its square is called the nugget. Random fields ignore it, and the `mean` too.

    Raises
    ------
    ValueError
        If a number is beyond its range, or the smoothness is not one of the three.
    TypeError
        If an argument is of the wrong kind.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xda
    >>> guess = xr.DataArray(np.zeros(3), {"x": [0.0, 100.0, 200.0]}, "x", "temp")
    >>> obs = xda.observations("temp", 2.0, error_std=1.0, x=0.0)
    >>> guess.kalman.analyze(obs, covariance=xda.Matern(std=1.0, length=100)).values.round(3)
    array([1.   , 0.368, 0.135])
    >>> xda.Matern(1.0, 500, 1.5) + xda.Matern(0.3, 20)
    Matern(std=1.0, length=500, smoothness=1.5) + Matern(std=0.3, length=20, smoothness=0.5)
    """

    std: float | xr.DataArray
    length: float | tuple[float, float]
    smoothness: float = 0.5
    _: KW_ONLY
    angle: float = 0.0
    vertical: float | None = None
    time: Duration | None = None
    mean: float = 0.0
    error_std: float = 0.0

    def __post_init__(self) -> None:
        for name in ("std", "length", "smoothness", "angle", "vertical", "mean", "error_std"):
            value = getattr(self, name)
            # An array's own units count, also if it holds a single number.
            if name != "std" or "units" not in getattr(value, "attrs", ()):
                object.__setattr__(self, name, _plain(value))
        if not isinstance(self.std, xr.DataArray):
            wanted = "above zero, or a DataArray"
            require_number("The std of Matern", self.std, lambda v: v > 0, wanted)
        lengths = self.length if isinstance(self.length, tuple) else (self.length,) * 2
        if len(lengths) != 2 or not all(is_number(one) and one > 0 for one in lengths):
            raise ValueError(
                f"The length of Matern is {self.length!r}. Give a number above zero, or a pair "
                "of them for the directions along and across angle=."
            )
        if self.smoothness not in SMOOTHNESSES:
            raise ValueError(f"The smoothness is {self.smoothness!r}. Give 0.5, 1.5 or 2.5.")
        require_number("The angle", self.angle, math.isfinite, "of degrees")
        if self.angle and not isinstance(self.length, tuple):
            raise ValueError("angle= turns two lengths. Give length=(along, across) too.")
        require_number("The mean", self.mean, math.isfinite, "in the variable's units")
        require_number("The error_std", self.error_std, lambda v: v >= 0, "from zero up")
        if self.vertical is not None and not (is_number(self.vertical) and self.vertical >= 0):
            raise ValueError(f"The vertical scale is {self.vertical!r}. Give metres, from zero up.")
        if self.time is not None and not seconds(self.time, "time scale") >= 0:
            raise ValueError(f"The time scale is {self.time!r}. Give one from zero up.")

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not field.kw_only or value != field.default:
                text = "<array>" if isinstance(value, xr.DataArray) else repr(value)
                shown.append(f"{field.name}={text}")
        return f"Matern({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class Sum(Covariance):
    """The covariance of the sum of independent errors. Their means and their nuggets add too."""

    terms: tuple[Matern, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, and a list or an array of lengths as a tuple."""
    is_line = getattr(value, "ndim", None) == 1 and not isinstance(value, xr.DataArray)
    if is_line or isinstance(value, list | tuple):
        return tuple(map(unboxed, value))
    return unboxed(value)


def terms_of(model: Covariance) -> tuple[Matern, ...]:
    """The terms that a model is the sum of."""
    if isinstance(model, Matern):
        return (model,)
    assert isinstance(model, Sum)
    return model.terms


def mean_of(model: Covariance) -> float:
    """The mean of the first guess's error, as the truth less the first guess."""
    return sum(term.mean for term in terms_of(model))


def without_mean(model: Covariance) -> Covariance:
    """The model for a first guess that is right on average."""
    first, *others = (dataclasses.replace(term, mean=0.0) for term in terms_of(model))
    return sum(others, first)


def nugget_of(model: Covariance) -> float:
    """The error variance that a model adds to every observation."""
    return sum(term.error_std**2 for term in terms_of(model))
