"""DART's observation sequences, in ASCII."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

import numpy as np
import pandas as pd

from xda.messages import warn
from xda.observing.readers.records import Column, Records, Request, plain
from xda.observing.readers.text import read_lines

T = TypeVar("T")
_MISSING, _EPOCH = -888888.0, np.datetime64("1601-01-01", "us")
_LEVEL, _PRESSURE, _METRES, _SCALE_HEIGHT, _SURFACE = 1, 2, 3, 4, -1
_FAILED_INCOMING_CHECK = 6
#: DART has one code for metres. They are depths for these platforms, and heights for the rest.
_COMPONENTS = {
    "U_CURRENT_COMPONENT": "eastward_sea_water_velocity",
    "V_CURRENT_COMPONENT": "northward_sea_water_velocity",
    "U_WIND_COMPONENT": "eastward_wind",
    "V_WIND_COMPONENT": "northward_wind",
}
_MARINE = re.compile(
    r"(ADCP|APB|ARGO|BOTTLE|CTD|DBT|DOPPLER_[UVW]_CURRENT|DRIFTER|FERRYBOX|FLOAT|GLIDER|MBT"
    r"|MOORING|STD|TCTD|XBT|XCTD)(_|$)|.*(SALINITY|CURRENT|SEA_SURFACE|_SST|_SSH)"
)


def is_obs_sequence(start: str) -> bool:
    """Whether a file that begins with `start` is an obs_seq."""
    return "obs_sequence" in start[:60].lower()


class _Lines:
    """The lines that are not empty, with the place of the last one taken for messages."""

    def __init__(self, path: Path, lines: list[str]) -> None:
        self.path, self.at = path, -1
        self.numbers = [number for number, line in enumerate(lines, 1) if not line.isspace()]
        self.lines = [lines[number - 1].strip() for number in self.numbers]

    def refuse(self, problem: str) -> NoReturn:
        number = self.numbers[min(self.at, len(self.numbers) - 1)]
        raise ValueError(f"{self.path}, line {number}: {problem}. Fetch or write the file again.")

    def take(self, what: str, read: Callable[[str], T]) -> T:
        self.at += 1
        if self.at >= len(self.lines):
            self.refuse(f"the file ends before {what}")
        try:
            return read(self.lines[self.at])
        except (ValueError, TypeError):
            self.refuse(f"{self.lines[self.at][:60]!r} should be {what}")

    def floats(self, what: str, *counts: int) -> list[float]:
        found = self.take(what, _floats)
        if len(found) not in counts:
            self.refuse(f"{self.lines[self.at][:60]!r} should be {what}")
        return found

    def counts(self, first: str, second: str) -> tuple[int, int]:
        pattern = rf"{first}:\s*(-?\d+)\s*{second}:\s*(-?\d+)"
        match = self.take(f"{first} and {second}", lambda text: _groups(pattern, text))
        return int(match[0]), int(match[1])


def _groups(pattern: str, text: str) -> tuple[str, ...]:
    if (match := re.fullmatch(pattern, text, re.IGNORECASE)) is None:
        raise ValueError(text)
    return match.groups()


def _floats(text: str) -> list[float]:
    """Fortran's list-directed output, in which 2*-1 stands for -1 -1."""
    try:
        return list(map(float, text.split()))
    except ValueError:
        found = []
        for word in text.lower().replace(",", " ").replace("d", "e").split():
            count, _, number = word.rpartition("*")
            found += [float(number)] * min(int(count or 1), 9)
        return found


