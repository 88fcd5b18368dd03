"""Applying the quality flags of text tables, where a heading tells what a flag is about."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from xda.accounting.contents import ABSENT, some_cells
from xda.accounting.ledger import enter
from xda.accounting.topics import Topic, topic_of
from xda.messages import keyword, listing, tell_left_out, warn
from xda.observing.readers.flags import SCHEMES, Scheme, Verdict, code_of, listed
from xda.observing.readers.names import is_sea_pressure
from xda.observing.readers.records import Column, Records, Request

_MARKS = {"qc", "qf", "qv", "flag", "flags", "quality", "qartod", "qcflag", "qflag"}
_TESTS = _MARKS | {"q", "w", "agg", "aggregate", "primary", "secondary", "result", "results"}
_TESTS |= {"summary", "rollup", "code", "control", "index", "value", "data", "overall", "level"}
_TESTS |= {"test", "tests", "gross", "range", "spike", "flat", "line", "rate", "of", "change"}
_TESTS |= {"climatology", "climatological", "gap", "syntax", "attenuated", "signal", "neighbor"}
_TESTS |= {"multi", "variate", "executed", "density", "inversion"}
_PLACES = {"position", "pos", "location", "juld", "time", "date", "z"}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=\w{2})(?=QC$)", " ", name)
    return re.findall(r"[^\W_]+", spaced.lower())


def is_flag(name: str, column: Column) -> bool:
    """Whether a column holds quality flags."""
    words = _words(name)
    marked = bool(_MARKS & set(words)) or (len(words) > 1 and "q" in (words[0], words[-1]))
    return "scheme" in column.attrs or marked


def _subject(name: str, others: dict[str, list[str]]) -> str | None:
    """The column that a flag is about: "" for the whole observation, or None if unclear."""
    words = _words(name)
    spaced = f" {' '.join(words)} "
    for other in sorted(others, key=lambda other: -len(others[other])):
        own = f" {' '.join(others[other])} "
        if own in spaced and set(spaced.replace(own, " ", 1).split()) <= _TESTS:
            return other
    rest = [word for word in words if word not in _TESTS]
    if set(rest) <= _PLACES:
        return ""
    short = [other for other in others if "".join(others[other]).startswith("".join(rest))]
    return short[0] if len(short) == 1 else None


def _code(cell: object) -> str:
    return re.sub(r"(?<=\d)[.,]0*$", "", code_of(cell).lower())


def _scheme(name: str, column: Column, codes: list[str]) -> Scheme:
    """The convention of a column of flags, from its format, its name and its `codes`."""
    words = _words(name)
    if {"qc", "executed"} <= set(words):
        return Scheme(other=Verdict.USABLE)
    if {"executed", "tests"} & set(words):
        return replace(listed("0125678", "34", "9"), by_digit=True)
    if words == ["quality", "level"]:
        return SCHEMES["ghrsst"]
    implied = "qartod" if {"qartod", "agg"} & set(words) else "usual"
    label = str(
        column.attrs.get("scheme", "wocebottle" if words[-2:] == ["flag", "w"] else implied)
    )
    if label == "usual" and "0" in codes and {"1", "2"} & set(codes):
        # Beside 1, some mean "good" by 0, and others "not checked".
        return listed("", "34", "9")
    return SCHEMES.get(label, Scheme())


def _judge(name: str, column: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each observation's index into a column's distinct codes, the codes, and their verdicts."""
    which, distinct = pd.factorize(column.values)
    codes = [*map(_code, distinct), ""]
    scheme = _scheme(name, column, codes)
    verdicts = [Verdict.USABLE if code in ABSENT else scheme.verdict(code) for code in codes]
    return which, np.array(codes, object), np.array(verdicts)


def _may_be_flags(name: str, column: Column, names: list[str], value: str) -> bool:
    """Whether a column that is not headed as flags holds such codes, and some that are bad.

    Either its heading or its words suggest that, or it is beside the values and mostly 0 or 1.
    """
    if _words(name) == [*_words(value), "attributes"]:
        # GHCN's second attribute names the test that a value failed.
        return any(re.match(r"[^,]*,\w", str(cell)) for cell in pd.unique(column.values))
    topic = topic_of(name, column.attrs, column.values)
    if topic is Topic.FLAG:
        return _may_reject(name, column, [other for other in names if other != value])
    beside = topic is None and names.index(name) == names.index(value) + 1 and not column.units
    if not (beside and set(some_cells(column.values)) <= set("012349")):
        return False
    which, codes, verdicts = _judge(name, column)
    usual = np.isin(codes, ("0", "1"))[which].mean() > 0.5
    return bool(usual and set(codes) <= {*"012349", *ABSENT} and (verdicts == Verdict.BAD).any())


