"""Finding a variable's quality flags, and dropping the observations that they reject."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.accounting.ledger import enter
from xda.accounting.topics import Topic, heading_words, topic_of
from xda.messages import keyword, listing, tell_left_out, warn
from xda.observing.readers.flags import (
    FLAG_WORD,
    Scheme,
    Verdict,
    code_of,
    distinct_codes,
    is_flag,
    is_of_quality,
    scheme_of,
    words_of,
)
from xda.observing.readers.names import role_by_name, role_of_column
from xda.observing.readers.netcdf.rows import PLACES
from xda.observing.readers.records import Records, Request, find_name

#: Words in a flag's name that do not tell what it flags.
_GENERAL = rf"{FLAG_WORD}|control|level|code|data|obs|value|overall|primary|rollup|agg|test"
_OF_THE_PLACE = r"pos|position|location|juld|date|datetime"
_Attributes = Mapping[str, Mapping[str, object]]


class FlagColumn(NamedTuple):
    """A column of flags: of the observed value if `own`, and otherwise of its position or time."""

    name: str
    scheme: Scheme
    own: bool = True


def find_flags(
    data: xr.Dataset, records: Records, request: Request, *, warn_of_loose: bool = True
) -> list[FlagColumn]:
    """The flags of the observed value, the chief one first, and then those of position and time.

    If the value has none and `warn_of_loose`, a warning names the flags that belong to no variable.
    """
    attrs = _attributes(data)
    value = str(records.value)
    flags_of, loose = _assign_flags(attrs, value)
    own = flags_of[value] + [flag for flag in loose if not _subject(flag)]
    quantity = f"{attrs[value].get('standard_name')} status_flag"
    own += [flag for flag in loose if attrs[flag].get("standard_name") == quantity]
    placed = [flag for name in _places(records, request) for flag in flags_of[name]]
    placed += filter(_is_of_position, loose)
    spare = [flag for flag in loose if flag not in placed] if warn_of_loose else []
    # A file's one described flag of quality is of each record as a whole, as a scatterometer's is.
    general = [f for f in spare if re.search("qual|qc", f.lower()) and f in records.columns]
    if not own and len(general) == 1 and "flag_meanings" in attrs[general[0]]:
        own = general
    if request.qc is None:
        if warn_of_loose:
            spare += _unnamed_flags(
                records, attrs, {f for fs in flags_of.values() for f in fs} | {*loose}
            )
        _warn_of_unused(records, attrs, own, spare)
    keys = ("conventions", "data_type", "title", "naming_authority")
    conventions = " ".join(str(v) for key, v in data.attrs.items() if str(key).lower() in keys)
    return [
        FlagColumn(name, scheme_of(name, attrs[name], conventions), own=name not in placed)
        for name in dict.fromkeys(own + placed)
        if name in records.columns
    ]


def _attributes(data: xr.Dataset) -> _Attributes:
    """Each variable's attributes, with the names of its flags spelled as the file has them."""
    names, found = list(map(str, data.variables)), {}
    # ARM's older files describe the bits of all their flags once.
    bits = {k.removeprefix("qc_"): v for k, v in data.attrs.items() if str(k).startswith("qc_bit_")}
    for name, variable in zip(names, data.variables.values(), strict=True):
        found[name] = attrs = dict(variable.attrs)
        if claims := _claims(attrs) if "ancillary_variables" in attrs else ():
            attrs["ancillary_variables"] = " ".join(find_name(one, names) or one for one in claims)
        if name.startswith("qc_") and not any(key.startswith("bit_") for key in attrs):
            attrs |= bits
    return found


def _unnamed_flags(records: Records, attrs: _Attributes, known: set[str]) -> list[str]:
    """The columns that seem to flag the values, though their names are not those of flags."""
    value, found = str(records.value), []
    for name, column in records.columns.items():
        if name == value or name in known or name not in attrs or column.units not in ("", "1"):
            continue
        words = heading_words(name).removeprefix(heading_words(value)).split()
        named = name.lower().startswith(value.lower()) and re.fullmatch(
            "qc[ard]?|dd", " ".join(words)
        )
        claimed = name in _claims(attrs[value]) and column.values.dtype.kind != "f"
        if named or (
            claimed
            and topic_of(name, attrs[name]) in (None, Topic.FLAG)
            and not re.search("count|num", name.lower())
        ):
            found += [name] * (len(distinct_codes(column)[1]) > 1)
        elif "flag_meanings" in attrs[name]:
            scheme = scheme_of(name, attrs[name])
            found += [name] * (Verdict.BAD in map(scheme.verdict, distinct_codes(column)[1]))
    return found


