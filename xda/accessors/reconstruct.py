"""The reconstructions of the `.enkf` accessor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.accessors.base import Accessor
from xda.grids.detect.roles import find_member_dim
from xda.grids.times import Duration
from xda.observing.table import Table

if TYPE_CHECKING:
    from xda.obs_tools.validation import Validation


class Reconstructions(Accessor):
    """The part of `.enkf` that analyses many times with no model between them."""

    def reconstruct(
        self,
        obs: xr.Dataset,
        *,
        freq: str | float | None = None,
        keep: str = "moments",
        draws: int | None = None,
        fraction: float | None = None,
        members: int | None = None,
        window: Duration | None = None,
        **analysis: object,
    ) -> xr.Dataset:
        """Turn a record of observations into a gridded product, by one analysis for each time.

        The data is either one ensemble with no time, which is the prior of every analysis, or a
        record along time with no members, which gives ``record.da.ensemble(date)`` for each date.
        The analyses are independent: an observation changes only the periods that it is of.

        Parameters
        ----------
        obs : xarray.Dataset
            A table with a ``time`` column. An observation with a ``time_span`` is a mean over
            that span, centred on its time. It may be a season of a year, or a decade of years.
        freq : str or float, optional
            The periods to analyse, such as ``"MS"`` for months, ``"QS-DEC"`` for seasons or
            ``"YS"`` for years, or a number if the times are plain numbers. Each is stamped at its
            start. By default there is one analysis for each time that the table has.
        keep : {"moments", "members"}, optional
            Each variable's mean and ``NAME_spread``, or all the members.
        draws : int, optional
            Repeat the reconstruction so many times, each with a random share of the sites. A site
            is a value of the column ``site`` or ``station``, or else a position.
        fraction : float, optional
            That share, by default 0.75.
        members : int, optional
            For a record, the size of each date's ensemble, as in `.da.ensemble`.
        window : float, str or timedelta, optional
            For a record, how far from a date's time of year its members may come, likewise.
        **analysis : dict
            The keywords of `analyze`. ``"auto"`` makes one choice from all times together.

        Returns
        -------
        xarray.Dataset
            The product along ``time``, and along ``draw`` if there are draws. It is lazy and
            chunked in time. Nothing is analysed until you compute, plot or write a part of it.

        Raises
        ------
        ValueError
            As for `analyze`. Also if the data has both members and times, an observation has no
            time, or `freq` does not fit the times.
        TypeError
            If a keyword is unknown, or of the wrong kind.

        Warns
        -----
        xda.XdaWarning
            Once, with counts, if observations were left out.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[9.0], [10.0], [11.0]], {"x": [0]}, ("member", "x"), "temp")
        >>> obs = xda.observations("temp", [12.0, 8.0], error_std=1.0, x=0, time=[1850, 1851])
        >>> product = prior.enkf.reconstruct(obs)
        >>> product["temp"].values.round(6).ravel(), product["temp_spread"].values.round(3).ravel()
        (array([11.,  9.]), array([0.707, 0.707]))
        """
        from xda.reconstructing.job import Reconstruction, reconstruct

        own: dict[str, Any] = {"freq": freq, "keep": keep, "draws": draws, "fraction": fraction}
        own.update(analysis, members=members, window=window)
        return reconstruct(Reconstruction.parse(self._prior_for(obs), obs, **own))

    def _validates_reconstruction(
        self, asked: bool | None, model: object, keywords: Mapping[str, object]
    ) -> bool:
        """Whether `validate` is to reconstruct: as it was `asked`, or as its arguments imply."""
        if model is not None:
            if asked:
                raise TypeError("A reconstruction has no model. Give model= or reconstruct=True.")
            return False
        is_record = find_member_dim(self._data) is None and keywords.get("static") is None
        return is_record or bool(keywords.keys() & {"freq", "draws"}) if asked is None else asked

    def _validate_reconstruction(
        self, table: Table, folds: np.ndarray, keywords: Mapping[str, object]
    ) -> Validation:
        from xda.reconstructing.validation import validate

        return validate(self._data, table, folds, keywords)
