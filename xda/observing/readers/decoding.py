"""Converting text files of any encoding to UTF-8."""

import codecs
import re

from xda.messages import keyword, warn
from xda.observing.readers.unpack import Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _marked_encoding(raw: bytes) -> str:
    """The encoding that a byte-order mark or the pattern of zero bytes gives away, or UTF-8."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def beginning(raw: bytes) -> str:
    """A file's first few hundred characters, from which its format is detected."""
    binary = raw.startswith((b"PAR1", b"PK\x03\x04")) or b"BUFR" in raw[:600]
    return (
        raw[:600].decode("latin-1" if binary else _marked_encoding(raw), "ignore").lstrip("\ufeff")
    )


def as_utf8(source: Source, stated: str | None) -> bytes:
    """A text file's bytes in UTF-8, with every line ending in LF or CR LF."""
    raw, encoding = source.raw, stated or _marked_encoding(source.raw)
    if encoding != "utf-8" or not raw.isascii():
        raw = (
            _decode(source, encoding, stated is not None).lstrip("\ufeff").encode(errors="replace")
        )
    if b"\0" in (raw := raw.rstrip(b"\0\x1a")):
        raise ValueError(
            f"{source.name} is a binary file in no format that is known here. Give delimited text, "
            "netCDF, zarr, BUFR, Parquet, xlsx or a DART obs_seq. Save an xls workbook as xlsx. "
            "A reader for another format can be added as a plug-in."
        )
    if b"\r" in raw and re.search(rb"\r(?!\n)", raw):
        raw = re.sub(rb"\r++\n?", lambda m: b"\n" * (m[0][-1] == 10 or len(m[0])), raw)
    return raw if raw.endswith(b"\n") else raw + b"\n"


def _decode(source: Source, encoding: str, stated: bool) -> str:
    try:
        return source.raw.decode(encoding)
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        if encoding != "utf-8" or stated:
            raise ValueError(
                f"{source.name} is not in {encoding}. Name its {keyword('encoding')}."
            ) from None
    text = source.raw.decode("cp1252", errors="replace")
    # Numbers and these signs are the same in all Windows code pages, but letters are not.
    if "\0" not in text and (letter := re.search(r"[^\0-\x7f°µ±\xa0]", text)):
        around = text[max(letter.start() - 40, 0) : letter.end() + 40]
        word = re.findall(rf"\w*{re.escape(letter[0])}\w*", around)[0]
        warn(
            f"{source.name} is not UTF-8, so it was read as Windows-1252, which gives {word!r}. If "
            f"that is wrong, name the file's {keyword('encoding')}."
        )
    return text
