"""Writing observations for other systems. A new format takes a file here and a row below."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xda.observing.writers.dart import write_dart
from xda.observing.writers.ioda import write_ioda

#: Each writes a table to a path that does not exist yet.
WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {"dart": write_dart, "ioda": write_ioda}
