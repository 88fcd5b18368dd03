"""What a quality flag's codes mean, by its attributes or the convention that it follows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np
import pandas as pd

from xda.accounting.contents import spelled
from xda.observing.readers.records import Column


class Verdict(IntEnum):
    """What a flag's code says of a value. Where several verdicts apply, the highest counts."""

    USABLE, UNKNOWN, MISSING, BAD = range(4)


#: The words that mark a variable's name as that of a flag.
FLAG_WORD = r"qc\d*|qcs|qf|qv|\w*flags?|qual|quality|qartod"
#: Patterns for a code's meaning. The first match decides, so negations come first.
_MEANINGS = [
    (r"(not?|never) (good|valid|ok|acceptable|accepted|usable|reliable|passed)", Verdict.BAD),
    (r"(not?|without) (\w+ )?(bad|fail\w*|problems?|errors?|suspect\w*|spikes?)", Verdict.USABLE),
    (r"(not?|without) (\w+ )?(rejected|flag\w*|issues?|cloud\w*|land|ice|rain)", Verdict.USABLE),
    (
        r"bad|fail\w*|suspect\w*|suspicious|questionable|doubtful|dubious|reject\w*|invalid|wrong"
        r"|erroneous|errors?|poor|worst|low quality|unusable|unreliable|unacceptable|do not use"
        r"|out ?of \w* ?(range|bounds)|outside|spikes?|outliers?|nonfunctional|malfunction\w*"
        r"|leaking|did not trip|discrepancy|problems?|contaminat\w*|corrupt\w*|stuck|flat line"
        r"|inconsistent|degraded|saturat\w*|(less|greater) than \w*valid \w+|inversion",
        Verdict.BAD,
    ),
    (r"missing|no (data|value|sample)|not (reported|sampled|drawn|received)", Verdict.MISSING),
    (
        r"good|pass\w*|accept\w*|ok|okay|valid|correct\w*|best|excellent|nominal|normal|clear"
        r"|(high|highest|standard|default|lower|medium) quality|no (qc|quality)|unknown"
        r"|not (yet )?(evaluated|checked|tested|used|applied|calibrated|performed|assessed)"
        r"|un(checked|evaluated|tested|qualified|used)|interpolat\w*|estimated|changed|modified"
        r"|adjusted|despiked|replicate|chromatographic|real ?time|delayed|provisional|mixed"
        r"|(small|large) wind|post recovery|unavailable|reserved|spare",
        Verdict.USABLE,
    ),
]


def code_of(cell: object) -> str:
    """A flag's code as text, which is the same for 4, 4.0 and '4'."""
    return (
        spelled(float(cell) if isinstance(cell, np.floating) and cell.is_integer() else cell)
        .strip()
        .removesuffix(".0")
    )


def verdict_of(meaning: str) -> Verdict:
    """The verdict that a code's meaning in words, such as ``probably_bad_data``, amounts to."""
    words = " ".join(re.findall("[a-z]+", meaning.lower()))
    found = (verdict for pattern, verdict in _MEANINGS if re.search(rf"\b({pattern})\b", words))
    return next(found, Verdict.UNKNOWN)


@dataclass(frozen=True)
class Scheme:
    """A convention for quality flags: the verdict of each code."""

    codes: Mapping[str, Verdict] = field(default_factory=dict)
    #: The verdict of codes that are not listed.
    other: Verdict = Verdict.UNKNOWN
    #: For flags of bits: a mask, the value that it must leave (None for any), and the verdict.
    masks: tuple[tuple[int, int | None, Verdict], ...] = ()
    #: Whether each digit is the code of one test, as in the ``_qc_tests`` that ERDDAP serves.
    by_digit: bool = False

    def verdict(self, code: str) -> Verdict:
        """Whether one code marks a value as usable, missing or bad, or is not understood."""
        if self.by_digit and len(code) > 1 and code.isdigit():
            return max(set(map(self.verdict, code)) - {Verdict.MISSING}, default=Verdict.MISSING)
        if not self.masks or not re.fullmatch(r"-?\d+", code):
            found = self.codes.get(code, self.other)
            return verdict_of(code) if found == Verdict.UNKNOWN and len(code) > 1 else found
        bits, unlisted, verdicts = int(code), int(code), [Verdict.USABLE]
        for mask, value, verdict in self.masks:
            unlisted &= ~mask
            if bits & mask if value is None else bits & mask == value & mask:
                verdicts.append(verdict)
        return max([*verdicts, self.other] if unlisted > 0 else verdicts)


