"""Validation: withhold some observations, analyse the others, and score on those withheld."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.analysis.obs_bias import BiasModel
from xda.analysis.options.errors import CorrelatedErrors, ObservationBias
from xda.diagnostics import consistency, observed
from xda.diagnostics.runs import without_land
from xda.grids.state import Labelled
from xda.keywords import whole_number
from xda.messages import XdaWarning, listing, once_each, suggestion, warn
from xda.obs_tools.bias import residuals
from xda.obs_tools.innovations import COMPARING, SEEING
from xda.obs_tools.quality.places import SITE_COLUMNS, horizontal, is_listed, place_numbers
from xda.obs_tools.withheld import at_each_time, compare, tell_of_unscored
from xda.observing.table import Table

_TITLES = {"count": "withheld", "coverage": "within 90%", "chi_squared": "χ²"}
#: The withheld observations beside the prior and beside the posterior, and the assimilated ones.
FoldTables = tuple[xr.Dataset, xr.Dataset, xr.Dataset]
#: The warnings about observations that one fold left out. They are summed over the folds instead.
_OF_ONE_FOLD = (
    r"\d+ (of \d+ observations were left out|observations l\w+ where)|Observations outside"
)


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """What `.enkf.validate` found. It prints as its `scores` and its `consistency`.

    Attributes
    ----------
    prior, posterior : xarray.Dataset
        The withheld observations, as `.da.innovations` gives them, with their ``fold``. The
        scores and plots of ``.da`` work on them, as in ``posterior.da.rank_histogram()``.
    assimilated : xarray.Dataset
        The other observations of every fold, with their ``innovation`` and ``residual``.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([[-1.0] * 2, [0] * 2, [1] * 2], {"x": [0, 1]}, ("member", "x"), "t")
    >>> found = prior.enkf.validate(xda.observations("t", 2.0, error_std=1.0, x=[0, 1]))
    >>> found.posterior["innovation"].values.round(6)
    array([1., 1.])
    """

    prior: xr.Dataset
    posterior: xr.Dataset
    assimilated: xr.Dataset

    def scores(self, by: Hashable | None = None) -> pd.DataFrame:
        """The prior's and the posterior's scores on the withheld rows.

        ``within 90%`` is the share of observations inside the 90% interval of spread and error
        together. With honest uncertainty it is near 0.9, and ``χ²`` is near 1.

        Parameters
        ----------
        by : str, optional
            A column, such as ``"fold"``, to score each of its values apart.

        Returns
        -------
        pandas.DataFrame
            A row for each field, value of `by` and estimate.

        Raises
        ------
        ValueError
            If `by` is no column.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], dims="member", name="t").expand_dims(x=[0, 1])
        >>> found = prior.enkf.validate(xda.observations("t", 2.0, error_std=1.0, x=[0, 1]))
        >>> found.scores()["rmse"].round(6).tolist()
        [2.0, 1.0]
        """
        tables = {"prior": self.prior, "posterior": self.posterior}
        frames = {name: _frame(observed.statistics(t, _keys(by))) for name, t in tables.items()}
        frame = pd.concat(frames, names=["estimate"]).query("count > 0")
        frame = frame.reorder_levels([*frame.index.names[1:], "estimate"])
        frame = frame.sort_index(level=frame.index.names[:-1], sort_remaining=False, kind="stable")
        return frame.drop(columns="offered").rename(columns=_TITLES)

    def consistency(self, by: Hashable | None = None) -> pd.DataFrame:
        """The assimilated observations' ``χ²``, and the errors that `.da.desroziers` estimates.

        Parameters
        ----------
        by : str, optional
            As for `scores`.

        Returns
        -------
        pandas.DataFrame
            A row for each field and value of `by`.

        Raises
        ------
        ValueError
            If `by` is no column.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], dims="member", name="t").expand_dims(x=[0, 1])
        >>> found = prior.enkf.validate(xda.observations("t", 2.0, error_std=1.0, x=[0, 1]))
        >>> found.consistency()["χ²"].round(6).tolist()
        [2.0]
        """
        found = consistency.desroziers(self.assimilated, _keys(by))
        found["χ²"] = consistency.chi_squared(self.assimilated, _keys(by))
        return _frame(found).dropna(how="all")

    def _parts(self) -> dict[str, pd.DataFrame]:
        return {"Withheld observations": self.scores(), "Assimilated": self.consistency()}

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{title}\n{frame.to_string(float_format='{:.3f}'.format)}"
            for title, frame in self._parts().items()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p><b>{title}</b></p>{frame.to_html(float_format='{:.3f}'.format)}"
            for title, frame in self._parts().items()
        )


def _keys(by: Hashable | None) -> list[Hashable]:
    return list(dict.fromkeys(["field"] if by is None else ["field", by]))


def _frame(statistics: xr.Dataset) -> pd.DataFrame:
    return statistics.to_dataframe(list(next(iter(statistics.data_vars.values())).dims))


def validate(
    prior: Labelled,
    table: Table,
    folds: np.ndarray,
    assimilate: Callable[..., Labelled | xr.DataTree],
    keywords: Mapping[str, Any],
) -> Validation:
    """Analyse and score each fold. `folds` has each observation's fold, or −1 if never withheld."""
    require_posterior_predicts(keywords)
    seeing: dict[str, Any] = {key: keywords.get(key) for key in COMPARING}

    def of_fold(given: np.ndarray, withheld: np.ndarray) -> FoldTables:
        kept, others = (table.dataset.isel(obs=rows) for rows in (given, withheld))
        result = assimilate(kept, **_for_rows(keywords, given, table.count))
        if isinstance(result, xr.DataTree):
            before, after = (without_land(result[name]) for name in ("forecast", "analysis"))
            used = result["observations"].to_dataset().compute()
            seeing["operator"] = at_each_time(keywords.get("operator"), prior)
        else:
            before, after = prior, result
            used = _assimilated(prior, kept, result, _for_rows(keywords, given, table.count))
        return compare(before, others, **seeing), compare(after, others, **seeing), used

    return over_folds(table, folds, of_fold, keywords)


