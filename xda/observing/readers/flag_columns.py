"""Quality flags in tables, where only a heading or the format tells what they are about."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xda.messages import listing, warn
from xda.observing.readers.flags import (
    GHRSST,
    IODE,
    ONLY_ZERO,
    QARTOD,
    WOCE,
    WOCE_SAMPLER,
    Scheme,
    Verdict,
    code_of,
    listed,
)
from xda.observing.readers.names import is_sea_pressure
from xda.observing.readers.numbers import ABSENT
from xda.observing.readers.records import Column, Records, Request

#: A format's column names one of these in its attribute `scheme`, and its variable in `flags`.
SCHEMES = {
    **dict.fromkeys(("argo", "gtspp", "oceansites", "eseas"), IODE),
    **dict.fromkeys(("qartod", "iode"), QARTOD),
    **dict.fromkeys(("wod", "wodstation"), ONLY_ZERO),
    **dict.fromkeys(("wocebottle", "wocectd"), WOCE),
    "wocesample": WOCE_SAMPLER,
    "ghrsst": GHRSST,
    "seadatanet": listed("012568q", "347ab", "9"),
    "odv": listed("01", "48"),
    "isd": listed("01459acimpru", "2367"),
    # Argo, OceanSITES, GTSPP, SeaDataNet, QARTOD and WOCE agree on these.
    "usual": listed("012", "34", "9"),
}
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
    """The column that a flag is about: "" for the whole row, and None if that is not clear."""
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


def _scheme(name: str, column: Column) -> str:
    words = _words(name)
    if words == ["quality", "level"]:
        return "ghrsst"
    implied = "qartod" if {"qartod", "agg"} & set(words) else "usual"
    return str(column.attrs.get("scheme", "wocebottle" if words[-2:] == ["flag", "w"] else implied))


def _code(cell: object) -> str:
    return re.sub(r"(?<=\d)[.,]0*$", "", code_of(cell).lower())


def _judge(name: str, column: Column, codes: list[str]) -> list[Verdict]:
    """What each of a column's codes says."""
    words, label = set(_words(name)), _scheme(name, column)
    scheme = SCHEMES.get(label, Scheme())
    if {"qc", "executed"} <= words:
        scheme = Scheme(other=Verdict.USABLE)
    elif words & {"executed", "tests"}:
        scheme = replace(listed("0125678", "34", "9"), by_digit=True)
    elif label == "usual" and "0" in codes and {"1", "2"} & set(codes):
        # Beside 1, some mean "good" by 0, and others "not checked".
        scheme = listed("", "34", "9")
    return [Verdict.USABLE if code in ABSENT else scheme.verdict(code) for code in codes]


def screen(records: Records, request: Request, roles: dict[str, str]) -> tuple[Records, Request]:
    """Drop the rows whose value, position or time is flagged as bad, or not as one of `qc`."""
    value, columns = roles["value"], records.columns
    flags = [n for n, c in columns.items() if n not in roles.values() and is_flag(n, c)]
    others = {name: _words(name) for name in columns if flags and name not in flags}
    placing = {*roles.values(), *(n for n, c in columns.items() if is_sea_pressure(n, c))}
    cells, asked = columns[value].values, {_code(code) for code in request.qc or ()}
    drop, chosen = np.zeros(len(cells), bool), False
    for name in flags:
        column = columns[name]
        about = column.attrs["flags"] if "scheme" in column.attrs else _subject(name, others)
        if about and about not in placing:
            continue
        which, distinct = pd.factorize(column.values)
        codes = [*map(_code, distinct), ""]
        judged = _judge(name, column, codes)
        doubtful = [c for c, one in zip(codes, judged, strict=True) if one == Verdict.UNKNOWN]
        if about is None:
            if Verdict.BAD in judged and name != "dart_qc":
                warn(
                    f"{name!r} looks like quality flags, some of them bad, but it is not clear of "
                    f"what, so it was not applied. If they are of {value!r}, call it '{value}_qc'."
                )
            continue
        own = about == value or not (
            about or _PLACES & set(_words(name)) or "scheme" in column.attrs
        )
        # A position that is there was filled in, whatever its flag says of a missing fix.
        verdicts = [one >= (Verdict.MISSING if own else Verdict.BAD) for one in judged]
        if request.qc is not None:
            chosen |= own
            verdicts = [
                (own or bad) and c not in asked for c, bad in zip(codes, verdicts, strict=True)
            ]
        bad = np.array(verdicts)[which]
        if request.qc is None:
            # A row with no value is left out as missing in any case.
            bad[bad] = [_code(cell) not in ABSENT for cell in cells[bad]]
            if doubtful:
                warn(
                    f"The flags {listing(sorted(doubtful), 8)} of {name!r} mean different things "
                    "at different centres, so their rows were kept. Name the good ones with qc=."
                )
        if request.qc is None or not own:
            request.dropped[value, name] += int((bad & ~drop).sum())
        drop |= bad
    if request.qc is not None and not chosen:
        warn(f"{records.source} has no quality flags for {value!r}, so qc= was not applied.")
    if not drop.any():
        return records, request
    return records.take(~drop), _for_rows(request, ~drop)


def _for_rows(request: Request, keep: np.ndarray) -> Request:
    """What the caller gave for each row of the file, for those that are kept."""

    def cut(given: Any) -> Any:
        return np.asarray(given)[keep] if np.shape(given) == keep.shape else given

    columns = {key: cut(given) for key, given in request.columns.items()}
    return replace(request, error_std=cut(request.error_std), columns=columns)


def report_dropped(request: Request) -> None:
    """Warn once of all that `screen` dropped, in however many files."""
    for value in dict.fromkeys(value for value, _ in +request.dropped):
        counts = {flag: n for (of, flag), n in (+request.dropped).items() if of == value}
        warn(
            f"{sum(counts.values())} values of {value!r} were dropped, because {listing(counts)} "
            "marks them as bad or suspect. To choose the flags to keep, give qc=."
        )
