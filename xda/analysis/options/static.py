"""The static ensemble of EnOI and of hybrid covariances."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import xarray as xr

from xda.covariances.parsing import ModelLike, parse_models
from xda.grids.detect.roles import find_member_dim
from xda.keywords import require_number, require_unshadowed
from xda.messages import by_front_end, keyword, listing


@dataclass(frozen=True, eq=False)
class Static:
    """A fixed ensemble, such as past states, that lends its covariance to an analysis.

    The covariance is (1 − `weight`) · P_ensemble + `weight` · scale² · P_static. With one state
    in place of an ensemble, this is ensemble optimal interpolation.

    Parameters
    ----------
    history : xarray.Dataset, xarray.DataArray, Matern or mapping
        Members on the state's grid, in memory or on dask. Only their anomalies count, so remove
        the seasonal cycle first, as `.da.ensemble` does. They are never changed.
        A covariance model, or a mapping from variables to models, stands for 100 members that are
        drawn from it, the same each time. For another number, draw them with `.da.perturb`.
    weight : float, optional
        From 0 to 1. By default 1 for one state, and 0.5 for an ensemble.
    scale : float, optional
        Multiplies the static anomalies. A forecast's errors are usually well below the climate's
        variations, so try 0.1 to 0.5.
    ensemble_weight : float, optional
        In place of 1 − `weight`. With 1, the static covariance is added to the ensemble's.

    Raises
    ------
    ValueError
        If `history` has fewer than two members, or a number is beyond its range.
    TypeError
        If an argument is of the wrong kind.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> history = xr.DataArray([1.0, 3.0, 5.0], dims="member", name="temp")
    >>> state, obs = xr.DataArray(10.0, name="temp"), xda.observations("temp", 12.0, error_std=1.0)
    >>> round(float(state.enkf.analyze(obs, static=xda.Static(history, scale=0.5))), 6)
    11.0
    """

    history: Any
    weight: float | None = None
    scale: float = 1.0
    _: KW_ONLY
    ensemble_weight: float | None = None

    def __post_init__(self) -> None:
        if isinstance(given := cast(object, self.history), xr.DataTree):
            object.__setattr__(self, "history", given.to_dataset())
        if (models := parse_models(self.history)) is not None:
            object.__setattr__(self, "history", models)
        else:
            self._check_members()
        if self.weight is not None:
            require_number("The static weight", self.weight, lambda v: 0 <= v <= 1, "from 0 to 1")
        require_number("The static scale", self.scale, lambda v: v > 0, "above zero")
        if (own := self.ensemble_weight) is not None:
            require_number("The ensemble_weight", own, lambda v: v >= 0, "from zero up")

    def _check_members(self) -> None:
        if not isinstance(self.history, xr.Dataset | xr.DataArray):
            raise TypeError(
                f"The static ensemble is a {type(self.history).__name__}. Give a Dataset or "
                "DataArray with a dimension 'member', an xda.Matern, or xda.Static of one."
            )
        if (member := find_member_dim(self.history)) is None:
            raise ValueError(
                f"The static ensemble has no dimension 'member' among {listing(self.history.dims)}"
                ". For a record of past states, use record.da.ensemble(time), which takes off the "
                "seasonal cycle; or, if it has none, .rename(time='member')."
            )
        if self.history.sizes[member] < 2:
            raise ValueError("A static ensemble needs at least 2 members. Add members.")

    def weights(self, members: int) -> tuple[float, float]:
        """The weights of the two covariances, with their defaults filled in.

        Parameters
        ----------
        members : int
            The number of the prior's members.

        Returns
        -------
        tuple of float
            The weight of the ensemble's covariance, and the weight of the static one.

        Raises
        ------
        ValueError
            If both are zero.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> xda.Static(xr.DataArray([1.0, 3.0], dims="member"), weight=0.25).weights(20)
        (0.75, 0.25)
        """
        static = self.weight if self.weight is not None else 1.0 if members == 1 else 0.5
        own = 1 - static if self.ensemble_weight is None else self.ensemble_weight
        own *= members > 1
        if not (own or static):
            raise ValueError(
                "With weight=0 the static ensemble counts for nothing, and there is no other "
                "covariance. Give a weight above zero."
            )
        return float(own), float(static)


StaticLike = Static | xr.Dataset | xr.DataArray | xr.DataTree | ModelLike | None


def scale_keyword() -> str:
    """What a message calls the static ensemble's scale."""
    return by_front_end(python="the scale of xda.Static", command=keyword("static_scale"))


def parse_static(value: StaticLike) -> Static | None:
    """Parse the keyword `static`."""
    if isinstance(value, Static):
        return require_unshadowed(value)
    return None if value is None else Static(value)
