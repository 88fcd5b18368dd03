"""Turning a BUFR report into observations. A coordinate holds until it is set again."""

import datetime
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from math import isnan, nan

import numpy as np

from xda.grids.vertical.levels import depth_from_sea_pressure
from xda.observing.readers.bufr import elements
from xda.observing.readers.bufr.messages import Element, Report

#: The data categories of BUFR's table A.
_SURFACE, _SOUNDING, _AIRCRAFT, _OCEAN = (0, 1), 2, 4, 31
_LAST_KNOWN_POSITION, _DUBIOUS_LOCATION = 26, 2


@dataclass
class Row:
    """One observation of a report, with its `time` in seconds from 1970."""

    value: float
    lon: float
    lat: float
    time: float
    pressure: float = nan
    height: float = nan
    depth: float = nan
    station_height: float = nan
    platform: str | None = None
    profile: str | None = None
    quality: float = nan
    position_quality: float = nan
    confidence: float = nan
    occurrence: float = nan


def rows_of(report: Report) -> Iterator[tuple[str, Row]]:
    """Each measured value of a report, with its element's name."""
    reader = _ReportReader(report)
    for element in report.elements:
        reader.take(element)
    return reader.finished()


def pressure_of_flight_level(metres: float) -> float:
    """The pressure in Pa at a flight level, which is a height in ICAO's standard atmosphere."""
    if metres > 11000:
        return 22632.06 * math.exp((11000 - metres) / 6341.62)
    return 101325 * (1 - 0.0065 * metres / 288.15) ** 5.25588


def _worse(one: float, other: float) -> float:
    def rank(code: float) -> tuple[bool, bool, float]:
        return code in (3, 4), code == elements.NOT_UNDERSTOOD, -1 if isnan(code) else code

    return max(one, other, key=rank)


