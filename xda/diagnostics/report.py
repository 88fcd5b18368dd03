"""One HTML page that shows whether a run is healthy."""

import base64
import html
import io
import re
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics import observed, runs, scores
from xda.diagnostics.description import extent_of, settings_of
from xda.diagnostics.grouping import GroupBy
from xda.diagnostics.plots import fields, network, series, tuning, verification
from xda.diagnostics.plots.subject import Subject, plain_text
from xda.diagnostics.scores import Truth
from xda.grids.detect.roles import find_member_dim
from xda.observing.table import Table
from xda.run_names import FACTOR, FAILURES, OBS_BIAS, RADIUS, TUNING, VERIFIED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = """
.xda-report { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: white;
  max-width: 1180px; margin: 1em auto; padding: 1em;
  h1, h2, td { color: inherit; }
  h2 { border-bottom: 1px solid #d5dbe1; margin-top: 1.8em; }
  table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-left: 0; }
  tr { background: none; }
  th, td { padding: 0.15em 1em 0.15em 0; text-align: left; overflow-wrap: anywhere; }
  .numbers td, .numbers thead th { text-align: right; min-width: 5em; }
  .failures :is(th, td):not(:last-child) { white-space: nowrap; vertical-align: top; }
  tbody th { font-weight: normal; color: #56616d; }
  .plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr));
    gap: 1em 2em; }
  figure { margin: 0; } img { width: 100%; } figcaption { color: #56616d; font-size: 0.9em; }
  .verdict { padding: 0.5em 1em; border-left: 4px solid #2e8b57; background: #f3f6f8; }
  .verdict.fair { border-color: #d9930d; }
  .verdict.bad { border-color: #c0392b; }
}
"""
#: The most fields whose observations are drawn, and the most observations on a map.
_FIELDS, _MAPPED = 12, 20_000
_LEVELS, _BINS = ("depth", "pressure", "height", "altitude", "layer", "level"), 12
#: The most failures that a report lists.
_FAILURES = 30
Plot = tuple[str, Callable[..., object]]


class Report(str):
    """A page of HTML, which a notebook shows inline. Its style reaches nothing around it."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        return self[self.index("<body>") + len("<body>") : self.rindex("</body>")]

    def __repr__(self) -> str:
        return f"<xda report: {len(self):,} characters of HTML, for a notebook or a file>"


def report(run: xr.DataTree, truth: xr.Dataset | None, burn_in: int, title: str) -> Report:
    """Write a run's report as one HTML page, with its pictures embedded."""
    table = runs.summary(run, truth, burn_in, None)
    analysis = run.children["analysis"].to_dataset()
    lead = f"{extent_of(run)}."
    lead += f" The table leaves out the first {burn_in}." if burn_in else ""
    parts = [f"<h1>{html.escape(title)}</h1><p>{html.escape(lead)}</p>", *_verdicts(table)]
    numbers = table.to_html(float_format=_number, na_rep="", border=0, classes="numbers")
    parts += ["<h2>Summary</h2>", numbers]
    if FAILURES in run.children and run[FAILURES].sizes["failure"]:
        parts += _failures(run[FAILURES].to_dataset().to_dataframe())
    if runs.observations_of(run).sizes["obs"]:
        caption = "Near 1 if spread and errors are right. Far above, the filter is overconfident."
        drawn: list[Plot] = [(caption, partial(series.innovations, run)), *_of_observations(run)]
        parts += ["<h2>Observations</h2>", _gallery(drawn)]
    if OBS_BIAS in run.children and len(bias := run[OBS_BIAS].to_dataset().to_dataframe()):
        last = bias.groupby(["field", "group", "predictor"])[["coefficient", "std"]].last()
        numbers = last.to_html(float_format=_number, border=0, classes="numbers")
        parts += ["<h2>The observations' bias at the end</h2>", numbers]
    if TUNING in run.children:
        choices = (
            (RADIUS, "The localization radius that was chosen at each analysis.", tuning.radius),
            (RADIUS, "Each candidate radius at the end. Lower is better.", tuning.radius_scores),
            (FACTOR, "The adaptive inflation: its mean and range.", tuning.inflation),
        )
        drawn = [(text, partial(f, run)) for n, text, f in choices if n in run[TUNING]]
        parts += ["<h2>Tuning</h2>", _gallery(drawn)]
    for name in scores.fields_of(analysis):
        known = truth if truth is not None and name in truth.data_vars else None
        plots = list(
            _plots(run, name, known, name in table and "innovation χ²" in table[name].dropna())
        )
        parts += [f"<h2>{html.escape(str(name))}</h2>", _gallery(plots)]
    rows = (
        f"<tr><th>{html.escape(k)}</th><td>{html.escape(v)}</td></tr>"
        for k, v in settings_of(run).items()
        if not re.fullmatch(r"array \w+", v)  # a checksum tells a reader nothing
    )
    parts += ["<h2>Settings</h2>", f"<table><tbody>{''.join(rows)}</tbody></table>"]
    return Report(
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title></head>"
        f'<body><style>{_STYLE}</style><div class="xda-report">{"".join(parts)}</div></body></html>'
    )


