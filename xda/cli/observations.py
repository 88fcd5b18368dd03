"""Reading the observations that the flags name, and controlling their quality."""

import re
from collections.abc import Hashable
from pathlib import Path

import xarray as xr

from xda.files import existing, matching
from xda.flags import Given, as_text, named
from xda.messages import keyword
from xda.observing.readers import read_observations
from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.selection import join
from xda.observing.readers.unpack import unpack

_PAIRED = "obs", "field", "value", "error_std", "units"
_SHARED = "dayfirst date_format decimal encoding missing qc header sheet time_window region"


def read_tables(flags: Given) -> xr.Dataset:
    """The observations. The k-th --obs goes with the k-th --field, and so on."""
    paired = {key: flags[key] for key in _PAIRED if flags[key]}
    count = max(map(len, paired.values()))
    for key, entries in paired.items():
        if len(entries) not in (1, count):
            raise ValueError(
                f"{keyword(key)} is given {len(entries)} times. Give it once, or {count}."
            )
    # Only the flags that were given, since --column may add a column of the same name.
    shared = {key: flags[key] for key in _SHARED.split() if flags[key] is not None}
    tables = []
    for index in range(count):
        own = {key: entries[index % len(entries)] for key, entries in paired.items()}
        tables.append(read_observations(own.pop("obs"), **(flags["column"] or {}) | shared | own))
    return join(tables)


def controlled(obs: xr.Dataset, flags: Given, prior: xr.Dataset | None) -> xr.Dataset:
    """The observations after the quality control that the flags ask for, if any."""
    if not any(flags[key] for key in ("exclude", "range", "drop_duplicates", "buddy")):
        return obs
    from xda.obs_tools.quality.control import quality_control

    exclude: dict[Hashable, list[str]] = {}
    for column, given in _excluded(flags):
        names = read_list(existing(given[1:])) if given.startswith("@") else given.split(",")
        exclude.setdefault(column, []).extend(names)
    return quality_control(
        obs,
        exclude=exclude or None,
        ranges=flags["range"],
        duplicates=bool(flags["drop_duplicates"]),
        buddy=flags["buddy"],
        background=prior if flags["buddy"] and not flags["operator"] else None,
    )


def _excluded(flags: Given) -> list[tuple[str, str]]:
    """Each entry of --exclude as its column, and its ids or @FILE."""
    entries = flags["exclude"] or ()
    pairs = ((None, one) if str(one).startswith("@") else named(one) for one in entries)
    return [(column or "platform", as_text(ids)) for column, ids in pairs]


def observation_files(flags: Given) -> list[Path]:
    """The files that --obs and --exclude read."""
    lists = [existing(given[1:]) for _, given in _excluded(flags) if given.startswith("@")]
    return [*(path for pattern in flags["obs"] or () for path in matching(pattern)), *lists]


def read_list(path: Path) -> list[str]:
    """The names in a file, split at lines, commas, semicolons and tabs. # begins a comment."""
    text = "".join(as_utf8(source, None).decode() for source in unpack(path))
    cells = re.split(r"[\n,;\t]", re.sub(r"#.*", "", text))
    return [name for cell in cells if (name := cell.strip().strip("\"'“”‘’").strip())]
