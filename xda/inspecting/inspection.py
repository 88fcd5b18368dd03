"""The report of `.da.inspect`, as text and for a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import xarray as xr

from xda.accounting.doubts import Doubt
from xda.accounting.ledger import Heard
from xda.analysis.update.groups import updatable
from xda.grids.fields import Mask, free, users_variables
from xda.grids.state import State
from xda.inspecting.account import state_account, table_account
from xda.inspecting.labels import label_doubts, profile_doubts
from xda.inspecting.statistics import aligned, by_field, far_doubts, printable, rows_of
from xda.inspecting.understood import Facts, derivable, evidence, facts_of
from xda.inspecting.values import value_doubts
from xda.model_files.profiles.draft import MODEL
from xda.observing.table import Table

_TITLES = tuple(name.replace("_", " ") for name in Facts._fields)
_CELL = "text-align:left;padding:0.2em 1.2em 0.2em 0.3em"
_WIDTH = 100
#: The most errors that are listed, since one cause may give an error for every variable.
_MOST_REFUSALS = 4


@dataclass(frozen=True, repr=False)
class Inspection:
    """What `.da.inspect` finds. Print it, or show it in a notebook.

    Attributes
    ----------
    heading : str
        What the data is, in one line.
    variables : dict
        For each variable, what was found of its grid, levels and land.
    coordinates : dict
        For each coordinate, what it was taken as, and why.
    derivable : list of str
        The standard names that can also be observed.
    doubts : list
        Each has a `text` and, where one line settles it, that line in `python` and for a `shell`.
    statistics : xarray.Dataset or None
        With observations: ``count(field, status)`` and, over the rows that are used, the `mean`
        and `rms` of the innovations, the rms `error_std` and `spread`, and `chi_squared`.
    account : dict
        For the state, the table and each file that was read: what became of each label that could
        change what a number means.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], {"x": [0, 1]}, ("member", "x"), "temp")
    >>> list(prior.da.inspect().variables)
    ['temp']
    """

    heading: str
    variables: dict[Hashable, Facts]
    coordinates: dict[Hashable, str]
    derivable: list[str]
    doubts: list[Doubt]
    statistics: xr.Dataset | None
    account: dict[str, dict[Hashable, str]] = field(default_factory=dict)

    def _alike(self) -> list[tuple[str, Facts]]:
        names: dict[Facts, list[str]] = {}
        for name, facts in self.variables.items():
            names.setdefault(facts, []).append(printable(name))
        return [(", ".join(some), facts) for facts, some in names.items()]

    def as_text(self, shell: bool = False) -> str:
        """The report as text, as it is printed.

        Parameters
        ----------
        shell : bool, optional
            Give the corrections as commands, and not in Python.

        Returns
        -------
        str
            Lines of text.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], {"x": [0, 1]}, ("member", "x"), "temp")
        >>> prior.da.inspect().as_text().splitlines()[1]
        'temp'
        """
        lines = [f"<xda: {self.heading}>"]
        for names, facts in self._alike():
            lines += _wrapped(names, "")
            for title, fact in zip(_TITLES, facts, strict=True):
                lines += _wrapped(fact, f"    {title + ':':<18}")
        lines += ["Coordinates"] * bool(self.coordinates)
        for name, reason in self.coordinates.items():
            lines += _wrapped(reason, f"    {printable(name) + ':':<17} ")
        for title, uses in self.account.items():
            lines.append(printable(title))
            for names, use in _by_use(uses):
                lines += _wrapped(f"{names}: {use}", "    ")
        if self.derivable:
            lines += ["Can also be observed", *_wrapped(", ".join(self.derivable), "    ")]
        if self.statistics is not None:
            lines += ["Observations", textwrap.indent(aligned(rows_of(self.statistics)), "    ")]
        lines += ["Doubts"] * bool(self.doubts)
        for doubt in self.doubts:
            remedy = doubt.shell if shell else doubt.python
            lines += _wrapped(doubt.text, "  - ") + [f"        {printable(remedy)}"] * bool(remedy)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        rows = [("variable", *_TITLES), *((names, *facts) for names, facts in self._alike())]
        parts = [_table(f"xda: {self.heading}", rows)]
        if self.coordinates:
            reasons = ((str(name), reason) for name, reason in self.coordinates.items())
            parts.append(_table("", [("coordinate", "taken as"), *reasons]))
        for title, uses in self.account.items():
            parts.append(_table(title, [("name", "use"), *_by_use(uses)]))
        if self.derivable:
            parts.append(f"<p>Can also be observed: {', '.join(self.derivable)}</p>")
        if self.statistics is not None:
            parts.append(_table("Observations", rows_of(self.statistics)))
        items = (
            f"<li>{html.escape(doubt.text)} <code>{html.escape(doubt.python)}</code></li>"
            for doubt in self.doubts
        )
        parts += [f"<p><b>Doubts</b></p><ul>{''.join(items)}</ul>"] * bool(self.doubts)
        return f"<div>{''.join(parts)}</div>"


def _by_use(uses: dict[Hashable, str]) -> list[tuple[str, str]]:
    """Each use, after the names of all that share it."""
    names: dict[str, list[str]] = {}
    for name, use in uses.items():
        names.setdefault(use, []).append(printable(name))
    return [(", ".join(some), use) for use, some in names.items()]


def _wrapped(text: str, lead: str) -> list[str]:
    indents = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
    return textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def _table(caption: str, rows: Sequence[tuple[str, ...]]) -> str:
    filled = [any(column[1:]) for column in zip(*rows, strict=True)]

    def row(cells: Iterable[str], tag: str) -> str:
        shown = (html.escape(cell) for cell, show in zip(cells, filled, strict=True) if show)
        inner = (f'<{tag} style="{_CELL}">{cell}</{tag}>' for cell in shown)
        return f"<tr>{''.join(inner)}</tr>"

    return (
        f'<table><caption style="{_CELL};white-space:nowrap">{html.escape(caption)}</caption>'
        f"<thead>{row(rows[0], 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in rows[1:])}</tbody></table>"
    )


def inspect(
    state: State,
    read: bool,
    mask: Mask | None = None,
    seen: xr.Dataset | None = None,
    heard: Heard | None = None,
) -> Inspection:
    """Inspect a state. If `read`, a sample of its values is checked; `seen` adds innovations.

    `heard` is what came up while the observations were read and compared.
    """
    geometry, doubts, layouts = state.geometry, list[Doubt](), []
    updated = updatable(state)
    for name in updated if geometry.member is not None else free(geometry.fields, geometry):
        try:
            layouts.append(geometry[name])
        except (ValueError, TypeError) as error:
            doubts += {Doubt(str(error))} - set(doubts)
    del doubts[_MOST_REFUSALS:]
    doubts += profile_doubts(geometry)
    doubts += label_doubts(geometry, layouts)
    doubts += value_doubts(geometry, layouts, mask) if read else []
    doubts += [] if seen is None else far_doubts(seen)
    told = evidence(geometry, layouts)
    account = {"Other labels of the state": state_account(geometry, layouts, told)}
    if heard is not None:
        account |= {
            f"Columns of {source}": dict(uses.items()) for source, uses in heard.files.items()
        }
        doubts += [Doubt(t) for t in heard.doubts if not any(t.startswith(d.text) for d in doubts)]
    if seen is not None:
        account["Columns of the table"] = table_account(Table(seen), geometry)
    heading = "no ensemble dimension"
    if geometry.member is not None:
        count = len(geometry.member_labels)
        heading = f"{count} member{'s' * (count != 1)} along {geometry.member!r}"
    if model := state.dataset.attrs.get(MODEL):
        heading += f", labelled as files of {model!r}"
    return Inspection(
        heading,
        {
            name: facts_of(geometry, name, name in updated)
            for name in users_variables(state.dataset)
        },
        told,
        derivable(geometry),
        list(dict.fromkeys(doubts)),
        None if seen is None else by_field(seen),
        {title: uses for title, uses in account.items() if uses},
    )
