"""What a profile holds, and the checking of one that a user wrote."""

import dataclasses
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase, translate
from functools import cached_property
from typing import Any, NoReturn

from xda.grids.fields import (
    DEFAULT,
    DEPTH_MEAN_OF,
    FIXED,
    MASKED_BY,
    PROPERTY_OF,
    SCALES_WITH,
    STRETCHED_BY,
)
from xda.grids.vertical.varying import FORMULAS
from xda.keywords import is_number
from xda.messages import listing, suggestion

Reader = Callable[[Any, str], Any]


class Names(tuple[str, ...]):
    """Names or shell-style patterns of names, with the preferred one first."""

    def match(self, name: Hashable) -> bool:
        """Whether `name` matches one of the patterns."""
        return self._any.match(str(name)) is not None

    @cached_property
    def _any(self) -> re.Pattern[str]:
        """All patterns as one, since a model such as WRF has thousands."""
        return re.compile("|".join(map(translate, self)) or "(?!)")

    def among(self, names: Iterable[Hashable]) -> list[Hashable]:
        """The `names` that match a pattern, in the patterns' order of preference."""
        names = list(names)
        found = (name for pattern in self for name in names if fnmatchcase(str(name), pattern))
        return list(dict.fromkeys(found))


def _refuse(key: str, value: object, wanted: str) -> NoReturn:
    raise ValueError(f"The profile's {key!r} is {value!r}. Give {wanted}.")


def _plain(wanted: str, good: Callable[[Any], bool]) -> Reader:
    return lambda value, key: value if good(value) else _refuse(key, value, wanted)


def _choice(*choices: str) -> Reader:
    return _plain(f"one of {listing(choices)}", lambda value: value in choices)


_text = _plain("text", lambda value: isinstance(value, str))
_number = _plain("a number", is_number)
_whole = _plain("a whole number", lambda value: type(value) is int)
_count = _plain("a whole number above 0", lambda value: type(value) is int and value > 0)
_switch = _plain("true or false", lambda value: isinstance(value, bool))
_scalar = _plain("text or a number", lambda value: isinstance(value, str) or is_number(value))
_half = _plain("-0.5, 0 or 0.5", lambda value: value in (-0.5, 0, 0.5))


def _names(value: object, key: str) -> Names:
    words = value.split() if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        _refuse(key, value, "names, in a list or separated by spaces")
    return Names(words)


def _several(read: Reader) -> Reader:
    """A reader of a list of entries, which also takes one entry alone."""

    def entries(value: object, key: str) -> tuple[Any, ...]:
        return tuple(read(v, key) for v in (value if isinstance(value, list | tuple) else [value]))

    return entries


def _table(read: Reader) -> Reader:
    def entries(value: object, key: str) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            _refuse(key, value, "a table")
        return {str(name): read(entry, f"{key}.{name}") for name, entry in value.items()}

    return entries


def _key(read: Reader, default: Any = (), needed: bool = False) -> Any:
    about = {"read": read, "needed": needed}
    return (
        field(metadata=about) if needed else field(metadata=about, default_factory=lambda: default)
    )


def _record(kind: type) -> Reader:
    def build(value: object, key: str) -> object:
        if not isinstance(value, Mapping):
            _refuse(key, value, "a table")
        known = {f.name: f.metadata for f in dataclasses.fields(kind)}
        path = f"{key}." if key else ""
        for name in value.keys() - known.keys():
            raise ValueError(
                f"The profile has the unknown key {f'{path}{name}'!r}.{suggestion(name, known)} "
                f"The keys there are {listing(known)}."
            )
        for name in (n for n in known if known[n]["needed"] and n not in value):
            raise ValueError(f"The profile lacks the key {path + name!r}. Add it.")
        return kind(**{n: known[n]["read"](entry, path + n) for n, entry in value.items()})

    return build


NO_NAMES = Names()
#: A condition. It holds if, in any one of its tables, every entry holds.
When = tuple[dict[str, object], ...]
_when = _several(_table(_scalar))


@dataclass(frozen=True, kw_only=True)
class Point:
    """A staggered point of the grid's cell. docs/reference/model-files.md explains its keys."""

    dimensions: tuple[Names, ...] = _key(_several(_names), needed=True)
    variables: Names = _key(_names, NO_NAMES)
    placed: Names = _key(_names, NO_NAMES)
    longitude: Names = _key(_names, NO_NAMES)
    latitude: Names = _key(_names, NO_NAMES)
    offset: tuple[float, ...] = _key(_several(_half))
    corners: Names = _key(_names, NO_NAMES)
    mask: Names = _key(_names, NO_NAMES)
    filled: Names = _key(_names, NO_NAMES)
    bottom: Names = _key(_names, NO_NAMES)
    static: Names = _key(_names, NO_NAMES)
    thickness: Names = _key(_names, NO_NAMES)


