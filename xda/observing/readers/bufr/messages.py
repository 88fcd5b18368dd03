"""Decoding a BUFR file's messages into reports, each of which lists its elements in order."""

import tempfile
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from xda.grids.units import conversion
from xda.messages import warn
from xda.observing.readers.bufr import elements
from xda.observing.readers.records import plain
from xda.observing.readers.unpack import Source

MOST_VALUES = 50_000_000
_NO_INTEGER, _NO_FLOAT = 2147483647, -1e100
_FIELD = "->associatedField"


class Element(NamedTuple):
    """One element of a report. `value` is NaN if missing, and `quality` is on GTSPP's scale."""

    name: str
    value: float
    text: str = ""
    quality: float = np.nan
    confidence: float = np.nan


class Report(NamedTuple):
    """One subset of a message, with the `units` of requested elements that xda has no table of."""

    category: int
    elements: list[Element]
    units: dict[str, str]


def _library(path: str) -> ModuleType:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise ValueError(
            f"{path} is BUFR, which needs ECMWF's ecCodes ({error}). Install the extra "
            "xarray-da[bufr], or run: pip install eccodes"
        ) from None
    return eccodes


def reports_in(source: Source, wanted: set[str]) -> Iterator[Report]:
    """Every subset of every message, with the known elements and those that are `wanted`."""
    path = source.name
    codes, count, failures = _library(path), 0, []
    unknown = wanted - set(map(plain, elements.MEASURED))
    flagged = wanted | {"latitude", "longitude"}
    # ecCodes finds the messages among the headings of bulletins only in a real file.
    with tempfile.TemporaryFile() as file:
        file.write(source.raw)
        file.seek(0)
        while True:
            try:
                handle = codes.codes_bufr_new_from_file(file)
            except codes.CodesInternalError as error:
                raise ValueError(
                    f"Message {count + 1} of {path} is cut short or damaged ({error}). Fetch the "
                    "file again."
                ) from None
            if handle is None:
                break
            count += 1
            try:
                yield from _Message(codes, handle, unknown, path).reports(flagged)
            except codes.CodesInternalError as error:
                failures.append(f"message {count}: {error}")
            finally:
                codes.codes_release(handle)
    if failures or not count:
        problem = (
            f"ecCodes cannot decode {len(failures)} of the {count} messages in {path} "
            f"({''.join(failures[:1])}). They are damaged, or use a centre's own tables, as NCEP's "
            "PrepBUFR does."
        )
        if len(failures) == count:
            raise ValueError(f"{problem} Convert them with that centre's tools.")
        warn(f"{problem} They were left out.")


def _in_other_units(codes: ModuleType, handle: int) -> set[str]:
    """The measured elements that a message has in unusual units, as an aerodrome's has."""
    names, units = (
        codes.codes_get_array(handle, f"expanded{key}") for key in ("Abbreviations", "Units")
    )
    pairs = {
        (name, own) for name, own in zip(names, units, strict=False) if name in elements.MEASURED
    }
    return {
        name
        for name, own in pairs
        if conversion(own, elements.MEASURED[name][1]) not in (None, (1, 0))
    }


