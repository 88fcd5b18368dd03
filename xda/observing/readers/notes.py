"""Warning of what a file says outside its columns, such as a time zone, that was not used."""

from collections.abc import Mapping

import numpy as np

from xda.accounting.attributes import number_in
from xda.accounting.ledger import enter
from xda.grids.units import are_units
from xda.messages import keyword, warn
from xda.observing.readers.records import Records, Request
from xda.observing.table import column_keyword


def doubt_notes(records: Records, table: Mapping[str, object], request: Request) -> None:
    """Warn of the first note of each kind that bears on the table, other than its zone."""
    told = set()
    for kind, key, text in records.notes:
        number, remedy = number_in(text), ""
        if kind == "time" and "time" not in table:
            remedy = f"If that is their time, give it as {column_keyword('time', blank='TIME')}"
        elif kind == "units" and "units" not in table and are_units(text):
            remedy = f"If those are the values' units, give {keyword('units', text)}"
        elif kind == "missing" and request.missing is None and number in np.asarray(table["value"]):
            remedy = f"If that is a code for no value, give {keyword('missing', text)}"
        elif kind == "scale" and number not in (None, 1):
            remedy = "If the values need that factor, multiply them by it"
        if remedy and kind not in told:
            told.add(kind)
            enter(records.source, {key: "not used"})
            warn(f"{records.source} gives {key!r} as {text!r}, which was not used. {remedy}.")
