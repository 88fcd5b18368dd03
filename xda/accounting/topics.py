"""What a column or variable is about, if it could change what an observation or a field means."""

import enum
import re
from collections.abc import Hashable, Mapping
from functools import lru_cache

import numpy as np

from xda.accounting.contents import kind_of_time, some_cells
from xda.grids.detect.roles import role_of
from xda.grids.units import are_units, conversion


class Topic(enum.Enum):
    """What a label can tell of a number. Each value fits the phrase "looks like ..."."""

    TIME = "a time"
    LEAD = "a time offset or lead"
    SPAN = "the extent of an average"
    POSITION = "a position"
    LEVEL = "a level"
    GROUND = "the height of the ground"
    MASK = "a mask"
    UNITS = "units"
    ERROR = "an error"
    FLAG = "a quality flag"
    ID = "an id"


_LENGTH = "( (in )?(m|cm|mm|km|ft|feet|meters?|metres?))?"
_SENSOR = (
    r"((sensor|sample|sampling|instrument|obs|observation|measurement|meas|nominal|actual|ctd|probe"
    r"|soil|layer|mid|mean|bottle|model|vertical|sigma) )?"
)
_SITE = r"((station|stn|site|location|loc|ground|surface|terrain|model|barometer) )"
_OF_A_GAUGE = (
    r"(gau?ge|station|stn|site|reach|basin|subbasin|catchment|watershed|river|segment|seg|link"
    r"|feature|hru|gru|huc ?\d*|well|lake|platform|buoy|wmo|imei|mmsi)s?"
)
#: Words that make an elevation that of something other than the ground.
_NOT_OF_THE_GROUND = r"sun|solar|sat|angle|view|beam|water|sea surface|tid|pool|diff|err|unit|uom"
_LARGE = r"area|\bk?m[23]\b|vol|count|pop|size|bytes|mass|\bkg\b|cost"
#: The headings of each topic, as their words in lower case. The first match counts.
_HEADINGS = {
    Topic.SPAN: (
        r"(time |depth |height |pressure )?span|timespan|duration|footprint( \w+)?"
        r"|(sum|maximum|minimum|range|variance|standard deviation) over"
        r"|(averaging|avg|integration|accumulation) (period|time|interval)( \w+)?"
    ),
    Topic.LEAD: (
        r"(time|t) (offset|delta|diff)|(delta|offset) (time|t)|(\w+ )?dtime|fhr|fhour"
        r"|lead( ?(time|hours?|days?))?|(forecast|fcst) (hours?|hr|days?|step|period|lead)"
    ),
    Topic.TIME: (
        r"((decimal|dec|frac|fractional|unix|epoch|posix|modified|julian|utc|obs|gps|matlab) ?)*"
        r"(year|yr|date|time|datetime|time ?stamp|day|doy|yday|jd|mjd|juld|epoch|datenum|age)s?"
        r"( (ad|ce|bp|utc|frac|fraction|decimal|of year))?|month"
        r"|(start|begin|end) (date|time|datetime)|(date|time|datetime) (start|begin|end)"
    ),
    Topic.GROUND: (
        rf"(?!.*({_NOT_OF_THE_GROUND}))(\w+ )*(elev|elevation)( \w+)*"
        rf"|(({_SITE}|gau?ge |platform )?(alt( va)?|altitude?|orog|orography|topo|topography)"
        rf"|{_SITE}(height|hgt)|terrain|ter|hsurf|zsurf|phis|topography c|hgt|m ?a ?m?sl"
        r"|(stations|see)?h(oe|ö)he|hoogte|height of (station|barometer)( \w+)*"
        rf"|height (above (mean )?sea level|a?m?sl)){_LENGTH}( m?a?m?sl)?"
    ),
    Topic.LEVEL: (
        rf"{_SENSOR}(depth|dep|z|level|lev|lvl|layer|plev|height|horizon)"
        rf"( (from|to|top|bottom|upper|lower|agl|below (\w+ )?surface|above ground))?{_LENGTH}"
    ),
    Topic.MASK: (
        r"(\w+ )*\w*mask\w*( \w+)*|wet( \w{1,2})?|lsm|slm|kmt|mbathy|bottom level|sft[ol]f"
        r"|(land|ocn|ocean) ?frac(tion)?|fr ?land"
    ),
    Topic.UNITS: r"(\w+ )?(units?|uom)( (of measure(ment)?|name|code|cd))?|einheit|eenheid",
    Topic.FLAG: (
        r"(\w+ )*((pre)?qc\w?|qa|qf|flags?|quality|qualifiers?|validity|valid|status|grade)( \w+)*"
        r"|(is )?(rejected|suspect|bad|good|outlier|approved|usable)|use me"
    ),
    Topic.ERROR: r"(\w+ )*(err|error|std|stdev|sd|sigma|uncertainty|unc|rmse|variance)( \w+)*",
    Topic.ID: (
        r"(\w+ )*(ids?|no|nr|number|num|code|index|serial|name)|\w+id|id( \w+)"
        rf"|{_OF_A_GAUGE}"
    ),
}
_STANDARD_NAMES = {
    Topic.GROUND: "surface_altitude|surface_geopotential|ground_level_altitude",
    Topic.MASK: r"\w+_binary_mask|(land|sea)_area_fraction",
    Topic.FLAG: ".*(status|quality)_flag",
    Topic.ERROR: ".*standard_error",
    Topic.LEAD: "forecast_period",
}
_ROLES = {"time": Topic.TIME, "vertical": Topic.LEVEL}
#: The units that a column of a topic may have, if it states any.
_DIMENSIONS = {
    Topic.GROUND: ("m", "m2 s-2"),
    Topic.LEVEL: ("m", "Pa", "1"),
    Topic.LEAD: ("s",),
    Topic.TIME: ("s",),
    Topic.FLAG: ("1",),
    Topic.ID: ("1",),
}
_VERDICTS = re.compile("good|bad|suspect|questionable|pass(ed)?|fail(ed)?|ok|(in)?valid|rejected")


