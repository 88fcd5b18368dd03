"""The keyword ``by``: sorting observations or cells into groups, by labels or by bins."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.grids.times import is_dated
from xda.messages import listing, suggestion

#: A name, a part of a date such as "time.month", bins by name, an array of labels, or a list.
GroupBy = Hashable | Mapping[Any, ArrayLike] | xr.DataArray | Sequence[Any] | None
#: Gives the labels that a name or a user's array stands for, or None if there is no such name.
Lookup = Callable[[Hashable | xr.DataArray], xr.Variable | None]
_MOST_GROUPS = 10**8


class Key(NamedTuple):
    """One dimension of the groups. `number` has each case's place along it, or −1 for none."""

    name: Hashable
    number: xr.Variable
    coords: dict[Hashable, xr.Variable]

    @property
    def size(self) -> int:
        """The number of groups along this dimension."""
        return self.coords[self.name].size


def entries_of(by: GroupBy) -> list[tuple[Hashable | xr.DataArray, ArrayLike | None]]:
    """What `by` groups by, each with the edges of its bins if it has any."""
    if isinstance(by, Mapping):
        return list(by.items())
    if isinstance(by, list | tuple):
        return [entry for one in by for entry in entries_of(one)]
    if isinstance(by, np.ndarray | pd.Series):
        by = xr.DataArray(np.asarray(by), dims="obs", name=getattr(by, "name", None))
    return [] if by is None else [(by, None)]


def key_of(
    source: Hashable | xr.DataArray,
    edges: ArrayLike | None,
    lookup: Lookup,
    *,
    known: Collection[Hashable],
    taken: Collection[Hashable] = (),
) -> Key:
    """Group by one entry of ``by``. `known` are the names on offer, and `taken` those to avoid."""
    name = (source.name or "group") if isinstance(source, xr.DataArray) else source
    if (labels := lookup(source)) is None:
        owner, _, name = str(source).rpartition(".")
        labels = _part_of_dates(lookup(owner) if owner else None, name, source, known)
    name = f"{name}_group" if name in taken else name
    values = np.asarray(labels.values).ravel()
    if edges is not None:
        number, coords = _bins(name, values, edges)
    else:
        number, distinct = _labels(name, values)
        coords = {name: xr.Variable([name], distinct)}
    coords[name].attrs = {k: v for k, v in labels.attrs.items() if k in ("units", "positive")}
    return Key(name, xr.Variable(labels.dims, number.reshape(labels.shape)), coords)


def _part_of_dates(
    dates: xr.Variable | None, part: str, source: object, known: Collection[Hashable]
) -> xr.Variable:
    if dates is None:
        raise ValueError(
            f"by={source!r} is not a column or a coordinate.{suggestion(source, known)} Choose "
            f"from {listing(known, 30)}, or a part of a date such as 'time.month'."
        )
    values = np.asarray(dates.values)
    present = pd.notna(values)
    if not is_dated(values[present]) or not hasattr(
        parts := xr.DataArray(values[present]).dt, part
    ):
        raise ValueError(
            f"by={source!r} needs dates, and a part of them such as year, season, month or hour. "
            "For times that are plain numbers, give bins, as in by={'time': [0, 10, 20]}."
        )
    found = getattr(parts, part).values
    if present.all():
        return xr.Variable(dates.dims, found.reshape(dates.shape))
    labels = np.full(dates.shape, None, object)
    labels[present] = found
    return xr.Variable(dates.dims, labels)


def _labels(name: Hashable, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each value's label, and the labels in order. An empty text is no label."""
    column = pd.Series(values).infer_objects()
    if values.dtype.kind in "OUT":
        column = column.where(column != "")
    try:
        number, labels = pd.factorize(column, sort=True)
    except TypeError:
        number, labels = pd.factorize(column)
    if name == "season":
        order = np.argsort(
            pd.Index(["DJF", "MAM", "JJA", "SON"]).get_indexer(labels), kind="stable"
        )
        number, labels = np.append(np.argsort(order), -1)[number], labels[order]
    return number, np.asarray(labels)


def _bins(
    name: Hashable, values: np.ndarray, given: ArrayLike
) -> tuple[np.ndarray, dict[Hashable, xr.Variable]]:
    """Sort values into bins that hold their lower edge. The last holds its upper edge too."""
    try:
        edges = np.asarray(given, values.dtype if values.dtype.kind in "OM" else None)
        edges = pd.to_timedelta(edges).to_numpy() if values.dtype.kind == "m" else edges
        is_rising = edges.ndim == 1 and len(edges) > 1 and (edges[1:] > edges[:-1]).all()
        number = edges.searchsorted(values, side="right") - 1 - (values == edges[-1])
        middles = edges[:-1] + (edges[1:] - edges[:-1]) / 2
    except (TypeError, ValueError, IndexError):
        is_rising = False
    if not is_rising:
        raise ValueError(
            f"The bins of {name!r} are {given!r}, and its values are such as "
            f"{listing(values[:2])}. Give two or more rising edges of that kind, as in "
            f"by={{'depth': [0, 50, 200]}}."
        )
    if edges.dtype.kind == "f":
        # A bin that is open to one side is known by its other edge.
        middles = np.where(
            np.isfinite(middles), middles, np.where(np.isinf(edges[1:]), edges[:-1], edges[1:])
        )
    sides = {name: middles, f"{name}_lower": edges[:-1], f"{name}_upper": edges[1:]}
    coords = {key: xr.Variable([name], side) for key, side in sides.items()}
    return np.where(pd.notna(values) & (number < len(middles)), number, -1), coords


def combined(keys: Sequence[Key]) -> tuple[xr.Variable, list[int]]:
    """Each case's flat number among the groups of all `keys`, or −1, and the groups' shape."""
    shape = [key.size for key in keys]
    if len({key.name for key in keys}) < len(keys):
        raise ValueError(f"by= has a name twice, among {listing(key.name for key in keys)}.")
    if math.prod(shape) > _MOST_GROUPS:
        raise ValueError(
            f"by= makes {' × '.join(map(str, shape))} groups, which is too many. Group by fewer "
            "names, or give bins, as in by={'lat': [-90, -30, 30, 90]}."
        )
    number = xr.Variable((), 0)
    for key in keys:
        number = (number * key.size + key.number).where((number >= 0) & (key.number >= 0), -1)
    return number, shape
