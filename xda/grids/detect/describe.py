"""A table of what was detected for each variable."""

import html
import re
import textwrap

from xda.grids.detect.layout import Geometry
from xda.messages import listing

_TITLES = ("variable", "analysis", "horizontal", "vertical", "time", "other dimensions")


def _heading(geometry: Geometry) -> str:
    if geometry.member is None:
        return "no ensemble dimension"
    return f"{len(geometry.member_labels)} members along {geometry.member!r}"


def _rows(geometry: Geometry) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for name in geometry.data.data_vars:
        updated = name in geometry.fields and geometry.member in geometry.variables[name].dims
        try:
            layout = geometry[name]
        except (ValueError, TypeError) as error:
            rows.append((str(name), "refused", str(error), "", "", ""))
            continue
        if layout.grid is None and not updated and geometry.member is not None:
            rows.append((str(name), "unchanged", "", "", "", ""))
            continue
        horizontal = str(layout.grid or "")
        try:
            if layout.grid is not None:
                layout.grid.check()
        except (ValueError, TypeError) as error:
            horizontal += f" (unusable: {re.split('[.,] (?=so|[A-Z])', str(error))[0]})"
        if layout.unplaced:
            horizontal = f"{horizontal} (no coordinates for {listing(layout.unplaced)})".strip()
        role = "updated" if layout.grid is not None else "updated globally"
        rows.append(
            (
                str(name),
                role if updated else "unchanged" if geometry.member is not None else "",
                horizontal,
                str(layout.vertical or ""),
                "" if layout.time is None else repr(geometry.time_name or layout.time),
                listing(layout.others) if layout.others else "",
            )
        )
    return rows


def as_text(geometry: Geometry) -> str:
    """One paragraph for each set of variables that are alike."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, *facts in _rows(geometry):
        alike.setdefault(tuple(facts), []).append(name)
    lines = [f"<xda: {_heading(geometry)}>"]
    for key, names in alike.items():
        lines += textwrap.wrap(", ".join(names), 88)
        lines += [
            f"    {t + ':':<18}{fact}" for t, fact in zip(_TITLES[1:], key, strict=True) if fact
        ]
    return "\n".join(lines)


def as_html(geometry: Geometry) -> str:
    """The same for a notebook."""

    def row(cells: tuple[str, ...], tag: str) -> str:
        inner = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    body = "".join(row(cells, "td") for cells in _rows(geometry))
    return (
        f"<table><caption>xda: {html.escape(_heading(geometry))}</caption>"
        f"<thead>{row(_TITLES, 'th')}</thead><tbody>{body}</tbody></table>"
    )
