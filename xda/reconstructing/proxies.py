"""A linear model of each proxy, fitted to an instrumental record."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.settings import Settings
from xda.grids.detect.layout import Geometry
from xda.grids.state import Labelled, State
from xda.grids.times import Clock
from xda.keywords import whole_number
from xda.messages import listing, suggestion, tell_left_out, warn
from xda.obs_tools.innovations import innovations
from xda.obs_tools.quality.places import SITE_COLUMNS
from xda.observing.ids import index_of
from xda.observing.table import REJECTED, TIME_SPAN, Table, along_obs
from xda.reconstructing.priors import as_means
from xda.reconstructing.times import distinct_times

_COEFFICIENTS = ("slope", "intercept", "error_std")
#: Proxies that are so many steps of the record apart do not plainly stand for one step.
_COARSER = 2.5
#: The column that keeps a proxy's own value.
_MEASURED = "proxy_value"


@dataclass(frozen=True, eq=False, repr=False)
class LinearProxyModel:
    """Each proxy as a straight line in one variable: value = intercept + slope · variable + error.

    A tree ring or a coral is not in the units of the state, and its error is not known. `fit`
    finds both from the years in which an instrumental record overlaps the proxies. Then
    `to_observations` brings all proxies into the variable's units, with those errors.

    Parameters
    ----------
    coefficients : xarray.Dataset
        ``slope``, ``intercept`` and ``error_std`` along one dimension, which is named like the
        table's column of sites. After `fit` it has ``correlation`` and ``count`` too. Select from
        it to keep only the better proxies, or save it to use the model again.
    variable : str
        The variable that the proxies respond to.
    units : str, optional
        The variable's units that the slopes are for.

    Raises
    ------
    ValueError
        If the coefficients lack one of the three, or are not along one dimension.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xda
    >>> years, rng = np.arange(1900, 2000), np.random.default_rng(0)
    >>> record = xr.DataArray(rng.normal(size=(100, 1)), {"time": years, "x": [0]}, name="tas")
    >>> rings = 5 + 2 * record.values[:, 0] + rng.normal(0, 0.5, 100)
    >>> obs = xda.observations("width", rings, error_std=1, x=0, time=years, site="oak")
    >>> model = xda.LinearProxyModel.fit(obs, record)
    >>> product = record.enkf.reconstruct(model.to_observations(obs))
    >>> round(float(product["tas_spread"].mean()), 1)
    0.2
    """

    coefficients: xr.Dataset
    variable: Hashable
    units: str | None = None

    def __post_init__(self) -> None:
        needed, given = _COEFFICIENTS, self.coefficients
        if not set(needed) <= set(given.data_vars) or len(given.indexes) != 1:
            raise ValueError(
                f"The coefficients have {listing(given.data_vars)} along {listing(given.indexes)}. "
                f"They need {listing(needed)}, along one dimension with the sites' names."
            )

    @classmethod
    def fit(
        cls,
        obs: xr.Dataset,
        record: Labelled,
        variable: Hashable = None,
        *,
        by: Hashable = None,
        fewest: int = 20,
    ) -> Self:
        """Fit a line for each site by least squares, over the times that the record covers.

        The error is the standard deviation of the residuals, with two degrees of freedom taken off.

        Parameters
        ----------
        obs : xarray.Dataset
            The proxies, with their positions and times. Their ``field``, ``units`` and
            ``error_std`` play no part. One with a ``time_span`` meets the record's mean over it.
        record : xarray.Dataset or xarray.DataArray
            The instrumental record: one state along time. Months and years count as means.
        variable : str, optional
            The variable that the proxies respond to, if the record has several.
        by : str, optional
            The column that names each proxy. By default ``site`` or ``station``.
        fewest : int, optional
            The fewest values that a site must have within the record. The others get no model.

        Returns
        -------
        LinearProxyModel
            The fitted model.

        Raises
        ------
        ValueError
            If the record has members or no times, a column is lacking, or no site can be fitted.

        Warns
        -----
        xda.LeftOutWarning
            With the names of the sites that could not be fitted.
        xda.XdaWarning
            If proxies have no ``time_span`` and the record is finer, as months are beside years.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> record = xr.DataArray([0.0, 1, 2, 3], {"time": [1, 2, 3, 4]}, name="tas")
        >>> obs = xda.observations("ring", [1, 3.2, 4.8, 7], error_std=1, time=[1, 2, 3, 4], site=1)
        >>> xda.LinearProxyModel.fit(obs, record, fewest=4).coefficients["slope"].values.round(2)
        array([1.96])
        """
        whole_number("fewest", fewest, 3)
        state, table = State(record), Table(along_obs(obs).assign(error_std=1.0))
        if state.geometry.member is not None or state.geometry.time_dim is None:
            raise ValueError(
                f"An instrumental record is one state along time, but this has the dimensions "
                f"{listing(record.dims)}. Select one member, or name the time dimension 'time'."
            )
        variable, by = _variable_of(state, variable), _column_of_sites(table, by)
        means = as_means(state.dataset, distinct_times(table)[1])
        seen = innovations(means, _as_if_of(table.dataset, variable), Settings.parse(rng=0))
        seen = seen.compute()
        pairs = {"x": seen["predicted"].values, "y": table.value, by: table.column(by)}
        usable = (seen["status"] == "used").values
        _warn_of_single_steps(table, usable, by, means)
        found = _lines(pd.DataFrame(pairs)[usable], by, fewest)
        if found.empty:
            raise ValueError(
                f"No site has {fewest} values that vary with {variable!r} within the record. "
                "Check that their times and positions overlap, or lower fewest=."
            )
        sites = pd.Index(pd.unique(table.column(by)[table.present])).dropna()
        if len(lacking := sites.difference(found.index)):
            tell_left_out(
                f"{len(lacking)} of {len(sites)} sites get no model, since they have fewer than "
                f"{fewest} values within the record, or those have no scatter: "
                f"{listing(lacking, 8)}."
            )
        columns = {name: (by, found[name].to_numpy()) for name in found}
        coefficients = xr.Dataset(columns, {by: found.index.to_numpy()})
        return cls(coefficients, variable, state.dataset[variable].attrs.get("units"))

    def to_observations(self, proxies: xr.Dataset) -> xr.Dataset:
        """Turn a table of proxies into observations of the variable, with the fitted errors.

        Each value becomes (value − intercept) / slope, with the error abs(error_std / slope).
        An analysis of those is exactly that of the proxies with the line as their operator. A weak
        proxy gets a wild value and a large error, and so has little effect.

        Parameters
        ----------
        proxies : xarray.Dataset
            The proxies, at any times.

        Returns
        -------
        xarray.Dataset
            A table for any analysis. The column ``proxy_value`` keeps what was measured. A site
            with no model is marked as excluded.

        Raises
        ------
        ValueError
            If the table lacks the column of sites, or has been turned into observations before.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> line = {"slope": 2.0, "intercept": 5.0, "error_std": 0.5}
        >>> model = xda.LinearProxyModel(xr.Dataset(line).expand_dims(site=["oak"]), "tas")
        >>> obs = model.to_observations(xda.observations("ring", 7, error_std=1, site="oak"))
        >>> obs["value"].item(), obs["error_std"].item(), obs["field"].item()
        (1.0, 0.25, 'tas')
        """
        if _MEASURED in (proxies := along_obs(proxies)).variables:
            raise ValueError(
                f"This table has the column {_MEASURED!r}, and so is in the variable's units "
                "already. Give the proxies as they were measured."
            )
        slope, intercept, error_std = (self._of_each(proxies, name) for name in _COEFFICIENTS)
        slope = slope.where(slope != 0)
        obs = _as_if_of(proxies, self.variable).assign({_MEASURED: proxies["value"]})
        obs["value"] = (proxies["value"].variable - intercept) / slope
        obs["value"].attrs, obs["error_std"] = {}, error_std / abs(slope)
        if self.units:
            obs["units"] = "obs", np.full(len(slope), self.units, object)
        if (lacking := obs["error_std"].isnull()).any():
            obs[REJECTED] = xr.where(lacking, "excluded", obs.get(REJECTED, "")).astype(object)
        return obs

    def _of_each(self, obs: xr.Dataset, name: str) -> xr.Variable:
        """One coefficient for each observation, or NaN if its site has none."""
        ((by, sites),) = self.coefficients.indexes.items()
        if by not in obs.variables:
            raise ValueError(
                f"The proxies lack the column {by!r}. They have {listing(obs.variables)}."
            )
        codes, distinct = pd.factorize(np.broadcast_to(obs[by].values, obs.sizes["obs"]))
        number = np.append(index_of(by, distinct, sites.to_numpy()), -1)[codes]
        return xr.Variable("obs", np.append(self.coefficients[name].values, np.nan)[number])

    def __repr__(self) -> str:
        table = self.coefficients.to_dataframe().to_string(
            max_rows=10, float_format="{:.3g}".format
        )
        return f"LinearProxyModel of {self.variable!r}\n{table}"


def _variable_of(state: State, variable: Hashable) -> Hashable:
    fields = state.geometry.fields
    if variable in fields or (variable is None and len(fields) == 1):
        return fields[0] if variable is None else variable
    other = "." if variable is None else f", and not {variable!r}.{suggestion(variable, fields)}"
    raise ValueError(
        f"The proxies are to respond to one of {listing(fields)}{other} Name it as variable=."
    )


def _column_of_sites(table: Table, by: Hashable) -> Hashable:
    if name := next(filter(None, map(table.find, SITE_COLUMNS if by is None else [by])), None):
        return name
    raise ValueError(
        f"Each proxy needs a name, in the column {by or 'site'!r}, but the table has "
        f"{listing(table.columns)}. Add that column, or name another as by=."
    )


def _warn_of_single_steps(
    table: Table, usable: np.ndarray, by: Hashable, record: xr.Dataset
) -> None:
    """Warn of proxies with no span that are fitted to a finer record, as yearly ones to months."""
    (code, times), steps = distinct_times(table), Geometry(record).times
    if TIME_SPAN in table.columns:
        usable = usable & pd.isna(table.column(TIME_SPAN))
    if steps is None or steps.size < 2 or not usable.any():
        return
    clock = Clock("time", steps.values)
    when = pd.Series(clock.measure(times)[code[usable]]).sort_values()
    sites = table.column(by)[usable][when.index]
    apart = when.groupby(sites).diff().groupby(sites).median()
    if len(coarse := apart.index[apart > _COARSER * np.median(np.diff(np.sort(clock.values)))]):
        warn(
            f"The proxies {listing(coarse, 4)} have no time_span, so each value is fitted to the "
            "one step of the record at its time, such as January for a ring dated 1 January. A "
            "reconstruction of longer periods would take that for the whole period. Give each "
            "value the time_span that it records, centred on its time: '365D' and 2 July for a "
            "year."
        )


def _as_if_of(proxies: xr.Dataset, variable: Hashable) -> xr.Dataset:
    """A table of proxies as observations of a variable, without what tells their own units."""
    obs = proxies.drop_vars(["units", "standard_name"], errors="ignore")
    fields = np.full(obs.sizes["obs"], str(variable), object)
    return obs.assign(field=("obs", fields), value=obs["value"].drop_attrs(deep=False))


def _lines(pairs: pd.DataFrame, by: Hashable, fewest: int) -> pd.DataFrame:
    """The least-squares line of ``y`` on ``x`` for each site that has enough pairs, and scatter."""
    means, count = pairs.groupby(by).mean(), pairs.groupby(by).size()
    dx, dy = (pairs[name] - pairs.groupby(by)[name].transform("mean") for name in "xy")
    xx, xy, yy = (one.groupby(pairs[by]).sum() for one in (dx * dx, dx * dy, dy * dy))
    slope = xy / xx
    residual = ((dy - dx * pairs[by].map(slope).astype(float)) ** 2).groupby(pairs[by]).sum()
    columns = {"slope": slope, "intercept": means["y"] - slope * means["x"]}
    columns |= {"error_std": (residual / (count - 2)) ** 0.5, "correlation": xy / (xx * yy) ** 0.5}
    varies = (xx > 1e-24 * count * means["x"] ** 2) & (residual > 1e-24 * yy)
    return pd.DataFrame(columns | {"count": count})[(count >= fewest) & varies]
