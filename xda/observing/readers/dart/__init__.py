"""Reading DART's observation sequences (obs_seq), in ASCII or binary."""

import numpy as np
import pandas as pd

from xda.messages import by_front_end, keyword, warn
from xda.observing.readers.dart import sequence as dart
from xda.observing.readers.dart.ascii import read_ascii
from xda.observing.readers.dart.binary import is_binary, read_binary
from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.records import Column, Records, Request, plain
from xda.observing.readers.unpack import Source

#: DART's QC code for an observation that its provider flagged, and the highest flag it accepts.
_FAILED_INCOMING_CHECK, _HIGHEST_GOOD = 6, 3
_TEXT = {"text": True}


def is_obs_sequence(start: str) -> bool:
    """Whether a file that begins with `start` is an obs_seq."""
    # The oldest files, which DART itself no longer reads, begin with their counts.
    return "obs_sequence" in start[:60].lower() or start.lstrip().startswith("num_copies:")


def read_dart(source: Source, request: Request) -> Records:
    """The observations of an obs_seq, each with its DART type as the field."""
    if is_binary(source.raw):
        found = read_binary(*source)
    else:
        found = read_ascii(source.name, as_utf8(source, request.encoding))
    for _, values in (*found.copies, *found.flags, *found.place.items(), ("", found.variance)):
        values[values == dart.MISSING] = np.nan
    which, kinds = pd.factorize(found.kind.clip(-1))
    types = [found.types.get(int(kind), "IDENTITY") for kind in kinds]
    copies, flags = _labelled(found.copies, dart.COPY), _labelled(found.flags, dart.FLAG)
    observed = next((name for name in copies if "observation" in name), next(iter(copies), ""))
    value = copies.pop(observed, Column(np.full(len(which), np.nan))).values
    marine = np.array([*map(dart.is_marine, types)], bool)[which]
    down = flags.pop(plain(dart.DOWNWARD), Column(marine)).values > 0
    seconds = found.days.clip(-1e7, 1e7) * 86400 + found.seconds.clip(-1e11, 1e11)
    columns = {
        "field": Column(np.array(types, object)[which], _TEXT),
        "error_std": Column(np.sqrt(np.maximum(found.variance, 0))),
        "time": Column(dart.EPOCH + seconds.astype("m8[s]")),
        **_positions(found, down),
        **copies,
        **flags,
        "value": Column(value),
        **_meanings(types, which, value),
    }
    if found.metadata is not None:
        columns["dart_metadata"] = Column(found.metadata, _TEXT)
    records = Records(source.name, columns, lines=found.lines)
    return _screen(records, "dart_qc" if "dart_qc" in flags else next(iter(flags), ""), request)


def _labelled(columns: list[tuple[str, np.ndarray]], kind: str) -> dict[str, Column]:
    return {
        plain(label).replace("dart_quality_control", "dart_qc"): Column(
            values, {"label": kind + label}
        )
        for label, values in columns
    }


def _positions(found: dart.Sequence, down: np.ndarray) -> dict[str, Column]:
    place = dict(found.place)
    if "lon" in place:
        place |= {"lon": np.degrees(place["lon"]), "lat": np.degrees(place["lat"]).clip(-90, 90)}
    if "code" in place:
        vertical, code = place.pop("vertical"), place.pop("code")
        rows = {
            "depth": down & ((code == dart.METRES) | (code == dart.SURFACE)),
            "height": ~down & (code == dart.METRES),
            "station_height": ~down & (code == dart.SURFACE) & (vertical != 0),
            "pressure": code == dart.PRESSURE,
            "level": code == dart.LEVEL,
            "scale_height": code == dart.SCALE_HEIGHT,
        }
        place |= {name: np.where(at, vertical, np.nan) for name, at in rows.items() if at.any()}
        if "depth" in place:
            place["depth"] = np.where(down & (code == dart.SURFACE), 0, abs(place["depth"]))
    if (found.kind < 0).any():
        place["state_index"] = np.where(found.kind < 0, -found.kind, np.nan)
    return {
        name: Column(values, {"units": "Pa"} if name == "pressure" else {})
        for name, values in place.items()
        if not np.isnan(values).all()
    }


def _meanings(types: list[str], which: np.ndarray, values: np.ndarray) -> dict[str, Column]:
    """The standard name of each type, and the units whose range most of its values are in."""
    names, units = np.full((2, len(types)), np.nan, object)
    for index, kind in enumerate(types):
        if meaning := dart.meaning_of(kind):
            names[index], own = meaning.standard_name, values[which == index]
            own = own[~np.isnan(own)]
            for name, low, high in meaning.units[::-1]:
                if not len(own) or 2 * np.count_nonzero((own >= low) & (own <= high)) > len(own):
                    units[index] = name
    found = {"standard_name": names, "units": units}
    return {
        key: Column(cells[which], _TEXT) for key, cells in found.items() if pd.notna(cells).any()
    }


def _screen(records: Records, flag: str, request: Request) -> Records:
    """Keep the flags in `qc`. By default all are kept, as DART's mostly concern its own run."""
    if not flag:
        if request.qc is not None:
            raise ValueError(f"{records.source} has no quality flags. Leave out {keyword('qc')}.")
        return records
    flags = records.columns[flag].values
    if request.qc is not None:
        return records.take(np.isin(flags, request.qc))
    if flag == "dart_qc":
        if bad := (flags == _FAILED_INCOMING_CHECK).sum():
            warn(
                f"{bad} observations in {records.source} have DART QC 6: their provider flagged "
                f"them. They are kept. To keep only what DART assimilated, give {keyword('qc', 0)}."
            )
    elif bad := ((flags > _HIGHEST_GOOD) & ~np.isnan(records.columns["value"].values)).sum():
        good = list(range(_HIGHEST_GOOD + 1))
        each = " ".join(keyword("qc", code) for code in good)
        warn(
            f"{bad} observations in {records.source} have a {flag} above {_HIGHEST_GOOD}, which "
            "DART rejects by default. They are kept. To do as DART does, give "
            f"{by_front_end(python=keyword('qc', good), command=each)}."
        )
    return records