def listed(
    usable: Iterable[object] = (),
    bad: Iterable[object] = (),
    missing: Iterable[object] = (),
    other: Verdict = Verdict.UNKNOWN,
) -> Scheme:
    """A scheme from the codes that mean usable, bad and missing."""
    kinds = {Verdict.USABLE: usable, Verdict.BAD: bad, Verdict.MISSING: missing}
    return Scheme({str(code): kind for kind, codes in kinds.items() for code in codes}, other)


def bad_bits(mask: int) -> Scheme:
    """A scheme in which some bits reject a value, and the others only describe it."""
    return Scheme(other=Verdict.USABLE, masks=((mask, None, Verdict.BAD),))


#: The scale that OceanSITES, EGO, IMOS, GTSPP, SeaDataNet and Copernicus share.
IODE = listed("012578", "34", "9")
#: Argo advises its flags 1 and 2 alone. The others are unchecked, bad, changed or estimated.
ARGO = listed("12", "0345678", "9")
ONLY_ZERO = listed("0", other=Verdict.BAD)
QARTOD, WOCE = listed("12", "34", "9"), listed("012678", "34", "59")
#: GHRSST's specification fixes the quality levels. Some producers' own flag_values are out by one.
GHRSST = listed("45", "123", "0")
#: The schemes by the names that a text format's reader puts in a column's attribute `scheme`.
SCHEMES = {
    **dict.fromkeys(("gtspp", "oceansites", "eseas"), IODE),
    "argo": ARGO,
    **dict.fromkeys(("qartod", "iode"), QARTOD),
    **dict.fromkeys(("wod", "wodstation"), ONLY_ZERO),
    **dict.fromkeys(("wocebottle", "wocectd"), WOCE),
    "wocesample": listed("1259", "34678"),
    "ghrsst": GHRSST,
    "seadatanet": listed("012568q", "347ab", "9"),
    "odv": listed("01", "48"),
    "isd": listed("01459acimpru", "2367"),
    # Argo, OceanSITES, GTSPP, SeaDataNet, QARTOD and WOCE agree on these.
    "usual": listed("012", "34", "9"),
}
_CONVENTIONS = [
    (r"reference table 2a|profile_\w+_qc", Scheme(other=Verdict.USABLE)),
    (r"qartod", QARTOD),
    (r"woce|\bwhp|_flag_w\b", WOCE),
    (r"wod(profile)?flag", ONLY_ZERO),
    (r"oceansites|\bego\b|imos|gtspp|seadatanet|copernicus|\biode\b|\bog-?1", IODE),
    (r"\bargo", ARGO),
]
_OF_QUALITY = r"quality (flag|code|control)|\bqc (flag|summary|results?)|\w quality$"
_DESCRIPTIONS = r".*conventions?|comment|description|long_name|flag_meanings|references?"


def is_flag(name: str, attrs: Mapping[str, object]) -> bool:
    """Whether a variable holds flags, of quality or of anything else."""
    return (
        "flag_values" in attrs
        or "flag_masks" in attrs
        or str(attrs.get("standard_name")).endswith(("status_flag", "quality_flag"))
        or is_of_quality(name, attrs)
    )


def is_of_quality(name: str, attrs: Mapping[str, object]) -> bool:
    """Whether a variable's name says that it is a flag. A measure of air quality has units."""
    if attrs.get("units", "") not in ("", " ", "1", "unitless", "none"):
        return False
    return any(re.fullmatch(FLAG_WORD, word) for word in words_of(name)) or bool(
        re.search(_OF_QUALITY, str(attrs.get("long_name", "")).strip().lower())
    )


def words_of(name: str) -> list[str]:
    """The words of a variable's name, in lower case."""
    return re.findall("[a-z0-9]+", name.lower())


