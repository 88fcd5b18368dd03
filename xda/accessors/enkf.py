"""The `.enkf` accessor."""

from collections.abc import Hashable, Iterable
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xda.accessors.base import Accessor
from xda.analysis.inflation import InflationLike
from xda.analysis.methods import Method
from xda.analysis.settings import BoundsLike, LocalizationLike, Settings
from xda.grids.fields import Mask
from xda.kernels.random import Seed
from xda.observing.network import Operator


class EnkfAccessor(Accessor):
    """Ensemble Kalman filters, for data with a ``member`` dimension."""

    def analyze(
        self,
        obs: xr.Dataset,
        *,
        method: str | Method = "etkf",
        localization: LocalizationLike = None,
        inflation: InflationLike = None,
        operator: Operator | None = None,
        variables: Hashable | Iterable[Hashable] | None = None,
        bounds: BoundsLike = None,
        mask: Mask | None = None,
        outliers: float | None = None,
        error_covariance: ArrayLike | None = None,
        rng: Seed | None = None,
    ) -> Any:
        """Update the ensemble with observations.

        Parameters
        ----------
        obs
            A table from `xda.observations`.
        method
            ``"etkf"``, ``"denkf"``, ``"stochastic"``, ``"eakf"`` or ``"ensrf"``, or the method's
            dataclass with its options.
        localization
            The distance beyond which an observation has no effect, in km on longitude and
            latitude, or an `xda.Localization`. None is a global analysis.
        inflation
            A factor on the prior anomalies; `xda.RTPS`, `xda.RTPP`, `xda.PosteriorInflation` or
            `xda.AdditiveInflation`; or a list of them.
        operator
            ``f(ensemble, obs) -> DataArray(member, obs)``, which predicts the observations from
            the inflated members, each by itself. By default the observed field is interpolated.
        variables
            The names to update. By default, every floating-point variable with members.
        bounds
            ``{name: (lower, upper)}``. Each limit is a number, a DataArray or None.
        mask
            A DataArray that is true where the state is real, or a mapping from variables to
            such arrays. NaN in every member is land without it.
        outliers
            Leave out observations whose innovation exceeds this many times √(spread² + error²).
        error_covariance
            The full (obs, obs) covariance of the errors, in place of ``error_std``. For global
            analyses only.
        rng
            A seed or a `numpy.random.Generator`, for the options that draw random numbers.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The posterior ensemble, labelled like the prior. Land, and points with no observation
            in reach, are returned bit for bit.

        Warns
        -----
        xda.XdaWarning
            Once, with counts, if observations were left out. `.da.innovations` tells which.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[9.0], [10.0], [11.0]], {"x": [0]}, ("member", "x"), "temp")
        >>> obs = xda.observations("temp", 12.0, error_std=1.0, x=0)
        >>> prior.enkf.analyze(obs).mean("member").values.round(6)
        array([11.])
        """
        from xda.analysis.analyze import analyze

        settings = Settings.parse(
            method=method,
            localization=localization,
            inflation=inflation,
            operator=operator,
            variables=variables,
            bounds=bounds,
            mask=mask,
            outliers=outliers,
            error_covariance=error_covariance,
            rng=rng,
        )
        return analyze(self._data, obs, settings)
