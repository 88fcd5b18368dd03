"""Reading Ocean Data View (ODV) spreadsheets, also as SeaDataNet writes them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xda.grids.units import conversion
from xda.observing.readers.names import split_units
from xda.observing.readers.numbers import Numbers, as_text, joined
from xda.observing.readers.records import Column, Records, Request, find_name

_FLAG = re.compile(r"(?:(.*) )?Q[VF](?::(\w*))?(?::(.+?))?(?:\.\d+)?", re.IGNORECASE)
_OF_A_STATION = re.compile(
    r"cruise|station|type|(long|lat)itude|lon|lat|bot\.? depth|yyyy-mm-dd.*|mon/day/yr|dd/mm/yyyy"
    r"|hh:mm(:ss)?|year|month|day|hour|minute|second|local_cdi_id|edmo_code"
)
#: For each standard name, the patterns of its labels and of its P01 codes. The first match counts.
_MEANINGS = {
    "sea_water_potential_temperature": (r"pot(ential|\.)? ?temp.*|theta", "POTM"),
    "sea_water_conservative_temperature": (r"conservative temp.*", None),
    "sea_water_temperature": (
        r"(its-90 |sea |water |body |in[- ]situ |ctd[ _]?)*(temperature|temp|tmp)(_t_value\w+)?",
        "TEMP(PR|ST|CC|CU|S9|ET)|PSST",
    ),
    "sea_water_absolute_salinity": (r"absolute salinity.*", None),
    "sea_water_practical_salinity": (
        r"(practical |sea |water |body |ctd[ _]?)*(salinity|p?sal|salnty)(_d_conc_\w+)?",
        "PSAL|PSLT",
    ),
    "sea_water_pressure": (r"(sea |water |ctd[ _]?)*(pres|pressure|prs)(_t_value_sensor)?", "PRES"),
    "depth": (r"(sampling |sample )?depth|deph|depbelow", "ADEP|DEPH"),
}
#: The Julian date of 1970-01-01, counted from midnight as SeaDataNet does.
_CHRONOLOGICAL_1970 = 2440588


def is_odv(headings: Sequence[str]) -> bool:
    """Whether a table has the headings of an ODV spreadsheet."""
    names = [heading.lower().partition(":meta")[0] for heading in headings]
    dated = any(re.match(r"yyyy-mm-dd|mon/day/yr|bot\. depth|(.* )?qv:", name) for name in names)
    among = names if any(re.match("(.* )?qv:", name) for name in names) else names[:4]
    return {"cruise", "station"} <= set(among) and (dated or names[2:3] == ["type"])


def _label(heading: str) -> tuple[str, str]:
    """The name and the units in a heading. The units need not be any that can be converted."""
    heading = re.sub(r":(METAVAR|PRIMARYVAR|FLOAT|DOUBLE|INTEGER|SHORT|BYTE|TEXT).*", "", heading)
    name, bracket, units = heading.partition("[")
    return (name.strip(), units.rstrip("] ")) if bracket else split_units(heading)


def refine(records: Records, request: Request, above: Sequence[str]) -> Records:
    """One variable's samples, each with the position and time of its station."""
    notes = "\n".join(above).replace('""', '"')
    columns, station = _described_columns(records, notes)
    ids = [str(find_name(name, station)) for name in ("cruise", "station")]
    _fill_stations(columns, station, ids)
    measured = [n for n, c in columns.items() if n not in station and "scheme" not in c.attrs]
    roles = _roles(columns, measured)
    placing = [n for n in measured if columns[n].attrs.get("standard_name") == "sea_water_pressure"]
    value = request.choose_value(
        columns, [n for n in measured if n not in (*roles.values(), *placing)]
    )
    profile = Column(joined(*(columns[name].values for name in ids)), {"text": True})
    columns |= {"platform": columns[ids[0]], "profile": profile}
    records = replace(records, columns=columns, value=value, roles=roles)
    if "julian" in (clock := roles.get("time", "")).lower():
        days = Numbers(records, request, {}).read(clock) - _CHRONOLOGICAL_1970
        columns[clock] = Column(np.rint(days * 86400).astype("m8[s]") + np.datetime64(0, "us"))
    if "mon/day/yr" in columns:
        columns["mon/day/yr"] = columns["mon/day/yr"].described(dayfirst=False)
    return records.with_values()


