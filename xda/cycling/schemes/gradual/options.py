"""The options that the keyword `update` takes: mollified, IAU and nudging."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from xda.cycling.schemes.gradual.spans import SHAPES
from xda.grids.times import Duration, seconds
from xda.keywords import choose, is_number, require_unshadowed, whole_or_none


@dataclass(frozen=True)
class Gradual:
    """The options of a window. The subclasses' docstrings explain them."""

    window: Duration | None = None
    _: KW_ONLY
    shape: str = "hat"
    steps: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", choose("shape", self.shape, SHAPES))
        whole_or_none("steps", self.steps, 1)
        if self.window is not None and not 0 < seconds(self.window, "window") < np.inf:
            raise ValueError(f"window is {self.window!r}. Give a length of time above zero.")


@dataclass(frozen=True)
class Mollified(Gradual):
    """The analysis runs alongside the model (Bergemann and Reich 2010). No step is run twice.

    At each step of the window, the observations are assimilated with their error variances
    divided by that step's share. The method is ``"continuous"`` unless another is given.

    Parameters
    ----------
    window : float, str or timedelta, optional
        Its whole length, centred on the observations: a number, or for dates a timedelta or a
        string such as ``"6h"``. Windows may overlap. By default each is as long as the shorter
        of the two intervals beside it, so that they do not.
    shape : {"hat", "uniform", "cubic"}, optional
        How the shares are spread over the window. They always sum to one.
    steps : int, optional
        Cut the window into this many parts. By default it is cut at each of the model's steps,
        or in ten if the model has no ``dt``.

    Raises
    ------
    ValueError
        If `window` or `steps` is not above zero, or `shape` is unknown.

    Examples
    --------
    >>> import xda
    >>> xda.Mollified(window=0.1)
    Mollified(window=0.1, shape='hat', steps=None)
    """


@dataclass(frozen=True)
class IAU(Gradual):
    """The incremental analysis update (Bloom et al. 1996), with any method.

    The ensemble is forecast to the analysis time and analysed. The model is then run through the
    window again, and each member gets its increment in instalments.

    Parameters
    ----------
    window : float, str or timedelta, optional
        As for `Mollified`.
    shape : {"hat", "uniform", "cubic"}, optional
        As for `Mollified`.
    steps : int, optional
        As for `Mollified`.

    Raises
    ------
    ValueError
        As for `Mollified`.

    Examples
    --------
    >>> import xda
    >>> xda.IAU("6h", shape="uniform")
    IAU(window='6h', shape='uniform', steps=None)
    """


@dataclass(frozen=True)
class Nudging(Gradual):
    """Each member's observed variable is relaxed towards the observations.

    An observation acts on its nearest cell or, with ``localization=``, on the cells in reach by
    their taper weights. Where several act on a cell, they are averaged. Neither the ensemble's
    covariance nor ``error_std`` is used, so the spread says nothing of the error.

    Parameters
    ----------
    window : float, str or timedelta, optional
        As for `Mollified`.
    shape : {"hat", "uniform", "cubic"}, optional
        As for `Mollified`.
    steps : int, optional
        As for `Mollified`.
    gain : float or mapping, optional
        The share of an innovation that is removed over its window, or a mapping from the
        observed variables to theirs.

    Raises
    ------
    ValueError
        As for `Mollified`, or if a gain is not from 0 to 1.

    Examples
    --------
    >>> import xda
    >>> xda.Nudging(gain=0.3).gain
    0.3
    """

    gain: float | Mapping[Hashable, float] = field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for gain in self.gain.values() if isinstance(self.gain, Mapping) else [self.gain]:
            if not (is_number(gain) and 0 <= gain <= 1):
                raise ValueError(f"The gain is {gain!r}. Give a share from 0 to 1.")


UPDATES = {"instantaneous": None, "mollified": Mollified(), "iau": IAU(), "nudging": Nudging()}


def parse_update(value: object) -> Gradual | None:
    """The options of a gradual update, or None for an instantaneous one."""
    if isinstance(value, Gradual):
        return require_unshadowed(value)
    return UPDATES[choose("update", value, UPDATES)]
