"""Options for observations with more than independent noise: outliers, correlations and bias."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import xarray as xr

from xda.grids.fields import parse_names
from xda.keywords import is_number, require_number


@dataclass(frozen=True)
class Moderated:
    """Widen the error of an observation that is far off, and do not reject it.

    This is the K-factor of Sakov and Sandery (2017). However far off one observation is, it moves
    its prediction by at most `k` times the prior's spread.

    Parameters
    ----------
    k : float, optional
        Usually 2. A smaller one moderates more.
    reject : float, optional
        Also leave out those beyond this many times √(spread² + error²).

    Raises
    ------
    ValueError
        If either is not above zero.
    TypeError
        If either is no number.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 18.0, error_std=1.0)
    >>> round(float(prior.enkf.analyze(obs, outliers=xda.Moderated(2)).mean()), 2)
    11.79
    """

    k: float = 2.0
    _: KW_ONLY
    reject: float | None = None

    def __post_init__(self) -> None:
        if self.k != np.inf:
            require_number("The k of Moderated", self.k, lambda v: v > 0, "above zero")
        if self.reject is not None:
            require_number("The reject of Moderated", self.reject, lambda v: v > 0, "above zero")


@dataclass(frozen=True)
class CorrelatedErrors:
    """Errors that the rows of one track or profile share.

    Two such rows have the correlation `fraction` · exp(−distance / `length`), and keep their
    ``error_std``. It works in a local analysis, and no matrix over the whole table is made.

    Parameters
    ----------
    length : float, optional
        A horizontal distance, in the units of a localization radius. With None, the correlation
        does not fall with distance.
    fraction : float, optional
        The share of the error variance that is correlated.
    within : str or list of str, optional
        The column that tells the tracks or profiles apart, or several that must all agree. A row
        with nothing there is independent. With None, all rows of one field are correlated.
    vertical : float, optional
        The same as `length`, for differences in the column ``depth``.

    Raises
    ------
    ValueError
        If a length is not above zero, or `fraction` is not from 0 to 1, or is 1 with no length.
    TypeError
        If an argument is of the wrong kind.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", [12.0, 12.0], error_std=1.0, cast=7)
    >>> errors = xda.CorrelatedErrors(fraction=0.5, within="cast")
    >>> round(float(prior.enkf.analyze(obs, error_covariance=errors).mean()), 3)
    11.143
    """

    length: float | None = None
    fraction: float = 0.5
    within: str | Sequence[str] | None = None
    _: KW_ONLY
    vertical: float | None = None

    def __post_init__(self) -> None:
        for what, length in (("length", self.length), ("vertical length", self.vertical)):
            if length is not None:
                require_number(f"The errors' {what}", length, lambda v: v > 0, "above zero")
        what = "The correlated fraction of the errors"
        require_number(what, self.fraction, lambda v: 0 <= v <= 1, "from 0 to 1")
        if self.fraction == 1 and self.length is None and self.vertical is None:
            raise ValueError(
                "With fraction=1 and no length, all rows of a group have the very same error, and "
                "their differences would be exact. Give a fraction below 1."
            )
        _names("within", self.within)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns in which two rows must agree for their errors to be correlated."""
        return _names("within", self.within) or ("field",)


@dataclass(frozen=True, eq=False)
class ObservationBias:
    """Estimate a bias for each group of observations, along with the state.

    A row is predicted as the state's value, plus its group's constant, plus a coefficient times
    each predictor. A run carries the coefficients from cycle to cycle, and records them in the
    group ``obs_bias``. For one analysis, `.da.observation_bias` gives them.

    Parameters
    ----------
    by : str, optional
        The column whose values are the groups. Each field has its own coefficients, and a row
        with nothing there has none. With None, each field is one group.
    std : float or mapping, optional
        How large each coefficient may be before any observation, in the state's units. A mapping
        gives it for each field that has a bias.
    predictors : str, list of str or mapping, optional
        Columns of numbers. A mapping gives each a fixed ``(centre, scale)``, which should bring
        it to about ±1, since `std` holds for its coefficient too.
    anchors : label or list of labels, optional
        The groups that are held unbiased. If there is none, the model's own bias is mistaken for a
        bias of the instruments.
    memory : float, optional
        Earlier evidence fades over about this many analyses of a group, so that a bias may drift.
    start : xarray.Dataset or xarray.DataTree, optional
        Coefficients to go on from, as `.da.observation_bias` or an earlier run gave them.

    Raises
    ------
    ValueError
        If a `std` or a predictor's scale is not above zero, or `memory` is below 1.
    TypeError
        If an argument is of the wrong kind.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", [10.0, 12.0], error_std=0.1, platform=["argo", "ship"])
    >>> bias = xda.ObservationBias(by="platform", std=1.0, anchors=["argo"])
    >>> round(float(prior.enkf.analyze(obs, obs_bias=bias).mean()), 2)
    10.02
    """

    by: str | None = None
    std: float | Mapping[str, float] = 1.0
    predictors: str | Sequence[str] | Mapping[str, tuple[float, float]] | None = ()
    anchors: Hashable | Sequence[Hashable] = ()
    _: KW_ONLY
    memory: float = 50.0
    start: xr.Dataset | xr.DataTree | None = None

    def __post_init__(self) -> None:
        if self.by is not None and not isinstance(self.by, str):
            raise TypeError(f"by={self.by!r} is not understood. Give the name of one column.")
        for std in self.std.values() if isinstance(self.std, Mapping) else [self.std]:
            require_number("The std of the bias", std, lambda v: v > 0, "above zero")
        if self.memory != np.inf:
            require_number("The memory of the bias", self.memory, lambda v: v >= 1, "from 1 up")
        for name, pair in self.scales.items():
            sound = isinstance(pair, tuple | list) and len(pair) == 2 and all(map(is_number, pair))
            if not (sound and np.isfinite(pair).all() and pair[1] > 0):
                raise ValueError(
                    f"The predictor {name!r} has {pair!r}. Give (centre, scale), with a scale "
                    "above zero."
                )
        if not isinstance(self.start, xr.Dataset | xr.DataTree | None):
            raise TypeError(
                f"start= is a {type(self.start).__name__}. Give what .da.observation_bias "
                "returned, or a run's group 'obs_bias'."
            )

    @property
    def scales(self) -> Mapping[str, tuple[float, float]]:
        """The centre and the scale of each predictor."""
        if isinstance(self.predictors, Mapping):
            return self.predictors
        return dict.fromkeys(_names("predictors", self.predictors), (0.0, 1.0))

    @property
    def fields(self) -> list[str]:
        """The fields that have a `std` of their own."""
        return list(self.std) if isinstance(self.std, Mapping) else []

    def std_of(self, field: str) -> float | None:
        """How large a field's coefficients may be before any observation.

        Parameters
        ----------
        field : str
            An observed field.

        Returns
        -------
        float or None
            None for a field that has no bias.

        Examples
        --------
        >>> import xda
        >>> xda.ObservationBias(std={"sst": 0.5}).std_of("sst")
        0.5
        """
        return self.std.get(field) if isinstance(self.std, Mapping) else self.std

    @property
    def held(self) -> list[Hashable]:
        """The anchors as a list: the groups that are held unbiased."""
        return list(parse_names(self.anchors) or ())


def _names(keyword: str, value: object) -> tuple[str, ...]:
    names = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{keyword}={value!r} is not understood. Give the names of columns.")
    return tuple(map(str, names))
