"""Line and bar plots."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xda.archive.cycles import selected_cycles
from xda.diagnostics import consistency, ranks, runs, scores
from xda.diagnostics.plots.subject import COLOURS, Subject, drawing
from xda.diagnostics.scores import Data, Truth
from xda.grids.detect.layout import Geometry
from xda.observing.positions import Positions
from xda.observing.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Longer series are averaged in blocks, or cut short, to about this many points.
_POINTS, _SHOWN_TIMES, _SHOWN_MEMBERS = 200, 200, 30


def _in_blocks(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    size = -(-len(x) // _POINTS)
    if size <= 1:
        return x, y, ""
    means = xr.DataArray(y, dims="t").coarsen(t=size, boundary="trim").mean().values
    return x[size // 2 :: size][: len(means)], means, f", in means of {size}"


def _legend(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def errors(data: Data, truth: Truth | None, variable: Hashable | None, ax: Axes | None) -> Axes:
    """See `.da.plot.errors`."""
    subject = Subject(data, variable)
    time = subject.require_time()
    over = [dim for dim in subject.layout.sizes if dim != time]
    if truth is None and not scores.has_spread(subject.data):
        raise ValueError("A single state has no spread to draw. Give the truth.")
    with drawing(ax) as ax:
        for name, group in subject.groups.items():
            if name == "trajectory" and subject.run is not None:
                continue
            x, xlabel = Subject(group, subject.name).axis(time)
            own, curves = subject.only(group), {}
            if truth is not None:
                curves["RMSE", "-"] = scores.rmse(own, truth, over)
            if scores.has_spread(own):
                curves["spread", "--"] = scores.spread(own, over, None, truth)
            for (title, style), curve in curves.items():
                *points, note = _in_blocks(x, curve[subject.name].values)
                colour, marker = COLOURS.get(name, "C0"), "o" if len(x) < 20 else None
                label = f"{name} {title}".strip()
                ax.plot(*points, ls=style, marker=marker, lw=1.2, c=colour, label=label)
        ax.set(xlabel=xlabel, ylabel=subject.label, ylim=(0, None))
        ax.set_title(f"{'Spread' if truth is None else 'Error and spread'}{note}", loc="left")
        _legend(ax)
    return ax


def innovations(data: Data, ax: Axes | None) -> Axes:
    """See `.da.plot.innovations`."""
    run = data if runs.is_run(data) else None
    table = consistency.checked_table(runs.table_of(data), "analysis_cycle")
    table = table[
        ["innovation", "predicted_spread", "error_std", "status", "field", "analysis_cycle"]
    ].compute()
    with drawing(ax) as ax:
        xlabel, note = "cycle", ""
        for field, rows in table.groupby("field") if table.sizes["obs"] else ():
            curve = consistency.chi_squared(rows, "analysis_cycle")
            x = curve["analysis_cycle"].values
            if run is not None:
                subject = Subject(run, None, "analysis")
                times, xlabel = subject.axis(subject.require_time())
                cycles = selected_cycles(run)
                x = times[x if cycles is None else pd.Index(cycles).get_indexer(x)]
            *points, note = _in_blocks(x, curve.values)
            ax.plot(*points, lw=1.2, marker="o" if len(x) < 20 else None, label=f" {field}")
        ax.axhline(1, color="black", lw=0.8, label=" expected")
        ax.set(xlabel=xlabel, ylabel="χ² per observation", ylim=(0, None))
        ax.set_title(f"Innovations against their expected size{note}", loc="left")
        _legend(ax)
    return ax


def rank_histogram(
    data: Data,
    truth: Truth | None,
    variable: Hashable | None,
    ax: Axes | None,
    among: str = "the forecast's members",
) -> Axes:
    """See `.da.plot.rank_histogram`."""
    if truth is None:
        found = consistency.observed_ranks(runs.table_of(data))
        name = next(iter(found.data_vars), None) if variable is None else variable
        if name not in found.data_vars:
            raise ValueError(f"There are no observations of {name!r} to rank. Give the truth.")
        title = f"Observations of {name} among {among}"
    else:
        subject = Subject(data, variable, "analysis")
        name, found = subject.name, ranks.rank_histogram(subject.only(subject.data), truth, None)
        title = f"The true {name} among the {subject.group or 'ensemble'}'s members"
    counts = found[name].values
    with drawing(ax) as ax:
        ax.stairs(
            counts / max(counts.sum(), 1), np.arange(len(counts) + 1) - 0.5, fill=True, alpha=0.7
        )
        ax.axhline(1 / len(counts), color="black", lw=0.8, label="reliable")
        ax.set(xlabel="rank: members below it", ylabel="share of cases")
        ax.set_title(title, loc="left")
        _legend(ax)
    return ax


def ensemble(
    data: Data,
    truth: Truth | None,
    obs: xr.Dataset | None,
    variable: Hashable | None,
    along: Hashable | None,
    *,
    ax: Axes | None,
    selection: Mapping[str, object],
) -> Axes:
    """See `.da.plot.ensemble`."""
    subject = Subject(data, variable)
    time = subject.layout.time
    if time is not None and time not in selection and along in (None, time):
        along = time
    else:
        along = subject.along(along, selection)
    index = subject.cut([along], selection)
    part = slice(-_SHOWN_TIMES if along == time else None, None)
    if obs is None and subject.run is not None:
        obs = runs.observations_of(subject.run)
    if obs is not None:
        table, cells = subject.observed(obs)
        chosen = _through_observations(cells, subject.index(selection), along, table.count)
        index |= chosen
        shown = np.all([cells[dim] == i for dim, i in index.items()] + [table.present], axis=0)
        shown &= cells[along] >= range(subject.layout.sizes[along])[part].start
    x, xlabel = subject.axis(along)
    own = subject.only(subject.data).isel({**index, along: part}).compute()
    member, mean = subject.geometry.member, subject.mean(own).values
    with drawing(ax) as ax:
        if member in own[subject.name].dims:
            members = own[subject.name].transpose(along, member).values[:, :_SHOWN_MEMBERS]
            ax.plot(x[part], members, color="C0", lw=0.5, alpha=0.3)[0].set_label("members")
        elif scores.has_spread(own):
            spread = scores.spread(own, [])[subject.name].values
            ax.fill_between(x[part], mean - spread, mean + spread, alpha=0.3, label="± spread")
        ax.plot(
            x[part], mean, color="C0", lw=1.6, marker="." if len(mean) < 20 else None, label="mean"
        )
        if truth is not None:
            true = subject.truth(truth).isel({**index, along: part})
            ax.plot(x[part], true.values, color="black", lw=1, ls="--", label="truth")
        if obs is not None and shown.any():
            where = _exact_positions(
                table, subject.geometry, str(subject.name), along, x, cells[along]
            )
            points = where[shown], table.value[shown], table.error_std[shown]
            ax.errorbar(*points, fmt="o", ms=2.5, lw=0.5, color="C3", label="observations")
        ax.set(xlabel=xlabel, ylabel=subject.label)
        ax.set_title(
            f"{(subject.group or 'ensemble').capitalize()}{subject.place(index)}", loc="left"
        )
        _legend(ax)
    return ax


def _through_observations(
    cells: dict[Hashable, np.ndarray], fixed: dict[Hashable, int], along: Hashable, count: int
) -> dict[Hashable, int]:
    """The index of the line along a dimension that has most observations, given `fixed`."""
    free = [dim for dim in cells if dim != along and dim not in fixed]
    allowed = np.all([cells[dim] == i for dim, i in fixed.items()] + [np.ones(count, bool)], axis=0)
    if not free or not allowed.any():
        return {}
    lines, counts = np.unique([cells[dim][allowed] for dim in free], axis=1, return_counts=True)
    return dict(zip(free, lines[:, counts.argmax()].tolist(), strict=True))


def _exact_positions(
    table: Table,
    geometry: Geometry,
    field: str,
    along: Hashable,
    x: np.ndarray,
    nearest: np.ndarray,
) -> np.ndarray:
    """Where observations lie along a dimension: exactly if they say, or at the nearest label."""
    positions = Positions(table, field, geometry)
    if along == geometry.time_dim and geometry.clock is not None and len(x) > 1:
        bracket = geometry.clock.axis.bracket(positions.times())
    elif along in table.columns and x.dtype.kind == "f":
        bracket = positions.labelled(along)[0]
    else:
        return x[nearest]
    exact = x[bracket.lower] + bracket.fraction * (x[bracket.upper] - x[bracket.lower])
    return np.where(bracket.side == 0, exact, x[nearest])