class _ReportReader:
    """Goes through a report's elements, keeping the coordinates and flags that are in force."""

    def __init__(self, report: Report) -> None:
        self.category, self.extra = report.category, report.units
        self.rows: list[tuple[str, Row]] = []
        self.now: dict[str, float] = {}
        self.names: dict[str, float | str] = {}
        self.previous, self.time, self.date = "", nan, list[float]()
        #: The last observation of each element, or None if its last value was missing or skipped.
        self.last: dict[str, Row | None] = {}
        self.whole: dict[str, float] = {}
        self.level_used, self.counts = False, Counter[str]()

    def get(self, name: str) -> float:
        return self.now.get(name, nan)

    def take(self, element: Element) -> None:
        name, value = element.name, element.value
        if name == "oceanographicWaterPressure" and name not in self.extra:
            name = "waterPressure"
        if name in elements.MEASURED or name in self.extra:
            self._measure(element)
        if name in elements.DATE:
            self._date(name, value)
        elif name in elements.HEIGHTS:
            self.now["height"] = value * elements.HEIGHTS[name]
        elif name == "extendedVerticalSoundingSignificance":
            self.now["pressure"] = self.now["height"] = nan
            if self.previous == "timePeriod" and not isnan(self.get("timePeriod")):
                self.now["delay"] = self.get("timePeriod")
        elif name in ("depthBelowWaterSurface", "waterPressure"):
            if self.level_used:
                self.now |= {"depthBelowWaterSurface": nan, "waterPressure": nan, "level": nan}
            self.now[name], self.level_used = value, False
        elif name == "globalGtsppQualityFlag":
            self._flag(self.get("qualifierForGtsppQualityFlag"), value)
        elif name == "qualityOfBuoyLocation" and value == _DUBIOUS_LOCATION:
            self.whole[""] = elements.SUSPECT
        elif name == "aircraftRollAngleQuality" and value == 1:
            self.whole |= dict.fromkeys(("windSpeed", "windDirection"), elements.SUSPECT)
        elif name in ("latitude", "longitude"):
            self.now |= {name: value, f"{name} quality": element.quality}
        elif not (name.endswith("Displacement") and isnan(value)):
            self.now[name] = value
        if element.text or not isnan(value):
            self.names.setdefault(name, element.text or value)
        self.previous = name

    def _date(self, name: str, value: float) -> None:
        """Add a part to the date, which starts with its year. A lone day or hour is ignored."""
        if name == "year":
            stale = self.get("timeSignificance") == _LAST_KNOWN_POSITION and not isnan(self.time)
            self.date = [] if stale or isnan(value) else [value]
        elif self.previous in elements.DATE and len(self.date) == elements.DATE.index(name):
            self.date.append(value)
            if len(self.date) > 3:
                hour, minute, second = (*self.date[3:], 0, 0)[:3]
                try:
                    year, month, day = map(int, self.date[:3])
                    days = (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days
                except ValueError:
                    self.time = nan
                    return
                rest = sum(part for part in (60 * minute, second) if not isnan(part))
                self.time = 86400 * days + 3600 * hour + rest

    def _flag(self, of: float, code: float) -> None:
        if of in elements.OF_A_LEVEL:
            if row := self.last.get(elements.OF_A_LEVEL[of]):
                row.quality = _worse(row.quality, code)
        elif of in elements.OF_THE_DEPTH:
            if not isnan(self.get("waterPressure" if of == 10 else "depthBelowWaterSurface")):
                self.now["level"] = _worse(self.get("level"), code)
        elif of in elements.OF_A_PROFILE or of in elements.OF_THE_PLACE:
            key = elements.OF_A_PROFILE.get(of, "")
            self.whole[key] = _worse(self.whole.get(key, nan), code)

    def _measure(self, element: Element) -> None:
        name, first = element.name, element.name not in self.last
        self.last[name] = None
        self.counts[name] += 1
        self.level_used |= name in elements.IN_WATER
        # North is 360, and 0 stands for a calm or a variable wind.
        if isnan(element.value) or (name.startswith("windDirection") and element.value == 0):
            return
        # A surface report or a satellite's wind repeats an element for another height, for an
        # earlier time or as a statistic.
        repeats = name in elements.IN_WATER or name in self.extra
        if not (first or repeats or self.category in (_SOUNDING, _AIRCRAFT)):
            return
        now = self.now
        row = Row(element.value, self.get("longitude"), self.get("latitude"), self.time)
        row.quality, row.confidence = element.quality, element.confidence
        if name in self.extra:
            row.occurrence = self.counts[name]
        if self.previous == (following := "qualityControlIndicationOfFollowingValue"):
            row.quality = _worse(row.quality, elements.OF_FOLLOWING.get(now[following], nan))
        row.position_quality = _worse(self.get("latitude quality"), self.get("longitude quality"))
        if name in elements.IN_WATER:
            row.depth = self._depth(first, row.lat)
            row.position_quality = _worse(row.position_quality, self.get("level"))
        elif name.startswith("soil"):
            row.depth = self.get("depthBelowLandSurface")
        elif name not in elements.AT_SURFACE and self.category not in (*_SURFACE, _OCEAN):
            row.pressure, row.height = self.get("pressure"), self.get("height")
            if self.category == _AIRCRAFT and isnan(row.pressure):
                row.pressure = pressure_of_flight_level(row.height)
            row.lon += now.get("longitudeDisplacement", 0)
            row.lat += now.get("latitudeDisplacement", 0)
            row.time += now.get("delay", 0)
        else:
            row.station_height = now.get(
                "heightOfStationGroundAboveMeanSeaLevel", self.get("heightOfStation")
            )
        self.last[name] = row
        self.rows.append((name, row))

    def _depth(self, first: bool, lat: float) -> float:
        depth, pascal = self.get("depthBelowWaterSurface"), self.get("waterPressure")
        if isnan(depth) and not isnan(pascal):
            dbar = np.array(max(pascal, 0) / 1e4)
            return float(depth_from_sea_pressure(dbar, 45.0 if isnan(lat) else lat)) + 0.0
        # A ship or a buoy often leaves out how deep its one thermometer is.
        levelled = self.category == _OCEAN and self.now.keys() & {
            "depthBelowWaterSurface",
            "waterPressure",
        }
        return 0.0 if isnan(depth) and first and not levelled else depth

    def finished(self) -> Iterator[tuple[str, Row]]:
        """The observations, with the platform, profile and flags of the whole report."""
        platform = profile = None
        for names, spelling in elements.PLATFORMS.items():
            if platform is None and all(name in self.names for name in names):
                parts = [self.names[name] for name in names]
                text = any(isinstance(part, str) for part in parts[: spelling.count("f}")])
                platform = "".join(map(str, parts)) if text else spelling.format(*parts)
        if self.category in (_SOUNDING, _OCEAN) and not isnan(self.time):
            place = f"{self.get('longitude'):g}_{self.get('latitude'):g}"
            profile = f"{platform or place}_{np.datetime64(int(self.time), 's')}"
        for name, row in self.rows:
            row.platform, row.profile = platform, profile
            if self.whole:
                row.quality = _worse(row.quality, self.whole.get(name, nan))
                row.position_quality = _worse(row.position_quality, self.whole.get("", nan))
            yield name, row