def scheme_of(name: str, attrs: Mapping[str, object], conventions: str = "") -> Scheme:
    """What a flag's codes mean, by its attributes or else by its file's `conventions`."""
    attrs = {key.removeprefix("quality_control_"): value for key, value in attrs.items()}
    if (
        re.fullmatch(r"argo reference table 2\W*", str(attrs.get("conventions")).lower())
        and "argo" in conventions.lower()
    ):
        return ARGO
    scheme = _from_arm(name, attrs) or _from_cf(attrs) or _from_prose(name, attrs, conventions)
    single = all(len(code) == 1 for code in scheme.codes) and not scheme.masks
    return replace(scheme, by_digit=True) if single and name.endswith("qc_tests") else scheme


def _from_arm(name: str, attrs: Mapping[str, object]) -> Scheme | None:
    """ARM's scheme, which describes each bit in attributes of its own and counts them from one."""
    keys = {1 << n: key for n in range(32) if (key := f"bit_{n + 1}_assessment") in attrs}
    masks = tuple((mask, None, verdict_of(str(attrs[key]))) for mask, key in keys.items())
    if name == "qc_time":
        # Its tests are of the step between two times, and leave those undecided.
        masks = tuple(
            (m, v, Verdict.USABLE if found == Verdict.UNKNOWN else found) for m, v, found in masks
        )
    return Scheme(masks=masks) if masks else None


def _from_cf(attrs: Mapping[str, object]) -> Scheme | None:
    """The scheme that CF's flag_meanings give to the flag_values or flag_masks, if they do."""
    meanings = _items(stated := attrs.get("flag_meanings", []))
    phrases = stated.split(",") if isinstance(stated, str) else []
    if 1 < len(phrases) == len(_items(attrs.get("flag_values", []))):
        meanings = phrases
    values, masks = (_codes(attrs.get(key, []), meanings) for key in ("flag_values", "flag_masks"))
    verdicts = [verdict_of(meaning) for meaning in meanings]
    if masks and all(re.fullmatch(r"-?\d+", code) for code in (*masks, *values)):
        left: list[int | None] = [*map(int, values)] if values else [None] * len(masks)
        return Scheme(masks=tuple(zip(map(int, masks), left, verdicts, strict=True)))
    if not values:
        return None
    if meanings[0] == "accepted":
        # The World Ocean Database names the test that failed, and not the failure.
        verdicts = [Verdict.BAD if one == Verdict.UNKNOWN else one for one in verdicts]
    codes = dict(zip(values, verdicts, strict=True))
    if all(code.isdigit() and ord("0") <= int(code) <= ord("Z") for code in codes):
        codes |= {chr(int(code)): verdict for code, verdict in codes.items()}
    return Scheme(codes)


def _from_prose(name: str, attrs: Mapping[str, object], conventions: str) -> Scheme:
    """The scheme that a description spells out, as in "1=good, 4=bad", or names."""
    own = [str(text) for key, text in attrs.items() if re.fullmatch(_DESCRIPTIONS, key.lower())]
    for text in own:
        pairs = re.findall(r"(?<![\w.])(\d+)\s*[=:]\s*([A-Za-z][^,;=:\d]*)", text)
        if len(pairs) > 1:
            return Scheme({code: verdict_of(meaning) for code, meaning in pairs})
    for text in (" ".join([name, *own]).lower(), conventions.lower()):
        for pattern, scheme in _CONVENTIONS:
            if re.search(pattern, text) and "flag_masks" not in attrs:
                return scheme
    return Scheme()


def _items(attribute: object) -> list[str]:
    if isinstance(attribute, str | bytes):
        return re.findall(r"[^\s,;'\"\[\]]+", code_of(attribute))
    return [code_of(item) for item in np.ravel(np.asarray(attribute))]


def _codes(attribute: object, meanings: list[str]) -> list[str]:
    """The codes that an attribute lists, or an empty list if there is not one for each meaning."""
    codes = [re.sub(r"(?<=\d)[bs]$", "", code) for code in _items(attribute)]
    if len(codes) == 1 and len(meanings) > 1 and isinstance(attribute, str | bytes):
        codes = list(codes[0])
    return codes if len(codes) == len(meanings) else []


def distinct_codes(column: Column) -> tuple[np.ndarray, list[str]]:
    """Each observation's index into a flag's distinct codes (−1 for no flag), and the codes."""
    which, distinct = pd.factorize(column.values)
    return which, [code_of(cell) for cell in distinct]