def _latest(marked: np.ndarray) -> np.ndarray:
    """For each row, the index of the last `marked` row up to it, or 0 if there is none."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def _fill_stations(columns: dict[str, Column], station: list[str], ids: list[str]) -> None:
    """Repeat a station's metadata in all its rows, since ODV needs it in the first only."""
    begins = np.zeros(len(columns[ids[0]].values), bool)
    for name in ids:
        names = as_text(columns[name].values)
        names = names[_latest(pd.notna(names))]
        begins[1:] |= (names[1:] != names[:-1]) & pd.notna(names[1:])
        columns[name] = Column(names, {"text": True})
    for name in station:
        if name.lower() in ("lat", "latitude"):
            begins |= pd.notna(as_text(columns[name].values))
    first = _latest(begins)
    for name in station:
        own = columns[name].values
        filled = np.where(pd.notna(as_text(own)), own, own[first])
        columns[name] = columns[name]._replace(values=filled)


def _described_columns(records: Records, notes: str) -> tuple[dict[str, Column], list[str]]:
    """The columns with units, standard names and flags, and the names of the stations' columns."""
    declared = {
        _label(label)[0]: (kind, "".join(re.findall(r'qf_schema="(\w+)"', rest)))
        for kind, label, rest in re.findall(r'<(Meta|Data)Variable>label="([^"\n]*)"(.*)', notes)
    }
    codes = dict(re.findall(r"SDN:LOCAL:([^<\n]*)</subject>\s*<object>SDN:P01\d*::(\w+)", notes))
    fills = " ".join(re.findall(r"<Missing(?:ValueIndicators|DataValues)>([^<]*)", notes)).split()
    columns: dict[str, Column] = {}
    station, last = [], ""
    for heading, column in records.columns.items():
        if flag := _FLAG.fullmatch(heading):
            if not (flag[3] or last):
                raise ValueError(
                    f"In {records.source}, the flags {heading!r} follow no variable. Put each "
                    "column of flags after its variable, as ODV does."
                )
            about = "" if str(flag[3]).upper() == "SAMPLE" else _label(flag[3] or last)[0]
            scheme = (flag[2] or declared.get(about, ("", ""))[1] or "odv").lower()
            name = f"{about or 'sample'} flag"
            name += f" {scheme}" * (name in columns)
            columns[name] = Column(column.values, {"flags": about, "scheme": scheme})
            station += [name] * (about in station)
            continue
        name, units = _label(heading)
        name, units = heading if name in columns else name, column.units or units
        attrs: dict[str, object] = {"units": units} if units else {}
        for meaning, (label, code) in _MEANINGS.items():
            if (code and re.match(code, codes.get(name, ""))) or re.fullmatch(label, name.lower()):
                attrs.setdefault("standard_name", meaning)
        # A weather station's table has a temperature and a pressure too.
        if re.search(r"<DataField>(?!Ocean|General)", notes):
            attrs.pop("standard_name", None)
        values = column.values
        if fills or values.dtype.kind == "O":
            number = pd.to_numeric(pd.Series(values).astype(str), errors="coerce").to_numpy(float)
            filled = np.isin(
                number, [-1e10, *pd.to_numeric(pd.Series(fills), errors="coerce").dropna()]
            )
            values = np.where(filled, np.nan, values) if filled.any() else values
        columns[name] = Column(values, attrs)
        if not re.search(r"(^| )(STANDARD_DEV|INFOS)(\.\d+)?$", heading):
            last = name
        stated = ":METAVAR" in heading or declared.get(name, ("",))[0] == "Meta"
        if stated or (
            _OF_A_STATION.fullmatch(name.lower()) and declared.get(name, ("",))[0] != "Data"
        ):
            station.append(name)
    return columns, station


def _roles(columns: dict[str, Column], measured: list[str]) -> dict[str, str]:
    """The columns of depth and time. A sample's own time is preferred to its station's."""
    roles: dict[str, str] = {}
    for name in measured:
        column = columns[name]
        if column.attrs.get("standard_name") == "depth" and conversion(
            column.units.lower() or "m", "m"
        ):
            roles.setdefault("depth", name)
        elif re.fullmatch(r"time_iso8601|chronological julian.*", name.lower()):
            roles.setdefault("time", name)
    for name in columns:
        if name.lower().startswith("yyyy-mm-dd") and "hh" in name.lower():
            if "time" in roles and "julian" not in roles["time"].lower():
                own = columns[roles["time"]].values
                either = np.where(
                    pd.notna(as_text(own)), as_text(own), as_text(columns[name].values)
                )
                columns[roles["time"]] = Column(either)
            roles.setdefault("time", name)
    return roles
