"""What the lines above a table's header say of its columns."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xda.accounting.attributes import number_in
from xda.accounting.contents import looks_like_date
from xda.grids.units import are_units
from xda.observing.readers.records import Column, Note, Records

#: How ERDDAP's NCCSV begins, and the line after its rows.
NCCSV_START, NCCSV_END = b"*GLOBAL*", rb"\*END_DATA\*"
_KEY_AND_TEXT = re.compile(
    r"[#%/*!\s\"]*([^\W\d][^:=,;\t]{0,60}?)\"?\s*[:=,;\t][\s,;:=]*(\S.{0,100})"
)
_NOTED_UNITS = re.compile(r"[#%!\s]*(\w+):units ?[:=] ?\"?([^\"]{1,40}?)\"?[ ;\r\n]*")
_LOCAL_TIME = re.compile(r"local (standard |solar |daylight )?time", re.I)
_KEYS = {
    "time": r"(.* )?(date|time|timestamp|datetime|datum)( .*)?",
    "zone": r"(.* )?(time ?zone|tz|utc offset|zeitzone|tijdzone)( .*)?",
    "units": r"((value|data|parameter|result|measurement) )?(units?|einheit|eenheid)",
    "missing": r"(.* )?(missing|fill ?value|no ?data)( .*)?",
    "scale": r"(.* )?(scal(e|ing) factor|multiplier)",
}
_OF_THE_FILE = (
    r"creat|generat|retriev|download|export|process|updat|modif|issued|calib|print|access"
)


def notes_in(above: Sequence[str]) -> tuple[Note, ...]:
    """The lines such as "Time zone: CET" that may bear on the rows."""
    notes = []
    # A typical meteorological year has its offset from UTC in a first line that has no labels.
    if len(above) > 1 and "ETRN (W/m^2)" in above[-1] and (cells := next(csv.reader(above)))[3:]:
        notes.append(
            Note(
                "zone", "its first line", f"UTC{cells[3].removesuffix('.0')}".replace("UTC0", "UTC")
            )
        )
    for match in filter(None, map(_KEY_AND_TEXT.fullmatch, above[:-1][:500])):
        key = " ".join(re.findall(r"[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", match[1]).lower()))
        text = match[2].strip(' ",;\t')
        kind = next((k for k in reversed(_KEYS) if re.fullmatch(_KEYS[k], key)), None)
        dated = looks_like_date(text) or re.match(r"\d{4} \d\d \d\d ", text)
        if kind and (kind != "time" or (dated and not re.search(_OF_THE_FILE, key))):
            notes.append(Note(kind, match[1].strip(), text))
    for line in above[:-1][:500]:
        if local := _LOCAL_TIME.search(line[:300]):
            notes.append(Note("zone", "a line above the table", local[0]))
    return tuple(notes)


def with_noted_attributes(records: Records, above: Sequence[str]) -> Records:
    """Give the columns the units that lines such as "# value:units : ppm" tell."""
    columns = dict(records.columns)
    for match in filter(None, map(_NOTED_UNITS.fullmatch, above[:500])):
        if match[1] in columns and not columns[match[1]].units and are_units(match[2]):
            columns[match[1]] = columns[match[1]].described(units=match[2])
    return replace(records, columns=columns)


def with_nccsv_attributes(records: Records, above: Sequence[str]) -> Records:
    """Give each column the attributes that NCCSV lists for it, and add its scalars as columns."""
    attrs: dict[str, dict[str, object]] = {}
    for name, key, *texts in (row for row in csv.reader(above) if len(row) > 2):
        # Numbers end in a letter or two that tell their type.
        cells = [re.sub(r"^(-?[\d.]+(?:e[-+]?\d+)?|NaN)u?[bsiLfd]$", r"\1", t) for t in texts if t]
        attrs.setdefault(name, {})[key] = " ".join(cells)
    columns, count = dict(records.columns), len(next(iter(records.columns.values())).values)
    for name, own in attrs.items():
        if "*SCALAR*" in own:
            columns.setdefault(name, Column(np.full(count, own["*SCALAR*"], object)))
        if name not in columns:
            continue
        values = columns[name].values
        fills = [number_in(own[key]) for key in ("_FillValue", "missing_value") if key in own]
        if fills and values.dtype.kind in "fiuO":
            absent = np.array([number_in(cell) in fills for cell in values], bool)
            values = np.where(absent, np.nan, values) if absent.any() else values
        kept = {
            k: v
            for k, v in own.items()
            if k in ("units", "standard_name", "positive", "scale_factor")
        }
        if re.search("yyyy", str(kept.get("units"))):
            del kept["units"]
        columns[name] = Column(values, {**columns[name].attrs, **kept})
    return replace(records, columns=columns, notes=())
