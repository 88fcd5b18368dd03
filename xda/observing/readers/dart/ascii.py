"""Reading an obs_seq in ASCII. For speed, the same line of all records is parsed at once."""

import contextlib
import io
import re
from typing import NoReturn

import numpy as np
import pandas as pd

from xda.observing.readers.dart.sequence import LOCATIONS, Sequence
from xda.observing.readers.text.bulk import EXACT
from xda.observing.readers.text.header import require_few_columns

_WIDEST, _BLOCK = 256, 2**17


class Lines:
    """The lines of Fortran's list-directed output. A "row" counts the lines that are not blank."""

    def __init__(self, name: str, raw: bytes) -> None:
        self.name, self._raw = name, raw
        self._text = text = np.frombuffer(raw, np.uint8)
        blocks = range(0, len(text), 8 * _BLOCK)
        ends = np.concatenate([np.flatnonzero(text[i : i + 8 * _BLOCK] == 10) + i for i in blocks])
        self._bounds = np.concatenate([[0], ends + 1])
        #: Each line's highest byte, which tells words from numbers without parsing the line.
        self.top = np.maximum.reduceat(text, self._bounds[:-1])
        filled = self.top > ord(" ")
        self._kept = None if filled.all() else np.flatnonzero(filled)
        self.top = self.top if self._kept is None else self.top[filled]

    def __len__(self) -> int:
        return len(self.top)

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """The line numbers of `rows` in the file, counted from one."""
        return (rows if self._kept is None else self._kept[rows]) + 1

    def text(self, row: int) -> str:
        """The text of one line, without the spaces around it."""
        line = row if self._kept is None else self._kept[row]
        return self._raw[self._bounds[line] : self._bounds[line + 1]].decode().strip()

    def refuse(self, row: int, problem: str) -> NoReturn:
        """Raise an error that names a line and its `problem`."""
        number = self.numbers(np.array(min(row, len(self) - 1)))
        raise ValueError(f"{self.name}, line {number}: {problem}. Fetch or write the file again.")

    def expected(self, row: int, what: str) -> NoReturn:
        """Refuse a line that is not `what` it should be."""
        if row >= len(self):
            self.refuse(row, f"the file ends before {what}")
        self.refuse(row, f"{self.text(row)[:60]!r} should be {what}")

    def match(self, row: int, pattern: str, what: str) -> tuple[str, ...]:
        """The groups of `pattern` in one line. A line that does not match is refused."""
        found = row < len(self) and re.fullmatch(pattern, self.text(row)[:_WIDEST], re.IGNORECASE)
        return found.groups() if found else self.expected(row, what)

    def _cut(self, rows: np.ndarray, what: str) -> np.ndarray:
        """Some lines as a matrix of bytes, padded with spaces and ended by newlines."""
        if rows.max() >= len(self):
            self.expected(len(self), what)
        lines = self.numbers(rows) - 1
        starts = self._bounds[lines]
        lengths = self._bounds[lines + 1] - starts - 1
        if (width := int(lengths.max()) + 1) > _WIDEST:
            self.expected(rows[lengths.argmax()], what)
        last = len(self._text) - width
        cells = np.lib.stride_tricks.sliding_window_view(self._text, width)[starts.clip(max=last)]
        for late in np.flatnonzero(starts > last):
            cells[late] = np.roll(cells[late], last - starts[late])
        if lengths.min() < width - 1:
            beyond = np.arange(width, dtype=np.uint8) >= lengths.astype(np.uint8)[:, None]
            np.putmask(cells, beyond, ord(" "))
        cells[:, -1] = ord("\n")
        return cells

    def are(self, rows: np.ndarray, word: str, ignored: bytes = b"") -> np.ndarray:
        """Whether each line is a `word`, but for its case, spaces and the `ignored` bytes."""
        found, wanted = np.ones(len(rows), bool), word.lower().encode()
        for start in range(0, len(rows), _BLOCK):
            cells = self._cut(rows[start : start + _BLOCK], word)
            words = cells.tobytes().translate(None, b" \t\r" + ignored).lower()
            if words != (wanted + b"\n") * len(cells):
                found[start : start + _BLOCK] = [w == wanted for w in words.split(b"\n")[:-1]]
        return found

    def require(self, rows: np.ndarray, word: str) -> None:
        """Refuse lines that are not a `word`."""
        if not (found := self.are(rows, word)).all():
            self.expected(rows[found.argmin()], word)

    def floats(self, rows: np.ndarray, count: int, what: str) -> np.ndarray:
        """The `count` numbers in each of some lines, as (count, row)."""
        found = np.empty((count, len(rows)))
        for start in range(0, len(rows), _BLOCK):
            some = rows[start : start + _BLOCK]
            found[:, start : start + _BLOCK] = self._block(some, count, what).T
        return found

    def _block(self, rows: np.ndarray, count: int, what: str) -> np.ndarray:
        cells = self._cut(rows, what)
        if (text := cells.tobytes()) == cells[0].tobytes() * len(rows):
            rows = rows[:1]
        if len(rows) > 200:
            with contextlib.suppress(ValueError):
                options = {"header": None, "dtype": float, "na_filter": False} | EXACT
                quick = pd.read_csv(io.BytesIO(text), sep=r"\s+", **options).to_numpy()
                if quick.shape == (len(rows), count):
                    return quick
        found = np.empty((len(rows), count))
        for index, (row, line) in enumerate(zip(rows, text.decode().split("\n"), strict=False)):
            if len(numbers := _floats(line)) != count:
                self.expected(row, what)
            found[index] = numbers
        return found


def _floats(text: str) -> list[float]:
    """The numbers in a line, where 2*-1 stands for -1 -1. Empty if it holds anything else."""
    found = []
    try:
        for word in text.lower().replace(",", " ").replace("d", "e").split():
            count, _, number = word.rpartition("*")
            # Fortran leaves out the E where the exponent has three digits.
            number = re.sub(r"(?<=\d)(?=[-+]\d{3}$)", "e", number)
            found += [float(number)] * min(int(count or 1), 9)
    except ValueError:
        return []
    return found


def read_ascii(name: str, raw: bytes) -> Sequence:
    """Parse the text of an obs_seq."""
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
    """The positions that follow the lines `rows`, such as loc3d, and the lines after them."""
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
    """The extra lines that some types add to a record, without precomputed forward operators."""
    found = None
    for index in np.flatnonzero(ends > starts).tolist():
        if not file.text(starts[index]).startswith("external_FO"):
            lines = (" ".join(file.text(row).split()) for row in range(starts[index], ends[index]))
            found = np.full(len(starts), np.nan, object) if found is None else found
            found[index] = re.split(r"\nexternal_FO", "\n".join(lines))[0]
    return found