@lru_cache(maxsize=4096)
def heading_words(name: Hashable) -> str:
    """A name as its words in lower case: "sensor depth" for sensorDepth or SENSOR_DEPTH."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=Of)(?=[A-Z])", " ", str(name)[:100])
    return " ".join(re.findall(r"[^\W_]+", spaced.lower())[:8])


def is_plainly_id(name: Hashable) -> bool:
    """Whether a name is that of an id, and cannot be a quantity's, as an index or a number can."""
    pattern = rf"(\w+ )*ids?|comid|{_OF_A_GAUGE}( ?(id|no|nr|number|code))?"
    return bool(re.fullmatch(pattern, heading_words(name)))


def length_in_name(name: Hashable) -> str:
    """The units of length that a name such as ELEV_FT_MSL tells. Metres if it tells none."""
    return next((w for w in heading_words(name).split() if w in ("ft", "feet", "km", "cm")), "m")


def topic_of(
    name: Hashable, attrs: Mapping[str, object], values: np.ndarray | None = None
) -> Topic | None:
    """What a column or variable seems to be about, or None if it is just another quantity.

    Its attributes count first, then its `values` if they are given, and then its name.
    """
    if found := _by_attributes(name, attrs):
        return found
    named, units = _by_heading(heading_words(name)), str(attrs.get("units") or "").strip()
    if values is not None and (found := _by_contents(name, values.ravel(), named, units)):
        return found
    kinds = _DIMENSIONS.get(named, ()) if named and units else ()
    if kinds and not any(conversion(units, kind) for kind in kinds) and are_units(units):
        return None
    return named


@lru_cache(maxsize=4096)
def _by_heading(words: str) -> Topic | None:
    return next((t for t, pattern in _HEADINGS.items() if re.fullmatch(pattern, words)), None)


def _by_attributes(name: Hashable, attrs: Mapping[str, object]) -> Topic | None:
    standard = str(attrs.get("standard_name", ""))
    for topic, pattern in _STANDARD_NAMES.items():
        if re.fullmatch(pattern, standard):
            return topic
    if " since " in str(attrs.get("units", "")):
        return Topic.TIME
    if "cf_role" in attrs:
        return Topic.ID
    if attrs.keys() & {"flag_values", "flag_masks", "flag_meanings"}:
        return Topic.MASK if _by_heading(heading_words(name)) is Topic.MASK else Topic.FLAG
    if _by_heading(heading_words(name)) is Topic.GROUND:
        return None
    if role := role_of("", attrs):
        return _ROLES.get(role, Topic.POSITION)
    return Topic.POSITION if role_of(name, attrs) not in (None, *_ROLES) else None


def _by_contents(
    name: Hashable, values: np.ndarray, named: Topic | None, units: str
) -> Topic | None:
    if values.dtype.kind == "m":
        return Topic.SPAN if named is Topic.SPAN else Topic.LEAD
    if values.dtype.kind == "b":
        return None
    may_count_time = not units or not are_units(units) or conversion(units, "s")
    # A serial number may well look like a date, or like seconds since 1970.
    if may_count_time and named is not Topic.ID and _holds_times(name, values, named):
        return Topic.TIME
    if values.dtype.kind not in "OSU" or not (cells := set(some_cells(values))):
        return None
    if all(_VERDICTS.fullmatch(cell.lower()) for cell in cells):
        return Topic.FLAG
    if named is None and len(cells) < 10 and all(map(_is_plainly_units, cells)):
        return Topic.UNITS
    return None


def _holds_times(name: Hashable, values: np.ndarray, named: Topic | None) -> bool:
    may_be_large = named is Topic.FLAG or re.search(_LARGE, heading_words(name))
    return kind_of_time(values) not in ("", "epoch" if may_be_large else "")


def _is_plainly_units(text: str) -> bool:
    """Whether text is units, and unlike a code such as "A", which the ampere would explain."""
    if len(text) < 2 or not re.search("[a-z°]", text) or not are_units(text):
        return False
    return any(conversion(text, kind) for kind in ("K", "m", "m s-1", "Pa", "m3 s-1", "kg m-3"))
