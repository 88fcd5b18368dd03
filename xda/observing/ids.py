"""Matching observations to gauges, catchments and reaches by their ids."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.accounting.contents import spelled
from xda.accounting.topics import Topic, is_plainly_id, topic_of
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import looks_horizontal, role_of_name
from xda.observing.table import Table


class Matched(NamedTuple):
    """Which observations are `given` an id in their column `name`, and its `place` or −1."""

    name: Hashable
    place: np.ndarray
    given: np.ndarray


def is_count(labels: np.ndarray) -> bool:
    """Whether labels only number their entries, from 0 or from 1."""
    numeric = labels.dtype.kind in "fiu" and len(labels) > 0
    return bool(numeric and labels[0] in (0, 1) and (np.diff(labels) == 1).all())


def id_variables(geometry: Geometry, dim: Hashable) -> list[Hashable]:
    """The variables that name the entries along a dimension, with its own coordinate first."""
    if dim == geometry.member or role_of_name(dim) in ("vertical", "time"):
        return []
    found = [
        name
        for name, variable in geometry.variables.items()
        if variable.dims in ((dim,), (geometry.member, dim))
        and name not in geometry.roles
        and _holds_ids(name, variable, geometry)
    ]
    return sorted(found, key=lambda name: name != dim)


def _holds_ids(name: Hashable, variable: xr.Variable, geometry: Geometry) -> bool:
    said = topic_of(name, variable.attrs) is Topic.ID
    if name not in variable.dims:
        is_coordinate = name in geometry.data.coords
        if is_coordinate and not said and variable.dtype.kind in "OSU":
            return pd.Index(known := ids_of(geometry, name))[_is_given(known)].is_unique
        return said and (is_coordinate or variable.dtype.kind != "f" or is_plainly_id(name))
    if variable.dtype.kind != "f":
        return variable.dtype.kind not in "mM"
    # xarray turns whole numbers into floats if they have a fill value.
    stored = np.dtype(variable.encoding.get("dtype", float)).kind in "iu"
    whole = not (variable.values[~np.isnan(variable.values)] % 1).any()
    return whole and (said or (stored and not variable.attrs.get("units")))


def ids_of(geometry: Geometry, name: Hashable) -> np.ndarray:
    """The ids that a variable holds. Opening members' files may have given it members."""
    return geometry.variables[name].isel({geometry.member: 0}, missing_dims="ignore").values


def match_ids(table: Table, rows: np.ndarray, geometry: Geometry, dim: Hashable) -> Matched | None:
    """Find some observations' ids along a dimension. None if the table has no column of them."""
    for name in id_variables(geometry, dim):
        if (column := table.find(name)) is None:
            continue
        known = ids_of(geometry, name)
        # The number of a mesh's cell is no name: it changes when the mesh is cut.
        if is_count(known) and looks_horizontal(name) and geometry.grid_along(dim):
            continue
        wanted = table.column(column)[rows]
        if (given := _is_given(wanted)).any():
            return Matched(column, np.where(given, index_of(name, wanted, known), -1), given)
    return None


def index_of(name: Hashable, wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The index of each wanted id among those `known`, or −1. "007", 7 and 7.0 are one id."""
    which, distinct = pd.factorize(wanted)
    places = np.flatnonzero(_is_given(known))
    index = pd.Index(known[places])
    if not index.is_unique:
        raise ValueError(f"The labels of {name!r} repeat. Make them distinct.")
    found = index.get_indexer(pd.Index(distinct))
    alike = known.dtype.kind in "fiu" and wanted.dtype.kind in "fiu"
    if not alike and (lost := found < 0).any():
        plain = pd.Index([_plain(one) for one in index])
        single = np.flatnonzero(~plain.duplicated(keep=False))
        again = plain[single].get_indexer([_plain(one) for one in distinct[lost]])
        found[lost] = np.append(single, -1)[again]
    return np.append(np.append(places, -1)[found], -1)[which]


def _is_given(ids: np.ndarray) -> np.ndarray:
    """Which ids are neither missing nor blank."""
    if ids.dtype.kind not in "OSU":
        return np.asarray(pd.notna(ids))
    which, distinct = pd.factorize(ids)
    return np.array([*(bool(spelled(one).strip()) for one in distinct), False])[which]


def _plain(label: object) -> str:
    text = spelled(label).strip().casefold()
    return text.lstrip("0") if text.isdigit() else text
