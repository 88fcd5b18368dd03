"""The account of a file's columns: using those that their contents explain, and naming the rest.

Such columns also ride along under their own names.
"""

import contextlib
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from xda.accounting.contents import as_numbers
from xda.accounting.ledger import enter, is_account_kept
from xda.accounting.topics import Topic, heading_words, length_in_name, topic_of
from xda.grids.units import conversion
from xda.messages import keyword, warn
from xda.observing.readers.headings import owner_of_units, split_ending
from xda.observing.readers.numbers import Numbers, as_text, holds_numbers
from xda.observing.readers.positions import read_position
from xda.observing.readers.records import Column, Records
from xda.observing.table import column_keyword

_VERTICAL = {"depth", "height", "altitude", "pressure"}
_OF_A_SITE = "((site|station|stn|dec|decimal|gps|sample|obs|mean|cast|geo|location) )+"
#: The headings, less their units, that give a position or a level.
_PLACES = {
    "lon": f"{_OF_A_SITE}(lon|long|longitude)( (deg|degrees|dd|va))?",
    "lat": f"{_OF_A_SITE}(lat|latitude)( (deg|degrees|dd|va))?",
    "depth": (
        r"((sensor|sample|sampling|instrument|obs|measurement|nominal|ctd|probe|soil) )?"
        r"depth"
    ),
    "pressure": r"(air )?pressure|pres|plev|pressure level",
    "height": r"(geopotential )?height",
}
#: A platform whose altitude changes by this many metres is flying.
_FLIGHT_M = 1000.0


def topics_of(records: Records, used: Collection[str]) -> dict[str, Topic | None]:
    """What each of the columns that are not `used` seems to be about."""
    spare = ((name, column) for name, column in records.columns.items() if name not in used)
    return {name: topic_of(name, column.attrs, column.values) for name, column in spare}


def units_column(records: Records, topics: Mapping[str, Topic | None]) -> str | None:
    """The one column that holds the values' units, under a heading such as uom."""
    found = [name for name, topic in topics.items() if topic is Topic.UNITS]
    general = (
        r"(result |measure |measurement |value |parameter )*(units?|uom)( (of \w+|name|code))?"
    )
    own = [name for name in found if re.fullmatch(general, heading_words(name))]
    return own[0] if len(own) == 1 and not holds_numbers(records.columns[own[0]].values) else None


def add_places(
    table: dict[str, object], numbers: Numbers, topics: Mapping[str, Topic | None]
) -> dict[str, str]:
    """Add the positions and levels that a table lacks, from headings such as site_lat or depth_cm.

    Returns the column that was taken for each role.
    """
    has, roles = {*table, *numbers.request.columns}, dict[str, str]()
    stems = {name: split_ending(name) for name in topics}
    for role, pattern in _PLACES.items():
        found = [n for n, (stem, _) in stems.items() if re.fullmatch(pattern, heading_words(stem))]
        # A bare "pres" is as often what a station measured as where a sonde is.
        found = [n for n in found if role not in ("pressure", "height") or stems[n][1]]
        if len(found) == 1 and not has & (_VERTICAL if role in _VERTICAL else {role}):
            roles[role] = found[0]
    if not _VERTICAL & {*has, *roles} and (altitude := _of_a_flight(table, numbers, topics)):
        roles["height"] = altitude
    present = np.isfinite(np.asarray(table["value"]))
    for role, name in list(roles.items()):
        numbers.roles[name] = role
        try:
            table[role] = read_position(numbers.records, numbers, role, name, present)
        except ValueError:
            del roles[role]
        del numbers.roles[name]
    return roles


def _of_a_flight(
    table: Mapping[str, object], numbers: Numbers, topics: Mapping[str, Topic | None]
) -> str | None:
    """The column of altitudes, if they are of one platform that climbs, and not of stations."""
    found = [
        n for n, t in topics.items() if t is Topic.GROUND and heading_words(n).startswith("alt")
    ]
    if len(found) == 1 and "time" in table and pd.Index(np.asarray(table["time"])).is_unique:
        with contextlib.suppress(ValueError):
            metres = numbers.measured(found[0])
            metres = metres[np.isfinite(metres)]
            if len(metres) > 10 and np.ptp(metres) > max(
                _FLIGHT_M, 20 * np.median(abs(np.diff(metres)))
            ):
                return found[0]
    return None


def station_heights(name: str, column: Column, numbers: Numbers) -> np.ndarray | None:
    """A column of the ground's heights, in metres so that tables can be joined. None for another.

    A word among them, such as M, is no height.
    """
    if topic_of(name, column.attrs) is not Topic.GROUND or not holds_numbers(column.values):
        return None
    if (rule := conversion(column.units or length_in_name(name), "m")) is None:
        return None
    heights = numbers.extra(name)
    if heights.dtype.kind == "O":
        which, cells = pd.factorize(heights)
        heights = np.append(as_numbers(list(cells)), np.nan)[which]
    return heights if rule[0] == 1 else rule[0] * heights


def doubt_spare(
    records: Records, table: Mapping[str, object], topics: Mapping[str, Topic | None]
) -> None:
    """Warn of the columns that would change the times or the units, and were not used."""
    for name, topic in topics.items():
        values = records.columns[name].values
        if topic is Topic.LEAD and "time" in table and _is_ever_set(values):
            warn(
                f"In {records.source}, {name!r} looks like {topic.value}, but was not added to the "
                "times. If it belongs to them, add it, and name the sum with "
                f"{column_keyword('time')}."
            )
        elif topic is Topic.UNITS and (owner := owner_of_units(name, records.columns)):
            if owner not in topics or topics[owner] is Topic.GROUND:
                _doubt_units_of(records, owner, name)
        elif topic is Topic.UNITS and "units" not in table and not holds_numbers(values):
            warn(
                f"The values in {records.source} have no units, but {name!r} looks like units. If "
                f"they are the values', call that column 'units', or give {keyword('units')}."
            )


def _doubt_units_of(records: Records, owner: str, name: str) -> None:
    if not records.columns[owner].units:
        warn(
            f"In {records.source}, {name!r} seems to hold the units of {owner!r}, but they are "
            "several or are not understood, so they were not used. Convert that column to one of "
            f"them, and put it in the heading, as in '{owner} (m)'."
        )


def _is_ever_set(values: np.ndarray) -> bool:
    if values.dtype.kind == "m":
        return bool((abs(values) >= np.timedelta64(1, "s")).any())
    cells = pd.to_numeric(as_text(values[:2000]), errors="coerce")
    return bool((abs(np.asarray(cells, float)) > 0).any())


def enter_columns(
    source: str,
    roles: Mapping[str, str],
    pieces: Collection[str],
    topics: Mapping[str, Topic | None],
) -> None:
    """Note what became of each column: its role, a piece of the time, or riding along."""
    if is_account_kept():
        uses = {name: f"read as {role}" for role, name in roles.items()}
        uses |= {name: "part of the time" for name in pieces if name not in uses}
        riding = {
            n: "rides along" + (f", and looks like {t.value}" if t else "")
            for n, t in topics.items()
        }
        enter(source, uses | {name: text for name, text in riding.items() if name not in uses})
