"""An obs_seq in ASCII. The same line of every record is read at once."""

import re

import numpy as np

from xda.observing.readers.dart.lines import Lines
from xda.observing.readers.dart.sequence import LOCATIONS, Sequence
from xda.observing.readers.header import require_few_columns


def read_ascii(name: str, raw: bytes) -> Sequence:
    """The records of a text."""
    file, types = Lines(name, raw), dict[int, str]()
    if len(file) and file.text(0).startswith("num_copies:"):
        raise ValueError(f"{name} is an obs_seq from before DART named its types. Make it anew.")
    row = 3 + int(file.match(2, r"(\d+)", "the number of types")[0])
    for line in range(3, row):
        code, kind = file.match(line, r"(-?\d{1,9})\s+(\S+)", "a type's number and name")
        types |= {int(code): kind} if int(code) >= 0 else {}
    copies, flags = _counts(file, row, "num_copies", "num_qc")
    claimed, _ = _counts(file, row + 1, "num_obs", "max_num_obs")
    if (first := row + 2) + copies + flags > len(file):
        file.expected(len(file), "a label")
    require_few_columns(copies + flags, name)
    labels = [file.text(first + index) for index in range(copies + flags)]
    starts = np.flatnonzero(file.top | 32 == ord("s"))
    starts = starts[starts >= first + len(labels)]
    starts = starts[file.are(starts, "OBS", b"0123456789*")]
    if claimed != len(starts):
        problem = f"the header claims {claimed:,} observations, but the file holds {len(starts):,}"
        file.refuse(row + 1, problem)
    columns = [
        (label, file.floats(starts + 1 + index, 1, "a number")[0])
        for index, label in enumerate(labels)
    ]
    file.require(starts + len(labels) + 2, "obdef")
    place, rows = _place(file, starts + len(labels) + 3)
    file.require(rows, "kind")
    (kind,) = file.floats(rows + 1, 1, "a type's number")
    # What lies between depends on the type. The time and the variance always end the record.
    ends = np.maximum(np.append(starts[1:], len(file))[: len(starts)] - 2, rows + 2)
    seconds, days = file.floats(ends, 2, "seconds and days")
    (variance,) = file.floats(ends + 1, 1, "the error variance")
    more = _metadata(file, rows + 2, ends), file.numbers(starts)
    found = Sequence(
        types, columns[:copies], columns[copies:], place, kind, seconds, days, variance, *more
    )
    if (undefined := found.undefined()).any():
        wrong = undefined.argmax()
        file.refuse(rows[wrong] + 1, f"the header defines no type {kind[wrong]:g}")
    return found


def _counts(file: Lines, row: int, first: str, second: str) -> tuple[int, int]:
    pattern = rf"{first}:\s*(\d+)\s*{second}:\s*(\d+)"
    one, other = file.match(row, pattern, f"{first} and {second}")
    return int(one), int(other)


def _place(file: Lines, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The locations whose names are in `rows`, and the rows that follow them."""
    if not len(rows):
        return {}, rows
    (word,) = file.match(rows[0], r"(loc\w+)", "a kind of location, such as loc3d")
    if (names := LOCATIONS.get(word, LOCATIONS.get(word.lower()))) is None:
        raise ValueError(
            f"{file.name} has locations of the kind {word!r}, which is not read here. Those that "
            f"are: {', '.join(LOCATIONS)}. Save its observations as a table."
        )
    file.require(rows, word)
    # Old files have the vertical code on a line of its own.
    split = (file.top[(rows + 2).clip(max=len(file) - 1)] <= ord("9")) & ("code" in names)
    if not split.any():
        values = file.floats(rows + 1, len(names), "a position")
    else:
        values = np.empty((4, len(rows)))
        values[:, ~split] = file.floats(rows[~split] + 1, 4, "a position")
        values[:3, split] = file.floats(rows[split] + 1, 3, "a position")
        values[3:, split] = file.floats(rows[split] + 2, 1, "a vertical code")
    return dict(zip(names, values, strict=True)), rows + 2 + split


def _metadata(file: Lines, starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """What a type adds to its records, less the predictions of some other ensemble."""
    found = None
    for index in np.flatnonzero(ends > starts).tolist():
        if not file.text(starts[index]).startswith("external_FO"):
            lines = (" ".join(file.text(row).split()) for row in range(starts[index], ends[index]))
            found = np.full(len(starts), np.nan, object) if found is None else found
            found[index] = re.split(r"\nexternal_FO", "\n".join(lines))[0]
    return found
