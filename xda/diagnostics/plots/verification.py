"""Plots of what `.da.verify` gives: a profile, a series, a curve by lead, bars or a map."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.diagnostics.metrics import METRICS, metric_named
from xda.diagnostics.plots.subject import drawing, label_of, numbers_for
from xda.grids.detect.roles import role_of
from xda.grids.fields import Names, parse_names
from xda.messages import listing
from xda.run_names import VERIFIED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Along these a profile is drawn, and the value says whether they rise downward.
_VERTICAL = {"depth": True, "pressure": True, "layer": True, "level": True, "height": False}
_VERTICAL |= {"altitude": False, "z": False, "lev": True}
_MOST_CURVES, _MOST_BARS, _MARKED = 12, 60, 40
_STYLES = ("-", "--", ":", "-.")


def is_verification(data: object) -> bool:
    """Whether `data` is what `.da.verify` gave, or a selection of that."""
    return isinstance(data, xr.Dataset) and VERIFIED in data.attrs


def scores(data: object, metrics: Names | None, field: str | None, ax: Axes | None) -> Axes:
    """See `.da.plot.scores`."""
    if not isinstance(data, xr.Dataset) or not is_verification(data):
        raise ValueError("This plot is of scores, as in run.da.verify(by='time').da.plot.scores().")
    if "field" in data.dims:
        fields = data["field"].values.tolist()
        if field is not None and field not in fields:
            raise ValueError(f"field={field!r} was not verified. Choose from {listing(fields)}.")
        data = data.sel(field=fields[0] if field is None else field)
    data = data.compute()
    position = _position(data)
    names = _chosen(data, metrics, single=position is not None)
    with drawing(ax) as ax:
        if position is not None:
            _map(ax, data, names[0], position)
        else:
            _curves(ax, data, names)
        by = f", by {' and '.join(map(str, data.dims))}" if data.dims else ""
        scored = (
            ""
            if data.attrs[VERIFIED] == "estimate" or "estimate" in data.dims
            else f" {data.attrs[VERIFIED]}"
        )
        ax.set_title(
            f"{data['field'].item() if 'field' in data.coords else 'Scores'}{scored}{by}",
            loc="left",
        )
    return ax


def _chosen(data: xr.Dataset, metrics: Names | None, single: bool) -> list[Hashable]:
    offered = [name for name in data.data_vars if name not in ("count", "offered")]
    usual = [name for name in ("rmse", "spread", "bias") if name in offered]
    names = list(parse_names(metrics) or usual or offered[:1] or ["count"])
    if lacking := [name for name in names if name not in data.data_vars]:
        raise ValueError(
            f"The scores have no {listing(lacking)}. Choose from {listing(data.data_vars)}."
        )
    if single and metrics is not None and len(names) > 1:
        raise ValueError("A map shows one metric. Choose one, and draw each on axes of its own.")
    return names[:1] if single else names


def _label(data: xr.Dataset, names: list[Hashable]) -> str:
    """The label of the axis that some metrics share."""
    titles = ", ".join(data[name].attrs.get("long_name", str(name)) for name in names)
    scaled = all(
        n not in ("count", "offered") and METRICS[metric_named(n)].has_units for n in names
    )
    units = data["units"].item() if scaled and "units" in data.coords else ""
    return f"{titles} ({str(units).removeprefix('delta_')})" if units else titles


def _position(data: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The two coordinates of a map, if the groups are places and nothing else."""
    roles = {role_of(name, c.attrs): c for name, c in data.coords.items() if c.ndim}
    for pair in (("longitude", "latitude"), ("x", "y")):
        if roles.keys() >= set(pair):
            x, y = (roles[role] for role in pair)
            return (x, y) if {*x.dims, *y.dims} == set(data.dims) else None
    return None


def _map(ax: Axes, data: xr.Dataset, name: Hashable, position: tuple[xr.DataArray, ...]) -> None:
    (x, y), values = position, data[name]
    known = values.values[np.isfinite(values.values)]
    style: dict[str, object] = {"cmap": "viridis"}
    if name == "bias" and known.size:
        style = {"cmap": "RdBu_r", "vmin": -abs(known).max(), "vmax": abs(known).max()}
    if x.dims == y.dims:
        size = float(np.clip(2e4 / max(values.size, 1), 6, 110))
        drawn = ax.scatter(x, y, size, values, edgecolors="0.3", linewidths=0.4, **style)  # type: ignore[arg-type]
    else:
        drawn = ax.pcolormesh(x, y, values.transpose(*y.dims, *x.dims), **style)  # type: ignore[arg-type,assignment]
    ax.figure.colorbar(drawn, ax=ax, label=_label(data, [name]), pad=0.02)
    ax.set(xlabel=label_of(x, x.name), ylabel=label_of(y, y.name))