def read_dart(path: Path, request: Request) -> Records:
    """One row for each observation, with its type as the field."""
    file = _Lines(path, read_lines(path, request))
    file.take("obs_sequence", str)
    file.take("obs_type_definitions", str)
    types = {}
    for _ in range(file.take("the number of types", int)):
        code, name = file.take("a type's number and name", lambda t: _groups(r"(\d+)\s+(\S+)", t))
        types[int(code)] = name
    copies, flags = file.counts("num_copies", "num_qc")
    claimed, _ = file.counts("num_obs", "max_num_obs")
    starts = [
        i
        for i, line in enumerate(file.lines)
        if line[:3].upper() == "OBS" and line[3:].strip().isdigit()
    ]
    if claimed != len(starts):
        file.refuse(
            f"the header claims {claimed:,} observations, but the file holds {len(starts):,}"
        )
    labels = [file.take("a label", str) for _ in range(copies + flags)]
    ends = [*starts[1:], len(file.lines)]
    rows = [_record(file, *span, len(labels), types) for span in zip(starts, ends, strict=False)]
    table = np.array(rows, float).reshape(len(rows), len(labels) + 9)
    table[table == _MISSING] = np.nan
    x, lon, lat, vertical, code, kind, seconds, days, variance = table[:, len(labels) :].T

    fields = np.array([types.get(k, "IDENTITY") for k in kind.astype(int).tolist()], object)
    marine = np.isin(fields, [name for name in types.values() if _MARINE.match(name)])
    arrays = {
        "field": fields,
        "error_std": np.sqrt(np.maximum(variance, 0)),
        "time": _EPOCH + (days * 86400 + seconds).astype("m8[s]"),
    }
    optional = {
        "x": x,
        "lon": np.degrees(lon),
        "lat": np.degrees(lat).clip(-90, 90),
        "depth": np.where((code == _METRES) & marine, abs(vertical), np.nan),
        "height": np.where((code == _METRES) & ~marine, vertical, np.nan),
        "pressure": np.where(code == _PRESSURE, vertical, np.nan),
        "level": np.where(code == _LEVEL, vertical, np.nan),
        "scale_height": np.where(code == _SCALE_HEIGHT, vertical, np.nan),
        "state_index": np.where(kind < 0, -kind, np.nan),
    }
    optional["depth"][(code == _SURFACE) & marine] = 0
    arrays |= {name: values for name, values in optional.items() if not np.isnan(values).all()}
    columns = {name: Column(values) for name, values in arrays.items()}
    if "pressure" in columns:
        columns["pressure"] = Column(arrays["pressure"], {"units": "Pa"})
    names = [plain(label).replace("dart_quality_control", "dart_qc") for label in labels]
    observed = next((n for n in names[:copies] if "observation" in n), names[0] if copies else "")
    for name, values in zip(names, table.T, strict=False):
        columns["value" if name == observed else name] = Column(values)
    columns.setdefault("value", Column(np.full(len(rows), np.nan)))
    columns |= _meanings(fields, columns["value"].values)
    records = Records(str(path), columns, lines=np.array([file.numbers[i] for i in starts], int))
    return _screen(
        records, "dart_qc" if "dart_qc" in names else "".join(names[copies:][:1]), request
    )


def _record(file: _Lines, start: int, end: int, count: int, types: dict[int, str]) -> list[float]:
    """The copies and flags, then x, lon, lat, vertical, its code, type, seconds, days, variance."""
    file.at = start
    row = [file.floats("a number", 1)[0] for _ in range(count)]
    file.floats("the three links", 3)
    file.take("obdef", lambda text: _groups("obdef", text))
    if file.take("loc3d or loc1d", lambda text: _groups("loc([13])d", text)) == ("1",):
        row += [*file.floats("a position", 1), *[np.nan] * 4]
    else:
        place = file.floats("a position", 3, 4)
        row += [np.nan, *place, *(file.floats("a vertical code", 1) if len(place) == 3 else [])]
    file.take("kind", lambda text: _groups("kind", text))
    row += file.floats("a type's number", 1)
    if row[-1] not in types and not row[-1] < 0:
        file.refuse(f"the header defines no type {row[-1]:g}")
    # What lies between depends on the type. The time and the variance always end the record.
    file.at = max(end - 3, file.at)
    return row + file.floats("seconds and days", 2) + file.floats("the error variance", 1)


def _meanings(types: np.ndarray, values: np.ndarray) -> dict[str, Column]:
    """What DART's types imply: components are true, and its oceans' salinity is in kg/kg."""
    names, units = np.full((2, len(types)), np.nan, object)
    for kind in set(types):
        rows = types == kind
        for ending, name in _COMPONENTS.items():
            names[rows & kind.endswith(ending)] = name
        # Some converters write practical salinity instead, which is a thousand times as much.
        if kind.endswith("SALINITY") and not (values[rows] > 0.1).any():
            units[rows] = "kg/kg"
    found = {"standard_name": names, "units": units}
    return {name: Column(column) for name, column in found.items() if pd.notna(column).any()}


def _screen(records: Records, flag: str, request: Request) -> Records:
    """DART's verdicts mostly concern its own model run, so none is acted on unless asked for."""
    if request.qc is not None:
        if not flag:
            raise ValueError(f"{records.source} has no quality flags. Leave out qc=.")
        return records.take(np.isin(records.columns[flag].values, request.qc))
    if flag == "dart_qc" and (
        bad := (records.columns[flag].values == _FAILED_INCOMING_CHECK).sum()
    ):
        warn(
            f"{bad} observations in {records.source} have DART QC 6: their provider flagged them. "
            "They are kept. To keep only what DART assimilated, give qc=0."
        )
    return records
