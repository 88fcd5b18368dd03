"""Reading WHP-Exchange, the format of CCHDO's bottle samples and CTD casts."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xda.messages import warn
from xda.observing.readers.names import is_sea_pressure
from xda.observing.readers.numbers import Numbers, as_text, joined
from xda.observing.readers.records import Column, Records, Request

_IN_SITU, _PRACTICAL = "sea_water_temperature", "sea_water_practical_salinity"
_MEANINGS = {
    "CTDPRS": ("sea_water_pressure", "dbar"),
    "CTDTMP": (_IN_SITU, "degC"),
    "REFTMP": (_IN_SITU, "degC"),
    "THETA": ("sea_water_potential_temperature", "degC"),
    "CTDCT": ("sea_water_conservative_temperature", "degC"),
    "CTDSAL": (_PRACTICAL, "psu"),
    "SALNTY": (_PRACTICAL, "psu"),
    "CTDSA": ("sea_water_absolute_salinity", "g/kg"),
}
_PER_MASS = {"CTDOXY": "oxygen", "OXYGEN": "oxygen", "NITRAT": "nitrate", "NITRIT": "nitrite"}
_PER_MASS |= {"SILCAT": "silicate", "PHSPHT": "phosphate"}
_NAMES = ("EXPOCODE", "SECT_ID", "STNNBR", "CASTNO", "SAMPNO", "BTLNBR")
_OF_A_CAST = (*_NAMES, "DATE", "TIME", "LATITUDE", "LONGITUDE", "DEPTH")
_FILL = re.compile(r"\s*-999([.,]0*)?\s*")
#: The ratio of a Celsius temperature on the IPTS-68 scale to that on ITS-90 (Saunders 1990).
IPTS_68 = 1.00024


def _bare(heading: str) -> str:
    return re.sub(r" ?\[[^\[\]]*\]", "", heading).strip().upper()


def is_exchange(headings: Sequence[str]) -> bool:
    """Whether a table has the headings of WHP-Exchange."""
    names = set(map(_bare, headings))
    return "CTDPRS" in names and bool(names & {"EXPOCODE", "CTDPRS_FLAG_W", "CTDTMP"})


def refine(records: Records, request: Request, above: Sequence[str]) -> Records:
    """The samples of the chosen parameter, with their pressure, WOCE flags and cast."""
    columns = {}
    for heading, column in records.columns.items():
        units = column.units or "".join(re.findall(r"\[([^\[\]]*)\]$", heading))
        attrs = {"units": units.lower().replace("percnt", "%")} if units else {}
        filled = [bool(_FILL.fullmatch(str(cell))) for cell in column.values]
        columns[_bare(heading)] = Column(np.where(filled, np.nan, column.values), attrs)
    count = len(columns["CTDPRS"].values)
    for line in above:
        key, _, text = (part.strip(' \t",;') for part in line.partition("="))
        if key in _OF_A_CAST:
            cell = "" if _FILL.fullmatch(text) else text
            columns.setdefault(key, Column(np.full(count, cell, object)))
    for name, column in list(columns.items()):
        if name in _MEANINGS:
            meaning, units = _MEANINGS[name]
            usual = name != "CTDPRS" or not column.units
            columns[name] = column.described(
                standard_name=meaning, **{"units": units} if usual else {}
            )
            if name.endswith("TMP") and "68" in column.units:
                celsius = (
                    Numbers(replace(records, columns=columns), request, {}).read(name) / IPTS_68
                )
                columns[name] = columns[name]._replace(values=celsius)
        elif name in _PER_MASS and column.units.endswith("mol/kg"):
            meaning = f"moles_of_{_PER_MASS[name]}_per_unit_mass_in_sea_water"
            columns[name] = column.described(standard_name=meaning)
        elif name in _NAMES:
            columns[name] = Column(as_text(column.values), {"text": True})
    if not is_sea_pressure("CTDPRS", columns["CTDPRS"]):
        raise ValueError(
            f"In {records.source}, CTDPRS is in {columns['CTDPRS'].units!r}, which is no pressure. "
            "Correct the line of units."
        )
    parameters = [n for n in columns if n not in (*_OF_A_CAST, "CTDPRS") and "_FLAG_" not in n]
    value = request.choose_value(columns, parameters)
    _describe_flags(columns, value)
    if "DEPTH" in columns:
        columns["bottom_depth"] = columns.pop("DEPTH")
    if "EXPOCODE" in columns:
        columns["platform"] = columns["EXPOCODE"]
        parts = (columns[n].values for n in ("EXPOCODE", "STNNBR", "CASTNO") if n in columns)
        columns["profile"] = Column(joined(*parts), {"text": True})
    roles = {"hhmm": "TIME"} if {"TIME", "DATE"} <= columns.keys() else {}
    records = replace(records, columns=columns, value=value, roles=roles).with_values()
    if roles and (unknown := pd.isna(as_text(records.columns["TIME"].values))).any():
        warn(f"{unknown.sum()} rows of {records.source} have no TIME, and were put at midnight.")
        records.columns["TIME"] = Column(np.where(unknown, 0, records.columns["TIME"].values))
    return records


def _describe_flags(columns: dict[str, Column], value: str) -> None:
    for name, column in columns.items():
        about, _, letter = name.partition("_FLAG_")
        scheme = "wocebottle"
        if about == "BTLNBR":
            # A bottle that leaked spoils the water in it, but not what the CTD measured.
            sampled = not value.startswith(("CTD", "REF", "THETA"))
            about, scheme = "" if sampled else about, "wocesample"
        if letter:
            columns[name] = column.described(
                flags=about, scheme=scheme if letter == "W" else "gtspp"
            )