@dataclass(frozen=True, kw_only=True)
class LevelRule:
    """How a profile finds the depths, heights or pressures along a vertical dimension."""

    when: When = _key(_when)
    top: str | None = _key(_choice("first", "last"), None)
    surface: bool = _key(_switch, False)
    depth: Names = _key(_names, NO_NAMES)
    thickness: Names = _key(_names, NO_NAMES)
    height: Names = _key(_names, NO_NAMES)
    pressure: Names = _key(_names, NO_NAMES)
    formula: str | None = _key(_choice(*FORMULAS), None)
    terms: dict[str, Names] = _key(_table(_names), {})
    beyond_bottom: int = _key(_whole, 0)


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The attributes that a profile sets on some variables."""

    when: When = _key(_when)
    replace: bool = _key(_switch, False)
    attrs: dict[str, object] = _key(_table(lambda value, key: value), {})


#: xda's own attributes that name another variable, and its others.
_NAMING = (MASKED_BY, DEPTH_MEAN_OF, STRETCHED_BY, PROPERTY_OF, SCALES_WITH)
_OTHERS = ("xda_add", "xda_doubt", FIXED, DEFAULT)


def _labels(value: object, key: str) -> Labels:
    if not isinstance(value, Mapping):
        _refuse(key, value, "a table of attributes")
    own = {name: value[name] for name in ("when", "replace") if name in value}
    attrs = {name: entry for name, entry in value.items() if name not in own}
    for name, entry in attrs.items():
        if name == "xda_bounds":
            limits = attrs[name] = [*map(float, _several(_number)(entry, f"{key}.{name}"))]
            if len(limits) != 2 or not limits[0] <= limits[1]:
                _refuse(f"{key}.{name}", entry, "[lower, upper], with inf for none")
        elif name in ("standard_name", "units", *_NAMING):
            _text(entry, f"{key}.{name}")
        elif str(name).startswith("xda_") and name not in _OTHERS:
            known = sorted(["xda_bounds", *_NAMING, *_OTHERS])
            raise ValueError(
                f"The profile has the unknown key {f'{key}.{name}'!r}. xda's own attributes are "
                f"{listing(known)}."
            )
        else:
            _scalar(entry, f"{key}.{name}")
    return _record(Labels)(own | {"attrs": attrs}, key)


@dataclass(frozen=True, kw_only=True)
class Constant:
    """A number that the model has built in."""

    value: float = _key(_number, needed=True)
    units: str = _key(_text, "1")


@dataclass(frozen=True, kw_only=True)
class Time:
    """Where the time is, if not in a CF coordinate."""

    variable: Names = _key(_names, needed=True)
    format: str | None = _key(_choice("text", "day as %Y%m%d.%f", "days"), None)
    milliseconds: Names = _key(_names, NO_NAMES)
    calendar: Names = _key(_names, NO_NAMES)


@dataclass(frozen=True, kw_only=True)
class Current:
    """Which entry along a dimension holds the present state. Without `index`, the latest."""

    when: When = _key(_when)
    index: Names = _key(_names, NO_NAMES)
    first: int = _key(_whole, 0)


@dataclass(frozen=True, kw_only=True)
class Moist:
    """How a moist potential temperature, less `base`, follows from the dry one and the vapour."""

    when: When = _key(_when)
    dry: str = _key(_text, needed=True)
    vapour: str = _key(_text, needed=True)
    base: float = _key(_number, 0.0)


@dataclass(frozen=True, kw_only=True)
class PlainHdf5:
    """What a plain HDF5 file does not say: its arrays' dimensions, and their ghost cells."""

    group: str | None = _key(_text, None)
    dimensions: dict[str, Names] = _key(_table(_names), needed=True)
    halo: dict[str, int] = _key(_table(_count), {})


@dataclass(frozen=True, kw_only=True)
class Profile:
    """All that is known of one model's files."""

    name: str = _key(_text, "custom")
    recognise: tuple[Names, ...] = _key(_several(_names))
    grid: str = _key(_text, "the model's grid file")
    land: Names = _key(_names, NO_NAMES)
    categories: Names = _key(_names, NO_NAMES)
    fixed: Names = _key(_names, NO_NAMES)
    updated: Names = _key(_names, NO_NAMES)
    analysed: Names = _key(_names, NO_NAMES)
    settings: Names = _key(_names, NO_NAMES)
    restart: When = _key(_when)
    proven: bool = _key(_switch, False)
    rename: dict[str, str] = _key(_table(_text), {})
    constants: dict[str, Constant] = _key(_table(_record(Constant)), {})
    time: Time | None = _key(_record(Time), None)
    points: dict[str, Point] = _key(_table(_record(Point)), {})
    levels: dict[str, tuple[LevelRule, ...]] = _key(_table(_several(_record(LevelRule))), {})
    variables: dict[str, tuple[Labels, ...]] = _key(_table(_several(_labels)), {})
    follows: dict[str, str] = _key(_table(_text), {})
    current: dict[str, Current] = _key(_table(_record(Current)), {})
    moist: dict[str, Moist] = _key(_table(_record(Moist)), {})
    overlap: dict[str, int] = _key(_table(_count), {})
    periodic: dict[str, When] = _key(_table(_when), {})
    bare: PlainHdf5 | None = _key(_record(PlainHdf5), None)


def parse_profile(entries: Mapping[str, object]) -> Profile:
    """Check a profile's tables and build a `Profile`. An error names the key at fault."""
    profile: Profile = _record(Profile)(entries, "")
    for name, point in profile.points.items():
        if len(point.dimensions) not in (1, 2) or any(not names for names in point.dimensions):
            _refuse(f"points.{name}.dimensions", [*map(list, point.dimensions)], "[y, x] or [cell]")
        if point.offset and len(point.offset) != len(point.dimensions):
            _refuse(f"points.{name}.offset", list(point.offset), "one for each dimension")
        if bool(point.longitude) != bool(point.latitude):
            lacking = "latitude" if point.longitude else "longitude"
            raise ValueError(f"The profile lacks the key 'points.{name}.{lacking}'. Add it.")
    for name, rules in profile.levels.items():
        for rule in rules:
            known = FORMULAS[rule.formula][0].split() if rule.formula else []
            if bool(known) != bool(rule.terms) or {*map(str.lower, rule.terms)} - {*known}:
                wanted = f"terms from {listing(known)}" if known else "a formula for them too"
                _refuse(f"levels.{name}.terms", list(rule.terms), wanted)
    for name, leader in profile.follows.items():
        if profile.follows.get(profile.follows.get(leader, "")) or name == profile.follows.get(
            leader
        ):
            _refuse(f"follows.{name}", leader, "the variable that holds the present state")
    return profile
