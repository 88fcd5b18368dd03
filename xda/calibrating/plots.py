"""Plots of a calibration: the prior against the posterior, and the fit to the observations."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.archive.format import ITERATION, PARAMETERS, PREDICTED
from xda.diagnostics.plots.subject import COLOURS, drawing, label_of, numbers_for
from xda.grids.detect.roles import require_member_dim
from xda.messages import listing, suggestion, warn
from xda.observing.table import Table
from xda.run_names import OBSERVATIONS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDS = {"prior": (0, COLOURS["forecast"]), "posterior": (-1, COLOURS["analysis"])}
_MOST_SITES = 30


def is_calibration(data: object) -> bool:
    """Whether `data` is the result of a calibration, with its iterations."""
    return isinstance(data, xr.DataTree) and PARAMETERS in data.children and ITERATION in data.dims


def _required(data: object) -> xr.DataTree:
    if not is_calibration(data):
        raise ValueError(
            "This plot is of a calibration. Take it of the whole result of .enkf.calibrate, as in "
            "fit.da.plot.fit()."
        )
    assert isinstance(data, xr.DataTree)
    return data


def parameters(data: object, variable: Hashable, ax: Axes | None) -> Axes:
    """Draw the members before and after: of one `variable`, or of all on a common scale."""
    group = _required(data)[PARAMETERS].to_dataset()
    names = [n for n, v in group.data_vars.items() if ITERATION in v.dims and v.dtype.kind == "f"]
    if variable is not None and variable not in names:
        raise ValueError(
            f"There is no parameter {variable!r}.{suggestion(variable, names)} Choose from "
            f"{listing(names)}."
        )
    member, chosen = require_member_dim(group), names if variable is None else [variable]
    scalars = [name for name in chosen if group[name].ndim == 2]
    if left_out := [name for name in chosen if name not in (scalars or chosen[:1])]:
        warn(
            f"The plot leaves out {listing(left_out)}. Name one, as in parameters({left_out[0]!r})."
        )
    with drawing(ax) as ax:
        if len(scalars) > 1:
            _side_by_side(ax, group, scalars)
        elif scalars:
            _histograms(ax, group[scalars[0]])
        else:
            _cell_by_cell(ax, group[chosen[0]], member)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def _side_by_side(ax: Axes, group: xr.Dataset, names: list[Hashable]) -> None:
    """Each parameter's members by their quantile in the prior, which suits any scale."""
    for row, name in enumerate(names):
        values = group[name].values
        shares = (np.arange(values.shape[1]) + 0.5) / values.shape[1]
        for offset, (label, (index, colour)) in zip((-0.13, 0.13), _ENDS.items(), strict=True):
            places = _quantiles(values[index], np.sort(values[0]), shares)
            style: dict[str, Any] = {"color": colour, "alpha": 0.5, "label": None if row else label}
            ax.plot(100 * places, np.full(len(places), row + offset), "|", ms=9, **style)
    ranges = (np.quantile(group[name].values[-1], [0.05, 0.95]) for name in names)
    pairs = zip(names, ranges, strict=True)
    labels = [f"{label_of(group[n], n)}\n{low:.3g} to {high:.3g}" for n, (low, high) in pairs]
    ax.set_yticks(range(len(names)), labels)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="percentile of the prior")


