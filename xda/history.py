"""The line that a call adds to the ``history`` attribute."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xda.keywords import options_of
from xda.version import __version__


def history_line(call: str, settings: Mapping[str, object]) -> str:
    """A call's history line, with its settings that are not None. Equal calls give equal lines."""
    shown = (
        f"{key}={value if isinstance(value, str) else _brief(value)}"
        for key, value in settings.items()
        if value is not None
    )
    return f"xda {__version__}: {call}({', '.join(shown)})"


def appended(history: object, line: str) -> str:
    """A ``history`` attribute, which may be empty, with `line` added at the end."""
    return "\n".join(filter(None, [str(history).rstrip("\n"), line]))


def _brief(value: object) -> str:
    """A short `repr` of a value, with no arrays and no addresses."""
    if isinstance(value, xr.Dataset | xr.DataArray | xr.DataTree) or np.size(_if_array(value)) > 1:
        return "<array>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list | range):
        items = ", ".join(map(_brief, value)) if len(value) <= 20 else f"<{len(value)} values>"
        return f"({items})" if isinstance(value, tuple) else f"[{items}]"
    if (options := options_of(value)) is not None:
        inner = ", ".join(f"{key}={_brief(item)}" for key, item in options.items())
        return f"{type(value).__name__}({inner})"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value) if isinstance(value, str) else str(value)


def _if_array(value: object) -> np.ndarray:
    return np.asarray(value if hasattr(value, "__array__") else 0)