def _assign_flags(attrs: _Attributes, value: str) -> tuple[dict[str, list[str]], list[str]]:
    """The flags of each variable, and the loose quality flags that belong to no variable."""
    flags = [name for name in attrs if is_flag(name, attrs[name]) and name != value]
    plain = [name for name in attrs if name not in flags]
    by_words = {tuple(words_of(name)): name for name in (*plain, value)}
    owners = {flag: _owner(flag, by_words) for flag in flags if is_of_quality(flag, attrs[flag])}
    flags_of = defaultdict(list, {n: [f for f in _claims(attrs[n]) if f in flags] for n in attrs})
    claimed = {flag for name in plain for flag in flags_of[name]}
    for flag in sorted(owners, key=len):
        if (owner := owners[flag]) is not None:
            flags_of[owner].append(flag)
    return flags_of, [flag for flag in owners if owners[flag] is None and flag not in claimed]


def _warn_of_unused(records: Records, attrs: _Attributes, own: list[str], spare: list[str]) -> None:
    """Name the value's flags that cannot be applied or, if it has none, the `spare` ones."""
    value = str(records.value)
    ancillary = str(attrs[value].get("ancillary_variables", "")).split()
    absent = [flag for flag in _claims(attrs[value]) if flag in ancillary and flag not in attrs]
    unused = [flag for flag in absent if is_of_quality(flag, {})]
    unused += [flag for flag in own if flag not in records.columns]
    if unused := unused + [flag for flag in spare if not own and flag in records.columns]:
        warn(
            f"The flags {listing(unused)} of {records.source} are absent, or could not be "
            f"matched with {value!r}, so bad values may have been kept."
        )


def _subject(flag: str) -> list[str]:
    """The words of a flag's name that tell what it flags."""
    return [word for word in words_of(flag) if not re.fullmatch(_GENERAL, word)]


def _is_of_position(flag: str) -> bool:
    if len(words := _subject(flag)) != 1:
        return False
    return bool(re.fullmatch(_OF_THE_PLACE, words[0])) or role_by_name(words[0]) in PLACES


def _claims(attrs: Mapping[str, object]) -> list[str]:
    keys = ("ancillary_variables", "quality_flag")
    names = re.findall(r"[^\s,]+", " ".join(str(attrs.get(key, "")) for key in keys))
    return [name.rpartition("/")[2] for name in names]


def _owner(flag: str, names: Mapping[tuple[str, ...], str]) -> str | None:
    """The variable that a flag is named after: TEMP_DOXY_QC is of TEMP_DOXY, and not of TEMP."""
    words = [word for word in words_of(flag) if word != "qartod"]
    words = words[1:] if len(words) > 1 and re.fullmatch(FLAG_WORD, words[0]) else words
    starts = (tuple(words[:end]) for end in range(len(words), 0, -1))
    best = next((names[start] for start in starts if start in names), None)
    return None if best and "adjusted" in set(words) - set(words_of(best)) else best


def _places(records: Records, request: Request) -> list[str]:
    """The columns that will give the observations' position and time."""
    roles: dict[str, tuple[int, str]] = {}
    for name, column in records.columns.items():
        role, rank = role_of_column(name, column.attrs) or ("", 0)
        if name != records.value and rank > roles.get(role, (0, ""))[0]:
            roles[role] = rank, name
    chosen = {role: name for role, (_, name) in roles.items()} | records.roles
    for role, given in request.columns.items():
        chosen[role] = (isinstance(given, str) and find_name(given, records.columns)) or ""
    found = [name for role, name in chosen.items() if role in PLACES and name]
    if "depth" not in chosen and (pressure := sea_pressure(records)):
        found.append(pressure)
    return found