def _quantiles(values: np.ndarray, ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Where `values` lie among the prior's members. Those beyond them all go on past 0 and 1."""
    beyond = values - values.clip(ordered[0], ordered[-1])
    return np.asarray(np.interp(values, ordered, shares) + beyond / (np.ptp(ordered) or 1))


def _histograms(ax: Axes, parameter: xr.DataArray) -> None:
    values = parameter.values
    is_wide = values.min() > 0 and values.max() > 10 * np.median(values[0])
    for label, (index, colour) in _ENDS.items():
        # Each has its own bins, since the posterior may be far narrower than the prior.
        own = values[index]
        edges = np.histogram_bin_edges(np.log(own) if is_wide else own, "sqrt")
        bins = list(np.exp(edges) if is_wide else edges)
        if not np.ptp(own):
            ax.vlines(own[0], 0, len(own), colour, label=label)
            continue
        ax.hist(own.clip(bins[0], bins[-1]), bins, color=colour, alpha=0.6, label=label)
    ax.set(xlabel=label_of(parameter, parameter.name), ylabel="members")
    ax.set_xscale("log" if is_wide else "linear")


def _cell_by_cell(ax: Axes, field: xr.DataArray, member: Hashable) -> None:
    """A field along its longest dimension, through the middle of the others."""
    sizes = {dim: size for dim, size in field.sizes.items() if dim not in (ITERATION, member)}
    along = max(sizes, key=sizes.__getitem__)
    line = field.isel({dim: size // 2 for dim, size in sizes.items() if dim != along})
    places, label = numbers_for(line[along].values, label_of(line[along], along))
    _bands(ax, places, line.transpose(ITERATION, member, along).isel({ITERATION: [0, -1]}).values)
    ax.set(xlabel=label, ylabel=label_of(field, field.name))


def _bands(ax: Axes, places: np.ndarray, values: np.ndarray, joined: bool = True) -> None:
    """The median and the middle 90% of `values` (iterations, members, places), first and last."""
    for label, (index, colour) in _ENDS.items():
        low, median, high = np.quantile(values[index], [0.05, 0.5, 0.95], axis=0)
        if joined:
            ax.fill_between(places, low, high, color=colour, alpha=0.3, lw=0, label=label)
            ax.plot(places, median, color=colour, lw=0.8)
        else:
            ax.vlines(places, low, high, colour, lw=6, alpha=0.4 - 0.4 * index, label=label)


def fit(data: object, field: Hashable, along: Hashable, ax: Axes | None) -> Axes:
    """Draw the observations of one `field`, with what the prior and the posterior predict."""
    tree = _required(data)
    table = Table(tree.children[OBSERVATIONS])
    name = next(iter(table.fields)) if field is None else str(field)
    if name not in table.fields:
        raise ValueError(f"No observation is of {name!r}. Choose from {listing(table.fields)}.")
    if along is not None and along not in table.columns:
        raise ValueError(
            f"The observations have no {along!r}. Choose from {listing(table.columns)}."
        )
    rows = table.fields[name]
    if along is None and "time" in table.columns and pd.Index(table.column("time")[rows]).is_unique:
        along = "time"
    if along is not None:
        rows = rows[np.argsort(table.column(along)[rows], kind="stable")]
    places, label = (
        (rows, "observation")
        if along is None
        else numbers_for(table.column(along)[rows], str(along))
    )
    predicted = tree.variables[PREDICTED].isel({ITERATION: [0, -1]}).values[..., rows]
    with drawing(ax) as ax:
        _bands(ax, places, predicted, joined=along is not None and len(rows) > 1)
        if len(rows) <= 100:
            ax.errorbar(
                places, table.value[rows], table.error_std[rows], fmt="none", ecolor="k", lw=1
            )
        ax.plot(places, table.value[rows], "k.", ms=6 if len(rows) <= 100 else 2, label="observed")
        units = list(table.group("units", rows))
        ax.set(xlabel=label, ylabel=f"{name} ({units[0]})" if len(units) == 1 else name)
        if along is None:
            _name_sites(ax, table, rows)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return ax


def _name_sites(ax: Axes, table: Table, rows: np.ndarray) -> None:
    """Label the stretches of the table that belong to one site, if they are few."""
    for name in (name for name, column in table.columns.items() if column.dtype.kind in "OSU"):
        words = table.column(name)[rows]
        starts = np.flatnonzero(np.append(True, words[1:] != words[:-1]))
        if 1 < len(starts) <= _MOST_SITES:
            ax.set_xticks(rows[starts], words[starts], rotation=45, ha="right", parse_math=False)
            ax.set_xlabel(f"observations, by {name}", parse_math=False)
            return
