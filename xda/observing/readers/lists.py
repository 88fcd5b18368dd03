"""Reading a file that lists names, such as the platforms to exclude."""

import re
from pathlib import Path

from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.unpack import unpack


def read_list(path: Path) -> list[str]:
    """The names in a file, split at lines, commas, semicolons and tabs. # begins a comment."""
    text = "".join(as_utf8(source, None).decode() for source in unpack(path))
    cells = re.split(r"[\n,;\t]", re.sub(r"#.*", "", text))
    return [name for cell in cells if (name := cell.strip().strip("\"'“”‘’").strip())]