class _Message:
    """One BUFR message, unpacked by ecCodes."""

    def __init__(self, codes: ModuleType, handle: int, unknown: set[str], path: str) -> None:
        self.codes, self.handle = codes, handle
        self.category, self.subsets, self.compressed = (
            codes.codes_get(handle, key)
            for key in ("dataCategory", "numberOfSubsets", "compressedData")
        )
        odd = _in_other_units(codes, handle)
        # The attributes of every element, its units among them, take a third of the time.
        codes.codes_set(handle, "skipExtraKeyAttributes", int(not (unknown or odd)))
        codes.codes_set(handle, "unpack", 1)
        keys, iterator = [], codes.codes_bufr_keys_iterator_new(handle)
        while codes.codes_bufr_keys_iterator_next(iterator):
            keys.append(codes.codes_bufr_keys_iterator_get_name(iterator))
        codes.codes_bufr_keys_iterator_delete(iterator)
        self.keys = dict.fromkeys(keys)
        named = [(key, key.rpartition("#")[2]) for key in keys if "->" not in key]
        self.units = {
            name: codes.codes_get(handle, f"{key}->units")
            for key, name in named
            if key.startswith("#1#") and plain(name) in unknown
        }
        self.rules = {
            key: conversion(codes.codes_get(handle, f"{key}->units"), elements.MEASURED[name][1])
            for key, name in named
            if name in odd and key != name
        }
        # A report may give one wind in km/h, in knots and in m/s. Those that need no rule are best.
        exact = {key.rpartition("#")[2] for key, rule in self.rules.items() if rule == (1, 0)}
        named = [
            (k, n)
            for k, n in named
            if self.rules.get(k, (1, 0)) == (1, 0) or (self.rules[k] and n not in exact)
        ]
        used = {*elements.MEASURED, *elements.CONTEXT, *self.units}
        self.used = [
            (key, name)
            for key, name in named
            if (name in used and key != name) or key == "subsetNumber"
        ]
        if (size := len(self.used) * (self.subsets if self.compressed else 1)) > MOST_VALUES:
            raise ValueError(
                f"A message in {path} claims {size:,} values, and the limit is {MOST_VALUES:,}. "
                "Split it with ecCodes' bufr_filter."
            )
        self._whole: dict[str, list[float | str]] = {}

    def reports(self, flagged: set[str]) -> list[Report]:
        """The message's reports. Flags are read for the elements `flagged`, named in lower case."""
        subsets: list[list[Element]] = [[] for _ in range(self.subsets if self.compressed else 0)]
        for key, name in self.used:
            if key == "subsetNumber":
                subsets += [] if self.compressed else [[]]
                continue
            found = self._elements(key, name, name.lower() in flagged)
            if not self.compressed:
                subsets[-1].append(found[0])
                continue
            # A value that all the subsets of a compressed message share is stored once.
            for subset, element in zip(subsets, found * (self.subsets // len(found)), strict=True):
                subset.append(element)
        return [Report(self.category, subset, self.units) for subset in subsets]

    def _array(self, key: str) -> list[float | str]:
        found = self.codes.codes_get_array(self.handle, key)
        if len(found) and isinstance(found[0], str):
            return [text.strip(" \0\xff\ufffd") for text in found]
        numbers = np.asarray(found, float)
        return np.where((numbers == _NO_INTEGER) | (numbers == _NO_FLOAT), np.nan, numbers).tolist()

    def _values(self, key: str, name: str) -> list[float | str]:
        """One occurrence of an element. Fetching all at once and keeping them is far quicker."""
        if self.compressed:
            return self._array(key)
        if name not in self._whole:
            if self.codes.codes_get_native_type(self.handle, key) is str:
                return [self.codes.codes_get(self.handle, key).strip(" \0\xff\ufffd")]
            # Occurrences may differ in their scale, and the first would decide the type of all.
            numbers = self.codes.codes_get_double_array(self.handle, name)
            absent = (numbers == _NO_INTEGER) | (numbers == _NO_FLOAT)
            self._whole[name] = np.where(absent, np.nan, numbers).tolist()
        return [self._whole[name][int(key.split("#")[1]) - 1]]

    def _elements(self, key: str, name: str, flagged: bool) -> list[Element]:
        values = self._values(key, name)
        if rule := self.rules.get(key):
            values = [float(value) * rule[0] + rule[1] for value in values]
        if not flagged:
            return [
                Element(name, np.nan, value) if isinstance(value, str) else Element(name, value)
                for value in values
            ]
        attached = (_FIELD, f"{_FIELD}{_FIELD}Significance", "->percentConfidence")
        parts = [self._array(key + one) if key + one in self.keys else [np.nan] for one in attached]
        count = max(map(len, (values, *parts)))
        found = []
        for value, *flags in zip(*(p * (count // len(p)) for p in (values, *parts)), strict=True):
            code, significance, confidence = map(float, flags)
            quality = np.nan
            if significance == elements.PERCENT_CONFIDENCE:
                confidence = code
            elif significance in elements.ASSOCIATED:
                quality = elements.ASSOCIATED[significance].get(code, np.nan)
            elif code > 0 and not np.isnan(significance):
                quality = elements.NOT_UNDERSTOOD
            number, text = (np.nan, value) if isinstance(value, str) else (value, "")
            found.append(Element(name, number, text, quality, confidence))
        return found
