"""The statuses and innovations of a table, summed up for each field."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xda.accounting.doubts import Doubt
from xda.analysis.obs_space.misfits import Fields, far_fields
from xda.diagnostics.consistency import predicted_variance
from xda.observing.status import Status
from xda.observing.table import Table

_STATUSES = [status.name.lower() for status in Status]
_TITLES = {"mean": "mean innovation", "rms": "rms innovation", "error_std": "error"}
_TITLES |= {"spread": "spread", "chi_squared": "χ²"}


def by_field(seen: xr.Dataset) -> xr.Dataset:
    """Sum up `.da.innovations` by field: each status's count, and means over those used."""
    frame = pd.DataFrame({name: seen[name].values for name in ("field", "status")})
    innovation, variance = seen["innovation"].values, predicted_variance(seen).values
    errors = np.broadcast_to(seen["error_std"].values ** 2, innovation.shape)
    terms = {"mean": innovation, "rms": innovation**2, "error_std": errors, "spread": variance}
    terms["chi_squared"] = innovation**2 / (variance + errors)
    means = pd.DataFrame(terms).where(frame["status"] == "used").groupby(frame["field"], sort=False)
    found = means.mean()
    found[["rms", "error_std", "spread"]] **= 0.5
    counts = pd.crosstab(frame["field"], frame["status"])
    counts = counts.reindex(index=found.index, columns=_STATUSES, fill_value=0)
    coords = {"field": found.index.to_numpy(object), "status": np.array(_STATUSES, object)}
    columns = {name: ("field", found[name].to_numpy()) for name in terms}
    return xr.Dataset({"count": (("field", "status"), counts.to_numpy()), **columns}, coords)


def far_doubts(seen: xr.Dataset) -> list[Doubt]:
    """Doubts about fields whose innovations are far too large, as an analysis would warn."""
    value, codes = seen["value"].values, pd.Index(_STATUSES).get_indexer(seen["status"].values)
    expected = np.sqrt(predicted_variance(seen).values + seen["error_std"].values ** 2)
    mean = value - seen["innovation"].values
    return list(map(Doubt, far_fields(Fields.of(Table(seen)), value, mean, expected, codes)))


def rows_of(statistics: xr.Dataset, titles: dict[str, str] = _TITLES) -> list[tuple[str, ...]]:
    """Format the statistics as a table: the headings, and then a row for each field."""
    rows = [("field", "used", "left out", *titles.values(), "why left out")]
    for number, field in enumerate(statistics["field"].values):
        used, *counts = statistics["count"].values[number]
        numbers = (f"{statistics[name].values[number]:#.4g}" if used else "-" for name in titles)
        reasons = sorted(zip(counts, _STATUSES[1:], strict=True), key=lambda pair: -pair[0])
        why = ", ".join(f"{count} {reason}" for count, reason in reasons if count)
        rows.append((printable(field), str(used), str(sum(counts)), *numbers, why))
    return rows


def printable(name: object) -> str:
    """A name from a file, without any character that would control a terminal."""
    return str(name) if str(name).isprintable() else repr(name)


def aligned(rows: Sequence[tuple[str, ...]]) -> str:
    """Lay out a table as text, with the first and last column to the left and the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if 0 < i < len(row) - 1 else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