def _of_observations(run: xr.DataTree) -> Iterator[Plot]:
    """For each observed field, a map of its observations and a profile of their statistics."""
    seen = runs.observations_of(run)
    seen = seen.drop_dims(set(seen.dims) - {"obs"}).compute()
    table, geometry = Table(seen), Subject(run, None).geometry
    has_map = any(
        len(grid.names) == 2 for name in geometry.fields if (grid := geometry.grid_of(name))
    )
    for field, rows in list(table.fields.items())[:_FIELDS]:
        if has_map and network.is_placed(geometry, table, field):
            caption = (
                "Red is an observation above the forecast, and blue one below. Where several "
                "share a place, the largest misfit shows."
            )
            caption += f" These are the last {_MAPPED:,}." if len(rows) > _MAPPED else ""
            last = seen.isel(obs=rows[-_MAPPED:])
            yield caption, partial(network.observations, geometry, last, field, None)
        level = next(
            (n for n in _LEVELS if n in seen and seen[n][rows].to_series().nunique() > 1), None
        )
        if level is not None and seen[level].dtype.kind in "fiu":
            yield (
                "The forecast against the observations, by level.",
                partial(_profile, seen.isel(obs=rows), level),
            )


def _profile(seen: xr.Dataset, level: str, ax: "Axes") -> None:
    """Draw statistics by level: at each that is observed, or in bins that hold equally many."""
    levels = np.unique(seen[level].dropna("obs"))
    edges = np.unique(np.nanquantile(seen[level], np.linspace(0, 1, _BINS + 1)))
    by: GroupBy = {level: edges} if len(levels) > 2 * _BINS and len(edges) > 2 else level
    found = observed.statistics(seen, by).assign_attrs({VERIFIED: "forecast"})
    found.coords["field"] = seen["field"].values[0]
    verification.scores(found, None, None, ax)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value.is_integer() or abs(value) >= 1000 else f"{value:#.3g}"


def _verdicts(table: pd.DataFrame) -> Iterator[str]:
    chi_squared = table.loc["innovation χ²"].dropna() if "innovation χ²" in table.index else {}
    for field, value in chi_squared.items():
        meaning = "as large as the spread and the errors say they should be"
        if value > 2:
            meaning = "too large: the spread or error_std is too small, or the filter has diverged"
        elif value < 0.5:
            meaning = "too small: the spread or error_std is too large"
        elif not 0.7 <= value <= 1.4:
            side = "larger" if value > 1 else "smaller"
            meaning = f"somewhat {side} than the spread and the errors say they should be"
        text = html.escape(f"The innovations of {field} are {meaning} (χ² = {value:.3g}).")
        grade = "" if 0.7 <= value <= 1.4 else " fair" if 0.5 <= value <= 2 else " bad"
        yield f'<p class="verdict{grade}">{text}</p>'


def _failures(table: pd.DataFrame) -> list[str]:
    redrawn = (table["outcome"] == "redrawn").sum()
    text = f"Failed forecasts of a member: {len(table):,}, of which {redrawn:,} ended in a redraw."
    text += f" These are the last {_FAILURES}." if len(table) > _FAILURES else ""
    rows = table.tail(_FAILURES).rename(columns={"drawn_from": "drawn from"})
    rows["reason"] = [" ".join(reason.split())[:300] for reason in rows["reason"]]
    listed = rows.to_html(index=False, border=0, justify="left", classes="failures")
    return ["<h2>Failures</h2>", f'<p class="verdict bad">{text}</p>', listed]


def _plots(
    run: xr.DataTree, name: Hashable, truth: Truth | None, is_observed: bool
) -> Iterator[Plot]:
    """The plots that one variable's dimensions allow."""
    subject = Subject(run, name)
    layout = subject.layout
    if scores.has_spread(subject.data):
        caption = "The spread should be about as large as the error."
        yield caption, partial(series.errors, run, truth, name)
    elif truth is not None:
        yield "A single state has no spread.", partial(series.errors, run, truth, name)
    caption = "One cell, through the last 200 analyses at most."
    yield caption, partial(series.ensemble, run, truth, None, name, None, selection={})
    if find_member_dim(subject.data) is not None and (truth is not None or is_observed):
        caption = (
            "Flat is reliable. A U means too little spread, a dome too much, and a slope a bias."
        )
        yield caption, partial(series.rank_histogram, run, truth, name)
    if len(layout.sizes) > 1 and layout.sizes[layout.time] > 1:
        caption = "One line of the grid, through the last 1,000 analyses at most."
        yield caption, partial(fields.hovmoller, run, truth, name, None, selection={})
    if len(layout.sizes) > 1:
        caption = "The last analysis less its forecast."
        yield caption, partial(fields.increment, run, None, name, selection={})
    if layout.vertical is not None and layout.grid is not None:
        caption = "A vertical section through the last analysis."
        yield caption, partial(fields.section, run, None, name, None, selection={})


def _gallery(plots: list[Plot]) -> str:
    figures = []
    for caption, draw in plots:
        picture = io.BytesIO()
        with plain_text():
            from matplotlib.figure import Figure

            figure = Figure(figsize=(7, 3.2), layout="constrained")
            draw(ax=(ax := figure.subplots()))
            figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        figures.append(
            f'<figure><img alt="{html.escape(ax.get_title("left"))}" src="{source}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )
    return f'<div class="plots">{"".join(figures)}</div>'
