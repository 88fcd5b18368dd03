"""Which observations each analysis of a validation withholds."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.grids.horizontal.metric import Metric
from xda.keywords import whole_number
from xda.messages import listing, suggestion
from xda.obs_tools.quality.places import horizontal, is_listed
from xda.observing.table import Table

Withheld = ArrayLike | Mapping[Hashable, object]


def deal(table: Table, by: Hashable, count: int) -> np.ndarray:
    """Assign each observation a fold, or −1 if it has no group and so is always assimilated."""
    whole_number("folds", count, 2)
    if (name := table.find(by)) is not None:
        groups = pd.factorize(table.column(name), sort=False)[0]
        groups[table.column(name).astype(str) == ""] = -1
    elif by in ("station", "region"):
        groups, places = _stations(table)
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


def _stations(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The station number of each observation, and the stations' points in three dimensions."""
    if not (position := horizontal(table)):
        raise ValueError(
            f"The observations have no positions to withhold by. They have "
            f"{listing(table.columns)}. Name one of those as by=."
        )
    points = Metric(tuple(position)).embed(position, table.count)
    known, groups = np.isfinite(points).all(axis=1) & table.present, np.full(table.count, -1)
    places, number = np.unique(points[known].astype(np.float32), axis=0, return_inverse=True)
    groups[known] = number.ravel()
    return groups, places.astype(float)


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
