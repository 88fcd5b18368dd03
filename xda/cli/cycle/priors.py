"""The table ``[parameters]`` of a run's file, which `xda calibrate` and `xda cycle` share."""

import math
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.calibrating.priors import from_shares, parameters
from xda.cli.cycle.tables import Keys
from xda.files import existing, open_labelled
from xda.grids.detect.roles import find_member_dim
from xda.kernels.random import Streams
from xda.keywords import is_number
from xda.messages import listing, suggestion
from xda.perturbing.perturb import random_fields

#: The keys of each distribution, and SciPy's name and arguments for it.
_DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], str, Callable[..., tuple[float, ...]]]] = {
    "normal": (("mean", "std"), "norm", lambda mean, std: (mean, std)),
    "lognormal": (("median", "log_std"), "lognorm", lambda median, std: (std, 0, median)),
    "uniform": (("low", "high"), "uniform", lambda low, high: (low, high - low)),
    "loguniform": (("low", "high"), "loguniform", lambda low, high: (low, high)),
    "triangular": (
        ("low", "mode", "high"),
        "triang",
        lambda low, mode, high: ((mode - low) / (high - low or math.nan), low, high - low),
    ),
}
_SCALES = ("length_scale", "vertical_scale", "layer_correlation")
_OF_ANY = ("distribution", "units", "grid", *_SCALES)


def read_priors(entries: object, members: int | None, seed: int) -> xr.Dataset:
    """Draw the parameters that the table's `entries` describe."""
    if not isinstance(entries, Mapping) or not entries:
        raise ValueError(
            "There are no parameters. Give each a line under [parameters], as in "
            'k = { distribution = "lognormal", median = 2, log_std = 1 }.'
        )
    tables = {n: entry for n, entry in entries.items() if not is_number(entry)}
    priors: dict[Hashable, Any] = dict(entries)
    priors |= {n: _from_file(n, one) for n, one in tables.items() if _is_file(n, one)}
    drawn = (one for one in priors.values() if isinstance(one, xr.DataArray))
    count = members or next((one.sizes[find_member_dim(one.to_dataset())] for one in drawn), None)
    if count is None:
        raise ValueError("members is missing. Give their number, before the first table.")
    attrs = {}
    for name in (name for name, entry in tables.items() if not _is_file(name, entry)):
        table = _keys(name, tables[name])
        with table.blamed():
            priors[name] = _prior(name, table, count, seed)
        attrs[name] = {"units": table.text("units")} if "units" in table.entries else {}
    found = parameters(priors, count, rng=seed)
    return found.assign({name: found[name].assign_attrs(own) for name, own in attrs.items()})


def _is_file(name: str, entry: object) -> bool:
    if not isinstance(entry, Mapping):
        raise ValueError(
            f"parameters.{name} is {entry!r}. Give a number to keep it fixed, or a table such as "
            '{ distribution = "uniform", low = 0, high = 1 }.'
        )
    return "file" in entry


def _keys(name: str, entry: Mapping[str, Any]) -> Keys:
    """A parameter's table, once it has just the keys that its distribution takes."""
    if str(kind := entry.get("distribution")) not in _DISTRIBUTIONS:
        raise ValueError(
            f"parameters.{name}.distribution is {'missing' if kind is None else repr(kind)}."
            f"{suggestion(kind, _DISTRIBUTIONS)} Choose from {listing(_DISTRIBUTIONS)}, or give "
            "your own members as a file."
        )
    return Keys(f"parameters.{name}", entry, [*_DISTRIBUTIONS[str(kind)][0], *_OF_ANY], {})


def _prior(name: str, table: Keys, members: int, seed: int) -> object:
    """A distribution or, for a parameter with a grid, a field that is drawn from it."""
    from scipy import special, stats

    keys, family, arguments = _DISTRIBUTIONS[table.entries["distribution"]]
    values = [table.get(key, is_number, "a number, without quotes", ...) for key in keys]
    distribution = getattr(stats, family)(*arguments(*values))
    with np.errstate(all="ignore"):
        if not np.isfinite(distribution.median()):
            raise ValueError(
                f"there is no {table.entries['distribution']} distribution with these values. A "
                "spread and what is taken the logarithm of must be above 0, and high above low."
            )
    scales = {key: table.entries[key] for key in _SCALES if key in table.entries}
    if "grid" not in table.entries:
        return table.refuse("grid", f"one, for {listing(scales)}") if scales else distribution
    generator = Streams(seed).generator(f"prior of {name}")
    noise = random_fields(_grid(name, table), members, **scales, rng=generator)
    return from_shares(name, distribution, special.ndtr(noise.astype(float)))


def _grid(name: str, table: Keys) -> xr.DataArray:
    """An array on a field's grid: a variable of a file, or one with evenly spaced coordinates."""
    wanted = (
        'a file, as in "grid.nc:k", or the first and last centre and the number of cells along '
        "each dimension, as in { y = [950, 50, 10], x = [50, 1950, 20] }"
    )
    if isinstance(given := table.entries["grid"], str):
        return _variable(given, name)
    is_table = isinstance(given, Mapping) and given
    if not is_table or not all(_is_axis(axis) for axis in given.values()):
        table.refuse("grid", wanted)
    coords = {dim: np.linspace(*axis) for dim, axis in given.items()}
    return xr.DataArray(np.zeros([len(axis) for axis in coords.values()]), coords, list(coords))


def _is_axis(axis: object) -> bool:
    is_triple = isinstance(axis, list) and len(axis) == 3 and all(map(is_number, axis))
    return is_triple and type(axis[2]) is int and axis[2] > 0  # type: ignore[index]


def _variable(text: str, name: str) -> xr.DataArray:
    """The variable that FILE:NAME names or, without a NAME, that which is called `name`."""
    path, chosen = (text, name) if Path(text).exists() else text.rpartition(":")[::2]
    with open_labelled(existing(path or text)) as data:
        if chosen not in data.data_vars:
            raise ValueError(
                f"{path} has no variable {chosen!r}. It has {listing(data.data_vars)}. Name one, "
                f'as in "{path}:NAME".'
            )
        return data[chosen].load().rename(name)


def _from_file(name: str, entry: Mapping[str, Any]) -> xr.DataArray:
    table = Keys(f"parameters.{name}", entry, ["file"], {})
    with table.blamed("file"):
        field = _variable(table.text("file"), name)
        if find_member_dim(field.to_dataset()) is None:
            raise ValueError(
                f"{name!r} is along {listing(field.dims)}. Give it a dimension 'member'."
            )
    return field