def _may_reject(name: str, column: Column, others: list[str]) -> bool:
    """Whether flags have codes that are bad, or that tell rows apart and may be of the values."""
    which, _, verdicts = _judge(name, column)
    own = {word for word in _words(name) if word not in _TESTS}
    of_another = any(own & set(_words(other)[:1]) for other in others if other != name)
    unclear = Verdict.UNKNOWN in verdicts and len(np.unique(which)) > 1
    return Verdict.BAD in verdicts or (unclear and not of_another)


def _flags_to_apply(records: Records, roles: dict[str, str]) -> Iterator[tuple[str, bool]]:
    """Each column that flags the value, position or time, and whether it flags the value."""
    value, columns = roles["value"], records.columns
    flags = [n for n, c in columns.items() if n not in roles.values() and is_flag(n, c)]
    others = {name: _words(name) for name in columns if flags and name not in flags}
    placing = {*roles.values(), *(n for n, c in columns.items() if is_sea_pressure(n, c))}
    for name in others if flags else [n for n in columns if n not in roles.values()]:
        if name not in placing and _may_be_flags(name, columns[name], list(columns), value):
            _warn_of_unapplied(name, value)
    rest = [other for other in others if other != value]
    for name in flags:
        declared = "scheme" in columns[name].attrs
        about = columns[name].attrs["flags"] if declared else _subject(name, others)
        if about in placing:
            yield name, about == value
        elif about == "":
            yield name, not (declared or _PLACES & set(_words(name)))
        elif about is None and name != "dart_qc" and _may_reject(name, columns[name], rest):
            _warn_of_unapplied(name, value)


def _warn_of_unapplied(name: str, value: str) -> None:
    warn(
        f"{name!r} looks like quality flags, and some may be bad, but it is not clear of what, so "
        f"it was not applied. If they are of {value!r}, call it '{value}_qc', or filter the table."
    )


def screen(records: Records, request: Request, roles: dict[str, str]) -> tuple[Records, Request]:
    """Drop the observations whose value, position or time is flagged as bad, or not as in `qc`."""
    value, cells = roles["value"], records.columns[roles["value"]].values
    drop, value_is_flagged = np.zeros(len(cells), bool), False
    for name, of_value in _flags_to_apply(records, roles):
        which, codes, verdicts = _judge(name, records.columns[name])
        # A position that is there was filled in, whatever its flag says of a missing fix.
        rejects = verdicts >= (Verdict.MISSING if of_value else Verdict.BAD)
        if request.qc is not None:
            asked = np.isin(codes, [_code(code) for code in request.qc])
            bad = ((rejects | of_value) & ~asked)[which]
        else:
            bad = rejects[which]
            # An observation with no value is left out as missing in any case.
            bad[bad] = [_code(cell) not in ABSENT for cell in cells[bad]]
            if doubtful := sorted(codes[verdicts == Verdict.UNKNOWN]):
                warn(
                    f"The flags {listing(doubtful, 8)} of {name!r} mean different things at "
                    "different centres, so their rows were kept. Name the good ones with "
                    f"{keyword('qc')}."
                )
        if request.qc is None or not of_value:
            request.dropped[value, name] += int((bad & ~drop).sum())
        enter(records.source, {name: f"flags, which dropped {int(bad.sum()):,}"})
        drop |= bad
        value_is_flagged |= of_value
    if request.qc is not None and not value_is_flagged:
        warn(
            f"{records.source} has no quality flags for {value!r}, so {keyword('qc')} was not "
            "applied."
        )
    return (records.take(~drop), _for_rows(request, ~drop)) if drop.any() else (records, request)


def _for_rows(request: Request, keep: np.ndarray) -> Request:
    """The request, with its per-observation errors and columns cut to the observations kept."""

    def cut(given: Any) -> Any:
        if isinstance(given, list | tuple | range):
            return list(compress(given, keep)) if len(given) == len(keep) else given
        # An array is indexed as it is, since NumPy would strip the units that pint holds.
        return given if np.shape(given) != keep.shape else given[keep]

    columns = {key: cut(given) for key, given in request.columns.items()}
    return replace(request, error_std=cut(request.error_std), columns=columns)


def report_dropped(request: Request) -> None:
    """Warn once of all the observations that `screen` dropped, in however many files."""
    for value in dict.fromkeys(value for value, _ in +request.dropped):
        counts = {flag: n for (of, flag), n in (+request.dropped).items() if of == value}
        tell_left_out(
            f"{sum(counts.values())} values of {value!r} were dropped, because {listing(counts)} "
            f"marks them as bad or suspect. To choose the flags to keep, give {keyword('qc')}."
        )