def _axis_of(data: xr.Dataset) -> tuple[Hashable, list[Hashable]]:
    """The dimension to draw along, and the others, which get a curve for each of their labels."""

    def preference(dim: Hashable) -> tuple[bool, bool, int]:
        kind = data[dim].dtype.kind
        return (
            _is_downward(data[dim]) is not None,
            kind not in "OUT" or dim == "time",
            data.sizes[dim],
        )

    along = max(data.dims, key=preference)
    others = [dim for dim in data.dims if dim != along]
    if np.prod([data.sizes[dim] for dim in others]) > _MOST_CURVES:
        raise ValueError(
            f"The scores run along {listing(data.dims)}, which is too many curves. Select some "
            f"first, as in .isel({others[0]}=0)."
        )
    return along, others


def _is_downward(labels: xr.DataArray) -> bool | None:
    """Whether a vertical coordinate rises downward, or None for any other coordinate."""
    if "positive" in labels.attrs:
        return str(labels.attrs["positive"]).lower() == "down"
    return _VERTICAL.get(str(labels.name).lower())


def _curves(ax: Axes, data: xr.Dataset, names: list[Hashable]) -> None:
    """A curve or bars for each metric and each further group, over the counts in grey."""
    data = data if data.dims else data.expand_dims(observations=["all"])
    along, others = _axis_of(data)
    labels, downward = data[along], _is_downward(data[along])
    is_text = all(isinstance(label, str) for label in labels.values) and along != "season"
    places, title = numbers_for(labels.values, label_of(labels, along))
    curves = list(np.ndindex(*(data.sizes[dim] for dim in others)))
    for number, (name, index) in enumerate((n, i) for n in names for i in curves):
        own = data[name].isel(dict(zip(others, index, strict=True)))
        words = [str(own[dim].values) for dim in others] + [own.attrs.get("long_name", str(name))]
        if is_text:
            width = 0.8 / len(names) / len(curves)
            ax.bar(places - 0.4 + (number + 0.5) * width, own, width, label=" ".join(words))
        elif own.notnull().any():
            colour, dashes = (curves.index(index), names.index(name)) if others else (number, 0)
            points = (places, own) if downward is None else (own, places)
            marker = "o" if len(places) <= _MARKED else None
            style = {"c": f"C{colour}", "ls": _STYLES[dashes % 4], "lw": 1.4, "ms": 4}
            ax.plot(*points, marker=marker, label=" ".join(words), **style)  # type: ignore[arg-type]
    if labels.dtype.kind in "OUT" and title.startswith("index"):
        step = -(-len(places) // _MOST_BARS)
        ax.set_xticks(places[::step], labels.values[::step], rotation=90 * (len(places) > 8))
        title = str(along)
    if any((data[name] < 0).any() for name in names):
        (ax.axhline if downward is None else ax.axvline)(0, color="black", lw=0.6)
    else:
        (ax.set_ylim if downward is None else ax.set_xlim)(0, None)
    sides = title, _label(data, names)
    ax.set(
        **dict(zip(("xlabel", "ylabel"), sides if downward is None else sides[::-1], strict=True))
    )
    if downward:
        ax.invert_yaxis()
    handles = ax.get_legend_handles_labels()[0]
    if not is_text and {"count", "offered"} <= set(data.data_vars):
        handles += _counts(ax, places, data[["count", "offered"]].max(others), downward is not None)
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )


def _counts(ax: Axes, places: np.ndarray, counts: xr.Dataset, is_profile: bool) -> list:
    """Draw the counts offered and used behind the curves, on an axis of their own."""
    twin = ax.twiny() if is_profile else ax.twinx()
    fill = twin.fill_betweenx if is_profile else twin.fill_between
    areas = [
        fill(places, counts[name].values, step="mid", color=grey, lw=0, label=label)
        for name, grey, label in (("offered", "0.92", "offered"), ("count", "0.82", "used"))
    ]
    axis, most = twin.xaxis if is_profile else twin.yaxis, max(int(counts["offered"].max()), 1)
    twin.set(**{"xlim" if is_profile else "ylim": (0, 6 * most)})
    axis.set_ticks([most], [f"{most:,} cases"])
    axis.set_tick_params(colors="0.45")
    ax.set(zorder=twin.get_zorder() + 1, frame_on=False)
    # If all were used, the area of those offered is hidden, and needs no place in the legend.
    return areas if (counts["offered"] > counts["count"]).any() else areas[1:]