def require_posterior_predicts(keywords: Mapping[str, Any]) -> None:
    """Refuse predictions from elsewhere, which are of the prior alone."""
    if keywords.get("predicted") is not None:
        raise ValueError("A validation must predict from the posterior. Give an operator=.")


def over_folds(
    table: Table,
    folds: np.ndarray,
    of_fold: Callable[[np.ndarray, np.ndarray], FoldTables],
    keywords: Mapping[str, Any],
) -> Validation:
    """Join what ``of_fold(given, withheld)`` finds for the observations of each fold."""
    parts: list[tuple[xr.Dataset, ...]] = []
    numbers = np.unique(folds[folds >= 0])
    with once_each(), warnings.catch_warnings():
        if len(numbers) > 1:
            warnings.filterwarnings("ignore", _OF_ONE_FOLD, XdaWarning)
        for fold in numbers:
            *scored, used = of_fold(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold))
            used = used.assign(predicted_spread=consistency.predicted_variance(used) ** 0.5)
            used = used.drop_dims(set(used.dims) - {"obs"})
            parts.append(tuple(_of_fold(one, fold) for one in (*scored, used)))
    order = np.argsort(np.argsort(folds[folds >= 0], kind="stable"))
    before, after, used = (_joined(list(tables)) for tables in zip(*parts, strict=True))
    if len(numbers) > 1:
        _tell_of_idle(used, len(numbers))
    tell_of_unscored(after, table.present[folds >= 0][np.argsort(order)])
    _warn_of_biased(keywords.get("obs_bias"), table, folds >= 0)
    if keywords.get("static") is not None:
        warn(
            "The withheld rows do not see the static ensemble's spread. Judge them by rmse and "
            "bias, and the uncertainty by .consistency()."
        )
    return Validation(before.isel(obs=order), after.isel(obs=order), used)


def _assimilated(
    prior: Labelled, kept: xr.Dataset, posterior: Labelled, keywords: Mapping[str, Any]
) -> xr.Dataset:
    """The assimilated observations of one analysis, with innovations and residuals as in a run."""
    screening = (*SEEING, "outliers", "static", "obs_bias")
    seeing: dict[str, Any] = {key: keywords.get(key) for key in screening}
    used = compare(prior, kept, **seeing)
    return used.assign(residual=residuals(prior, kept, posterior, keywords)[0])


def _warn_of_biased(bias: ObservationBias | None, table: Table, withheld: np.ndarray) -> None:
    if bias is not None and (count := (BiasModel.plan(bias, table).group[withheld] >= 0).sum()):
        warn(
            f"{count} of the {withheld.sum()} withheld observations may be biased, and are scored "
            "as they are, which favours an analysis that shares their bias. Judge obs_bias by the "
            f"anchors' rows in .scores(by={bias.by or 'field'!r}), or withhold only such rows."
        )


def _tell_of_idle(given: xr.Dataset, folds: int) -> None:
    """Warn once, for all folds, of the rows that were `given` and had no effect."""
    status = given["status"].values
    flat = (status == "used") & (given["predicted_spread"].values == 0)
    counts = pd.Series(np.where(flat, "with no spread", status)).value_counts()
    if len(counts := counts.drop("used", errors="ignore")):
        warn(
            f"Over the {folds} folds, {counts.sum()} of {len(status)} rows to assimilate were left "
            f"out: {', '.join(f'{count} {reason}' for reason, count in counts.items())}. The "
            "result's .assimilated tells which."
        )


