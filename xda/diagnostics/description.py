"""What a run is, in a few lines. Nothing but its labels and attributes is read."""

import html
import json
import textwrap
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.diagnostics import scores
from xda.grids.detect.layout import Geometry
from xda.run_names import CHECKPOINT, FAILURES, OBSERVATIONS

_NEXT = "Try run.da.summary(), .verify(by=...), .plot() and .report()."


def extent_of(run: xr.DataTree) -> str:
    """How many analyses a run has, and their first and last time."""
    geometry = Geometry(run["analysis"].to_dataset())
    if not len(times := geometry.labels(geometry.time_dim).values):
        return "no analyses"
    first, last = (f"{t:g}" if isinstance(t, float) else str(t)[:19] for t in times[[0, -1]])
    first, last = (text.replace("T", " ").removesuffix(" 00:00:00") for text in (first, last))
    return f"{len(times):,} analyses, from {first} to {last}"


def settings_of(run: xr.DataTree) -> dict[str, str]:
    """The settings that a run has stored, without those that are not set."""
    settings: dict[str, str] = json.loads(run.attrs.get("xda_settings", "{}"))
    return {name: value for name, value in settings.items() if value != "None"}


@dataclass(frozen=True, repr=False)
class RunDescription:
    """A run's `facts` by their titles, above what xda detected in its `state`."""

    heading: str
    facts: dict[str, str]
    state: Any

    @classmethod
    def of(cls, run: xr.DataTree, state: object) -> Self:
        """Describe a run. `state` shows itself as text and as HTML."""
        analysis = run["analysis"].to_dataset()
        member = Geometry(analysis).member
        kept = "a mean and a spread" if scores.has_spread(analysis) else "one state"
        facts = {"keeps": kept if member is None else f"{analysis.sizes[member]} members"}
        facts["groups"] = ", ".join(name for name in run.children if name != CHECKPOINT)
        if OBSERVATIONS in run.children:
            facts["observations"] = _observations(run[OBSERVATIONS].to_dataset())
        if FAILURES in run.children:
            facts["failed forecasts"] = f"{run[FAILURES].sizes['failure']:,}"
        if history := str(run.attrs.get("history") or analysis.attrs.get("history") or ""):
            facts["made by"] = history.splitlines()[-1]
        return cls(f"xda run: {extent_of(run)}", facts, state)

    def __repr__(self) -> str:
        lines = (
            textwrap.fill(f"    {title + ':':<18}{fact}", 100, subsequent_indent=" " * 22)
            for title, fact in self.facts.items()
        )
        return "\n".join([f"<{self.heading}>", *lines, f"    {_NEXT}", repr(self.state)])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left;white-space:nowrap">{title}</th>'
            f'<td style="text-align:left">{html.escape(fact)}</td></tr>'
            for title, fact in self.facts.items()
        )
        return (
            f"<div><p><b>{html.escape(self.heading)}</b></p><table>{rows}</table><p>{_NEXT}</p>"
            f"{self.state._repr_html_()}</div>"
        )


def _observations(table: xr.Dataset) -> str:
    text = f"{table.sizes['obs']:,}"
    if table["status"].chunks is not None:
        return text
    fields = ", ".join(map(str, dict.fromkeys(table["field"].values.ravel())))
    used = np.count_nonzero(table["status"].values == "used")
    return f"{text} of {fields or 'nothing'}, of which {used:,} were used"