def sea_pressure(records: Records) -> str | None:
    """The column that holds the pressure of the water, if there is one."""
    found = [
        name
        for name, column in records.columns.items()
        if not is_flag(name, column.attrs)
        and (
            re.fullmatch(
                "sea_water_pressure(_due_to_sea_water)?", str(column.attrs.get("standard_name"))
            )
            or (name.lower().startswith("pres") and re.match("db|decibar", column.units))
        )
    ]
    # Where a file has both, the other pressure includes the atmosphere's.
    relative = [name for name in found if "due_to" in str(records.columns[name].attrs)]
    return min(relative or found, key=len, default=None)


def misplaced(records: Records, flags: list[FlagColumn]) -> np.ndarray:
    """Where an observation's position or time is flagged as bad."""
    bad = np.zeros(len(records.columns[str(records.value)].values), bool)
    for flag in (flag for flag in flags if not flag.own):
        which, codes = distinct_codes(records.columns[flag.name])
        bad |= np.array([*(flag.scheme.verdict(c) == Verdict.BAD for c in codes), False])[which]
    return bad


def screen(records: Records, flags: list[FlagColumn], request: Request) -> Records:
    """Keep the observations that no flag rejects or, with `qc`, those with the chosen codes.

    `qc` lists codes of the chief flag's scheme. Flags of another scheme still reject what they call
    bad, except for a code in `qc` that the chief flag does not call usable either.
    """
    if request.qc is not None and not flags:
        raise ValueError(
            f"{records.source} has no quality flags for {records.value!r} among "
            f"{listing(records.columns)}. Leave out {keyword('qc')}, and filter the table with "
            ".where."
        )
    valued = np.isfinite(records.columns[str(records.value)].values)
    picked, good = np.ones((2, len(valued)), bool)
    chief = min(flags, key=lambda flag: (not flag.own, bool(flag.scheme.masks)), default=None)
    chosen = {code_of(code) for code in request.qc or ()}
    rejecting, doubts = [], []
    for flag in flags:
        assert chief is not None
        which, codes = distinct_codes(records.columns[flag.name])
        if request.qc is None and any(re.fullmatch(r"-?\d*\.\d+(e-\d+)?", code) for code in codes):
            warn(
                f"{flag.name!r} in {records.source} holds fractions, and not codes, so it was not "
                "applied as a flag. If it tells the quality, filter the table by that column."
            )
            continue
        if request.qc is not None and (flag.own, flag.scheme) == (chief.own, chief.scheme):
            # SeaDataNet stores the character '1' as the number 49.
            same = chosen | {
                str(ord(c)) for c in chosen if len(c) == 1 and "49" in flag.scheme.codes
            }
            picked &= np.array([*(code in same for code in codes), flag is not chief])[which]
            continue
        waived = {code for code in chosen if chief.scheme.verdict(code) != Verdict.USABLE}
        verdicts = [Verdict.USABLE if c in waived else flag.scheme.verdict(c) for c in codes]
        verdict = np.array([*verdicts, Verdict.USABLE], np.int8)[which]
        # A position that is there was filled in, whatever its flag says of a missing fix.
        bad = valued & (verdict >= (Verdict.MISSING if flag.own else Verdict.BAD))
        rejecting += [flag.name] if bad.any() else []
        good &= ~bad
        enter(records.source, {flag.name: f"flags, which dropped {int(bad.sum()):,}"})
        doubts.append((flag.name, codes, which, valued & (verdict == Verdict.UNKNOWN)))
    if count := (picked & ~good).sum():
        tell_left_out(
            f"{count} values of {records.value!r} were dropped, because {listing(rejecting)} "
            f"{'marks' if len(rejecting) == 1 else 'mark'} them as bad or suspect."
            + (f" To choose the flags to keep, give {keyword('qc')}." if request.qc is None else "")
        )
    for name, codes, which, unknown in doubts:
        if (kept := unknown & picked & good).any():
            warn(
                f"{records.source} does not say whether the flags "
                f"{listing(codes[i] for i in np.unique(which[kept]))} of {name!r} are good or bad, "
                f"so {kept.sum()} values of {records.value!r} were kept. Choose the flags to keep "
                f"with {keyword('qc')}, or filter the table by that column."
            )
    if chief is not None and valued.any() and not (picked & valued).any():
        found = listing(sorted(distinct_codes(records.columns[chief.name])[1]))
        warn(
            f"{keyword('qc')} kept no value of {records.value!r}. The flags of {chief.name!r} are "
            f"{found}."
        )
    return records if (picked & good).all() else records.take(picked & good)