def _for_rows(keywords: Mapping[str, Any], rows: np.ndarray, count: int) -> Mapping[str, Any]:
    matrix = keywords.get("error_covariance")
    if isinstance(matrix, CorrelatedErrors | None):
        return keywords
    if np.shape(matrix) != (count, count):
        raise ValueError(
            f"error_covariance has the shape {np.shape(matrix)}. Give it for all {count} "
            "observations, with those that are withheld."
        )
    return {**keywords, "error_covariance": np.asarray(matrix)[np.ix_(rows, rows)]}


def _of_fold(table: xr.Dataset, fold: int) -> xr.Dataset:
    return table.assign(fold=("obs", np.full(table.sizes["obs"], fold)))


def _joined(tables: list[xr.Dataset]) -> xr.Dataset:
    return xr.concat(tables, "obs", data_vars="all", coords="minimal", compat="override")


Withheld = ArrayLike | Mapping[Hashable, object]


def deal(table: Table, by: Hashable, count: int) -> np.ndarray:
    """Assign each observation a fold, or −1 if it has no group and so is always assimilated."""
    whole_number("folds", count, 2)
    if (name := table.find(by)) is not None:
        groups = pd.factorize(table.column(name), sort=False)[0]
        groups[table.column(name).astype(str) == ""] = -1
    elif by in (*SITE_COLUMNS, "region"):
        if not horizontal(table):
            raise ValueError(
                f"The observations have no positions to withhold by. They have "
                f"{listing(table.columns)}. Name one of those as by=."
            )
        groups, places = place_numbers(table)
        if by == "region" and len(places):
            groups = np.append(_regions(places, count), -1)[groups]
    else:
        raise ValueError(
            f"by={by!r} is not a column.{suggestion(by, table.columns)} Choose 'station', "
            f"'region', or one of {listing(table.columns)}."
        )
    distinct = np.unique(groups[table.present & (groups >= 0)])
    if len(distinct) < 2:
        raise ValueError(
            f"The observations are of {len(distinct)} {by}, so none can be withheld from the "
            "others. Choose another by=, or give withhold=."
        )
    # Shuffled, since neighbours in a file are often neighbours on the map, but the same each time.
    folds = np.full(groups.max() + 2, -1)
    folds[np.random.default_rng(0).permutation(distinct)] = np.arange(len(distinct)) % count
    return folds[groups]


def _regions(places: np.ndarray, count: int) -> np.ndarray:
    """Compact regions with equally many places, made by cutting across the longest axis."""
    count = min(count, len(places))
    if count == 1:
        return np.zeros(len(places), int)
    centred = places - places.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = np.argsort(centred @ (axis * np.sign(axis[abs(axis).argmax()])), kind="stable")
    half, found = count // 2, np.empty(len(places), int)
    first, second = np.split(order, [len(places) * half // count])
    found[first] = _regions(places[first], half)
    found[second] = half + _regions(places[second], count - half)
    return found


def chosen(table: Table, withhold: Withheld) -> np.ndarray:
    """Make one fold, numbered 0, of the observations that `withhold` picks. Others get −1."""
    if isinstance(withhold, Mapping):
        rows = np.ones(table.count, bool)
        for name, wanted in withhold.items():
            if table.find(name) is None:
                raise ValueError(
                    f"withhold names {name!r}, but the columns are {listing(table.columns)}."
                    f"{suggestion(name, table.columns)}"
                )
            column = table.column(table.find(name))
            if isinstance(wanted, slice):
                rows &= _between(name, column, wanted)
            else:
                rows &= is_listed(column, wanted)
    else:
        rows = np.asarray(withhold)
        along = not isinstance(withhold, xr.DataArray) or withhold.dims == ("obs",)
        if rows.dtype != bool or rows.shape != (table.count,) or not along:
            raise TypeError(
                "withhold must be true or false for each row, as in obs['lat'] > 40, or a mapping "
                "such as {'platform': ['A', 'B']} or {'lon': slice(-10, 5)}."
            )
    if not (rows & table.present).any() or not (~rows & table.present).any():
        raise ValueError(
            f"withhold picks {(rows & table.present).sum()} of the {table.present.sum()} "
            "observations. Withhold some, and leave some to assimilate."
        )
    return np.where(rows, 0, -1)


def _between(name: Hashable, column: np.ndarray, ends: slice) -> np.ndarray:
    if str(name).lower() in ("lon", "longitude") and None not in (ends.start, ends.stop):
        width = ends.stop - ends.start
        return (column - ends.start) % 360 <= (width if width >= 360 else width % 360)
    # As in xarray's sel, both ends count, and a date stands for its whole day or month.
    numbered = pd.Series(np.arange(len(column)), column)[pd.notna(column)].sort_index()
    return np.isin(np.arange(len(column)), numbered.loc[ends.start : ends.stop])
